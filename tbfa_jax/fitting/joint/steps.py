"""Raise the Gaussian likelihood of a moment YY' over the modes, the scales and the joint factors.

The model is X − W = D∘E + Gf, for a separable residual E and joint factors f. The modes and the
scales D are updated by EM, with f as the missing data. Then G is updated by eigenvectors. Y has
shape (d_1, …, d_M, columns), and so has every array of residuals here.
"""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.extended import ExtendedParams, precision_of
from tbfa_jax.model.params import colour, whiteners_of
from tbfa_jax.numerics.blocks import in_blocks, layout_of
from tbfa_jax.numerics.conjugate_gradients import conjugate_gradients
from tbfa_jax.numerics.lowrank import Whitener, orthonormal, solve_all, whiten_all
from tbfa_jax.numerics.tensor import outer
from tbfa_jax.runtime import loops
from tbfa_jax.solver.moments import Weighted

_SCALE_STEPS = 4  # of conjugate gradients; the next iteration goes on from there
_FAINTEST = 1e-6  # a factor that the data do not want keeps this strength, and so its direction


def without_joint(params: ExtendedParams, root: Array) -> Array:
    """Return a root of the expected moment of E = (X − W − Gf)/D, given the root Y.

    With f ~ N(G'Σ⁻¹y, M) given y, its columns are y − GG'Σ⁻¹y and those of G M^½.
    """
    joint = jnp.moveaxis(params.joint, 0, -1)
    precision = precision_of(params)
    if precision.joint is not None:
        white = precision._replace(joint=None).whiten(root).reshape(params.mean.size, -1)
        scores = precision.joint.regression() @ white
        root = jnp.concatenate([root - joint @ scores, joint @ precision.joint.root], -1)
    return root / params.scales[..., None]


def as_weighted(columns: Array) -> Weighted:
    """Return a root's columns as observations of weight 1, for the solver's update of the modes."""
    x = jnp.moveaxis(columns, -1, 0)
    return Weighted(in_blocks(x, layout_of(x)), jnp.ones(len(x), x.dtype), (), ())


def better_scales(scales: Array, least: Array, whiteners: list[Whitener], columns: Array) -> Array:
    """Return the scales D, (d_1, …, d_M), after one Newton step that keeps them above `least`.

    If D becomes D/u, the likelihood is Σ ln u − u'Au/2 with A = K∘(EE'). Here K is the separable
    precision of the `whiteners`, and E holds the `columns` of `without_joint`. That function is
    self-concordant, so a step from u = 1 with the damped length gains. A floor can spoil that, and
    the scales then stay.
    """

    def times_a(u: Array) -> Array:
        return (columns * solve_all(whiteners, columns * u[..., None])).sum(-1)

    row_sums = times_a(jnp.ones_like(scales))
    # A scale at its floor is held, unless the gradient would raise it.
    free = ((scales > least) | (row_sums > 1)).astype(scales.dtype)
    squares = (columns**2).sum(-1)
    precisions = outer([whitener.noise_fraction() * whitener.scale**2 for whitener in whiteners])
    diagonal = 1 + squares * precisions  # of the curvature A + I
    gradient = free * (1 - row_sums)

    def times_curvature(direction: Array) -> Array:
        return free * (times_a(direction) + direction)

    goal = float(jnp.finfo(scales.dtype).eps) ** 2 * (gradient**2).sum()
    step, _ = conjugate_gradients(
        times_curvature, gradient, goal=goal, max_steps=_SCALE_STEPS, diagonal=diagonal
    )
    newton_decrement = jnp.sqrt(jnp.abs((gradient * step).sum()))
    step = jnp.minimum(step / (1 + newton_decrement), scales / least - 1)
    gain = (jnp.log1p(step) - step * (row_sums + times_a(step) / 2)).sum()
    return jnp.where(gain > 0, jnp.maximum(scales / (1 + step), least), scales)


def _leading_axes(z: Array, near: Array, rounds: int) -> tuple[Array, Array]:
    """Return approximate leading eigenvalues, (k,), and eigenvectors, (p, k), of ZZ'.

    They are the Ritz pairs after some rounds of subspace iteration from `near`, (p, k). No round
    lowers a Ritz value, and a column of `near` that is zero stays so.
    """
    basis = loops.fori_loop(0, rounds, lambda _, axes: orthonormal(z @ (z.T @ axes)), near)
    projected = z.T @ basis
    values, vectors = jnp.linalg.eigh(projected.T @ projected)
    return values[::-1], basis @ vectors[:, ::-1]


def best_joint(params: ExtendedParams, root: Array, active: Array, rounds: int) -> Array:
    """Return the joint loadings G, (k, d_1, …, d_M), that best fit the moment given the rest.

    As in probabilistic PCA: whitened by the scaled separable scatter T, G is U(Λ − I)^½ for the
    moment's leading eigenpairs. Their search takes `rounds` from the present G. Only the factors
    marked in `active`, (k,), get loadings.
    """
    k = len(params.joint)
    if not k:
        return params.joint
    modes = params.separable.modes
    whiteners = [whitener.for_pass() for whitener in whiteners_of(modes)]
    both = jnp.concatenate([jnp.moveaxis(params.joint, 0, -1), root], -1) / params.scales[..., None]
    both = whiten_all(whiteners, both).reshape(params.mean.size, -1)
    white_root, white_joint = both[:, k:], both[:, :k]
    values, vectors = _leading_axes(white_root, white_joint * active[None], rounds)
    joint = vectors * (active * jnp.sqrt(jnp.maximum(values - 1, _FAINTEST)))[None]
    joint = joint.reshape(*params.mean.shape, k)
    for axis, (mode, whitener) in enumerate(zip(modes, whiteners, strict=True)):
        joint = colour(mode, whitener, joint, axis)
    return jnp.moveaxis(joint * params.scales[..., None], -1, 0)
