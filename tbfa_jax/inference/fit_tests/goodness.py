"""`goodness_of_fit`: tests of each of the model's assumptions, with no second fit.

This file whitens the sample once, hands it to the tests in `scatter` and `distances`, and turns
their χ² statistics into p-values.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_weights, check_count, is_readable
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.fit_tests.distances import independence_test, tails_test
from tbfa_jax.inference.fit_tests.scatter import Whitened, scatter_tests
from tbfa_jax.model.density import as_observations, residuals
from tbfa_jax.model.missing import MissingCells, complete, observed_counts
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.lowrank import whiten_all
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import along, squared_norms
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import exportable, is_concrete

# Beyond this the sum's exponents lose float32's digits, and the cube root is normal to 1e-5.
_SUMMED_UP_TO = 2000
_EFFECTS = {"tails": "largest gap", "independence": "autocorrelation"}
_SMALLEST_PRINTED = 1e-4  # of p-values


def chi_square_tail(statistic: Array, df: int) -> Array:
    """Return P(χ²_df ≥ statistic) for a scalar statistic, and NaN for df = 0.

    With y = statistic/2 it is the sum of e^-y y^a/Γ(a + 1) over a = df/2 − 1, df/2 − 2, … ≥ 0,
    plus erfc √y for odd df. Large df take Wilson and Hilferty's cube root.

    JAX's `gammaincc` is too coarse in float32 for the test of separability, which has about p²/2
    degrees of freedom for p cells. It is off by 0.01 at df = 50,000, and by more than 1 at five
    million, where this function is within 1e-4.
    """
    if df == 0:
        return jnp.full_like(statistic, jnp.nan)
    limits = jnp.finfo(statistic.dtype)
    half = jnp.clip(statistic / 2, limits.tiny, limits.max)
    if df > _SUMMED_UP_TO:
        variance = 2 / (9 * df)
        return lax.erfc((jnp.cbrt(half * (2 / df)) - 1 + variance) / math.sqrt(2 * variance)) / 2
    powers = np.arange(df / 2 - 1, -0.25, -1).astype(half.dtype)
    log_gammas = np.array([math.lgamma(a + 1) for a in powers], half.dtype)
    total = jnp.exp(powers * jnp.log(half) - half - log_gammas).sum()
    if df % 2:
        total += lax.erfc(jnp.sqrt(half))
    return jnp.minimum(total, 1)


def effect_name(test: str) -> str:
    """Return what the effect size of the test with this name measures."""
    return _EFFECTS.get(test, "RMSEA")


def format_pvalue(pvalue: float) -> str:
    """Return the p-value to four decimals, or "<0.0001"."""
    return f"<{_SMALLEST_PRINTED:.4f}" if pvalue < _SMALLEST_PRINTED else f"{pvalue:.4f}"


@stored
@exportable
class FitTests(NamedTuple):
    """Tests of fit. `print` gives a table.

    Each mapping has the keys "mode 0", …, "separability", "tails" and "independence", in that
    order. A test that does not apply has df 0, and NaN for its p-value and its effect size.

    Attributes:
        statistics: Each is about χ² under the model.
        df: Their degrees of freedom, as floats.
        pvalues: The chance of a statistic at least as large.
        effect_sizes: The RMSEA for the modes and separability. For the tails, the largest gap
            between the distances' empirical and fitted distribution functions. For independence,
            the lag-1 autocorrelation of the residuals or of their sizes, whichever is larger.
        residual_correlations: Per mode, the sample's scatter minus the fitted one, over the
            fitted standard deviations, (d, d). It is empty, (0, 0), where d exceeds 1024. The
            other modes are whitened and pooled, so these can be small while the cells'
            correlations are far off: see `correlation_gap`.

    Example:
        >>> tests = tbfa.goodness_of_fit(result.params, x)
        >>> list(tests.pvalues)
        ['mode 0', 'mode 1', 'separability', 'tails', 'independence']
    """

    statistics: Mapping[str, Array]
    df: Mapping[str, Array]
    pvalues: Mapping[str, Array]
    effect_sizes: Mapping[str, Array]
    residual_correlations: tuple[Array, ...]

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.pvalues["tails"]):
            return repr(self)
        tests = jax.device_get(self)
        applies = {name: df != 0 for name, df in tests.df.items()}

        def column(values: Mapping[str, Array], form: str | Callable[[float], str]) -> Formatted:
            return Formatted((values[name] if applies[name] else "" for name in applies), form)

        columns = {
            "statistic": column(tests.statistics, ".1f"),
            "df": Formatted(tests.df.values(), ".0f"),
            "p-value": column(tests.pvalues, format_pvalue),
            "effect size": column(tests.effect_sizes, ".3f"),
            "measured as": [
                effect_name(name) if applies[name] else "does not apply" for name in applies
            ],
        }
        return table_as_text(Table("Tests of fit", tuple(applies), columns))


def _whiten(
    params: Params,
    x: Array,
    missing_cells: tuple[MissingCells, ...],
    counts: Array,
    sampling: Array,
) -> Whitened:
    """Fill in the missing cells of x, (N, d_1, …, d_M), and whiten and weight its residuals."""
    size = jnp.broadcast_to(observed_counts(x, missing_cells), counts.shape)
    used = (counts > 0) & (sampling > 0) & (size > 0)
    counts, sampling = jnp.where(used, counts, 0), jnp.where(used, sampling, 0)
    whiteners = [whitener.for_pass() for whitener in whiteners_of(params.modes)]
    # An observation without weight may be wild enough to overflow.
    tame = jnp.where(along(used, 0, x.ndim), x, params.mean[None])
    completion = complete(params.mean, whiteners, tame, missing_cells)
    white = whiten_all(whiteners, residuals(params.mean, completion.x))
    delta = squared_norms(white)
    tau = expected_weight(delta, 1 / params.nu, size)
    return Whitened(
        u=white * along(jnp.sqrt(tau), x.ndim - 1, x.ndim),
        tau=tau,
        delta=delta,
        size=size,
        counts=counts,
        sampling=sampling * (counts.sum() / (counts * sampling).sum()),
        whiteners=whiteners,
        missing_cells=missing_cells,
        conditional_scatters=completion.scatters,
        missing=jnp.moveaxis(jnp.isnan(x), 0, -1),
    )


class _Row(NamedTuple):
    """One test's entries in `FitTests`."""

    statistic: Array
    df: Array | float
    pvalue: Array
    effect_size: Array


