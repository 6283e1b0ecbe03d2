"""The search runs again where a reduced model was not good enough."""

import pytest

from benchmarks.collapsed import small_problem
from hsbl_jax.collapsed import prepare
from hsbl_jax.core.compiling import numerics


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
