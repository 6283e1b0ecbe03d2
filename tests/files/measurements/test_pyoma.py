from types import SimpleNamespace

import numpy as np
import pytest

from hsbl_jax import InputError
from hsbl_jax.files import from_pyoma2
from hsbl_jax.identification.matching import mac
from tests.identification.test_identification import RATE, shake


def test_pyoma2_results_are_paired_when_one_dropped_a_mode(building):
    hz, shapes = building.modes(3)
    whole = SimpleNamespace(Fn=hz, Phi=1j * shapes.T)
    short = SimpleNamespace(result=SimpleNamespace(Fn=1.01 * hz[[2, 0]], Phi=shapes[[2, 0]].T))
    survey = from_pyoma2([whole, short], [0, 1, 2], conditions={"temperature": [3, 4]})
    assert survey.identified.tolist() == [[True, True, True], [True, False, True]]
    np.testing.assert_allclose(survey.frequencies_hz[1, [0, 2]], 1.01 * hz[[0, 2]])
    with pytest.raises(InputError, match="run and mpe"):
        from_pyoma2(SimpleNamespace(result=None), [0])


def test_a_real_pyoma2_result(building):
    pytest.importorskip("pyoma2")
    from pyoma2.algorithms import FDD
    from pyoma2.setup import SingleSetup

    hz, shapes = building.modes(2)
    setup, algorithm = SingleSetup(shake(building), fs=RATE), FDD(name="fdd", nxseg=1024)
    setup.add_algorithms(algorithm)
    setup.run_all()
    setup.mpe("fdd", sel_freq=list(hz))
    survey = from_pyoma2(algorithm, [0, 1, 2])
    np.testing.assert_allclose(survey.frequencies_hz[0], hz, rtol=0.03)
    assert mac(survey.shapes[0], shapes).diagonal().min() > 0.99


def test_merged_setups(building):
    pytest.importorskip("pyoma2")
    from pyoma2.algorithms import FDD
    from pyoma2.setup import MultiSetup_PoSER, SingleSetup

    hz, shapes = building.modes(2)
    setups = [SingleSetup(shake(building, seed)[:, [0, seed]], fs=RATE) for seed in (1, 2)]
    for setup in setups:
        setup.add_algorithms(FDD(name="fdd", nxseg=1024))
        setup.run_all()
        setup.mpe("fdd", sel_freq=list(hz))
    assert from_pyoma2(setups[0], [0, 1]).shapes.shape == (1, 2, 2)
    joined = MultiSetup_PoSER([[0], [0]], setups, ["FDD"])
    with pytest.raises(InputError, match="merge_results"):
        from_pyoma2(joined, [0, 1, 2])
    merged = joined.merge_results()
    for given in (merged, [merged], joined, merged["FDD"].model_dump()):
        assert mac(from_pyoma2(given, [0, 1, 2]).shapes[0], shapes).diagonal().min() > 0.99
    with pytest.raises(InputError, match=r"pass one entry, such as \['FDD'\]"):
        from_pyoma2(merged | {"SSI": merged["FDD"]}, [0, 1, 2])
