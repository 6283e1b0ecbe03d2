"""Models from the real OpenSees, against that program's own modes."""

import os
import runpy
from functools import partial

import numpy as np
import pytest

from hsbl_jax import InputError
from hsbl_jax.files import from_opensees
from hsbl_jax.files.programs import domain
from tests.files.programs import domains
from tests.files.programs.conftest import mac
from tests.files.programs.domains import E, add, bar, ops, own_modes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("build", "tolerance"),
    [
        (domains.building, 1e-8),
        (domains.p_delta, 1e-6),
        (domains.corotational, 1e-3),  # the weaker building also settles more
        (domains.plane_frame, 1e-3),
        (domains.slab, 1e-8),
        (domains.triangles, 1e-8),
        (domains.block, 1e-8),
        (domains.joints, 1e-8),
        (domains.chain, 1e-8),
        (domains.cable, 1e-8),
    ],
)
def test_a_part_loses_what_a_lower_modulus_takes(build, tolerance, monkeypatch):
    monkeypatch.setattr(domain, "PIECE_DOFS", 400 if build is domains.slab else 40)
    imported = from_opensees(build())
    model, rigid = imported.model, int(build is domains.chain)
    assert imported.frequencies_hz == pytest.approx(imported.program_hz, rel=1e-7)
    build(0.5)
    theta = [0.5 if name == "weak" else 1 for name in model.names]
    assert model.modes(4, theta)[0] == pytest.approx(own_modes(4 + rigid)[0][rigid:], rel=tolerance)


def test_the_domain_and_its_analysis_are_whole_afterwards():
    def push():
        ops.pattern("Plain", 2, 1)
        ops.load(31, 3e5, 0.0, 0.0)
        assert ops.analyze(4) == 0
        return ops.getEleTags(), ops.nodeMass(31), ops.nodeDisp(50), ops.eleForce(1)

    domains.plane_frame()
    untouched = push()
    from_opensees(domains.plane_frame(), by="material")
    assert push() == untouched


def test_a_system_with_no_fork_must_give_up_the_domain(monkeypatch):
    usual = from_opensees(domains.p_delta())
    monkeypatch.delattr(os, "fork")
    parts = domains.p_delta()
    with pytest.raises(InputError, match="keep=False"):
        from_opensees(parts)
    alone = from_opensees(parts, keep=False)
    assert not ops.getEleTags()
    for ours, theirs in zip(alone.model.parts, usual.model.parts, strict=True):
        assert abs(ours - theirs).max() < 1e-12 * abs(theirs).max()
    assert alone.program_hz == pytest.approx(usual.frequencies_hz)


def test_chained_constraints_all_hold():
    parts = domains.building()
    ops.node(900, 7.0, 5.0, 10.0, "-mass", 4e3, 4e3, 4e3, 0.0, 0.0, 0.0)
    ops.rigidLink("beam", 303, 900)  # 303 itself follows its floor
    imported = from_opensees(parts)
    assert "chained" in imported.notes[0]
    hz, shapes = own_modes(4, [(900, 1), (900, 2), (900, 3)], ("Penalty", 1e16, 1e16))
    rows = imported.sensors({x: (900, x) for x in "xyz"})
    assert imported.frequencies_hz[:4] == pytest.approx(hz, rel=1e-5)
    assert mac(imported.model.modes(4)[1] @ rows.T, shapes).min() > 1 - 1e-8


def test_sensors_on_constrained_nodes_and_along_any_direction():
    imported = from_opensees(domains.building())
    _, shapes = own_modes(6, [(103, 1), (302, 2), (204, 3), (301, 1), (301, 2), (201, 5)])
    sensors = {"a": (103, "x"), "b": ((6, 0, 9), "-Y"), "c": (204, 3), "d": (301, (3, 4, 0))}
    rows = imported.sensors(sensors | {"e": (201, "ry")})
    a, b, c, x, y, e = shapes.T
    expected = np.transpose([a, -b, c, 0.6 * x + 0.8 * y, e])
    assert mac(imported.model.modes(6)[1] @ rows.T, expected).min() > 1 - 1e-10


def test_a_sensor_between_nodes_moves_as_a_node_there_would():
    def portal(cut):
        domains.start(3, 6)
        ops.geomTransf("Linear", 1, 0.0, 1.0, 0.2)
        for node, point in enumerate([(0, 0, 0), (1, 0.5, 4), (5, 0, 4), (0.3, 0.15, 1.2)], 1):
            if cut or node < 4:
                ops.node(node, *map(float, point))
        ops.fix(1, 1, 1, 1, 1, 1, 1)
        ops.mass(2, 1e3, 1e3, 1e3, 0.0, 0.0, 0.0)
        ops.mass(3, 2e3, 2e3, 2e3, 0.0, 0.0, 0.0)
        return {"all": [bar(2, 3), *([bar(1, 4), bar(4, 2)] if cut else [bar(1, 2)])]}

    imported = from_opensees(portal(False))
    portal(True)
    ops.node(5, 0.35, 0.05, 1.2)  # on the column's face
    ops.rigidLink("beam", 4, 5)
    _, shapes = own_modes(4, [(5, x) for x in range(1, 7)] + [(3, 3)])
    sensors = {x: ((0.35, 0.05, 1.2), x) for x in range(1, 7)} | {"tip": (3, "z")}
    rows = imported.sensors(sensors, within=0.2)
    assert mac(imported.model.modes(4)[1] @ rows.T, shapes).min() > 1 - 1e-10


