"""A model that came from a program: its check against that program's modes, and its file."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from warnings import warn

import numpy as np
import scipy.sparse as sp

from hsbl_jax import limits
from hsbl_jax.core import archive, text
from hsbl_jax.errors import InputError
from hsbl_jax.files.geometry.placing import sensor_rows
from hsbl_jax.files.reading import PathLike, about
from hsbl_jax.structure.geometry import NODE_COUNTS, Cells, Geometry
from hsbl_jax.structure.model import StructuralModel

FORMAT = archive.Format("model", 1)
COMPARED_MODES = 10
SAME_FREQUENCY, SAME_SHAPE = 1e-4, 0.999
STEADYING = 3e-13  # of the diagonal
STEADIED = (
    "Some motion has neither stiffness nor mass, such as a flat shell's turning in its plane. "
    "Negligible springs now hold it."
)
Progress = Callable[[str], object]


class OwnModes(NamedTuple):
    """What the program itself finds."""

    eigenvalues: np.ndarray  # ω², (mode,)
    shapes: np.ndarray  # (mode, node, direction); NaN where it gives none
    note: str = ""  # what to say if only these agree


@dataclass(frozen=True, eq=False)
class Imported:
    """A model with its geometry, from `from_opensees` or `from_calculix`.

    Attributes:
        frequencies_hz: The model's lowest elastic modes.
        program_hz: The same, as the program finds them. Empty if it could not.
        warnings: Sentences that say why the model may be wrong. Empty when nothing is amiss.
        notes: What was assumed.
    """

    model: StructuralModel = field(repr=False)
    program: str
    frequencies_hz: np.ndarray = field(repr=False)
    program_hz: np.ndarray = field(repr=False)
    warnings: list[str]
    notes: list[str] = field(repr=False)

    def sensors(self, sensors: Mapping[str, Any], within: float | None = None) -> np.ndarray:
        """The (channel, dof) matrix for `ModalData`, from a place and a direction a channel.

        A place is a node or a point: `{"F1": (200, "x"), "S3": ((11.1, 0.4, 0.0), (0, 0, 1))}`.
        `within` is how far a point may be from an element; by default about its thickness.
        """
        return sensor_rows(self.model, sensors, within)

    def summary(self) -> str:
        model = self.model
        assert model.geometry is not None
        parts = np.concatenate([cells.parts for cells in model.geometry.cells.values()])
        rest, *counts = np.bincount(parts + 1, minlength=len(model.names) + 1).tolist()
        sizes = [*zip(model.names, counts, strict=True), *[("in none", rest)] * bool(rest)]
        pairs = enumerate(zip(self.frequencies_hz, self.program_hz, strict=False), 1)
        modes = [[str(n), f"{a:.6g}", f"{b:.6g}", f"{a / b - 1:+.1e}"] for n, (a, b) in pairs]
        pieces = [
            f"The model has {model.dofs:,} DOFs and {len(model.geometry.points):,} nodes.",
            text.table(["substructure", "elements"], ([name, str(n)] for name, n in sizes)),
            text.table(["mode", "Hz", f"{self.program}: Hz", "off"], modes) if modes else "",
            text.paragraphs(self.notes, "Note: "),
            text.paragraphs(self.warnings, "Warning: "),
        ]
        return "\n\n".join(filter(None, pieces))

    def save(self, path: PathLike) -> None:
        """Write a file that a study can name, and that needs neither program."""
        model, geometry = self.model, self.model.geometry
        assert geometry is not None
        assert geometry.motion is not None
        header = {name: getattr(self, name) for name in ("program", "warnings", "notes")}
        header |= {"names": model.names, "groups": model.groups, "up": geometry.up}
        matrices = [model.mass, model.fixed_stiffness, *model.parts]
        groups = {f"matrix {n}": _entries(sp.triu(x)) for n, x in enumerate(matrices)}
        groups |= {f"cells {kind}": cells._asdict() for kind, cells in geometry.cells.items()}
        groups["nodes"] = {name: getattr(geometry, name) for name in ("numbers", "points", "known")}
        groups["motion"] = _entries(geometry.motion)
        groups["hz"] = {"model": self.frequencies_hz, "program": self.program_hz}
        FORMAT.write(path, header | {"dofs": model.dofs}, groups)

    @classmethod
    def load(cls, path: PathLike) -> "Imported":
        with FORMAT.read(path) as (header, groups), about(path):
            names, dofs, nodes = tuple(header["names"]), header["dofs"], groups["nodes"]
            limits.refuse_above(limits.DOFS, dofs, "DOFs", "Import a coarser mesh.")
            halves = (_matrix(groups[f"matrix {n}"], dofs, dofs) for n in range(len(names) + 2))
            mass, fixed, *parts = (x + sp.triu(x, 1).T for x in halves)
            geometry = Geometry(
                cells={x[6:]: Cells(**groups[x]) for x in groups if x.startswith("cells ")},
                names=names,
                motion=_matrix(groups["motion"], 6 * len(nodes["points"]), dofs),
                up=header["up"],
                **nodes,
            )
            if not _is_whole(geometry):
                raise ValueError("its elements do not fit its nodes")
            model = StructuralModel(
                mass,
                dict(zip(names, parts, strict=True)),
                fixed,
                groups=header["groups"],
                geometry=geometry,
            )
            hz = groups["hz"]["model"], groups["hz"]["program"]
            return cls(model, header["program"], *hz, header["warnings"], header["notes"])


def _entries(matrix: sp.sparray) -> dict[str, Any]:
    entries = sp.coo_array(matrix)
    return {"rows": entries.row, "columns": entries.col, "values": entries.data}


def _matrix(entries: Mapping[str, np.ndarray], rows: int, columns: int) -> sp.csr_array:
    return sp.csr_array((entries["values"], (entries["rows"], entries["columns"])), (rows, columns))


def _is_whole(geometry: Geometry) -> bool:
    count = len(geometry.numbers)
    sizes = geometry.points.shape, np.shape(geometry.known)  # type: ignore[arg-type]
    return sizes == ((count, 3), (count, 6)) and all(
        x.nodes.shape == (len(x.parts), NODE_COUNTS[kind])
        and 0 <= x.nodes.min() <= x.nodes.max() < count
        and -1 <= x.parts.min() <= x.parts.max() < len(geometry.names)
        for kind, x in geometry.cells.items()
    )


def compared(
    model: StructuralModel,
    program: str,
    own: Iterable[OwnModes],
    notes: Sequence[str],
    say: Progress,
) -> Imported:
    """The import, with a warning wherever its modes are not those of the program.

    `own` has the answer of each of the program's solvers. One that agrees is proof enough.
    """
    say("Comparing the modes")
    count = COMPARED_MODES + 2  # the last may be one of a double mode
    try:
        hz, shapes = model.modes(count)
    except InputError:
        # A program gets past a motion with no stiffness and no mass by round-off alone.
        springs = sp.diags_array(STEADYING * abs(model.stiffness().diagonal()))
        model = StructuralModel(
            model.mass,
            model.substructures,
            model.fixed_stiffness + springs,
            groups=model.groups,
            geometry=model.geometry,
        )
        (hz, shapes), notes = model.modes(count), [*notes, STEADIED]
    checks = []
    for eigenvalues, theirs, note in own if len(hz) else ():
        all_hz = np.sqrt(np.maximum(np.nan_to_num(eigenvalues), 0)) / (2 * np.pi)
        # Rigid-body modes come out near zero, and massless DOFs near infinity.
        order = np.argsort(all_hz)
        elastic = order[(all_hz[order] > 0.05 * hz[0]) & (all_hz[order] < 1e4 * hz[-1])]
        elastic = elastic[: min(len(hz), COMPARED_MODES)]
        if len(elastic):
            found = _differences(model, program, hz, shapes, all_hz[elastic], theirs[elastic])
            checks.append((all_hz[elastic], found))
            if not found:
                notes = [*notes, note] if note else notes
                break
    unchecked = (
        f"{program} found no modes of its own to check the import against. Check that its modal "
        "analysis runs, and compare the frequencies yourself."
    )
    program_hz, warnings = min(checks, key=lambda x: len(x[1]), default=(np.zeros(0), [unchecked]))
    for sentence in warnings:
        warn(sentence, stacklevel=3)
    if not warnings:
        hz = hz[abs(hz / program_hz[:, None] - 1).argmin(1)]
    return Imported(model, program, hz[: len(program_hz) or None], program_hz, warnings, [*notes])


def _differences(
    model: StructuralModel,
    program: str,
    hz: np.ndarray,
    shapes: np.ndarray,
    program_hz: np.ndarray,
    program_shapes: np.ndarray,
) -> list[str]:
    assert model.geometry is not None
    advice = "Do not rely on this model until you know why."
    # Either solver may miss a copy of a repeated frequency, so each is matched to the nearest.
    apart = abs(hz / program_hz[:, None] - 1)
    unmatched = np.r_[apart.min(1), apart.min(0)[hz < program_hz[-1]]]
    if unmatched.max() > SAME_FREQUENCY:
        gaps = apart.diagonal()
        mode = gaps.argmax()
        return [
            f"The frequencies differ from those of {program}: mode {mode + 1} is at "
            f"{hz[mode]:.6g} Hz here, and at {program_hz[mode]:.6g} Hz there. "
            + (advice if gaps[mode] > 1e-3 else "That is little, and may be round-off.")
        ]
    ours = np.array([model.geometry.translations(shape) for shape in shapes])
    for mode, theirs in enumerate(program_shapes[..., :3]):
        given = np.isfinite(theirs) & (abs(ours).max(0) > 0)
        close = apart[mode] < 100 * SAME_FREQUENCY
        copies = np.sum(abs(program_hz / program_hz[mode] - 1) < SAME_FREQUENCY)
        basis, wanted = ours[close][:, given].T, theirs[given]
        # Pure twist moves no node, and the partners of a mode may not all have been computed.
        still = abs(basis).max(initial=0) < 1e-5 * abs(shapes[close]).max()
        if still or copies > 2 or (close[-1] and len(hz) > COMPARED_MODES):
            continue
        miss = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
        if miss @ miss > (1 - SAME_SHAPE) * (wanted @ wanted):
            return [
                f"The shape of mode {mode + 1} differs from that of {program}, with a MAC of "
                f"{1 - miss @ miss / (wanted @ wanted):.4f} at the nodes. {advice}"
            ]
    return []
