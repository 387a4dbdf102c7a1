"""A series whose law at each step follows from a state, which each observation updates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree


class Steps(NamedTuple):
    """What the recursion reads. Each array has a leading axis of time."""

    x: Array  # with NaN for missing cells
    inputs: PyTree  # the user's, or None
    begins: Array  # marks the first step of each series, of which a simulation has several


class Recursion(NamedTuple):
    """`initial(θ)` and `update(θ, state, x_t, inputs_t)`, as functions of the vector θ."""

    initial: Closure
    update: Closure

    def _run(
        self, theta: Array, first: PyTree, observe: Callable[[PyTree, Steps], Array], steps: Steps
    ) -> tuple[PyTree, tuple[PyTree, Array]]:
        def advance(state: PyTree, step: Steps) -> tuple[PyTree, tuple[PyTree, Array]]:
            state = jax.tree.map(lambda a, b: jnp.where(step.begins, a, b), first, state)
            x = observe(state, step)
            return self.update(theta, state, x, step.inputs), (state, x)

        return loops.scan(advance, first, steps)

    def states(self, theta: Array, steps: Steps) -> tuple[PyTree, PyTree]:
        """Return the state before each step, and the state after the last."""
        last, (states, _) = self._run(theta, self.initial(theta), lambda _, step: step.x, steps)
        return states, last

    def simulate(
        self, theta: Array, first: PyTree, draw: Callable[..., Array], keyed: Steps
    ) -> Array:
        """Draw each step by `draw(key, (state, inputs))`. The field `x` of `keyed` has the keys."""

        def observe(state: PyTree, step: Steps) -> Array:
            return draw(step.x, (state, step.inputs))

        _, (_, series) = self._run(theta, first, observe, keyed)
        return series
