"""From a sensor's node or point to its row of the sensor matrix."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.geometry.shapes import SHAPES
from hsbl_jax.files.points import signed_direction
from hsbl_jax.files.reading import about, listing
from hsbl_jax.structure.geometry import DIRECTIONS, Geometry, Mark
from hsbl_jax.structure.matrices import numeric_array
from hsbl_jax.structure.model import StructuralModel

# Shares of the structure's size.
SAME_POINT = 1e-7
SLACK = 0.002  # for the sensor's own mounting, and the rounding of its coordinates
UNKNOWN_REACH = 0.01  # for a beam or shell whose thickness is not known


class _Foot(NamedTuple):
    """The point of an element that is nearest to a sensor."""

    distance: float
    kind: str
    element: int  # its place among those of its kind
    at: np.ndarray  # reference coordinates


def sensor_rows(
    model: StructuralModel, sensors: Mapping[str, Any], within: float | None = None
) -> np.ndarray:
    """The (channel, dof) matrix of sensors on a model that has a geometry.

    Args:
        sensors: For each channel a place and a direction: `(200, "x")` at a node, or
            `((11.1, 0.4, 0.0), (0, 0, 1))` at a point. A direction may be "-z", "ry" or a vector.
        within: How far a point may be from an element. By default, about the element's thickness.
    """
    example = '{"F1": (200, "x"), "S3": ((11.1, 0.4, 0.0), (0, 0, 1))}'
    if not isinstance(sensors, Mapping) or not sensors:
        raise InputError(f"sensors must be a dict of places and directions, such as {example}.")
    rows = []
    for name, given in sensors.items():
        with about(f"Sensor {name!r}"):
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise InputError(f"give a place and a direction, as in {example}.")
            rows.append(place(model.geometry, str(name), given[0], axis_of(given[1]), within).row)
    return sp.vstack(rows).toarray()


def axis_of(direction: Any) -> np.ndarray:
    """The (6,) weights of DIRECTIONS, for a name or a vector."""
    axis = np.zeros(6)
    if isinstance(direction, str | Integral):
        ((name, sign),) = signed_direction(direction).items()
        axis[:] = sign * (np.array(DIRECTIONS) == name)
    else:
        vector = numeric_array(direction, "the direction").real
        if vector.shape in ((2,), (3,)) and np.isfinite(vector).all():
            axis[: len(vector)] = vector
    if not axis.any():
        raise InputError(
            f'the direction is {direction!r}. Give "x", "-z", "ry" or a vector such as [1, 1, 0].'
        )
    return axis / np.linalg.norm(axis)


def place(
    geometry: Geometry | None, name: str, where: Any, axis: np.ndarray, within: float | None = None
) -> Mark:
    """A sensor at a node or a point. The geometry keeps it, for its pictures."""
    if geometry is None or geometry.motion is None:
        raise InputError(
            "the model does not say how its nodes move. Import it, or give it a geometry and the "
            "node and direction of each DOF."
        )
    if within is not None and not within >= 0:
        raise InputError(f"within is {within}. Give a distance in the model's units.")
    if isinstance(where, Integral):
        node = node_place(geometry, int(where))
        point, row = geometry.points[node], node_row(geometry, node, axis)
    else:
        given = np.array([]) if isinstance(where, str) else numeric_array(where, "the point").real
        if given.shape not in ((1,), (2,), (3,)) or not np.isfinite(given).all():
            raise InputError(f"the place is {where!r}. Give a node's number, or its x, y and z.")
        point = np.pad(given, (0, 3 - len(given)))
        row = _point_row(geometry, point, axis, within)
    if not row.nnz:
        raise InputError("it is on a support, which does not move that way. Move or remove it.")
    geometry.marks[:] = [x for x in geometry.marks if x.name != name or (x.row != row).nnz]
    geometry.marks.append(Mark(name, point, axis, row))
    return geometry.marks[-1]


def node_place(geometry: Geometry, number: int) -> int:
    if number not in geometry.places:
        nearest = sorted(geometry.places, key=lambda other: abs(other - number))[:4]
        raise InputError(
            f"the model has no node {number}. The nearest numbers are {listing(sorted(nearest))}."
        )
    return geometry.places[number]


def node_row(geometry: Geometry, node: int, axis: np.ndarray) -> sp.csr_array:
    return _row(geometry, np.array([node]), axis[None])


def _row(geometry: Geometry, nodes: np.ndarray, weights: np.ndarray) -> sp.csr_array:
    """The (1, dof) sum of these nodes' motions, with (node, 6) weights."""
    assert geometry.motion is not None
    assert geometry.known is not None
    weights = np.where(abs(weights) > 1e-10 * abs(weights).max(), weights, 0)
    for node, direction in np.argwhere((weights != 0) & ~geometry.known[nodes])[:1]:
        raise InputError(
            f"the model has no motion {DIRECTIONS[direction]!r} at node "
            f"{geometry.numbers[nodes[node]]}. Choose another place or direction."
        )
    rows = geometry.motion[(6 * nodes[:, None] + np.arange(6)).ravel()]
    row = sp.csr_array(sp.csr_array(weights.reshape(1, -1)) @ rows)
    row.eliminate_zeros()
    row.sort_indices()
    return row


