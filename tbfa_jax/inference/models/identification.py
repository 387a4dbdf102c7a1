"""The directions in θ that the data do not determine, and the entries that lie on a boundary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.extended import ExtendedParams, separable_of
from tbfa_jax.model.laws import Family, Law, Observed
from tbfa_jax.model.params import NU_MAX
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.runtime.placement import lane_by_lane

# Powers of ε. With a unit diagonal, an eigenvalue below the first is rounding. A function depends
# on such a direction if that holds more than the second of its gradient's squared length.
_NULL, _INVOLVED = 2 / 3, 1 / 2
_ROUNDINGS = 10  # of its value: a constant, like a correlation of 1, has a gradient of that size
_NEAR_BOUNDARY = 0.05  # the log-likelihood that is left to gain on the way there


class Directions(NamedTuple):
    """The eigenvectors of the information with a unit diagonal, in the units of θ."""

    basis: Array  # (D, D), one in each column
    values: Array  # their eigenvalues, (D,)
    identified: Array  # a mask of the columns

    def involve(self, values: Array, gradients: Array) -> Array:
        """Which functions, (K,) with gradients (K, D), change where the law does not."""
        squares, eps = (gradients @ self.basis) ** 2, float(jnp.finfo(values.dtype).eps)
        limit = eps**_INVOLVED * squares.sum(-1) + (_ROUNDINGS * eps * values) ** 2
        return jnp.where(self.identified, 0, squares).sum(-1) > limit


def identifying(law: Law, sample: Observed) -> Observed:
    """The sample, without its holes where these cannot hide a parameter. That spares much work.

    They cannot if each of the observations' laws has a complete one.
    """
    if not isinstance(law, Family):
        return sample
    if sample.inputs is not None:
        return sample if sample.inputs.complete is None else sample._replace(holes=())
    rows = sum(len(sample.x if group.rows is None else group.rows) for group in sample.holes)
    return sample._replace(holes=()) if rows < len(sample.x) else sample


def directions_of(information: Array) -> Directions:
    """They only choose a subspace to work in, so they carry no derivative."""
    information = lax.stop_gradient(jnp.nan_to_num(information))
    diagonal = jnp.diagonal(information)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = information * scale[:, None] * scale[None]
    values, vectors = lane_by_lane(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(scaled)
    identified = values > float(jnp.finfo(values.dtype).eps) ** _NULL
    return Directions(vectors * scale[:, None], values, identified)


def log_scales(law: Law, theta: Array, sample: Observed) -> Array:
    """ln ψ, any ln D² and ln(1/ν), averaged over the inputs. Each has a boundary at −∞."""
    if not isinstance(law, Family):
        return jnp.zeros(1, theta.dtype)
    each = law.each(theta, sample.inputs)
    pairs = zip(separable_of(each.params).modes, separable_of(each.axes).modes, strict=True)
    parts = [(jnp.log(mode.uniquenesses), axes.uniquenesses) for mode, axes in pairs]
    if isinstance(each.params, ExtendedParams):
        parts.append((2 * jnp.log(each.params.scales), each.axes.scales))
    parts.append((-jnp.log(jnp.minimum(each.params.nu, NU_MAX**2)), each.axes.nu))
    return jnp.concatenate([(a if axis is None else a.mean(0)).ravel() for a, axis in parts])


def boundary_pull(law: Law, theta: Array, sample: Observed, gradient: Array) -> Array:
    """For each entry, the gradient times the rate at which it lowers `log_scales`, (D,).

    Where a uniqueness or 1/ν goes to zero, its information vanishes faster than its gradient, and
    this is the curvature that is left, as in Coleman and Li's scaling. It is positive on the way to
    the boundary, negative on the way from it, and zero at a maximum inside.
    """
    return -gradient * jax.grad(lambda theta: log_scales(law, theta, sample).sum())(theta)


def at_boundary(pull: Array, diagonal: Array, gradient: Array) -> Array:
    """Which entries have gone as far as they can. `diagonal` is the information's."""
    return (pull > diagonal) & (gradient**2 < _NEAR_BOUNDARY * pull)


def root_within(directions: Directions, matrix: Array) -> Array:
    """R, (D, D), for which RR' inverts the matrix along the identified directions.

    It is NaN unless the matrix is positive definite there.
    """
    kept = directions.identified
    basis = directions.basis * jnp.where(kept, lax.rsqrt(directions.values), 0)[None]
    return basis @ inverse_root(basis.T @ matrix @ basis + jnp.diag((~kept).astype(basis.dtype))).T
