"""OpenSees models. Each takes a factor on the moduli of its part "weak", and returns its parts."""

from itertools import pairwise, product

import numpy as np
import pytest

try:
    import openseespy.opensees as ops
except (ImportError, RuntimeError):
    pytest.skip("OpenSeesPy does not load here", allow_module_level=True)

E = 30e9


def start(ndm, ndf):
    ops.wipe()
    ops.model("basic", "-ndm", ndm, "-ndf", ndf)


def add(kind, *arguments):
    tag = max(ops.getEleTags(), default=0) + 1
    ops.element(kind, tag, *arguments)
    return tag


def bar(a, b, factor=1.0, transform=1, *more, area=0.2):
    e = factor * E
    return add("elasticBeamColumn", a, b, area, e, e / 2.4, 5e-3, 3e-3, 4e-3, transform, *more)


def load(nodes, *force):
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for node in nodes:
        ops.load(node, *force)
    ops.constraints("Transformation")
    ops.numberer("RCM")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-10, 30)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 0.25)
    ops.analysis("Static")
    assert ops.analyze(4) == 0
    ops.loadConst("-time", 0.0)


def building(factor=1.0, transform="Linear", storeys=3, weight=0.0):
    """Rigid floors, and a tank on a rigid link. Node 100 f + n is corner n of floor f."""
    start(3, 6)
    ops.geomTransf(transform, 1, 1.0, 0.0, 0.0)
    ops.geomTransf("Linear", 2, 0.0, 0.0, 1.0)
    corners, columns = [(0.0, 0.0), (6.0, 0.0), (6.0, 4.0), (0.0, 4.0)], {}
    for floor, (n, corner) in product(range(storeys + 1), enumerate(corners, 1)):
        ops.node(100 * floor + n, *corner, 3.0 * floor)
    ops.fixZ(0.0, 1, 1, 1, 1, 1, 1)
    for floor in range(1, storeys + 1):
        nodes = [100 * floor + n for n in range(1, 5)]
        ops.node(100 * floor, 2.5, 2.2, 3.0 * floor)
        ops.fix(100 * floor, 0, 0, 1, 1, 1, 0)
        ops.rigidDiaphragm(3, 100 * floor, *nodes)
        columns[floor] = [bar(x - 100, x, factor if floor == 2 else 1.0) for x in nodes]
        for a, b in pairwise([*nodes, nodes[0]]):
            ops.mass(a, *[8e3 + 1e3 * (a % 100)] * 3, 0.0, 0.0, 0.0)
            bar(a, b, 1.0, 2, "-mass", 500.0, "-cMass")
    if weight:
        load([100 * storeys + n for n in range(1, 5)], 0.0, 0.0, -weight, 0.0, 0.0, 0.0)
    return {"ground": columns[1], "weak": columns[2]}


def p_delta(factor=1.0):
    return building(factor, "PDelta", weight=2e6)


def corotational(factor=1.0):
    return building(factor, "Corotational", weight=2e6)


def plane_frame(factor=1.0):
    """Fibre columns after gravity, hinges of zero length, a brace and a rigid link."""
    start(2, 3)
    ops.geomTransf("PDelta", 1)
    for tag, scale in ((1, 1.0), (2, factor)):
        ops.uniaxialMaterial("Elastic", tag, scale * E)
        ops.uniaxialMaterial("Steel01", 10 + tag, 500e6, scale * 200e9, 0.01)
        ops.section("Fiber", tag)
        ops.patch("rect", tag, 6, 1, -0.2, -0.2, 0.2, 0.2)
        for y in (-0.15, 0.15):
            ops.fiber(y, 0.0, 1e-3, 10 + tag)
        ops.beamIntegration("Lobatto", tag, tag, 4)
        ops.uniaxialMaterial("Elastic", 20 + tag, scale * 4e7)
    for floor, side in product(range(4), (0, 1)):
        ops.node(10 * floor + side + 1, 5.0 * side, 3.0 * floor)
    ops.fix(1, 1, 1, 1)
    ops.fix(2, 1, 0, 1)
    weak = [add("forceBeamColumn", 1, 11, 1, 2), add("dispBeamColumn", 2, 12, 1, 2)]
    others = [add("forceBeamColumn", x, x + 10, 1, 1, "-mass", 400.0) for x in (11, 12, 21, 22)]
    for left in (11, 21, 31):
        ops.node(left + 5, *ops.nodeCoord(left))
        ops.equalDOF(left, left + 5, 1, 2)
        weak.append(add("zeroLength", left, left + 5, "-mat", 22, "-dir", 3))
        add("elasticBeamColumn", left + 5, left + 1, 0.2, E, 4e-3, 1)
        ops.mass(left, 9e3, 9e3, 0.0)
        ops.mass(left + 1, 7e3, 7e3, 0.0)
    weak.append(add("corotTruss", 21, 32, 1e-3, 2))
    ops.node(50, 5.5, 10.0, "-mass", 2e3, 2e3, 100.0)
    ops.rigidLink("beam", 32, 50)
    ops.timeSeries("Constant", 9)
    ops.pattern("Plain", 9, 9)
    ops.sp(2, 2, 0.0)
    load([31, 32], 0.0, -5e5, 0.0)
    return {"weak": weak, "upper": others}


