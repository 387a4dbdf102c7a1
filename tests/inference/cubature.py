"""Points that give the mean of the Hessian's even terms by brute force: an oracle for the check."""

import numpy as np

from tests.helpers import dense_scatter


def _sphere_rule(p):
    """Return Mysovskikh's rule of degree 4: a regular simplex's corners and its edges' middles."""
    corners = np.linalg.qr((np.eye(p + 1) - 1 / (p + 1))[:, :p])[0].T
    first, second = np.triu_indices(p + 1, 1)
    points = np.hstack([corners, corners[:, first] + corners[:, second]])
    weights = np.repeat([p * (7 - p), 4 * (p - 1) ** 2 / p], [p + 1, len(first)])
    return points / np.linalg.norm(points, axis=0), weights / ((p + 1) ** 2 * (p + 2))


def _radial_rule(eta, p):
    """Return two values of δ with weights: Gauss's rule for the scaled Beta δ/(1 + δ/ν)."""
    mean = p / (1 + p * eta)
    variance = 2 * mean**2 / p / (1 + (p + 2) * eta)
    skew = 2 * (1 - p * eta) / (1 + p * eta) / (1 + (p + 4) * eta)
    offsets = skew + np.array([-1, 1]) * np.sqrt(variance + skew**2)
    weights = np.abs(offsets[::-1]) / np.abs(offsets).sum()
    return (mean + offsets) / (1 - (mean + offsets) * eta), weights


def cubature(params):
    """Return the points as residuals, (n, d_1, …, d_M), and their weights, (n,)."""
    directions, on_sphere = _sphere_rule(params.mean.size)
    deltas, on_radius = _radial_rule(1 / float(params.nu), params.mean.size)
    unit = (np.linalg.cholesky(dense_scatter(params)) @ directions).T
    points = np.multiply.outer(np.sqrt(deltas), unit).reshape(-1, *params.mean.shape)
    return points, np.outer(on_radius, on_sphere).ravel()
