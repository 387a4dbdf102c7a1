"""The joint test that a covariate has no effect on any cell: a score test, with flipped signs.

The model is fitted without the covariate. V holds that fit's whitened residuals, and Z the
covariate's columns less their projection on the others, both times the roots of the weights. The
statistic is the ratio t = ‖V'Z‖²/tr Z'ΩZ, for a working covariance Ω of the observations. Its null
distribution is that of t when the rows of Z change sign by independent units, and are projected
again. A unit is an observation, a cluster or a block of time. Both parts of the ratio are quadratic
forms in those signs, so nothing is simulated: `flip_pvalue` gives the tail of such a form.

It runs in NumPy, on the host, and forms no p × p matrix unless there are more units than cells.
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
from tbfa_jax.model.missing import MissingCells, observed_counts
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import squared_norms
from tbfa_jax.runtime.compiling import compiled

_MOST_LISTED = 16  # signs, whose 2¹⁵ patterns take milliseconds
_TIE = 1e-9  # of the form's size: patterns that differ by rounding alone count as equal
_NORMAL_DF = 1e8  # a χ² with so many degrees of freedom has no skewness to speak of
_WINDOWS_PER_BLOCK = 4  # of lags + 1 observations, so that little dependence crosses a block's ends
_FEW_BLOCKS, _MOST_BLOCKS = 16, 64  # fewer cost power, and more add none
_BIAS_STEPS = 5  # each leaves a fraction of the bias, about the design's columns times lags/N
_TINY = np.finfo(float).tiny

# A function that multiplies columns (N, m) by a matrix (N, N), which is never formed.
_Multiply = Callable[[np.ndarray], np.ndarray]


class TermTest(NamedTuple):
    """The test that some covariates have no effect on any cell. NaN marks one that is withheld."""

    statistic: float  # about `df` on average, if there is no effect
    df: float  # the number of coefficients
    pvalue: float


class _Units(NamedTuple):
    """The groups of observations that change sign together, and the correlations among them."""

    numbers: np.ndarray  # each observation's unit, (N,)
    within: np.ndarray  # how often each observation counts within its unit, (N,)
    copies: np.ndarray  # how often each unit occurs, (units,)
    correlate: _Multiply  # by the observations' working correlations


def _exact_flip_pvalue(form: np.ndarray) -> float:
    """Return P(s'Cs ≥ 1'C1) for the matrix C, (n, n), by listing all patterns of signs s."""
    n = len(form)
    # Pattern number i has the binary digits of i. The last sign stays, since s and −s agree.
    digits = (np.arange(2 ** (n - 1))[:, None] >> np.arange(n)) & 1
    signs = 1 - 2.0 * digits
    values = (signs @ form * signs).sum(1)
    return float(np.mean(values >= values[0] - _TIE * np.abs(form).sum()))


def flip_pvalue(left: np.ndarray, right: np.ndarray, copies: np.ndarray) -> float:
    """Return P(s'Cs ≥ 1'C1) for independent random signs s and the symmetric C = left right'.

    `left` and `right` are (units, columns), and row g occurs `copies[g]` times. The result is exact
    for a few signs. Otherwise it comes from the shifted and scaled χ² with the same three
    cumulants, which are 0, 2 tr C₀² and 8 tr C₀³ for C₀, that is C without its diagonal.
    A negative skewness is taken as none, which errs on the safe side.
    """
    occurs = copies > 0
    left, right, copies = left[occurs], right[occurs], copies[occurs]
    if copies.sum() <= _MOST_LISTED and (copies % 1 == 0).all():
        rows = np.repeat(np.arange(len(copies)), copies.astype(int))
        return _exact_flip_pvalue(left[rows] @ right[rows].T)
    if len(left) < left.shape[1]:  # C itself is then smaller than its factors
        left, right = left @ right.T, np.eye(len(left))
    diagonal, product = (left * right).sum(1), right.T * copies @ left
    observed = (copies @ left) @ (copies @ right) - copies @ diagonal
    square_diagonal = (left @ product * right).sum(1)  # of C²
    variance = 2 * copies @ (square_diagonal - diagonal**2)
    if not variance > _TIE * copies @ square_diagonal:
        return 1.0
    cube_trace = (product @ product * product.T).sum()
    third_cumulant = 8 * (cube_trace + copies @ (2 * diagonal**3 - 3 * diagonal * square_diagonal))
    skewness = max(third_cumulant / variance**1.5, 0)
    df = 8 / max(skewness**2, 8 / _NORMAL_DF)
    tail = scipy.special.chdtrc(df, max(df + observed * np.sqrt(2 * df / variance), 0))
    least_possible = min(2 ** (1 - copies.sum()), 1)  # the chance that all signs agree
    return float(max(tail, least_possible))


@compiled(once=True)
def _whitened(
    params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]
) -> tuple[Array, Array]:
    """Return the whitened residuals, (N, p), and the robust weights τ, (N,).

    Missing cells are filled with their conditional means.
    """
    precision = precision_of(params)
    white = precision.whiten(
        residuals(params.mean, precision.complete(params.mean, x, missing_cells).x)
    )
    tau = expected_weight(squared_norms(white), 1 / params.nu, observed_counts(x, missing_cells))
    return white.reshape(-1, len(x)).T, tau


def _orthonormal(columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Make the columns, (N, m), orthonormal in turn, with each row counted `counts` times."""
    return columns @ np.linalg.inv(np.linalg.qr(columns * np.sqrt(counts)[:, None], "r"))