@pytest.mark.parametrize(
    ("build", "options", "sizes", "groups"),
    [
        (domains.building, {"by": "storey"}, {f"storey {n}": 8 for n in (1, 2, 3)}, []),
        (domains.slab, {"by": "span"}, {"span 1": 35, "span 2": 28}, []),
        (domains.slab, {"by": "section"}, {"section 2": 21, "section 1": 42}, []),
        (domains.block, {"by": "length", "pieces": 2}, {"piece 1": 4, "piece 2": 1}, []),
        (
            partial(domains.building, 0.5),
            {"by": "material"},
            {"E=3e+10": 20, "E=1.5e+10": 4},
            [],
        ),
        (
            partial(domains.building, storeys=2),
            {"by": "member"},
            {f"member {n}": 1 for n in range(1, 17)},
            ["storey 1", "storey 2"],
        ),
    ],
)
def test_splits_from_the_geometry(build, options, sizes, groups):
    build()
    model = from_opensees(**options).model
    parts = np.concatenate([cells.parts for cells in model.geometry.cells.values()])
    assert dict(zip(model.names, np.bincount(parts), strict=True)) == sizes
    assert list(model.groups) == groups


def test_a_member_of_several_elements_is_one_and_y_may_be_up():
    domains.start(3, 6)
    ops.geomTransf("Linear", 1, 1.0, 0.0, 1.0)
    path = [(0, 0, 0), (0, 1, 0), (0, 3, 0), (0, 3, 2), (0, 3, 4), (0, 0, 4)]
    for node, point in enumerate(path, 1):
        ops.node(node, *map(float, point), "-mass", 1e3, 1e3, 1e3, 0.0, 0.0, 0.0)
    ops.fixY(0.0, 1, 1, 1, 1, 1, 1)
    tags = [bar(node, node + 1) for node in range(1, 6)]
    model = from_opensees({"frame": tags}, by="member").model
    assert model.groups == {"frame": ("member 1", "member 3", "member 5")}
    assert model.geometry.up == "y"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"substructures": {"a": [1, 2], "b": [2]}}, "Element 2 is in both 'a' and 'b'"),
        ({"substructures": {"a": [1, 777]}}, "'a' has element 777, which is not in the model"),
        ({"substructures": {"a": [1], "b": []}}, "'b' has no elements"),
        ({"substructures": {"a": "123"}}, "Give element tags"),
        ({"substructures": [1, 2]}, "must be a dict"),
        ({}, "list the substructures, or choose a split"),
        ({"by": "stories"}, "Did you mean 'storey'"),
        ({"by": "storey", "pieces": 3}, "belongs to a split by span or length"),
        ({"by": "storey", "up": "w"}, "up is 'w'"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    domains.building()
    with pytest.raises(InputError, match=message):
        from_opensees(**arguments)


def test_elements_that_cannot_be_a_substructure():
    parts = domains.building()
    ops.uniaxialMaterial("Elastic", 1, E)
    ops.uniaxialMaterial("Elastic", 2, -1e6)
    in_floor, softening = add("Truss", 101, 103, 1e-3, 1), add("Truss", 101, 202, 1e-3, 2)
    assert from_opensees(parts).warnings == []
    with pytest.raises(InputError, match=r"loss in 'tie'.*rigid constraints take all"):
        from_opensees({"tie": [in_floor]})
    with pytest.raises(InputError, match=f"Element {softening}, a Truss, cannot be split"):
        from_opensees({"brace": [softening]})
    ops.wipe()
    with pytest.raises(InputError, match="no elements"):
        from_opensees(by="storey")


def test_a_crash_of_opensees_is_an_error_with_its_words(monkeypatch):
    def crash(_):
        os.write(2, b"FATAL: out of fibres")
        os._exit(255)

    monkeypatch.setattr(domain.Domain, "take_apart", crash)
    with pytest.raises(InputError, match="OpenSees stopped, and said: FATAL: out of fibres"):
        from_opensees(domains.chain())


@pytest.mark.parametrize("fault", ["frequencies differ", "shape of mode 1 differs"])
def test_modes_that_differ_from_the_programs_are_reported(fault, monkeypatch):
    def wrong(*arguments, real=domain.Domain.modes):
        values, shapes = real(*arguments)
        return (1.001 * values, shapes) if "freq" in fault else (values, shapes[::-1])

    monkeypatch.setattr(domain.Domain, "modes", wrong)
    with pytest.warns(UserWarning, match=fault):
        assert fault in from_opensees(domains.building()).summary()


def test_the_reference_building(shared):
    frame = runpy.run_path(str(shared / "models/frame.py"))
    groups, sensors = frame["build"]()
    imported = from_opensees(groups)
    frame["build"]({"brace east": 0.7})
    hz, shapes = frame["modes"](8, sensors)
    ours = imported.model.modes(8, [0.7 if x == "brace east" else 1 for x in groups])
    assert ours[0] == pytest.approx(hz, rel=1e-8)
    assert mac(ours[1] @ imported.sensors(sensors).T, shapes).min() > 1 - 1e-8
