"""The score and the Hessian in closed form.

An observation's log-density is h(δ, ν) − ½ ln |Σ|. Both follow from the derivatives of h and
from −∂δ/∂θ, which is called the observation's pull here.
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

from tbfa_jax.inference.blocks import bordered, pair_traces, stack_entries, stack_pairs
from tbfa_jax.inference.information import free_part, require_square
from tbfa_jax.model.coordinates import flatten, free_mask, unflatten
from tbfa_jax.model.density import as_observations, log_densities, residuals
from tbfa_jax.model.inputs import as_weights
from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Mode, Params, whiteners
from tbfa_jax.numerics.lowrank import solve_all
from tbfa_jax.numerics.special import expected_weight, radial_log_density
from tbfa_jax.runtime.compiling import compiled


class Sample(NamedTuple):
    x: Array  # (N, d_1, …, d_M)
    weights: Array  # (N,)
    holes: tuple[Holes, ...]


class Pulls(NamedTuple):
    residual: Array  # r, (d_1, …, d_M, N)
    solved: Array  # Σ⁻¹r, the same shape; the pull on the mean is twice this
    scatter: Array  # the pull on each entry of the modes, (P, N)
    delta: Array
    tau: Array  # −2 ∂h/∂δ


class Curvature(NamedTuple):
    """Minus the Hessian. The mean's block is total·Σ⁻¹ − Σ_n bend_n (Σ⁻¹r_n)(Σ⁻¹r_n)'."""

    total: Array
    bend: Array  # (N,)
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


def pulls(params: Params, x: Array) -> Pulls:
    factors, residual = whiteners(params.modes), residuals(params.mean, x)
    solved, parts = solve_all(factors, residual), []
    for axis, (mode, factor) in enumerate(zip(params.modes, factors, strict=True)):
        v, z = _unfold(solved, axis), _unfold(factor.solve(residual, axis), axis)
        scores = jnp.tensordot(mode.loadings.T, z, 1)
        parts.append(stack_entries(mode, 2 * jnp.einsum("irn,krn->kin", v, scores), (v * z).sum(1)))
    delta = (residual * solved).reshape(params.mean.size, -1).sum(0)
    tau = expected_weight(delta, 1 / params.nu, params.mean.size)
    return Pulls(residual, solved, jnp.concatenate(parts), delta, tau)


def _nu_derivatives(params: Params, delta: Array) -> tuple[Array, Array]:
    eta = 1 / params.nu
    _, first, second = radial_log_density(delta, eta, jnp.asarray(params.mean.size, eta.dtype))
    return -first * eta**2, (second * eta + 2 * first) * eta**2 * eta


def by_columns(function: Callable[[Array], Array], at: Array) -> Array:
    """The transposed Jacobian, one direction at a time so that memory stays small."""

    def column(i: Array) -> Array:
        return jax.jvp(function, (at,), ((jnp.arange(len(at)) == i).astype(at.dtype),))[1]

    return lax.map(column, jnp.arange(len(at)))


def _log_densities(params: Params, sample: Sample) -> Callable[[Array], Array]:
    return lambda vector: log_densities(unflatten(vector, params), sample.x, sample.holes)


def observation_scores(params: Params, sample: Sample) -> Array:
    """Each observation's gradient for every entry of `flatten`, (entries, N)."""
    if sample.holes:
        return by_columns(_log_densities(params, sample), flatten(params))
    pull, p = pulls(params, sample.x), params.mean.size
    pairs = zip(params.modes, whiteners(params.modes), strict=True)
    of_log_det = [
        p // len(f.scale) * stack_entries(mode, 2 * f.regression(), f.noise_share() * f.scale**2)
        for mode, f in pairs
    ]
    of_scatter = (pull.scatter * pull.tau[None] - jnp.concatenate(of_log_det)[:, None]) / 2
    of_mean = pull.solved.reshape(p, -1) * pull.tau[None]
    return jnp.vstack([of_mean, of_scatter, _nu_derivatives(params, pull.delta)[0]])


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
    flat, turned = fibres.reshape(len(fibres), -1), precision @ mode.loadings
    of_loadings = jnp.einsum("ia,kr->kiar", precision, mode.loadings.T @ flat)
    of_loadings += jnp.einsum("ak,ir->kiar", turned, flat)
    entries = stack_entries(mode, of_loadings, precision[:, :, None] * flat[:, None, :])
    return jnp.moveaxis(entries.reshape(-1, *fibres.shape), 1, axis + 1).reshape(-1, score.size)


def curvature(params: Params, pull: Pulls, weights: Array) -> Curvature:
    p, eta, modes = params.mean.size, 1 / params.nu, params.modes
    factors, trust = whiteners(modes), weights * pull.tau
    precisions = [factor.precision() for factor in factors]
    weighted = pull.solved * lax.expand_dims(trust, range(len(modes)))
    blocks: list[list[Any]] = [[None] * len(modes) for _ in modes]
    for m, mode in enumerate(modes):
        z = factors[m].solve(pull.residual, m)
        moment = jnp.einsum("irn,jrn->ij", _unfold(z, m), _unfold(weighted, m))
        blocks[m][m] = _within(mode, precisions[m], moment, weights.sum() * (p // len(moment)))
    for m, k in itertools.combinations(range(len(modes)), 2):
        y = factors[k].solve(factors[m].solve(pull.residual, m), k)
        slices = (_unfold(a, m, k).reshape(y.shape[m], y.shape[k], -1) for a in (y, weighted))
        blocks[m][k] = _between(modes[m], modes[k], *slices)
        blocks[k][m] = blocks[m][k].T
    shrink = eta / (1 + pull.delta * eta)  # 1/(ν + δ)
    bend = trust * shrink / 2  # w ∂²h/∂δ²
    twist = weights * (pull.delta - p) * shrink * shrink / 2  # −w ∂²h/∂δ∂ν
    bent, of_mean = pull.scatter * bend[None], 2 * pull.solved.reshape(p, -1)
    mixed = [_with_mean(mode, precisions[m], weighted.sum(-1), m) for m, mode in enumerate(modes)]
    cross = jnp.column_stack([jnp.concatenate(mixed).T - of_mean @ bent.T, -of_mean @ twist])
    corner = -weights @ _nu_derivatives(params, pull.delta)[1]
    rest = bordered(jnp.block(blocks) - bent @ pull.scatter.T, -pull.scatter @ twist, corner)
    return Curvature(trust.sum(), 4 * bend, cross, rest)


def observed_information(params: Params, sample: Sample) -> Array:
    """Minus the Hessian for every entry of `flatten`. With holes it comes from autodiff."""
    if sample.holes:
        values = _log_densities(params, sample)
        return -by_columns(jax.grad(lambda at: sample.weights @ values(at)), flatten(params))
    pull = pulls(params, sample.x)
    total, bend, cross, rest = curvature(params, pull, sample.weights)
    precision = functools.reduce(jnp.kron, [f.precision() for f in whiteners(params.modes)])
    solved = pull.solved.reshape(params.mean.size, -1)
    return jnp.block(
        [[total * precision - (solved * bend[None]) @ solved.T, cross], [cross.T, rest]]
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
