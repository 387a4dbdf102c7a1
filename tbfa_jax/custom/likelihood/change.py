"""The Fisher information of one observation, as a quadratic form in a change of its parameters.

A dot marks a change, and W is the mean. With K = Σ⁻¹ of the observation's p observed cells, η = 1/ν
and c = (ν + p)/(ν + p + 2), a change has the information

    c Ẇ'KẆ + (c/2) tr(KΣ̇KΣ̇) − t²/(2(ν + p + 2)) + 2 t η̇/((1 + pη)(1 + (p + 2)η)) + I_ηη η̇²,

where t = tr(KΣ̇). Every entry of the parameters may change, also those that `identify` pins.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.extended import AnyParams, Precision, precision_of, times_scatter
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.factorisations import invert_each
from tbfa_jax.numerics.lowrank import Whitener, orthonormal, whiten_all
from tbfa_jax.numerics.special import eta_information

# Up to this length a mode's change is formed, which keeps the digits of a tiny uniqueness.
_LONGEST_DENSE = 256


class InformationWeights(NamedTuple):
    """The coefficients of the formula at the top of this file."""

    of_squares: Array  # c
    of_trace: Array  # that of t²
    of_both: Array  # half that of t η̇
    of_eta: Array  # that of η̇²


def information_weights(eta: Array, p: Array, xp: ModuleType = jnp) -> InformationWeights:
    """Return the coefficients for observations of p cells. `p` has any shape."""
    shrink = 1 / (1 + (p + 2) * eta)
    return InformationWeights(
        (1 + p * eta) * shrink,
        -eta * shrink / 2,
        shrink / (1 + p * eta),
        eta_information(eta, p, xp),
    )


class _Traces(NamedTuple):
    """The three numbers through which a change of the mean and scatter enters the formula."""

    mean: Array  # Ẇ'KẆ
    once: Array  # tr(KΣ̇)
    twice: Array  # tr(KΣ̇KΣ̇)


def _white_change(whitener: Whitener, change: Mode) -> tuple[Array, Array]:
    """Return D, (d,), and U, (d, q), for which AΣ̇A' = diag(D) + UB' + BU'. See `Whitener`."""
    basis, kernel = whitener.basis, whitener.kernel
    relative = change.uniquenesses * whitener.scale**2
    white_loadings = kernel + kernel @ whitener.root.T  # AL is B times this
    scaled = relative[:, None] * basis @ kernel.T
    half = whitener.whiten(change.loadings, 0) @ white_loadings.T
    return relative, half - scaled + basis @ (kernel @ (basis.T @ scaled)) / 2


def _mode_traces(mode: Mode, whitener: Whitener, change: Mode) -> tuple[Array, Array]:
    """Return tr E for one mode's E = AΣ̇A', and the squared norm of E without its trace.

    What is squared is zero, to rounding, for a change that only turns or rescales the loadings.
    A difference of squares would leave such a change a false information of ε, and not of ε².
    """
    d, basis = len(mode.loadings), whitener.basis
    diagonal, half = _white_change(whitener, change)
    trace = diagonal.sum() + 2 * (half * basis).sum()
    if d <= _LONGEST_DENSE:
        traceless = jnp.diag(diagonal - trace / d) + half @ basis.T + basis @ half.T
        return trace, (traceless**2).sum()
    # A long mode's E is not formed. Its trace is taken out of the change, and the squared norm of
    # diag(D) + UB' + BU' is then summed in parts: within the span of B, and across it.
    rate = trace / d
    rest = Mode(
        change.loadings - rate / 2 * mode.loadings, change.uniquenesses - rate * mode.uniquenesses
    )
    diagonal, half = _white_change(whitener, rest)
    span = orthonormal(basis) if basis.size else basis
    coordinates, outside = span.T @ basis, half - span @ (span.T @ half)
    within = (span.T @ half) @ coordinates.T
    within, across = within + within.T, outside @ coordinates.T
    of_low_rank = ((span @ within + 2 * across) * span).sum(1)  # its diagonal
    square = diagonal @ (diagonal + 2 * of_low_rank) + (within**2).sum() + 2 * (across**2).sum()
    return trace, square


