"""A model from the live OpenSeesPy domain."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.programs import elements
from hsbl_jax.files.programs.constraints import expansion
from hsbl_jax.files.programs.domain import Domain, Matrices
from hsbl_jax.files.programs.imported import COMPARED_MODES, Imported, OwnModes, Progress, compared
from hsbl_jax.files.programs.isolation import Stopped, can_copy, in_copy
from hsbl_jax.files.programs.splits import Sets, Split, checked_sets
from hsbl_jax.structure.geometry import Geometry

FEW_DOFS = 200
BY_PENALTY = (
    "The modes are those of OpenSees's Penalty handler. Its Transformation handler gives others, "
    "as it does where constraints are chained or share a node, which it cannot apply."
)


def from_opensees(
    substructures: Mapping[str, Iterable[int]] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    pieces: int | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
    up: str | None = None,
    keep: bool = True,
    progress: Progress | None = None,
) -> Imported:
    """The model in the live OpenSeesPy domain, with its tangent stiffness as it stands now.

    Args:
        substructures: A name and the element tags of each part that may lose stiffness.
        by: Splits from the geometry, applied in turn to those parts or else to the whole:
            "storey", "span", "length", "material", "section" or "member".
        pieces: How many equal lengths "length" makes of the whole, or "span" of each span.
        groups: As in `StructuralModel`.
        up: The vertical axis, "x", "y" or "z". By default it is told from the supports.
        keep: Leave the domain whole. Windows cannot, so there pass False: the domain is wiped.
        progress: Is called with a sentence at each stage, as `print` could be.
    """
    say = progress or (lambda _: None)
    domain, split = Domain(opensees()), Split.of(by, pieces, substructures)
    if not domain.elements:
        raise InputError("The OpenSees domain has no elements. Build the model, then import it.")
    sets = checked_sets(_tags(substructures), domain.elements)
    if keep and not can_copy():
        raise InputError(
            "Reading an OpenSees domain destroys it, and this system cannot copy it first. Pass "
            "keep=False and build the model again afterwards, or run `hsbl import` on its script."
        )

    try:
        return _import(domain, sets, split, groups, up, say)
    finally:
        if not keep:
            domain.ops.wipe()


def _apart(work: Callable[[], Any]) -> Any:
    return in_copy(work, "OpenSees") if can_copy() else work()


def _import(
    domain: Domain,
    sets: Sets,
    split: Split,
    groups: Mapping[str, Iterable[str]] | None,
    up: str | None,
    say: Progress,
) -> Imported:
    pick = _pick_directions(domain)

    def own_modes(handler: list[Any], *solver: str, note: str = "") -> list[OwnModes]:
        with suppress(Stopped, domain.ops.OpenSeesError):
            values, shapes = _apart(partial(domain.modes, COMPARED_MODES, handler, *solver))
            return [OwnModes(values, (shapes @ pick.T).reshape(len(values), -1, 6), note)]
        return []

    labels = _apart(partial(elements.labels, domain)) if split.needs_labels else {}
    say("Finding OpenSees's own modes")
    # Either solver may fail on a small model, even silently.
    modes = own_modes(["Transformation"], "-fullGenLapack") if domain.size <= FEW_DOFS else []
    modes += own_modes(["Transformation"])
    say(f"Reading the matrices of {len(domain.elements):,} elements")
    matrices, held, forces = _apart(domain.take_apart)

    def solutions() -> Iterator[OwnModes]:
        yield from modes
        stiffest = max(float(abs(x).max(initial=0)) for x in matrices.elements.values())
        for factor in (1e6, 1e3) if matrices.penalty.count_nonzero() and can_copy() else ():
            yield from own_modes(["Penalty", *[factor * stiffest] * 2], note=BY_PENALTY)

    say("Assembling and checking the model")
    tangents = {tag: elements.symmetric(domain, tag, x) for tag, x in matrices.elements.items()}
    mass = matrices.mass + sp.diags_array(np.concatenate(list(domain.masses.values())))
    expand = _free_motions(domain, matrices, held, mass)
    known = np.diff(pick.indptr).reshape(-1, 6) > 0
    known[:, :3] = True  # a plane model stays in its plane
    shapes = [x for tag in domain.elements for x in elements.drawn(domain, tag, tangents[tag])]
    geometry = Geometry.of(domain.points, shapes, sp.csr_array(pick @ expand), known, up)
    stiff = [tag for tag in domain.elements if tangents[tag].any()]
    weighty = np.array([any(x) for x in domain.masses.values()])
    sets, found = split.apply(geometry, sets, stiff, labels, weighty)

    def assembled(blocks: Mapping[int, np.ndarray]) -> sp.csr_array:
        free = _assemble(domain, blocks)
        matrix, gross = expand.T @ free @ expand, abs(expand.T) @ abs(free) @ abs(expand)
        # What a rigid floor or link cancels must not be left as round-off.
        return sp.csr_array(matrix.multiply(abs(matrix) > 1e-14 * gross))

    parts = {}
    for name, tags in sets.items():
        own = {x: elements.material_part(domain, x, tangents[x], forces[x]) for x in tags}
        parts[name] = assembled(own)
        tangents |= {tag: tangents[tag] - block for tag, block in own.items()}
    mass, fixed = sp.csr_array(expand.T @ mass @ expand), assembled(tangents)
    model, notes = split.model(mass, parts, fixed, geometry, sets, found, groups)
    return compared(model, f"OpenSees {domain.ops.version()}", solutions(), notes, say)


def opensees() -> Any:
    try:
        import openseespy.opensees as ops
    except (ImportError, RuntimeError) as error:  # the latter is its word for a failed library
        raise InputError(
            f"Reading an OpenSees model needs OpenSeesPy, which did not load ({error}). Run `pip "
            'install openseespy`, or install the extra: `pip install "hsbl-jax[opensees]"`. On '
            "Debian and Ubuntu it also needs `apt-get install libblas3 liblapack3`."
        ) from error
    return ops


def _tags(substructures: Any) -> dict[str, list[int]]:
    example = '{"storey 1": [1, 2, 3]}'
    if substructures is None:
        return {}
    if not isinstance(substructures, Mapping) or not substructures:
        raise InputError(f"substructures must be a dict of element tags, such as {example}.")
    sets = {}
    for name, given in substructures.items():
        tags = list(given) if isinstance(given, Iterable) else [given]
        for tag in (x for x in tags if not isinstance(x, Integral)):
            raise InputError(f"{name!r} holds {tag!r}. Give element tags, as in {example}.")
        sets[str(name)] = list(map(int, tags))
    if len(sets) < len(substructures):
        raise InputError("Two names in substructures read the same. Give each part its own.")
    return sets


def _assemble(domain: Domain, blocks: Mapping[int, np.ndarray]) -> sp.csr_array:
    dofs = [domain.dofs_of(domain.elements[tag]) for tag in blocks]
    rows = np.concatenate([np.repeat(x, len(x)) for x in dofs])
    columns = np.concatenate([np.tile(x, len(x)) for x in dofs])
    values = np.concatenate([block.ravel() for block in blocks.values()])
    return sp.csr_array((values, (rows, columns)), (domain.size, domain.size))


def _free_motions(
    domain: Domain, matrices: Matrices, held: np.ndarray, mass: sp.csr_array
) -> sp.csr_array:
    """(DOF, model DOF). One with neither stiffness nor mass is no part of the model."""
    following = np.zeros(domain.size, bool)
    following[domain.dofs_of(domain.leaders)] = True
    expand = expansion(matrices.penalty, held, following)
    used = mass.diagonal() != 0
    for tag, tangent in matrices.elements.items():
        used[domain.dofs_of(domain.elements[tag])] |= tangent.any(0)
    expand = expand[:, np.flatnonzero(used @ abs(expand))]
    if not expand.shape[1]:
        raise InputError("The supports hold every DOF of the model. Leave some free.")
    return expand


def _pick_directions(domain: Domain) -> sp.csr_array:
    """(6 node, DOF)"""
    rows, columns = [], []
    for place, (node, dofs) in enumerate(domain.dofs.items()):
        directions = elements.directions(domain, node)
        rows += [6 * place + direction for direction in directions]
        columns += dofs[: len(directions)].tolist()
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), (6 * len(domain.dofs), domain.size))
