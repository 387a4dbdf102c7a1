"""The first stage of the chain rule: a user's function φ(θ), and its derivatives.

The log-likelihood is ℓ(φ(θ)). The first stage, φ, takes a vector θ of D entries to a pytree, such
as a distribution's mean and scatter. The second stage, ℓ, is the package's own, so the programs
here are the only ones that are compiled for each model.

With J the Jacobian of φ and g the gradient of ℓ in φ, the second stage needs Jv, J'u and ∇²[g·φ]v.
The K *directions* v are the rows of a matrix, (K, D), and the *changes* Jv have the same leading
axis. A *slope*, such as u or g, is a gradient in φ, and so a pytree like φ(θ).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.backends import TRACED
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree

Stage = Callable[[Array], PyTree]  # a function that is a pytree too, such as a `Closure`


def off_zero(theta: Array) -> Array:
    """Move zeros by far less than any rounding. Autodiff can fail at 0, as for ρ to the power 0."""
    tiny = float(jnp.finfo(theta.dtype).tiny) ** 0.4
    return theta + jnp.where(theta == 0, tiny, 0).astype(theta.dtype)


@compiled()
def evaluate(stage: Stage, theta: Array) -> PyTree:
    """Return φ(θ)."""
    return stage(theta)


@compiled()
def push(stage: Stage, theta: Array, directions: Array) -> tuple[PyTree, PyTree]:
    """Return φ(θ), and Jv for each direction."""

    def along(direction: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(stage, (off_zero(theta),), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


@compiled()
def pull(stage: Stage, theta: Array, slopes: PyTree) -> Array:
    """Return J'u, (K, D), for K slopes u in the form of φ."""
    _, pull_back = jax.vjp(stage, off_zero(theta))
    (gradients,) = jax.vmap(pull_back)(slopes)
    return gradients


@compiled("entries")
def jacobian(stage: Stage, theta: Array, entries: int) -> Array:
    """Return J', (D, len(φ)), for a stage whose result is one vector.

    `entries` is about the size of one direction's temporaries, which sets how many run together.
    """
    _, linear = jax.linearize(stage, off_zero(theta))
    return TRACED.in_blocks(jax.vmap(linear), jnp.eye(len(theta), dtype=theta.dtype), entries)


@compiled("entries")
def second_derivative(
    stage: Stage, theta: Array, slope: PyTree, directions: Array, entries: int
) -> Array:
    """Return ∇²[g·φ]v, (K, D), for the slope g and each direction v.

    `entries` is about the size of one direction's temporaries, which sets how many run together.
    """

    def gradient(theta: Array) -> Array:
        _, pull_back = jax.vjp(stage, theta)
        return pull_back(slope)[0]

    def along(direction: Array) -> Array:
        return jax.jvp(gradient, (off_zero(theta),), (direction,))[1]

    return TRACED.in_blocks(jax.vmap(along), directions, entries)
