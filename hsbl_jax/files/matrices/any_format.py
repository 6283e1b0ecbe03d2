"""A matrix from any file. The content tells the format, since two of them share `.mtx`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices import ansys, nastran, plain
from hsbl_jax.files.matrices.cells import read_cells
from hsbl_jax.files.matrices.constraints import find_multipliers
from hsbl_jax.files.matrices.export import Chooser, Export, chooser, is_triangle, mirrored
from hsbl_jax.files.measurements.uff.datasets import describe, is_universal
from hsbl_jax.files.reading import Log, check_size
from hsbl_jax.files.tables.arrays import read_variables
from hsbl_jax.files.tables.table import read_table
from hsbl_jax.files.tables.text import decode
from hsbl_jax.files.tables.workbook import is_workbook


def read_export(path: Path, log: Log, name: str | None = None, role: str = "stiffness") -> Export:
    """A file's matrix, as it is stored. `name` is a variable, a Nastran matrix or a sheet."""
    data = log.read(path)
    choose = chooser(path, log, name, role)
    variables = read_variables(data, path)
    if variables is not None:
        shapes = {key: variable.shape for key, variable in variables.items()}
        array = variables[choose(shapes)].load()
        if array.ndim > 2:
            raise InputError(f"{path} holds an array of shape {array.shape}. Save one matrix.")
        array = array if sp.issparse(array) else np.atleast_2d(array)
        return Export(sp.csr_array(array.astype(complex if array.dtype.kind == "c" else float)))
    if is_workbook(data):
        return read_cells(read_table(data, path, log, name), log)
    if nastran.is_binary_output4(data):
        return nastran.read_output4(data, path, choose)
    if is_universal(data):
        raise InputError(f"{path} holds {describe(data)}, but no matrix. Name a matrix export.")
    return _read_text(decode(data, path, log), path, log, choose)


def _read_text(text: str, path: Path, log: Log, choose: Chooser) -> Export:
    start = text[:5000]
    if re.search("%MatrixMarket", start, re.IGNORECASE):
        return plain.read_matrix_market(text, path, log)
    if header := ansys.HEADER.search(start):
        export = ansys.read_harwell_boeing(text, header, path, log)
        mapping = path.with_suffix(".mapping")
        return labelled(export, path, mapping, log) if mapping.is_file() else export
    if nastran.OUTPUT4_TEXT.match(start):
        return nastran.read_output4(text.lstrip("\n").encode(), path, choose)
    if nastran.DMIG.search(text):
        return nastran.read_dmig(text, path, log, choose)
    if re.search(r"(?m)^# name: .*\n# type: ", start):
        return plain.read_octave(text, path, log, choose)
    if re.match(r"\s*Matrix Eqn", start, re.IGNORECASE):
        raise InputError(
            f"{path} holds the node and direction of each equation of an ANSYS matrix. "
            "Name the matrix beside it, and this file is found by its name."
        )
    if re.search(r"(?im)^\*(USER ELEMENT|MATRIX *,|HEADING|NODE)", start):
        raise InputError(
            f"{path} holds Abaqus input or element matrices. Export the assembled matrices "
            "with *MATRIX GENERATE and *MATRIX OUTPUT."
        )
    return plain.read_plain_text(text, path, log)


def labelled(export: Export, path: Path, mapping: Path, log: Log) -> Export:
    """The matrix, with the nodes and directions that another file lists."""
    labels = ansys.read_labels(mapping, log)
    export = padded(export, len(labels))
    if len(labels) != export.matrix.shape[0]:
        raise InputError(
            f"{mapping} lists {len(labels)} DOFs, but {path} has {export.matrix.shape[0]}. "
            "Export them together."
        )
    return replace(export, labels=labels)


def padded(export: Export, size: int) -> Export:
    """A matrix whose file states no size, with the zero rows that it left out at the end."""
    if export.sized or export.matrix.shape[0] > size:
        return export
    entries = sp.coo_array(export.matrix)
    matrix = sp.csr_array((entries.data, entries.coords), shape=(size, size))
    return replace(export, matrix=matrix, sized=True)


def read_square(path: Path, log: Log, name: str | None, role: str) -> Export:
    """A whole, square matrix, where the file may hold one triangle, or a mass's diagonal."""
    export = read_export(path, log, name, role)
    matrix = export.matrix
    rows, columns = matrix.shape
    check_size(path, max(rows, columns), matrix.nnz)
    if role == "mass" and min(rows, columns) == 1 < max(rows, columns):
        log.note(f"The {max(rows, columns)} numbers in {path.name} were taken as a diagonal.")
        matrix = sp.csr_array(sp.diags_array(matrix.toarray().ravel()))
    elif rows != columns or not rows:
        raise InputError(
            f"{path} holds {rows} rows of {columns} numbers, which is neither a square matrix nor "
            "a list of row, column and value. Remove whatever is not part of the matrix."
        )
    elif is_triangle(matrix):
        log.note(f"{path.name} holds one triangle, which was mirrored.")
        matrix = mirrored(matrix)
    multipliers = find_multipliers(matrix).tolist() if role == "stiffness" else []
    if multipliers:
        first = multipliers[0]
        place = f"node {export.labels[first][0]}" if export.labels else f"row {first + 1}"
        log.note(
            f"{path.name} has {len(multipliers):,} rows with no stiffness of their own, from "
            f"{place} on. They were taken as Lagrange multipliers, and their constraints applied. "
            "A geometry does not know them, so place sensors by node, and not on a tied one."
        )
    return replace(export, matrix=matrix, multipliers=tuple(multipliers))
