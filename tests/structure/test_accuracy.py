"""The check of a reduced model against the full one."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from hsbl_jax import StructuralModel
from hsbl_jax.structure.accuracy import INACCURATE, State, enriched, missing_modes
from hsbl_jax.structure.reduction import reduce_model

DOFS, MODES = 150, 6
SENSORS = sp.csr_array(np.eye(DOFS)[[40, -1]])
INTACT = State(np.ones(DOFS // 2))
# So weak a link makes a mode of its own, which the nominal model's low modes do not span.
CUT = State(np.where(np.arange(DOFS // 2) == DOFS // 2 - 1, 1e-3, 1.0))


def chain(free=False):
    drifts = np.eye(DOFS) - np.eye(DOFS, k=-1)
    drifts[0] *= not free
    parts = {f"pair {j}": 1e6 * d.T @ d for j, d in enumerate(np.split(drifts, DOFS // 2))}
    return StructuralModel(np.eye(DOFS), parts)


@pytest.mark.parametrize("free", [False, True])
def test_the_basis_grows_only_where_a_state_needs_it(free):
    model, extras = chain(free), []

    def build(extra, state):
        extras.append(extra)
        reduced = reduce_model(model, SENSORS, MODES, extra=extra)
        return reduced, reduced, [state]

    assert enriched(lambda extra: build(extra, INTACT), model, MODES)[1] == ()
    assert extras == [None]
    reduced, warnings = enriched(lambda extra: build(extra, CUT), model, MODES)
    assert not warnings
    assert extras[-1].shape == (DOFS, MODES)
    mass = np.diag(np.pad(reduced.flexibility, (len(reduced.fixed) - len(reduced.flexibility), 0)))
    stiffness = reduced.fixed + np.tensordot(CUT.stiffness, reduced.parts, 1)
    flexibility = scipy.linalg.eigvalsh(mass, stiffness)[::-1][free:MODES]
    hz = np.sqrt((1 / flexibility - reduced.shift) * np.exp(reduced.log_unit)) / (2 * np.pi)
    np.testing.assert_allclose(hz, model.modes(len(hz), CUT.stiffness)[0], rtol=1e-6)


def test_a_model_that_stays_inaccurate_is_returned_with_a_warning():
    model = chain()
    reduced = reduce_model(model, SENSORS, MODES)
    assert enriched(lambda _: ("result", reduced, [CUT]), model, MODES) == ("result", (INACCURATE,))


def test_added_masses_are_checked_too():
    model, tank = chain(), [sp.csr_array(([1.0], ([70], [70])), (DOFS, DOFS))]
    reduced = reduce_model(model, SENSORS, MODES, tank)

    def missing(size):
        return missing_modes(model, reduced, MODES, [INTACT._replace(masses=[size])], tank)

    assert missing(1.0) is None
    assert missing(300.0) is not None
