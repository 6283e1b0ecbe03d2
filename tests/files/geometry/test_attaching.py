"""Geometry from tables, universal files and meshes, for a model of matrices."""

import numpy as np
import pytest

from hsbl_jax import InputError
from hsbl_jax.files import with_geometry

meshio = pytest.importorskip("meshio")

# The fixture `building` as a stick: node 1 is the ground.
POINTS = [(0.0, 0.0, 3.0 * n) for n in range(4)]
LINES = [(0, 1), (1, 2), (2, 3)]
DOFS = [(node, "x") for node in (2, 3, 4)]
NODES = "Node;X [m];Y [m];Z [m]\n1;0;0;0\n2;0;0;3,0\n3;0;0;6,0\n4;0;0;9,0\n"
ELEMENTS = "element,node1,node2,substructure\n1,1,2,storey 1\n2,2,3,storey 2\n3,3,4,storey 3\n"


def dataset(number, *lines):
    return "\n".join(["    -1", f"{number:6d}", *lines, "    -1", ""])


def record(*values):
    return "".join(f"{x:10d}" for x in values)


def universal(points, *more):
    lines = [
        f"{record(n, 1, 1, 11)}\n" + "".join(f"{x:25.16E}" for x in point).replace("E", "D")
        for n, point in enumerate(points, 1)
    ]
    return dataset(2411, *lines) + "".join(more)


def parts(model):
    geometry = model.geometry
    assert geometry.points == pytest.approx(np.array(POINTS))
    return [geometry.names[n] if n >= 0 else None for n in geometry.cells["line"].parts]


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.bdf", "a.inp", "a.msh"])
def test_elements_of_a_mesh_find_their_substructure_in_the_matrices(name, building, tmp_path):
    kind = "gmsh22" if name == "a.msh" else None
    meshio.Mesh(POINTS, [("line", LINES)]).write(tmp_path / name, kind)
    if name == "a.inp":
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("B31H", "B31"))
    model = with_geometry(building, tmp_path / name, dofs=DOFS)
    assert parts(model) == list(building.names)
    assert model.fingerprint == building.fingerprint


def test_named_sets_need_no_dofs(building, tmp_path):
    rods = [
        f"{record(n + 7, 21, 1, 1, 7, 2)}\n{record(0, 1, 1)}\n{record(n, n + 1)}" for n in (1, 2, 3)
    ]
    group = dataset(
        2467, record(1, 0, 0, 0, 0, 0, 0, 2), "Storey 2", record(8, 9, 0, 0, 7, 8, 0, 0)
    )
    (tmp_path / "a.unv").write_text(universal(POINTS, dataset(2412, *rods), group))
    assert parts(with_geometry(building, tmp_path / "a.unv")) == [None, "storey 2", None]
    tags = {"gmsh:physical": [[1, 5, 5]], "gmsh:geometrical": [[1, 1, 1]]}
    mesh = meshio.Mesh(POINTS, [("line", LINES)], cell_data=tags, field_data={"storey 1": [1, 1]})
    mesh.write(tmp_path / "a.msh", "gmsh22", binary=False)
    assert parts(with_geometry(building, tmp_path / "a.msh")) == ["storey 1", None, None]


def test_trace_lines_and_a_parabolic_element_of_a_universal_file(building, tmp_path):
    trace = dataset(82, record(1, 6, 8), "mast", record(1, 2, 3, 0, 3, 4))
    (tmp_path / "a.uff").write_text(universal(POINTS, trace))
    assert parts(with_geometry(building, tmp_path / "a.uff", dofs=DOFS)) == list(building.names)
    around = [
        (0, 0, 0),
        (1, 0, 0),
        (2, 0, 0),
        (2, 1, 0),
        (2, 2, 0),
        (1, 2, 0),
        (0, 2, 0),
        (0, 1, 0),
    ]
    shell = dataset(2412, record(1, 95, 1, 1, 7, 8), record(*range(1, 9)))
    group = dataset(2477, record(1, 0, 0, 0, 0, 0, 0, 1), "storey 1", record(8, 1, 0, 0))
    (tmp_path / "b.uff").write_text(universal(around, shell, group))
    cells = with_geometry(building, tmp_path / "b.uff").geometry.cells
    assert cells["quad8"].nodes.tolist() == [[0, 2, 4, 6, 1, 3, 5, 7]]


def test_a_study_places_sensors_on_its_tables(study, building):
    files = {f"k{n}.csv": part.toarray() for n, part in enumerate(building.parts, 1)}
    files |= {"m.csv": building.mass.toarray(), "n.csv": NODES, "e.csv": ELEMENTS}
    files["dofs.csv"] = "row,node,direction\n1,2,x\n2,3,x\n3,4,x\n"
    text = """
        [model]
        mass = "m.csv"
        dofs = "dofs.csv"
        substructures = { "storey 1" = "k1.csv", "storey 2" = "k2.csv", "storey 3" = "k3.csv" }
        geometry = { nodes = "n.csv", elements = "e.csv" }
        [sensors]
        a = { at = [0, 0, 4], direction = "x", sign = -1 }
        b = { node = 4, direction = "x" }
    """
    loaded = study(text, files)
    assert parts(loaded.model) == list(building.names)
    assert loaded.sensors["a"].toarray()[0] == pytest.approx([-2 / 3, -1 / 3, 0])
    with pytest.raises(InputError, match="does not say how its nodes move"):
        study(text.replace('dofs = "dofs.csv"', ""), files)


@pytest.mark.parametrize(
    ("nodes", "elements", "message"),
    [
        (NODES + "4;1;1;1", ELEMENTS, "line 6: give each node once"),
        (NODES.replace("Node", "id"), ELEMENTS, "no column 'node'"),
        (NODES, ELEMENTS + "4,4,5,", "line 5: give nodes that n.csv lists"),
        (NODES, ELEMENTS + "4,4,1.5,", "node2 must be a whole number"),
        (NODES, ELEMENTS.replace("storey 3", "story 3"), "Did you mean 'storey 3'"),
        (NODES, "a,b\n1,2", "no columns node1"),
        (NODES, "n1,n2\n1,2", "no element could be put in a substructure"),
    ],
)
def test_a_mistake_in_a_table_is_named(building, tmp_path, nodes, elements, message):
    (tmp_path / "n.csv").write_text(nodes)
    (tmp_path / "e.csv").write_text(elements)
    with pytest.raises(InputError, match=message):
        with_geometry(building, tmp_path / "n.csv", tmp_path / "e.csv")


def test_a_mesh_that_is_broken_or_numbered_otherwise_is_refused(building, tmp_path):
    (tmp_path / "a.vtu").write_text("nonsense")
    with pytest.raises(InputError, match="could not be read as a mesh"):
        with_geometry(building, tmp_path / "a.vtu")
    meshio.Mesh(POINTS, [("line", LINES)]).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="not those of the matrices"):
        with_geometry(building, tmp_path / "a.vtu", dofs=[(2, "x"), (4, "x"), (3, "x")])
