"""What every estimator gives back, and the one way from a public result to it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import Fit

# Of the mean log-density. Far above rounding, and far below what reordering a variable does.
_SAME_DATA = {"float32": 2e-4, "float64": 1e-7}


class Outcome(NamedTuple):
    """An estimator's answer. A field that it has no use for is None."""

    params: Any  # `Params` or `ExtendedParams`; with covariates, their mean is the intercept
    status: Any
    fit: Any  # the `Fit` to what was kept, or the `ExtendedFit`
    coefficients: Any = None  # (k, d_1, …, d_M)
    inliers: Any = None  # a mask of the observations that were kept, (N,)
    flagged: Any = None  # a mask of the cells that were left out; whole for a dropped observation
    rivals: tuple[float, ...] = ()  # how far below other maxima lie, where they were sought

    def bad_cells(self) -> Any:
        """The flagged cells of the observations that were kept."""
        return self.flagged & self.inliers.reshape(-1, *[1] * (self.flagged.ndim - 1))

    def kept_cells(self, x: Any) -> Any:
        """The fitted data, or their residuals, with NaN in the bad cells."""
        if self.flagged is None:
            return x
        return (np if is_concrete(self, x) else jnp).where(self.bad_cells(), np.nan, x)

    def kept_weights(self, weights: Any) -> Any:
        """The weights of the fit, with zeros for the observations that it set aside."""
        if self.inliers is None:
            return weights
        xp = np if is_concrete(self, weights) else jnp
        return xp.where(self.inliers, 1.0 if weights is None else weights, 0)

    def kept(self, dataset: Dataset) -> Dataset:
        """The data set that `fit` is the maximum-likelihood fit of."""
        data = dataclasses.replace(dataset.data, values=self.kept_cells(dataset.data.values))
        dataset = dataclasses.replace(dataset, data=data)
        return dataset if self.inliers is None else dataset.times(self.inliers)


def outcome_of(result: Any) -> Outcome | None:
    """That of a `Fit`, a `Selection`, or any result that has a `fit`; None for anything else.

    The fields go by their names, so a new type of result needs nothing here.
    """
    result = getattr(result, "best", result)
    if isinstance(result, Fit):
        return Outcome(result.params, result.status, result)
    if isinstance(result, ExtendedFit):
        return Outcome(result.params, result.status, result, result.coefficients)
    if not isinstance(result, tuple) or not isinstance(getattr(result, "fit", None), Fit):
        return None
    outcome = Outcome(**{n: getattr(result, n) for n in Outcome._fields if hasattr(result, n)})
    return outcome._replace(fit=outcome.fit._replace(status=outcome.status))


class Recomputed(NamedTuple):
    """A fit's log-likelihood, summed again over the data that are said to be its own."""

    value: float
    size: float  # of the terms of that sum, which its rounding errors go by
    agrees: bool


def recomputed(fit: Any, params: Params, log_densities: Any, weights: np.ndarray) -> Recomputed:
    """The test of whether these are the fitted data. `fit` may be a mixture's, like `params`."""
    terms = weights * np.where(weights > 0, np.asarray(log_densities, float), 0)
    size = np.abs(terms).sum() + fit.n_obs * params.mean.size
    agrees = abs(terms.sum() - fit.log_likelihood) <= _SAME_DATA[params.mean.dtype.name] * size
    return Recomputed(float(terms.sum()), float(size), bool(agrees))