@compiled(once=True)
def _tests(
    params: Params,
    x: Array,
    missing_cells: tuple[MissingCells, ...],
    counts: Array,
    sampling: Array,
    n_covariates: Array,
    fixed_nu: Array,
) -> FitTests:
    """Run every test on checked arguments."""
    sample = _whiten(params, x, missing_cells, counts, sampling)
    mode_tests, separability, correlations = scatter_tests(params.modes, sample, n_covariates)
    misfits = {f"mode {axis}": misfit for axis, misfit in enumerate(mode_tests)}
    misfits["separability"] = separability
    rows = {
        name: _Row(statistic, float(df), chi_square_tail(statistic, df), rmsea)
        for name, (statistic, df, rmsea) in misfits.items()
    }

    # Whether ν was free is a traced value, so the p-value is computed for both cases.
    tails = tails_test(params, sample, n_covariates, fixed_nu)
    if_free, if_fixed = chi_square_tail(tails.statistic, 2), chi_square_tail(tails.statistic, 3)
    rows["tails"] = _Row(
        statistic=tails.statistic,
        df=jnp.where(tails.nu_was_free, 2, 3),
        pvalue=jnp.where(tails.nu_was_free, if_free, if_fixed),
        effect_size=tails.gap,
    )
    serial, autocorrelation = independence_test(sample, tails.levels, n_covariates)
    rows["independence"] = _Row(serial, 2, chi_square_tail(serial, 2), autocorrelation)

    def by_test(field: str) -> Mapping[str, Array]:
        return OrderedDict(  # JAX would sort the keys of a plain dict
            (name, jnp.asarray(getattr(row, field), x.dtype)) for name, row in rows.items()
        )

    return FitTests(
        statistics=by_test("statistic"),
        df=by_test("df"),
        pvalues=by_test("pvalue"),
        effect_sizes=by_test("effect_size"),
        residual_correlations=correlations,
    )


