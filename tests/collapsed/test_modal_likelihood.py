"""The likelihood inside a user's own NumPyro model. All surveys are simulated."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy import stats

import hsbl_jax as hsbl
from hsbl_jax.collapsed.density.likelihood import Whitened
from hsbl_jax.collapsed.density.pointwise import log_conditionals
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.examples import shear_building, simulate_survey

pytestmark = pytest.mark.usefixtures("x64")
HEIGHT, BASE, REACH = np.arange(9.0), 0.4, 2.5


@cache
def nine_storeys():
    masses, stiffnesses = np.full(9, 1e5), np.linspace(2e8, 1e8, 9)
    built = shear_building(masses, stiffnesses * np.random.default_rng(0).lognormal(0, 0.08, 9))
    before, after = (
        simulate_survey(built, [0, 2, 4, 6, 8], 4, loss=x * np.exp(-HEIGHT / REACH), seed=seed)
        for seed, x in enumerate((0, BASE))
    )
    return hsbl.ModalLikelihood(shear_building(masses, stiffnesses), before, after)


def rising_damp():
    base = numpyro.sample("base", dist.Uniform(0, 0.8))
    reach = numpyro.sample("reach", dist.LogNormal(np.log(2), 0.7))
    numpyro.factor("modes", nine_storeys()(base * jnp.exp(-HEIGHT / reach)))


@pytest.mark.slow
def test_nuts_and_svi_recover_a_law_of_damage():
    nine_storeys()

    @quick_jit
    def sample(key):
        mcmc = MCMC(NUTS(rising_damp), num_warmup=150, num_samples=250, progress_bar=False)
        mcmc.run(key, extra_fields=("diverging",))
        return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]

    @quick_jit
    def approximate(key):
        guide = AutoMultivariateNormal(rising_damp, init_loc_fn=init_to_median)
        svi = SVI(rising_damp, guide, numpyro.optim.Adam(0.03), Trace_ELBO())
        return guide.median(svi.run(key, 500, progress_bar=False).params)

    (draws, diverging), median = sample(jax.random.key(0)), approximate(jax.random.key(0))
    assert diverging.mean() < 0.02
    for name, truth in {"base": BASE, "reach": REACH}.items():
        spread = draws[name].std()
        assert abs(draws[name].mean() - truth) < 4 * spread < 0.5 * truth
        assert abs(median[name] - draws[name].mean()) < 2 * spread


def test_gradients_are_right_at_zero_loss_with_double_modes_and_massless_dofs():
    plane = shear_building(np.full(4, 400.0), np.full(4, 5e6))
    parts = {name: np.kron(k.toarray(), np.eye(2)) for name, k in plane.substructures.items()}
    mast = hsbl.StructuralModel(np.diag(np.repeat([400.0, 0, 400, 400], 2)), parts)
    surveys = (simulate_survey(mast, [0, 1, 4, 5, 6, 7], 4, seed=seed) for seed in (1, 2))
    likelihood = hsbl.ModalLikelihood(mast, *surveys)
    losses = 1e-5 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(likelihood)))(losses)
    np.testing.assert_allclose(slopes[0], (values[1:5] - values[5:]) / 2e-5, rtol=1e-3, atol=0.05)


@pytest.mark.slow
def test_levels_may_be_set_and_a_prediction_resembles_the_survey():
    likelihood, loss = nine_storeys(), BASE * np.exp(-HEIGHT / REACH)
    assert likelihood(loss) > likelihood(loss, survey_error=0.1) > likelihood(0 * loss)
    assert likelihood.pointwise(loss).shape == (len(likelihood.labels),) == (20,)
    predicted = likelihood.predict(jax.random.key(0), loss)
    np.testing.assert_allclose(predicted["shape"], likelihood.observed["shape"], atol=0.03)
    with pytest.raises(hsbl.InputError, match="Did you mean 'survey_error'"):
        likelihood(loss, survey_eror=0.1)
    with pytest.raises(hsbl.InputError, match="each of the 9 substructures"):
        likelihood(loss[1:])


def test_a_points_log_likelihood_is_conditional_on_all_others():
    rng = np.random.default_rng(0)
    root, residual = rng.standard_normal((7, 9)), rng.standard_normal(7)
    covariance = root @ root.T
    factor = np.linalg.cholesky(covariance)
    white = Whitened(0.0, factor, np.linalg.solve(factor, residual), np.zeros((4, 0)), None)

    def log_density(kept):
        return stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)]).logpdf(residual[kept])

    dense = [log_density(np.arange(7)) - log_density(np.delete(range(7), i)) for i in range(3, 7)]
    np.testing.assert_allclose(log_conditionals(white), dense)
