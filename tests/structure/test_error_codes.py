import numpy as np
import pytest

import hsbl_jax as hsbl
from hsbl_jax.structure.survey import summarise

TEMPERATURES = np.linspace(0, 30, 10)
HZ = np.outer(1 - 0.002 * TEMPERATURES, [2, 6]) + np.random.default_rng(0).normal(0, 1e-3, (10, 2))
CODES = [-9999, 9999, -999, 6999, -7999, np.float32(-999.9), -99.9, -127, 85, 9.9e37, 1e6]


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, x) for name in ("temperature", "wind") for x in (*CODES, np.nan, np.inf)]
    + [("T air", -273.15), ("Lufttemperatur", 850)],
)
def test_a_test_with_a_false_condition_counts_as_if_it_was_not_made(name, value):
    logged = np.where(np.arange(10) == 1, value, TEMPERATURES)
    with pytest.warns(UserWarning, match=f"{name} is .* in test 2") as caught:
        data = hsbl.ModalData(HZ, conditions={name: logged})
    assert data.notes == (str(caught[0].message),)
    without = hsbl.ModalData(np.delete(HZ, 1, 0), conditions={name: np.delete(logged, 1)})
    found, expected = summarise(data), summarise(without)
    np.testing.assert_allclose(found.hz, expected.hz)
    assert found.conditions == pytest.approx(expected.conditions)
    assert found.followed == expected.followed == (name,)
    scatter = [x.frequency_noise.variance / x.frequency_count for x in (found, expected)]
    np.testing.assert_allclose(*scatter, rtol=1e-5)


@pytest.mark.parametrize("logged", [-9999, np.nan, 850, [12] + [6999] * 9])
def test_a_dead_thermometer_leaves_the_tests_and_the_other_conditions(logged):
    with pytest.warns(UserWarning, match="taken to have no temperature"):
        data = hsbl.ModalData(HZ, conditions={"temperature": logged, "wind": 3})
    assert data.identified.all()
    assert list(data.conditions) == ["wind"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("pressure", [999]),
        ("pressure", [999, 1013, 1014]),
        ("temperature", [85, 61, 62]),
        ("temperature", [255, 270, 300]),
        ("temperature", [-45, 14.01, 14.02, 14.03, 70]),
        ("temperature squared", [900]),
        ("frozen", [0, 0, 0, 0, 0, 1]),
        ("vehicles", [9999, 7200, 12000]),
    ],
)
def test_true_values_stay(name, values):
    data = hsbl.ModalData(HZ[: len(values)], conditions={name: values})
    assert data.conditions[name].tolist() == values
