"""The search's compiled program, what it foretells, and its second run on a better model."""

from functools import partial

import jax
import numpy as np
import pytest

from benchmarks.collapsed import small_problem
from benchmarks.kernels.scale import membrane
from hsbl_jax import CollapsedGibbs
from hsbl_jax.collapsed import prepare
from hsbl_jax.collapsed.search.probe import Ask, at_once, probe, take
from hsbl_jax.collapsed.search.proposals import make_posterior, outline
from hsbl_jax.collapsed.setup import modes_needed
from hsbl_jax.core.compiling import numerics, quick_jit
from hsbl_jax.examples import shear_building, simulate_survey
from hsbl_jax.structure.accuracy import State, missing_modes
from hsbl_jax.structure.pairing import pair


@pytest.fixture(scope="module")
def question():
    with numerics():
        return small_problem.explained(*small_problem.doubtful_surveys())


def test_rows_that_share_an_eigen_solve_answer_as_each_does_alone(question):
    best = question.found[0].position
    rows = Ask.at(best, levels=best.levels + 0.1 * np.arange(12)[:, None]).positions
    rows.change[2:4, 1] = -0.1
    rows.spurious[7, 0] ^= True
    rows.kind[10] = 1
    with numerics():
        together = probe(question.comparison.density, rows, True)
        alone = [probe(question.comparison.density, take(rows, [k]), True) for k in range(12)]
    assert len(np.unique(together.log_likelihood)) == 12
    expected = jax.tree.map(lambda *x: np.concatenate(x), *alone)
    jax.tree.map(np.testing.assert_array_equal, together, expected)


def test_the_search_of_a_gpu_answers_alike_and_lowers_for_cuda(question):
    density, best = question.comparison.density, question.found[0].position
    rows = Ask.at(best, change=best.change * np.array([[1], [0.5]])).positions
    steps = np.array([True, False])
    with numerics():
        found, expected = quick_jit(at_once)(density, rows, steps), probe(density, rows, steps)
        flat = jax.jit(lambda: jax.tree.leaves(at_once(density, rows, steps)))
        module = jax.export.export(flat, platforms=["cuda"])().mlir_module()
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-6), found, expected)
    assert "cusolver" in module
    assert "lapack" not in module


def test_the_outline_has_the_sizes_and_types_of_the_posterior(question):
    with numerics():
        both = outline(question.comparison), make_posterior(question.comparison, question.found)
        early, real = ([jax.typeof(x) for x in jax.tree.leaves(each)] for each in both)
    assert early == real
    assert jax.tree.structure(both[0]) == jax.tree.structure(both[1])


def test_a_baseline_with_one_peak_has_one_fit():
    model = shear_building(np.full(12, 1e5), np.linspace(2e8, 1e8, 12))
    for seed in range(4):
        before = simulate_survey(model, [11, 9, 7, 5, 3, 1], 5, seed=seed)
        with numerics():
            fitted = prepare.fit(CollapsedGibbs(model).setting, pair(model, before)).fitted
        assert len(fitted.rivals) == 1


@pytest.mark.parametrize(("left", "builds"), [(0.75, 1), (0.05, 2)])
def test_only_modes_near_the_measured_ones_call_for_a_second_search(left, builds):
    model, layouts = membrane(900, 25)[0], []
    state = State(np.where(np.arange(25) == 7, left, 1.0))

    def build(layout):
        layouts.append(layout)
        return None, [state]

    survey = pair(model, simulate_survey(model, np.arange(11, 800, 29), 50, seed=0))
    with numerics():
        assert prepare._accurately(CollapsedGibbs(model).setting, [survey], build) == (None, ())
    assert len(layouts) == builds
    assert missing_modes(model, layouts[0].reduced, modes_needed(model, [survey]), [state]).any()


def test_a_second_search_starts_from_the_fits_of_the_first(monkeypatch):
    first = []

    def twice(build, *_):
        first.extend(build(None)[0][1])
        return build(None)[0], ()

    monkeypatch.setattr(prepare, "enriched", twice)
    with numerics():
        again = small_problem.explained(*small_problem.doubtful_surveys())
        jumps = prepare.monitoring_chain(again).posterior.jumps
    assert again.found[0].log_evidence == pytest.approx(first[0].log_evidence, abs=1)
    assert jumps.kind[0] == first[0].position.kind
