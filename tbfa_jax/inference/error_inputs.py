"""Check the arguments that all kinds of standard errors share, and choose the kind."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice, is_readable, warn_unless_counts
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.curvature import ScoredSample, weighted_sample
from tbfa_jax.inference.dependence import Dependence, as_dependence
from tbfa_jax.inference.information import as_sample_size
from tbfa_jax.inference.leverages import RegressionSupport
from tbfa_jax.inference.missing_information import few_are_missing
from tbfa_jax.model import params as model
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import free_mask
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.memory import require_memory

ERROR_KINDS = ("expected", "observed", "sandwich")


class ErrorInputs(NamedTuple):
    """What standard errors are computed from."""

    params: Params
    n: Array  # the number of observations
    sample: ScoredSample | None  # the expected information can do without it
    dependence: Dependence | None  # for the sandwich
    at_floor: tuple[Array, ...]  # per mode, the mask of the uniquenesses at their lower bound
    fixed_nu: Array  # whether ν was given or is infinite


def checked_sample(
    params: Params,
    x: ArrayLike,
    weights: ArrayLike | None,
    max_missing: int | None,
    *,
    sampling_weights: ArrayLike | None,
    clusters: ArrayLike | None,
    lags: int | str | None,
) -> tuple[Params, ScoredSample, Dependence]:
    """Check the data and how they were drawn. The sample gets the product of both weights."""
    params, sample = weighted_sample(params, x, weights, max_missing)
    counts = sample.weights
    if sample.missing_cells:  # an empty observation counts for nothing
        xp = np if is_readable(sample.x, counts) else jnp
        counts = xp.asarray(counts) * ~xp.isnan(sample.x).reshape(len(counts), -1).all(1)
    dependence = as_dependence(counts, sampling_weights, clusters, lags)
    if dependence.sampling_weights is None:
        warn_unless_counts(sample.weights)
    else:
        sample = sample._replace(weights=sample.weights * dependence.sampling_weights)
    return params, sample, dependence


def _with_covariates(
    sample: ScoredSample, support: RegressionSupport, dtype: np.dtype
) -> ScoredSample:
    """Return the sample with the design of a regression in place of its bare intercept."""
    fields = {
        "design": support.basis.design,
        "contrasts": support.basis.contrasts,
        "adjusted": support.adjusted,
    }
    return sample._replace(**jax.tree.map(lambda array: array.astype(dtype), fields))


def _choose_kind(kind: str | None, sample: ScoredSample | None, sandwich_options: list[str]) -> str:
    """Check the kind or choose its default, given the names of options that need a sandwich."""
    incomplete = sample is not None and bool(sample.missing_cells)
    if kind is None:
        if sandwich_options:
            kind = "sandwich"
        elif incomplete:
            kind = "observed"
        else:
            kind = "expected"
    check_choice(kind, "kind", ERROR_KINDS)
    if sandwich_options and kind != "sandwich":
        raise ValueError(
            f"Standard errors with {sandwich_options[0]} are a sandwich, not kind={kind!r}."
        )
    if kind == "expected" and incomplete:
        raise ValueError("The expected information is for complete data; use kind='observed'.")
    if kind != "expected" and sample is None:
        raise ValueError(f"kind={kind!r} needs the data: pass x.")
    return kind


def _checked_at_floor(params: Params, at_floor: Sequence[Array] | None) -> Sequence[Array]:
    """Check the masks of the uniquenesses at their floor, or find them for the default floor."""
    if at_floor is None:
        modes = jax.device_get(params.modes) if is_readable(params) else params.modes
        return [model.at_floor(mode, model.default_floor(params.nu.dtype)) for mode in modes]
    if [np.shape(mask) for mask in at_floor] != [mode.uniquenesses.shape for mode in params.modes]:
        raise ValueError("at_floor needs one mask per mode, in the shape of its uniquenesses.")
    return at_floor


def _check_size(n: Tensor, sample: ScoredSample) -> None:
    """Raise a ValueError unless n is the sum of the weights, with or without empty observations."""
    if is_readable(n, sample):
        weights = np.asarray(sample.weights)
        least = weights[~is_empty(sample.x)].sum()
        if not 0.9999 * least <= float(n) <= 1.0001 * weights.sum():
            raise ValueError(f"n is {n}, but x holds {least:g} observations, counting weights.")


def _check_memory(params: Params, kind: str, sample: ScoredSample | None) -> None:
    """Raise a MemoryError if the part of the information that this kind forms would not fit."""
    p = params.mean.size
    rows = columns = len(free_mask(params)) - p
    if sample is not None:
        n_mean = p * sample.design.shape[1]
        if kind != "expected":
            rows += n_mean
        if not few_are_missing(sample.missing_cells, p):
            columns += n_mean
    require_memory("The information", rows, columns, params.mean.dtype)


def _warn_of_fixed_zeros(params: Params) -> None:
    """Warn of a loading that looks fixed: no estimate is exactly zero, but in an unused factor."""
    for axis, mode in enumerate(jax.device_get(params.modes)):
        zeros = np.tril((mode.loadings == 0) & mode.loadings.any(0))
        if zeros.any():
            row, column = np.argwhere(zeros)[0]
            warn(
                f"modes[{axis}].loadings[{row},{column}] is exactly zero, as if it had been fixed. "
                "These standard errors are for the model in which it is free. For those of a "
                "constrained model, write it as a Model, and use Model.standard_errors."
            )
            return


def error_inputs(
    params: Params,
    n: Tensor | None,
    kind: str | None,
    x: ArrayLike | None,
    *,
    weights: ArrayLike | None = None,
    fixed_nu: ArrayLike = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: ArrayLike | None = None,
    lags: int | str | None = None,
    sampling_weights: ArrayLike | None = None,
    support: RegressionSupport | None = None,
) -> tuple[str, ErrorInputs]:
    """Check the arguments of `standard_errors`, and return the kind and its inputs.

    With n = None, x tells the number of observations. `support` describes any covariates.
    """
    sample, dependence = None, None
    if x is None:
        params = as_params(params)
    else:
        params, sample, dependence = checked_sample(
            params,
            x,
            weights,
            max_missing,
            sampling_weights=sampling_weights,
            clusters=clusters,
            lags=lags,
        )
        if is_readable(params, sample.x):
            _warn_of_fixed_zeros(params)
        if support is not None:
            sample = _with_covariates(sample, support, params.nu.dtype)
    drawn = {"sampling_weights": sampling_weights, "clusters": clusters, "lags": lags}
    kind = _choose_kind(kind, sample, [name for name, value in drawn.items() if value is not None])
    if kind != "sandwich":
        dependence = None

    if n is None and sample is not None:
        size = as_sample_size(np.asarray(sample.weights).sum(), params)
    else:
        size = as_sample_size(n, params)
        if kind == "expected":
            sample = None
        elif sample is not None and sampling_weights is None:
            _check_size(n, sample)
        if x is None and n is not None and is_readable(n) and n < 2:
            warn(f"n is {n}. If it is a sum of sampling weights, pass them as sampling_weights.")
    _check_memory(params, kind, sample)

    at_floor = _checked_at_floor(params, at_floor)
    xp = np if is_readable(params, fixed_nu, at_floor) else jnp  # each eager jnp call compiles
    is_fixed = xp.asarray(fixed_nu, bool) | xp.isinf(params.nu)
    masks = tuple(xp.asarray(mask) for mask in at_floor)
    return kind, ErrorInputs(params, size, sample, dependence, masks, is_fixed)
