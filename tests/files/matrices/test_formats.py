import io
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files.matrices.ansys import read_labels
from hsbl_jax.files.matrices.any_format import read_export, read_square
from hsbl_jax.files.reading import Log


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def entries(matrix):
    """The lower triangle by columns, as (row, column, value) counted from 1."""
    columns, rows = np.nonzero(np.triu(matrix))
    return list(zip(rows + 1, columns + 1, matrix[rows, columns], strict=True))


def harwell_boeing(matrix):
    lower, size = sp.csc_array(np.tril(matrix)), len(matrix)
    counts = (size + 1, lower.nnz, lower.nnz, size)
    lines = ["Title", "".join(f"{x:14}" for x in (sum(counts), *counts))]
    lines += [f"RSA{size:25}{size:14}{lower.nnz:14}{0:14}", "(I14) (I14) (d25.15) (d25.15)", "F 1"]
    lines += [f"{x + 1:14}" for x in (*lower.indptr, *lower.indices)]
    return "\n".join(lines + [f"{x:25.15E}".replace("E", "D") for x in (*lower.data, *[0] * size)])


def dmig(matrix, card):
    header = f"$ A comment\nDMIG    KAAX    {0:8}{6:8}{2:8}{0:8}\n"
    return header + "".join(card.format(j, i, x).replace("E", "D") for i, j, x in entries(matrix))


def table(rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in rows)


def headed(matrix, corner, delimiter=","):
    nodes = NODES[: len(matrix)]
    rows = ([node, *row] for node, row in zip(nodes, matrix, strict=True))
    return table([[corner, *nodes], *rows], delimiter)


def octave(name, matrix):
    size, (rows, columns) = len(matrix), np.nonzero(matrix)
    head = f"# name: {name}\n# type: sparse matrix\n# nnz: {len(rows)}\n"
    body = table(zip(rows + 1, columns + 1, matrix[rows, columns], strict=True), " ")
    return f"{head}# rows: {size}\n# columns: {size}\n{body}\n\n\n"


MARKET = "%%MatrixMarket matrix coordinate real general\n"
NODES = [101, 105, 102, 7, 300, 301, 2]
TEXT_WRITERS = {
    "market": lambda a: saved(scipy.io.mmwrite, sp.coo_array(a)).decode(),
    "market general": lambda a: saved(scipy.io.mmwrite, a, symmetry="general").decode(),
    "market array": lambda a: saved(scipy.io.mmwrite, a, symmetry="symmetric").decode(),
    "csv": table,
    "semicolons": lambda a: "Stiffness;;\n\n" + table(a, ";").replace(".", ","),
    "triangle": lambda a: table((row[: i + 1] for i, row in enumerate(a)), " "),
    "numbered": lambda a: table([["", *range(len(a))], *([i, *x] for i, x in enumerate(a))]),
    "numbered columns": lambda a: table([range(len(a)), *a]),
    "named": lambda a: table([["", *"abcdefg"[: len(a)]], *(["dof", *x] for x in a)], "\t"),
    "nodes": lambda a: headed(a, ""),
    "nodes with a corner": lambda a: headed(a, "node", ";"),
    "nodes above": lambda a: table([NODES[: len(a)], *a]),
    "nodes beside": lambda a: table([n, *x] for n, x in zip(NODES, a, strict=False)),
    "nodes with a zero": lambda a: headed(a, 0),
    "nodes and spaces": lambda a: headed(a, "", " "),
    "nodes in two orders": lambda a: table(np.array(
        [x.split(",") for x in headed(a, "").split()])[:, [0, *range(len(a), 0, -1)]]),
    "hashes": lambda a: "# made by hand\n" + table([f"#{i + 1}", *x] for i, x in enumerate(a)),
    "named triangle": lambda a: table(["dof", *x[:i + 1]] for i, x in enumerate(a)),
    "totals": lambda a: table([*(["dof", *x] for x in a), ["Total", *a.sum(0)]]),
    "octave": lambda a: "# Created by Octave\n" + octave("M", np.eye(len(a))) + octave("K", a),
    "integer harwell-boeing": lambda a: harwell_boeing(a).replace("RSA", "isa"),
    "names in two orders": lambda a: table([["dof", *"abcdefg"[: len(a)][::-1]],
        *([name, *x[::-1]] for name, x in zip("abcdefg", a, strict=False))]),
    "remarks": lambda a: table([*x, "checked"] for x in a),
    "entries by name": lambda a: "value,col,row\n" + table(x[::-1] for x in entries(a)),
    "entries": lambda a: table(entries(a), " "),
    "abaqus": lambda a: table((i, 1, j, 1, f" {x:.15e}") for i, j, x in entries(a)),
    "harwell-boeing": harwell_boeing,
    "dmig large": lambda a: dmig(a, "DMIG*   KAAX            {:16}               3\n"
                                    "*       {:16}               3{:16.9E}\n"),
    "dmig free": lambda a: dmig(a, "DMIG,KAAX,{},3,,{},3,{:.9E}\n"),
}  # fmt: skip
BINARY_WRITERS = {
    "npy": lambda a: saved(np.save, a),
    "npz": lambda a: saved(np.savez, K=a, M=np.eye(len(a))),
    "sparse npz": lambda a: saved(sp.save_npz, sp.csr_array(a)),
    "mat 4": lambda a: saved(scipy.io.savemat, {"K": a, "title": "a"}, format="4"),
    "mat": lambda a: saved(scipy.io.savemat, {"model": {"K": sp.csc_array(a)}, "title": "a"}),
}


