"""Sensors at points of each kind of element."""

import numpy as np
import pytest
import scipy.sparse as sp

from hsbl_jax import InputError, StructuralModel
from hsbl_jax.examples import benchmark_frame, benchmark_model, frame, los_alamos, shear_building
from hsbl_jax.files import sensor_rows
from hsbl_jax.files.geometry.placing import find_marks
from hsbl_jax.files.geometry.shapes import SHAPES, recognise
from hsbl_jax.structure.geometry import NODE_COUNTS, Element, Geometry

SKEW = np.array([[2.0, 0.3, 0.1], [-0.2, 1.5, 0.4], [0.1, -0.3, 1.0]])


def free(points, *elements, directions=3):
    """A model in which each node has its own DOFs."""
    motion = sp.kron(sp.eye_array(len(points)), np.eye(6, directions), "coo").tocsr()
    motion.eliminate_zeros()
    geometry = Geometry.of(dict(enumerate(points, 1)), elements, motion)
    unit = np.eye(motion.shape[1])
    return StructuralModel(unit, {"all": unit}, geometry=geometry)


def one(kind, **options):
    points = SHAPES[kind].nodes @ SKEW[: SHAPES[kind].dimension]
    return points, free(points, Element(kind, range(1, NODE_COUNTS[kind] + 1)), **options)


@pytest.mark.parametrize("kind", sorted(set(SHAPES) - {"beam"}))
def test_an_element_reproduces_a_field_of_its_own_order(kind):
    points, model = one(kind)
    point = np.array([0.21, 0.33, 0.17])[: SHAPES[kind].dimension] @ SKEW[: SHAPES[kind].dimension]

    def field(x):
        return 1 + x @ SKEW + bool(SHAPES[kind].middles) * (x @ SKEW.T) ** 2

    rows = sensor_rows(model, {axis: (point, axis) for axis in "xyz"})
    assert rows @ field(points).ravel() == pytest.approx(field(point), abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "directions"), [("beam", 6), ("quad", 6), ("triangle6", 3), ("tetra", 3)]
)
def test_a_sensor_on_an_arm_follows_a_rigid_motion(kind, directions):
    points, model = one(kind, directions=directions)
    point, turn = np.array([1.9, 1.4, -0.8]), np.array([0.3, -0.2, 0.5])
    motion = np.hstack([1 + np.cross(turn, points), np.tile(turn, (len(points), 1))])
    rows = sensor_rows(model, {n: (point, n) for n in range(1, 7)}, within=5)
    expected = [*(1 + np.cross(turn, point)), *turn]
    assert rows @ motion[:, :directions].ravel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", ["triangle6", "quad9", "tetra10", "wedge15", "hexahedron20"])
def test_the_kind_and_the_order_of_nodes_are_recognised(kind):
    points, corners = one(kind)[0], SHAPES[kind].corners
    shuffled = np.vstack([points[:corners], points[corners:][::-1]])
    ((found, order),) = recognise(shuffled)
    assert (found, shuffled[order].tolist()) == (kind, points.tolist())


PLATE = [(0, 0), (4, 0), (4, 3), (0, 3), (4, 3)]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            ((7, 7, 0), "z"),
            "'a': the point .7, 7, 0. is off the structure: it is 5 from.* number 8",
        ),
        (((1, 1, 0.3), "z"), "it is 0.3 from"),
        (((4, 3), "z"), "nodes 3, 5 are all at that point"),
        ((9, "z"), "no node 9"),
        ((1, "rx"), "no motion 'rx' at node 1"),
        ((1, "up"), "the direction is 'up'"),
        ((1, (0, 0, 0)), "the direction is"),
        (("12", "x"), "Give a node's number"),
        (((1, np.nan, 0), "x"), "Give a node's number"),
        (1, "give a place and a direction"),
    ],
)
def test_a_mistake_is_named(given, message):
    model = free(PLATE, Element("quad", (1, 2, 3, 4), "all", 8, reach=0.2))
    assert sensor_rows(model, {"a": ((1, 1, 0.2), "z")}).any()
    with pytest.raises(InputError, match=message):
        sensor_rows(model, {"a": given})


def test_the_examples_move_as_their_matrices_say():
    for model in (
        benchmark_frame(),
        benchmark_frame(False),
        benchmark_model(),
        benchmark_model(False),
    ):
        assert set(model.geometry.names) == set(model.names)
        rows = sensor_rows(model, {"a": ((0, 1.25, 1.8), "x")})
        assert rows[0] == pytest.approx(frame.face_motion(2, "+y", model.dofs))
    building = shear_building([1, 1], [1, 1])
    assert sensor_rows(building, {"a": ((0, 0, 1.25), "-x")})[0] == pytest.approx([-0.75, -0.25])
    with pytest.raises(InputError, match="on a support"):
        sensor_rows(building, {"a": (1, "x")})
    assert sensor_rows(los_alamos.model(), {"base": (1, "x")}).tolist() == [[1, 0, 0, 0]]


def test_a_picture_finds_each_sensor_where_it_was_placed():
    model, points = benchmark_frame(), [(-1.25, 1.25, 0.9), (1.25, 1.25, 0.9)]
    rows = sensor_rows(model, {"west": (points[0], "x"), "east": (points[1], "x")})
    assert (rows[0] == rows[1]).all()  # the floor is rigid
    rows = sp.csr_array(np.vstack([rows, -np.eye(120)[4], np.ones(120)]))
    east, west, inferred, nowhere = find_marks(model.geometry, rows, ("east", "2", "c", "d"))
    assert [tuple(x.point) for x in (west, east)] == points
    assert (west.name, inferred.name, nowhere) == ("west", "c", None)
    assert [inferred.point[0], inferred.point[2], inferred.axis[1]] == pytest.approx([0, 1.8, -1])
