"""Substructures from second exports of the whole stiffness."""

import numpy as np
import pytest
import scipy.sparse as sp

from hsbl_jax import InputError, StructuralModel
from hsbl_jax.examples import benchmark_frame
from hsbl_jax.files.matrices.difference import remainder, scaled_part


def rounded(matrix, digits):
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data = np.array([f"{value:.{digits - 1}e}" for value in matrix.data], float)
    return matrix


@pytest.mark.parametrize("braced", [True, False])
@pytest.mark.parametrize(("factor", "digits"), [(0.9, 6), (2, 6), (0.5, 8), (100, 10), (2, 17)])
def test_rounded_exports_give_the_same_model(braced, factor, digits):
    true = benchmark_frame(braced)
    whole = rounded(true.stiffness(), digits)
    exports = [rounded(true.stiffness() + (factor - 1) * part, digits) for part in true.parts]
    parts = [scaled_part(whole, export, factor) for export in exports]
    named = {name: part.matrix for name, part in zip(true.names, parts, strict=True)}
    model = StructuralModel(true.mass, named, remainder(whole, parts))
    assert abs(model.stiffness() - whole).max() < 1e-12 * whole.max()
    theta = np.linspace(0.7, 1.1, len(parts))
    tolerance = max(300 * 10.0**-digits / min(abs(factor - 1), 1), 1e-9)
    np.testing.assert_allclose(model.modes(8, theta)[0], true.modes(8, theta)[0], rtol=tolerance)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ('{ file = "k2.csv", factor = 0.5 }', "export is stiffer"),
        ('{ file = "k2.csv", factor = 1.5 }', "add up to more"),
        ('"k2.csv"', "add up to more"),
        ('{ file = "k.csv", factor = 2 }', "are the same"),
        ('{ file = "k2.csv", factor = 1 }', "factor is 1"),
    ],
)
def test_a_wrong_factor_is_named(study, building, part, message):
    whole = building.stiffness().toarray()
    files = {"m.csv": "2\n2\n1", "k.csv": whole, "k2.csv": whole + building.parts[1].toarray()}
    with pytest.raises(InputError, match=message):
        study(f'[model]\nmass = "m.csv"\nstiffness = "k.csv"\nsubstructures.a = {part}', files)
