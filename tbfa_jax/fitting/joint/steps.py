"""Raise the Gaussian likelihood of a moment YY' over the modes, the scales and the joint factors.

Y has shape (d_1, …, d_M, columns), and so has every array of residuals here.
"""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.extended import ExtendedParams, precision_of
from tbfa_jax.model.params import colour, whiteners_of
from tbfa_jax.numerics.blocks import in_blocks, layout_of
from tbfa_jax.numerics.lowrank import Whitener, orthonormal, solve_all, whiten_all
from tbfa_jax.numerics.tensor import outer
from tbfa_jax.runtime import loops
from tbfa_jax.solver.moments import Weighted

_SCALE_PRODUCTS = 4  # of conjugate gradients; the next iteration goes on from there
_FAINTEST = 1e-6  # a factor that the data do not want keeps this strength, and so its direction


def without_joint(params: ExtendedParams, root: Array) -> Array:
    """A root of the expected moment of E = (X − W − Gf)/D, given YY'.

    With f ~ N(G'Σ⁻¹y, M) given y, its columns are y − GG'Σ⁻¹y and those of G M^½.
    """
    joint, precision = jnp.moveaxis(params.joint, 0, -1), precision_of(params)
    if precision.joint is not None:
        white = precision._replace(joint=None).whiten(root).reshape(params.mean.size, -1)
        scores = precision.joint.regression() @ white
        root = jnp.concatenate([root - joint @ scores, joint @ precision.joint.root], -1)
    return root / params.scales[..., None]


def as_weighted(columns: Array) -> Weighted:
    """The columns as observations of weight 1, for the modes' own step."""
    x = jnp.moveaxis(columns, -1, 0)
    return Weighted(in_blocks(x, layout_of(x)), jnp.ones(len(x), x.dtype), (), ())


def better_scales(scales: Array, least: Array, whiteners: list[Whitener], columns: Array) -> Array:
    """A Newton step on Σ ln u − u'Au/2 from u = 1, where A = K∘(EE') and D becomes D/u.

    That function is self-concordant, so the step's damped length gains. A floor can spoil that, and
    the scales then stay.
    """

    def times_a(u: Array) -> Array:
        return (columns * solve_all(whiteners, columns * u[..., None])).sum(-1)

    at_one = times_a(jnp.ones_like(scales))
    free = ((scales > least) | (at_one > 1)).astype(scales.dtype)
    diagonal = 1 + (columns**2).sum(-1) * outer(
        [own.noise_fraction() * own.scale**2 for own in whiteners]
    )
    gradient, tiny = free * (1 - at_one), float(jnp.finfo(scales.dtype).tiny)

    def conjugate(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, residual, direction = last
        image, square = free * (times_a(direction) + direction), (residual**2 / diagonal).sum()
        length = square / ((direction * image).sum() + tiny)
        residual = residual - length * image
        beta = (residual**2 / diagonal).sum() / (square + tiny)
        return step + length * direction, residual, residual / diagonal + beta * direction

    step = loops.fori_loop(
        0, _SCALE_PRODUCTS, conjugate, (0 * gradient, gradient, gradient / diagonal)
    )[0]
    step = jnp.minimum(step / (1 + jnp.sqrt(jnp.abs((gradient * step).sum()))), scales / least - 1)
    gain = (jnp.log1p(step) - step * (at_one + times_a(step) / 2)).sum()
    return jnp.where(gain > 0, jnp.maximum(scales / (1 + step), least), scales)


def leading_axes(white: Array, near: Array, rounds: int) -> tuple[Array, Array]:
    """The Ritz values and vectors of ZZ', (p, p), after some rounds of subspace iteration.

    No round lowers a Ritz value. A column of `near`, (p, k), that is zero stays so.
    """
    basis = loops.fori_loop(0, rounds, lambda _, u: orthonormal(white @ (white.T @ u)), near)
    inner = white.T @ basis
    values, vectors = jnp.linalg.eigh(inner.T @ inner)
    return values[::-1], basis @ vectors[:, ::-1]


def best_joint(params: ExtendedParams, root: Array, active: Array, rounds: int) -> Array:
    """G given T, as in PPCA: whitened by T, it is U(Λ − I)^½ for the moment's leading
    eigenpairs."""
    if not (k := len(params.joint)):
        return params.joint
    modes = params.separable.modes
    whiteners = [own.for_many() for own in whiteners_of(modes)]
    both = jnp.concatenate([jnp.moveaxis(params.joint, 0, -1), root], -1) / params.scales[..., None]
    both = whiten_all(whiteners, both).reshape(params.mean.size, -1)
    values, vectors = leading_axes(both[:, k:], both[:, :k] * active[None], rounds)
    joint = vectors * (active * jnp.sqrt(jnp.maximum(values - 1, _FAINTEST)))[None]
    joint = joint.reshape(*params.mean.shape, k)
    for axis, (mode, whitener) in enumerate(zip(modes, whiteners, strict=True)):
        joint = colour(mode, whitener, joint, axis)
    return jnp.moveaxis(joint * params.scales[..., None], -1, 0)
