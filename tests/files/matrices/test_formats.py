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


@pytest.mark.parametrize("writer", TEXT_WRITERS)
@given(
    matrix=symmetric(),
    place=st.floats(0, 1),
    lost=st.integers(0, 300),
    junk=st.text('0123456789 ,;.-\n"xE', max_size=4),
)
def test_a_damaged_file_raises_nothing_but_a_message(scratch, writer, matrix, place, lost, junk):
    text = TEXT_WRITERS[writer](matrix)
    start = int(place * len(text))
    (scratch / "k").write_text(text[:start] + junk + text[start + lost :])
    try:
        read_square(scratch / "k", Log(), None, "stiffness")
    except InputError as error:
        assert str(scratch) in str(error)  # noqa: PT017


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


MARKET = "%%MatrixMarket matrix coordinate real general\n"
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
