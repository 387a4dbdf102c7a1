"""All that a summary says of an extended fit's errors: one `Model`, and the delta method."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.flatten_util import ravel_pytree

from tbfa_jax.custom.model import Model
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import Noting
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.inference.dependence import Dependence, meat
from tbfa_jax.inference.intervals import profile_limits, t_quantile
from tbfa_jax.inference.leverages import Support
from tbfa_jax.inference.rotations.joint import evened, shares_of, with_joint_mode
from tbfa_jax.inference.rotations.rotate import Rotation, as_style, find_optima, rotation_at
from tbfa_jax.inference.uncertainty import Uncertainty
from tbfa_jax.model.extended import ExtendedParams, with_separable
from tbfa_jax.model.outliers import Observations
from tbfa_jax.model.params import Mode, Params, variances
from tbfa_jax.model.unstructured import correlations
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import TooLargeError

# Each column of the information costs products with a p × p matrix, so more take many minutes.
MOST_PARAMETERS = 2500
_SMALL_DROP = 0.005  # of the profile likelihood, a tenth of an error from its maximum


class _Entries(NamedTuple):
    """Coordinates of the model. The joint factors count as the last mode."""

    regression: Any  # the mean and any coefficients, for centred covariates, (1 + c, d_1, …)
    loadings: tuple[Any, ...]  # each turned to be triangular
    log_uniquenesses: tuple[Any, ...]
    log_scales: Any
    log_nu: Any


def _triangular(mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The rotation that makes the loadings triangular on well-separated rows, and what is free."""
    (d, q), free = mode.loadings.shape, np.ones(mode.loadings.shape, bool)
    if q < 2:
        return np.eye(q), free
    standardized = np.asarray(mode.loadings / np.sqrt(variances(mode))[:, None])
    frame, _, rows = scipy.linalg.qr(standardized.T, pivoting=True)
    free[rows[:q]] = np.tri(min(d, q), q, dtype=bool)
    return frame, free


def _free_uniquenesses(mode: Mode, at_floor: Any, turned: Any, free: np.ndarray) -> np.ndarray:
    """A variable's own scale is in the cells' scales, so it holds one entry: its largest loading,
    which is taken out of `free`, or else its uniqueness."""
    if not mode.uniquenesses.ndim:
        return np.zeros((), bool)
    mostly_common = np.asarray(mode.uniquenesses < variances(mode) / 2)
    for row in np.flatnonzero(mostly_common):
        free[row, np.abs(turned[row]).argmax()] = False
    return mostly_common & ~np.asarray(at_floor)


def _chart(
    fit: ExtendedFit, regression: np.ndarray
) -> tuple[Array, Callable[[Array], tuple[ExtendedParams, Array]]]:
    """θ at the estimates, and the function from θ to the parameters and the regression.

    θ leaves out what is not identified, and holds what lies at a floor or a bound.
    """
    params = fit.params
    modes = jax.device_get(with_joint_mode(params).modes)
    frames, free = zip(*map(_triangular, modes), strict=True)
    turned = tuple(mode.loadings @ frame for mode, frame in zip(modes, frames, strict=True))
    with_nu = bool(fit.nu_estimated & ~fit.nu_at_bound)
    entries = _Entries(
        regression,
        turned,
        tuple(np.log(mode.uniquenesses) for mode in modes[:-1]),
        np.log(params.scales),
        np.log(params.nu) if with_nu else np.zeros(()),
    )
    masks = _Entries(
        np.ones(regression.shape, bool),
        free,
        tuple(map(_free_uniquenesses, modes, fit.at_floor, turned, free)),
        ~np.asarray(fit.scales_at_floor),
        np.array(with_nu),
    )
    whole, unravel = ravel_pytree(entries)
    places = np.flatnonzero(np.concatenate([mask.ravel() for mask in jax.tree.leaves(masks)]))

    def placed(theta: Array) -> tuple[ExtendedParams, Array]:
        own = unravel(whole.at[places].set(theta))
        *loadings, joint = (a @ frame.T for a, frame in zip(own.loadings, frames, strict=True))
        separable = Params(
            own.regression[0],
            tuple(map(Mode, loadings, map(jnp.exp, own.log_uniquenesses))),
            jnp.exp(own.log_nu) if with_nu else jnp.asarray(params.nu),
        )
        joint = joint.T.reshape(params.joint.shape)
        return ExtendedParams(separable, jnp.exp(own.log_scales), joint), own.regression

    return whole[places], placed


