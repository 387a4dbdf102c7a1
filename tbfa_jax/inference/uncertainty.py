"""All the standard errors and confidence limits of a summary, from one covariance and rotation."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_number
from tbfa_jax.inference.covariance import Covariance
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.errors import reasons_for_nan
from tbfa_jax.inference.intervals import nu_profile_limits, t_quantile
from tbfa_jax.inference.leverages import RegressionSupport
from tbfa_jax.inference.rotations.errors import delta_method, pivoted_covariance
from tbfa_jax.inference.rotations.joint import Shares
from tbfa_jax.inference.rotations.rotate import (
    Rotation,
    UserTarget,
    as_rotation_options,
    find_optima,
    warn_if_unconverged,
    warn_of_units,
)
from tbfa_jax.model.density import distances_of
from tbfa_jax.model.params import Mode, Params, ranks_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.compiling import compiled

_DRAWS = 200  # which give a standard error to 5%
_LEAST_SHARE = 1e-3  # of a uniqueness, that a draw keeps


class Uncertainty(NamedTuple):
    """The rotated estimates with their standard errors, which are called errors here, in NumPy."""

    rotation: Rotation
    rotation_errors: Rotation
    uniqueness_errors: tuple[np.ndarray, ...]  # per mode, (d,)
    nu_error: float
    nu_limits: tuple[float, float]  # confidence limits from the profile likelihood
    mean_errors: np.ndarray  # (d_1, …, d_M)
    coefficient_errors: np.ndarray | None  # (k, d_1, …, d_M)
    mean_quantiles: np.ndarray  # `quantile` for the mean and each coefficient, (1 + k, d_1, …)
    lags: int | None  # the number used
    quantile: float  # the multiple of a standard error that gives confidence limits
    notes: tuple[str, ...]  # why some standard errors are NaN
    # For each unstructured mode, of its variables' correlations. Released pickles lack the fields
    # from here on, so they need their defaults.
    unstructured_errors: dict[int, np.ndarray] | None = None
    share_errors: Shares | None = None  # this and the next are for an extended fit
    scale_errors: np.ndarray | None = None
    draws: Params | None = None  # of the modes, from the estimates' normal distribution


@compiled("kind", once=True)
def _covariance(kind: str, inputs: ErrorInputs) -> tuple[Covariance, tuple[Array, ...], Array]:
    """Return the two results of `pivoted_covariance`, and the squared distances, (N,)."""
    covariance, frames = pivoted_covariance(kind, inputs)
    assert inputs.sample is not None
    delta = covariance.delta
    if delta is None:
        delta = distances_of(inputs.params, inputs.sample.x, inputs.sample.missing_cells).delta
    return covariance, frames, delta


# Apart from the covariance, so that another rotation does not compile that again.
_compiled_delta_method = compiled("style", "order", once=True)(delta_method)


def _nu_limits(
    inputs: ErrorInputs, covariance: Covariance, delta: np.ndarray, error: float, z: float
) -> tuple[float, float]:
    """Return the profile likelihood's confidence limits for ν, at the quantile z.

    A sandwich lowers the cutoff by as much as its standard `error` raises the variance of ν.
    """
    nu = float(inputs.params.nu)
    if inputs.fixed_nu:
        return nu, nu
    assert inputs.sample is not None
    x, weights = jax.device_get((inputs.sample.x, inputs.sample.weights))
    n_observed = (~np.isnan(x)).reshape(len(x), -1).sum(1)
    inflation = 1.0
    if covariance.nu_variance is not None and np.isfinite(error):
        inflation = error**2 / float(covariance.nu_variance)
    return nu_profile_limits(delta, n_observed, weights, nu, inflation * z**2 / 2)


def _normal_draws(root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return normal draws, (entries, draws), with the covariance root root'.

    The symmetric root of a covariance is unique, and the random numbers are dealt out by each
    entry's variance. So neither the order of the observations nor that of the entries matters.
    """
    places = np.argsort(np.argsort((root**2).sum(1)))
    normal = rng.standard_normal((len(root), _DRAWS)).astype(root.dtype)[places]
    vectors, values, _ = np.linalg.svd(root, full_matrices=False)
    return (vectors * values) @ (vectors.T @ normal)


def _drawn_mode(mode: Mode, root: np.ndarray, frame: np.ndarray, rng: np.random.Generator) -> Mode:
    """Draw a mode about its estimate, along a leading axis.

    `root` has the mode's rows of the covariance's root, for loadings in the pivoted `frame`.
    """
    d, q = mode.loadings.shape
    scatters = (mode.loadings**2).sum(1) + mode.uniquenesses
    deviations, shares = np.sqrt(scatters)[:, None], mode.uniquenesses / scatters
    loadings = mode.loadings @ frame / deviations
    # Each column of the root is a step. From here on they are standardised, so they have no units.
    loading_steps = root[: d * q].T.reshape(root.shape[1], q, d).mT / deviations
    share_steps = root[d * q :].T / scatters
    # A mode's scale changes no standardised value, but a large linear step in it would. So the
    # steps lose their mean relative growth of the variables' scatters.
    growth = (2 * (loading_steps * loadings).sum(2) + share_steps).mean(1, keepdims=True)
    loading_steps = (loading_steps - growth[:, None] / 2 * loadings).reshape(len(growth), d * q)
    steps = _normal_draws(np.hstack([loading_steps, share_steps - growth * shares]).T, rng).T
    drawn_loadings = (loadings + steps[:, : d * q].reshape(_DRAWS, d, q)) * deviations @ frame.T
    psi: Tensor = np.maximum(shares + steps[:, d * q :], _LEAST_SHARE * shares) * scatters
    return Mode(drawn_loadings, psi if np.ndim(mode.uniquenesses) else psi[:, 0])


