"""The check of the parameters that a user passes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.data.inputs import as_floats, check_number, is_readable
from tbfa_jax.data.messages import first_index
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import Mode, Params


def _check_leaf(name: str, leaf: Any, *, positive: bool) -> None:
    values = np.asarray(leaf)
    if (bad := ~np.isfinite(values) | (positive & (values <= 0))).any():
        need, index = "positive and finite" if positive else "finite", first_index(bad)
        raise ValueError(f"params.{name} must be {need}, but has {values[index]} at {index}.")


def _check_values(params: Params) -> None:
    _check_leaf("mean", params.mean, positive=False)
    for axis, mode in enumerate(params.modes):
        _check_leaf(f"modes[{axis}].loadings", mode.loadings, positive=False)
        _check_leaf(f"modes[{axis}].uniquenesses", mode.uniquenesses, positive=True)
    check_number(params.nu, "params.nu", 0, np.inf)


def as_params(params: Params, dtype: Any = jnp.float32, check_values: bool = True) -> Params:
    """Checked parameters in one float type: the widest among their arrays and `dtype`."""
    if not isinstance(params, Params):
        if isinstance(params, ExtendedParams):
            raise ValueError(
                "This is for a separable model, and takes no ExtendedParams. Their errors come "
                "from analyze(joint=...) or a Model; for the modes alone, pass .separable."
            )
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


def as_any_params(params: Any, dtype: Any = jnp.float32, check_values: bool = True) -> Any:
    """`as_params`, for parameters that may be extended."""
    if not isinstance(params, ExtendedParams):
        return as_params(params, dtype, check_values)
    scales, joint = as_floats(params.scales, "params"), as_floats(params.joint, "params")
    separable = as_params(
        params.separable, np.result_type(dtype, scales.dtype, joint.dtype), check_values
    )
    shape, dtype = separable.mean.shape, separable.mean.dtype
    if scales.shape != shape or joint.shape[1:] != shape:
        raise ValueError(
            f"For a mean of shape {shape}, the scales need that shape and the joint loadings one "
            f"more leading axis, not {scales.shape} and {joint.shape}."
        )
    if check_values and is_readable(scales, joint):
        _check_leaf("scales", scales, positive=True)
        _check_leaf("joint", joint, positive=False)
    return ExtendedParams(
        separable, *(a if a.dtype == dtype else a.astype(dtype) for a in (scales, joint))
    )
