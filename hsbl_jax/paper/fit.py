"""The most probable point of the paper's model, and the likelihood near it, in NumPy.

It is the whole of the fast algorithm, and gives the two samplers their starts and proposals.
"""

from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.errors import InputError

STEPS = 300
LARGEST_STEP = 0.1
SETTLED = 1e-6
FIRST_BETA = 100.0  # as in Algorithm 1
LARGEST_BETA = 1e12  # past this, with no floor on b₀, float64 cannot factor (14b)


class Linearised(NamedTuple):
    """The shapes' likelihood of x = (θ, ω²) with φ integrated out, to first order about a point.

    It is a product of Gaussians in `errors + slopes @ (x − centre)`, for any β and η.
    """

    errors: Any  # (row,)
    slopes: Any  # (row, x)
    data_share: Any  # (row,): a row's variance is this times η, plus the rest of 1 over β

    def normal_equations(self, tau: Any) -> tuple[Any, Any]:
        """The precision of x and the gradient at the centre, both over β."""
        weighted = self.slopes.T / (1 - self.data_share + tau * self.data_share)
        return weighted @ self.slopes, -weighted @ self.errors

    def equations_tested(self, tau: float, spread: np.ndarray) -> float:
        """The degrees of freedom of the equation error. `spread` is β times the covariance of x."""
        variance = 1 - self.data_share + tau * self.data_share
        fitted = ((self.slopes @ spread) * self.slopes).sum(1) / variance
        return (1 - self.data_share) / variance @ (1 - fitted).clip(0)


class Fit(NamedTuple):
    """The MAP values of θ and of the nuisance parameters δ of Section 5."""

    theta: Any
    omega2: Any
    phi: Any
    beta: Any
    eta: Any
    rho: Any
    alpha: Any  # infinite without sparsity
    root: Any  # upper triangular. Times its transpose, it is the covariance of θ


