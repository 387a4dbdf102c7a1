"""The paper's PX-ECME and PX-AECM for matrices, in NumPy on BLAS, in float64.

The floor (0.005), the random start and the stopping rule (relative change below 1e-8, at most
1000 iterations) are the paper's. Observations lie along the middle axis, (d_c, N, d_r), so that
every product with either mode is one GEMM and needs no copy. PX-AECM forms no d × d matrix.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, polygamma

FLOOR = 0.005
NU_RANGE = (0.01, 1e6)
DENSE_UP_TO = 128  # above this length the low-rank form of Σ⁻¹ is the faster one


class Result(NamedTuple):
    log_likelihood: float
    n_iter: int
    mean: np.ndarray
    modes: list
    nu: float


def multiply(matrix, x, side):
    """Apply a matrix to the first (side 0) or last (side 1) axis of x."""
    if side == 0:
        return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
    return (x.reshape(-1, x.shape[2]) @ matrix.T).reshape(*x.shape[:2], -1)


def unfold(x, side):
    return x.reshape(len(x), -1) if side == 0 else x.reshape(-1, x.shape[2]).T


class Side:
    """One mode, with the Woodbury pieces that every use of it needs."""

    def __init__(self, loadings, psi, side):
        self.loadings, self.psi, self.side = loadings, psi, side
        self.scaled = loadings / psi[:, None]
        m = np.eye(loadings.shape[1]) + loadings.T @ self.scaled
        self.m_inverse = np.linalg.inv(m)
        self.regression = self.m_inverse @ self.scaled.T
        self.log_det = np.log(psi).sum() + np.linalg.slogdet(m)[1]

    def precision(self):
        return np.diag(1 / self.psi) - self.scaled @ self.regression

    def solve(self, x):
        if len(self.psi) <= DENSE_UP_TO:
            return multiply(self.precision(), x, self.side)
        out = x / (self.psi[:, None, None] if self.side == 0 else self.psi)
        out -= multiply(self.scaled, multiply(self.regression, x, self.side), self.side)
        return out


def distances(by_col, by_row):
    return np.einsum("inj,inj->n", by_col, by_row)


def log_likelihood(delta, modes, nu):
    p = len(modes[0].psi) * len(modes[1].psi)
    log_det = sum(p / len(mode.psi) * mode.log_det for mode in modes)
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * np.log(np.pi * nu) - log_det / 2
    return len(delta) * constant - (nu + p) / 2 * np.log1p(delta / nu).sum()


def root(slope):
    low, high = NU_RANGE
    if slope(high) > 0:
        return high
    return np.exp(brentq(lambda t: slope(np.exp(t)), np.log(low), np.log(high), xtol=1e-8))


def gamma_gap(x):
    return np.log(x / 2) - digamma(x / 2)


def ecme_mode(mode, s):
    """The eigenvector step for the loadings, then one sweep over the uniquenesses."""
    q, psi = mode.loadings.shape[1], mode.psi.copy()
    scale = np.sqrt(psi)
    s = s / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(s)
    values, vectors = np.maximum(values[-q:], 1), vectors[:, -q:]
    inverse = np.eye(len(psi)) - (vectors * (1 - 1 / values)) @ vectors.T
    for i in range(len(psi)):
        b = inverse[i].copy()
        omega = max((b @ s @ b - b[i]) / b[i] ** 2, FLOOR / psi[i] - 1)
        psi[i] *= 1 + omega
        inverse -= (omega / (1 + omega * b[i]) * b)[:, None] * b
    return Side(scale[:, None] * vectors * np.sqrt(values - 1), psi, mode.side)


def aecm_mode(mode, residual, solved, tau):
    """One cycle's regression step; `solved` is the residual times the other mode's Σ⁻¹."""
    side = mode.side
    count = residual.size / len(mode.psi)
    weighted = unfold(solved * tau[:, None], side)
    cross = weighted @ unfold(multiply(mode.regression, residual, side), side).T / count
    loadings = np.linalg.solve(mode.m_inverse + mode.regression @ cross, cross.T).T
    diagonal = np.einsum("ik,ik->i", weighted, unfold(residual, side)) / count
    return Side(loadings, np.maximum(diagonal - (cross * loadings).sum(1), FLOOR), side)


def weighted_mean(x, tau):
    return (tau @ x)[:, None] / tau.sum()


def px_ecme_step(x, modes, nu, delta):
    (d_c, _, d_r), (col, row) = x.shape, modes
    p = d_c * d_r
    tau = (nu + p) / (nu + delta)
    mean = weighted_mean(x, tau)
    residual = x - mean
    weighted = residual * (tau / tau.sum())[:, None]
    col = ecme_mode(col, unfold(row.solve(residual), 0) @ unfold(weighted, 0).T / d_r)
    by_col = col.solve(residual)
    row = ecme_mode(row, unfold(by_col, 1) @ unfold(weighted, 1).T / d_c)
    delta = distances(by_col, row.solve(residual))

    def slope(nu):
        tau = (nu + p) / (nu + delta)
        return gamma_gap(nu) - gamma_gap(nu + p) + 1 + (np.log(tau) - tau).sum() / len(tau)

    return mean, [col, row], root(slope), delta


def px_aecm_step(x, modes, nu, delta):
    col, row = modes
    p = x.shape[0] * x.shape[2]
    tau = (nu + p) / (nu + delta)
    alpha, mean = tau.mean(), weighted_mean(x, tau)
    offset = np.log(tau / alpha).mean() - gamma_gap(nu + p)
    nu = root(lambda nu: gamma_gap(nu) + offset)
    col = Side(col.loadings / np.sqrt(alpha), col.psi / alpha, 0)
    residual = x - mean
    by_row = row.solve(residual)
    tau = (nu + p) / (nu + distances(col.solve(residual), by_row))
    col = aecm_mode(col, residual, by_row, tau)
    by_col = col.solve(residual)
    tau = (nu + p) / (nu + distances(by_col, by_row))
    row = aecm_mode(row, residual, by_col, tau)
    return mean, [col, row], nu, distances(by_col, row.solve(residual))


STEPS = {"px-ecme": px_ecme_step, "px-aecm": px_aecm_step}


def fit(x, ranks, method="px-ecme", tol=1e-8, max_iter=1000, seed=0) -> Result:
    """Fit x of shape (N, d_c, d_r)."""
    rng = np.random.default_rng(seed)
    x = np.ascontiguousarray(np.swapaxes(x, 0, 1), dtype=float)
    modes = [
        Side(rng.standard_normal((d, q)), np.ones(d), side)
        for side, (d, q) in enumerate(zip(x.shape[::2], ranks, strict=True))
    ]
    residual, nu = x - x.mean(1, keepdims=True), 10.0
    delta = distances(modes[0].solve(residual), modes[1].solve(residual))
    value = log_likelihood(delta, modes, nu)
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        mean, modes, nu, delta = STEPS[method](x, modes, nu, delta)
        previous, value = value, log_likelihood(delta, modes, nu)
        if abs(1 - previous / value) < tol:
            break
    return Result(value, n_iter, mean[:, 0], modes, nu)


def standard_errors(result: Result, n: int) -> np.ndarray:
    """Errors from the paper's information matrix, in the order of `tbfa_jax.to_vector`."""
    nu, p = result.nu, result.mean.size
    first = result.modes[0].psi[0]
    products, variances = [], []
    for mode, scale in zip(result.modes, (1 / first, first), strict=True):
        d, q = mode.loadings.shape
        triangle = np.linalg.qr(mode.loadings.T, mode="r").T * np.sqrt(scale)
        columns, rows = np.triu_indices(q, m=d)
        half = np.eye(d)[rows, :, None] * triangle.T[columns, None, :]
        diagonal = (np.eye(d)[:, :, None] * np.eye(d)[:, None, :])[1 - mode.side :]
        products.append(mode.precision() / scale @ np.vstack([half + half.mT, diagonal]))
        variances.append(scale * ((mode.loadings**2).sum(1) + mode.psi))
    traces = [np.trace(a, axis1=1, axis2=2) for a in products]
    within = [p / a.shape[1] * a.reshape(len(a), -1) @ a.mT.reshape(len(a), -1).T for a in products]
    shared = np.outer(*traces)
    total = np.concatenate([p / a.shape[1] * t for a, t in zip(products, traces, strict=True)])
    blocks = np.block([[within[0], shared], [shared.T, within[1]]])
    scatter = (nu + p) * blocks - np.outer(total, total)
    edge = -total[:, None] / ((nu + p) * (nu + p + 2))
    corner = (polygamma(1, nu / 2) - polygamma(1, (nu + p) / 2)) / 4
    corner -= p * (nu + p + 4) / (2 * nu * (nu + p) * (nu + p + 2))
    information = np.block([[scatter / (2 * (nu + p + 2)), edge], [edge.T, corner]])
    of_mean = np.outer(*variances).ravel() * (nu + p + 2) / (nu + p)
    return np.sqrt(np.concatenate([of_mean, np.diag(np.linalg.inv(information))]) / n)
