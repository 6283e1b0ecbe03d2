"""Taking an OpenSees domain apart, for the matrix of every element.

OpenSees shows only assembled matrices. So elements are removed, a set of those that share no node
at a time, and each difference holds their matrices side by side. That destroys the domain.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.programs.isolation import can_copy, in_copy

PIECE_DOFS = 400  # before version 3.8 a matrix comes dense, so the domain is cut into pieces
MOST_DENSE_DOFS = 4000
OVERWHELMING = 2.0**400  # a penalty beside which no stiffness leaves a digit


class Matrices(NamedTuple):
    """On every DOF of every node, with no support or constraint applied."""

    elements: dict[int, np.ndarray]  # each tangent, on the DOFs of `Domain.dofs_of`
    mass: sp.csr_array  # of the elements alone
    penalty: sp.csr_array  # CᵀC of the constraints


class Domain:
    """The nodes and elements of the live domain. Creating it changes nothing."""

    def __init__(self, ops: Any):
        self.ops = ops
        self.points = {tag: ops.nodeCoord(tag) for tag in ops.getNodeTags()}
        self.elements = {tag: ops.eleNodes(tag) for tag in ops.getEleTags()}
        self.types = {tag: str(ops.eleType(tag)) for tag in self.elements}
        self.displaced = {tag: ops.nodeDisp(tag) for tag in self.points}
        self.masses = {tag: ops.nodeMass(tag) for tag in self.points}
        self.leaders = {tag: ops.getRetainedNodes(tag) for tag in ops.getConstrainedNodes()}
        ends = np.cumsum([0, *map(len, self.displaced.values())])
        self.dofs = {tag: np.arange(*ends[n : n + 2]) for n, tag in enumerate(self.points)}
        self.size = int(ends[-1])
        self.sparse = tuple(map(int, ops.version().split(".")[:2])) >= (3, 8)

    def dofs_of(self, nodes: Iterable[int]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.dofs[x] for x in dict.fromkeys(nodes))])

    def modes(self, most: int, handler: Sequence[Any], *solver: str) -> tuple[np.ndarray, ...]:
        """OpenSees's own ω² (mode,) and shapes (mode, DOF)."""
        ops = self.ops
        self._set_up(handler, "Diagonal")
        # ARPACK fails when it is asked for nearly as many modes as there are masses.
        for asked in (min(most, ops.systemSize()), most // 2, 2, 1):
            ops.wipeAnalysis()
            ops.constraints(*handler)
            ops.numberer("RCM")
            ops.system("SuperLU")  # with rigid floors the default solver can take many minutes
            with suppress(*[ops.OpenSeesError] * (asked > 1)):
                values = np.atleast_1d(ops.eigen(*solver, asked))
                break
        shapes = [
            np.concatenate([ops.nodeEigenvector(tag, mode + 1) for tag in self.points])
            for mode in range(len(values))
        ]
        return values, np.array(shapes)

    def take_apart(self) -> tuple[Matrices, np.ndarray, dict[int, np.ndarray]]:
        """The matrices, which DOFs are held, and each element's forces."""
        ops = self.ops
        forces = {tag: np.array(ops.eleForce(tag)) for tag in self.elements}
        self._set_up(["Plain"], "Diagonal")
        held = np.concatenate([ops.nodeDOFs(tag) for tag in self.points]) == -1
        ops.wipeAnalysis()
        for tag in ops.getPatterns():
            ops.remove("loadPattern", tag)
        for tag, dofs in self.dofs.items():
            for direction in np.flatnonzero(held[dofs]).tolist():
                ops.remove("sp", tag, direction + 1)
        return self._cut(list(self.elements), list(self.leaders)), held, forces

    def _cut(self, elements: list[int], followers: list[int]) -> Matrices:
        """The domain holds these elements and the constraints of these nodes."""
        items = [self.elements[x] for x in elements] + [[x, *self.leaders[x]] for x in followers]
        size = len(self.dofs_of(node for nodes in items for node in nodes))
        if self.sparse or size <= PIECE_DOFS or len(items) < 2 or not can_copy():
            return self._peel(elements)
        centres = np.array([[*self.points[nodes[0]], 0, 0][:3] for nodes in items])
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        halves = []
        for half in np.array_split(order, 2):
            own = [elements[n] for n in np.sort(half) if n < len(elements)]
            led = [followers[n - len(elements)] for n in half if n >= len(elements)]
            halves.append(in_copy(partial(self._keep_only, own, led), "OpenSees"))
        a, b = halves
        return Matrices(a.elements | b.elements, a.mass + b.mass, a.penalty + b.penalty)

    def _keep_only(self, elements: list[int], followers: list[int]) -> Matrices:
        ops = self.ops
        nodes = {node for tag in elements for node in self.elements[tag]}
        nodes |= {node for tag in followers for node in (tag, *self.leaders[tag])}
        for tag in set(ops.getEleTags()) - set(elements):
            ops.remove("ele", tag)
        # A joint takes its centre and its constraints with it, so they stay wherever it does.
        nodes &= set(ops.getNodeTags())
        for tag in ops.getConstrainedNodes():
            if not nodes.issuperset((tag, *self.leaders[tag])):
                ops.remove("mp", tag)
        for tag in set(ops.getNodeTags()) - nodes:
            ops.remove("node", tag)
        return self._cut(elements, followers)

    def _peel(self, elements: list[int]) -> Matrices:
        penalty = self._assemble(OVERWHELMING)[0] / OVERWHELMING
        penalty.data[abs(penalty.data) < 1e-60] = 0
        stiffness, mass = self._assemble(mass=True)
        nodes, at_nodes = self.ops.getNodeTags(), np.zeros(self.size)
        at_nodes[self.dofs_of(nodes)] = np.concatenate([self.masses[tag] for tag in nodes])
        mass = mass - sp.diags_array(at_nodes)  # two pieces may share a node
        matrices: dict[int, np.ndarray] = {}
        for apart in self._sets_apart(elements):
            for tag in apart:
                self.ops.remove("ele", tag)
            rest = self._assemble()[0] if self.ops.getEleTags() else 0 * stiffness
            matrices |= self._blocks(stiffness - rest, apart)
            stiffness = rest
        return Matrices(matrices, mass, penalty)

    def _sets_apart(self, elements: list[int]) -> Iterable[list[int]]:
        taken: dict[int, set[int]] = {}
        sets: dict[int, list[int]] = {}
        for tag in elements:
            around = [taken.setdefault(node, set()) for node in self.elements[tag]]
            colour = next(n for n in count() if not any(n in colours for colours in around))
            sets.setdefault(colour, []).append(tag)
            for colours in around:
                colours.add(colour)
        return sets.values()

    def _blocks(self, change: sp.csr_array, tags: list[int]) -> dict[int, np.ndarray]:
        dofs = [self.dofs_of(self.elements[tag]) for tag in tags]
        sizes = np.array([len(x) for x in dofs])
        owner, local = np.full((2, self.size), -1)
        owner[np.concatenate(dofs)] = np.repeat(np.arange(len(tags)), sizes)
        local[np.concatenate(dofs)] = np.concatenate([np.arange(size) for size in sizes])
        change.eliminate_zeros()
        entries = sp.coo_array(change)
        which = owner[entries.row]
        if ((which < 0) | (which != owner[entries.col])).any():
            kinds = ", ".join(sorted(set(self.types.values())))
            raise InputError(
                "The elements cannot be split: removing one changes the stiffness of others, or "
                f"the tangent is not finite. The model's types are {kinds}."
            )
        starts = np.cumsum([0, *sizes**2])
        flat = np.zeros(starts[-1])
        flat[starts[which] + local[entries.row] * sizes[which] + local[entries.col]] = entries.data
        blocks = np.split(flat, starts[1:-1])
        return {tag: x.reshape(n, n) for tag, x, n in zip(tags, blocks, sizes, strict=True)}

    def _set_up(self, handler: Sequence[Any], system: str, mass: bool = False) -> None:
        """Number the equations. No step is taken, so no material's state changes."""
        ops = self.ops
        ops.wipeAnalysis()
        ops.constraints(*handler)
        ops.numberer("Plain")
        ops.system(system)
        ops.algorithm("Linear")
        ops.integrator("GimmeMCK", float(mass), 0.0, float(not mass))
        ops.analysis("Transient")
        ops.initialize()

    def _assemble(self, penalty: float = 0.0, mass: bool = False) -> list[sp.csr_array]:
        """K, and M if asked for, of what is left of the domain."""
        handler = ["Penalty", 0.0, penalty]
        matrices = list(self._sparse(handler) if self.sparse else self._dense(handler, mass))
        nodes = self.ops.getNodeTags()
        dofs = np.zeros(matrices[0].shape[0], int)
        dofs[np.concatenate([self.ops.nodeDOFs(tag) for tag in nodes])] = self.dofs_of(nodes)
        return [
            sp.csr_array((x.data, (dofs[x.row], dofs[x.col])), (self.size, self.size))
            for x in matrices[: 1 + mass]
        ]

    def _dense(self, handler: Sequence[Any], mass: bool) -> Iterator[sp.coo_array]:
        if (size := len(self.dofs_of(self.ops.getNodeTags()))) > MOST_DENSE_DOFS:
            raise InputError(
                f"On this system OpenSees {self.ops.version()} can give a matrix of at most "
                f"{MOST_DENSE_DOFS:,} DOFs, and the model has {size:,}. Install OpenSeesPy 3.8 or "
                "later, which needs Python 3.12."
            )
        for wanted in (False, True)[: 1 + mass]:
            self._set_up(handler, "FullGeneral", wanted)
            yield sp.coo_array(np.reshape(self.ops.printA("-ret"), (size, size)).T)

    def _sparse(self, handler: Sequence[Any]) -> list[sp.coo_array]:
        catcher = _Catcher()
        self.ops.wipeAnalysis()
        self.ops.constraints(*handler)
        self.ops.numberer("Plain")
        self.ops.eigen("PythonSparse", 1, {"solver": catcher, "scheme": "CSR"})
        return catcher.matrices


class _Catcher:
    """An eigenvalue solver that only keeps K and M."""

    matrices: list[sp.coo_array]

    def solve(self, **given: Any) -> int:
        layout = [np.frombuffer(given[key], np.int32) for key in ("indices", "index_ptr")]
        shape = (given["num_eqn"],) * 2
        self.matrices = [
            sp.csr_array((np.frombuffer(given[key]), *layout), shape, copy=True).tocoo()
            for key in ("k_values", "m_values")
        ]
        for matrix in self.matrices:
            matrix.eliminate_zeros()
        return 0
