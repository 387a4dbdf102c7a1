"""How many independent units a regression coefficient rests on. It runs in NumPy, on the host.

A unit is a cluster if there are any, and otherwise an observation. X is the design with its rows
times the roots of their weights, made orthonormal, and X_g its rows in unit g. The eigenvalues of
P_g = X_g'X_g are that unit's leverages.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from tbfa_jax.inference.dependence import BARTLETT_DF, LEAST_DF, MOST_LEVERAGE, Dependence

_MOST_UNSEEN = 0.05  # of a coefficient's variance; leaving it out shortens the error by 2.5%


class Basis(NamedTuple):
    """A design in which the covariates' offsets and units cost no digits."""

    design: np.ndarray  # ones, and then centred and uncorrelated covariates, (N, 1 + k)
    contrasts: np.ndarray  # take its coefficients to the user's intercept and slopes


class Support(NamedTuple):
    """For the intercept and the k slopes. Degrees of freedom are NaN where there is no error."""

    basis: Basis
    adjusted: np.ndarray | None  # for clusters, the design whose scores give CR2, (N, 1 + k)
    df: np.ndarray  # (1 + k,)
    cell_df: np.ndarray  # lower in a cell that whole clusters lack, (1 + k, p)


def centred_basis(covariates: np.ndarray, weights: np.ndarray) -> Basis:
    shares = weights / weights.sum()
    near = covariates[shares.argmax()]  # subtracting it is exact, however large the offset
    shift = shares @ (covariates - near)
    centred = covariates - near - shift
    whitening = np.linalg.inv(np.linalg.qr(centred * np.sqrt(shares)[:, None], "r"))
    contrasts = scipy.linalg.block_diag(1.0, whitening)
    contrasts[0, 1:] = -(near + shift) @ whitening
    return Basis(np.column_stack([np.ones(len(shares)), centred @ whitening]), contrasts)


def unit_sums(units: np.ndarray, multipliers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Σ multiplier_n row_n over each unit's observations, (units, columns)."""
    return scipy.sparse.csr_array((multipliers, (units, np.arange(len(units))))) @ rows


def projection_terms(
    along: np.ndarray, covariances: np.ndarray, middle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """L and R for which y_g'(I − XX')Ω(I − XX')y_h = y_g'Ωy_h + L_g·R_h.

    The rows of `along` are X'y_g, those of `covariances` are X'Ωy_g, and `middle` is X'ΩX.
    """
    return np.hstack([along @ middle - covariances, -along]), np.hstack([along, covariances])


def _adjust(x: np.ndarray, counts: np.ndarray, clusters: np.ndarray | None) -> list[np.ndarray]:
    """Each row times (I − P_g)^-½, and its part along the directions that unit g alone decides.

    The first equals (I − X_g X_g')^-½ X_g, which is Bell and McCaffrey's adjustment. In those
    directions the residuals are zero, and say nothing of their own variance.
    """
    if clusters is None:
        leverage = (x**2).sum(1, keepdims=True)
        return [
            x / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE)),
            x * (leverage > MOST_LEVERAGE),
        ]
    adjusted, unseen = np.empty_like(x), np.empty_like(x)
    for rows in np.split(np.argsort(clusters), np.cumsum(np.bincount(clusters))[:-1]):
        _, roots, axes = np.linalg.svd(x[rows] * np.sqrt(counts[rows, None]), full_matrices=False)
        along = x[rows] @ axes.T
        adjusted[rows] = along / np.sqrt(1 - np.minimum(roots**2, MOST_LEVERAGE)) @ axes
        unseen[rows] = along * (roots**2 > MOST_LEVERAGE) @ axes
    return [adjusted, unseen]


def _adjusted_and_df(
    basis: Basis, tau: np.ndarray, dependence: Dependence
) -> tuple[np.ndarray, np.ndarray]:
    """Satterthwaite's (tr Γ)²/tr Γ², where Γ is the covariance of the units' adjusted scores.

    As in Bell and McCaffrey (2002), Γ is that of independent observations.
    """
    counts, clusters = np.asarray(dependence.counts, float), dependence.clusters
    given = dependence.sampling_weights
    sampling = np.ones(len(tau)) if given is None else np.asarray(given, float)
    roots = np.sqrt(sampling * tau * (counts > 0))[:, None]
    triangle = np.linalg.qr(basis.design * roots * np.sqrt(counts)[:, None], "r")
    whitening = np.linalg.pinv(triangle)
    x = basis.design * roots @ whitening
    adjusted, unseen = _adjust(x, counts, None if clusters is None else np.asarray(clusters))
    # A frequency repeats a unit of one observation, or an observation within its cluster.
    units, within, copies = np.arange(len(x)), np.ones(len(x)), counts
    if clusters is not None:
        units, within, copies = np.asarray(clusters), counts, np.ones(clusters.max() + 1)
    middle, df = x.T * (counts * sampling) @ x, []
    for contrast in basis.contrasts @ whitening:
        y = adjusted @ contrast
        own = np.bincount(units, within * sampling * y**2)
        left, right = projection_terms(
            unit_sums(units, within * y, x), unit_sums(units, within * sampling * y, x), middle
        )
        shared, product = (left * right).sum(1), right.T * copies @ left
        squares = copies @ (own**2 + 2 * own * shared) + (product * product.T).sum()
        seen = counts @ (unseen @ contrast) ** 2 <= _MOST_UNSEEN * (contrast @ contrast)
        df.append((copies @ (own + shared)) ** 2 / squares if seen and squares > 0 else np.nan)
    least = 0 if clusters is None else LEAST_DF
    design = np.divide(adjusted @ triangle, roots, out=np.zeros_like(x), where=roots > 0)
    return design, np.where(np.array(df) >= least, df, np.nan)


def support_of(
    covariates: np.ndarray, tau: np.ndarray, observed: np.ndarray, dependence: Dependence
) -> Support:
    """For covariates (N, k), robust weights (N,) and the mask of observed cells, (N, p)."""
    weights = dependence.host_weights()
    tau = np.where(weights > 0, tau, 0)  # a weightless observation may lie anywhere
    basis = centred_basis(np.asarray(covariates, float), weights)
    adjusted, df = _adjusted_and_df(basis, tau, dependence)
    cell_df = np.repeat(df[:, None], observed.shape[1], 1)
    if dependence.clusters is None:
        return Support(basis, None, df, cell_df)
    clusters = np.asarray(dependence.clusters)
    present = unit_sums(clusters, weights, observed) > 0
    patterns, pattern_of = np.unique(present.T, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        if (pattern != present.any(1)).any():
            fewer = _adjusted_and_df(basis, tau * pattern[clusters], dependence)[1]
            cell_df[:, pattern_of.ravel() == number] = np.minimum(df, fewer)[:, None]
    return Support(basis, adjusted, df, cell_df)


def in_windows(support: Support, lags: int, dependence: Dependence) -> Support:
    """Count windows of lags + 1 neighbours as units, as clusters are counted.

    The scores of a level sum to zero, so within one window they say nothing of its variance.
    """
    if not lags:
        return support
    places, df = np.arange(len(dependence.counts)), support.df
    for shift in (0, (lags + 1) // 2):  # wherever the windows begin
        numbers: Any = (places + shift) // (lags + 1)
        windows = dependence._replace(clusters=numbers)
        of_windows = _adjusted_and_df(support.basis, np.ones(len(places)), windows)[1]
        df = np.minimum(df, BARTLETT_DF * of_windows)
    return support._replace(df=df, cell_df=np.minimum(support.cell_df, df[:, None]))
