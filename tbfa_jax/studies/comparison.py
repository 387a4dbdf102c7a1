"""`compare`: the likelihood-ratio test of two nested fits.

For fits of the paper's model it checks that they are nested, judges whether χ² holds, and simulates
where it does not. For fits of a user's `Model` it can only count parameters, and simulates on
request.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.custom.binding import ModelData
from tbfa_jax.custom.model import Model, simulate_test
from tbfa_jax.custom.model_fit import ModelFit, checksum
from tbfa_jax.data.inputs import as_floats, as_key, as_weights, check_count
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.estimator import options_of
from tbfa_jax.fitting.outcome import outcome_of, recomputed
from tbfa_jax.fitting.regression import RegressionFit
from tbfa_jax.inference.fit_tests.goodness import format_pvalue
from tbfa_jax.model.density import less_covariates, log_prob
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import ranks_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.solver.result import Fit, Status
from tbfa_jax.studies import calibration
from tbfa_jax.studies.calibration import Refit

_ROUNDINGS = 100  # of the float type, by which two sums of log-densities may differ
_SHORTFALL = 0.01  # of a converged fit's log-likelihood, at most
_TIED = 1e-4  # statistics this near count as equal, as do those of estimates on the boundary
# A statistic whose mean is too high by this many standard deviations turns 5% into about 8%.
_TOLERATED_BIAS = 0.25


@stored
class Comparison(NamedTuple):
    """A likelihood-ratio test. `print` gives it in words.

    Attributes:
        statistic: Twice the larger model's log-likelihood minus the smaller's.
        df: The difference in the number of parameters.
        pvalue: The chance of a statistic at least as large under the smaller model.
        replicates: The simulated samples behind the p-value; 0 if it comes from χ².
        reason: Why χ² does not hold; empty if nothing speaks against it.

    Example:
        >>> print(tbfa.Comparison(7.5, 2, 0.0235, 0, ""))
        Likelihood-ratio statistic 7.50 for 2 more parameters: p-value 0.0235, from chi-square.
    """

    statistic: float
    df: int
    pvalue: float
    replicates: int
    reason: str

    def __str__(self) -> str:
        source = f"{self.replicates} simulated samples" if self.replicates else "chi-square"
        parameters = "parameter" if self.df == 1 else "parameters"
        text = (
            f"Likelihood-ratio statistic {self.statistic:.2f} for {self.df} more "
            f"{parameters}: p-value {format_pvalue(self.pvalue)}, from {source}."
        )
        if self.replicates and self.pvalue == 1 / (1 + self.replicates):
            text += "\nNone was as extreme, so that is the least p-value that they can give."
        if self.reason:
            text += f"\nChi-square does not hold here: {self.reason}."
        return text


class _ModelForm(NamedTuple):
    """What decides whether one fit is nested in another."""

    ranks: tuple[int, ...]
    isotropic: tuple[bool, ...]
    nu: float | None  # None where it was estimated
    n_covariates: int


def _form_of(refit: Refit) -> _ModelForm:
    params = refit.fit.params
    options = options_of(params, not refit.fit.nu_estimated)
    return _ModelForm(ranks_of(params), n_covariates=refit.n_covariates, **options)


def _as_refit(result: object, name: str, x: Array, covariates: np.ndarray | None) -> Refit:
    """Return a user's result with its residuals, or raise unless it is one converged fit of x."""
    outcome = jax.device_get(outcome_of(result))
    if outcome is None or outcome.inliers is not None:
        raise ValueError(f"{name} must be a Fit or a RegressionFit, not a {type(result).__name__}.")
    fit, coefficients = outcome.fit, outcome.coefficients
    if np.ndim(fit.status) or fit.params.mean.shape != x.shape[1:]:
        raise ValueError(
            f"{name} is not one fit of x: its mean has shape {fit.params.mean.shape}, and x has "
            f"shape {x.shape}."
        )
    if (status := Status(int(fit.status))) != Status.CONVERGED:
        raise ValueError(f"{name} is not at a maximum: {status.name}. {status.advice}")
    if coefficients is None:
        return Refit(fit, x, 0)
    if covariates is None or covariates.shape[1] < len(coefficients):
        raise ValueError(
            f"{name} was fitted with {len(coefficients)} covariates. Pass them as covariates."
        )
    count = len(coefficients)
    used: Tensor = covariates[:, :count]
    return Refit(fit, less_covariates(x, used, coefficients), count)