def _complete_traces(params: Params, whiteners: Sequence[Whitener], change: Params) -> _Traces:
    """Return the traces of a complete observation with a separable scatter, mode by mode."""
    p, totals, squares = params.mean.size, [], []
    for mode, whitener, of_mode in zip(params.modes, whiteners, change.modes, strict=True):
        trace, square = _mode_traces(mode, whitener, of_mode)
        totals.append(p // len(mode.loadings) * trace)
        squares.append(p // len(mode.loadings) * square)
    # Changes without a trace in two modes are orthogonal, and all the traces add up to one t.
    total = sum(totals[1:], totals[0])
    white_mean = whiten_all(whiteners, change.mean[..., None])
    return _Traces((white_mean**2).sum(), total, sum(squares, total**2 / p))


def _moved_scatter(params: AnyParams, change: AnyParams, y: Array) -> Array:
    """Return Σ̇y, for vectors y of shape (d_1, …, d_M, k)."""
    return jax.jvp(lambda params: times_scatter(params, y), (params,), (change,))[1]


def _dense_traces(params: AnyParams, precision: Precision, change: AnyParams) -> _Traces:
    """Return the traces of a complete observation with joint factors, from the whitened Σ̇, (p, p).

    Their form of low rank would lose its digits by cancellation.
    """
    p = params.mean.size
    root = precision.whiten_transposed(
        jnp.eye(p, dtype=params.mean.dtype).reshape(*params.mean.shape, p)
    )
    white = precision.whiten(_moved_scatter(params, change, root)).reshape(p, p)
    return _Traces(
        (precision.whiten(change.mean[..., None]) ** 2).sum(), jnp.trace(white), (white**2).sum()
    )


def _lost_to_missing_cells(
    params: AnyParams, precision: Precision, change: AnyParams, cells: Array
) -> _Traces:
    """Return what the traces lose by these missing cells h.

    With K the precision of all cells, the observed ones have K − UMU', for U = K_·h and M = K_hh⁻¹.
    """
    p, shape, dtype = params.mean.size, params.mean.shape, params.mean.dtype
    units = jax.nn.one_hot(cells, p, dtype=dtype, axis=0)  # zero for the padding
    padding = jnp.diag(1 - units.sum(0))
    inverses = invert_each(precision.at(cells[None]) + padding[None])[0]
    scatter = inverses[0] - padding  # M
    columns = precision.solve(units.reshape(*shape, -1))
    moved = _moved_scatter(params, change, columns)
    white = precision.whiten(moved)
    u, v, white = columns.reshape(p, -1), moved.reshape(p, -1), white.reshape(p, -1)  # v is Σ̇U
    shift, inner = change.mean.ravel() @ u, scatter @ (u.T @ v)
    twice = 2 * (scatter * (white.T @ white)).sum() - (inner * inner.T).sum()
    return _Traces(shift @ scatter @ shift, jnp.trace(inner), twice)


def information_of_change(
    params: AnyParams, change: AnyParams, cells: Array | None = None
) -> Array:
    """Return one observation's information along a change of its parameters, as a scalar.

    `cells`, (h,), numbers its missing cells, with p as padding.
    """
    precision = precision_of(params)
    if isinstance(params, Params) and isinstance(change, Params):
        traces = _complete_traces(params, precision.whiteners, change)
    else:
        traces = _dense_traces(params, precision, change)
    p = jnp.asarray(math.prod(params.mean.shape), params.mean.dtype)
    if cells is not None:
        lost = _lost_to_missing_cells(params, precision, change, cells)
        traces = jax.tree.map(jnp.subtract, traces, lost)
        p -= (cells < params.mean.size).sum().astype(p.dtype)
    eta = 1 / params.nu
    eta_change = -(change.nu * eta) * eta
    weights = information_weights(eta, p)
    return (
        weights.of_squares * (traces.mean + traces.twice / 2)
        + weights.of_trace * traces.once**2
        + 2 * weights.of_both * traces.once * eta_change
        + weights.of_eta * eta_change**2
    )
