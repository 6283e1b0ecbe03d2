"""Sensitivity updating, by least squares and by the lasso, as it is commonly done.

Both get every usual help: modes paired by MAC, residuals weighted by the scatter, the baseline's
misfit subtracted, a free factor for the weather, and only losses allowed.
"""

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares, linear_sum_assignment, lsq_linear

from hsbl_jax.structure.matching import pairing_cost
from hsbl_jax.structure.survey import summarise


class Residual:
    """Model minus measured log ω² and unit shapes, with the Jacobian for log θ."""

    def __init__(self, model, data):
        self.mass, self.fixed = model.mass.toarray(), model.fixed_stiffness.toarray()
        self.parts = np.array([part.toarray() for part in model.parts])
        self.sensors, self.survey = data.sensor_matrix(model.dofs).toarray(), summarise(data, None)
        survey = self.survey
        frequency = survey.frequency_noise.variance / survey.frequency_count
        self.sd = np.sqrt(
            np.c_[frequency, survey.shape_noise.variance[:, None] / survey.shape_count]
        )

    def __call__(self, log_stiffness):
        parts = np.exp(log_stiffness)[:, None, None] * self.parts
        flexibility, vectors = scipy.linalg.eigh(self.mass, self.fixed + parts.sum(0))
        log_eigenvalues = -np.log(np.maximum(flexibility, 1e-30))
        seen = self.sensors @ vectors
        lengths = np.linalg.norm(seen, axis=0) + 1e-300
        cosine = self.survey.shapes @ seen / lengths
        gap = log_eigenvalues - self.survey.log_eigenvalue[:, None]
        modes, paired = linear_sum_assignment(pairing_cost(gap, cosine**2))
        sign = np.sign(cosine[modes, paired])[:, None]
        shapes = sign * (seen / lengths).T[paired]
        coupling = (vectors.T @ parts @ vectors[:, paired]).T  # (mode, model mode, substructure)
        split = 1 - flexibility / flexibility[paired, None]
        moved = -seen @ (coupling * (split / (split**2 + 1e-6))[..., None])
        moved *= (sign / lengths[paired, None])[..., None]
        moved -= shapes[..., None] * (shapes[:, None] @ moved)
        jacobian = np.concatenate([coupling[modes, paired][:, None], moved], 1)
        return np.c_[gap[modes, paired], shapes - self.survey.shapes], jacobian


def _solve(function, start, **options):
    last = {}

    def both(x):
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = function(x)
        return last[x.tobytes()]

    return least_squares(
        lambda x: both(x)[0], start, lambda x: both(x)[1], xtol=1e-4, ftol=1e-5, **options
    ).x


def _calibrated(model, before):
    residual, count = Residual(model, before), len(model.names)

    def misfit(x):
        values, jacobian = residual(x)
        return np.r_[values.ravel() / 0.01, x / 0.25], np.r_[
            jacobian.reshape(-1, count) / 0.01, np.eye(count) / 0.25
        ]

    log_stiffness = _solve(misfit, np.zeros(count))
    return residual, log_stiffness, residual(log_stiffness)[0]


def _change(model, before, after):
    """The weighted residual and Jacobian as a function of (weather, δ)."""
    old, log_stiffness, offset = model.kept.get(
        "least squares", before.fingerprint, lambda: _calibrated(model, before)
    )
    new = Residual(model, after)
    offset = offset.copy()
    offset[:, 1:] *= np.sign((old.survey.shapes * new.survey.shapes).sum(1))[:, None]
    sd = np.hypot(old.sd, new.sd)
    weather = np.broadcast_to(np.arange(sd.shape[1]) == 0, sd.shape)

    def misfit(x):
        values, jacobian = new(log_stiffness + x[1:])
        jacobian = np.dstack([weather, jacobian]) / sd[..., None]
        values = ((values - offset + x[0] * weather) / sd).ravel()
        return np.append(values, x[0] / 0.03), np.r_[
            jacobian.reshape(-1, len(x)), np.eye(1, len(x)) / 0.03
        ]

    count = len(log_stiffness)
    return misfit, (np.r_[-1, np.full(count, -5.0)], np.r_[1, np.zeros(count)])


def least_squares_loss(model, before, after):
    """The loss of each substructure. The calibration is kept between calls."""
    misfit, bounds = _change(model, before, after)
    return -np.expm1(_solve(misfit, np.full(len(bounds[0]), -0.01), bounds=bounds)[1:])


def lasso_losses(model, before, after, penalties):
    """(penalty, substructure). Since δ ≤ 0 the penalty is linear, so a step is a bounded fit."""
    misfit, bounds = _change(model, before, after)
    x, losses = np.zeros(len(bounds[0])), []
    for penalty in penalties:
        for _ in range(15):
            values, jacobian = misfit(x)
            root = scipy.linalg.cholesky(jacobian.T @ jacobian + np.eye(len(x)))
            slope = jacobian.T @ values - penalty * (np.arange(len(x)) > 0)
            target = root @ x - scipy.linalg.solve_triangular(root, slope, trans="T")
            step = lsq_linear(root, target, bounds, "bvls").x - x
            x = x + step * min(1, 0.4 / max(np.abs(step).max(), 1e-9))
            if np.abs(step).max() < 1e-3:
                break
        losses.append(-np.expm1(x[1:]))
    return np.array(losses)
