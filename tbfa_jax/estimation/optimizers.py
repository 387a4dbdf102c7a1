"""A user's optax optimiser as it is now, with whatever it closes over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure, closure_of, contents_of
from tbfa_jax.runtime.trees import is_concrete


class Traced(NamedTuple):
    """An optimiser that never evaluates the loss itself. Its numbers are a program's arguments."""

    init: Closure
    step: Closure

    def update(self, slope: Array, memory: Any, vector: Array, *, value: Array, **_: Any) -> Any:
        return self.step(slope, memory, vector, value)


class Searching(NamedTuple):
    """One that does, as in a line search. It is static, so other contents compile anew."""

    optimizer: optax.GradientTransformationExtraArgs
    contents: Any


def _traced(optimizer: Any, like: jax.ShapeDtypeStruct, value_fn: Callable[..., Array]) -> Traced:
    def step(slope: Array, memory: Any, vector: Array, value: Array) -> Any:
        change, memory = optimizer.update(
            slope, memory, vector, value=value, grad=slope, value_fn=value_fn
        )
        if change.shape != vector.shape:
            raise TypeError(f"a gradient of shape {vector.shape} gave a step of {change.shape}")
        return change, memory

    init, value = closure_of(optimizer.init, like), jax.ShapeDtypeStruct((), like.dtype)
    traced = Traced(init, closure_of(step, like, init.result, like, value))

    def again(_: Array, carry: tuple[Array, Any]) -> Any:
        vector, memory = carry
        return traced.update(vector, memory, vector, value=vector.sum())

    jax.eval_shape(lambda vector: loops.fori_loop(0, 1, again, (vector, init(vector))), like)
    return traced


def as_optimizer(optimizer: Any, size: int, dtype: Any) -> Traced | Searching:
    """Trace a loop of steps on a plain vector, which is all that the fit asks of an optimiser."""
    evaluations = []

    def loss(vector: Array) -> Array:
        evaluations.append(vector.shape)
        return jnp.sum(vector**2)

    driven = optax.with_extra_args_support(optimizer)
    try:
        traced = _traced(driven, jax.ShapeDtypeStruct((size,), dtype), loss)
    except Exception as error:  # each optimiser fails in its own way
        raise ValueError(
            "fit_gradient cannot drive this optimizer. It must update one plain vector from its "
            "gradient, and at most `value`, `grad` and `value_fn`, as optax.adam and optax.lbfgs "
            f"do. A trial step raised {type(error).__name__}: {error}"
        ) from error
    if not evaluations:
        return traced
    if not is_concrete(traced):
        raise ValueError(
            "An optimizer with a line search cannot hold traced values. Make it outside jit and "
            "vmap, from plain numbers."
        )
    return Searching(driven, (contents_of(traced.init), contents_of(traced.step)))
