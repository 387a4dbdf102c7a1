"""P-values by a parametric bootstrap: simulate from a fitted model, and refit.

`simulate` draws samples that are like the data in their missing cells, weights and covariates, fits
one or more models to each, and keeps a statistic. `simulate_goodness_of_fit` and `compare` use it.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.design import as_covariates
from tbfa_jax.data.inputs import as_key, as_weights, check_count, check_traced_options
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.estimator import Estimator, make_estimator, options_of
from tbfa_jax.inference.fit_tests.goodness import FitTests, goodness_of_fit
from tbfa_jax.model.density import as_observations, less_covariates
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params, ranks_of
from tbfa_jax.model.sampling import sample
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.replicates.runner import make_engine, run_replicates
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.solver.result import Fit, Status, is_sound

REFIT_OPTIONS = ("method", "n_starts", "tol", "max_iter", "min_uniqueness")


class Hypothesis(NamedTuple):
    """A model that is fitted to every simulated sample, as it was to the data."""

    estimator: Estimator
    n_covariates: int  # it uses the first so many columns of the covariates


class Template(NamedTuple):
    """What every simulated sample shares with the data. Each row is one observation."""

    missing: np.ndarray  # a mask, (N, d_1, …, d_M)
    sampling_weights: np.ndarray | None  # (N,)
    covariates: np.ndarray | None  # (N, k)

    @property
    def max_missing(self) -> int:
        """The most missing cells in one observation."""
        return int(self.missing.reshape(len(self.missing), -1).sum(1).max())


def hypothesis_of(params: Params, fixed_nu: bool, n_covariates: int, **options: Any) -> Hypothesis:
    """Return the model with the ranks, the isotropy and any fixed ν of these estimates."""
    options |= options_of(params, fixed_nu)
    return Hypothesis(make_estimator("ml", ranks_of(params), options), n_covariates)


def host_covariates(covariates: ArrayLike | None, x: Array) -> np.ndarray | None:
    """Return a user's covariates, if any, as a checked NumPy array (N, k)."""
    return None if covariates is None else np.asarray(as_covariates(covariates, len(x), x.dtype))


def template_of(
    x: Array,
    weights: ArrayLike | None,
    sampling_weights: ArrayLike | None,
    covariates: np.ndarray | None,
) -> Template:
    """Return the template of x, (N, d_1, …, d_M), without the observations that do not count.

    One with the frequency weight 3 stands for three independent observations, and gets three rows.
    """
    missing = np.isnan(np.asarray(x))
    counts = (~is_empty(x)).astype(float)
    if weights is not None:
        counts *= np.asarray(as_weights(weights, x.shape[:1], x.dtype))
    if (counts % 1).any():
        raise ValueError(
            "To simulate, weights must be whole numbers, since they count observations. "
            "Others belong in sampling_weights."
        )
    if sampling_weights is not None:
        sampling_weights = np.asarray(as_weights(sampling_weights, x.shape[:1], x.dtype))
        counts *= sampling_weights > 0
    rows = np.repeat(np.arange(len(x)), counts.astype(int))
    return jax.tree.map(lambda leaf: leaf[rows], Template(missing, sampling_weights, covariates))


def check_fit_options(options: dict[str, Any]) -> None:
    """Raise unless these are valid options for the refits."""
    if unknown := sorted(set(options) - set(REFIT_OPTIONS)):
        raise TypeError(
            f"There is no option {unknown[0]!r}. The refits follow the fitted model, and take only "
            f"{', '.join(REFIT_OPTIONS)}."
        )
    check_traced_options(None, options.get("tol"), options.get("min_uniqueness"))


class Refit(NamedTuple):
    """One model, fitted to one sample."""

    fit: Fit
    residuals: Array  # the sample less the covariates' part
    n_covariates: int


# A function of the refits of one sample, of its sampling weights, and of `max_missing`.
Statistic = Callable[[list[Refit], Tensor | None, int], PyTree]


@dataclasses.dataclass(frozen=True)
class _NullReplicate:
    """One replicate under the null: it draws a sample, and gives the statistic and worst status."""

    hypotheses: tuple[Hypothesis, ...]
    statistic: Statistic
    max_missing: int

    def __call__(self, key: Array, operands: tuple[Params, Template]) -> tuple[PyTree, Array]:
        # No statistic depends on the true coefficients, so they may as well be zero.
        params, template = operands
        x = jnp.where(template.missing, jnp.nan, sample(key, params, len(template.missing)))
        refits = []
        for estimator, n_covariates in self.hypotheses:
            covariates: Tensor | None = None
            if template.covariates is not None and n_covariates:
                covariates = template.covariates[:, :n_covariates]
            outcome = estimator(x, template.sampling_weights, covariates)
            residuals = less_covariates(x, covariates, outcome.coefficients)
            refits.append(Refit(outcome.fit, residuals, n_covariates))
        status = jnp.stack([refit.fit.status for refit in refits]).max()
        return self.statistic(refits, template.sampling_weights, self.max_missing), status


