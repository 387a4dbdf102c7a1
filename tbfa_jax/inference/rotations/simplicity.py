"""Find the matrix T for which the loadings AT minimise a criterion of simple structure.

A is (d, q) and T is (q, q). T is orthogonal, or for an oblique rotation any matrix that gives the
factors unit variances. Newton's method runs in local coordinates around the current T, which are
free of those constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import take

_GEOMIN_DELTA = 0.01
_PROMAX_POWER = 4
_MAX_STEPS = 200
_LONGEST_STEP = 0.4  # radians; the criteria repeat themselves after a quarter turn
_ROUNDINGS = 16  # in the criterion, in units of ε times its size
# Powers of ε, relative to that size: a curvature below the first is taken as flat, and the search
# goes on until it predicts less than the second.
_FLAT, _PRECISION = 0.6, 1.5
_CONVERGED = 100  # times ε: a search that predicts more has not converged
# In a plane, varimax and quartimax are a sinusoid of four times the angle, with one minimum.
# Further starts only guard against one that lies on the maximum.
_STARTS_IN_A_PLANE = 3
_TIE_BREAK = 1e-6  # without a target, the first start is the principal axes

Criterion = Callable[[Array, Array], Array]  # of the loadings and the target, both (d, q)


def _varimax(loadings: Array, _: Array) -> Array:
    return -(loadings**2).var(0).sum()


def _quartimax(loadings: Array, _: Array) -> Array:
    return -(loadings**4).sum()


def _quartimin(loadings: Array, _: Array) -> Array:
    return ((loadings**2).sum(1) ** 2).sum() - (loadings**4).sum()


def _geomin(loadings: Array, _: Array) -> Array:
    return jnp.exp(jnp.log(loadings**2 + _GEOMIN_DELTA).mean(1)).sum()


def _target(loadings: Array, target: Array) -> Array:
    return (jnp.where(jnp.isnan(target), 0, loadings - jnp.nan_to_num(target)) ** 2).sum()


class Method(NamedTuple):
    """A named rotation, with the defaults of its options."""

    criterion: Criterion
    oblique: tuple[bool, ...]  # the default, then any other choice
    normalize: bool  # whether rows get unit length, after Kaiser


METHODS = {
    "varimax": Method(_varimax, (False,), True),
    "quartimax": Method(_quartimax, (False,), False),
    "promax": Method(_varimax, (True,), True),
    "oblimin": Method(_quartimin, (True,), False),
    "geomin": Method(_geomin, (True, False), False),
    "target": Method(_target, (True, False), False),
}


def _unit_variances(transform: Array) -> Array:
    """Scale the columns so that the factors' covariance, (T'T)⁻¹, is a correlation matrix."""
    return transform * jnp.sqrt((inverse(transform) ** 2).sum(1))[None, :]


def _moved(transform: Array, step: Array, oblique: bool) -> Array:
    """Return the transform at the local coordinates `step` around `transform`, (q, q).

    The coordinates are the off-diagonal entries of a small change: all of them for an oblique
    rotation, and those above the diagonal for an orthogonal one.
    """
    q = len(transform)
    identity = jnp.eye(q, dtype=transform.dtype)
    places = np.nonzero(~np.eye(q, dtype=bool)) if oblique else np.triu_indices(q, 1)
    unit_matrices = np.eye(q * q, dtype=transform.dtype).reshape(q, q, q, q)[places]
    change = (step[:, None, None] * unit_matrices).sum(0)
    if oblique:
        return _unit_variances(transform @ (identity + change))
    skew = (change - change.T) / 2
    if q <= 3:  # Cayley's map in closed form, which compiles much sooner
        return transform @ (identity + 2 * (skew + skew @ skew) / (1 + (skew**2).sum() / 2))
    return transform @ inverse(identity - skew) @ (identity + skew)  # Cayley's map


def _starts(loadings: Array, target: Array, count: int) -> Array:
    """Return the starts of the search, (count, q, q).

    The first is the rotation nearest to the target. The others are fixed random rotations of the
    principal axes, so they do not depend on how the loadings were turned to begin with.
    """
    q = loadings.shape[1]
    axes = jnp.linalg.eigh(loadings.T @ loadings)[1]
    axes = jnp.where(((loadings @ axes) ** 3).sum(0, keepdims=True) < 0, -axes, axes)
    left, _, right = jnp.linalg.svd(loadings.T @ jnp.nan_to_num(target) + _TIE_BREAK * axes)
    orthogonal, triangle = np.linalg.qr(np.random.default_rng(0).standard_normal((count - 1, q, q)))
    random = orthogonal * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :]
    others = jnp.einsum("ij,sjk->sik", axes, jnp.asarray(random, loadings.dtype))
    return jnp.concatenate([(left @ right)[None], others])


class Optimum(NamedTuple):
    """The minimum that a search has found."""

    transform: Array  # T, (q, q)
    inverse_hessian: Array  # of the criterion, in the local coordinates of `_moved`
    converged: Array


class Objective(NamedTuple):
    """A criterion with the loadings that it judges, as a function of the transform."""

    criterion: Criterion
    oblique: bool
    loadings: Array  # (d, q)
    target: Array  # (d, q), with NaN for free entries

    def origin(self) -> Array:
        """Return the zero of the local coordinates."""
        q = self.loadings.shape[1]
        n_coordinates = q * (q - 1) if self.oblique else q * (q - 1) // 2
        return jnp.zeros(n_coordinates, self.loadings.dtype)

    def value(self, step: Array, transform: Array) -> Array:
        """Return the criterion at the local coordinates `step` around `transform`."""
        return self.criterion(self.loadings @ _moved(transform, step, self.oblique), self.target)


def search(objective: Objective, n_starts: int) -> Optimum:
    """Run Newton's method from several starts, and return the best end. It has no derivative."""
    origin, eps = objective.origin(), float(jnp.finfo(objective.loadings.dtype).eps)

    def advance(point: Point, length: Array, _: Array) -> Point:
        """Go `length` times the point's step, and return the new point with its Newton step."""
        transform = _moved(point.position, length * point.step, objective.oblique)

        def gradient(step: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(objective.value)(step, transform)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(origin)
        curvatures, axes = lane_by_lane(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(hessian)
        size = jnp.abs(curvatures).max() + jnp.abs(value) + float(jnp.finfo(value.dtype).tiny)
        # With positive curvatures the step leads downhill, also near a saddle or a maximum.
        curvatures = jnp.maximum(jnp.abs(curvatures), eps**_FLAT * size)
        inverse_hessian = (axes / curvatures[None, :]) @ axes.T
        step = -inverse_hessian @ slope
        predicted_decrease = -slope @ step / size
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        rounding = _ROUNDINGS * eps * size
        return Point(transform, step, value, rounding, predicted_decrease, inverse_hessian)

    def from_start(transform: Array) -> Point:
        start = unevaluated(transform, origin, jnp.outer(origin, origin))
        return descend(advance, start, jnp.asarray(eps**_PRECISION, transform.dtype), _MAX_STEPS)

    if origin.size == 1 and objective.criterion in (_varimax, _quartimax):
        n_starts = min(n_starts, _STARTS_IN_A_PLANE)
    ends = jax.vmap(from_start)(_starts(objective.loadings, objective.target, n_starts))
    best = take(ends, jnp.argmin(ends.value))
    converged = best.predicted_decrease < _CONVERGED * eps
    return Optimum(transform=best.position, inverse_hessian=best.extra, converged=converged)


def differentiable_transform(objective: Objective, optimum: Optimum, order: int) -> Array:
    """Return the best T as a function of the loadings, right to this order of derivative.

    Newton steps from it leave it where it is, and each makes one more derivative right.
    """
    step = objective.origin()
    for _ in range(order):
        step -= optimum.inverse_hessian @ jax.grad(objective.value)(step, optimum.transform)
    return _moved(optimum.transform, step, objective.oblique)


def promax_transform(varimax: Array) -> Array:
    """Return the oblique T that takes varimax loadings nearest to their signed fourth powers."""
    target = varimax * jnp.abs(varimax) ** (_PROMAX_POWER - 1)
    return _unit_variances(inverse(varimax.T @ varimax) @ varimax.T @ target)
