"""All that a summary says of the estimates' errors, from one covariance and one rotation."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from tbfa_jax.data.inputs import check_number
from tbfa_jax.inference.covariance import Covariance
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.errors import reasons
from tbfa_jax.inference.intervals import profile_limits, t_quantile
from tbfa_jax.inference.leverages import Support
from tbfa_jax.inference.rotations.errors import pivoted_covariance, propagate
from tbfa_jax.inference.rotations.joint import Shares
from tbfa_jax.inference.rotations.rotate import (
    Rotation,
    Style,
    as_style,
    find_optima,
    warn_if_unconverged,
    warn_of_units,
)
from tbfa_jax.model.coordinates import unflatten
from tbfa_jax.model.density import measure
from tbfa_jax.model.params import Mode, Params, ranks_of
from tbfa_jax.runtime.compiling import compiled

_DRAWS = 200  # which give an error to 5%
_LEAST_SHARE = 1e-3  # of a uniqueness, that a draw keeps


class Uncertainty(NamedTuple):
    """In NumPy arrays."""

    rotation: Rotation
    rotation_errors: Rotation
    uniqueness_errors: tuple[np.ndarray, ...]
    nu_error: float
    nu_limits: tuple[float, float]  # from the profile likelihood
    mean_errors: np.ndarray
    coefficient_errors: np.ndarray | None
    mean_quantiles: np.ndarray  # `quantile` for the mean and each coefficient, (1 + k, d_1, …)
    lags: int | None  # the number used
    quantile: float  # the multiple of an error that gives an interval
    notes: tuple[str, ...]  # why some errors are NaN
    # By mode, of the variables' correlations. A released pickle lacks this field.
    unstructured_errors: dict[int, np.ndarray] | None = None
    share_errors: Shares | None = None  # this and the next are for an extended fit
    scale_errors: np.ndarray | None = None
    draws: Params | None = None  # of the modes, from the normal law with this covariance


@compiled("kind", once=True)
def _covariance(kind: str, inputs: ErrorInputs) -> tuple[Covariance, tuple[Array, ...], Array]:
    covariance, frames = pivoted_covariance(kind, inputs)
    assert inputs.sample is not None
    delta = covariance.delta
    if delta is None:
        delta = measure(inputs.params, inputs.sample.x, inputs.sample.holes).delta
    return covariance, frames, delta


@compiled("style", once=True)
def _propagate(
    style: Style, inputs: ErrorInputs, targets: Any, optima: Any, roots: Any, frames: Any
) -> Any:
    return propagate(style, inputs, targets, optima, roots, frames, order=1)


def _nu_limits(
    inputs: ErrorInputs, covariance: Covariance, delta: Any, error: float, z: float
) -> Any:
    """The sandwich lowers the cutoff by as much as it raises the variance of ν."""
    nu = float(inputs.params.nu)
    if inputs.fixed_nu:
        return nu, nu
    assert inputs.sample is not None
    x, weights = jax.device_get((inputs.sample.x, inputs.sample.weights))
    size = (~np.isnan(x)).reshape(len(x), -1).sum(1)
    inflation = 1.0
    if covariance.nu_variance is not None and np.isfinite(error):
        inflation = error**2 / float(covariance.nu_variance)
    return profile_limits(delta, size, weights, nu, inflation * z**2 / 2)


def _times_symmetric_root(root: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Multiply by the symmetric root of the correlations, and then by the deviations.

    That root is unique, so the draws do not depend on the order of the observations.
    """
    deviations = np.linalg.norm(root, axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd(root / np.where(deviations > 0, deviations, 1), False)
    return deviations * ((vectors * values) @ (vectors.T @ normal))


def _draws(params: Params, root: np.ndarray, frames: Any) -> Params | None:
    """Draw the modes about their estimates, along a leading axis, if any has factors to rotate."""
    if max(ranks_of(params)) < 2 or not np.isfinite(root).all():
        return None
    params, modes = jax.device_get(params), []
    normal = np.random.default_rng(0).standard_normal((len(root), _DRAWS)).astype(root.dtype)
    like = params._replace(mean=params.mean.ravel()[:0])
    changes = [unflatten(column, like).modes for column in _times_symmetric_root(root, normal).T]
    steps = jax.tree.map(lambda *each: np.stack(each), *changes)
    for (loadings, psi), step, frame in zip(params.modes, steps, frames, strict=True):
        of_loadings = step.loadings @ np.asarray(frame).T
        of_psi, scatters = step.uniquenesses.reshape(_DRAWS, -1), (loadings**2).sum(1) + psi
        # A mode's scale changes no standardised value, but a large linear step in it would.
        growth = ((2 * (of_loadings * loadings).sum(2) + of_psi) / scatters).mean(1, keepdims=True)
        drawn = np.maximum(psi * (1 - growth) + of_psi, _LEAST_SHARE * psi)
        moved = loadings * (1 - growth[:, None] / 2) + of_loadings
        modes.append(Mode(moved, drawn.reshape(step.uniquenesses.shape)))
    mean, nu = (np.broadcast_to(a, (_DRAWS, *np.shape(a))) for a in (params.mean, params.nu))
    return Params._make([mean, tuple(modes), nu])


def uncertainty(
    params: Params,
    x: Any,
    *,
    kind: str = "sandwich",
    rotation: str = "varimax",
    standardize: bool = True,
    target: Any = None,
    support: Support | None = None,
    level: float = 0.95,
    **options: Any,
) -> Uncertainty:
    """For concrete data x. The `options` are those of `standard_errors`.

    With covariates, x is the data less their part, and `support` describes them.
    """
    check_number(level, "level", 0, 1)
    kind, inputs = error_inputs(params, None, kind, x, support=support, **options)
    style, targets = as_style(inputs.params, rotation, standardize=standardize, target=target)
    warn_of_units(style, inputs.params)
    covariance, frames, delta = _covariance(kind, inputs)
    optima = find_optima(style, inputs.params, targets)
    roots, without_data = (
        (covariance.root, covariance.ridge_root),
        inputs._replace(sample=None, dependence=None),
    )
    rotated, errors = jax.device_get(
        _propagate(style, without_data, targets, optima, roots, frames)
    )
    covariance = jax.device_get(covariance)
    warn_if_unconverged(rotated)
    of_mean = np.sqrt(covariance.mean).reshape(-1, *inputs.params.mean.shape)
    df = np.inf if covariance.df is None else float(covariance.df)
    quantile, mean_df = t_quantile(level, df), np.full(of_mean.shape, df)
    if support is not None and kind == "sandwich":
        own = support.cell_df.reshape(of_mean.shape)
        mean_df = own if covariance.lags is None else np.minimum(own, df)
        of_mean = np.where(np.isnan(own), np.nan, of_mean)
    return Uncertainty(
        rotation=rotated,
        rotation_errors=errors.rotation,
        uniqueness_errors=errors.uniquenesses,
        unstructured_errors=errors.unstructured,
        nu_error=float(errors.nu),
        nu_limits=_nu_limits(inputs, covariance, np.asarray(delta), float(errors.nu), quantile),
        mean_errors=of_mean[0],
        coefficient_errors=None if support is None else of_mean[1:],
        mean_quantiles=t_quantile(level, mean_df),
        lags=None if covariance.lags is None else int(covariance.lags),
        quantile=quantile,
        notes=tuple(reasons(inputs, (errors.rotation, errors.nu))),
        draws=_draws(inputs.params, np.asarray(covariance.root), frames),
    )


def with_fewer_df(values: Uncertainty, df: np.ndarray, level: float) -> Uncertainty:
    """Widen the intervals of the mean and the coefficients. Where `df` is NaN, withhold them."""
    df = df.reshape(values.mean_quantiles.shape)
    errors = np.concatenate([values.mean_errors[None], np.asarray(values.coefficient_errors)])
    errors = np.where(np.isnan(df), np.nan, errors)
    quantiles = np.maximum(values.mean_quantiles, t_quantile(level, df))
    return values._replace(
        mean_errors=errors[0], coefficient_errors=errors[1:], mean_quantiles=quantiles
    )
