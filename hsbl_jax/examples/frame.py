"""The IASC-ASCE benchmark frame, and the two smaller models that the paper fits to it.

Four storeys and two bays each way, with rigid floors, in SI units. Dimensions, sections and
masses are those of Phase I of the benchmark of the IASC-ASCE Task Group on Structural Health
Monitoring. In every model DOFs 3f, 3f + 1 and 3f + 2 are x, y and the twist of floor f + 1.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.structure.geometry import Element, Geometry
from hsbl_jax.structure.model import StructuralModel


class Section(NamedTuple):
    area: float
    strong: float  # second moments of area
    weak: float
    torsion: float


STOREYS = (1, 2, 3, 4)
HEIGHT, BAY = 0.9, 1.25
YOUNG, SHEAR = 2e11, 2e11 / 2.6
COLUMN = Section(1.133e-3, 1.97e-6, 0.664e-6, 8.01e-9)
BEAM = Section(1.43e-3, 1.22e-6, 0.249e-6, 3.82e-8)
BRACE = Section(0.141e-3, 0.0, 0.0, 0.0)
FLOOR_MASSES = (3452.45, 2652.45, 2652.45, 1809.88)
FLOOR_INERTIAS = (3819.39, 2986.05, 2986.05, 2056.90)
# Our choice, in N m/rad: about 25 EI/L of a beam, which makes a nearly rigid connection.
CONNECTION_STIFFNESS = 5e6

Node = tuple[int, int, int]  # bays from the centre in x and in y, and the floor; 0 is the ground
Ends = tuple[Node, Node]
GRID = tuple(product((-1, 0, 1), repeat=2))
FACES = {"+x": (1, 0), "+y": (0, 1), "-x": (-1, 0), "-y": (0, -1)}  # the middle of each
FLOOR_DOFS, DOFS = 12, 120


def benchmark_frame(
    braced: bool = True, *, connection_stiffness: float = CONNECTION_STIFFNESS
) -> StructuralModel:
    """The 120-DOF frame. Each joint adds a vertical motion and two rotations, all massless.

    Args:
        braced: If True, the substructures are the two braces of each face, such as
            "storey 1 -y", and the rest is fixed. If False they are "storey 1 columns", and the
            beams of a floor that resist rotation about an axis, such as "floor 1 y".
        connection_stiffness: The rotational spring at each end of each beam, in N m/rad.
            The default of 5e6 is our own. `numpy.inf` gives the rigid joints of Phase I.
    """
    if not connection_stiffness > 0:
        raise InputError(
            f"connection_stiffness is {connection_stiffness}, but must be positive. "
            "Give numpy.inf for rigid joints."
        )
    parts = {f"storey {storey} columns": _columns(storey) for storey in STOREYS}
    for axis, floor in product("xy", STOREYS):
        parts[f"floor {floor} {axis}"] = _beams(floor, axis, connection_stiffness)
    if not braced:
        return StructuralModel(_mass(DOFS), parts, geometry=_geometry(braced, np.eye(DOFS)))
    braces = {face_name(s, face): _braces(s, face) for face, s in product(FACES, STOREYS)}
    geometry = _geometry(braced, np.eye(DOFS))
    return StructuralModel(_mass(DOFS), braces, sum(parts.values()), geometry=geometry)


def benchmark_model(braced: bool = True) -> StructuralModel:
    """The model that the paper fits to the frame. Its substructures have the frame's names.

    Braced, it is the 12-DOF shear building of (38), and a substructure is a whole face: its
    braces and half of the storey's columns. Unbraced, it is the 36-DOF model of (37), which
    suits the sway modes only: it is far too stiff in torsion.
    """
    return _shear_building() if braced else _rotating_joints()


def face_name(storey: int, face: str) -> str:
    return f"storey {storey} {face}"


def floor_motion(floor: int, place: tuple[int, int], direction: int, dofs: int) -> np.ndarray:
    """The (dof,) row that gives the motion in x (0) or y (1) of a place on a floor."""
    row = np.zeros(dofs)
    if floor:
        lever = BAY * (place[0] if direction else -place[1])
        row[3 * (floor - 1) + np.array([direction, 2])] = 1, lever
    return row


def face_motion(floor: int, face: str, dofs: int) -> np.ndarray:
    """The motion of a face in its own plane."""
    return floor_motion(floor, FACES[face], int(face[1] == "x"), dofs)


def _shear_building() -> StructuralModel:
    frame = benchmark_frame()
    floors = np.s_[:FLOOR_DOFS, :FLOOR_DOFS]  # the joints neither rise nor turn
    faces = {}
    for face, storey in product(FACES, STOREYS):
        drift = face_motion(storey, face, FLOOR_DOFS) - face_motion(storey - 1, face, FLOOR_DOFS)
        sway = 3 * (storey - 1) + int(face[1] == "x")
        whole_storey = _columns(storey) + sum(_braces(storey, each) for each in FACES)
        faces[face_name(storey, face)] = whole_storey[sway, sway] / 2 * np.outer(drift, drift)
    # Moving the inner columns out to the faces overstates the torsion. K₀ takes the excess back.
    excess = sum(faces.values()) - frame.stiffness().toarray()[floors]
    twist = np.arange(FLOOR_DOFS) % 3 == 2
    fixed, geometry = -excess * np.outer(twist, twist), _geometry(True, np.eye(DOFS, FLOOR_DOFS))
    return StructuralModel(_mass(FLOOR_DOFS), faces, fixed, geometry=geometry)


def _rotating_joints() -> StructuralModel:
    # Joints do not rise, and those in one line turn together about that line.
    expand = np.zeros((DOFS, 36))
    expand[:FLOOR_DOFS, :FLOOR_DOFS] = np.eye(FLOOR_DOFS)
    for (x, y), floor in product(GRID, STOREYS):
        own, shared = _joint_dof((x, y, floor)), FLOOR_DOFS + 6 * (floor - 1)
        expand[own + 1, shared + 1 + y] = expand[own + 2, shared + 4 + x] = 1
    parts = benchmark_frame(braced=False).substructures
    parts = {name: expand.T @ k @ expand for name, k in parts.items()}
    return StructuralModel(_mass(36), parts, geometry=_geometry(False, expand))


def _geometry(braced: bool, expand: np.ndarray) -> Geometry:
    """`expand` gives the frame's DOFs from those of the model."""
    joints = [(x, y, floor) for floor in (0, *STOREYS) for x, y in GRID]
    members = {f"storey {storey} columns": _column_ends(storey) for storey in STOREYS}
    members |= {f"floor {n} {axis}": _beam_ends(n, axis) for axis, n in product("xy", STOREYS)}
    named: list[tuple[str | None, list[Ends]]] = list(members.items())
    if braced:
        named = [(None, ends) for ends in members.values()]
        named += [(face_name(s, face), _brace_ends(s, face)) for face, s in product(FACES, STOREYS)]
    return Geometry.of(
        {number: np.multiply(x, (BAY, BAY, HEIGHT)) for number, x in enumerate(joints, 1)},
        [
            Element("line", [joints.index(joint) + 1 for joint in ends], name)
            for name, group in named
            for ends in group
        ],
        sp.csr_array(np.vstack([rows for joint in joints for rows in _motion(joint)]) @ expand),
        up="z",
    )


