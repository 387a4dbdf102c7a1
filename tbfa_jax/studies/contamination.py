"""`contaminate`: the paper's outliers, which lie in the factors' span or outside it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats, as_key, check_choice, check_number
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.params import Params
from tbfa_jax.model.sampling import draw
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.tensor import along, mode_products
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import is_concrete


def _basis(loadings: Array, kind: str) -> Array:
    """Return the directions of a mode along which outliers of this kind shift, as columns."""
    if kind == "fc":
        return loadings
    complement = lane_by_lane(lambda matrix: jnp.linalg.qr(matrix, mode="complete")[0])(loadings)
    complement = complement[:, loadings.shape[1] :]
    return complement if kind == "oc" else jnp.hstack([loadings, complement])


@compiled("count", "kind")
def _outliers(
    key: Array, params: Params, count: int, kind: str, low: Tensor, high: Tensor
) -> Array:
    """Return draws from the model plus uniform shifts, (count, d_1, …, d_M)."""
    draw_key, shift_key = jax.random.split(key)
    bases = [_basis(mode.loadings, kind) for mode in params.modes]
    shape = (*(basis.shape[1] for basis in bases), count)
    amounts = jax.random.uniform(shift_key, shape, params.mean.dtype, low, high)
    shifts = mode_products(bases, amounts)
    return draw(draw_key, params, count) + jnp.moveaxis(shifts, -1, 0)


def contaminate(
    key: Array,
    params: Params,
    x: ArrayLike,
    fraction: float | Tensor,
    kind: str,
    low: float | Tensor,
    high: float | Tensor,
    *,
    replace: bool = False,
    return_mask: bool = False,
) -> Array | tuple[Array, Array]:
    """Append outliers to x, (N, d_1, …, d_M), until they are that fraction of the result.

    There are N·fraction/(1 − fraction) of them, rounded, from index N on. Each is a draw from
    the model plus C_o Z R_o', where the entries of Z are uniform between `low` and `high`.
    C_o and R_o are the loadings for `kind="fc"`, orthonormal bases of their complements for
    "oc", and the two side by side for "both".

    With `replace`, the last N·fraction observations, rounded, become outliers. The shape then
    stays, so the fraction may be traced. `return_mask` gives a pair: the data, and a mask of the
    outliers.

    Example:
        >>> tbfa.contaminate(jax.random.key(0), params, x, 0.2, "fc", 100, 110).shape
        (250, 6, 5)
    """
    x = as_floats(x)
    params = as_params(params, x.dtype)
    check_choice(kind, "kind", ("fc", "oc", "both"))
    if x.shape[1:] != params.mean.shape:
        raise ValueError(
            f"x must hold observations of shape {params.mean.shape}, not {x.shape[1:]}."
        )
    if np.ndim(fraction):
        is_allowed = False
    elif is_concrete(fraction):
        is_allowed = 0 <= fraction < 1
    else:
        is_allowed = replace
    if not is_allowed:
        raise ValueError(
            f"fraction must be a static number, at least 0 and below 1, not {fraction}. With "
            "replace=True it may be traced."
        )
    for name, limit in (("low", low), ("high", high)):
        check_number(limit, name, -np.inf, float(jnp.finfo(x.dtype).max))
    if is_concrete(low, high) and low > high:
        raise ValueError(f"low must not exceed high, but {low} > {high}.")
    if kind == "fc" and not all(mode.loadings.size for mode in params.modes):
        raise ValueError("kind='fc' needs at least one factor in every mode.")
    if replace:
        outliers = _outliers(as_key(key), params, len(x), kind, low, high)
        mask = jnp.arange(len(x), 0, -1) <= jnp.round(len(x) * fraction).astype(int)
        x = jnp.where(along(mask, 0, x.ndim), outliers, x.astype(outliers.dtype))
    else:
        count = round(len(x) * float(fraction) / (1 - float(fraction)))
        outliers = _outliers(as_key(key), params, count, kind, low, high)
        mask = jnp.arange(len(x) + count) >= len(x)
        x = jnp.concatenate([x.astype(outliers.dtype), outliers])
    return (x, mask) if return_mask else x
