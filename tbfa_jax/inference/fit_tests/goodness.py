"""`goodness_of_fit`: tests of each of the model's assumptions, with no second fit.

The upper tail of χ², for degrees of freedom that are known when the program is traced.
"""

import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.data.inputs import as_weights, check_count, is_readable
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.fit_tests.distances import independence_test, tails_test
from tbfa_jax.inference.fit_tests.scatter import Whitened, scatter_tests
from tbfa_jax.model.density import as_observations, residuals
from tbfa_jax.model.missing import Holes, complete, observed_counts
from tbfa_jax.model.params import Params, whiteners_of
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


def chi_square_tail(statistic: Array, df: int) -> Array:
    """P(χ²_df ≥ statistic), and NaN for df = 0. It compiles much sooner than `gammaincc`.

    With y = statistic/2 it is the sum of e^-y y^a/Γ(a + 1) over a = df/2 − 1, df/2 − 2, … ≥ 0,
    plus erfc √y for odd df. Large df take Wilson and Hilferty's cube root.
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
    return jnp.minimum(total + lax.erfc(jnp.sqrt(half)) if df % 2 else total, 1)


_EFFECTS = {"tails": "largest gap", "independence": "autocorrelation"}
_SMALLEST_PRINTED = 1e-4


def effect_name(test: str) -> str:
    """What this test's effect size measures."""
    return _EFFECTS.get(test, "RMSEA")


def format_pvalue(pvalue: float) -> str:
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

        def column(values: Mapping[str, Array], form: Any) -> Formatted:
            return Formatted((values[name] if applies[name] else "" for name in applies), form)

        columns = {
            "statistic": column(tests.statistics, ".1f"),
            "df": Formatted(tests.df.values(), ".0f"),
            "p-value": column(tests.pvalues, format_pvalue),
            "effect size": column(tests.effect_sizes, ".3f"),
            "measured as": [effect_name(n) if applies[n] else "does not apply" for n in applies],
        }
        return table_as_text(Table("Tests of fit", tuple(applies), columns))


def _whiten(
    params: Params, x: Array, holes: tuple[Holes, ...], counts: Array, sampling: Array
) -> Whitened:
    size = jnp.broadcast_to(observed_counts(x, holes), counts.shape)
    used = (counts > 0) & (sampling > 0) & (size > 0)
    counts, sampling = jnp.where(used, counts, 0), jnp.where(used, sampling, 0)
    whiteners = [whitener.for_many() for whitener in whiteners_of(params.modes)]
    # An observation without weight may be wild enough to overflow.
    tame = jnp.where(along(used, 0, x.ndim), x, params.mean[None])
    completion = complete(params.mean, whiteners, tame, holes)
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
        holes=holes,
        hole_scatters=completion.scatters,
        missing=jnp.moveaxis(jnp.isnan(x), 0, -1),
    )


@compiled(once=True)
def _tests(
    params: Params,
    x: Array,
    holes: tuple[Holes, ...],
    counts: Array,
    sampling: Array,
    n_covariates: Array,
    fixed_nu: Array,
) -> FitTests:
    sample = _whiten(params, x, holes, counts, sampling)
    modes, separability, correlations = scatter_tests(params.modes, sample, n_covariates)
    misfits = {f"mode {axis}": test for axis, test in enumerate(modes)}
    rows: dict[str, tuple[Any, ...]] = {
        name: (test.statistic, float(test.df), chi_square_tail(test.statistic, test.df), test.rmsea)
        for name, test in {**misfits, "separability": separability}.items()
    }
    tails = tails_test(params, sample, n_covariates, fixed_nu)
    free, on_two, on_three = (
        tails.nu_was_free,
        *(chi_square_tail(tails.statistic, k) for k in (2, 3)),
    )
    rows["tails"] = (
        tails.statistic,
        jnp.where(free, 2, 3),
        jnp.where(free, on_two, on_three),
        tails.gap,
    )
    serial, autocorrelation = independence_test(sample, tails.levels, n_covariates)
    rows["independence"] = serial, 2, chi_square_tail(serial, 2), autocorrelation
    # JAX would sort the keys of a plain dict.
    statistics, df, pvalues, effect_sizes = (
        OrderedDict((name, jnp.asarray(row[k], x.dtype)) for name, row in rows.items())
        for k in range(4)
    )
    return FitTests(statistics, df, pvalues, effect_sizes, correlations)


def _weights_or_ones(weights: Any, name: str, x: Array) -> Any:
    """Ones stand in for no weights, so that one program serves both."""
    try:
        checked = as_weights(weights, x.shape[:1], x.dtype)
    except ValueError as error:
        raise ValueError(str(error).replace("weights", name, 1)) from None
    return np.ones(len(x), x.dtype) if checked is None else checked


def _check_size(counts: np.ndarray, sampling: np.ndarray, n_covariates: int) -> None:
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
    x: Any,
    *,
    weights: Any = None,
    sampling_weights: Any = None,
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
    params, x, holes = as_observations(params, x, max_missing)
    if x.ndim != params.mean.ndim + 1:
        raise ValueError(f"x must have one leading axis of observations, not shape {x.shape}.")
    n_covariates = check_count(n_covariates, "n_covariates", 0)
    fixed_nu = np.asarray(fixed_nu) if is_concrete(fixed_nu) else fixed_nu  # type: ignore[assignment]
    if np.ndim(fixed_nu) or jnp.result_type(fixed_nu).kind != "b":
        raise ValueError(f"fixed_nu must be True or False, not {fixed_nu}.")
    counts = _weights_or_ones(weights, "weights", x)
    sampling = _weights_or_ones(sampling_weights, "sampling_weights", x)
    if is_readable(counts, sampling):
        _check_size(np.asarray(counts), np.asarray(sampling), n_covariates)
    settings: Any = np.asarray(n_covariates, x.dtype), fixed_nu
    return _tests(params, x, holes, counts, sampling, *settings)
