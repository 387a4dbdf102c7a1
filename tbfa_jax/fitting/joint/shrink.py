"""`shrink`: a scatter between the fitted one and the sample's, for prediction.

The blend is Σ = c[wT + (1 − w)S], for the fitted scatter T and the sample's S. A root of S can be
taken as more joint factors, so the blend is again an `ExtendedParams`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import optimize, special

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.folds import Refit, make_folds, with_host_weights, without_fold
from tbfa_jax.fitting.joint.choice import refitter
from tbfa_jax.fitting.joint.moment import expect_extended, moment_of
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.density import Distances, distances_of, less_covariates
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of, with_separable
from tbfa_jax.model.missing import MissingCells
from tbfa_jax.model.params import isotropy_of, ranks_of, rescale
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Controls, Problem
from tbfa_jax.solver.result import Status, is_sound
from tbfa_jax.solver.tails import maximise_tails

# w is sought on the logit scale, from 0.001 to 0.999. Below that, T + GG' loses digits in float32.
_LARGEST_LOGIT, _LOGIT_TOLERANCE = 6.9, 0.05


class _Blend(NamedTuple):
    """The two scatters to mix, and the data less the part of their covariates."""

    fitted: ExtendedParams  # T
    root: Tensor  # Y, (at most p, d_1, …, d_M), where S = Y'Y
    x: Array  # (N, d_1, …, d_M)

    def at(self, weight: float | Array, scale: float | Array = 1) -> ExtendedParams:
        """Return the parameters with the scatter c[wT + (1 − w)S], for w and the scale c."""
        leading, *others = self.fitted.separable.modes
        on_fitted: Tensor = scale * weight
        joint = [self.fitted.joint * on_fitted**0.5, self.root * (scale - on_fitted) ** 0.5]
        params = with_separable(self.fitted, modes=(rescale(leading, on_fitted), *others))
        return params._replace(joint=jnp.concatenate(joint))


class _HeldOutFit(NamedTuple):
    """The scale c and ν that best fit the held-out observations, at one weight w."""

    log_likelihood: Array
    scale: Array
    nu: Array


@compiled(once=True)
def _sample_root(params: ExtendedParams, problem: Problem) -> Array:
    """Return Y, (columns, p), where Y'Y is the sample's scatter S under these parameters."""
    root = moment_of(expect_extended(params, None, problem), params.nu, problem).root
    return root.reshape(params.mean.size, -1).T


def _blend_of(params: AnyParams, coefficients: Array | None, problem: Problem) -> _Blend:
    """Return the fitted scatter, and that of the observations which have a weight in `problem`."""
    shape, dtype = problem.x.shape[1:], problem.x.dtype
    if not isinstance(params, ExtendedParams):
        params = ExtendedParams(params, jnp.ones(shape, dtype), jnp.zeros((0, *shape), dtype))
    x = less_covariates(problem.x, problem.covariates, coefficients)
    adjusted = Problem(x, problem.weights, problem.missing_cells, problem.controls)
    root: Tensor = np.asarray(_sample_root(params, adjusted))
    if len(root) > root.shape[1]:  # p rows give the same S
        root = np.linalg.qr(root, mode="r")
    return _Blend(params, root.reshape(-1, *shape), x)


def _fold_blends(
    refit: Refit, problem: Problem, folds: np.ndarray
) -> tuple[list[_Blend], np.ndarray]:
    """Return T and S without each fold, and the weights held out, for folds with a sound fit."""
    trainings = [without_fold(problem, held_out) for held_out in folds]
    fits = [refit(training) for training in trainings]
    sound = np.array([bool(is_sound(fit.status)) for fit in fits])
    if not sound.all():
        ending = Status(int(fits[sound.argmin()].status)).name
        cause = (
            f"Without {(~sound).sum()} of the {len(folds)} folds, the fit is {ending}: the others "
            "are too few for this model, or leave a cell or a covariate constant."
        )
        if not sound.any():
            raise ValueError(f"{cause} Try more folds, fewer factors or a fixed nu.")
        warn(f"{cause} The shrinking was chosen on the remaining folds.")
    blends = [
        _blend_of(fits[k].params, fits[k].coefficients, trainings[k]) for k in np.flatnonzero(sound)
    ]
    return blends, folds[sound]


@compiled()
def _distances(blend: _Blend, weight: Tensor, missing_cells: tuple[MissingCells, ...]) -> Distances:
    """Return the distances under the blend with this weight, with every field of shape (N,)."""
    return Distances(*jnp.broadcast_arrays(*distances_of(blend.at(weight), blend.x, missing_cells)))


@compiled()
def _best_tails(distances: Distances, weights: Array, nu: Array, controls: Controls) -> _HeldOutFit:
    nu, scale, log_densities = maximise_tails(
        distances, weights, nu, controls.free_nu, controls.tol, with_scale=True
    )
    return _HeldOutFit(weights @ log_densities, scale, nu)


def _cross_validated(
    blends: list[_Blend], folds: np.ndarray, problem: Problem, nu: Array, weight: float | None
) -> tuple[float, _HeldOutFit]:
    """Return the weight w with the best held-out likelihood, unless it is fixed, and its c and ν.

    For each w, those two come from a t distribution fitted to the held-out distances.
    """

    @functools.cache
    def profile(w: float) -> _HeldOutFit:
        w_array = np.asarray(w, folds.dtype)
        by_fold = [
            np.array(_distances(blend, w_array, problem.missing_cells), folds.dtype)
            for blend in blends
        ]
        # Each observation takes its distances from the one fold that holds it out.
        distances = Distances(*np.where(folds[:, None] > 0, by_fold, 0).sum(0))
        return jax.device_get(_best_tails(distances, folds.sum(0), nu, problem.controls))

    def log_likelihood(w: float) -> float:
        return float(profile(w).log_likelihood)

    if weight is None:
        optimum = optimize.minimize_scalar(
            lambda logit: -log_likelihood(special.expit(logit)),
            bounds=(-_LARGEST_LOGIT, _LARGEST_LOGIT),
            method="bounded",
            options={"xatol": _LOGIT_TOLERANCE},
        )
        # The logit scale never reaches w = 1, the fitted scatter alone, so that is tried apart.
        weight = max(1.0, special.expit(optimum.x), key=log_likelihood)
    return float(weight), profile(weight)


def _as_coefficients(coefficients: ArrayLike | None, problem: Problem) -> Array | None:
    """Return the user's coefficients in the data's float type, or raise if they do not suit."""
    if (coefficients is None) != (problem.covariates is None):
        raise ValueError("Give both the covariates and their fitted coefficients, or neither.")
    if coefficients is None or problem.covariates is None:
        return None
    slopes = as_floats(coefficients, "coefficients")
    shape = (problem.covariates.shape[1], *problem.x.shape[1:])
    if slopes.shape != shape:
        raise ValueError(f"coefficients must have shape {shape}, not {slopes.shape}.")
    return slopes.astype(problem.x.dtype)


@pairs_with_x
def shrink(
    params: AnyParams,
    x: ArrayLike,
    *,
    weight: float | None = None,
    folds: int = 5,
    clusters: ArrayLike | None = None,
    ordered: bool = False,
    covariates: ArrayLike | None = None,
    coefficients: ArrayLike | None = None,
    **fit_options: Any,
) -> ExtendedParams:
    """Mix the fitted scatter T with the sample's S, for prediction: Σ = c[wT + (1 − w)S].

    S = Σ τ_n r_n r_n'/Σ τ_n for the residuals r_n, and with missing cells its expectation under T.
    The weight w, the scale c and ν maximise the likelihood of held-out folds, for each of which T
    is fitted again and S is formed without it. The mean stays. The result has min(N, p) more joint
    factors, or p with missing cells, which carry S and are not for interpreting.

    It searches on the host, so it does not run under `jit`, `vmap` or `grad`.

    Args:
        params: A maximum-likelihood fit to x, as `Params` or `ExtendedParams`.
        x: Shape (N, d_1, …, d_M), with NaN for missing cells.
        weight: Fixes w, above 0 and at most 1. The folds then choose only c and ν.
        folds: How many; or as many as there are clusters, if those are fewer.
        clusters: Shape (N,). Observations with the same label are held out together.
        ordered: Whether the observations are in order of time, so that a fold is a block of them.
        covariates: Shape (N, c), if the fit had any. Subtract their part from new data too.
        coefficients: Their fitted coefficients, (c, d_1, …, d_M).
        **fit_options: Those that the fit was given, such as `weights` or a fixed `nu`.

    Example:
        >>> shrunk = tbfa.shrink(result.params, x)
        >>> tbfa.log_prob(shrunk, x[:3]).shape
        (3,)
    """
    if not is_concrete((params, x, weight, covariates, coefficients, fit_options.get("weights"))):
        raise ValueError("shrink cannot run under jit, vmap or grad: it searches on the host.")
    if weight is not None and not 0 < weight <= 1:
        raise ValueError(f"weight must be above 0 and at most 1, not {weight!r}.")
    params = as_any_params(params)
    separable = separable_of(params)
    if np.shape(x)[1:] != params.mean.shape:
        raise ValueError(f"x must hold observations of shape {params.mean.shape}: {np.shape(x)}.")
    options = {**fit_options, "isotropic": isotropy_of(separable), "init": separable}
    plan, problem = make_problem(x, ranks_of(separable), covariates=covariates, **options)
    problem = with_host_weights(problem)
    p, dtype = params.mean.size, problem.x.dtype
    if problem.missing_cells:
        require_memory("With missing cells, the second moment", p, p, dtype)
    assert problem.init is not None
    params = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), params)
    params = with_separable(params, nu=problem.init.nu)  # which is any fixed ν of the options
    slopes = _as_coefficients(coefficients, problem)

    held_out = make_folds(problem, folds, clusters, ordered)
    with one_blas_thread(), heartbeat("cross-validating", show=True):
        blends, held_out = _fold_blends(refitter(plan, params, slopes), problem, held_out)
        weight, tails = _cross_validated(blends, held_out, problem, params.nu, weight)
        shrunk = _blend_of(params, slopes, problem).at(weight, tails.scale)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), with_separable(shrunk, nu=tails.nu))
