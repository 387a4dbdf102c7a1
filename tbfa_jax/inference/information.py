"""The Fisher information in closed form."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from tbfa_jax.data.inputs import check_number
from tbfa_jax.inference.forms import bordered, pair_traces, traces
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import free_mask
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.special import eta_information
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.trees import is_concrete


def efficiency(params: Params) -> Array:
    """(ν + p)/(ν + p + 2), the factor on the Gaussian model's information."""
    return 1 - 2 / (params.nu + params.mean.size + 2)


def scatter_information(params: Params) -> Array:
    """One observation's information for every entry of `flatten` after the mean."""
    p, nu = params.mean.size, params.nu
    own, totals = [], []
    for mode, whitener in zip(params.modes, whiteners_of(params.modes), strict=True):
        precision, fibres = whitener.precision(), p // len(mode.loadings)
        total = fibres * traces(mode, precision)
        # Between two modes the trace of the product is a product of traces. That term is added
        # everywhere below, so it is taken off here.
        own.append(fibres * pair_traces(mode, precision, precision) - jnp.outer(total, total) / p)
        totals.append(total)
    total = jnp.concatenate(totals)
    shared = efficiency(params) / p - 1 / (nu + p + 2)
    matrix = (efficiency(params) * block_diag(*own) + shared * jnp.outer(total, total)) / 2
    edge = -total / (nu + p) / (nu + p + 2)
    return bordered(matrix, edge, eta_information(1 / nu, p) / nu**2 / nu**2)


def require_square(params: Params, what: str) -> None:
    size = len(free_mask(params))
    advice = "standard_errors does not need it."
    require_memory(what, size, size, params.mean.dtype, advice)


def free_part(params: Params, matrix: Array) -> Array:
    free = np.flatnonzero(free_mask(params))
    return matrix[free][:, free]


@compiled()
def _information(params: Params, n: Array) -> Array:
    of_mean = functools.reduce(
        jnp.kron, [whitener.precision() for whitener in whiteners_of(params.modes)]
    )
    return n * free_part(
        params, block_diag(efficiency(params) * of_mean, scatter_information(params))
    )


def as_size(n: Any, params: Params) -> Array:
    check_number(n, "n", 0, np.inf)
    return (np if is_concrete(n) else jnp).asarray(n, params.mean.dtype)


def fisher_information(params: Params, n: Any) -> Array:
    """The expected information of n observations, in the coordinates of `to_vector`: (D, D).

    With c = (ν + p)/(ν + p + 2), the mean's block is n·c·Σ⁻¹, and it is orthogonal to the rest.
    Two entries of the scatter have (n/2)[c·tr(Σ⁻¹Σ̇ Σ⁻¹Σ̇) − tr(Σ⁻¹Σ̇) tr(Σ⁻¹Σ̇)/(ν + p + 2)].
    For a fixed ν, drop the last row and column; for ν = ∞ they are zero.

    Example:
        >>> tbfa.fisher_information(result.params, len(x)).shape
        (57, 57)
    """
    params = as_params(params)
    require_square(params, "The information")
    return _information(params, as_size(n, params))