def most_probable(problem: Any, start: np.ndarray, sparse: bool, integrated: bool) -> Fit:
    """Maximise over δ, with θ at the mean of (19). If `sparse`, `start` is also θ̂.

    `problem` is an `EigenEquation` of NumPy arrays. Cycling over the conditionals creeps,
    because φ and θ pin each other. Gauss-Newton steps with φ eliminated reach the same point.
    If `integrated`, then β, α and θ's covariance allow for the doubt about φ and ω². Otherwise
    those are taken as known, as in the paper.
    """
    count, priors = len(start), problem.priors
    x = np.r_[start, np.ones(len(problem.tests))]
    beta, alpha = FIRST_BETA, np.full(count, 1.0 if sparse else np.inf)
    shapes, frequencies = problem.shape_repeats, problem.frequency_repeats
    eta, rho = shapes.scatter / shapes.size, frequencies.scatter / frequencies.size
    pruning = False
    for iteration in range(STEPS):
        theta, omega2 = x[:count], x[count:]
        phi = expand_shapes(problem, omega2, theta, beta * eta)[0]
        h = problem.h(phi)
        if not sparse and not iteration:
            _require_rank(h)
        linearised = linearise(problem, phi, omega2, theta)
        weights, targets = _pseudo_data(priors.spread, theta, start, alpha)
        step, spread = _newton_step(
            linearised.normal_equations(beta * eta),
            beta,
            np.r_[weights, problem.tests / rho],
            np.r_[targets - theta, 1 - omega2],
        )
        error = problem.squared_error(phi, omega2, theta)
        if integrated:
            root = np.linalg.cholesky(spread[:count, :count][::-1, ::-1])[::-1, ::-1]
            equations = linearised.equations_tested(beta * eta, beta * spread)
        else:
            root = _inverse_root(np.sqrt(beta) * h, np.diag(np.sqrt(weights)))  # (20b)
            equations, error = len(h), error + ((h @ root) ** 2).sum()
        fit = Fit(theta, omega2, phi, beta, eta, rho, alpha, root)

        largest = abs(step).max()
        x = x + step * LARGEST_STEP / max(largest, LARGEST_STEP)
        if priors.spread is not None:
            x[:count] = np.maximum(x[:count], theta / 2)
        # β and the noises wait for the steps to shrink, or the first misfit would pass for noise.
        if largest < 0.01 or iteration > STEPS // 6:
            best = (equations + 2) / (error + 2 * max(priors.least_rate, 1 / beta))
            beta = min(best, 2 * beta, LARGEST_BETA)
            eta = problem.shape_misfit(phi) / shapes.size
            rho = problem.frequency_misfit(omega2) / frequencies.size
        unrest = max(largest, abs(np.log(beta / fit.beta)))
        if unrest < SETTLED and pruning == sparse:
            break
        # Pruning is for good, so it waits until θ has found its place.
        pruning = sparse and (pruning or unrest < 1e-3 or iteration > STEPS // 3)
        if pruning:
            alpha = (root**2).sum(1) + (x[:count] - start) ** 2 + priors.least_change  # (21)
    return Fit._make(np.asarray(value, float) for value in fit)


def _pseudo_data(
    spread: Any, theta: np.ndarray, anchor: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The precisions and means of θ's prior: (11), or a log-normal as a Gaussian about `theta`."""
    if spread is None:
        return 1 / alpha, anchor
    return (spread * theta) ** -2, theta * (1 - np.log(theta))


def _newton_step(
    shapes: tuple[np.ndarray, np.ndarray], beta: float, weights: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step in x = (θ, ω²), and its covariance. x has direct data, with `weights` and `gaps`."""
    precision, gradient = shapes
    # The added 1 only damps the step along directions that no datum sees.
    root = np.linalg.inv(np.linalg.cholesky(beta * precision + np.diag(weights + 1)))
    covariance = root.T @ root
    return covariance @ (beta * gradient + weights * gaps), covariance


def linearise(problem: Any, phi: np.ndarray, omega2: np.ndarray, theta: np.ndarray) -> Linearised:
    f = problem.f(omega2, theta)
    modes, dofs = phi.shape
    # The cosine-sine decomposition diagonalises F'F and Γ'Γ together.
    orthogonal = np.linalg.qr(np.concatenate([f, problem.sensors], axis=1))[0]
    data_side, sines, right = np.linalg.svd(orthogonal[:, dofs:], full_matrices=False)
    equation_side = orthogonal[:, :dofs] @ right.mT
    cosines = np.linalg.norm(equation_side, axis=1)
    # An exact mode has a cosine of 0, and its direction is then its own null vector.
    exact = cosines < 1e-12
    directions = np.where(exact[:, None], phi[..., None], equation_side)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    own_mode = np.eye(modes)[:, :, None] * problem.g(phi)
    jacobian = np.concatenate([problem.h(phi).T.reshape(-1, modes, dofs), -own_mode])
    slopes = sines[..., None] * (directions.mT @ jacobian.transpose(1, 2, 0))
    errors = cosines * np.einsum("mc,mck->mk", problem.shapes, data_side)

    return Linearised(errors.ravel(), slopes.reshape(errors.size, -1), cosines.ravel() ** 2)


def expand_shapes(
    problem: Any, omega2: Any, theta: Any, tau: float
) -> tuple[np.ndarray, np.ndarray]:
    """μ and Λ⁻¹ of (27)."""
    root = _inverse_root(problem.f(omega2, theta), problem.sensors / np.sqrt(tau))
    inverse = root @ root.mT
    return (inverse @ problem.bordered_gram[:, :-1, -1:])[..., 0] / tau, inverse


def _inverse_root(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """W with WW' = (A'A + B'B)⁻¹, by a QR factorisation, which does not square the conditioning."""
    return np.linalg.inv(np.linalg.qr(np.concatenate([a, b], axis=-2), mode="r"))


def _require_rank(h: np.ndarray) -> None:
    gram, equations = h.T @ h, len(h)
    sizes = np.sqrt(gram.diagonal()).clip(1e-10)
    rank = min(np.linalg.matrix_rank(gram / np.outer(sizes, sizes), tol=1e-12), equations - 1)
    if rank < len(gram):
        raise InputError(
            f"These modes can fix at most {rank} of the {len(gram)} stiffness parameters, and the "
            "paper's methods have next to no prior for the rest. Measure more modes, tie or "
            'merge substructures, or use method="collapsed".'
        )