def _mass(dofs: int) -> np.ndarray:
    floors = np.column_stack([FLOOR_MASSES, FLOOR_MASSES, FLOOR_INERTIAS]).ravel()
    return np.diag(np.pad(floors, (0, dofs - FLOOR_DOFS)))


def _columns(storey: int) -> np.ndarray:
    return np.sum([_member(*ends, COLUMN, 0) for ends in _column_ends(storey)], 0)


def _beams(floor: int, axis: str, spring: float) -> np.ndarray:
    return np.sum([_member(*ends, BEAM, 2, spring) for ends in _beam_ends(floor, axis)], 0)


def _braces(storey: int, face: str) -> np.ndarray:
    return np.sum([_member(*ends, BRACE, 2) for ends in _brace_ends(storey, face)], 0)


def _column_ends(storey: int) -> list[Ends]:
    return [((x, y, storey - 1), (x, y, storey)) for x, y in GRID]


def _beam_ends(floor: int, axis: str) -> list[Ends]:
    dx, dy = (0, 1) if axis == "x" else (1, 0)
    return [((x, y, floor), (x + dx, y + dy, floor)) for x, y in GRID if (x + dx, y + dy) in GRID]


def _brace_ends(storey: int, face: str) -> list[Ends]:
    x, y = FACES[face]
    return [((x + side * y, y + side * x, storey - 1), (x, y, storey)) for side in (-1, 1)]


def _joint_dof(node: Node) -> int:
    return FLOOR_DOFS + 3 * (len(GRID) * (node[2] - 1) + GRID.index(node[:2]))


def _motion(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """The (3, dof) matrices of a joint's translation and of its rotation."""
    translation, rotation = np.zeros((2, 3, DOFS))
    if floor := node[2]:
        own = _joint_dof(node)
        translation[:2] = [floor_motion(floor, node[:2], direction, DOFS) for direction in (0, 1)]
        translation[2, own] = 1
        rotation[[0, 1, 2], [own + 1, own + 2, 3 * floor - 1]] = 1
    return translation, rotation


def _member(
    start: Node, end: Node, section: Section, strong_direction: int, spring: float = np.inf
) -> np.ndarray:
    """An Euler beam's stiffness, as the energy of its stretch, twist and end rotations.

    It is stiffest against loads in `strong_direction`. The end springs act in that plane.
    """
    chord = np.subtract(end, start) * (BAY, BAY, HEIGHT)
    length = np.linalg.norm(chord)
    along = chord / length
    (moves_a, turns_a), (moves_b, turns_b) = _motion(start), _motion(end)
    stretch, twist = along @ (moves_b - moves_a), along @ (turns_b - turns_a)
    stiffness = YOUNG * section.area / length * np.outer(stretch, stretch)
    stiffness += SHEAR * section.torsion / length * np.outer(twist, twist)
    strong = np.eye(3)[strong_direction]
    planes = ((strong, section.strong, spring), (np.cross(along, strong), section.weak, np.inf))
    for deflection, inertia, end_spring in planes:
        if inertia:
            axis = np.cross(along, deflection)
            slope = deflection @ (moves_b - moves_a) / length
            bends = np.array([axis @ turns_a, axis @ turns_b]) - slope
            flexibility = length / (6 * YOUNG * inertia) * np.array([[2, -1], [-1, 2]])
            stiffness += bends.T @ np.linalg.solve(flexibility + np.eye(2) / end_spring, bends)
    return stiffness