@compiled(once=True)
def _df_and_lags(scores: Any, design: Any, tau: Any, dependence: Dependence) -> Any:
    return meat(scores, design, tau, dependence, np.ones(len(scores), bool))[1:]


def df_and_lags(
    fit: ExtendedFit, x: np.ndarray, each: Observations, dependence: Dependence
) -> tuple[float, int | None]:
    """The sandwich's degrees of freedom and lags, for data less the covariates' part.

    Automatic lags go by the weighted residuals and the scales' scores, which no rotation changes.
    """
    n, used = len(x), dependence.host_weights() > 0
    tau = np.where(used, each.weights, 0)
    seen = used[:, None] & ~np.isnan(x).reshape(n, -1)
    of_mean = tau[:, None] * (x - fit.params.mean).reshape(n, -1)
    of_scales = tau[:, None] * np.reshape(each.contributions, (n, -1))
    scores = [np.where(seen, own, 0) for own in (of_mean, of_scales)]
    centred = np.hstack([seen * (own - own.sum(0) / seen.sum(0)) for own in scores])
    df, lags = _df_and_lags(centred.T, np.ones((n, 1)), tau, dependence)
    columns = 0 if fit.coefficients is None else len(fit.coefficients)
    independent = dependence.clusters is None and dependence.lags is None
    return float(df) - columns * independent, None if lags is None else int(lags)


def _nu_limits(
    fit: ExtendedFit, dataset: Dataset, each: Observations, error: float, z: float
) -> tuple[float, float]:
    """From the profile likelihood, whose cutoff falls by as much as the variance of ν exceeds the
    one that its curvature gives."""
    nu, x = float(fit.params.nu), dataset.data.values
    if not fit.nu_estimated:
        return nu, nu
    weights = np.ones(len(x)) if (given := dataset.fit_weights()) is None else np.asarray(given)
    sample = np.asarray(each.distances), (~np.isnan(x)).reshape(len(x), -1).sum(1), weights
    low, high = profile_limits(*sample, nu, _SMALL_DROP)
    inflation = 1.0
    if np.isfinite(error) and np.isfinite(high):
        inflation = (error / nu) ** 2 * 8 * _SMALL_DROP / np.log(high / low) ** 2
    return profile_limits(*sample, nu, inflation * z**2 / 2)


def _without_held(errors: Rotation, fit: ExtendedFit) -> Rotation:
    """A variable at its floor has a communality of 1, which with one factor pins its loading."""
    loadings: Any = []
    communalities: Any = []
    floors: Any = (*fit.at_floor, np.ravel(fit.scales_at_floor))
    for held, own, shared in zip(
        floors, errors.standardized_loadings, errors.communalities, strict=True
    ):
        loadings.append(np.where(np.reshape(held, (-1, 1)) & (own.shape[1] == 1), np.nan, own))
        communalities.append(np.where(held, np.nan, shared))
    return errors._replace(standardized_loadings=(*loadings,), communalities=(*communalities,))


