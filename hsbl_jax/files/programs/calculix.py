"""A model from an Abaqus-style deck, by way of CalculiX.

ccx writes only whole matrices. A set whose moduli are made enormous is all that shows in one.
"""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count, takewhile
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.files.programs.ccx import Ccx, find_ccx
from hsbl_jax.files.programs.deck import WITHOUT_STIFFNESS, Deck, read_cards
from hsbl_jax.files.programs.imported import COMPARED_MODES, Imported, OwnModes, Progress, compared
from hsbl_jax.files.programs.isolation import Stopped
from hsbl_jax.files.programs.splits import Sets, Split, checked_sets
from hsbl_jax.files.programs.variants import PROBE, Variants
from hsbl_jax.files.reading import Log, PathLike, about, listing
from hsbl_jax.structure.geometry import Geometry

ENORMOUS = 1e30
ROUND_OFF = 1e-11  # of the diagonal; ccx writes 14 digits
AS_PREDICTED = 1e-7
AS_STRAINED = 5e-3  # before it yields, a *PLASTIC material is elastic to within its strain


def from_calculix(
    deck: PathLike,
    substructures: str | Sequence[str] | Mapping[str, Any] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    pieces: int | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
    up: str | None = None,
    ccx: PathLike | None = None,
    progress: Progress | None = None,
) -> Imported:
    """The model of an .inp deck, as its first *FREQUENCY step has it. Its folder is only read.

    Args:
        substructures: Element sets, by name or by a pattern such as "GIRDER_*". Or a dict that
            gives each part a name of your own, and its sets, patterns or element numbers.
        ccx: The program, unless it is on the PATH.

    The other arguments are those of `from_opensees`.
    """
    path, say = Path(deck), progress or (lambda _: None)
    split, program = Split.of(by, pieces, substructures), find_ccx(ccx)
    say(f"Reading {path.name}")
    read = _read(path, program)
    if not read.elements or not read.nodes:
        raise InputError(f"{path} has no *ELEMENT or no *NODE. Name the model's main .inp file.")
    variants = Variants(read)
    with about(path), tempfile.TemporaryDirectory(prefix="hsbl-") as folder:
        sets = checked_sets(_chosen(read, substructures), read.elements)
        runs = _Runs(variants, Ccx(program, Path(folder)), say)
        geometry = Geometry.of(read.nodes, read.drawn(), runs.motion, runs.known, up)
        stiff = [x for x, kind in read.types.items() if kind not in WITHOUT_STIFFNESS]
        masses = [read.elements[x].nodes[0] for x, kind in read.types.items() if kind == "MASS"]
        weighty = np.isin(geometry.numbers, masses)
        stuck = {x for x in stiff if variants.obstacle(x)}
        if stuck and not sets and len(stuck) < len(stiff):
            stiff = [x for x in stiff if x not in stuck]
            runs.notes.append(
                f"The elements {listing(sorted(stuck))} are in no substructure. Of the first: "
                f"{variants.obstacle(min(stuck))}."
            )
        sets, found = split.apply(geometry, sets, stiff, read.labels(), weighty)
        for name, element in ((name, x) for name, members in sets.items() for x in members):
            if reason := variants.obstacle(element):
                raise InputError(
                    f"Element {element} of {name!r}, a {read.types[element]}, cannot be split "
                    f"off: {reason}. Leave it out of the substructures."
                )
        own = runs.own_modes()
        parts, fixed = runs.split(sets, geometry)
        say("Checking the matrices")
        model, notes = split.model(runs.mass, parts, fixed, geometry, sets, found, groups)
    return compared(model, runs.ccx.name, own, [*variants.notes, *runs.notes, *notes], say)


def _read(path: Path, program: str) -> Deck:
    """A deck that cannot be read here is shown to ccx, whose own words may help more."""
    cards = read_cards(path, Log())
    try:
        return Deck(cards)
    except InputError as error:
        model = [card.text() for card in takewhile(lambda card: card.name != "STEP", cards)]
        with tempfile.TemporaryDirectory(prefix="hsbl-") as folder:
            ccx = Ccx(program, Path(folder))
            with suppress(Stopped):
                ccx.modes("\n".join([*model, "*STEP", "*NO ANALYSIS", "*END STEP", ""]), ())
        if ccx.messages("ERROR"):
            raise InputError(f"{error} {ccx.refusal()}") from error
        raise


