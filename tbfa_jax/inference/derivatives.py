"""The score and the Hessian in closed form.

An observation's log-density is h(δ, ν) − ½ ln |Σ|. Both follow from the derivatives of h and
from −∂δ/∂θ.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from tbfa_jax.inference.information import free_part, require_square
from tbfa_jax.inference.traces import bordered, pair_traces, stack_entries, stack_pairs
from tbfa_jax.model.coordinates import flatten, free_mask, unflatten
from tbfa_jax.model.density import as_observations, log_densities, residuals
from tbfa_jax.model.inputs import as_weights
from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Mode, Params, whiteners_of
from tbfa_jax.numerics.lowrank import solve_all
from tbfa_jax.numerics.special import expected_weight, radial_log_density
from tbfa_jax.runtime.compiling import compiled


class Sample(NamedTuple):
    x: Array  # (N, d_1, …, d_M)
    weights: Array  # (N,)
    holes: tuple[Holes, ...]


class DistanceGradients(NamedTuple):
    """−∂δ/∂θ of each observation, and what it is made from."""

    residual: Array  # r, (d_1, …, d_M, N)
    solved: Array  # Σ⁻¹r, the same shape; that by the mean is twice this
    scatter: Array  # that by each entry of the modes, (P, N)
    delta: Array
    tau: Array  # −2 ∂h/∂δ


class Curvature(NamedTuple):
    """Minus the Hessian. The mean's block is total·Σ⁻¹ − Σ_n second_n (Σ⁻¹r_n)(Σ⁻¹r_n)'."""

    total: Array
    second: Array  # 4 w ∂²h/∂δ², (N,)
    cross: Array  # (p, P + 1)
    rest: Array  # (P + 1, P + 1)


def weighted_sample(
    params: Params, x: Any, weights: Any, max_missing: int | None
) -> tuple[Params, Sample]:
    params, x, holes = as_observations(params, x, max_missing)
    weights = as_weights(weights, x.shape[: x.ndim - params.mean.ndim], x.dtype)
    x = x.reshape(-1, *params.mean.shape)
    weights = jnp.ones(len(x), x.dtype) if weights is None else weights.ravel()
    return params, Sample(x, weights, holes)


def _unfold(y: Array, *axes: int) -> Array:
    """These axes first, then all other modes as one, then the observations."""
    front = jnp.moveaxis(y, axes, range(len(axes)))
    return front.reshape(*front.shape[: len(axes)], -1, y.shape[-1])


def distance_gradients(params: Params, x: Array) -> DistanceGradients:
    whiteners, residual = whiteners_of(params.modes), residuals(params.mean, x)
    solved, parts = solve_all(whiteners, residual), []
    for axis, (mode, whitener) in enumerate(zip(params.modes, whiteners, strict=True)):
        v, z = _unfold(solved, axis), _unfold(whitener.solve(residual, axis), axis)
        scores = jnp.tensordot(mode.loadings.T, z, 1)
        parts.append(stack_entries(mode, 2 * jnp.einsum("irn,krn->kin", v, scores), (v * z).sum(1)))
    delta = (residual * solved).reshape(params.mean.size, -1).sum(0)
    tau = expected_weight(delta, 1 / params.nu, params.mean.size)
    return DistanceGradients(residual, solved, jnp.concatenate(parts), delta, tau)


def _nu_derivatives(params: Params, delta: Array) -> tuple[Array, Array]:
    eta = 1 / params.nu
    _, first, second = radial_log_density(delta, eta, jnp.asarray(params.mean.size, eta.dtype))
    return -first * eta**2, (second * eta + 2 * first) * eta**2 * eta


def by_columns(function: Callable[[Array], Array], point: Array) -> Array:
    """The transposed Jacobian, one direction at a time so that memory stays small."""

    def column(i: Array) -> Array:
        return jax.jvp(function, (point,), ((jnp.arange(len(point)) == i).astype(point.dtype),))[1]

    return lax.map(column, jnp.arange(len(point)))


def _log_densities(params: Params, sample: Sample) -> Callable[[Array], Array]:
    return lambda vector: log_densities(unflatten(vector, params), sample.x, sample.holes)


def observation_scores(params: Params, sample: Sample) -> Array:
    """Each observation's gradient for every entry of `flatten`, (entries, N)."""
    if sample.holes:
        return by_columns(_log_densities(params, sample), flatten(params))
    gradients, p = distance_gradients(params, sample.x), params.mean.size
    pairs = zip(params.modes, whiteners_of(params.modes), strict=True)
    of_log_det = [
        p // len(f.scale) * stack_entries(mode, 2 * f.regression(), f.noise_fraction() * f.scale**2)
        for mode, f in pairs
    ]
    of_scatter = (
        gradients.scatter * gradients.tau[None] - jnp.concatenate(of_log_det)[:, None]
    ) / 2
    of_mean = gradients.solved.reshape(p, -1) * gradients.tau[None]
    return jnp.vstack([of_mean, of_scatter, _nu_derivatives(params, gradients.delta)[0]])


