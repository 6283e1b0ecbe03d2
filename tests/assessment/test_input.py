"""Bad input is refused, by name, before anything is traced."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

import hsbl_jax as hsbl
from tests.building import AFTER, BEFORE, MODEL, changed

M, K = np.eye(2), np.array([[2.0, -1], [-1, 1]])
HZ, SHAPES = [1.0, 3.0], np.array([[1, 2, 3], [1, 0, -1.0]])


@pytest.mark.parametrize(
    ("mass", "parts", "fixed", "message"),
    [
        (np.ones(2), {"a": K}, None, "mass has shape.*numpy.diag"),
        (M, {"a": np.eye(3)}, None, r"substructures\['a'\] is 3 x 3"),
        (M, {"a": [[2, -1], [-0.5, 1]]}, None, "'a'.* not symmetric"),
        (M, {"a": sp.csr_array(np.triu(K))}, None, "'a'.* one triangle"),
        (np.diag([1, -1]), {"a": K}, None, "negative at DOF 1"),
        ([[1, 2], [2, 1]], {"a": K}, None, "mass is indefinite"),
        (M, {"a": K, "b": 0 * K}, None, "'b'.* is zero"),
        (M, {"a": [[1, 2], [2, 1]]}, None, "'a'.* indefinite"),
        (M, {"a": K * np.nan}, None, "NaN"),
        (M, {"a": K}, -2 * K, "fixed_stiffness makes"),
        (M, [K], None, "must be a dict"),
        (M, {j: K for j in range(401)}, None, "limit of 400"),
    ],
)
def test_bad_model(mass, parts, fixed, message):
    with pytest.raises(hsbl.InputError, match=message):
        hsbl.StructuralModel(mass, parts, fixed)


def test_round_off_and_small_integers_are_accepted():
    spring = np.array([[1, -1 - 1e-9], [-1, 1]])
    model = hsbl.StructuralModel(M, {"a": spring, "b": np.diag([200, 0]).astype(np.uint8)})
    assert model.stiffness(2)[0, 0] == 402


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 0.0],), "0.0 for mode 2"),
        (([1.0, np.nan],), "nan for mode 2"),
        (([[1.0], [3.0]],), "transpose"),
        ((HZ, SHAPES.T, [0, 1, 2]), r"pass shapes\.T"),
        ((HZ, SHAPES), "without sensors"),
        ((HZ, SHAPES, [0, -1, 2]), "holds -1"),
        ((HZ, SHAPES * [[1], [0]], [0, 1, 2]), "zero at every channel for mode 2"),
        ((HZ, None, None, [0.1, 0.1, 0.1]), "frequency_std_hz has shape"),
    ],
)
def test_bad_modal_data(arguments, message):
    with pytest.raises(hsbl.InputError, match=message):
        hsbl.ModalData(*arguments)


def test_models_and_data_are_immutable_copies():
    hz = np.array(HZ)
    data = hsbl.ModalData(hz)
    hz[0] = 9
    assert data.frequencies_hz[0, 0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        MODEL.mass = M
    with pytest.raises(ValueError, match="read-only"):
        data.frequencies_hz[0, 0] = 2


@pytest.mark.parametrize(
    ("after", "options", "message"),
    [
        (changed(AFTER, sensors=[0, 2, 3, 6]), {}, "DOF 6, outside the model"),
        (changed(AFTER, sensors=np.eye(4, 5)), {}, "5 columns"),
        (hsbl.ModalData(np.arange(2, 16, 2)), {}, "has only 6"),
        (hsbl.ModalData(AFTER.frequencies_hz), {"method": "laplace"}, "shapes"),
        (AFTER, {"method": "student"}, "Did you mean 'student-t'"),
        (AFTER, {"tied": [["storey 1", "story 2"]]}, "Did you mean 'storey 2'"),
        (AFTER, {"added_masses": {"snow": np.eye(5)}}, "added_masses.*5 x 5"),
        (AFTER, {"seed": -1}, "seed is -1"),
        (AFTER, {"num_chains": 1000}, "limit of 256"),
        (AFTER.frequencies_hz, {}, "Pass a ModalData"),
    ],
)
def test_bad_assessment(after, options, message):
    with pytest.raises(hsbl.InputError, match=message):
        hsbl.assess(
            MODEL, after if options.get("method") == "laplace" else BEFORE, after, **options
        )


@pytest.mark.parametrize("shapes", [BEFORE.shapes, None], ids=["shapes", "frequencies"])
@pytest.mark.parametrize(
    ("factor", "slip"),
    [
        (2 * np.pi, "rad/s"),
        (1 / (2 * np.pi), "rad/s"),
        (1000**0.5, "tonnes"),
        (1000**-0.5, "tonnes"),
    ],
)
def test_a_slip_of_units_is_named(shapes, factor, slip):
    data = changed(BEFORE, frequencies_hz=BEFORE.frequencies_hz * factor, shapes=shapes)
    with pytest.raises(hsbl.InputError, match=f"far from the data.*{slip}"):
        hsbl.calibrate(MODEL, data)
