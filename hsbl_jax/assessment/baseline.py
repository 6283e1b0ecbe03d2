"""The calibrated state of a structure."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from hsbl_jax.assessment.inference_data import to_arviz
from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.core import archive, text
from hsbl_jax.core.interface import Draws, Groups
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.convergence import Convergence
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.pairing import ModeFit
from hsbl_jax.structure.survey import Survey, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = archive.Format("baseline", 2)  # version 1 has no priors
FITS = ("fit", "fit_without_error", "nominal")


@dataclass(frozen=True, eq=False)
class Baseline:
    """What `calibrate` found. It holds the survey too, so it can stand in for it in `assess`.

    Attributes:
        fit: The calibrated model's modes beside the measured ones, with its fitted model error.
        fit_without_error: The same for K(θ) alone, at the median θ.
        nominal: The same for the model as it was given.
    """

    method: str
    names: tuple[str, ...]
    tied: tuple[tuple[str, ...], ...]
    warnings: list[str]
    data: ModalData = field(repr=False)
    draws: Draws = field(repr=False)
    convergence: Convergence = field(repr=False)
    fit: ModeFit = field(repr=False)
    fit_without_error: ModeFit = field(repr=False)
    nominal: ModeFit = field(repr=False)
    _signature: np.ndarray = field(repr=False)
    priors: Priors = field(default_factory=Priors, repr=False)
    _groups: Callable[[Draws], Groups] | None = field(default=None, repr=False)

    @cached_property
    def survey(self) -> Survey:
        """The `data`, with its tests averaged."""
        return summarise(self.data)

    @property
    def stiffness(self) -> np.ndarray:
        """θ_u as (chain, draw, substructure), where 1 is nominal."""
        return self.draws["stiffness"]

    @property
    def converged(self) -> bool:
        return self.convergence.converged

    @property
    def frequencies_hz(self) -> np.ndarray:
        """The fitted frequency of each measured mode."""
        return self.fit.hz

    @property
    def mac(self) -> np.ndarray:
        """The MAC of each fitted shape with the measured one; 1 where none was measured."""
        return self.fit.mac

    def summary(self) -> str:
        low, median, high = np.quantile(self.stiffness, [0.05, 0.5, 0.95], axis=(0, 1))
        stiffness = text.table(
            ["substructure", "stiffness / nominal", "90% interval"],
            (
                [n, f"{m:.3f}", f"{a:.3f} to {b:.3f}"]
                for n, a, m, b in zip(self.names, low, median, high, strict=True)
            ),
        )
        fits = {"nominal": self.nominal, "without error": self.fit_without_error}
        notes = [f"Method {self.method}: {self.convergence.describe()}."]
        if "model_error" in self.draws:
            error = text.percent(np.median(self.draws["model_error"]))
            fits["with error"] = self.fit
            notes.insert(
                0,
                f"The model error is about {error} of the stiffness.",
            )
        parts = [
            text.paragraphs(self.warnings, "Warning: "),
            stiffness,
            mode_table(self.survey, fits),
            text.paragraphs(notes),
        ]
        return "\n\n".join(filter(None, parts))

    def to_arviz(self, groups: Iterable[str] | None = None) -> Any:
        """As that of an `Assessment`. A loaded baseline has no model to predict with."""
        return to_arviz(self.draws, {"substructure": self.names}, self.survey, self._groups, groups)

    def plot_modes(self) -> "Figure":
        """Measured against fitted frequencies and shapes."""
        from hsbl_jax.report.plots import plot_modes

        return plot_modes(self.survey, self.fit)

    def plot_pairs(self, names: list[str] | None = None) -> "Figure":
        """Draws of θ for each pair of these substructures; by default the least certain ones."""
        from hsbl_jax.report.plots import plot_pairs

        return plot_pairs(self.stiffness, self.names, names, "stiffness / nominal")

    def require_model(self, model: StructuralModel) -> None:
        """Raise unless this is the model that was calibrated."""
        require_same_model(model, self.names, self._signature, "baseline", "Calibrate it again.")

    def save(self, path: str | os.PathLike[str]) -> None:
        header = {name: getattr(self, name) for name in ("method", "names", "tied", "warnings")}
        groups = {name: getattr(self, name)._asdict() for name in (*FITS, "convergence")}
        groups |= {"draws": self.draws, "model": {"signature": self._signature}}
        FORMAT.write(
            path,
            header | {"channels": self.data.channels, "priors": self.priors.stated()},
            groups | archive.survey_groups(self.data),
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Baseline":
        with FORMAT.read(path) as (header, groups):
            fits: dict[str, Any] = {name: ModeFit(**groups[name]) for name in FITS}
            baseline = cls(
                method=header["method"],
                names=tuple(header["names"]),
                tied=tuple(map(tuple, header["tied"])),
                warnings=list(header["warnings"]),
                data=archive.restore_survey(groups, header["channels"]),
                draws=groups["draws"],
                convergence=Convergence.restore(groups["convergence"]),
                priors=Priors(**header.get("priors", {})),
                _signature=groups["model"]["signature"],
                **fits,
            )
            if (
                baseline.stiffness.shape[2:] != (len(baseline.names),)
                or not np.isfinite(baseline.stiffness).all()
            ):
                raise ValueError("its draws do not fit its substructures")
            return baseline


def mode_table(survey: Survey, fits: dict[str, ModeFit]) -> str:
    return text.table(*mode_rows(survey, fits))


def mode_rows(survey: Survey, fits: dict[str, ModeFit]) -> tuple[list[str], list[list[str]]]:
    """Each measured mode beside the model mode that it was paired with, in each fit."""
    data = survey.data
    header = ["mode", "measured Hz"]
    rows = [[str(mode + 1), f"{hz:.4g}"] for mode, hz in enumerate(survey.hz)]
    for label, fit in fits.items():
        header += [f"{label}: mode", "Hz", "off"] + ["MAC"] * bool(data.channels)
        for mode, row in enumerate(rows):
            row += [
                str(fit.number[mode]),
                f"{fit.hz[mode]:.4g}",
                f"{fit.hz[mode] / survey.hz[mode] - 1:+.1%}",
            ]
            if data.channels:
                row.append(f"{fit.mac[mode]:.3f}" if survey.shape_count[mode].any() else "-")
    return header, rows


def energies(matrices: Sequence[sp.csr_array]) -> np.ndarray:
    """Each matrix's energy in three fixed motions. Unlike a checksum, it survives round-off."""
    dofs = matrices[0].shape[0] if matrices else 0
    motions = np.cos(np.outer(np.arange(1, dofs + 1), [1.0, 2.4, 3.9]) ** 1.5)
    return np.array([(motions * (matrix @ motions)).sum(0) for matrix in matrices])


def model_signature(model: StructuralModel) -> np.ndarray:
    return energies([model.mass, model.stiffness(), *model.parts])


def require_same_model(
    model: StructuralModel, names: tuple[str, ...], signature: np.ndarray, what: str, remedy: str
) -> None:
    if model.names != names:
        raise InputError(
            f"The {what} belongs to another model: its substructures are "
            f"{text.listing(names[:8])}"
            f"{' and more' * (len(names) > 8)}, in that order. {remedy}"
        )
    own = model_signature(model)
    differs = np.abs(own - signature).max(1) > 1e-7 * np.abs(own).max(1)
    if differs.any():
        labels = ["the mass", "the whole stiffness", *map(repr, names)]
        changed = [label for label, flag in zip(labels, differs, strict=True) if flag]
        raise InputError(
            f"The {what} belongs to another model: "
            f"it differs in {text.listing(changed[:4])}. {remedy}"
        )