def _rounding(refit: Refit, name: str, weights: np.ndarray) -> float:
    """Check that the fit is of these data, and return the rounding error of its log-likelihood."""
    fit = refit.fit
    again = recomputed(fit, fit.params, log_prob(fit.params, refit.residuals), weights)
    if not again.agrees:
        raise ValueError(
            f"{name} was not fitted to these data: its log-likelihood is "
            f"{fit.log_likelihood:.2f}, but {again.value:.2f} on x. Pass the x, weights and "
            "covariates of the fits, with the smaller model's covariates in the first columns."
        )
    return _ROUNDINGS * float(np.finfo(refit.residuals.dtype).eps) * again.size


def _is_unstructured(model: _ModelForm, axis: int, d: int) -> bool:
    """Return whether a mode of d variables can take any scatter."""
    return model.isotropic[axis] and model.ranks[axis] == d - 1


def _check_nested(small: _ModelForm, large: _ModelForm, shape: tuple[int, ...], df: int) -> None:
    """Raise unless the large model contains the small one, and has more parameters."""
    faults = []
    for axis, d in enumerate(shape):
        if _is_unstructured(large, axis, d):
            continue
        if small.ranks[axis] > large.ranks[axis]:
            faults.append(f"more factors in mode {axis}")
        if large.isotropic[axis] and not small.isotropic[axis]:
            faults.append(f"free uniquenesses in mode {axis}, where larger is isotropic")
    if large.nu is not None and small.nu != large.nu:
        faults.append(f"a nu that is not larger's fixed {large.nu:g}")
    if small.n_covariates > large.n_covariates:
        faults.append("more covariates")
    if faults or df <= 0:
        raise ValueError(
            f"The models are not nested: smaller has {' and '.join(faults) or 'as many parameters'}"
            ". Give the smaller model first, or compare them by BIC."
        )


def _against_chi_square(small: _ModelForm, large: _ModelForm, smaller: Fit, df: int) -> str:
    """Return the reason why the statistic is not χ², or an empty string."""
    shape = smaller.params.mean.shape
    n, p = float(smaller.n_obs), math.prod(shape)
    # Bartlett's corrections replace n by n − lost, so the relative bias is about lost/n.
    lost = 1.0 + large.n_covariates + (max(shape) / 2 if large.n_covariates else 0)
    for axis, d in enumerate(shape):
        if small.ranks[axis] != large.ranks[axis]:
            if not _is_unstructured(large, axis, d):
                return "the loadings of a factor that does not exist are not identified"
            lost += ((2 * d + 5) / 6 + 2 * small.ranks[axis] / 3) * d / p
    if small.nu == np.inf and large.nu is None:
        return "the Gaussian lies on the boundary of the t models"
    if any(mask.any() for mask in smaller.at_floor):
        return "a uniqueness of the smaller model is at its floor"
    if lost / n * math.sqrt(df / 2) > _TOLERATED_BIAS:
        return "the sample is small for so many parameters"
    return ""


def _likelihood_ratio(refits: list[Refit], *_: object) -> Array:
    """Return 2(ℓ_larger − ℓ_smaller). This is a `calibration.Statistic`."""
    smaller, larger = refits
    return 2 * (larger.fit.log_likelihood - smaller.fit.log_likelihood)


def _with_checksum(
    result: object,
    name: str,
    x: ArrayLike | None,
    weights: ArrayLike | None,
    covariates: ArrayLike | None,
) -> tuple[Fit | ModelFit, float]:
    """Return a fit with the checksum of its data, or raise unless it is at its maximum."""
    if isinstance(result, ModelFit):
        if np.ndim(result.status) or not result.converged or result.penalty:
            raise ValueError(f"{name} must be one fit that has converged, without a penalty.")
        if result.n_parameters < 0:
            raise ValueError(f"{name} has too many entries for its parameters to be counted.")
        return jax.device_get(result), float(result.checksum)
    if x is None:
        raise ValueError(f"{name} is no ModelFit, so compare needs x, the data of both fits.")
    x = as_floats(x)
    total = (~is_empty(x) * (1 if weights is None else np.asarray(weights))).astype(x.dtype)
    refit = _as_refit(result, name, x, calibration.host_covariates(covariates, x))
    _rounding(refit, name, total)
    return refit.fit, float(checksum(x, total))


