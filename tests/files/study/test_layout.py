"""Constraints, tied nodes, and matrices whose rows must match."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files.matrices.constraints import expansion, solve_constraints

MODEL = """
[model]
mass = "m.mtx"
stiffness = "k.mtx"
substructures.pier = { file = "pier.mtx", factor = 2 }
"""


def abaqus(entries):
    return "".join(f"{a},1, {b},1, {x:.15e}\n" for a, b, x in entries)


def lever(ratio):
    """A pier under node 1, and a deck from 2 to 3. A multiplier makes u2 = ratio * u1."""

    def stiffness(pier):
        constraint = [(-1, -1, 0), (1, -1, pier * 1e8 * ratio), (2, -1, -pier * 1e8)]
        return abaqus([*constraint, (1, 1, pier * 3e8), (2, 2, 2e8), (3, 2, -2e8), (3, 3, 2e8)])

    masses = abaqus((node, node, 1e5) for node in (1, 2, 3))
    return {"k.mtx": stiffness(1), "pier.mtx": stiffness(2), "m.mtx": masses}


@pytest.mark.parametrize("ratio", [1, 0.5])
def test_a_lagrange_multiplier_is_applied_exactly(study, ratio):
    loaded = study(MODEL + "[added_masses]\ntank = { mass = 7, nodes = [1, 2] }", lever(ratio))
    deck = 2e8 * np.outer([ratio, -1], [ratio, -1])
    np.testing.assert_allclose(loaded.model.stiffness(0.5).toarray(), deck + np.diag([1.5e8, 0]))
    np.testing.assert_allclose(loaded.model.mass.diagonal(), [1e5 * (1 + ratio**2), 1e5])
    np.testing.assert_allclose(loaded.added_masses["tank"].diagonal(), [7 * (1 + ratio**2), 0])
    assert loaded.dof_names == ["node 1, direction x", "node 3, direction x"]
    assert "Lagrange multipliers" in loaded.notes[0]


def test_a_sensor_on_a_tied_node(study):
    text = MODEL + '[sensors]\na = { node = 2, direction = "x" }'
    assert study(text, lever(1)).sensors["a"].toarray().tolist() == [[1, 0]]
    assert study(text, lever(0.5)).sensors["a"].toarray().tolist() == [[0.5, 0]]


def test_a_sensor_at_a_point_on_a_tied_node(study):
    tables = {
        "n.csv": "node,x,y,z\n1,0,0,0\n2,1,0,0\n3,2,0,0\n",
        "e.csv": "node1,node2,substructure\n1,2,pier\n2,3,\n",
    }
    text = MODEL.replace(
        "[model]\n", '[model]\ngeometry = { nodes = "n.csv", elements = "e.csv" }\n'
    )
    loaded = study(text + '[sensors]\na = { at = [1, 0, 0], direction = "x" }', lever(0.5) | tables)
    np.testing.assert_allclose(loaded.sensors["a"].toarray(), [[0.5, 0]], atol=1e-12)


def test_a_zero_diagonal_with_a_mass_is_no_multiplier(study):
    files = lever(1)
    files["m.mtx"] += abaqus([(-1, -1, 5)])
    with pytest.raises(InputError, match=r"node -1.* no stiffness of its own"):
        study(MODEL, files)


@given(st.integers(0, 1000))
def test_chained_and_repeated_constraints_leave_their_null_space(seed):
    rng = np.random.default_rng(seed)
    constraints = rng.integers(-2, 3, (4, 9)) * (rng.random((4, 9)) < 0.4) * 1e8
    constraints = np.vstack([constraints, constraints[0] - constraints[1]])
    held = np.arange(9) == 4
    solved = solve_constraints(sp.csr_array(constraints), held)
    spread = expansion(solved, ~held & ~np.isin(np.arange(9), list(solved))).toarray()
    everything = np.vstack([constraints / 1e8, held])
    assert spread.shape == scipy.linalg.null_space(everything).shape
    np.testing.assert_allclose(everything @ spread, 0, atol=1e-12)


def test_a_mass_on_a_node_that_lacks_a_direction_is_noted(study):
    matrix = "2,1,2,1,5.\n2,3,2,3,5.\n12,3,12,3,5.\n"
    text = '[model]\nmass = "a"\nsubstructures.a = "a"\n[added_masses]\ntank = { mass = 1, nodes = '
    assert study(text + "[2] }", {"a": matrix}).notes == []
    assert "no direction 'x' at node 12" in study(text + "[2, 12] }").notes[0]
    assert "lists 2 more than once" in study(text + "[2, 2] }").notes[0]


@pytest.mark.parametrize("names", [("101", "105"), ("deck", "pier")])
def test_matrices_that_are_headed_in_different_orders_are_refused(study, names):
    matrix = ",{0},{1}\n{0},2.5,0\n{1},0,1.5"
    files = {"k.csv": matrix.format(*names), "m.csv": matrix.format(*names)}
    text = '[model]\nmass = "m.csv"\nsubstructures.a = "k.csv"'
    assert study(text, files).model.dofs == 2
    with pytest.raises(InputError, match="in one order"):
        study(text, {"m.csv": matrix.format(*names[::-1])})
