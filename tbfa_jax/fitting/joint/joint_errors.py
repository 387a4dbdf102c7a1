"""The standard errors of an extended fit, for all that a summary reports.

They need no formulas of their own. `_chart` writes the model as a function of one identified vector
θ, and `Model.standard_errors` applies the delta method to the quantities that are reported. Start
with `extended_uncertainty`, at the end.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.flatten_util import ravel_pytree

from tbfa_jax.custom.model import Model
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.inference.dependence import Dependence, sandwich_middle
from tbfa_jax.inference.intervals import nu_profile_limits, t_quantile
from tbfa_jax.inference.leverages import RegressionSupport
from tbfa_jax.inference.rotations.joint import shares_of, with_balanced_scales, with_joint_mode
from tbfa_jax.inference.rotations.rotate import (
    Rotation,
    as_rotation_options,
    find_optima,
    rotation_at,
)
from tbfa_jax.inference.uncertainty import Uncertainty
from tbfa_jax.model.extended import ExtendedParams, with_separable
from tbfa_jax.model.outliers import Observations
from tbfa_jax.model.params import Mode, Params, variances
from tbfa_jax.model.unstructured import correlations
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.trees import PyTree

# Each column of the information costs products with a p × p matrix, so more take many minutes.
MOST_PARAMETERS = 2500
_SMALL_DROP = 0.005  # of the profile likelihood, a tenth of a standard error from its maximum


class _Entries(NamedTuple):
    """The model's entries, of which θ is the free part; or masks of that part.

    The joint factors count as a last mode, which has loadings but no uniquenesses.
    """

    regression: Tensor  # the mean and any coefficients, for centred covariates, (1 + c, d_1, …)
    loadings: tuple[Tensor, ...]  # each rotated to be triangular
    log_uniquenesses: tuple[Tensor, ...]
    log_scales: Tensor
    log_nu: Tensor


def _triangular(mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """Return the rotation, (q, q), that makes the loadings triangular on well-separated rows.

    Also return a mask, (d, q), of the rotated loadings that are free: all but the triangle's zeros.
    """
    d, q = mode.loadings.shape
    free = np.ones((d, q), bool)
    if q < 2:
        return np.eye(q), free
    standardized = np.asarray(mode.loadings / np.sqrt(variances(mode))[:, None])
    rotation, _, rows = scipy.linalg.qr(standardized.T, pivoting=True)
    free[rows[:q]] = np.tri(min(d, q), q, dtype=bool)
    return rotation, free


def _hold_one_entry_per_variable(
    mode: Mode, at_floor: Tensor, rotated: np.ndarray, free_loadings: np.ndarray
) -> np.ndarray:
    """Return a mask of the mode's free uniquenesses, and take held loadings out of `free_loadings`.

    A variable's own scale is in the cells' scales, so one of its entries must be held: its largest
    loading if it is mostly common variance, and else its uniqueness.
    """
    if not mode.uniquenesses.ndim:
        return np.zeros((), bool)
    mostly_common = np.asarray(mode.uniquenesses < variances(mode) / 2)
    for row in np.flatnonzero(mostly_common):
        free_loadings[row, np.abs(rotated[row]).argmax()] = False
    return mostly_common & ~np.asarray(at_floor)


def _chart(
    fit: ExtendedFit, regression: np.ndarray
) -> tuple[Array, Callable[[Array], tuple[ExtendedParams, Array]]]:
    """Return θ at the estimates, and the function from θ to the parameters and the regression.

    θ leaves out what is not identified, and what lies at a floor or a bound.
    """
    params = fit.params
    modes = jax.device_get(with_joint_mode(params).modes)
    rotations, free_loadings = zip(*map(_triangular, modes), strict=True)
    rotated = tuple(
        mode.loadings @ rotation for mode, rotation in zip(modes, rotations, strict=True)
    )
    free_uniquenesses = tuple(
        map(_hold_one_entry_per_variable, modes[:-1], fit.at_floor, rotated, free_loadings)
    )
    free_nu = bool(fit.nu_estimated & ~fit.nu_at_bound)
    estimates = _Entries(
        regression=regression,
        loadings=rotated,
        log_uniquenesses=tuple(np.log(mode.uniquenesses) for mode in modes[:-1]),
        log_scales=np.log(params.scales),
        log_nu=np.log(params.nu) if free_nu else np.zeros(()),
    )
    free = _Entries(
        regression=np.ones(regression.shape, bool),
        loadings=free_loadings,
        log_uniquenesses=free_uniquenesses,
        log_scales=~np.asarray(fit.scales_at_floor),
        log_nu=np.array(free_nu),
    )
    all_entries, unravel = ravel_pytree(estimates)
    places = np.flatnonzero(np.concatenate([mask.ravel() for mask in jax.tree.leaves(free)]))

    def params_at(theta: Array) -> tuple[ExtendedParams, Array]:
        entries = unravel(all_entries.at[places].set(theta))
        *loadings, joint = (
            triangular @ rotation.T
            for triangular, rotation in zip(entries.loadings, rotations, strict=True)
        )
        separable = Params(
            entries.regression[0],
            tuple(map(Mode, loadings, map(jnp.exp, entries.log_uniquenesses))),
            jnp.exp(entries.log_nu) if free_nu else jnp.asarray(params.nu),
        )
        joint = joint.T.reshape(params.joint.shape)
        return ExtendedParams(separable, jnp.exp(entries.log_scales), joint), entries.regression

    return all_entries[places], params_at


@compiled(once=True)
def _df_and_lags(
    scores: Tensor, design: Tensor, tau: Tensor, dependence: Dependence
) -> tuple[Array, Array | None]:
    _, df, lags = sandwich_middle(scores, design, tau, dependence, np.ones(len(scores), bool))
    return df, lags


def df_and_lags(
    fit: ExtendedFit, x: np.ndarray, observations: Observations, dependence: Dependence
) -> tuple[float, int | None]:
    """Return the sandwich's degrees of freedom and lags, for data x less the covariates' part.

    Automatic lags go by the scores of the mean and of the scales, which no rotation changes.
    """
    n, used = len(x), dependence.host_weights() > 0
    tau = np.where(used, observations.weights, 0)
    seen = used[:, None] & ~np.isnan(x).reshape(n, -1)

    def centred(scores: np.ndarray) -> np.ndarray:
        scores = np.where(seen, scores, 0)
        return seen * (scores - scores.sum(0) / seen.sum(0))

    of_mean = tau[:, None] * (x - fit.params.mean).reshape(n, -1)
    of_scales = tau[:, None] * np.reshape(observations.contributions, (n, -1))
    scores = np.hstack([centred(of_mean), centred(of_scales)])
    df, lags = _df_and_lags(scores.T, np.ones((n, 1)), tau, dependence)
    lost_to_covariates = 0
    if fit.coefficients is not None and dependence.clusters is None and dependence.lags is None:
        lost_to_covariates = len(fit.coefficients)
    return float(df) - lost_to_covariates, None if lags is None else int(lags)


def _nu_limits(
    fit: ExtendedFit, dataset: Dataset, observations: Observations, nu_error: float, quantile: float
) -> tuple[float, float]:
    """Return confidence limits for ν from its profile likelihood.

    The usual drop, quantile²/2, is multiplied by the ratio of two variances of ln ν: the one that
    the standard error `nu_error` implies, and the one that the profile's curvature gives.
    """
    nu, x = float(fit.params.nu), dataset.data.values
    if not fit.nu_estimated:
        return nu, nu
    fit_weights = dataset.fit_weights()
    weights = np.ones(len(x)) if fit_weights is None else np.asarray(fit_weights)
    delta = np.asarray(observations.distances)
    n_observed = (~np.isnan(x)).reshape(len(x), -1).sum(1)
    # For a quadratic profile of variance v, these limits lie √(8 v drop) apart in ln ν.
    low, high = nu_profile_limits(delta, n_observed, weights, nu, _SMALL_DROP)
    inflation = 1.0
    if np.isfinite(nu_error) and np.isfinite(high):
        inflation = (nu_error / nu) ** 2 * 8 * _SMALL_DROP / np.log(high / low) ** 2
    return nu_profile_limits(delta, n_observed, weights, nu, inflation * quantile**2 / 2)


def _without_held(errors: Rotation, fit: ExtendedFit) -> Rotation:
    """Return the standard errors with NaN for what a floor holds in place.

    A variable at its floor has a communality of 1, which with one factor also pins its loading.
    """
    loadings: list[Tensor] = []
    communalities: list[Tensor] = []
    floors: tuple[Tensor, ...] = (*fit.at_floor, np.ravel(fit.scales_at_floor))
    for at_floor, of_loadings, of_communalities in zip(
        floors, errors.standardized_loadings, errors.communalities, strict=True
    ):
        pinned = np.reshape(at_floor, (-1, 1)) & (of_loadings.shape[1] == 1)
        loadings.append(np.where(pinned, np.nan, of_loadings))
        communalities.append(np.where(at_floor, np.nan, of_communalities))
    return errors._replace(
        standardized_loadings=tuple(loadings), communalities=tuple(communalities)
    )


def _delta_method_errors(
    fit: ExtendedFit,
    dataset: Dataset,
    support: RegressionSupport | None,
    *,
    kind: str,
    lags: int | None,
    rotation: str,
    unstructured: Sequence[int],
) -> dict[str, PyTree]:
    """Return the standard errors of all that `reported`, below, computes, under the same keys."""
    regression, contrasts, inputs = np.asarray(fit.params.mean)[None], np.eye(1), None
    if support is not None:  # θ holds the regression on centred covariates, which costs no digits
        contrasts, inputs = support.basis.contrasts, support.basis.design[:, 1:]
        regression = np.concatenate([regression, np.asarray(fit.coefficients)])
        regression = np.tensordot(np.linalg.inv(contrasts), regression, 1)
    theta, params_at = _chart(fit, regression)
    with_joint = with_joint_mode(fit.params)
    style, targets = as_rotation_options(with_joint, rotation, standardize=True)
    optima = find_optima(style, with_joint, targets)

    def build(theta: Array, covariates: Array | None = None) -> ExtendedParams:
        params, regression = params_at(theta)
        if covariates is None:
            return params
        return with_separable(
            params, mean=params.mean + jnp.tensordot(covariates, regression[1:], 1)
        )

    def reported(theta: Array) -> dict[str, PyTree]:
        params, regression = params_at(theta)
        rotated = rotation_at(style, with_joint_mode(params), targets, optima, order=1)
        joint_loadings, joint_phi = rotated.standardized_loadings[-1], rotated.correlations[-1]
        names = ("standardized_loadings", "correlations", "communalities", "variance_explained")
        return {
            "rotation": {name: getattr(rotated, name) for name in names},
            "unstructured": {k: correlations(params.separable.modes[k]) for k in unstructured},
            "shares": shares_of(joint_loadings, joint_phi, rotated.communalities, unstructured),
            "scales": with_balanced_scales(params).scales,
            "regression": jnp.tensordot(contrasts, regression, 1),
            "nu": params.nu if fit.nu_estimated & ~fit.nu_at_bound else 0.0,
        }

    # The model's own warning names entries by their paths, which mean nothing to the reader.
    with CollectedWarnings([], quiet=True):
        errors = Model(build).standard_errors(
            theta,
            dataset.data.values,
            inputs,
            kind,
            clusters=dataset.clusters,
            lags=lags,
            of=reported,
            **dataset.weighting(),
        )
    return jax.device_get(errors)


def _notes_on_absent_errors(errors: dict[str, PyTree]) -> tuple[str, ...]:
    if np.isnan(errors["regression"]).all():
        return (
            "There are no standard errors: the curvature is not that of a maximum. Try a smaller "
            "tol, lower ranks or fewer joint factors, or Analysis.bootstrap.",
        )
    if any(np.isnan(of_mode).any() for of_mode in errors["rotation"]["standardized_loadings"]):
        return (
            "Some loadings have no standard errors, because the data do not identify them. Try "
            "lower ranks or fewer joint factors.",
        )
    return ()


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
    support: RegressionSupport | None,
    level: float,
) -> Uncertainty:
    """Return `blank` with its standard errors and confidence limits filled in.

    Loadings in the data's units and uniquenesses keep NaN: with scales, they are not identified.

    Args:
        fit: The estimates.
        dataset: The data that they were fitted to.
        blank: It has the rotation and the lags, and NaN for every standard error.
        each: What the fit says of each observation.
        df: The sandwich's degrees of freedom, from `df_and_lags`.
        kind: The kind of standard errors, as `Model.standard_errors` takes it.
        rotation: The name of the rotation in which loadings are reported.
        unstructured: The modes for which correlations are reported.
        support: The covariates' centred design and degrees of freedom, or None without any.
        level: The confidence level.
    """
    if fit.n_parameters > MOST_PARAMETERS:
        raise TooLargeError(
            f"With joint factors or scales they are computed for up to {MOST_PARAMETERS} "
            f"parameters, and this model has {int(fit.n_parameters)}. Analysis.bootstrap "
            "(--bootstrap) gives standard errors at any size."
        )
    errors = _delta_method_errors(
        fit,
        dataset,
        support,
        kind=kind,
        lags=blank.lags,
        rotation=rotation,
        unstructured=unstructured,
    )
    df = df if kind == "sandwich" else np.inf
    quantile = t_quantile(level, df)
    regression_errors = errors["regression"]
    regression_df = np.full(regression_errors.shape, df)
    if support is not None and kind == "sandwich":
        cell_df = support.cell_df.reshape(regression_errors.shape)
        regression_df = cell_df if blank.lags is None else np.minimum(cell_df, df)
        regression_errors = np.where(np.isnan(cell_df), np.nan, regression_errors)
    nu_error = np.nan if fit.nu_at_bound else float(errors["nu"])
    return blank._replace(
        rotation_errors=_without_held(blank.rotation_errors._replace(**errors["rotation"]), fit),
        unstructured_errors=errors["unstructured"],
        share_errors=errors["shares"],
        scale_errors=np.where(fit.scales_at_floor, np.nan, errors["scales"]),
        nu_error=nu_error,
        nu_limits=_nu_limits(fit, dataset, each, nu_error, quantile),
        mean_errors=regression_errors[0],
        coefficient_errors=None if support is None else regression_errors[1:],
        mean_quantiles=t_quantile(level, regression_df),
        quantile=quantile,
        notes=_notes_on_absent_errors(errors),
    )