def extended_uncertainty(
    fit: ExtendedFit,
    dataset: Dataset,
    blank: Uncertainty,
    *,
    each: Observations,
    df: float,
    kind: str,
    rotation: str,
    unstructured: Sequence[int],
    support: Support | None,
    level: float,
) -> Uncertainty:
    """Fill in `blank`, which has the rotation and the lags, and NaN for every error.

    Loadings in the data's units and uniquenesses keep NaN: with scales, they are not identified.
    """
    if fit.n_parameters > MOST_PARAMETERS:
        raise TooLargeError(
            f"With joint factors or scales they are computed for up to {MOST_PARAMETERS} "
            f"parameters, and this model has {int(fit.n_parameters)}. Analysis.bootstrap "
            "(--bootstrap) gives errors at any size."
        )
    regression, contrasts, inputs = np.asarray(fit.params.mean)[None], np.eye(1), None
    if support is not None:
        contrasts, inputs = support.basis.contrasts, support.basis.design[:, 1:]
        regression = np.concatenate([regression, np.asarray(fit.coefficients)])
        regression = np.tensordot(np.linalg.inv(contrasts), regression, 1)
    theta, placed = _chart(fit, regression)
    modes = with_joint_mode(fit.params)
    style, targets = as_style(modes, rotation, standardize=True)
    optima = find_optima(style, modes, targets)

    def build(theta: Array, covariates: Array | None = None) -> ExtendedParams:
        params, regression = placed(theta)
        if covariates is None:
            return params
        return with_separable(
            params, mean=params.mean + jnp.tensordot(covariates, regression[1:], 1)
        )

    def reported(theta: Array) -> dict[str, Any]:
        params, regression = placed(theta)
        turned = rotation_at(style, with_joint_mode(params), targets, optima, order=1)
        loadings, phi = turned.standardized_loadings, turned.correlations
        names = ("standardized_loadings", "correlations", "communalities", "variance_explained")
        return {
            "rotation": {name: getattr(turned, name) for name in names},
            "unstructured": {k: correlations(params.separable.modes[k]) for k in unstructured},
            "shares": shares_of(loadings[-1], phi[-1], turned.communalities, unstructured),
            "scales": evened(params).scales,
            "regression": jnp.tensordot(contrasts, regression, 1),
            "nu": params.nu if fit.nu_estimated & ~fit.nu_at_bound else 0.0,
        }

    # The model's own warning names entries by their paths, which mean nothing to the reader.
    with Noting([], quiet=True):
        errors = Model(build).standard_errors(
            theta,
            dataset.data.values,
            inputs,
            kind,
            clusters=dataset.clusters,
            lags=blank.lags,
            of=reported,
            **dataset.weighting(),
        )
    errors = jax.device_get(errors)
    df = df if kind == "sandwich" else np.inf
    of_mean, quantile = errors["regression"], t_quantile(level, df)
    mean_df = np.full(of_mean.shape, df)
    if support is not None and kind == "sandwich":
        own = support.cell_df.reshape(of_mean.shape)
        mean_df = own if blank.lags is None else np.minimum(own, df)
        of_mean = np.where(np.isnan(own), np.nan, of_mean)
    notes = []
    if np.isnan(errors["regression"]).all():
        notes.append(
            "There are no standard errors: the curvature is not that of a maximum. Try a smaller "
            "tol, lower ranks or fewer joint factors, or Analysis.bootstrap."
        )
    elif any(np.isnan(own).any() for own in errors["rotation"]["standardized_loadings"]):
        notes.append(
            "Some loadings have no errors, because the data do not identify them. Try lower ranks "
            "or fewer joint factors."
        )
    nu_error = np.nan if fit.nu_at_bound else float(errors["nu"])
    return blank._replace(
        rotation_errors=_without_held(blank.rotation_errors._replace(**errors["rotation"]), fit),
        unstructured_errors=errors["unstructured"],
        share_errors=errors["shares"],
        scale_errors=np.where(fit.scales_at_floor, np.nan, errors["scales"]),
        nu_error=nu_error,
        nu_limits=_nu_limits(fit, dataset, each, nu_error, quantile),
        mean_errors=of_mean[0],
        coefficient_errors=None if support is None else of_mean[1:],
        mean_quantiles=t_quantile(level, mean_df),
        quantile=quantile,
        notes=tuple(notes),
    )
