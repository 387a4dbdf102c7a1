"""`shrink`: a scatter between the fitted one and the sample's, for prediction."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.folds import Refit, make_folds, with_weights, without
from tbfa_jax.fitting.joint.choice import refitter
from tbfa_jax.fitting.joint.moment import Sample, expect, moment_of
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.density import Distances, less_covariates, measure
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of, with_separable
from tbfa_jax.model.params import isotropy_of, ranks_of, rescale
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
    root: Array  # Y, (at most p, d_1, …, d_M), where S = Y'Y
    x: Array

    def at(self, weight: Any, scale: Any = 1) -> ExtendedParams:
        """c[wT + (1 − w)S], which has the form of T with more joint factors."""
        (leading, *others), own = self.fitted.separable.modes, scale * weight
        joint = [self.fitted.joint * own**0.5, self.root * (scale - own) ** 0.5]
        params = with_separable(self.fitted, modes=(rescale(leading, own), *others))
        return params._replace(joint=jnp.concatenate(joint))


@compiled(once=True)
def _sample_root(params: ExtendedParams, sample: Sample) -> Array:
    root = moment_of(expect(params, None, sample), params.nu, sample).root
    return root.reshape(params.mean.size, -1).T


def _blend(params: Any, coefficients: Any, problem: Problem) -> _Blend:
    shape, dtype = problem.x.shape[1:], problem.x.dtype
    if not isinstance(params, ExtendedParams):
        params = ExtendedParams(params, jnp.ones(shape, dtype), jnp.zeros((0, *shape), dtype))
    assert problem.weights is not None
    x = less_covariates(problem.x, problem.covariates, coefficients)
    root: Any = np.asarray(_sample_root(params, Sample(x, problem.weights, problem.holes, None)))
    if len(root) > root.shape[1]:
        root = np.linalg.qr(root, mode="r")
    return _Blend(params, root.reshape(-1, *shape), x)


def _fold_blends(
    refit: Refit, problem: Problem, folds: np.ndarray
) -> tuple[list[_Blend], np.ndarray]:
    """T and S without each fold, and the weights held out, for the folds with a sound fit."""
    rests = [without(problem, held) for held in folds]
    fits = list(map(refit, rests))
    sound = np.array([bool(is_sound(status)) for *_, status in fits])
    if not sound.all():
        ended = Status(int(fits[sound.argmin()][2])).name
        cause = (
            f"Without {(~sound).sum()} of the {len(folds)} folds, the fit is {ended}: the others "
            "are too few for this model, or leave a cell or a covariate constant."
        )
        if not sound.any():
            raise ValueError(f"{cause} Try more folds, fewer factors or a fixed nu.")
        warn(f"{cause} The shrinking was chosen on the remaining folds.")
    return [_blend(*fits[k][:2], rests[k]) for k in np.flatnonzero(sound)], folds[sound]


@compiled()
def _distances(blend: _Blend, weight: Array, holes: Any) -> Distances:
    return Distances(*jnp.broadcast_arrays(*measure(blend.at(weight), blend.x, holes)))


@compiled()
def _best_tails(distances: Distances, weights: Array, nu: Array, controls: Controls) -> Any:
    nu, scale, values = maximise_tails(
        distances, weights, nu, controls.free_nu, controls.tol, with_scale=True
    )
    return weights @ values, scale, nu


def _cross_validated(
    blends: list[_Blend], folds: np.ndarray, problem: Problem, nu: Any, weight: float | None
) -> tuple[float, Any, Any]:
    """w, c and ν. For each w, the other two are those of a t fitted to the held-out distances."""

    @functools.cache
    def profile(weight: float) -> Any:
        w: Any = np.asarray(weight, folds.dtype)
        each = [np.array(_distances(blend, w, problem.holes), folds.dtype) for blend in blends]
        held = np.where(folds[:, None] > 0, each, 0).sum(0)
        return jax.device_get(_best_tails(Distances(*held), folds.sum(0), nu, problem.controls))

    if weight is None:
        found = optimize.minimize_scalar(
            lambda logit: -float(profile(special.expit(logit))[0]),
            bounds=(-_LARGEST_LOGIT, _LARGEST_LOGIT),
            method="bounded",
            options={"xatol": _LOGIT_TOLERANCE},
        )
        weight = max(1.0, special.expit(found.x), key=lambda w: float(profile(w)[0]))
    _, scale, nu = profile(weight)
    return float(weight), scale, nu


def _as_coefficients(coefficients: Any, problem: Problem) -> Any:
    if (coefficients is None) != (problem.covariates is None):
        raise ValueError("Give both the covariates and their fitted coefficients, or neither.")
    if problem.covariates is None:
        return None
    given, shape = as_floats(coefficients, "coefficients"), problem.x.shape[1:]
    if given.shape != (shape := (problem.covariates.shape[1], *shape)):
        raise ValueError(f"coefficients must have shape {shape}, not {given.shape}.")
    return given.astype(problem.x.dtype)


@pairs_with_x
def shrink(
    params: AnyParams,
    x: Any,
    *,
    weight: float | None = None,
    folds: int = 5,
    clusters: Any = None,
    ordered: bool = False,
    covariates: Any = None,
    coefficients: Any = None,
    **fit_options: Any,
) -> ExtendedParams:
    """Mix the fitted scatter T with the sample's S, for prediction: Σ = c[wT + (1 − w)S].

    S = Σ τ_n r_n r_n'/Σ τ_n for the residuals r_n, and with holes its expectation under T. The
    weight w, the scale c and ν maximise the likelihood of held-out folds, for each of which T is
    fitted again and S is formed without it. The mean stays. The result has min(N, p) more joint
    factors, or p with holes, which carry S and are not for interpreting.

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
    problem, p = with_weights(problem), params.mean.size
    if problem.holes:
        require_memory("With holes, the second moment", p, p, problem.x.dtype)
    assert problem.init is not None
    params = jax.tree.map(lambda leaf: np.asarray(leaf, problem.x.dtype), params)
    params, slopes = (
        with_separable(params, nu=problem.init.nu),
        _as_coefficients(coefficients, problem),
    )
    held = make_folds(problem, folds, clusters, ordered)
    with one_blas_thread(), heartbeat("cross-validating", show=True):
        blends, held = _fold_blends(refitter(plan, params, slopes), problem, held)
        weight, scale, nu = _cross_validated(blends, held, problem, params.nu, weight)
        shrunk = _blend(params, slopes, problem).at(weight, scale)
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, problem.x.dtype), with_separable(shrunk, nu=nu)
    )