def _weights_or_ones(weights: ArrayLike | None, name: str, x: Array) -> Tensor:
    """Check the weights of this name, (N,). Ones stand in for None, so one program serves both."""
    try:
        checked = as_weights(weights, x.shape[:1], x.dtype)
    except ValueError as error:
        raise ValueError(str(error).replace("weights", name, 1)) from None
    return np.ones(len(x), x.dtype) if checked is None else checked


def _check_size(counts: np.ndarray, sampling: np.ndarray, n_covariates: int) -> None:
    """Raise a ValueError if Kish's effective sample size is too small for the tests."""
    counts, sampling = counts.astype(float), sampling.astype(float)
    total = counts @ sampling
    n = total**2 / (counts @ sampling**2) if total else 0
    if n <= n_covariates + 2:
        raise ValueError(
            f"Tests of fit need more than {n_covariates + 2} observations, but these count as "
            f"{n:.3g}. Weights that are not frequencies belong in sampling_weights."
        )


@pairs_with_x
def goodness_of_fit(
    params: Params,
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    n_covariates: int = 0,
    fixed_nu: bool | Array = False,
    max_missing: int | None = None,
) -> FitTests:
    """Test each mode's rank, the Kronecker product, the t tails and independence.

    Let z_n be the whitened residuals, S = Σ τ_n z_n z_n'/N and s = tr S/p. The score statistic
    against a free scatter is k‖S − sI‖², with k = (N − 1)/2 · p(p + 2)/mean((τδ)²). It splits
    into a part for each mode and a rest, which tests separability. "tails" is a smooth test of
    δ/p ~ F(p, ν). "independence" tests the lag-1 autocorrelations of the residuals and of their
    sizes, in the order of x. `simulate_goodness_of_fit` gives p-values that need no large N.

    Args:
        params: The maximum-likelihood estimates from x, with these weights.
        x: Shape (N, d_1, …, d_M), with NaN for missing cells. After a regression, x minus the
            covariates' part.
        weights: Shape (N,). How often each observation counts; zero leaves it out.
        sampling_weights: Shape (N,), on any scale.
        n_covariates: The number of covariates that were fitted, besides the intercept.
        fixed_nu: Whether ν was given and not estimated. An infinite ν always counts as given.
        max_missing: The most NaN cells in one observation. Needed only when x is traced.

    Example:
        >>> tests = tbfa.goodness_of_fit(result.params, x)
        >>> int(tests.df["mode 0"]), bool(tests.pvalues["mode 0"] > 0.05)
        (4, True)
    """
    params, x, missing_cells = as_observations(params, x, max_missing)
    if x.ndim != params.mean.ndim + 1:
        raise ValueError(f"x must have one leading axis of observations, not shape {x.shape}.")
    n_covariates = check_count(n_covariates, "n_covariates", 0)
    is_fixed: Tensor = np.asarray(fixed_nu) if is_concrete(fixed_nu) else fixed_nu
    if np.ndim(is_fixed) or jnp.result_type(is_fixed).kind != "b":
        raise ValueError(f"fixed_nu must be True or False, not {is_fixed}.")
    counts = _weights_or_ones(weights, "weights", x)
    sampling = _weights_or_ones(sampling_weights, "sampling_weights", x)
    if is_readable(counts, sampling):
        _check_size(np.asarray(counts), np.asarray(sampling), n_covariates)
    k: Tensor = np.asarray(n_covariates, x.dtype)  # as an array, a new value compiles nothing
    return _tests(params, x, missing_cells, counts, sampling, k, is_fixed)