def _draws(params: Params, root: np.ndarray, frames: tuple[Array, ...]) -> Params | None:
    """Draw the modes about their estimates, along a leading axis, if any has factors to rotate."""
    if max(ranks_of(params)) < 2 or not np.isfinite(root).all():
        return None
    params, rng = jax.device_get(params), np.random.default_rng(0)
    sizes = [mode.loadings.size + mode.uniquenesses.size for mode in params.modes]
    roots = np.split(root, np.cumsum(sizes))  # the last is that of ν
    modes = tuple(
        _drawn_mode(mode, of_mode, np.asarray(frame), rng)
        for mode, of_mode, frame in zip(params.modes, roots, frames, strict=False)
    )
    mean = np.broadcast_to(params.mean, (_DRAWS, *np.shape(params.mean)))
    nu = np.broadcast_to(params.nu, (_DRAWS, *np.shape(params.nu)))
    return Params._make([mean, modes, nu])


def uncertainty(
    params: Params,
    x: ArrayLike,
    *,
    kind: str = "sandwich",
    rotation: str = "varimax",
    standardize: bool = True,
    target: UserTarget = None,
    support: RegressionSupport | None = None,
    level: float = 0.95,
    **options: Any,
) -> Uncertainty:
    """Rotate the estimates from x, (N, d_1, …, d_M), and return all their standard errors.

    It is not for use under transforms. `kind` and the `options` are those of `standard_errors`, and
    `rotation`, `standardize` and `target` those of `rotate`. With covariates, x is the data less
    their part, and `support` describes them.
    """
    check_number(level, "level", 0, 1)
    kind, inputs = error_inputs(params, None, kind, x, support=support, **options)
    style, targets = as_rotation_options(
        inputs.params, rotation, standardize=standardize, target=target
    )
    warn_of_units(style, inputs.params)
    covariance, frames, delta = _covariance(kind, inputs)
    optima = find_optima(style, inputs.params, targets)
    roots = covariance.root, covariance.ridge_root
    without_data = inputs._replace(sample=None, dependence=None)
    rotated, errors = jax.device_get(
        _compiled_delta_method(style, without_data, targets, optima, roots, frames, order=1)
    )
    covariance = jax.device_get(covariance)
    warn_if_unconverged(rotated)

    # The intercept and the coefficients, (1 + k, d_1, …, d_M), may have fewer degrees of freedom.
    regression_errors = np.sqrt(covariance.mean).reshape(-1, *inputs.params.mean.shape)
    df = np.inf if covariance.df is None else float(covariance.df)
    quantile, regression_df = t_quantile(level, df), np.full(regression_errors.shape, df)
    if support is not None and kind == "sandwich":
        cell_df = support.cell_df.reshape(regression_errors.shape)
        regression_df = cell_df if covariance.lags is None else np.minimum(cell_df, df)
        regression_errors = np.where(np.isnan(cell_df), np.nan, regression_errors)
    return Uncertainty(
        rotation=rotated,
        rotation_errors=errors.rotation,
        uniqueness_errors=errors.uniquenesses,
        unstructured_errors=errors.unstructured,
        nu_error=float(errors.nu),
        nu_limits=_nu_limits(inputs, covariance, np.asarray(delta), float(errors.nu), quantile),
        mean_errors=regression_errors[0],
        coefficient_errors=None if support is None else regression_errors[1:],
        mean_quantiles=t_quantile(level, regression_df),
        lags=None if covariance.lags is None else int(covariance.lags),
        quantile=quantile,
        notes=tuple(reasons_for_nan(inputs, (errors.rotation, errors.nu))),
        draws=_draws(inputs.params, np.asarray(covariance.root), frames),
    )


def with_fewer_df(values: Uncertainty, df: np.ndarray, level: float) -> Uncertainty:
    """Widen the confidence limits of the mean and the coefficients to those for `df`, (1 + k, p).

    Where `df` is NaN, the standard error is withheld.
    """
    df = df.reshape(values.mean_quantiles.shape)
    errors = np.concatenate([values.mean_errors[None], np.asarray(values.coefficient_errors)])
    errors = np.where(np.isnan(df), np.nan, errors)
    quantiles = np.maximum(values.mean_quantiles, t_quantile(level, df))
    return values._replace(
        mean_errors=errors[0], coefficient_errors=errors[1:], mean_quantiles=quantiles
    )