def slab(factor=1.0, kind="ShellMITC4", cells=(9, 7)):
    """Large enough to be cut into pieces. Node 100 i + j + 1 is at x = i and y = j."""
    start(3, 6)
    for tag, scale in ((1, 1.0), (2, factor)):
        ops.section("ElasticMembranePlateSection", tag, scale * E, 0.2, 0.2, 2500.0)
    for i, j in product(*(range(count + 1) for count in cells)):
        ops.node(100 * i + j + 1, float(i), float(j), 0.0)
    for x in (0.0, 5.0, float(cells[0])):
        ops.fixX(x, 1, 1, 1, 0, 0, 0)
    parts = {"weak": [], "far": []}
    for i, j in product(*map(range, cells)):
        a = 100 * i + j + 1
        faces = [(a, a + 100, a + 101, a + 1)]
        for face in [faces[0][:3], (a, a + 101, a + 1)] if kind.endswith("T") else faces:
            parts["weak" if i < 3 else "far"].append(add(kind, *face, 2 if i < 3 else 1))
    return parts


def triangles(factor=1.0):
    return slab(factor, "ShellDKGT", (7, 3))


def block(factor=1.0):
    """Bricks, whose nodes have three DOFs, under a beam, whose nodes have six."""
    start(3, 3)
    ops.nDMaterial("ElasticIsotropic", 1, E, 0.2, 2500.0)
    ops.nDMaterial("ElasticIsotropic", 2, factor * E, 0.2, 2500.0)
    for level, (n, corner) in product(range(5), enumerate([(0, 0), (1, 0), (1, 0.7), (0, 0.7)], 1)):
        ops.node(10 * level + n, *map(float, (*corner, level)))
    ops.fixZ(0.0, 1, 1, 1)
    tags = [
        add(kind, *(10 * (level + up) + n for up in (0, 1) for n in (1, 2, 3, 4)), 1 + (level == 1))
        for level, kind in enumerate(("stdBrick", "SSPbrick", "bbarBrick", "stdBrick"))
    ]
    ops.model("basic", "-ndm", 3, "-ndf", 6)
    ops.geomTransf("Linear", 1, 0.0, 0.0, 1.0)
    ops.node(98, 1.0, 0.0, 4.0)
    ops.node(99, 6.0, 0.0, 4.0)
    ops.fix(99, 1, 1, 1, 1, 1, 1)
    ops.equalDOF(42, 98, 1, 2, 3)
    return {"weak": tags[1:2], "beam": [bar(98, 99, area=0.01)]}


def joints(factor=1.0):
    """Each Joint2D brings a node and four constraints of its own."""
    start(2, 3)
    ops.geomTransf("Linear", 1)
    ops.uniaxialMaterial("Elastic", 1, factor * 1e8)
    ops.node(1, 0.0, 0.0)
    ops.fix(1, 1, 1, 1)
    below, panels, columns = 1, [], []
    for floor in range(1, 4):
        arms = [(0, -0.3), (0.2, 0), (0, 0.3), (-0.2, 0)]
        nodes = [10 * floor + n for n in range(4)]
        for node, (x, y) in zip(nodes, arms, strict=True):
            ops.node(node, float(x), 3.0 * floor + y, "-mass", 2e3, 2e3, 0.0)
        panels.append(add("Joint2D", *nodes, 10 * floor + 5, 1, 0))
        columns.append(add("elasticBeamColumn", below, nodes[0], 0.2, E, 4e-3, 1))
        below = nodes[2]
    return {"weak": panels, "columns": columns}


def chain(factor=1.0):
    """One dimension, no length, and no support."""
    start(1, 1)
    for node in range(1, 6):
        ops.node(node, 0.0, "-mass", float(node))
        ops.uniaxialMaterial("Elastic", node, 1e3 * (factor if node == 2 else 1))
    tags = [add("zeroLength", n, n + 1, "-mat", n, "-dir", 1) for n in range(1, 5)]
    return {"weak": tags[1:2], "rest": tags[2:]}


def cable(factor=1.0):
    """Only its tension holds it sideways, and a lower modulus leaves that as it is."""
    start(2, 2)
    ops.uniaxialMaterial("Elastic", 1, factor * 200e9)
    ops.uniaxialMaterial("InitStressMaterial", 2, 1, 500e6)
    for node in range(1, 8):
        ops.node(node, float(node), 0.0, "-mass", 2e3, 10.0)
    ops.fix(1, 1, 1)
    ops.fix(7, 1, 1)
    return {"weak": [add("corotTruss", node, node + 1, 1e-3, 2) for node in range(1, 7)]}


def own_modes(count, sensors=(), handler=("Transformation",)):
    """OpenSees's frequencies in Hz, and its shapes at (node, DOF) as (mode, sensor)."""
    ops.wipeAnalysis()
    ops.constraints(*handler)
    ops.numberer("RCM")
    ops.system("SuperLU")
    small = len(ops.getNodeTags()) < 20
    values = np.array(ops.eigen(*["-fullGenLapack"] * small, count))
    shapes = [[ops.nodeEigenvector(n, mode + 1, x) for n, x in sensors] for mode in range(count)]
    return np.sqrt(abs(values)) / (2 * np.pi), np.array(shapes)
