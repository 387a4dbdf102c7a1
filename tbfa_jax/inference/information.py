"""The expected, or Fisher, information in closed form."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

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
    """Return (ν + p)/(ν + p + 2), the factor on the Gaussian model's information."""
    return 1 - 2 / (params.nu + params.mean.size + 2)


def scatter_information(params: Params) -> Array:
    """Return one observation's information for the modes' P entries and ν, (P + 1, P + 1).

    The entries are all those of `flatten` after the mean, pinned or not. `fisher_information` has
    the formula.
    """
    p, nu = params.mean.size, params.nu
    within_modes, mode_traces = [], []
    for mode, whitener in zip(params.modes, whiteners_of(params.modes), strict=True):
        precision, fibres = whitener.precision(), p // len(mode.loadings)
        trace = fibres * traces(mode, precision)  # tr(Σ⁻¹Σ̇)
        # Between two modes the trace of the product is a product of traces. That term is added
        # everywhere below, so it is taken off here.
        of_pairs = fibres * pair_traces(mode, precision, precision)
        within_modes.append(of_pairs - jnp.outer(trace, trace) / p)
        mode_traces.append(trace)
    trace = jnp.concatenate(mode_traces)
    shared = efficiency(params) / p - 1 / (nu + p + 2)
    matrix = (efficiency(params) * block_diag(*within_modes) + shared * jnp.outer(trace, trace)) / 2
    with_nu = -trace / (nu + p) / (nu + p + 2)
    return bordered(matrix, with_nu, eta_information(1 / nu, p) / nu**2 / nu**2)


def require_memory_for_matrix(params: Params, what: str) -> None:
    """Raise a MemoryError that names `what` if a matrix of all parameters by all would not fit."""
    size = len(free_mask(params))
    advice = "standard_errors does not need it."
    require_memory(what, size, size, params.mean.dtype, advice)


def free_part(params: Params, matrix: Array) -> Array:
    """Cut a matrix over all entries of `flatten` down to the free ones of `to_vector`, (D, D)."""
    free = np.flatnonzero(free_mask(params))
    return matrix[free][:, free]


@compiled()
def _information(params: Params, n: Array) -> Array:
    precisions = [whitener.precision() for whitener in whiteners_of(params.modes)]
    precision = functools.reduce(jnp.kron, precisions)
    information = block_diag(efficiency(params) * precision, scatter_information(params))
    return n * free_part(params, information)


def as_sample_size(n: ArrayLike | None, params: Params) -> Array:
    """Check the number of observations, and return it in the parameters' float type."""
    check_number(n, "n", 0, np.inf)
    return (np if is_concrete(n) else jnp).asarray(n, params.mean.dtype)


def fisher_information(params: Params, n: ArrayLike) -> Array:
    """Return the expected information of n observations, in the coordinates of `to_vector`: (D, D).

    With c = (ν + p)/(ν + p + 2), the mean's block is n·c·Σ⁻¹, and it is orthogonal to the rest.
    Two entries of the scatter have (n/2)[c·tr(Σ⁻¹Σ̇ Σ⁻¹Σ̇) − tr(Σ⁻¹Σ̇) tr(Σ⁻¹Σ̇)/(ν + p + 2)].
    For a fixed ν, drop the last row and column; for ν = ∞ they are zero.

    Example:
        >>> tbfa.fisher_information(result.params, len(x)).shape
        (57, 57)
    """
    params = as_params(params)
    require_memory_for_matrix(params, "The information")
    return _information(params, as_sample_size(n, params))
