"""Priors, and the groups that ArviZ gets."""

import pickle

import numpy as np
import pytest

import hsbl_jax as hsbl
from hsbl_jax.assessment.inference_data import GROUPS, arviz
from tests.building import AFTER, BEFORE, MODEL, baseline, flagged, reference, survey


def test_an_inspected_part_is_never_blamed_and_the_report_says_what_rests_on_that():
    priors = hsbl.Priors(damage_probability=0.0, weather=0.1)
    result = hsbl.assess(MODEL, BEFORE, survey(80, np.full(6, 0.2)), priors=priors)
    assert not result.loss.any()
    assert result.verdict != "damaged"
    assert result.about_priors() == [
        "Priors that are not the default: damage_probability 0; weather 0.1.",
        "Under the default priors the verdict would be damaged instead.",
    ]
    assert reference().about_priors() == []


def test_priors_are_what_they_say():
    priors = hsbl.Priors({"storey 1": 0.7, "storey 2": 0.0}, 0.5, weather=0.01, model_error=0.1)
    result = hsbl.assess(MODEL, BEFORE, AFTER, priors=priors)
    prior, usual = (x.to_arviz("prior").prior for x in (result, reference()))
    changed = (prior["loss"].values[0] != 0)[prior["widespread"].values[0] == 0]
    assert changed[:, 0].mean() == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / len(changed)))
    assert not changed[:, 1].any()
    assert np.median(prior["model_error"]) == pytest.approx(0.1, rel=0.25)
    assert np.median(np.abs(prior["weather"])) < np.median(np.abs(usual["weather"])) / 2
    sizes = [np.median(x["loss"].values[x["loss"].values > 0]) for x in (prior, usual)]
    assert sizes[0] > 1.4 * sizes[1]
    assert flagged(result) == ["storey 3"]


@pytest.mark.parametrize(
    ("priors", "method", "message"),
    [
        ({"damage_probability": {"story 1": 0.5}}, None, "Did you mean 'storey 1'"),
        ({"likely_loss": 20}, None, "0.2 for 20%"),
        ({"weather": 0.01}, "laplace", "needs the default method"),
    ],
)
def test_bad_priors(priors, method, message):
    with pytest.raises(hsbl.InputError, match=message):
        hsbl.assess(MODEL, BEFORE, AFTER, method, priors=hsbl.Priors(**priors))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("made", [reference, baseline])
def test_arviz_gets_every_group(made):
    data = made().to_arviz()
    assert all(data[group].data_vars for group in GROUPS)
    assert list(data.log_likelihood["number"].values[:2]) == [
        "mode 1, frequency",
        "mode 1, shape 1",
    ]
    assert np.isfinite(np.asarray(arviz().loo(data, pointwise=True).pareto_k)).all()
    predicted, observed = (data[x]["survey"] for x in ("posterior_predictive", "observed_data"))
    scores = (predicted.mean(("chain", "draw")) - observed) / predicted.std(("chain", "draw"))
    assert 0 < np.abs(scores).max() < 4
    older = arviz().__version__.startswith("0.")
    plot = arviz().plot_ppc if older else arviz().plot_ppc_dist
    plot(data, var_names=["survey"], **{"num_pp_samples" if older else "num_samples": 5})


def test_a_result_can_be_pickled():
    assert pickle.loads(pickle.dumps(reference())).summary() == reference().summary()
