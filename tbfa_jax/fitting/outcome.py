"""`Outcome`, the common form of every estimator's answer, and how a public result becomes one."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import Fit

# The tolerance on the mean log-density within which data pass for the fitted ones. It is far above
# rounding, and far below what reordering a variable does.
_SAME_DATA = {"float32": 2e-4, "float64": 1e-7}


class Outcome(NamedTuple):
    """An estimator's answer. A field that the estimator has no use for is None.

    Attributes:
        params: `Params`, or `ExtendedParams`. With covariates, their mean is the intercept.
        status: A `Status`, as an integer array.
        fit: The `Fit` to the data that were kept, or the `ExtendedFit`.
        coefficients: The slopes on the covariates, (k, d_1, …, d_M).
        inliers: A mask of the observations that were kept, (N,). Standard errors and tests know
            only this and `flagged` of what the estimator left out.
        flagged: A mask of the cells that were left out, (N, d_1, …, d_M). It covers the whole of a
            dropped observation.
        rivals: How far the log-likelihoods of other local maxima lie below, if any were sought.
    """

    params: Any  # which of its two types this is, like `fit`, follows from the estimator's options
    status: Tensor
    fit: Any
    coefficients: Tensor = None
    inliers: Tensor = None
    flagged: Tensor = None
    rivals: tuple[float, ...] = ()

    def bad_cells(self) -> Tensor:
        """Return a mask, (N, d_1, …, d_M), of the flagged cells of the observations kept."""
        cell_axes = (1,) * (self.flagged.ndim - 1)
        return self.flagged & self.inliers.reshape(-1, *cell_axes)

    def kept_cells(self, x: Tensor) -> Tensor:
        """Return x, the fitted data or their residuals, with NaN in the bad cells."""
        if self.flagged is None:
            return x
        xp = np if is_concrete(self, x) else jnp
        return xp.where(self.bad_cells(), np.nan, x)

    def kept_weights(self, weights: Tensor) -> Tensor:
        """Return the weights, (N,) or None, with zeros for the observations set aside."""
        if self.inliers is None:
            return weights
        xp = np if is_concrete(self, weights) else jnp
        return xp.where(self.inliers, 1.0 if weights is None else weights, 0)

    def kept(self, dataset: Dataset) -> Dataset:
        """Return the part of the data set of which `fit` is the maximum-likelihood fit."""
        data = dataclasses.replace(dataset.data, values=self.kept_cells(dataset.data.values))
        dataset = dataclasses.replace(dataset, data=data)
        return dataset if self.inliers is None else dataset.times(self.inliers)


def outcome_of(result: object) -> Outcome | None:
    """Return the outcome of a fit, a `Selection` or any result with a `fit`; or else None.

    Fields are matched by their names, so a new type of result needs nothing here.
    """
    result = getattr(result, "best", result)
    if isinstance(result, Fit):
        return Outcome(result.params, result.status, result)
    if isinstance(result, ExtendedFit):
        return Outcome(result.params, result.status, result, result.coefficients)
    if not isinstance(result, tuple) or not isinstance(getattr(result, "fit", None), Fit):
        return None
    fields = {name: getattr(result, name) for name in Outcome._fields if hasattr(result, name)}
    outcome = Outcome(**fields)
    return outcome._replace(fit=outcome.fit._replace(status=outcome.status))


class Recomputed(NamedTuple):
    """A fit's log-likelihood, summed again over the data that it is said to come from."""

    value: float
    size: float  # the magnitude of the sum's terms, to which its rounding errors are proportional
    agrees: bool  # with the log-likelihood that the fit holds


def recomputed(
    fit: Any, params: Params, log_densities: ArrayLike, weights: np.ndarray
) -> Recomputed:
    """Test whether the data with these log-densities and weights, both (N,), are the fitted ones.

    `fit` is any result with `log_likelihood` and `n_obs`. Only the size and the float type of
    `params` matter, so for a mixture any component will do.
    """
    terms = weights * np.where(weights > 0, np.asarray(log_densities, float), 0)
    size = np.abs(terms).sum() + fit.n_obs * params.mean.size
    agrees = abs(terms.sum() - fit.log_likelihood) <= _SAME_DATA[params.mean.dtype.name] * size
    return Recomputed(float(terms.sum()), float(size), bool(agrees))
