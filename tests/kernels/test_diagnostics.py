"""Our diagnostics are ArviZ's."""

import numpy as np
import pytest
import scipy.signal
import xarray

from hsbl_jax.assessment.inference_data import arviz
from hsbl_jax.kernels import diagnostics


@pytest.mark.parametrize(("chains", "draws"), [(4, 250), (2, 31), (1, 40)])
def test_diagnostics_match_arviz(chains, draws):
    noise = np.random.default_rng(0).standard_normal((chains, draws))
    sticky, bouncing = (scipy.signal.lfilter([1], [1, -x], noise) for x in (0.9, -0.6))
    apart = noise + np.arange(chains)[:, None]
    values = np.dstack([noise, sticky, bouncing, apart, np.maximum(sticky, 0), sticky > 0.5])
    data = xarray.Dataset({"x": (("chain", "draw", "column"), values)})
    np.testing.assert_allclose(diagnostics.effective_draws(values), arviz().ess(data)["x"], 1e-6)
    np.testing.assert_allclose(diagnostics.error_of_mean(values), arviz().mcse(data)["x"], 1e-6)
    if chains > 1:
        np.testing.assert_allclose(diagnostics.r_hat(values), arviz().rhat(data)["x"], 1e-6)
