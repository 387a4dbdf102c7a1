"""Find the matrix T for which the loadings AT minimise a simplicity criterion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import lane_by_lane

_GEOMIN_DELTA = 0.01
_PROMAX_POWER = 4
_MAX_STEPS = 200
_LONGEST_STEP = 0.4

Criterion = Callable[[Array, Array], Array]  # of the loadings and the target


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
    criterion: Criterion
    oblique: tuple[bool, ...]  # the default, then any other choice
    normalize: bool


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
    """The rotation at these local coordinates around `turn`."""
    identity = jnp.eye(len(transform), dtype=transform.dtype)
    places = (
        np.nonzero(~np.eye(len(transform), dtype=bool))
        if oblique
        else np.triu_indices(len(transform), 1)
    )
    change = jnp.zeros_like(transform).at[places].set(step)
    if oblique:
        return _unit_variances(transform @ (identity + change))
    skew = (change - change.T) / 2
    return transform @ inverse(identity - skew) @ (identity + skew)  # Cayley's map


def _starts(loadings: Array, target: Array, count: int) -> Array:
    """The rotation nearest to the target, then fixed random rotations of the principal axes."""
    q = loadings.shape[1]
    axes = jnp.linalg.eigh(loadings.T @ loadings)[1]
    axes = jnp.where(((loadings @ axes) ** 3).sum(0, keepdims=True) < 0, -axes, axes)
    left, _, right = jnp.linalg.svd(loadings.T @ jnp.nan_to_num(target) + 1e-6 * axes)
    orthogonal, triangle = np.linalg.qr(np.random.default_rng(0).standard_normal((count - 1, q, q)))
    random = orthogonal * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :]
    others = jnp.einsum("ij,sjk->sik", axes, jnp.asarray(random, loadings.dtype))
    return jnp.concatenate([(left @ right)[None], others])


def best_transform(
    loadings: Array, target: Array, criterion: Criterion, oblique: bool, n_starts: int
) -> tuple[Array, Array]:
    """T, by Newton's method from several starts, and whether it converged.

    The search is not differentiated. Two more Newton steps follow it, which leave T where it is
    and give it the first and second derivatives of the implicit function.
    """
    q, eps = loadings.shape[1], float(jnp.finfo(loadings.dtype).eps)
    origin: Any = np.zeros(q * (q - 1) // (1 if oblique else 2), loadings.dtype)

    def loss(step: Array, transform: Array, data: tuple[Array, Array]) -> Array:
        return criterion(data[0] @ _moved(transform, step, oblique), data[1])

    def advance(fixed: tuple[Array, Array], point: Point, length: Array, _: Array) -> Point:
        transform = _moved(point.position, length * point.step, oblique)
        (value, slope), linear = jax.linearize(
            lambda step: jax.value_and_grad(loss)(step, transform, fixed), origin
        )
        curvatures, axes = jnp.linalg.eigh(
            jax.vmap(linear)(jnp.eye(len(origin), dtype=transform.dtype))[1]
        )
        size = jnp.abs(curvatures).max() + jnp.abs(value) + 1e-30
        newton = (axes / jnp.maximum(jnp.abs(curvatures), eps**0.6 * size)[None, :]) @ axes.T
        step = -newton @ slope
        predicted_decrease = -slope @ step / size
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        return Point(transform, step, value, 16 * eps * size, predicted_decrease, newton)

    def search(fixed: tuple[Array, Array], transform: Array) -> Point:
        start = unevaluated(transform, origin, jnp.outer(origin, origin))
        return descend(
            functools.partial(advance, fixed),
            start,
            jnp.asarray(eps**1.5, transform.dtype),
            _MAX_STEPS,
        )

    def search_all(*fixed: Any) -> Point:
        return lax.map(functools.partial(search, fixed), _starts(fixed[0], fixed[1], n_starts))

    ends = lane_by_lane(search_all)(*lax.stop_gradient((loadings, target)))
    best = jnp.argmin(ends.value)

    def refine(_: Array, step: Array) -> Array:
        return step - ends.extra[best] @ jax.grad(loss)(
            step, ends.position[best], (loadings, target)
        )

    transform = _moved(ends.position[best], loops.fori_loop(0, 2, refine, origin), oblique)
    return transform, ends.predicted_decrease[best] < 100 * eps


def promax_transform(varimax: Array) -> Array:
    """The oblique transform that takes varimax loadings nearest to their signed fourth powers."""
    target = varimax * jnp.abs(varimax) ** (_PROMAX_POWER - 1)
    return _unit_variances(inverse(varimax.T @ varimax) @ varimax.T @ target)