def _within(mode: Mode, precision: Array, moment: Array, fibres: Array) -> Array:
    """One mode with itself. `moment` is Σ⁻¹ S Σ⁻¹ summed over that many fibres."""
    excess, q = fibres * precision - moment, mode.loadings.shape[1]
    unused = jnp.zeros((mode.uniquenesses.size,) * 2, excess.dtype)
    second_order = block_diag(jnp.kron(jnp.eye(q, dtype=excess.dtype), excess), unused) if q else 0
    return pair_traces(mode, precision, moment - fibres / 2 * precision) + second_order


def _between(first: Mode, second: Mode, y: Array, v: Array) -> Array:
    """Two modes: Σ tr(Σ̇ Y Σ̇ V')/2 over slices Y and V, (d, d', slices), of solved residuals."""
    a, b, dot = first.loadings, second.loadings, jnp.einsum
    av, vb, yb = dot("ik,ijs->kjs", a, v), dot("ijs,jl->ils", v, b), dot("ijs,jl->ils", y, b)
    ll = dot("ijs,kls->kilj", y, dot("kjs,jl->kls", av, b)) + dot("ils,kjs->kilj", yb, av)
    lu, ul = dot("ijs,kjs->kij", y, av), dot("ijs,ils->ilj", y, vb)
    return stack_pairs(first, second, ll, lu, ul, (y * v).sum(2) / 2)


def _with_mean(mode: Mode, precision: Array, score: Array, axis: int) -> Array:
    """Σ⁻¹Σ̇ applied along one axis of the mean's score: (entries, p)."""
    fibres = jnp.moveaxis(score, axis, 0)
    flat, solved_loadings = fibres.reshape(len(fibres), -1), precision @ mode.loadings
    of_loadings = jnp.einsum("ia,kr->kiar", precision, mode.loadings.T @ flat)
    of_loadings += jnp.einsum("ak,ir->kiar", solved_loadings, flat)
    entries = stack_entries(mode, of_loadings, precision[:, :, None] * flat[:, None, :])
    return jnp.moveaxis(entries.reshape(-1, *fibres.shape), 1, axis + 1).reshape(-1, score.size)