def _compare_models(
    smaller: object,
    larger: object,
    x: ArrayLike | None,
    weights: ArrayLike | None,
    covariates: ArrayLike | None,
) -> Comparison:
    """Return the test by χ², where at least one of the fits is a `ModelFit`."""
    small, small_checksum = _with_checksum(smaller, "smaller", x, weights, covariates)
    large, large_checksum = _with_checksum(larger, "larger", x, weights, covariates)
    eps = max(float(np.finfo(fit.log_likelihood.dtype).eps) for fit in (small, large))
    small_data = small_checksum, float(small.n_obs)
    large_data = large_checksum, float(large.n_obs)
    if not np.allclose(small_data, large_data, rtol=_ROUNDINGS * eps, atol=0):
        raise ValueError("The two fits must be of the same data, with the same weights.")
    if (df := int(large.n_parameters) - int(small.n_parameters)) <= 0:
        raise ValueError(
            f"The models are not nested: smaller has {small.n_parameters} parameters, and larger "
            f"{large.n_parameters}. Give the smaller model first, or compare them by BIC."
        )
    statistic = 2 * (float(large.log_likelihood) - float(small.log_likelihood))
    if statistic < -2 * (_ROUNDINGS * eps * abs(small.log_likelihood) + _SHORTFALL):
        raise ValueError(
            f"larger has a log-likelihood {-statistic / 2:.3g} below smaller's. So it is at a "
            "local maximum, or the models are not nested. Refit it from smaller's estimates."
        )
    statistic, reason = max(statistic, 0.0), ""
    if any(isinstance(fit, ModelFit) and fit.at_boundary for fit in (small, large)):
        reason = "a parameter lies on its boundary"
    return Comparison(statistic, df, float(scipy.special.chdtrc(df, statistic)), 0, reason)


def _nested_statistic(
    small: Refit,
    large: Refit,
    x: Array,
    weights: ArrayLike | None,
    sampling_weights: ArrayLike | None,
) -> tuple[float, np.ndarray | None]:
    """Return the likelihood ratio, and the sampling weights on the scale that the fits had.

    It raises if a fit is not of these data and weights, or if the larger has the lower maximum.
    """
    total = (~is_empty(x)).astype(float)
    for factor in (weights, sampling_weights):
        if factor is not None:
            total *= np.asarray(as_weights(factor, x.shape[:1], x.dtype))
    rescaled = None
    if sampling_weights is not None:
        scale = float(small.fit.n_obs) / total.sum()
        total, rescaled = total * scale, np.asarray(sampling_weights) * scale
    rounding = _rounding(small, "smaller", total) + _rounding(large, "larger", total)
    statistic = float(_likelihood_ratio([small, large]))
    if statistic < -2 * (rounding + _SHORTFALL):
        raise ValueError(
            f"larger has a log-likelihood {-statistic / 2:.3g} below smaller's, so it is at a "
            "local maximum. Refit it with n_starts."
        )
    return max(statistic, 0.0), rescaled