def _less_projection(columns: np.ndarray, basis: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the residuals of the columns from a regression on an orthonormal basis."""
    return columns - basis @ (basis.T * counts @ columns)


def _exchangeable(directions: np.ndarray, counts: np.ndarray, clusters: np.ndarray) -> _Multiply:
    """Estimate one correlation within clusters, from residuals of unit length, (N, p)."""
    sizes, sums = np.bincount(clusters, counts), unit_sums(clusters, counts, directions)
    pairs = (sizes * (sizes - 1)).clip(0).sum()
    rho = np.clip(((sums**2).sum() - sizes.sum()) / pairs, 0, 1) if pairs else 0
    return lambda y: (1 - rho) * y + rho * unit_sums(clusters, counts, y)[clusters]


def _continue_correlations(first: np.ndarray, n: int) -> np.ndarray:
    """Return n autocorrelations of the autoregression that has these first ones (Yule–Walker)."""
    recursion = np.r_[1, -scipy.linalg.solve_toeplitz(first[:-1], first[1:])]
    state = scipy.signal.lfiltic([1], recursion, first[:0:-1])
    later, _ = scipy.signal.lfilter([1], recursion, np.zeros(n), zi=state)
    return np.r_[first, later][:n]


def _autoregressive(directions: np.ndarray, design: np.ndarray, lags: int) -> _Multiply:
    """Estimate the correlations of an AR(lags), from residuals of unit length, (N, p).

    Residuals are less alike than the errors that the orthonormal `design` was taken from, most of
    all after a trend. So the correlations are moved until they predict those of the residuals.
    """
    n, used = len(design), np.asarray(design.any(1), float)

    def lagged_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.array([np.vdot(a[lag:], b[: n - lag]) for lag in range(lags + 1)])

    of_residuals = lagged_products(directions, directions) / (directions**2).sum()
    correlations = of_residuals
    for _ in range(_BIAS_STEPS):
        at_all_lags = _continue_correlations(correlations, n)
        with_design = used[:, None] * scipy.linalg.matmul_toeplitz(at_all_lags, design)
        terms = projection_terms(design, with_design, design.T @ with_design)
        expected = correlations * lagged_products(used, used) + lagged_products(*terms)
        moved = correlations + of_residuals - expected / expected[0]
        is_positive_definite = scipy.linalg.eigvalsh(scipy.linalg.toeplitz(moved))[0] > 0
        if not is_positive_definite:
            break
        correlations = moved
    return functools.partial(scipy.linalg.matmul_toeplitz, _continue_correlations(correlations, n))


def _time_blocks(n: int, lags: int) -> np.ndarray:
    """Cut a series of n steps into nearly independent blocks, and return each step's block."""
    n_windows = n // (lags + 1)
    n_blocks = np.clip(n_windows // _WINDOWS_PER_BLOCK, min(n_windows, _FEW_BLOCKS), _MOST_BLOCKS)
    return np.arange(n) * n_blocks // n


def _dependent_units(
    left_over: np.ndarray, design: np.ndarray, counts: np.ndarray, dependence: Dependence
) -> _Units:
    """Return blocks of time or clusters as units, with correlations from the residuals, (N, p)."""
    directions = left_over / np.linalg.norm(left_over, axis=1, keepdims=True).clip(_TINY)
    if lags := int(dependence.lags or 0):
        numbers = _time_blocks(len(counts), lags)
        correlate = _autoregressive(directions, design, lags)
    else:
        numbers = np.asarray(dependence.clusters)
        correlate = _exchangeable(directions, counts, numbers)
    has_weight = np.bincount(numbers, counts) > 0
    return _Units(numbers, counts, has_weight.astype(float), correlate)


def term_test(
    null: AnyParams, x: np.ndarray, tested: np.ndarray, others: np.ndarray, dependence: Dependence
) -> TermTest:
    """Test the columns `tested`, (N, J), given the `others`, (N, k − J), and an intercept.

    `null` is the fit without the tested columns, and x the data less that fit's part of the others,
    (N, d_1, …, d_M). Any lags in `dependence` must be a number, and not "auto".
    """
    sample = as_observations(null, x, None, extended=True)
    white, tau = (np.asarray(array, float) for array in _whitened(*sample))
    weights, counts = dependence.host_weights(), np.asarray(dependence.counts, float)
    (n, p), n_tested, lags = white.shape, tested.shape[1], int(dependence.lags or 0)
    used = weights > 0
    # An observation counts as its copies, except in a time series, where it is one step.
    counts = used * (1.0 if lags else counts)
    root_weights = np.sqrt(np.divide(weights * tau, counts, out=np.zeros(n), where=used))[:, None]
    design = centred_basis(np.hstack([others, tested]), weights).design
    design = _orthonormal(design * root_weights, counts)
    nuisance, z = design[:, :-n_tested], design[:, -n_tested:]
    v = _less_projection(np.where(used[:, None], white, 0) * root_weights, nuisance, counts)

    # Ω gives each observation a variance of its own. Its correlations come from what the covariate
    # leaves, since an effect would pass for dependence.
    deviations = np.sqrt((v**2).mean(1) / np.maximum(1 - (nuisance**2).sum(1), 1e-8))[:, None]
    if lags or dependence.clusters is not None:
        units = _dependent_units(_less_projection(v, z, counts), design, counts, dependence)
    else:
        units = _Units(np.arange(n), np.ones(n), counts, correlate=np.asarray)

    def times_omega(y: np.ndarray) -> np.ndarray:
        return deviations * units.correlate(deviations * y)

    z = z @ np.linalg.inv(np.linalg.cholesky(z.T * counts @ times_omega(z))).T  # so that Z'ΩZ = I
    statistic = ((z.T * counts @ v) ** 2).sum()
    ratio, omega_nuisance = statistic / n_tested, times_omega(nuisance)
    middle, n_units = nuisance.T * counts @ omega_nuisance, len(units.copies)

    # Signs s give a ratio at least as large where s'(left right')s ≥ 0. The diagonal is the same
    # for all signs, so y_g'Ωy_h is needed only between blocks of time.
    lefts, rights = [], []
    for column in z.T:
        sum_by_unit = functools.partial(unit_sums, units.numbers, units.within * column)
        scores = sum_by_unit(v)
        left, right = projection_terms(sum_by_unit(nuisance), sum_by_unit(omega_nuisance), middle)
        lefts += [scores, -ratio * left]
        rights += [scores, right]
        if lags:
            by_block = column[:, None] * (units.numbers[:, None] == np.arange(n_units))
            lefts.append(-ratio * by_block.T @ times_omega(by_block))
            rights.append(np.eye(n_units))
    pvalue = flip_pvalue(np.hstack(lefts), np.hstack(rights), units.copies)
    return TermTest(float(statistic), float(n_tested * p), pvalue)
