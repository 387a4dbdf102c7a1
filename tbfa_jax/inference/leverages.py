"""How many independent units a regression coefficient rests on. It runs in NumPy, on the host.

That number gives the degrees of freedom of the coefficient's confidence limits. A *unit* is a
cluster if there are any, and otherwise an observation. X is the design with its rows times the
roots of their weights, made orthonormal, and X_g its rows in unit g. The eigenvalues of
P_g = X_g'X_g are that unit's leverages.
"""

from typing import NamedTuple

import numpy as np
import scipy

from tbfa_jax.inference.dependence import BARTLETT_DF, LEAST_DF, MOST_LEVERAGE, Dependence
from tbfa_jax.numerics.backends import Tensor

# The share of a coefficient's variance that the residuals may fail to show. Leaving that much out
# shortens its standard error by 2.5%.
_MOST_UNSEEN = 0.05


class Basis(NamedTuple):
    """A design in which the covariates' offsets and units cost no digits."""

    design: np.ndarray  # ones, and then centred and uncorrelated covariates, (N, 1 + k)
    contrasts: np.ndarray  # take its coefficients to the user's intercept and slopes


class RegressionSupport(NamedTuple):
    """What the standard errors of an intercept and k slopes rest on.

    Degrees of freedom are NaN where the data give no standard error.
    """

    basis: Basis
    # For clusters, the design whose scores give Bell and McCaffrey's CR2 sandwich, (N, 1 + k).
    adjusted: np.ndarray | None
    df: np.ndarray  # (1 + k,)
    cell_df: np.ndarray  # lower in a cell that whole clusters lack, (1 + k, p)


def centred_basis(covariates: np.ndarray, weights: np.ndarray) -> Basis:
    """Centre and whiten covariates, (N, k), under these weights, (N,), and add an intercept."""
    shares = weights / weights.sum()
    reference = covariates[shares.argmax()]  # subtracting it is exact, however large the offset
    shift = shares @ (covariates - reference)
    centred = covariates - reference - shift
    whitening = np.linalg.inv(np.linalg.qr(centred * np.sqrt(shares)[:, None], "r"))
    contrasts = scipy.linalg.block_diag(1.0, whitening)
    contrasts[0, 1:] = -(reference + shift) @ whitening
    return Basis(np.column_stack([np.ones(len(shares)), centred @ whitening]), contrasts)