@pairs_with_x
def compare(
    smaller: Fit | RegressionFit | ModelFit,
    larger: Fit | RegressionFit | ModelFit,
    x: ArrayLike | None = None,
    *,
    key: Array | None = None,
    replicates: int = 199,
    simulate: bool | None = None,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    models: tuple[Model, Model] | None = None,
    inputs: PyTree = None,
    fixed: PyTree = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> Comparison:
    """Test a model against a larger one that contains it, by 2(ℓ_larger − ℓ_smaller).

    The statistic is χ² for isotropy, a finite ν, covariates, and a mode against an unstructured
    one (isotropic, of rank d − 1). It is not for one rank against another, for ν = ∞, with a
    uniqueness at its floor, with sampling weights, or in small samples. There both models are
    refitted to samples from the smaller. Either way the smaller model is taken to be true in all
    other respects; see `goodness_of_fit`. It cannot run under jit.

    Where either is a `ModelFit`, that the models are nested is for you to know. The p-value is then
    from χ², for which two such fits need no x, or with their `models` it is simulated. That is for
    a null on a boundary, or one under which a parameter is not identified.

    Args:
        smaller: The fit of the null hypothesis.
        larger: The fit of the alternative.
        x: The data of both fits, (N, d_1, …, d_M).
        key: For the simulation. The default is a fixed key.
        replicates: How many samples to simulate.
        simulate: True always simulates, and False never. The default does where χ² fails.
        weights: The frequency weights of both fits.
        sampling_weights: Their sampling weights, on any scale.
        covariates: Shape (N, k), those of `larger`. Those of `smaller` are the first columns.
        models: The `Model` of each fit, the null first. They may be the same.
        inputs: The inputs of both models.
        fixed: The values that the null held, or a pair with those of each model.
        progress: Whether to report on standard error. The default does so after five seconds.
        **fit_options: For the refits: `method`, `n_starts`, `tol`, `max_iter`, `min_uniqueness`.

    Example:
        >>> test = tbfa.compare(tbfa.fit(x, (2, 1), nu=30.0), result, x)
        >>> test.df, test.pvalue < 0.001, test.replicates
        (1, True, 0)
    """
    if not is_concrete(smaller, larger, x, key, weights, sampling_weights, covariates):
        raise ValueError("compare cannot run under jit or vmap.")
    calibration.check_fit_options(fit_options)
    if isinstance(smaller, ModelFit) or isinstance(larger, ModelFit):
        if simulate and models is None:
            raise ValueError("A ModelFit does not hold its Model. To simulate, pass models=.")
        if sampling_weights is not None:
            raise ValueError("A ModelFit is compared by χ², which fails with sampling weights.")
        test = _compare_models(smaller, larger, x, weights, covariates)
        if models is None or simulate is False:
            return test
        fits = [fit for fit in (smaller, larger) if isinstance(fit, ModelFit)]
        if x is None or [type(model) for model in models] != [Model] * 2 or len(fits) < 2:
            raise ValueError("models must be the two Models of two ModelFits, and needs x.")
        held = fixed if isinstance(fixed, tuple | list) else (fixed, None)
        data, key = ModelData(x, inputs, weights), as_key(0 if key is None else key)
        null = simulate_test(models, fits, held, data, key, replicates, progress)
        pvalue = calibration.simulated_pvalue(test.statistic - _TIED, null)
        return test._replace(pvalue=pvalue, replicates=len(null))
    if models is not None or inputs is not None or fixed is not None:
        raise ValueError("models, inputs and fixed are for the fits of a Model.")
    if x is None:
        raise ValueError("compare needs x, the data of both fits.")
    replicates, x = check_count(replicates, "replicates"), as_floats(x)
    covariates = calibration.host_covariates(covariates, x)
    small = _as_refit(smaller, "smaller", x, covariates)
    large = _as_refit(larger, "larger", x, covariates)
    df = int(large.fit.n_parameters) - int(small.fit.n_parameters)
    small_form, large_form = _form_of(small), _form_of(large)
    _check_nested(small_form, large_form, x.shape[1:], df)
    statistic, sampling_weights = _nested_statistic(small, large, x, weights, sampling_weights)

    reason = _against_chi_square(small_form, large_form, small.fit, df)
    if sampling_weights is not None:
        reason = "with sampling weights the log-likelihood is not the data's"
    if simulate is None:
        simulate = bool(reason)
    if not simulate:
        return Comparison(statistic, df, float(scipy.special.chdtrc(df, statistic)), 0, reason)

    template = calibration.template_of(x, weights, sampling_weights, covariates)
    fit_options["max_missing"] = template.max_missing
    hypotheses = tuple(
        calibration.hypothesis_of(fit.params, not fit.nu_estimated, n_covariates, **fit_options)
        for fit, _, n_covariates in (small, large)
    )
    null = calibration.simulate(
        jax.random.key(0) if key is None else key,
        small.fit.params,
        template,
        hypotheses,
        _likelihood_ratio,
        replicates,
        progress,
    )
    # Where ν̂ is at its bound the statistic is zero but for the fits' tolerance, and these tie.
    pvalue = calibration.simulated_pvalue(statistic - _SHORTFALL, np.maximum(null, 0))
    return Comparison(statistic, df, pvalue, len(null), reason)
