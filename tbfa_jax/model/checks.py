"""Check the shapes and values of the parameters that a user passes, and give them one float type.

Values are checked only where Python can read them: not under `jit`, nor when spread over devices.
"""

from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from tbfa_jax.data.inputs import as_floats, check_number, is_readable
from tbfa_jax.data.messages import first_index
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import Mode, Params

EitherParams = TypeVar("EitherParams", bound=Params | ExtendedParams)


def _check_leaf(name: str, leaf: Array, *, positive: bool) -> None:
    """Refuse an array of the parameters that is not finite, or not `positive` if it must be."""
    values = np.asarray(leaf)
    is_bad = ~np.isfinite(values)
    if positive:
        is_bad |= values <= 0
    if is_bad.any():
        need = "positive and finite" if positive else "finite"
        index = first_index(is_bad)
        raise ValueError(f"params.{name} must be {need}, but has {values[index]} at {index}.")


def _check_values(params: Params) -> None:
    _check_leaf("mean", params.mean, positive=False)
    for axis, mode in enumerate(params.modes):
        _check_leaf(f"modes[{axis}].loadings", mode.loadings, positive=False)
        _check_leaf(f"modes[{axis}].uniquenesses", mode.uniquenesses, positive=True)
    check_number(params.nu, "params.nu", 0, np.inf)


def _check_shapes(params: Params) -> None:
    shape, modes = params.mean.shape, params.modes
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


def _cast(leaf: Array, dtype: DTypeLike) -> Array:
    return leaf if leaf.dtype == dtype else leaf.astype(dtype)


def as_params(params: object, dtype: DTypeLike = jnp.float32, check_values: bool = True) -> Params:
    """Return checked parameters in one float type: the widest among their arrays and `dtype`."""
    if isinstance(params, ExtendedParams):
        raise ValueError(
            "This is for a separable model, and takes no ExtendedParams. Their standard errors "
            "come from analyze(joint=...) or a Model; for the modes alone, pass .separable."
        )
    if not isinstance(params, Params):
        hint = " Pass its .params." if hasattr(params, "params") else ""
        raise ValueError(f"params must be a Params, not a {type(params).__name__}.{hint}")
    modes = tuple(Mode(*(as_floats(leaf, "params") for leaf in mode)) for mode in params.modes)
    params = Params(as_floats(params.mean, "params"), modes, as_floats(params.nu, "params"))
    _check_shapes(params)
    if check_values and is_readable(params):
        _check_values(params)
    # Scalars do not widen the type: nu=4.0 beside float32 arrays stays float32.
    dtype = np.result_type(dtype, *(leaf.dtype for leaf in jax.tree.leaves(params) if leaf.ndim))
    return jax.tree.map(lambda leaf: _cast(leaf, dtype), params)


def as_any_params(
    params: EitherParams, dtype: DTypeLike = jnp.float32, check_values: bool = True
) -> EitherParams:
    """Return checked `Params` or `ExtendedParams` in one float type, as `as_params` does."""
    if not isinstance(params, ExtendedParams):
        return cast(EitherParams, as_params(params, dtype, check_values))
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
    return cast(EitherParams, ExtendedParams(separable, _cast(scales, dtype), _cast(joint, dtype)))