def simulate(
    key: Array,
    params: Params,
    template: Template,
    hypotheses: tuple[Hypothesis, ...],
    statistic: Statistic,
    replicates: int,
    progress: bool | None,
) -> PyTree:
    """Return the statistic of each sample from `params` whose refits ended well.

    Its leaves are NumPy arrays, with those samples along a leading axis. A warning counts the rest.
    """
    replicate = _NullReplicate(hypotheses, statistic, template.max_missing)
    key = as_key(key)
    engine = make_engine(None, key, params)
    size = engine.size(None, replicates, template.missing.size)
    with one_blas_thread():
        values, status = run_replicates(
            replicate, key, (params, template), replicates, engine, size, None, progress
        )
    sound = is_sound(status)
    if not sound.all():
        worst = Status(int(status.max()))
        failures = f"{(~sound).sum()} of {replicates} simulated samples could not be fitted"
        if not sound.any():
            raise ValueError(f"{failures}: {worst.name}. {worst.advice}")
        warn(f"{failures} ({worst.name}). The p-values leave them out.")
    return jax.tree.map(lambda leaf: leaf[sound], values)


def simulated_pvalue(observed: float | Tensor, simulated: np.ndarray) -> float:
    """Return (1 + b)/(1 + B), where b of the B simulated statistics are not below the observed.

    The data count as one more sample, which keeps the level and avoids a p-value of 0.
    """
    return (1 + int(np.sum(~(simulated < observed)))) / (1 + len(simulated))


def _extremity(tests: FitTests) -> dict[str, Array]:
    """Return a number for each test, which is larger the worse the model fits.

    It is the statistic, except for the test of the tails. The degrees of freedom of that one vary
    between samples, so its p-values are compared.
    """
    return {**tests.statistics, "tails": -tests.pvalues["tails"]}


def _retest(
    refits: list[Refit], sampling_weights: Tensor | None, max_missing: int
) -> dict[str, Array]:
    """Return the extremity of each test of fit, for the one refit of a simulated sample."""
    ((result, residuals, n_covariates),) = refits
    tests = goodness_of_fit(
        result.params,
        residuals,
        sampling_weights=sampling_weights,
        n_covariates=n_covariates,
        fixed_nu=~result.nu_estimated,
        max_missing=max_missing,
    )
    return _extremity(tests)


@pairs_with_x
def simulate_goodness_of_fit(
    key: Array,
    params: Params,
    x: ArrayLike,
    replicates: int = 999,
    *,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    fixed_nu: bool = False,
    progress: bool | None = None,
    **fit_options: Any,
) -> FitTests:
    """Return `goodness_of_fit`, with p-values from a parametric bootstrap in place of χ².

    Each replicate is drawn from `params`, given the missing cells and weights of x, and refitted.
    If b of B statistics are at least the data's, the p-value is (1 + b)/(1 + B). It cannot run
    under jit.

    Args:
        key: The random key.
        params: The maximum-likelihood estimates from x.
        x: Shape (N, d_1, …, d_M). After a regression, x minus the covariates' part.
        replicates: B.
        weights: Shape (N,). Whole numbers: how often each observation counts.
        sampling_weights: Shape (N,), on any scale.
        covariates: Shape (N, k), those of the regression, which each refit repeats.
        fixed_nu: Whether ν was given and not estimated. An infinite ν always counts as given.
        progress: Whether to report on standard error. The default does so after five seconds.
        **fit_options: For the refits: `method`, `n_starts`, `tol`, `max_iter`, `min_uniqueness`.

    Example:
        >>> tests = tbfa.simulate_goodness_of_fit(jax.random.key(0), result.params, x, 49)
        >>> bool(tests.pvalues["mode 0"] > 0.05)
        True
    """
    if not is_concrete(key, params, x, weights, sampling_weights, covariates):
        raise ValueError("A simulation cannot run under jit or vmap. Use goodness_of_fit there.")
    check_fit_options(fit_options)
    replicates = check_count(replicates, "replicates")
    params, x, _ = as_observations(params, x, None)
    covariates = host_covariates(covariates, x)
    n_covariates = 0 if covariates is None else covariates.shape[1]
    tests = goodness_of_fit(
        params,
        x,
        weights=weights,
        sampling_weights=sampling_weights,
        n_covariates=n_covariates,
        fixed_nu=fixed_nu,
    )
    tests, template = jax.device_get(tests), template_of(x, weights, sampling_weights, covariates)
    if template.sampling_weights is not None:  # a fit's tolerance is on the scale of its weights
        template = template._replace(
            sampling_weights=template.sampling_weights / template.sampling_weights.mean()
        )
    hypothesis = hypothesis_of(
        params, fixed_nu, n_covariates, max_missing=template.max_missing, **fit_options
    )
    null = simulate(key, params, template, (hypothesis,), _retest, replicates, progress)
    pvalues: OrderedDict[str, Tensor] = OrderedDict()
    for name, observed in _extremity(tests).items():
        applies = not np.isnan(tests.pvalues[name])
        value = simulated_pvalue(observed, null[name]) if applies else np.nan
        pvalues[name] = np.asarray(value, x.dtype)
    return tests._replace(pvalues=pvalues)
