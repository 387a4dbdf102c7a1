"""The sample as a pass over the data reads it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.missing import Holes, observed_counts
from tbfa_jax.model.slices import Slices
from tbfa_jax.numerics.blocks import Blocks, in_blocks, layout_of
from tbfa_jax.solver.problem import Controls, Problem


class Data(NamedTuple):
    blocks: Blocks
    weights: Array  # w, (N,)
    total: Array  # their sum
    size: Array  # observed cells, (N,) or one scalar for all
    holes: tuple[Holes, ...]
    x: Array | None  # (N, d_1, …, d_M), kept only to fill its holes
    slices: Slices | None


def counted_weights(x: Array, weights: Array | None, holes: tuple[Holes, ...]) -> Array:
    """The weights, or ones, with zeros for empty observations."""
    weights = jnp.ones(len(x), x.dtype) if weights is None else weights
    return jnp.where(observed_counts(x, holes) > 0, weights, 0) if holes else weights


def prepare(problem: Problem) -> tuple[Data, Controls, Array]:
    """The arranged data, the controls for their weights, and whether both are in range."""
    x, holes, controls = problem.x, problem.holes, problem.controls
    weights = counted_weights(x, problem.weights, holes)
    data = Data(
        blocks=in_blocks(x, layout_of(x)),
        weights=weights,
        total=weights.sum(),
        size=observed_counts(x, holes),
        holes=holes,
        x=x if holes else None,
        slices=problem.slices,
    )
    valid = (weights >= 0).all() & (controls.nu > 0) & (controls.tol >= 0)
    valid &= (controls.floor > 0) & (controls.floor < 1)
    # Weights that sum to one must not loosen the tolerance.
    return data, controls._replace(tol=controls.tol * jnp.minimum(1, weights.max())), valid