def _chosen(deck: Deck, substructures: Any) -> Sets:
    def listed(given: Any) -> list[Any]:
        return [*given] if isinstance(given, Iterable) and not isinstance(given, str) else [given]

    def elements(item: Any) -> list[int]:
        if isinstance(item, Integral):
            return [int(item)]
        return [x for members in deck.matching(str(item)).values() for x in members]

    if substructures is None:
        return {}
    if not listed(substructures):
        raise InputError('substructures is empty. Name element sets, such as ["GIRDER_*", "SLAB"].')
    if isinstance(substructures, Mapping):
        items = substructures.items()
        return {str(name): [x for y in listed(given) for x in elements(y)] for name, given in items}
    return {k: x for item in listed(substructures) for k, x in deck.matching(str(item)).items()}


class _Runs:
    """The runs of ccx on one deck. The first gives K, M and the motion of every node."""

    def __init__(self, variants: Variants, ccx: Ccx, say: Progress):
        self.variants, self.ccx, self.say = variants, ccx, say
        say("CalculiX: the whole model")
        try:
            self.labels, (stiffness, mass) = ccx.matrices(variants.matrices({}), mass=True)
        except Stopped as error:
            ccx.modes(variants.modes(1), variants.deck.nodes)  # the fault may be the deck's own
            raise InputError(
                f"CalculiX runs this deck, but not with a spring at every node, which the import "
                f"needs. {error}"
            ) from error
        quoted = (x.partition("Card image: ")[2] for x in ccx.messages("WARNING"))
        unread = [card for card in quoted if card.startswith("*")]
        self.notes = [f"CalculiX passed over all or part of {listing(unread)}."] * bool(unread)
        count = len(variants.deck.nodes)
        node, axis = np.array([label.split(".") for label in self.labels], int).reshape(-1, 2).T
        node -= variants.last_node + 1
        # The probes make ccx number DOFs that no element uses.
        real = (abs(stiffness.diagonal()) > 1e12 * PROBE) | (mass.diagonal() > 0)
        probes = np.flatnonzero((node >= 0) & (node < count) & ~real)
        self.dofs = np.flatnonzero(real)
        if not len(self.dofs):
            raise InputError("The supports hold every DOF of the model. Leave some free.")
        rows = 6 * node[probes] + axis[probes] - 1
        weights = -1 / stiffness.diagonal()[probes]
        motion = sp.csr_array((weights, (rows, probes)), (6 * count, len(real))) @ stiffness
        if variants.layered:
            less_x = np.diag([1.0, 0, 0, 0, 0, 0])
            less_x[1:3, :3] = [[-1, 1, 0], [-1, 0, 1]]
            motion = sp.kron(sp.eye_array(count), less_x, "coo").tocsr() @ motion
        motion.data[abs(motion.data) < ROUND_OFF] = 0
        loose = ~real & ((node < 0) | (node >= count * (3 if variants.layered else 1)))
        self.known = (np.isin(np.arange(6 * count), rows) & (abs(motion) @ loose == 0)).reshape(
            -1, 6
        )
        self.motion = sp.csr_array(motion[:, self.dofs])
        self.motion.eliminate_zeros()
        self.stiffness, self.mass = (x[self.dofs][:, self.dofs] for x in (stiffness, mass))

    def own_modes(self) -> list[OwnModes]:
        self.say("CalculiX: its own modes")
        # ARPACK fails when it is asked for nearly as many modes as there are masses.
        for asked in (min(max(COMPARED_MODES, self.variants.asked_modes), limits.MODES), 2, 1):
            with suppress(Stopped):
                own = self.ccx.modes(self.variants.modes(asked), self.variants.deck.nodes)
                if len(own.eigenvalues):
                    return [own]
            if any("reading" in x or "calinput" in x for x in self.ccx.messages("ERROR")):
                raise self.ccx.refusal()  # the probes hid a fault of the deck
        return []

    def split(self, sets: Sets, geometry: Geometry) -> tuple[dict[str, sp.csr_array], sp.csr_array]:
        """Each set's stiffness, and the rest."""
        touched = {name: self._touched(members, geometry) for name, members in sets.items()}
        batches = _apart(touched)
        parts: dict[str, sp.csr_array] = {}
        while batches:
            batch = batches.pop(0)
            done = f"{len(parts) + 1} to {len(parts) + len(batch)} of {len(sets)}"
            self.say(f"CalculiX: substructures {done}")
            together = self._stiffness({x: ENORMOUS for name in batch for x in sets[name]})
            # This drops the other elements, and the round-off of those inside a rigid body.
            together.data[abs(together.data) < self._round_off(together) * ENORMOUS * 1e-4] = 0
            together.eliminate_zeros()
            alone = _untangle(together / ENORMOUS, {name: touched[name][1] for name in batch})
            if alone is None:  # a constraint joins them
                batches += [batch[::2], batch[1::2]]
            parts |= alone or {}
        fixed = sp.csr_array(self.stiffness - sum(parts.values()))
        fixed.data[abs(fixed.data) < self._round_off(fixed)] = 0
        fixed.eliminate_zeros()
        self._verify(sets, parts, fixed)
        if self.variants.preloaded and not self.variants.deformed:
            self.say("CalculiX: the model under its loads")
            fixed = fixed + (self._stiffness({}, preloaded=True) - self.stiffness)
        return {name: parts[name] for name in sets}, fixed

    def _stiffness(self, factors: Mapping[int, float], preloaded: bool = False) -> sp.csr_array:
        labels, (stiffness,) = self.ccx.matrices(self.variants.matrices(factors, preloaded))
        if labels != self.labels:
            raise InputError(
                "CalculiX numbered the DOFs differently from one run to the next, so its matrices "
                "cannot be combined. Import a deck whose first step is *FREQUENCY."
            )
        return stiffness[self.dofs][:, self.dofs]

    def _round_off(self, matrix: sp.csr_array) -> np.ndarray:
        """For each stored entry of a matrix, the round-off of K's entry there."""
        scale = np.sqrt(abs(self.stiffness.diagonal()))
        return ROUND_OFF * np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]

    def _touched(self, members: list[int], geometry: Geometry) -> tuple[set[int], set[int]]:
        """A set's nodes, and the DOFs that move them."""
        elements = self.variants.deck.elements
        nodes = {geometry.places[node] for x in members for node in elements[x].nodes}
        rows = (6 * np.array(list(nodes))[:, None] + np.arange(3)).ravel()
        return nodes, set(self.motion[rows].indices.tolist())

    def _verify(self, sets: Sets, parts: dict[str, sp.csr_array], fixed: sp.csr_array) -> None:
        """Predict K with another factor on each set, and on the rest, and ask ccx for the same."""
        self.say("CalculiX: a check of the split")
        elements = self.variants.deck.elements
        rest = 1.0 if self.variants.deformed or any(map(self.variants.obstacle, elements)) else 0.5
        factors, predicted = dict.fromkeys(elements, rest), rest * fixed
        for n, (name, members) in enumerate(sets.items()):
            factor = 2 + n / 64
            factors |= dict.fromkeys(members, factor)
            predicted = predicted + factor * parts[name]
        miss = sp.csr_array(self._stiffness(factors) - predicted)
        allowed = (AS_STRAINED if self.variants.deformed else AS_PREDICTED) / ROUND_OFF
        miss.data = 1.0 * (abs(miss.data) > allowed * self._round_off(miss))
        if len(wrong := np.flatnonzero(miss.sum(1))):
            nodes = {int(self.labels[row].split(".")[0]) for row in self.dofs[wrong]}
            near = [x for x, element in elements.items() if nodes.intersection(element.nodes)]
            kinds = sorted({self.variants.deck.types[x] for x in near or elements})
            raise InputError(
                f"The model cannot be split: its stiffness is not proportional to the moduli"
                f"{f' near element {near[0]}' if near else ''}, among elements of type "
                f"{listing(kinds)}. Give them another type, or an *ELASTIC material that "
                "has not yielded."
            )


def _apart(touched: Mapping[str, tuple[set[int], set[int]]]) -> list[list[str]]:
    """Batches of sets that share no node and no DOF, and so can share a run."""
    batches: dict[int, list[str]] = {}
    for name, (nodes, dofs) in touched.items():
        for n in count():
            others = (touched[other] for other in batches.setdefault(n, []))
            if all(nodes.isdisjoint(a) and dofs.isdisjoint(b) for a, b in others):
                batches[n].append(name)
                break
    return list(batches.values())


def _untangle(together: sp.csr_array, dofs: dict[str, set[int]]) -> dict[str, sp.csr_array] | None:
    """Each set's own matrix, unless some block belongs to none of them or to several."""
    if len(dofs) == 1:
        return dict.fromkeys(dofs, together)
    block = connected_components(together, directed=False)[1]
    used = np.diff(together.indptr) > 0
    rows = {name: used & np.isin(block, block[list(own)]) for name, own in dofs.items()}
    if (np.sum(list(rows.values()), 0) != used).any():
        return None
    return {name: sp.csr_array(sp.diags_array(1.0 * own) @ together) for name, own in rows.items()}
