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

    centre: Any  # (x,)
    errors: Any  # (row,)
    slopes: Any  # (row, x)
    data_share: Any  # (row,): a row's variance is this times η, plus the rest of 1 over β
    tilt: Any  # (x,): the slope of −½ log |Λ|, which is there because (3) has no normaliser

    def normal_equations(self, tau: Any) -> tuple[Any, Any]:
        """The precision of x and the gradient at the centre, without the tilt, both over β."""
        weighted = self.slopes.T / (1 - self.data_share + tau * self.data_share)
        return weighted @ self.slopes, -weighted @ self.errors


class Fit(NamedTuple):
    """The MAP values of θ and of the nuisance parameters δ of Section 5."""

    theta: Any
    omega2: Any
    phi: Any
    beta: Any
    eta: Any
    rho: Any
    alpha: Any  # infinite without sparsity
    root: Any  # times its transpose, the covariance (20b) of θ


def most_probable(problem: Any, start: np.ndarray, sparse: bool) -> Fit:
    """Maximise over δ, with θ at the mean of (19). If `sparse`, `start` is also θ̂.

    `problem` is an `EigenEquation` of NumPy arrays. Cycling over the conditionals creeps,
    because φ and θ pin each other. Gauss-Newton steps with φ eliminated reach the same point.
    """
    count, equations = len(start), problem.mass.size
    x = np.r_[start, np.ones(len(problem.tests))]
    beta, alpha = FIRST_BETA, np.full(count, 1.0 if sparse else np.inf)
    shapes, frequencies = problem.shape_repeats, problem.frequency_repeats
    eta, rho = shapes.scatter / shapes.size, frequencies.scatter / frequencies.size
    pruning = False
    for iteration in range(STEPS):
        theta, omega2 = x[:count], x[count:]
        phi = _shapes(problem, omega2, theta, beta * eta)[0]
        h = problem.h(phi)
        gram = h @ h.T
        if not sparse and not iteration:
            _require_rank(gram, equations)
        root = _inverse_root(np.sqrt(beta) * h.T, np.diag(alpha**-0.5))
        covariance = root @ root.T
        fit = Fit(theta, omega2, phi, beta, eta, rho, alpha, root)

        precision, gradient = linearise(problem, fit).normal_equations(beta * eta)
        weights = np.r_[1 / alpha, problem.tests / rho]
        gradient = beta * gradient + weights * (np.r_[start, np.ones(len(omega2))] - x)
        # The added 1 only damps the step along directions that no datum sees.
        step = np.linalg.solve(beta * precision + np.diag(weights + 1), gradient)
        largest = abs(step).max()
        x = x + step * LARGEST_STEP / max(largest, LARGEST_STEP)

        # β and the noises wait for the steps to shrink, or the first misfit would pass for noise.
        if largest < 0.01 or iteration > STEPS // 6:
            error = problem.squared_error(phi, omega2, theta) + (covariance * gram).sum()
            best = equations / (error + 2 * max(problem.least_rate, 1 / beta))
            beta = min(best * (1 + 2 / equations), 2 * beta, LARGEST_BETA)
            eta = problem.shape_misfit(phi) / shapes.size
            rho = problem.frequency_misfit(omega2) / frequencies.size
        steady = abs(np.log(beta / fit.beta))
        # Pruning is for good, so it waits until θ has found its place. It is then slow to settle.
        pruning = sparse and (pruning or max(largest, steady) < 1e-3 or iteration > STEPS // 3)
        if pruning:
            alpha = covariance.diagonal() + (x[:count] - start) ** 2  # (21)
        elif max(largest, steady) < SETTLED:
            break
    return Fit._make(np.asarray(value, float) for value in fit)


def linearise(problem: Any, fit: Fit) -> Linearised:
    f = problem.f(fit.omega2, fit.theta)
    modes, dofs = fit.phi.shape
    # The cosine-sine decomposition diagonalises F'F and Γ'Γ together.
    orthogonal = np.linalg.qr(np.concatenate([f, problem.sensors], axis=1))[0]
    data_side, sines, right = np.linalg.svd(orthogonal[:, dofs:], full_matrices=False)
    equation_side = orthogonal[:, :dofs] @ right.mT
    cosines = np.linalg.norm(equation_side, axis=1)
    # An exact mode has a cosine of 0, and its direction is then its own null vector.
    exact = cosines < 1e-12
    directions = np.where(exact[:, None], fit.phi[..., None], equation_side)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    own_mode = np.eye(modes)[:, :, None] * problem.g(fit.phi)
    jacobian = np.concatenate([problem.h(fit.phi).reshape(-1, modes, dofs), -own_mode])
    slopes = sines[..., None] * (directions.mT @ jacobian.transpose(1, 2, 0))
    errors = cosines * np.einsum("mc,mck->mk", problem.shapes, data_side)

    # d log |Λ| = 2 tr(Λ⁻¹ F dF)
    product = _shapes(problem, fit.omega2, fit.theta, fit.beta * fit.eta)[1] @ f
    tilt = np.r_[
        -np.tensordot(problem.parts, product.sum(0)), np.einsum("mdd,md->m", product, problem.mass)
    ]
    centre = np.r_[fit.theta, fit.omega2]
    return Linearised(
        centre, errors.ravel(), slopes.reshape(-1, len(centre)), cosines.ravel() ** 2, tilt
    )


def _shapes(problem: Any, omega2: Any, theta: Any, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """μ and Λ⁻¹ of (27)."""
    root = _inverse_root(problem.f(omega2, theta), problem.sensors / np.sqrt(tau))
    inverse = root @ root.mT
    return (inverse @ problem.projected_shapes[..., None])[..., 0] / tau, inverse


def _inverse_root(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """W with WW' = (A'A + B'B)⁻¹, by a QR factorisation, which does not square the conditioning."""
    return np.linalg.inv(np.linalg.qr(np.concatenate([a, b], axis=-2), mode="r"))


def _require_rank(gram: np.ndarray, equations: int) -> None:
    sizes = np.sqrt(gram.diagonal()).clip(1e-10)
    rank = min(np.linalg.matrix_rank(gram / np.outer(sizes, sizes), tol=1e-12), equations - 1)
    if rank < len(gram):
        raise InputError(
            f"These modes can fix at most {rank} of the {len(gram)} stiffness parameters, and the "
            "paper's methods have no prior for the rest. Measure more modes, tie or merge "
            'substructures, or use method="collapsed".'
        )
