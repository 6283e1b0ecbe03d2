"""Named arrays from NumPy, MATLAB and HDF5 files. Nothing is unpickled."""

import io
import math
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import check_size, parsing, require
from hsbl_jax.files.tables.workbook import is_workbook

_HDF5 = b"\x89HDF\r\n\x1a\n"


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Any]  # checks the size first


Found = Iterator[tuple[str, Variable]]


def read_variables(data: bytes, path: Path) -> dict[str, Variable] | None:
    """The numeric arrays of a file, not yet loaded, or None if it is in another format."""
    if data.startswith(b"\x93NUMPY"):
        kind, found = "a NumPy file", _npy("array", partial(io.BytesIO, data), path)
    elif data.startswith(b"PK") and b".npy" in data and not is_workbook(data):
        kind, found = "a NumPy archive", _npz(data, path)
    elif _HDF5 in (data[:8], data[512:520]):
        kind, found = "a MATLAB v7.3 or HDF5 file", _hdf5(data, path)
    elif data[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _is_matlab_4(data):
        kind, found = "a MATLAB file", _matlab(data, path)
    else:
        return None

    def load(variable: Variable) -> Any:
        with parsing(path, kind):
            array = variable.load()
            if sp.issparse(array) and array.format in ("csr", "csc", "bsr"):
                array.check_format()  # compiled code trusts these indices
            return array

    with parsing(path, kind):
        return {name: Variable(x.shape, partial(load, x)) for name, x in found}


def _variable(path: Path, shape: Any, load: Callable[[], Any], sparse: bool = False) -> Variable:
    shape = tuple(map(int, shape))

    def checked() -> Any:
        check_size(path, *((max(shape), 0) if sparse else (0, math.prod(shape))))
        return load()

    return Variable(shape, checked)


def _npy(name: str, reopen: Callable[[], IO[bytes]], path: Path, kinds: str = "iufc") -> Found:
    with reopen() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject and name == "array":
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save a plain array "
            "with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
        )
    if dtype.kind in kinds and dtype.itemsize <= 32:
        yield name, _variable(path, shape, lambda: np.load(reopen(), allow_pickle=False))


def _npz(data: bytes, path: Path) -> Found:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    sparse = {"format.npy", "shape.npy", "data.npy"} <= set(members)
    found: dict[str, Variable] = {}
    for member in members:
        reopen = partial(archive.open, member)
        found.update(_npy(member[:-4], reopen, path, "iufcSUb" if sparse else "iufc"))
    if not sparse:
        yield from found.items()
        return
    if len(found) < len(members):
        raise ValueError("it has a member that is not a plain array")
    check_size(path, 0, max(math.prod(variable.shape) for variable in found.values()))
    load = partial(sp.load_npz, io.BytesIO(data))
    yield "array", _variable(path, found["shape"].load(), load, sparse=True)


def _is_matlab_4(data: bytes) -> bool:
    """Its files have no mark, but open with a type code, two sizes, a flag and a name's length."""
    for order in "<>":
        code, _, _, flag, length = struct.unpack(f"{order}5I", data[:20].ljust(20, b"\xff"))
        if code < 2000 and flag < 2 and re.fullmatch(rb"\w+\0", data[20 : 20 + length][:65]):
            return True
    return False


def _matlab(data: bytes, path: Path) -> Found:
    def load(piece: bytes, name: str) -> Any:
        return scipy.io.loadmat(io.BytesIO(piece), variable_names=[name])[name]

    # SciPy cannot list a file that holds an object, such as a string, a table or a datetime. So
    # each variable is listed alone. The one with no name is the store of the objects' contents.
    pieces = [data]
    if not _is_matlab_4(data):
        single = scipy.io.matlab.varmats_from_mat(io.BytesIO(data))
        pieces = [file.getvalue() for name, file in single if name]
    for piece in pieces:
        try:
            listed = scipy.io.whosmat(io.BytesIO(piece))
        except TypeError:  # an object, which has no shape
            continue
        for name, shape, kind in listed:
            variable = _variable(path, shape, partial(load, piece, name), kind == "sparse")
            if kind in ("cell", "struct"):
                yield from _matlab_members(name, variable.load(), path)
            elif kind in ("double", "single", "sparse") or "int" in kind:
                yield name, variable


def _matlab_members(name: str, value: Any, path: Path) -> Found:
    if sp.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "iufc"):
        yield name, _variable(path, value.shape, lambda: value, sp.issparse(value))
    elif type(value) is np.ndarray:  # SciPy gives objects and functions a type of their own
        for number, item in enumerate(value.ravel("F"), 1):
            if value.dtype.kind == "O":
                yield from _matlab_members(f"{name}{{{number}}}", item, path)
            for field in value.dtype.names or ():
                own = name if value.size == 1 else f"{name}({number})"
                yield from _matlab_members(f"{own}.{field}", item[field], path)


def _hdf5(data: bytes, path: Path) -> Found:
    h5py = require("h5py", "h5py", "matlab", f"Reading {path}")
    file = h5py.File(io.BytesIO(data), "r")
    matlab = data.startswith(b"MATLAB")  # which stores its arrays transposed

    def values(dataset: Any) -> np.ndarray:
        check_size(path, 0, dataset.size)
        array = np.asarray(dataset[()])
        array = array["real"] + 1j * array["imag"] if array.dtype.names else array
        return array.T if matlab else array

    def sparse(group: Any, shape: tuple[int, int]) -> sp.csc_array:
        if "data" not in group:
            return sp.csc_array(shape)
        rows, starts = (values(group[key]).astype(np.int64) for key in ("ir", "jc"))
        return sp.csc_array((values(group["data"]), rows, starts), shape=shape)

    def walk(name: str, item: Any, depth: int) -> Found:
        if depth > 4 or item.attrs.get("MATLAB_class") in (b"char", b"logical"):
            return
        if "MATLAB_object_decode" in item.attrs:  # a string, a table or a datetime
            return
        if "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            yield name, _variable(path, shape, partial(sparse, item, shape), sparse=True)
        elif isinstance(item, h5py.Group):
            for key in item:
                if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from walk(f"{name}.{key}" if name else key, item[key], depth + 1)
        elif h5py.check_ref_dtype(item.dtype):
            for number, reference in enumerate(values(item).ravel("F"), 1):
                yield from walk(f"{name}{{{number}}}", file[reference], depth + 1)
        elif item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag"):
            size = item.shape[::-1] if matlab else item.shape
            if "MATLAB_empty" not in item.attrs and not (item.external or item.is_virtual):
                yield name, _variable(path, size, partial(values, item))

    yield from walk("", file, 0)