def curvature(params: Params, gradients: DistanceGradients, weights: Array) -> Curvature:
    p, eta, modes = params.mean.size, 1 / params.nu, params.modes
    whiteners, weighted_tau = whiteners_of(modes), weights * gradients.tau
    precisions = [whitener.precision() for whitener in whiteners]
    weighted = gradients.solved * lax.expand_dims(weighted_tau, range(len(modes)))
    blocks: list[list[Any]] = [[None] * len(modes) for _ in modes]
    for m, mode in enumerate(modes):
        z = whiteners[m].solve(gradients.residual, m)
        moment = jnp.einsum("irn,jrn->ij", _unfold(z, m), _unfold(weighted, m))
        blocks[m][m] = _within(mode, precisions[m], moment, weights.sum() * (p // len(moment)))
    for m, k in itertools.combinations(range(len(modes)), 2):
        y = whiteners[k].solve(whiteners[m].solve(gradients.residual, m), k)
        slices = (_unfold(a, m, k).reshape(y.shape[m], y.shape[k], -1) for a in (y, weighted))
        blocks[m][k] = _between(modes[m], modes[k], *slices)
        blocks[k][m] = blocks[m][k].T
    shrink = eta / (1 + gradients.delta * eta)  # 1/(ν + δ)
    second = weighted_tau * shrink / 2  # w ∂²h/∂δ²
    mixed_with_nu = weights * (gradients.delta - p) * shrink * shrink / 2  # −w ∂²h/∂δ∂ν
    weighted_gradients, of_mean = (
        gradients.scatter * second[None],
        2 * gradients.solved.reshape(p, -1),
    )
    mixed = [_with_mean(mode, precisions[m], weighted.sum(-1), m) for m, mode in enumerate(modes)]
    cross = jnp.column_stack(
        [jnp.concatenate(mixed).T - of_mean @ weighted_gradients.T, -of_mean @ mixed_with_nu]
    )
    corner = -weights @ _nu_derivatives(params, gradients.delta)[1]
    rest = bordered(
        jnp.block(blocks) - weighted_gradients @ gradients.scatter.T,
        -gradients.scatter @ mixed_with_nu,
        corner,
    )
    return Curvature(weighted_tau.sum(), 4 * second, cross, rest)


def observed_information(params: Params, sample: Sample) -> Array:
    """Minus the Hessian for every entry of `flatten`. With holes it comes from autodiff."""
    if sample.holes:
        values = _log_densities(params, sample)
        return -by_columns(jax.grad(lambda point: sample.weights @ values(point)), flatten(params))
    gradients = distance_gradients(params, sample.x)
    total, second, cross, rest = curvature(params, gradients, sample.weights)
    precision = functools.reduce(jnp.kron, [f.precision() for f in whiteners_of(params.modes)])
    solved = gradients.solved.reshape(params.mean.size, -1)
    return jnp.block(
        [[total * precision - (solved * second[None]) @ solved.T, cross], [cross.T, rest]]
    )


@compiled()
def _score(params: Params, sample: Sample) -> Array:
    return (observation_scores(params, sample) @ sample.weights)[np.flatnonzero(free_mask(params))]


def score(params: Params, x: Any, *, weights: Any = None, max_missing: int | None = None) -> Array:
    """The gradient of `log_likelihood` in the coordinates of `to_vector`: (D,).

    With τ the robust weight and v = Σ⁻¹ vec(X − W), an observation adds τv for the mean and
    ½[τ v'Σ̇v − tr(Σ⁻¹Σ̇)] for an entry of the scatter. Missing cells fall back on autodiff.

    Example:
        >>> bool(jnp.abs(tbfa.score(result.params, x)).max() < 1e-4)
        True
    """
    return _score(*weighted_sample(params, x, weights, max_missing))


@compiled()
def _hessian(params: Params, sample: Sample) -> Array:
    return -free_part(params, observed_information(params, sample))


def hessian(
    params: Params, x: Any, *, weights: Any = None, max_missing: int | None = None
) -> Array:
    """The Hessian of `log_likelihood` in the coordinates of `to_vector`: (D, D).

    Its negative is the observed information. For a fixed ν, drop the last row and column.
    Missing cells fall back on autodiff.

    Example:
        >>> bool(jnp.linalg.eigvalsh(tbfa.hessian(result.params, x)).max() < 0)
        True
    """
    params, sample = weighted_sample(params, x, weights, max_missing)
    require_square(params, "The Hessian")
    return _hessian(params, sample)
