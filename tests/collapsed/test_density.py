"""Each term of the default's density, against finite differences and Monte Carlo."""

import jax
import numpy as np
import pytest
import scipy.linalg

from benchmarks.collapsed import small_problem
from benchmarks.collapsed.references import FALSE_ALARM, Estimate
from benchmarks.collapsed.small_problem import symmetric_normal
from hsbl_jax.collapsed import prepare
from hsbl_jax.collapsed.density import errors
from hsbl_jax.collapsed.density.events import trends
from hsbl_jax.collapsed.density.modes import assemble
from hsbl_jax.collapsed.density.response import respond
from hsbl_jax.collapsed.search.probe import Ask, probe
from hsbl_jax.core.compiling import numerics, quick_jit
from hsbl_jax.structure.pairing import pair

STEP = 1e-5
CLOSE = {"rtol": 1e-3, "atol": 1e-5}  # the resolvent is slightly damped


@pytest.fixture(autouse=True, scope="module")
def _float64():
    with numerics():
        yield


@pytest.fixture(scope="module")
def explained():
    return small_problem.explained(*small_problem.doubtful_surveys())


@quick_jit
def _respond(problem, log_stiffness, error, masses, extra):
    model, root = problem.model, jax.numpy.exp(log_stiffness / 2)
    sums = jax.numpy.tensordot(jax.numpy.stack([root**2, root]), model.parts, 1)
    state = assemble(model, root, sums, error, masses)
    return respond(
        model, problem.factors, problem.survey, state._replace(stiffness=state.stiffness + extra)
    )


@pytest.fixture(scope="module")
def at(explained):
    """The response about a state with uneven stiffness, a model error and an added mass."""
    problem, rng = jax.device_get(explained.comparison.density.problem), np.random.default_rng(0)
    fitted, load = 0.05 * symmetric_normal(rng, 3, 3), 0.2 * rng.standard_normal(3)

    def at(step=(0.0,) * 4, masses=(0.0,), error=0.0, gains=(0.0,) * 3, extra=0 * fitted):
        model = problem.model._replace(
            added_masses=np.outer(load, load)[None],
            sensors=np.exp(gains)[:, None] * problem.model.sensors,
        )
        state = np.add([0.2, -0.4, 0.1, 0], step), fitted + error, np.add(masses, 0.5), extra
        return jax.device_get(_respond(problem._replace(model=model), *state))

    return at


def slope(at, name, direction):
    """Of the prediction, by central differences."""
    low, high = (at(**{name: sign * STEP * direction}).misfit for sign in (-1, 1))
    return (low - high) / (2 * STEP)


def has_covariance(at, name, changes, stated):
    """Whether these changes move the numbers with that covariance, within Monte Carlo error."""
    unit = np.eye(9).reshape(9, 3, 3)
    slopes = np.array([slope(at, name, (x + x.T) / 2).ravel() for x in unit])
    moved = changes.reshape(-1, 9) @ slopes
    products = (moved[:, :, None] * moved[:, None]).reshape(len(moved), -1)
    exact = Estimate(np.ravel(stated), 1e-3 * np.abs(np.ravel(stated)) + 1e-12, len(moved))
    return Estimate.of(products).p_value(exact) > FALSE_ALARM


@pytest.mark.parametrize(
    ("name", "field"), [("step", "sensitivity"), ("masses", "inertia"), ("gains", "gain")]
)
def test_sensitivities_match_finite_differences(at, name, field):
    stated = getattr(at(), field)
    slopes = [slope(at, name, direction) for direction in np.eye(stated.shape[-1])]
    np.testing.assert_allclose(stated, np.stack(slopes, -1), **CLOSE)


def test_the_model_error(at):
    here, changes = at(), symmetric_normal(np.random.default_rng(2), 20_000, 3, 3)
    stated = errors.pair_covariance(here.a, here.v, here.a, here.v)
    assert has_covariance(at, "error", changes, stated)
    assert not has_covariance(at, "error", changes, 1.1 * stated)


def test_the_error_in_how_damage_acts(at, explained):
    parts = np.asarray(explained.comparison.layout.padded.parts)
    strength = np.tensordot(np.exp(np.array([0.2, -0.4, 0.1, 0]) / 2), parts, 1)
    lost = 0.3 * parts[0] + 0.1 * parts[2]
    half = lost @ symmetric_normal(np.random.default_rng(3), 20_000, 3, 3) @ strength
    assert has_covariance(at, "extra", half + half.mT, errors.damage_error(at(), lost))


def test_uneven_damage_within_a_part(at, explained):
    """Two storeys as one part. Its energy in the measured modes stays as it is."""
    parts, here = np.asarray(explained.comparison.layout.padded.parts), at()
    whole = parts[:3].sum(0)
    values, vectors = np.linalg.eigh(whole)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    draws = symmetric_normal(np.random.default_rng(4), 20_000, 3, 3)
    held = root @ here.vectors.T @ here.vectors @ root
    draws -= held * (draws * held).sum((1, 2), keepdims=True) / (held**2).sum()
    two = jax.numpy.stack([parts[2], whole])
    stated = errors.partial_damage(here, two, jax.numpy.array([0.7, 0.5]))
    assert has_covariance(at, "extra", 0.5 * root @ draws @ root, stated)


def test_the_static_response_is_linear_in_a_members_site(explained):
    """Up to a total loss, also of a wall that shares its load with another."""
    comparison = explained.comparison
    sites, parts = comparison.events.kind(0), np.asarray(comparison.layout.padded.parts)
    theta, wall = np.exp(comparison.rivals[0].anchor.log_stiffness), np.eye(len(sites.spike))[1]

    def compliance(x):
        left = np.exp(sites.log_ratio(x * wall)[0][1:5])
        return np.trace(scipy.linalg.inv(np.tensordot(theta * left, parts, 1)))

    steps = np.diff([compliance(x) for x in np.linspace(0, sites.low[1].min(), 5)])
    np.testing.assert_allclose(steps, steps[0], rtol=1e-6)
    assert sites.carried[1] == pytest.approx(0.55, abs=0.1)


def test_padding_changes_no_density(explained):
    before, after = small_problem.doubtful_surveys()
    model = small_problem.MODEL
    fresh = type(model)(model.mass, model.substructures, model.fixed_stiffness)
    earlier = pair(fresh, before)
    padded = prepare.explain(
        small_problem.SETTING._replace(model=fresh), earlier, pair(fresh, after, earlier)
    )
    assert padded.comparison.observed.used.size > explained.comparison.observed.used.size

    def differences(comparison):
        intact = comparison.intact(0, comparison.strangers)
        change = np.pad(
            [[0.01, 0, 0, 0], [0.01, -0.4, 0, 0], [0.02, -0.1, -0.2, -0.1]],
            ((0, 0), (0, len(intact.change) - 4)),
        )
        return np.diff(
            probe(comparison.density, Ask.at(intact, change=change).positions).log_density
        )

    np.testing.assert_allclose(
        differences(padded.comparison), differences(explained.comparison), atol=0.05
    )


def test_neighbours_do_not_come_from_the_order():
    touching = np.abs(np.subtract.outer(np.arange(12), np.arange(12))) <= 1
    order = np.random.default_rng(0).permutation(12)
    plain, shuffled = trends(touching), trends(touching[np.ix_(order, order)])
    covariance = plain @ plain.T
    np.testing.assert_allclose(shuffled @ shuffled.T, covariance[np.ix_(order, order)], atol=1e-9)
    assert covariance[0, 1] > 0.9 * covariance[1, 1] > 0 > covariance[0, 11]
