"""The answer: which parts lost stiffness, how much, and how sure that is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from hsbl_jax.assessment import findings, verdict
from hsbl_jax.assessment.inference_data import to_arviz
from hsbl_jax.assessment.verdict import Caveats, Verdict
from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.core import text
from hsbl_jax.core.interface import Draws, Groups, Resolution
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.convergence import Convergence
from hsbl_jax.kernels.methods import DEFAULT
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.pairing import ModeFit
from hsbl_jax.structure.survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THRESHOLD = 0.02
MASS_THRESHOLD = 0.1  # of the typical size


def check_threshold(threshold: float) -> float:
    if not isinstance(threshold, Real | np.ndarray) or np.ndim(threshold) or not -1 < threshold < 1:
        raise InputError(
            f"The threshold is {threshold!r}. Give the loss as a fraction: 0.05 for 5%."
        )
    return float(threshold)


@dataclass(frozen=True, eq=False)
class Assessment:
    """What `assess` found.

    Attributes:
        names: The substructures, in the order of every array's last axis.
        warnings: Sentences that say why the answer may be wrong. Empty when nothing is amiss.
        draws: Every sampled quantity, as (chain, draw, ...).
        survey: The later survey, with its tests averaged.
        began: From `track`: the survey at which each flagged loss most likely began.
    """

    method: str
    names: tuple[str, ...]
    warnings: list[str]
    converged: bool
    draws: Draws = field(repr=False)
    convergence: Convergence = field(repr=False)
    mass_names: tuple[str, ...] = field(default=(), repr=False)
    baseline_fit: tuple[Survey, ModeFit] | None = field(default=None, repr=False)
    resolution: Resolution | None = field(default=None, repr=False)
    began: dict[str, str] = field(default_factory=dict, repr=False)
    model: StructuralModel | None = field(default=None, repr=False)
    survey: Survey | None = field(default=None, repr=False)
    caveats: Caveats = field(default=Caveats(), repr=False)
    priors: Priors = field(default_factory=Priors, repr=False)
    with_default_priors: "Callable[[], Assessment] | None" = field(default=None, repr=False)
    _groups: Callable[[Draws], Groups] | None = field(default=None, repr=False)

    @property
    def loss(self) -> np.ndarray:
        """1 − θ_d/θ_u as (chain, draw, substructure)."""
        return self.draws["loss"]

    def damage_probability(self, f: float = THRESHOLD) -> np.ndarray:
        """For each substructure, the probability of a loss above the fraction `f`. Eq. (36)."""
        return (self.loss > check_threshold(f)).mean((0, 1))

    def damaged_sets(self, f: float = THRESHOLD) -> list[tuple[tuple[str, ...], float]]:
        """Sets of substructures that lost more than `f`, with their probabilities, best first."""
        return findings.probable_sets(self._flat_loss > check_threshold(f), self.names)

    def group_probability(self, f: float = THRESHOLD) -> dict[str, float]:
        """For each of the model's groups, the probability that some member lost more than `f`."""
        damaged = self._flat_loss > check_threshold(f)
        return {name: float(damaged[:, x].any(1).mean()) for name, x in self._members.items()}

    @property
    def elsewhere_probability(self) -> float:
        """That stiffness was lost outside every substructure. The paper's methods take it as 0."""
        return float(np.mean(self.draws.get("elsewhere", 0)))

    @property
    def widespread_probability(self) -> float:
        """That the event weakened much of the structure, and not a few substructures."""
        return float(self._widespread.mean())

    @property
    def verdict(self) -> Verdict:
        """Whether the structure is "damaged" or "sound", or else "unclear"."""
        return self.verdict_at(THRESHOLD)

    def verdict_at(self, f: float) -> Verdict:
        """The verdict where only a loss above `f` counts in a substructure."""
        return verdict.judge(self._anywhere(f), self.converged, self.caveats)

    def findings(self, f: float = THRESHOLD) -> list[str]:
        """The answer in sentences, of which the first is the verdict."""
        sound = self.verdict == "sound"
        opening = verdict.opening(self._anywhere(f), self.converged, self.caveats, f, sound)
        if self.caveats.faults:
            return [opening]
        placed = [
            *findings.of_substructures(self._flat_loss, self.names, self._members, f),
            *findings.of_elsewhere(self.draws, self.survey and self.survey.hz),
        ]
        if not placed and self._anywhere(f) > findings.POSSIBLE_ABOVE:
            chances = dict(zip(self.names, self.damage_probability(f), strict=True))
            placed = [findings.unplaced(chances | {"outside them all": self.elsewhere_probability})]
        masses = [
            f"A change of mass at {name}, with probability {text.chance(probability)}: "
            f"{median:+.2f} times its typical size."
            for name, probability, median, _, _ in self._mass_figures
            if probability > findings.POSSIBLE_ABOVE
        ]
        began = [f"The loss in {name} began at survey {when}." for name, when in self.began.items()]
        widespread = findings.of_widespread(self.draws, self._widespread)
        return [opening, *placed, *widespread, *began, *masses, *self.caveats.remarks]

    def doubted(self, doubt: str, warning: str | None = None) -> "Assessment":
        """The same result, with one more reason not to call it sound."""
        warnings = [warning, *self.warnings] if warning else self.warnings
        return replace(self, warnings=warnings, caveats=self.caveats.doubting(doubt))

    def about_priors(self, f: float = THRESHOLD) -> list[str]:
        """Those that are not the default, and whether the verdict rests on them."""
        if not (stated := self.priors.stated()):
            return []
        sentences = [f"Priors that are not the default: {'; '.join(map(_prior, stated.items()))}."]
        if (usual := self.under_default_priors) is not None:
            other = usual.verdict_at(f)
            same = "the same" if other == self.verdict_at(f) else f"{other} instead"
            sentences.append(f"Under the default priors the verdict would be {same}.")
        return sentences

    @cached_property
    def under_default_priors(self) -> "Assessment | None":
        """Assessed when it is first asked for."""
        return self.with_default_priors and self.with_default_priors()

    @property
    def added_mass(self) -> np.ndarray:
        """(chain, draw, mass) in multiples of each typical size; negative where mass has gone."""
        return self.draws.get("added_mass", self.loss[..., :0])

    @property
    def mass_probability(self) -> np.ndarray:
        """For each mass, the probability that over a tenth of its typical size came or went."""
        return (np.abs(self.added_mass) > MASS_THRESHOLD).mean((0, 1))

    @cached_property
    def smallest_loss(self) -> np.ndarray | None:
        """For each substructure, the loss that a survey like this one flags nine times in ten;
        1 where none would be. None for the paper's methods."""
        return None if self.resolution is None else self.resolution.smallest_loss()

    def summary(self, f: float = THRESHOLD) -> str:
        sets = [[names, text.chance(p)] for names, p in self.likeliest_sets(f, 5)]
        footer = [f"Method {self.method}: {self.convergence.describe()}."]
        if self.method != DEFAULT:
            footer.append("This method is overconfident when the model is imperfect.")
        parts = [
            f"Verdict: {self.verdict_at(f)}\n{text.paragraphs(self.findings(f))}",
            text.paragraphs(self.warnings, "Warning: "),
            text.paragraphs(self.about_priors(f)),
            text.table(*self.loss_table(f)),
            text.table(*self.group_table(f)) if self._members else "",
            text.table(*self.mass_table()) if self.mass_names else "",
            text.table(["most probable damaged sets", "probability"], sets) if sets else "",
            text.paragraphs(footer),
        ]
        return "\n\n".join(filter(None, parts))

    def to_arviz(self, groups: Iterable[str] | None = None) -> Any:
        """With these of ArviZ's groups; by default all that the method has."""
        coordinates = {"substructure": self.names, "mass": self.mass_names}
        return to_arviz(self.draws, coordinates, self.survey, self._groups, groups)

    def plot_probability(self) -> "Figure":
        """The damage probability curves of Eq. (36)."""
        from hsbl_jax.report.plots import plot_probability

        return plot_probability(self.loss, self.names)

    def plot_loss(self) -> "Figure":
        """Each median loss with its 90% interval."""
        from hsbl_jax.report.plots import plot_loss

        return plot_loss(self.loss, self.names, self.smallest_loss)

    def plot_structure(self, colour: str = "probability", f: float = THRESHOLD) -> "Figure":
        """The structure with its sensors, by the "probability" of a loss above `f` or by "loss"."""
        from hsbl_jax.report.structure import plot_structure

        return plot_structure(self, colour, f)

    def plot_pairs(self, names: list[str] | None = None) -> "Figure":
        """Draws of the loss for each pair of these substructures; by default the least certain."""
        from hsbl_jax.report.plots import plot_pairs

        return plot_pairs(self.loss, self.names, names, "loss")

    @property
    def _flat_loss(self) -> np.ndarray:
        return self.loss.reshape(-1, len(self.names))

    @property
    def _members(self) -> dict[str, list[int]]:
        groups = {} if self.model is None else self.model.groups
        return {name: list(map(self.names.index, members)) for name, members in groups.items()}

    @property
    def _widespread(self) -> np.ndarray:
        count = (self.loss > THRESHOLD).sum(-1)
        most = count >= max(4, len(self.names) / 2)
        return most | ((count > 0) & (self.draws.get("widespread", 0) > 0))

    def _anywhere(self, f: float) -> float:
        inside = (self.loss > check_threshold(f)).any(-1)
        return float((inside | (self.draws.get("elsewhere", 0) > 0)).mean())

    def likeliest_sets(self, f: float, most: int) -> list[tuple[str, float]]:
        """The first of the `damaged_sets`, in words."""
        sets = self.damaged_sets(f)[:most]
        return [
            (text.some(names, 8) or "no substructure", p)
            for names, p in sets
            if p >= min(0.01, sets[0][1])
        ][: most if sets[0][1] >= 0.01 else 1]

    def group_table(self, f: float) -> tuple[list[str], list[list[str]]]:
        rows = [[name, text.chance(p)] for name, p in self.group_probability(f).items()]
        return ["group", f"P(a member lost > {100 * f:g}%)"], rows

    def figures(self, f: float) -> list[dict[str, Any]]:
        """A record for each substructure, as the JSON and CSV outputs have it."""
        low, median, high = np.quantile(self.loss, [0.05, 0.5, 0.95], axis=(0, 1)).tolist()
        columns = self.names, self.damage_probability(f).tolist(), median, low, high
        keys = "name", "probability", "median_loss", "low", "high"
        return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]

    def loss_table(self, f: float) -> tuple[list[str], list[list[str]]]:
        header = ["substructure", f"P(loss > {100 * f:g}%)", "median loss", "90% interval"]
        rows = [
            [
                x["name"],
                text.chance(x["probability"]),
                text.percent(x["median_loss"]),
                f"{text.percent(x['low'])} to {text.percent(x['high'])}",
            ]
            for x in self.figures(f)
        ]
        if self.smallest_loss is not None:
            header.append("smallest detectable")
            for row, smallest in zip(rows, self.smallest_loss, strict=True):
                row.append(text.smallest(smallest))
        return header, rows

    @property
    def _mass_figures(self) -> list[tuple[str, float, float, float, float]]:
        if not self.mass_names:
            return []
        quantiles = np.quantile(self.added_mass, [0.5, 0.05, 0.95], axis=(0, 1))
        return list(zip(self.mass_names, self.mass_probability, *quantiles, strict=True))

    def mass_table(self) -> tuple[list[str], list[list[str]]]:
        header = ["added mass", "probability", "median / typical", "90% interval"]
        return header, [
            [name, text.chance(p), f"{median:.2f}", f"{low:.2f} to {high:.2f}"]
            for name, p, median, low, high in self._mass_figures
        ]


def _prior(stated: tuple[str, Any]) -> str:
    name, value = stated
    if isinstance(value, dict):
        return f"{name} {text.listing([f'{x:g} for {part}' for part, x in value.items()])}"
    return f"{name} {value:g}"