def unit_sums(units: np.ndarray, multipliers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return Σ multiplier_n row_n over each unit's observations, (units, columns).

    `units` numbers each observation's unit, (N,), and `rows` is (N, columns).
    """
    return scipy.sparse.csr_array((multipliers, (units, np.arange(len(units))))) @ rows


def projection_terms(
    along: np.ndarray, covariances: np.ndarray, middle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what projecting off the design adds to the covariances of vectors y_g, as two factors.

    For errors with the covariance Ω, they are the L and R, with a row for each g, for which
    y_g'(I − XX')Ω(I − XX')y_h = y_g'Ωy_h + L_g·R_h. The rows of `along` are X'y_g, those of
    `covariances` are X'Ωy_g, and `middle` is X'ΩX.
    """
    return np.hstack([along @ middle - covariances, -along]), np.hstack([along, covariances])


def _adjust_for_leverage(
    x: np.ndarray, counts: np.ndarray, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row of X times (I − P_g)^-½, and the row's unseen part. Both are (N, 1 + k).

    The first equals (I − X_g X_g')^-½ X_g, which is Bell and McCaffrey's adjustment. The unseen
    part lies along the directions that unit g alone decides. There the residuals are zero, and say
    nothing of their variance.
    """
    if clusters is None:
        leverage = (x**2).sum(1, keepdims=True)
        return x / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE)), x * (leverage > MOST_LEVERAGE)
    adjusted, unseen = np.empty_like(x), np.empty_like(x)
    rows_by_cluster = np.split(np.argsort(clusters), np.cumsum(np.bincount(clusters))[:-1])
    for rows in rows_by_cluster:
        _, roots, axes = np.linalg.svd(x[rows] * np.sqrt(counts[rows, None]), full_matrices=False)
        leverages, along = roots**2, x[rows] @ axes.T
        adjusted[rows] = along / np.sqrt(1 - np.minimum(leverages, MOST_LEVERAGE)) @ axes
        unseen[rows] = along * (leverages > MOST_LEVERAGE) @ axes
    return adjusted, unseen


def _adjusted_design_and_df(
    basis: Basis, tau: np.ndarray, dependence: Dependence
) -> tuple[np.ndarray, np.ndarray]:
    """Return the design for CR2, (N, 1 + k), and each coefficient's degrees of freedom, (1 + k,).

    Those are Satterthwaite's (tr Γ)²/tr Γ², where Γ is the covariance of the units' adjusted
    scores. As in Bell and McCaffrey (2002), Γ is that of independent observations.
    """
    n, counts = len(tau), np.asarray(dependence.counts, float)
    clusters = None if dependence.clusters is None else np.asarray(dependence.clusters)
    sampling = np.ones(n)
    if dependence.sampling_weights is not None:
        sampling = np.asarray(dependence.sampling_weights, float)
    root_weights = np.sqrt(sampling * tau * (counts > 0))[:, None]
    triangle = np.linalg.qr(basis.design * root_weights * np.sqrt(counts)[:, None], "r")
    whitening = np.linalg.pinv(triangle)
    x = basis.design * root_weights @ whitening
    adjusted, unseen = _adjust_for_leverage(x, counts, clusters)

    # A frequency makes `copies` of a unit of one observation, or repeats it `within` its cluster.
    if clusters is None:
        units, within, copies = np.arange(n), np.ones(n), counts
    else:
        units, within, copies = clusters, counts, np.ones(clusters.max() + 1)
    middle, df = x.T * (counts * sampling) @ x, []
    for contrast in basis.contrasts @ whitening:
        # Γ is diag(direct) + left right', whose second term comes from fitting the design.
        y = adjusted @ contrast
        direct = np.bincount(units, within * sampling * y**2)
        left, right = projection_terms(
            unit_sums(units, within * y, x), unit_sums(units, within * sampling * y, x), middle
        )
        from_fit, product = (left * right).sum(1), right.T * copies @ left
        trace = copies @ (direct + from_fit)
        trace_of_square = copies @ (direct**2 + 2 * direct * from_fit) + (product * product.T).sum()
        is_seen = counts @ (unseen @ contrast) ** 2 <= _MOST_UNSEEN * (contrast @ contrast)
        df.append(trace**2 / trace_of_square if is_seen and trace_of_square > 0 else np.nan)
    least_df = 0 if clusters is None else LEAST_DF
    design = np.divide(
        adjusted @ triangle, root_weights, out=np.zeros_like(x), where=root_weights > 0
    )
    return design, np.where(np.array(df) >= least_df, df, np.nan)


def support_of(
    covariates: np.ndarray, tau: np.ndarray, observed: np.ndarray, dependence: Dependence
) -> RegressionSupport:
    """Return the support of a regression on covariates, (N, k), with the robust weights tau, (N,).

    `observed` is the mask of the cells that are not missing, (N, p).
    """
    weights = dependence.host_weights()
    tau = np.where(weights > 0, tau, 0)  # a weightless observation may lie anywhere
    basis = centred_basis(np.asarray(covariates, float), weights)
    adjusted, df = _adjusted_design_and_df(basis, tau, dependence)
    cell_df = np.repeat(df[:, None], observed.shape[1], 1)
    if dependence.clusters is None:
        return RegressionSupport(basis, None, df, cell_df)

    # A cell rests only on the clusters that have it. Cells with the same clusters go together.
    clusters = np.asarray(dependence.clusters)
    has_cell = unit_sums(clusters, weights, observed) > 0  # (clusters, p)
    patterns, pattern_of_cell = np.unique(has_cell.T, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        if (pattern != has_cell.any(1)).any():
            _, fewer_df = _adjusted_design_and_df(basis, tau * pattern[clusters], dependence)
            cell_df[:, pattern_of_cell.ravel() == number] = np.minimum(df, fewer_df)[:, None]
    return RegressionSupport(basis, adjusted, df, cell_df)


def in_windows(support: RegressionSupport, lags: int, dependence: Dependence) -> RegressionSupport:
    """Lower the degrees of freedom for a series, by counting windows of lags + 1 steps as clusters.

    The scores of a categorical covariate's level sum to zero, so if it occurs within one window
    only, they say nothing of its variance.
    """
    if not lags:
        return support
    times, df = np.arange(len(dependence.counts)), support.df
    for shift in (0, (lags + 1) // 2):  # wherever the windows begin
        window_numbers: Tensor = (times + shift) // (lags + 1)
        windows = dependence._replace(clusters=window_numbers)
        _, window_df = _adjusted_design_and_df(support.basis, np.ones(len(times)), windows)
        df = np.minimum(df, BARTLETT_DF * window_df)
    return support._replace(df=df, cell_df=np.minimum(support.cell_df, df[:, None]))
