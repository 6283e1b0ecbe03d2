"""Algorithms 1 and 2 as Huang, Beck and Li print them, in dense NumPy, with misprints corrected.

They are the reference of the tests and the baseline of `sweeps`. Products that do not change are
formed once. The problem's floors on b₀ and α are kept, since the chains otherwise fail.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hsbl_jax.paper.eigen_equation import EigenEquation, Repeats


class Conditional(NamedTuple):
    """N(mean, scale), or a Student-t if `freedom` is finite."""

    mean: np.ndarray
    scale: np.ndarray
    learned: np.ndarray  # the hyperparameter after the last pass
    freedom: float = np.inf

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        step = np.linalg.cholesky(self.scale) @ rng.standard_normal(len(self.mean))
        if np.isfinite(self.freedom):
            step /= np.sqrt(rng.chisquare(self.freedom) / self.freedom)
        return self.mean + step


class Printed:
    """The paper's matrices, whole, in the library's dimensionless coordinates."""

    def __init__(self, problem: EigenEquation):
        self.K0, self.Kj = problem.fixed, problem.parts
        self.floor, self.least_change = (
            float(problem.priors.least_rate),
            float(problem.priors.least_change),
        )
        self.M = np.array([np.diag(row) for row in problem.mass])  # scaled for each mode
        self.Nm, self.Nd = problem.mass.shape
        gamma, roots = block_diag(*problem.sensors), np.sqrt(problem.tests)
        self.Gamma, self.psi = _tests(gamma, problem.shapes.ravel(), problem.shape_repeats)
        self.T, self.w2 = _tests(np.diag(roots), roots, problem.frequency_repeats)
        self.GammaGamma, self.Gammapsi = self.Gamma.T @ self.Gamma, self.Gamma.T @ self.psi
        self.TT, self.Tw2 = self.T.T @ self.T, self.T.T @ self.w2

    def K(self, theta):  # (1)
        return self.K0 + np.tensordot(theta, self.Kj, 1)

    def Hb(self, phi, omega2):  # (7a)
        modes = phi.reshape(self.Nm, self.Nd, 1)
        H = (self.Kj[:, None] @ modes).reshape(len(self.Kj), -1).T
        return H, ((omega2[:, None, None] * self.M - self.K0) @ modes).ravel()

    def Gc(self, phi, theta):  # (7b)
        modes = phi.reshape(self.Nm, self.Nd, 1)
        return _block_diagonal(self.M @ modes), (self.K(theta) @ modes).ravel()

    def F(self, omega2, theta):  # (7c)
        return _block_diagonal(self.K(theta) - omega2[:, None, None] * self.M)

    def gaussian_phi(self, omega2, theta, beta, eta, passes):
        F = self.F(omega2, theta)
        FF = F.T @ F
        for _ in range(passes):
            Sigma = np.linalg.inv(beta * FF + self.GammaGamma / eta)  # (14b)
            mu = Sigma @ self.Gammapsi / eta  # (14a)
            misfit = _square(self.psi - self.Gamma @ mu)
            eta = (np.vdot(Sigma, self.GammaGamma) + misfit) / len(self.psi)  # (15)
        return Conditional(mu, Sigma, eta)

    def gaussian_omega2(self, phi, theta, beta, rho, passes):
        G, c = self.Gc(phi, theta)
        GG, Gc = G.T @ G, G.T @ c
        for _ in range(passes):
            Sigma = np.linalg.inv(self.TT / rho + beta * GG)  # (17b)
            mu = Sigma @ (beta * Gc + self.Tw2 / rho)  # (17a)
            rho = (np.vdot(Sigma, self.TT) + _square(self.w2 - self.T @ mu)) / len(self.w2)  # (18)
        return Conditional(mu, Sigma, rho)

    def gaussian_theta(self, phi, omega2, anchor, beta, passes):
        H, b = self.Hb(phi, omega2)
        HH, Hb, alpha = H.T @ H, H.T @ b, np.ones(H.shape[1])
        if anchor is None:
            Sigma = np.linalg.inv(beta * HH)
            return Conditional(Sigma @ (beta * Hb), Sigma, alpha)
        for _ in range(passes):
            Sigma = np.linalg.inv(beta * HH + np.diag(1 / alpha))  # (20b)
            mu = Sigma @ (beta * Hb + anchor / alpha)  # (20a)
            alpha = Sigma.diagonal() + (anchor - mu) ** 2 + self.least_change  # (21)
        return Conditional(mu, Sigma, alpha)

    def gaussian_beta(self, phi, omega2, theta, jeffreys=False):
        error = _square(self.F(omega2, theta) @ phi)
        a0, b0 = self._prior(error, len(phi), jeffreys)  # (25)
        return a0 + len(phi) / 2, b0 + error / 2  # (23)

    def student_phi(self, omega2, theta, tau, passes, jeffreys=False):
        F, K = self.F(omega2, theta), len(self.psi)
        FF = F.T @ F
        for _ in range(passes):
            inverse = np.linalg.inv(self.GammaGamma / tau + FF)  # (27b)
            mu = inverse @ self.Gammapsi / tau  # (27a)
            misfit = _square(self.psi - self.Gamma @ mu)
            a, b = self._shape_and_rate(misfit / tau + _square(F @ mu), K, jeffreys)  # (27c-e)
            tau = (np.vdot(inverse, self.GammaGamma) + a * misfit / b) / K  # (28)
        return Conditional(mu, b / a * inverse, tau, 2 * a)

    def student_omega2(self, phi, theta, upsilon, passes, jeffreys=False):
        (G, c), K = self.Gc(phi, theta), len(self.w2)
        GG, Gc = G.T @ G, G.T @ c
        for _ in range(passes):
            inverse = np.linalg.inv(self.TT / upsilon + GG)  # (30b)
            mu = inverse @ (Gc + self.Tw2 / upsilon)  # (30a)
            misfit = _square(self.w2 - self.T @ mu)
            squares = misfit / upsilon + _square(G @ mu - c)
            a, b = self._shape_and_rate(squares, len(phi) + K - self.Nm, jeffreys)  # (30c-e)
            upsilon = (np.vdot(inverse, self.TT) + a * misfit / b) / K  # (31)
        return Conditional(mu, b / a * inverse, upsilon, 2 * a)

    def student_theta(self, phi, omega2, anchor, gamma, passes, jeffreys=False):
        H, r = self.Hb(phi, omega2)
        HH, Hr = H.T @ H, H.T @ r
        if anchor is None:
            inverse = np.linalg.inv(HH)
            mu = inverse @ Hr
            a, b = self._shape_and_rate(_square(H @ mu - r), len(phi) - len(mu), jeffreys)
            return Conditional(mu, b / a * inverse, gamma, 2 * a)
        for _ in range(passes):
            inverse = np.linalg.inv(np.diag(1 / gamma) + HH)  # (33b)
            mu = inverse @ (Hr + anchor / gamma)  # (33a)
            squares = ((anchor - mu) ** 2 / gamma).sum() + _square(H @ mu - r)
            a, b = self._shape_and_rate(squares, len(phi), jeffreys)  # (33c-e)
            gamma = inverse.diagonal() + a * ((anchor - mu) ** 2 + self.least_change) / b  # (34)
        return Conditional(mu, b / a * inverse, gamma, 2 * a)

    def algorithm_1(self, rng, references, sweeps, passes):
        """The draws of θ in monitoring, from these (draw, substructure) draws of θ_u."""
        omega2, theta, beta, eta, rho = np.ones(self.Nm), references[0], 100.0, 1e-4, 1e-4
        for anchor in rng.choice(references, sweeps):
            law = self.gaussian_phi(omega2, theta, beta, eta, passes)
            phi, eta = law.draw(rng), law.learned
            law = self.gaussian_omega2(phi, theta, beta, rho, passes)
            omega2, rho = law.draw(rng), law.learned
            shape, rate = self.gaussian_beta(phi, omega2, theta)
            beta = rng.gamma(shape) / rate
            theta = self.gaussian_theta(phi, omega2, anchor, beta, passes).draw(rng)
            yield theta

    def algorithm_2(self, rng, references, sweeps, passes):
        omega2, theta, tau, upsilon = np.ones(self.Nm), references[0], 1.0, 1.0
        wide = np.full(len(theta), 1e6)
        for anchor in rng.choice(references, sweeps):
            law = self.student_phi(omega2, theta, tau, passes)
            phi, tau = law.draw(rng), law.learned
            law = self.student_omega2(phi, theta, upsilon, passes)
            omega2, upsilon = law.draw(rng), law.learned
            theta = self.student_theta(phi, omega2, anchor, wide, passes).draw(rng)
            yield theta

    def _prior(self, squares, count, jeffreys):
        return (0, self.floor) if jeffreys else (1, max(squares / count, self.floor))

    def _shape_and_rate(self, squares, count, jeffreys):
        a0, b0 = self._prior(squares, count, jeffreys)
        return a0 + count / 2, b0 + squares / 2


def _tests(picks: np.ndarray, means: np.ndarray, repeats: Repeats) -> tuple[np.ndarray, np.ndarray]:
    """A row of Γ or T, and a datum, for each number of each test. They have these statistics."""
    source = np.resize(np.flatnonzero(picks.any(1)), round(float(repeats.size)))
    counts = np.bincount(source)[source]
    noise = np.random.default_rng(0).standard_normal(len(source))
    noise -= np.bincount(source, noise)[source] / counts
    noise *= np.sqrt(repeats.scatter / _square(noise))
    return picks[source] / np.sqrt(counts)[:, None], means[source] / np.sqrt(counts) + noise


def _square(vector):
    return vector @ vector


def _block_diagonal(blocks):
    """As `scipy.linalg.block_diag`, without its overhead."""
    count, rows, columns = blocks.shape
    whole = np.zeros((count, rows, count, columns))
    whole[np.arange(count), :, np.arange(count)] = blocks
    return whole.reshape(count * rows, -1)
