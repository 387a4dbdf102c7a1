"""The bootstrap of the parameters, as a study whose samples are drawn from the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.estimator import estimator_name, options_of
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import outcome_of
from tbfa_jax.model.density import as_observations
from tbfa_jax.model.missing import widest
from tbfa_jax.model.params import Params
from tbfa_jax.model.sampling import sample
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.trees import take
from tbfa_jax.studies.monte_carlo import run_study
from tbfa_jax.studies.study import Study

# Resamples of the same estimator centre within a standard deviation or so of its estimate. It takes
# some resamples to know that deviation.
_FAR_SPREADS, _ENOUGH_RESAMPLES = 3, 10


def _resample(key: Array, source: tuple[Params, Array], n: int) -> Array:
    """Draw n of the data's observations, with replacement."""
    _, x = source
    return x[jax.random.randint(key, (n,), 0, n)]


def _simulate(key: Array, source: tuple[Params, Array], n: int) -> Array:
    """Draw n observations from the estimates, with the data's missing cells."""
    params, x = source
    return jnp.where(jnp.isnan(x), jnp.nan, sample(key, params, n))


def _rotation_free(batch: Params) -> list[Tensor]:
    """Return the means, the first cell's log scatter and 1/ν, of parameters with a leading axis."""
    log_scatter = sum(
        np.log((loadings[:, 0] ** 2).sum(1) + psi.reshape(len(loadings), -1)[:, 0])
        for loadings, psi in batch.modes
    )
    return [batch.mean, log_scatter, 1 / batch.nu]


def _warn_if_off_centre(study: Study) -> None:
    """Warn if the resamples lie far from the estimates, as when the refits lack an option."""
    if np.count_nonzero(study.status == 0) < _ENOUGH_RESAMPLES:
        return
    converged, truth = take(study.estimates, study.status == 0), take(study.truth, None)
    for draws, value in zip(_rotation_free(converged), _rotation_free(truth), strict=True):
        varies = np.ptp(draws, 0) > 0
        is_far = np.abs(np.median(draws, 0) - value) > _FAR_SPREADS * draws.std(0)
        if (is_far & varies).mean() > 0.5:
            warn(
                "The resamples centre far from the estimates, so they may be fits of another "
                "model. Pass the result itself, not its params, with its data and options."
            )
            return


@pairs_with_x
def bootstrap(
    key: Array, params: object, x: ArrayLike, replicates: int, *, kind: str = "case", **options: Any
) -> Study:
    """Refit resampled data. The result's `truth` holds the estimates on x itself.

    `Analysis.bootstrap` remembers every option, and gives the standard errors of rotated loadings.

    Args:
        key: The random key.
        params: The result of `fit`, `select`, `fit_trimmed` or `fit_cellwise`, which is repeated
            with its ranks, and its ν if that was fixed. Bare `Params` get `fit`, with ν free
            unless it is infinite.
        x: The data, (N, d_1, …, d_M).
        replicates: How many resamples.
        kind: "case" draws N observations of x with replacement. "parametric" draws them from the
            estimates, and gives them the missing cells of x.
        **options: Those of `monte_carlo`, but for `generate`. Pass `errors` for standard errors in
            each replicate, and any other option of the original fit, such as `keep`.

    Example:
        >>> study = tbfa.bootstrap(jax.random.key(0), result, x, 20)
        >>> low, high = study.intervals(0.9)
        >>> bool(low.nu < result.params.nu < high.nu)
        True
    """
    check_choice(kind, "kind", ("case", "parametric"))
    outcome, estimator = outcome_of(params), estimator_name(params)
    if outcome is not None and outcome.coefficients is None:
        estimates, fixed_nu = outcome.params, not np.all(outcome.fit.nu_estimated)
    elif isinstance(params, Params):
        estimates, fixed_nu = params, False
    else:
        raise ValueError(
            f"bootstrap takes an estimator's result or Params, not a {type(params).__name__}. "
            "For covariates, clusters or blocks, use the bootstrap of an Analysis."
        )
    estimates, x, missing = as_observations(estimates, as_sample(x), None)
    if x.ndim != estimates.mean.ndim + 1:
        raise ValueError(f"x must have one leading axis of observations, not shape {x.shape}.")
    if kind == "case" and options.get("weights") is not None:
        raise ValueError("A case bootstrap takes no weights. Use the bootstrap of an Analysis.")
    options.setdefault("nu", options_of(estimates, fixed_nu)["nu"])
    options = {"estimator": estimator, "errors": None, "max_missing": widest(missing), **options}
    generate = _resample if kind == "case" else _simulate
    study = run_study(key, estimates, (estimates, x), len(x), replicates, generate, **options)
    if kind == "case":
        _warn_if_off_centre(study)
    return study
