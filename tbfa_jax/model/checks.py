"""The check of the parameters that a user passes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.data.inputs import as_floats, check_number, is_readable
from tbfa_jax.data.messages import first_index
from tbfa_jax.model.params import Mode, Params


def _check_values(params: Params) -> None:
    named = [("mean", params.mean, False)]
    for axis, mode in enumerate(params.modes):
        named.append((f"modes[{axis}].loadings", mode.loadings, False))
        named.append((f"modes[{axis}].uniquenesses", mode.uniquenesses, True))
    for name, leaf, positive in named:
        values = np.asarray(leaf)
        if (bad := ~np.isfinite(values) | (positive & (values <= 0))).any():
            need, index = "positive and finite" if positive else "finite", first_index(bad)
            raise ValueError(f"params.{name} must be {need}, but has {values[index]} at {index}.")
    check_number(params.nu, "params.nu", 0, np.inf)


def as_params(params: Params, dtype: Any = jnp.float32, check_values: bool = True) -> Params:
    """Checked parameters in one float type: the widest among their arrays and `dtype`."""
    if not isinstance(params, Params):
        hint = " Pass its .params." if hasattr(params, "params") else ""
        raise ValueError(f"params must be a Params, not a {type(params).__name__}.{hint}")
    modes = tuple(Mode(*(as_floats(leaf, "params") for leaf in mode)) for mode in params.modes)
    params = Params(as_floats(params.mean, "params"), modes, as_floats(params.nu, "params"))
    shape = params.mean.shape
    if not shape or len(modes) != len(shape) or params.nu.ndim:
        raise ValueError(
            f"params needs a scalar nu and one mode per axis of its mean, but has a mean of "
            f"shape {shape}, {len(modes)} modes and nu of shape {params.nu.shape}. "
            "Use jax.vmap for a batch of parameters."
        )
    for axis, (d, (loadings, psi)) in enumerate(zip(shape, modes, strict=True)):
        if loadings.ndim != 2 or len(loadings) != d or psi.shape not in ((), (d,)):
            raise ValueError(
                f"Mode {axis} needs loadings of shape ({d}, q) and uniquenesses of shape ({d},) "
                f"or (), not {loadings.shape} and {psi.shape}."
            )
    if check_values and is_readable(params):
        _check_values(params)
    # Scalars do not widen the type: nu=4.0 beside float32 arrays stays float32.
    dtype = np.result_type(dtype, *(leaf.dtype for leaf in jax.tree.leaves(params) if leaf.ndim))
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), params)
