"""The joint test that a covariate has no effect on any cell: a score test, with flipped signs.

The model is fitted without the covariate. V holds that fit's whitened residuals, and Z the
covariate's columns less their projection on the others, both times the roots of the weights. The
statistic is the ratio t = ‖V'Z‖²/tr Z'ΩZ, for a working covariance Ω of the observations. Its null
distribution is that of t when the rows of Z change sign by independent units, and are projected
again. Both parts of the ratio are quadratic forms in those signs, so nothing is simulated.

It runs in NumPy, on the host, and forms no p × p matrix unless there are more units than cells.

The tail of a quadratic form in independent random signs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.inference.leverages import centred_basis, projection_terms, unit_sums
from tbfa_jax.model.density import as_observations, residuals
from tbfa_jax.model.extended import AnyParams, precision_of
from tbfa_jax.model.missing import Holes, observed_counts
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import squared_norms
from tbfa_jax.runtime.compiling import compiled

_MOST_LISTED = 16  # signs, whose 2¹⁵ patterns take milliseconds
_TIE = 1e-9  # of the form's size: patterns that differ by rounding alone count as equal
_NORMAL_DF = 1e8  # a χ² with so many degrees of freedom has no skewness to speak of


def _by_listing(form: np.ndarray) -> float:
    n = len(form)
    signs = 1 - 2.0 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n) & 1)  # s and −s agree
    values = (signs @ form * signs).sum(1)
    return float(np.mean(values >= values[0] - _TIE * np.abs(form).sum()))


def flip_pvalue(left: np.ndarray, right: np.ndarray, copies: np.ndarray) -> float:
    """P(s'Cs ≥ 1'C1) for the symmetric C = left right', whose row g occurs `copies[g]` times.

    It is exact for a few signs. Otherwise it comes from the shifted and scaled χ² with the same
    three cumulants, which are 0, 2 tr C₀² and 8 tr C₀³ for C₀, that is C without its diagonal.
    A negative skewness is taken as none, which errs on the safe side.
    """
    left, right, copies = (a[copies > 0] for a in (left, right, copies))
    if copies.sum() <= _MOST_LISTED and (copies % 1 == 0).all():
        rows = np.repeat(np.arange(len(copies)), copies.astype(int))
        return _by_listing(left[rows] @ right[rows].T)
    if len(left) < left.shape[1]:
        left, right = left @ right.T, np.eye(len(left))
    diagonal, product = (left * right).sum(1), right.T * copies @ left
    observed = (copies @ left) @ (copies @ right) - copies @ diagonal
    of_square = (left @ product * right).sum(1)  # the diagonal of C²
    variance = 2 * copies @ (of_square - diagonal**2)
    if not variance > _TIE * copies @ of_square:
        return 1.0
    cubes = (product @ product * product.T).sum()
    third = 8 * (cubes + copies @ (2 * diagonal**3 - 3 * diagonal * of_square))
    df = 8 / max(max(third / variance**1.5, 0) ** 2, 8 / _NORMAL_DF)
    tail = scipy.special.chdtrc(df, max(df + observed * np.sqrt(2 * df / variance), 0))
    return float(max(tail, min(2 ** (1 - copies.sum()), 1)))


_WINDOWS_PER_BLOCK = 4  # of lags + 1 observations, so that little dependence crosses a block's ends
_FEW_BLOCKS, _MOST_BLOCKS = 16, 64  # fewer cost power, and more add none
_BIAS_STEPS = 5  # each leaves a fraction of the bias, about the design's columns times lags/N
_TINY = np.finfo(float).tiny

Covary = Callable[[np.ndarray], np.ndarray]  # multiplies columns (N, m) by a matrix (N, N)


class TermTest(NamedTuple):
    """That some covariates have no effect on any cell. NaN marks a test that is withheld."""

    statistic: float  # about `df` on average, if there is no effect
    df: float  # the number of coefficients
    pvalue: float


@compiled(once=True)
def _whitened(params: AnyParams, x: Array, holes: tuple[Holes, ...]) -> tuple[Array, Array]:
    """The whitened residuals, (N, p), with holes at their conditional means; and τ."""
    precision = precision_of(params)
    white = precision.whiten(residuals(params.mean, precision.complete(params.mean, x, holes).x))
    tau = expected_weight(squared_norms(white), 1 / params.nu, observed_counts(x, holes))
    return white.reshape(-1, len(x)).T, tau


def _orthonormal(columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return columns @ np.linalg.inv(np.linalg.qr(columns * np.sqrt(counts)[:, None], "r"))


def _less_projection(columns: np.ndarray, basis: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.T * counts @ columns)


def _exchangeable(directions: np.ndarray, counts: np.ndarray, clusters: np.ndarray) -> Covary:
    """One correlation within clusters, pooled over the cells."""
    sizes, sums = np.bincount(clusters, counts), unit_sums(clusters, counts, directions)
    pairs = (sizes * (sizes - 1)).clip(0).sum()
    rho = np.clip(((sums**2).sum() - sizes.sum()) / pairs, 0, 1) if pairs else 0
    return lambda y: (1 - rho) * y + rho * unit_sums(clusters, counts, y)[clusters]


def _continued(known: np.ndarray, n: int) -> np.ndarray:
    """n correlations of the autoregression that has these first ones, by Yule and Walker."""
    recursion = np.r_[1, -scipy.linalg.solve_toeplitz(known[:-1], known[1:])]
    state = scipy.signal.lfiltic([1], recursion, known[:0:-1])
    return np.r_[known, scipy.signal.lfilter([1], recursion, np.zeros(n), zi=state)[0]][:n]


def _autoregressive(directions: np.ndarray, design: np.ndarray, lags: int) -> Covary:
    """The correlations of an AR(lags), pooled over the cells.

    Residuals are less alike than the errors that the orthonormal `design` was taken from, most of
    all after a trend. So the correlations are moved until they predict those of the residuals.
    """
    n, used = len(design), np.asarray(design.any(1), float)

    def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.array([np.vdot(a[k:], b[: n - k]) for k in range(lags + 1)])

    seen = products(directions, directions) / (directions**2).sum()
    known = seen
    for _ in range(_BIAS_STEPS):
        of_design = used[:, None] * scipy.linalg.matmul_toeplitz(_continued(known, n), design)
        terms = projection_terms(design, of_design, design.T @ of_design)
        expected = known * products(used, used) + products(*terms)
        moved = known + seen - expected / expected[0]
        if not scipy.linalg.eigvalsh(scipy.linalg.toeplitz(moved))[0] > 0:
            break
        known = moved
    return functools.partial(scipy.linalg.matmul_toeplitz, _continued(known, n))


def _blocks(n: int, lags: int) -> np.ndarray:
    windows = n // (lags + 1)
    count = np.clip(windows // _WINDOWS_PER_BLOCK, min(windows, _FEW_BLOCKS), _MOST_BLOCKS)
    return np.arange(n) * count // n


def term_test(
    null: AnyParams, x: np.ndarray, tested: np.ndarray, others: np.ndarray, dependence: Dependence
) -> TermTest:
    """Test the columns `tested`, (N, J), given the `others`, (N, k − J), and an intercept.

    `null` is the fit without them, and x the data less that fit's part of the others. Any lags
    must be a number.
    """
    sample = as_observations(null, x, None, extended=True)
    white, tau = (np.asarray(a, float) for a in _whitened(*sample))
    weights, counts = dependence.host_weights(), np.asarray(dependence.counts, float)
    (n, p), width, lags = white.shape, tested.shape[1], int(dependence.lags or 0)
    used = weights > 0
    # An observation counts as its copies, except in a time series, where it is one step.
    counts = used * (1.0 if lags else counts)
    roots = np.sqrt(np.divide(weights * tau, counts, out=np.zeros(n), where=used))[:, None]
    design = centred_basis(np.hstack([others, tested]), weights).design
    design = _orthonormal(design * roots, counts)
    rest, z = design[:, :-width], design[:, -width:]
    v = _less_projection(np.where(used[:, None], white, 0) * roots, rest, counts)

    # Ω has each observation's own variance. Its correlations come from what the covariate leaves,
    # since an effect would pass for dependence.
    spread = np.sqrt((v**2).mean(1) / np.maximum(1 - (rest**2).sum(1), 1e-8))[:, None]
    units, within, copies = np.arange(n), np.ones(n), counts
    correlate: Covary = np.asarray
    if lags or dependence.clusters is not None:
        left_over = _less_projection(v, z, counts)
        directions = left_over / np.linalg.norm(left_over, axis=1, keepdims=True).clip(_TINY)
        units = _blocks(n, lags) if lags else np.asarray(dependence.clusters)
        within, copies = counts, 1.0 * (np.bincount(units, counts) > 0)
        correlate = (
            _autoregressive(directions, design, lags)
            if lags
            else _exchangeable(directions, counts, units)
        )

    def covary(y: np.ndarray) -> np.ndarray:
        return spread * correlate(spread * y)

    z = z @ np.linalg.inv(np.linalg.cholesky(z.T * counts @ covary(z))).T  # so that Z'ΩZ = I
    statistic = ((z.T * counts @ v) ** 2).sum()
    ratio, of_rest = statistic / width, covary(rest)
    middle = rest.T * counts @ of_rest
    # Signs s give a ratio at least as large where s'(left right')s ≥ 0. The diagonal is the same
    # for all signs, so y_g'Ωy_h is needed only between blocks of time.
    factors = []
    for column in z.T:
        scores, along, covariances = (
            unit_sums(units, within * column, a) for a in (v, rest, of_rest)
        )
        left, right = projection_terms(along, covariances, middle)
        factors += [(scores, scores), (-ratio * left, right)]
        if lags:
            by_block = column[:, None] * (units[:, None] == np.arange(len(copies)))
            factors.append((-ratio * by_block.T @ covary(by_block), np.eye(len(copies))))
    left, right = map(np.hstack, zip(*factors, strict=True))
    return TermTest(float(statistic), float(width * p), flip_pvalue(left, right, copies))