def _point_row(
    geometry: Geometry, point: np.ndarray, axis: np.ndarray, within: float | None
) -> sp.csr_array:
    assert geometry.known is not None
    gaps = np.linalg.norm(geometry.points - point, axis=1)
    here = np.flatnonzero(
        (gaps <= SAME_POINT * geometry.size) & geometry.known[:, axis != 0].all(1)
    )
    if len(here):
        rows = {node: node_row(geometry, node, axis) for node in here.tolist()}
        moving = [row for row in rows.values() if row.nnz] or list(rows.values())
        if any(abs(row - moving[0]).max() > 1e-6 * abs(row).max() for row in moving[1:]):
            raise InputError(
                f"the nodes {listing(geometry.numbers[here].tolist())} are all at that point, "
                "and move differently. Name one of them."
            )
        return moving[0]
    foot = _foot(geometry, point, within)
    nodes = geometry.cells[foot.kind].nodes[foot.element]
    return _row(geometry, nodes, np.tensordot(axis, _carried(geometry, foot, point), 1))


def _foot(geometry: Geometry, point: np.ndarray, within: float | None) -> _Foot:
    """On the nearest of the elements that reach the point."""
    candidates = []
    for kind, cells in geometry.cells.items():
        if kind not in SHAPES:
            continue
        corners = geometry.points[cells.nodes]
        low, high = corners.min(1), corners.max(1)
        extent = (high - low).max(1)
        bulge = 0.15 * extent * bool(SHAPES[kind].middles)  # a curved edge may leave the box
        least = np.linalg.norm(np.clip(point, low, high) - point, axis=1) - bulge
        unknown = UNKNOWN_REACH * geometry.size * (SHAPES[kind].dimension < 3)
        reach = np.where(cells.reach > 0, cells.reach, unknown) + SLACK * geometry.size
        reach = (
            reach if within is None else np.full(len(reach), within + SAME_POINT * geometry.size)
        )
        real = np.flatnonzero(extent > SAME_POINT * geometry.size)
        candidates += [(least[n], reach[n], kind, n) for n in real.tolist()]
    nearest: _Foot | None = None
    reaching: _Foot | None = None
    for least, reach, kind, element in sorted(candidates):
        if reaching and least > reaching.distance:
            break
        if nearest and least > max(nearest.distance, reach):
            continue
        corners = geometry.points[geometry.cells[kind].nodes[element]]
        at = SHAPES[kind].nearest(corners, point)
        distance = float(np.linalg.norm(SHAPES[kind].weights(at) @ corners - point))
        foot = _Foot(distance, kind, element, at)
        if not nearest or distance < nearest.distance:
            nearest = foot
        if distance <= reach and (not reaching or distance < reaching.distance):
            reaching = foot
    if reaching:
        return reaching
    if nearest is None:
        raise InputError("the model has no element with a length. Name a node.")
    raise InputError(
        f"the point ({', '.join(f'{x:g}' for x in point)}) is off the structure: it is "
        f"{nearest.distance:.4g} from the nearest element, number "
        f"{geometry.cells[nearest.kind].numbers[nearest.element]}. Check its coordinates and "
        "their units. If it is rigidly fixed to that element, allow the distance with `within`."
    )


