"""The engineer's finite-element model."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.structure.eigen import lowest_modes
from hsbl_jax.structure.geometry import Geometry
from hsbl_jax.structure.kept import Kept
from hsbl_jax.structure.matrices import is_semidefinite, symmetric_matrix

Ties = Sequence[Sequence[str]]


class StructuralModel(eqx.Module):
    """A mass matrix, and a stiffness K(θ) = K₀ + Σ θ_j K_j that is nominal at θ = 1. Eq. (1).

    Matrices are dense or SciPy sparse, in any consistent units with time in seconds.
    M may be singular, and so may K.

    Args:
        mass: M, (dof, dof).
        substructures: The parts that may lose stiffness: a name and a (dof, dof) K_j for each.
        fixed_stiffness: K₀, the stiffness that is in no substructure.
        groups: Names for sets of substructures, such as {"level 3": ["brace 7", "brace 8"]}.
            They change no posterior. Findings name a group where its members look alike.
        geometry: Nodes and elements, for pictures. It changes no posterior either.
    """

    mass: sp.csr_array
    fixed_stiffness: sp.csr_array
    parts: tuple[sp.csr_array, ...]
    geometry: Geometry | None = eqx.field(repr=False)
    names: tuple[str, ...] = eqx.field(static=True)
    _groups: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, repr=False)
    fingerprint: str = eqx.field(static=True, repr=False)
    kept: Kept = eqx.field(static=True, repr=False)  # its modes and fits, for later calls

    def __init__(
        self,
        mass: Any,
        substructures: Mapping[str, Any],
        fixed_stiffness: Any = None,
        *,
        groups: Mapping[str, Iterable[str]] | None = None,
        geometry: Geometry | None = None,
    ):
        self.mass = symmetric_matrix(mass, "mass")
        _check_mass(self.mass)
        dofs = self.mass.shape[0]
        self.names, self.parts = named_matrices(substructures, "substructures", dofs)
        self._groups = _checked_groups({} if groups is None else groups, self.names)
        self.geometry = _checked_geometry(geometry, dofs, self.names)
        self.kept = Kept()
        if fixed_stiffness is None:
            fixed_stiffness = sp.csr_array((dofs, dofs))
        self.fixed_stiffness = symmetric_matrix(fixed_stiffness, "fixed_stiffness", dofs)
        # K₀ is often the difference of two exports, so its round-off is that of the whole K.
        if self.fixed_stiffness.nnz and not is_semidefinite(self.stiffness()):
            raise InputError(
                "fixed_stiffness makes the whole stiffness indefinite. It must hold only what is "
                "in no substructure: check its sign, and that no part was subtracted twice."
            )
        self.fingerprint = fingerprint([self.mass, self.fixed_stiffness, *self.parts], self.names)

    @property
    def dofs(self) -> int:
        return int(self.mass.shape[0])

    @property
    def substructures(self) -> dict[str, sp.csr_array]:
        return dict(zip(self.names, self.parts, strict=True))

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        return dict(self._groups)

    def described(
        self,
        *,
        groups: Mapping[str, Iterable[str]] | None = None,
        geometry: Geometry | None = None,
    ) -> "StructuralModel":
        """The same matrices with these groups or this geometry, in place of any that it had."""
        # A copy, since the constructor would factor every matrix again.
        changed = eqx.tree_at(lambda model: model.mass, self, self.mass)
        if groups is not None:
            object.__setattr__(changed, "_groups", _checked_groups(groups, self.names))
        if geometry is not None:
            checked = _checked_geometry(geometry, self.dofs, self.names)
            object.__setattr__(changed, "geometry", checked)
        return changed

    def stiffness(self, theta: ArrayLike = 1.0) -> sp.csr_array:
        """K(θ), for one factor or a (substructure,) array of them."""
        factors = np.asarray(theta, float)
        if factors.shape not in ((), (len(self.parts),)):
            raise InputError(
                f"theta has shape {factors.shape}. Give one factor for each of the "
                f"{len(self.parts)} substructures."
            )
        pieces = [sp.coo_array(matrix) for matrix in (self.fixed_stiffness, *self.parts)]
        factors = np.r_[1.0, np.broadcast_to(factors, len(self.parts))]
        values = np.concatenate([x * piece.data for x, piece in zip(factors, pieces, strict=True)])
        rows, columns = np.concatenate([piece.coords for piece in pieces], axis=1)
        return sp.csr_array((values, (rows, columns)), shape=self.mass.shape)

    def modes(self, count: int, theta: ArrayLike = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The lowest elastic modes: frequencies in Hz (mode,), and shapes (mode, dof).

        Rigid-body modes are left out. A model with fewer than `count` modes gives all it has.
        """
        eigenvalues, shapes = lowest_modes(self.stiffness(theta), self.mass, count)
        return np.sqrt(eigenvalues) / (2 * np.pi), shapes.T


