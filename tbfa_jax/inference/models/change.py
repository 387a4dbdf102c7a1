"""The Fisher information of one observation, as a quadratic form in a change of its parameters.

With K = Σ⁻¹ of its p observed cells, η = 1/ν and c = (ν + p)/(ν + p + 2), a change has

    c Ẇ'KẆ + (c/2) tr(KΣ̇KΣ̇) − t²/(2(ν + p + 2)) + 2 t η̇/((1 + pη)(1 + (p + 2)η)) + I_ηη η̇²,

where t = tr(KΣ̇). Every entry of the parameters may change, also those that `identify` pins.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.extended import AnyParams, times_scatter
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.model.precision import Precision, precision_of
from tbfa_jax.numerics.lowrank import Whitener, whiten_all
from tbfa_jax.numerics.special import eta_information
from tbfa_jax.numerics.stacks import invert_each

# Up to this length a mode's K is formed. The low-rank form loses the digits of a tiny uniqueness.
_LONGEST_DENSE = 256


class _Traces(NamedTuple):
    mean: Array  # Ẇ'KẆ
    once: Array  # tr(KΣ̇)
    twice: Array  # tr(KΣ̇KΣ̇)


def _mode_traces(mode: Mode, whitener: Whitener, change: Mode) -> tuple[Array, Array]:
    """tr(KΣ̇) and tr(KΣ̇KΣ̇) of one mode, where Σ̇ = L̇L' + LL̇' + Ψ̇."""
    d = len(mode.loadings)
    psi, white = jnp.broadcast_to(change.uniquenesses, (d,)), whitener.whiten(change.loadings, 0)
    solved = whitener.regression().T  # KL
    cross = solved.T @ change.loadings
    if d <= _LONGEST_DENSE:
        precision = whitener.precision()
        diagonal, of_psi = jnp.diagonal(precision), psi @ precision**2 @ psi
    else:
        noise, basis, relative = whitener.noise_fraction(), whitener.basis, psi * whitener.scale**2
        diagonal = noise * whitener.scale**2
        of_psi = relative**2 @ (2 * noise - 1) + (((basis.T * relative[None]) @ basis) ** 2).sum()
    twice = 2 * ((white.T @ white) * (solved.T @ mode.loadings)).sum() + 2 * (cross * cross.T).sum()
    twice += 4 * psi @ (whitener.whiten_transposed(white, 0) * solved).sum(1) + of_psi
    return 2 * jnp.trace(cross) + psi @ diagonal, twice


def _complete_traces(params: Params, whiteners: Sequence[Whitener], change: Params) -> _Traces:
    p, totals, squares = params.mean.size, [], []
    for mode, whitener, own in zip(params.modes, whiteners, change.modes, strict=True):
        d, (once, twice) = len(mode.loadings), _mode_traces(mode, whitener, own)
        totals.append(p // d * once)
        # Between two modes the trace of the product is a product of traces, as in t²/p below.
        squares.append(p // d * (twice - once**2 / d))
    total, white = sum(totals[1:], totals[0]), whiten_all(whiteners, change.mean[..., None])
    return _Traces((white**2).sum(), total, sum(squares, total**2 / p))


def _moved_scatter(params: AnyParams, change: AnyParams, y: Array) -> Array:
    """Σ̇y."""
    return jax.jvp(lambda own: times_scatter(own, y), (params,), (change,))[1]


def _dense_traces(params: AnyParams, precision: Precision, change: AnyParams) -> _Traces:
    """From the whitened Σ̇ itself, (p, p). Joint factors' form of low rank would cancel."""
    p = params.mean.size
    root = precision.whiten_transposed(
        jnp.eye(p, dtype=params.mean.dtype).reshape(*params.mean.shape, p)
    )
    white = precision.whiten(_moved_scatter(params, change, root)).reshape(p, p)
    return _Traces(
        (precision.whiten(change.mean[..., None]) ** 2).sum(), jnp.trace(white), (white**2).sum()
    )


def _lost_to_holes(
    params: AnyParams, precision: Precision, change: AnyParams, cells: Array
) -> _Traces:
    """The observed cells have the precision K − UMU', with U = K_·h and M = K_hh⁻¹."""
    p, shape, dtype = params.mean.size, params.mean.shape, params.mean.dtype
    units = jax.nn.one_hot(cells, p, dtype=dtype, axis=0)  # zero for the padding
    padding = jnp.diag(1 - units.sum(0))
    scatter = invert_each(precision.at(cells[None]) + padding[None])[0][0] - padding
    columns = precision.solve(units.reshape(*shape, -1))
    moved = _moved_scatter(params, change, columns)
    u, v, white = (a.reshape(p, -1) for a in (columns, moved, precision.whiten(moved)))
    shift, inner = change.mean.ravel() @ u, scatter @ (u.T @ v)
    twice = 2 * (scatter * (white.T @ white)).sum() - (inner * inner.T).sum()
    return _Traces(shift @ scatter @ shift, jnp.trace(inner), twice)


def information_of_change(
    params: AnyParams, change: AnyParams, cells: Array | None = None
) -> Array:
    """For one observation. `cells`, (h,), numbers its holes, with p as padding."""
    precision = precision_of(params)
    if isinstance(params, Params) and isinstance(change, Params):
        traces = _complete_traces(params, precision.whiteners, change)
    else:
        traces = _dense_traces(params, precision, change)
    p = jnp.asarray(math.prod(params.mean.shape), params.mean.dtype)
    if cells is not None:
        traces = jax.tree.map(
            jnp.subtract, traces, _lost_to_holes(params, precision, change, cells)
        )
        p -= (cells < params.mean.size).sum().astype(p.dtype)
    eta = 1 / params.nu
    of_eta, shrink = -(change.nu * eta) * eta, 1 / (1 + (p + 2) * eta)
    return (
        (1 + p * eta) * shrink * (traces.mean + traces.twice / 2)
        - eta * shrink * traces.once**2 / 2
        + 2 * traces.once * of_eta * shrink / (1 + p * eta)
        + eta_information(eta, p) * of_eta**2
    )