def _carried(geometry: Geometry, foot: _Foot, point: np.ndarray) -> np.ndarray:
    """(6, node, 6): the point's motion from that of the nodes, on a rigid arm from its foot."""
    assert geometry.known is not None
    shape, nodes = SHAPES[foot.kind], geometry.cells[foot.kind].nodes[foot.element]
    corners, weights = geometry.points[nodes], shape.weights(foot.at)
    motion = np.eye(6)[:, None] * weights[:, None]
    turning = geometry.known[nodes, 3:].all(0)
    if foot.kind == "beam":
        motion += _bending(corners[1] - corners[0], foot.at[0])
    elif shape.dimension != 2 or not turning.all():
        # The rotation that best turns the element's tangents as its translations do.
        slopes = shape.slopes(foot.at)
        turns = np.vstack([-_cross(tangent) for tangent in slopes @ corners])
        changes = np.einsum("an,ij->ainj", slopes, np.eye(3, 6)).reshape(len(turns), -1)
        motion[3:] = (np.linalg.pinv(turns, 1e-8) @ changes).reshape(3, -1, 6)
    if foot.distance > SAME_POINT * geometry.size:
        motion[:3] -= np.tensordot(_cross(point - weights @ corners), motion[3:], 1)
    motion[:3, :, 3:] *= turning  # a plane frame turns about one axis only
    return motion


def _bending(chord: np.ndarray, s: float) -> np.ndarray:
    """(6, 2, 6): what Hermite's cubics add to linear interpolation, at the share s of a beam."""
    length = np.linalg.norm(chord)
    turn = _cross(chord / length)
    across = -turn @ turn
    # Each end's rotation against that of the chord, as (end, 3, node, 6).
    bends = np.zeros((2, 3, 2, 6))
    bends[:, :, 0, :3], bends[:, :, 1, :3] = turn / length, -turn / length
    bends[0, :, 0, 3:] = bends[1, :, 1, 3:] = across
    deflection = length * s * (1 - s) * ((1 - s) * bends[0] - s * bends[1])
    return np.concatenate([-np.tensordot(turn, deflection, 1), -3 * s * (1 - s) * bends.sum(0)])


def _cross(vector: np.ndarray) -> np.ndarray:
    """The matrix of `vector` × ."""
    return np.cross(np.eye(3), vector)


def find_marks(geometry: Geometry, rows: sp.csr_array, names: tuple[str, ...]) -> list[Mark | None]:
    """Where each channel is: where it was placed, or else at a node whose motion it measures."""
    found: list[Mark | None] = []
    unused = list(geometry.marks)
    for channel, name in enumerate(names):
        row = rows[[channel]]
        same = [x for x in unused if abs(x.row - row).max() <= 1e-9 * abs(row).max()]
        if not same:
            found.append(_infer_mark(geometry, row, name))
            continue
        mark = next((x for x in same if x.name == name), same[0])
        unused = [x for x in unused if x is not mark]
        found.append(mark if name == str(channel + 1) else mark._replace(name=name))
    return found


def _infer_mark(geometry: Geometry, row: sp.csr_array, name: str) -> Mark | None:
    if geometry.motion is None or not row.nnz:
        return None
    nodes = np.unique(geometry.motion[:, row.indices].nonzero()[0] // 6)
    best: tuple[float, Mark] | None = None
    for node in nodes[:200].tolist():
        block = geometry.motion[6 * node : 6 * node + 6]
        dofs = np.union1d(block.indices, row.indices)
        own, wanted = block[:, dofs].toarray().T, row[:, dofs].toarray()[0]
        for directions in (np.arange(6) < 3, np.arange(6) >= 3):
            axis = np.linalg.lstsq(own * directions, wanted)[0]
            # Of the nodes that fit, prefer one that moves in a plain direction.
            mixed = abs(axis).sum() / max(abs(axis).max(), 1e-300) + 3 * directions[3]
            fits = np.linalg.norm(own @ axis - wanted) < 1e-6 * np.linalg.norm(wanted)
            if fits and (not best or mixed < best[0] - 1e-6):
                best = mixed, Mark(name, geometry.points[node], axis / np.linalg.norm(axis), row)
    return best[1] if best else None
