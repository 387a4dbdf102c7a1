"""Check the arguments of `standard_errors` on the host, and choose the kind."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.inputs import check_choice, is_readable, warn_unless_counts
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.curvature import Sample, weighted_sample
from tbfa_jax.inference.dependence import Dependence, as_dependence
from tbfa_jax.inference.information import as_size
from tbfa_jax.inference.leverages import Support
from tbfa_jax.inference.missing_information import are_few
from tbfa_jax.model import params as model
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import free_mask
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.memory import require_memory

KINDS = ("expected", "observed", "sandwich")


class ErrorInputs(NamedTuple):
    """What standard errors are computed from."""

    params: Params
    n: Array
    sample: Sample | None
    dependence: Dependence | None  # for the sandwich
    at_floor: tuple[Array, ...]
    fixed_nu: Array


def checked_sample(
    params: Params, x: Any, weights: Any, max_missing: int | None, **design: Any
) -> tuple[Params, Sample, Dependence]:
    params, sample = weighted_sample(params, x, weights, max_missing)
    counts = sample.weights
    if sample.holes:  # an empty observation counts for nothing
        xp: Any = np if is_readable(sample.x, counts) else jnp
        counts = xp.asarray(counts) * ~xp.isnan(sample.x).reshape(len(counts), -1).all(1)
    dependence = as_dependence(counts, **design)
    if dependence.sampling_weights is None:
        warn_unless_counts(sample.weights)
    else:
        sample = sample._replace(weights=sample.weights * dependence.sampling_weights)
    return params, sample, dependence


def _default_at_floor(params: Params) -> list[Array]:
    modes = jax.device_get(params.modes) if is_readable(params) else params.modes
    return [model.at_floor(mode, model.default_floor(params.nu.dtype)) for mode in modes]


def _check_size(n: Any, sample: Sample) -> None:
    if is_readable(n, sample):
        weights = np.asarray(sample.weights)
        least = weights[~is_empty(sample.x)].sum()
        if not 0.9999 * least <= float(n) <= 1.0001 * weights.sum():
            raise ValueError(f"n is {n}, but x holds {least:g} observations, counting weights.")


def _warn_of_fixed_zeros(params: Params) -> None:
    """No free estimate is exactly zero, but for the whole column of a factor that is unused."""
    for axis, mode in enumerate(jax.device_get(params.modes)):
        zeros = np.tril((mode.loadings == 0) & mode.loadings.any(0))
        if zeros.any():
            row, column = np.argwhere(zeros)[0]
            warn(
                f"modes[{axis}].loadings[{row},{column}] is exactly zero, as if it had been fixed. "
                "These errors are for the model in which it is free. For those of a constrained "
                "model, write it as a Model, and use Model.standard_errors."
            )
            return


def error_inputs(
    params: Params,
    n: Any,
    kind: str | None,
    x: Any,
    *,
    weights: Any = None,
    fixed_nu: Any = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: Any = None,
    lags: Any = None,
    sampling_weights: Any = None,
    support: Support | None = None,
) -> tuple[str, ErrorInputs]:
    """The checked form of the arguments of `standard_errors`. With n = None, x tells the size."""
    design = {"sampling_weights": sampling_weights, "clusters": clusters, "lags": lags}
    designed = [name for name, value in design.items() if value is not None]
    sample, dependence = None, None
    if x is None:
        params = as_params(params)
    else:
        params, sample, dependence = checked_sample(params, x, weights, max_missing, **design)
        if is_readable(params, sample.x):
            _warn_of_fixed_zeros(params)
        if support is not None:
            (columns, contrasts), adjusted = support.basis, support.adjusted
            given = {"design": columns, "contrasts": contrasts, "adjusted": adjusted}
            sample = sample._replace(**jax.tree.map(lambda a: a.astype(params.nu.dtype), given))
    incomplete = sample is not None and bool(sample.holes)
    if kind is None:
        kind = "sandwich" if designed else "observed" if incomplete else "expected"
    check_choice(kind, "kind", KINDS)
    if designed and kind != "sandwich":
        raise ValueError(f"Errors with {designed[0]} are a sandwich, not kind={kind!r}.")
    if kind == "expected" and incomplete:
        raise ValueError("The expected information is for complete data; use kind='observed'.")
    if kind != "expected" and sample is None:
        raise ValueError(f"kind={kind!r} needs the data: pass x.")
    if n is None and sample is not None:
        size = as_size(np.asarray(sample.weights).sum(), params)
    else:
        size = as_size(n, params)
        if kind == "expected":
            sample = None
        elif sample is not None and sampling_weights is None:
            _check_size(n, sample)
        if x is None and is_readable(n) and n < 2:
            warn(f"n is {n}. If it is a sum of sampling weights, pass them as sampling_weights.")
    p = params.mean.size * (1 if sample is None else sample.design.shape[1])
    rest = len(free_mask(params)) - params.mean.size
    dense = sample is not None and not are_few(sample.holes, params.mean.size)
    require_memory("The information", rest + p * (kind != "expected"), rest + p * dense, size.dtype)
    if at_floor is None:
        at_floor = _default_at_floor(params)
    elif [np.shape(mask) for mask in at_floor] != [m.uniquenesses.shape for m in params.modes]:
        raise ValueError("at_floor needs one mask per mode, in the shape of its uniquenesses.")
    xp: Any = np if is_readable(params, fixed_nu, at_floor) else jnp  # each eager jnp call compiles
    fixed = xp.asarray(fixed_nu, bool) | xp.isinf(params.nu)
    dependence = dependence if kind == "sandwich" else None
    return kind, ErrorInputs(
        params, size, sample, dependence, tuple(map(xp.asarray, at_floor)), fixed
    )
