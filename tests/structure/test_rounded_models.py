"""Rigid-body modes stay out, and soft real modes stay in, whatever digits an export kept."""

import numpy as np
import pytest
import scipy.linalg

import hsbl_jax as hsbl
from hsbl_jax.structure.matrices import significant_digits
from hsbl_jax.structure.shear import shear_building
from hsbl_jax.structure.spectrum import nominal_spectrum


def beam(elements, seed):
    """The stiffness of each half of a free beam, and its lumped mass."""
    rng = np.random.default_rng(seed)
    length, rigidity = rng.uniform(0.5, 2), rng.uniform(1e6, 1e7)
    ends = np.array([[1 / length, 1, -1 / length, 0], [1 / length, 0, -1 / length, 1]])
    element = rigidity / length * ends.T @ [[4, 2], [2, 4]] @ ends
    parts = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for index in range(elements):
        parts[2 * index // elements, *[slice(2 * index, 2 * index + 4)] * 2] += element
    return parts, np.diag(np.tile([150 * length, length**3], elements + 1))


def exported(parts, mass, digits, held):
    rounded = np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))
    named = {str(number): rounded(x[held:, held:]) for number, x in enumerate(parts)}
    return hsbl.StructuralModel(mass[held:, held:], named)


@pytest.mark.parametrize("held", [0, 1, 2], ids=["free", "pinned", "clamped"])
@pytest.mark.parametrize(("elements", "digits"), [(6, 6), (12, 7), (12, 8), (12, 10), (160, 12)])
def test_the_first_elastic_mode_of_a_rounded_beam(elements, digits, held):
    for seed in range(6):
        parts, mass = beam(elements, seed)
        exact = scipy.linalg.eigvalsh(parts.sum(0)[held:, held:], mass[held:, held:])
        first = np.sqrt(exact[2 - held]) / (2 * np.pi)
        model = exported(parts, mass, digits, held)
        assert model.modes(1)[0] == pytest.approx([first], rel=0.02)
        hz = nominal_spectrum(model, 4).hz[: 3 - held]
        assert hz == pytest.approx([0] * (2 - held) + [first], rel=0.02)


@pytest.mark.parametrize(
    "stiffnesses",
    [
        [1.234567e4, 2.345678e8, 2.456789e8, 2.567891e8],
        [1e2, 2e8, 2e8, 2e8],
        [2.345678e8, 1e16, 2.456789e8, 2.567891e8],
    ],
    ids=["isolated", "hung on cords", "a stiff link"],
)
def test_a_real_soft_mode_stays(stiffnesses):
    model = shear_building([1e5] * 4, stiffnesses)
    exact = scipy.linalg.eigvalsh(model.stiffness().toarray())[:2] / 1e5
    np.testing.assert_allclose((2 * np.pi * model.modes(2)[0]) ** 2, exact, rtol=1e-5)


def test_digits_are_counted():
    values = np.array([2e8, -1.25e-7, 9.999999999e22, 0.1 + 0.2, np.pi, np.float32(np.pi)])
    assert significant_digits(values).tolist() == [1, 3, 10, 1, 15, 7]
