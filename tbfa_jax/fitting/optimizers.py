"""Turn a user's optax optimiser into a value that a compiled fit can take.

An optimiser is a pair of Python functions, which may close over values that change between calls,
such as a learning rate. So it is traced on each call, and the fit follows it as it is now.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from numpy.typing import DTypeLike

from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure, closure_of, contents_of
from tbfa_jax.runtime.trees import PyTree, is_concrete


class TracedOptimizer(NamedTuple):
    """An optimiser that never evaluates the loss itself, such as Adam.

    Its numbers are arguments of the fit's program, so new ones compile nothing.
    """

    init: Closure
    step: Closure

    def update(
        self, gradient: Array, state: PyTree, vector: Array, *, value: Array, **_: Any
    ) -> tuple[Array, PyTree]:
        """Return the change in the vector and the optimiser's next state, as optax does."""
        return self.step(gradient, state, vector, value)


class LineSearchOptimizer(NamedTuple):
    """An optimiser that evaluates the loss itself, such as L-BFGS with its line search.

    It cannot be traced apart from the loss. So it is static, and other `contents` compile anew.
    """

    optimizer: optax.GradientTransformationExtraArgs
    contents: Hashable  # its operations and numbers


def _trace(
    optimizer: optax.GradientTransformationExtraArgs,
    like: jax.ShapeDtypeStruct,
    loss: Callable[[Array], Array],
) -> TracedOptimizer:
    """Trace the optimiser on a vector like this one, and raise unless its step can be looped."""

    def step(gradient: Array, state: PyTree, vector: Array, value: Array) -> tuple[Array, PyTree]:
        change: Tensor
        change, state = optimizer.update(
            gradient, state, vector, value=value, grad=gradient, value_fn=loss
        )
        if change.shape != vector.shape:
            raise TypeError(f"a gradient of shape {vector.shape} gave a step of {change.shape}")
        return change, state

    init = closure_of(optimizer.init, like)
    scalar = jax.ShapeDtypeStruct((), like.dtype)
    traced = TracedOptimizer(init, closure_of(step, like, init.result, like, scalar))

    def trial_step(_: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        vector, state = carry
        return traced.update(vector, state, vector, value=vector.sum())

    # A loop requires that the state keep its structure and its types.
    jax.eval_shape(lambda vector: loops.fori_loop(0, 1, trial_step, (vector, init(vector))), like)
    return traced


def as_optimizer(
    optimizer: optax.GradientTransformation, size: int, dtype: DTypeLike
) -> TracedOptimizer | LineSearchOptimizer:
    """Return the optimiser in the form that suits it, or raise if the fit cannot drive it.

    The trial is a loop of steps on a plain vector, (size,), which is all that the fit asks.
    """
    evaluations = []

    def trial_loss(vector: Array) -> Array:
        evaluations.append(vector.shape)
        return jnp.sum(vector**2)

    with_extra_args = optax.with_extra_args_support(optimizer)
    try:
        traced = _trace(with_extra_args, jax.ShapeDtypeStruct((size,), dtype), trial_loss)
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
    contents = contents_of(traced.init), contents_of(traced.step)
    return LineSearchOptimizer(with_extra_args, contents)