@st.composite
def symmetric(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    size = draw(st.integers(2, 7))
    lower = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.5), -1)
    return (lower + lower.T + np.diag(rng.uniform(5, 9, size))) * 10.0 ** draw(st.integers(-9, 12))


def read(folder, content, name=None, role="stiffness"):
    path = folder / "matrix.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_square(path, Log(), name, role).matrix.toarray()


@pytest.mark.parametrize("writer", [*TEXT_WRITERS, *BINARY_WRITERS])
@given(
    matrix=symmetric(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_format_is_told_by_its_content(scratch, writer, matrix, encoding, end):
    content = (TEXT_WRITERS | BINARY_WRITERS)[writer](matrix)
    if isinstance(content, str):
        content = content.replace("\n", end).encode(encoding)
    np.testing.assert_allclose(read(scratch, content), matrix, rtol=1e-9)


def test_small_field_dmig_with_continuations(tmp_path):
    text = (
        "DMIG    K       0       6       1       0\n"
        "DMIG    K       1       1               1       1       2.+3            +A\n"
        "+A      2       1       -1.5+3\n"
        "DMIG    K       2       1               2       1       1500.\n"
    )
    np.testing.assert_equal(read(tmp_path, text), [[2000, -1500], [-1500, 1500]])


def test_a_long_export_and_a_diagonal_mass(tmp_path):
    lines = "".join(f"{node},2, {node},2,  1.500000000000000D+03\n" for node in range(1, 4001))
    (tmp_path / "k.mtx").write_text(lines)
    export = read_export(tmp_path / "k.mtx", Log())
    assert (export.matrix.sum(), export.labels[-1]) == (6e6, (4000, "y"))
    np.testing.assert_equal(read(tmp_path, "kg\n2\n3\n", role="mass"), np.diag([2, 3]))


@pytest.mark.parametrize(
    "content",
    [
        MARKET + "1 1 1\n1 1 2.5",
        "%%MatrixMarket MATRIX Array Real Symmetric\n%\n\n1 1\n2.5",
        "1,1, 1,1,  2.500000000000000e+00",
        "Title\n3 1 1 1\nRUA 1 1 1\n(2I1) (1I1) (1P,1ES9.2)\n12\n1\n 2.50E+00",
        "DMIG,K,0,1,2\nDMIG,K,7,,,7,,2.5",
        "2.5",
    ],
)
def test_the_smallest_legal_files(tmp_path, content):
    for role in ("mass", "stiffness"):
        assert read(tmp_path, content, "K", role).tolist() == [[2.5]]


def test_five_lines_of_abaqus_with_a_support_are_no_full_matrix(tmp_path):
    values = [1e6, 2e6, 3e6, 4e6, 1e36]
    text = table((i, 1, i, 1, f"{x:.15e}") for i, x in enumerate(values, 1))
    np.testing.assert_equal(read(tmp_path, text), np.diag(values))


@pytest.mark.parametrize(
    ("delimiter", "point", "thousands"),
    [";,\xa0", ";, ", "\t, ", "\t,.", ";,.", ";.'", ",.,", " ,\u202f", "\t.,"],
)
@pytest.mark.parametrize("decimals", [0, 2])
def test_marks_between_thousands(tmp_path, delimiter, point, thousands, decimals):
    matrix = np.array([[3412345, -1600, 0], [-1600, 3123456, -1400123], [0, -1400123, 1400123]])

    def cell(value):
        text = f"{value:_.{decimals}f}".replace(".", point).replace("_", thousands)
        return f'"{text}"' if delimiter in text else text

    np.testing.assert_equal(
        read(tmp_path, table((map(cell, x) for x in matrix), delimiter)), matrix
    )


@pytest.mark.parametrize(
    "text",
    [
        "1200,5\n1100\n900,25",
        "floor,mass (kg)\n1,1200.5\n2,1100\n3,900.25\nTotal,3200.75",
        ",0\n0,1200.5\n1,1100\n2,900.25",
        "1\xa0200,50\n1\xa0100,00\n900,25",
        "ground;1200,5\nfirst;1100\nroof;900,25",
    ],
)
def test_a_list_of_masses(tmp_path, text):
    np.testing.assert_equal(read(tmp_path, text, role="mass"), np.diag([1200.5, 1100, 900.25]))


def test_floors_beside_whole_masses_are_no_decimals(tmp_path):
    assert read(tmp_path, "1,12\n2,11\n3,9", role="mass").diagonal().tolist() == [12, 11, 9]


def test_what_a_file_lists_twice_is_named(tmp_path):
    log = Log()
    (tmp_path / "k").write_text("7,1,7,1,2.\n8,2,8,2,1.\n7,1,7,1,3.")
    assert read_export(tmp_path / "k", log).matrix.diagonal().tolist() == [5, 1]
    assert "node 7 x" in log.notes[0]
    (tmp_path / "dofs").write_text("1,7,x\n2,7,UX")
    with pytest.raises(InputError, match="line 2: node 7, direction x, is on line 1 too"):
        read_labels(tmp_path / "dofs", log)


def test_a_matlab_workspace_with_objects_and_a_struct_array(tmp_path):
    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    def array(kind, *fields):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(fields))

    size = element(5, struct.pack("<ii", 1, 1))
    store = array(9, size, element(1, b""), element(2, b"\1"))  # which has no name
    table = array(17, *(element(1, x) for x in (b"loads", b"MCOS", b"table")), store)
    data = saved(scipy.io.savemat, {"A": 2 * np.eye(2)})
    np.testing.assert_equal(read(tmp_path, data[:128] + table + data[128:] + store), 2 * np.eye(2))
    parts = np.array([(np.eye(2),), (3 * np.eye(2),)], [("K", object)])
    data = saved(scipy.io.savemat, {"parts": parts}, do_compression=True) + table
    np.testing.assert_equal(read(tmp_path, data, "parts(2).K"), 3 * np.eye(2))


def test_matlab_v73(tmp_path):
    h5py = pytest.importorskip("h5py")
    path, matrix = tmp_path / "model.mat", np.array([[1.0, 2], [0, 3], [4, 0]])
    with h5py.File(path, "w", userblock_size=512) as file:
        file["dense"] = matrix.T
        group, columns = file.create_group("#refs#/a"), sp.csc_array(matrix)
        group.attrs["MATLAB_sparse"] = 3
        group.update(data=columns.data, ir=columns.indices, jc=columns.indptr)
        file.create_dataset("parts", data=[[group.ref]], dtype=h5py.ref_dtype)
        file.create_dataset("huge", (10**5, 10**5), float)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + path.read_bytes()[512:])
    for name in ("dense", "parts{1}"):
        np.testing.assert_equal(read_export(path, Log(), name).matrix.toarray(), matrix)
    with pytest.raises(InputError, match="more than the limit"):
        read_export(path, Log(), "huge")


HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
SMALL_MAT = saved(scipy.io.savemat, {"K": np.eye(3)})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MARKET + "2000000000 2000000000 1\n1 1 1", "more than the limit"),
        (MARKET + "9 9 9000000000\n1 1 1", "more than the limit"),
        ("Title\n4 1 1 1 0\nRSA 5000000 5000000 9 0\n(I14) (I14) (E25.15)\n", "than the limit"),
        ("1 1 5.0\n2000000000 1 5.0", "more than the limit"),
        (saved(np.lib.format.write_array_header_1_0, HUGE), "more than the limit"),
        (SMALL_MAT.replace(struct.pack("2i", 3, 3), struct.pack("2i", 99999, 99999)), "the limit"),
        (saved(np.save, np.array([Path()], object)), "never loaded"),
        (pickle.dumps(np.eye(2), 4), "never loaded"),
        (MARKET + "2 2 3\n1 1 1\n2 2 1", "cut short"),
        (MARKET + "2 2 2\n1 1 1\n2 2 x", "line 4: 'x'"),
        (MARKET + "2 2 1\n0 0 1", "Count them from 1"),
        ("1.5,2\n2,NaN", "line 2: column 2 is 'NaN'"),
        ("mass\nNaN\n2\n3", "line 2: .* numbers"),
        ("1.5 2 3\n2 4\n3 5 6", "line 2: there are 2 numbers"),
        (saved(np.savez, A=np.eye(2), B=np.eye(3)), r"holds A \(2 x 2\), B \(3 x 3\)"),
        (saved(np.savez, M=np.eye(2)), "plainly the stiffness"),
        (SMALL_MAT[:-20], "cut short"),
        ("Dear colleague,\nthe matrix follows.", "holds no matrix"),
        (b"\x01\x00\x00\x07" * 99, "binary"),
        ("\n", "is empty"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_output4(tmp_path):
    op4 = pytest.importorskip("pyyeti.nastran.op4")
    matrix = np.array([[2.0, -1], [-1, 1]])
    for binary in (True, False):
        op4.write(str(tmp_path / "a.op4"), {"kaa": matrix, "maa": np.eye(2)}, binary=binary)
        data = (tmp_path / "a.op4").read_bytes()
        np.testing.assert_equal(read(tmp_path, data), matrix)
        np.testing.assert_equal(read(tmp_path, data, role="mass"), np.eye(2))
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, data.replace(b"       2       2", b"       2 9000000", 1))
