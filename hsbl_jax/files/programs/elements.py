"""What an OpenSees element is: its shape, its labels, and the stiffness that it can lose."""

import re
import tempfile
from pathlib import Path

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.geometry.shapes import recognise
from hsbl_jax.files.programs.domain import Domain
from hsbl_jax.structure.geometry import Element

ROUND_OFF = 1e-5  # of an element's own diagonal
LOPSIDED = 1e-2  # a deformed element's tangent may be a little unsymmetric


def directions(domain: Domain, node: int) -> list[int]:
    """The place in DIRECTIONS of each of a node's first DOFs. Others are pressures and the like."""
    axes, dofs = len(domain.points[node]), len(domain.dofs[node])
    if (axes, dofs) == (2, 3):
        return [0, 1, 5]
    return list(range(6 if axes == 3 and dofs >= 6 else min(axes, dofs)))


def _corners(domain: Domain, nodes: list[int]) -> np.ndarray:
    return np.array([[*domain.points[node], 0, 0][:3] for node in nodes], float)


def drawn(domain: Domain, tag: int, tangent: np.ndarray) -> list[Element]:
    """OpenSees has hundreds of types, so the shape is told from the nodes."""
    nodes, name = domain.elements[tag], domain.types[tag].lower()
    # Some walls keep their strains in nodes of one DOF.
    nodes = [node for node in nodes if len(domain.dofs[node]) > 1] or nodes
    if len(nodes) == 2:
        kind = (
            "beam" if "beam" in name and _bends(domain, domain.elements[tag], tangent) else "line"
        )
        return [Element(kind, nodes, number=tag)]
    solid = True if re.search("brick|tet|hex", name) else False if "shell" in name else None
    shapes = recognise(_corners(domain, nodes), solid)
    return [Element(kind, [nodes[n] for n in order], number=tag) for kind, order in shapes]


def _places(domain: Domain, nodes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The node, counted in the element, and the direction of each DOF; -1 for no direction."""
    pairs = [
        (n, (directions(domain, node) + [-1] * len(domain.dofs[node]))[dof])
        for n, node in enumerate(nodes)
        for dof in range(len(domain.dofs[node]))
    ]
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


def _bends(domain: Domain, nodes: list[int], tangent: np.ndarray) -> bool:
    """Whether a member turns with both its nodes, which one with a hinge does not."""
    turning = _places(domain, nodes)[1] >= 3
    if turning.sum() not in (2, 6) or not np.ptp(_corners(domain, nodes), axis=0).any():
        return False
    stiffness = np.linalg.eigvalsh(tangent[np.ix_(turning, turning)])
    return bool(stiffness[-4:].min() > 1e-9 * stiffness.max())


def symmetric(domain: Domain, tag: int, tangent: np.ndarray) -> np.ndarray:
    scale = _scale(tangent)
    if not (abs(tangent - tangent.T) <= LOPSIDED * np.outer(scale, scale)).all():
        raise InputError(
            f"Element {tag}, a {domain.types[tag]}, has a tangent that is not symmetric or not "
            "finite, so the model has no real modes. Import it before that element yields or "
            "slides, or replace the element with an elastic one."
        )
    return (tangent + tangent.T) / 2


def _scale(tangent: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(abs(tangent.diagonal()), max(1e-9 * abs(tangent).max(), 1e-300)))


def material_part(domain: Domain, tag: int, tangent: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The tangent without the stiffness that comes from its load, which damage leaves as it is."""
    if forces.any() and len(forces) == len(tangent):
        tangent = _without_geometric(domain, tag, tangent, forces)
    scale = _scale(tangent)
    if np.linalg.eigvalsh(tangent / np.outer(scale, scale))[0] < -ROUND_OFF:
        raise InputError(
            f"Element {tag}, a {domain.types[tag]}, cannot be split off: it has a negative "
            "stiffness in some motion, as a softening material or a fluid has. Leave it out of "
            "the substructures, or import the model before it is loaded."
        )
    return tangent


def _without_geometric(
    domain: Domain, tag: int, tangent: np.ndarray, forces: np.ndarray
) -> np.ndarray:
    """Only the load resists a rigid rotation, so that rotation is taken out of each motion."""
    nodes = list(dict.fromkeys(domain.elements[tag]))
    node, direction = _places(domain, nodes)
    corners = _corners(domain, nodes)
    length = np.ptp(corners, axis=0).max()
    if not length or (direction < 0).any():
        return tangent
    moved = np.zeros_like(corners)
    shifts = np.concatenate([domain.displaced[x] for x in nodes])
    moved[node[direction < 3], direction[direction < 3]] = shifts[direction < 3]
    in_force_units = np.where(direction < 3, 1, 1 / length)

    def rigid(points: np.ndarray) -> np.ndarray:
        motions = np.tile(np.eye(6), (len(points), 1, 1))
        motions[:, :3, 3:] = np.cross((points - points.mean(0))[:, None], np.eye(3))
        return motions[node, direction]

    def resistance(motions: np.ndarray) -> float:
        return abs(in_force_units[:, None] * (tangent @ motions[:, 3:])).max()

    # A corotational element turns about its deformed shape, and a P-Delta one about its first.
    motions = min(rigid(corners), rigid(corners + moved), key=resistance)
    # Turning a loaded element turns its forces. More than that is a spring's own stiffness.
    if not 1e-6 < resistance(motions) / max(abs(in_force_units * forces).max(), 1e-300) < 4:
        return tangent
    # The translations decide the rotation. Only a member's twist needs the ends' rotations.
    weights = np.where(direction < 3, 1, 1e-5 * length)
    fit = np.linalg.pinv(weights[:, None] * motions * np.repeat([length, 1], 3), 1e-9) * weights
    straining = np.eye(len(tangent)) - (motions * np.repeat([length, 1], 3)) @ fit
    return straining.T @ tangent @ straining


def labels(domain: Domain) -> dict[str, dict[int, str]]:
    """Each element's material and section, from OpenSees's listing, which is seldom valid JSON."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        domain.ops.printModel("-JSON", "-file", str(path))
        head, _, body = path.read_text(errors="replace").partition('"elements"')
    defined = head.partition('"sections"')[2].partition('"uniaxialMaterials"')[0]
    sections = _entries(defined)
    found: dict[str, dict[int, str]] = {"material": {}, "section": {}}
    for tag, entry in _entries(body).items():
        own = _tags(entry, "sections?")
        whole = " ".join([entry, *(sections.get(int(x), "") for x in own)])
        materials, sizes = _tags(whole, "materials?"), _values(entry, "A", "Iz", "Iy", "thickness")
        named = f"material {'+'.join(materials)}" if materials else _values(whole, "E", "Em")
        found["material"][tag] = named
        found["section"][tag] = f"section {'+'.join(own)}" if own else sizes
    return {
        what: {tag: known.get(tag) or kind for tag, kind in domain.types.items()}
        for what, known in found.items()
    }


def _entries(text: str) -> dict[int, str]:
    pieces = re.split(r'\{\s*"name":\s*"?(\d+)"?,', text)
    return dict(zip(map(int, pieces[1::2]), pieces[2::2], strict=True))


def _tags(entry: str, key: str) -> list[str]:
    lists = re.findall(rf'"{key}":\s*(\[[^\]]*\]|"?\d+"?)', entry)
    return sorted(set(re.findall(r"\d+", " ".join(lists))), key=int)


def _values(entry: str, *keys: str) -> str:
    matches = (re.search(rf'"({key})":\s*([-+.\de]+)', entry) for key in keys)
    return " ".join(f"{match[1]}={match[2]}" for match in matches if match)