def named_matrices(
    matrices: Mapping[str, Any], argument: str, dofs: int
) -> tuple[tuple[str, ...], tuple[sp.csr_array, ...]]:
    """The names and checked matrices of a dict of positive semi-definite parts."""
    if not isinstance(matrices, Mapping) or not matrices:
        raise InputError(
            f"{argument} must be a dict with a name and a matrix for each part, such as "
            '{"storey 1": A1, "storey 2": A2}, and hold at least one.'
        )
    limits.refuse_above(limits.SUBSTRUCTURES, len(matrices), argument, "Merge neighbouring ones.")
    names = tuple(map(str, matrices))
    if len(set(names)) < len(names):
        raise InputError(f"Two names in {argument} read the same. Give each part its own.")
    checked = []
    for name, matrix in zip(names, matrices.values(), strict=True):
        label = f"{argument}[{name!r}]"
        part = symmetric_matrix(matrix, label, dofs)
        if not part.nnz:
            raise InputError(f"{label} is zero, so no mode can show a change in it. Remove it.")
        if not is_semidefinite(part):
            raise InputError(
                f"{label} is indefinite: some motion has negative energy. Check its sign, and "
                "that it holds whole elements, not a block cut out of the assembled matrix."
            )
        checked.append(part)
    return names, tuple(checked)


def _checked_geometry(geometry: Any, dofs: int, names: Sequence[str]) -> Geometry | None:
    if geometry is not None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"geometry is a {type(geometry).__name__}. Give a Geometry, or read one from a "
                "file with hsbl_jax.files.with_geometry."
            )
        geometry.require_fit(dofs, names)
    return geometry


def _checked_groups(
    groups: Mapping[str, Iterable[str]], names: Sequence[str]
) -> tuple[tuple[str, tuple[str, ...]], ...]:
    example = '{"level 3": ["brace 7", "brace 8"]}'
    if not isinstance(groups, Mapping):
        raise InputError(f"groups must be a dict of lists of substructures, such as {example}.")
    checked = {}
    for group, members in groups.items():
        listed = isinstance(members, Iterable) and not isinstance(members, str)
        checked[str(group)] = tuple(dict.fromkeys(map(str, members))) if listed else ()
        if not checked[str(group)]:
            raise InputError(f"groups[{group!r}] must list substructures, as in {example}.")
        for name in checked[str(group)]:
            if name not in names:
                raise InputError(
                    f"groups[{group!r}] names {name!r}, which is no substructure. "
                    f"{suggest(name, names)}"
                )
    if len(checked) < len(groups):
        raise InputError("Two names in groups read the same. Give each group its own.")
    return tuple(checked.items())


def tie_matrix(names: Sequence[str], tied: Ties | None) -> np.ndarray:
    """The (substructure, parameter) matrix of ones that gives each tied group one θ."""
    group = np.arange(len(names))
    seen: set[str] = set()
    for members in tied or ():
        if isinstance(members, str):
            raise InputError('tied must be a list of groups, such as [["storey 1", "storey 2"]].')
        for name in members:
            if name not in names:
                raise InputError(
                    f"tied names {name!r}, which is no substructure. {suggest(name, names)}"
                )
            if name in seen:
                raise InputError(f"tied names {name!r} twice. Put it in one group only.")
            seen.add(name)
            group[names.index(name)] = names.index(members[0])
    return (group[:, None] == np.unique(group)).astype(float)


def fingerprint(matrices: Sequence[sp.csr_array], names: Sequence[str] = ()) -> str:
    """A checksum of the exact numbers, whatever form the matrices were given in."""
    digest = hashlib.sha256("\0".join(names).encode())
    for matrix in matrices:
        for array, kind in ((matrix.indptr, "<i8"), (matrix.indices, "<i8"), (matrix.data, "<f8")):
            digest.update(array.astype(kind).tobytes())
    return digest.hexdigest()


def _check_mass(mass: sp.csr_array) -> None:
    if not mass.nnz:
        raise InputError("mass is zero, so the model has no modes. Give the materials a density.")
    diagonal = mass.diagonal()
    if diagonal.min() < -1e-12 * abs(diagonal).max():
        dof = diagonal.argmin()
        raise InputError(
            f"mass is negative at DOF {dof}: {diagonal[dof]:.6g}. Correct that entry; "
            "a DOF with no mass takes 0."
        )
    if not is_semidefinite(mass):
        raise InputError(
            "mass is indefinite: some motion has a negative mass. Check its off-diagonal entries."
        )
