"""What the solver is given: static options in a `Plan`, and traced inputs in a `Problem`.

The sample as a pass over the data reads it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.missing import Holes, observed_counts
from tbfa_jax.model.params import Params
from tbfa_jax.model.slices import Slices
from tbfa_jax.numerics.blocks import Blocks, in_blocks, layout_of


class Plan(NamedTuple):
    """The static options of a fit. Each value compiles its own program."""

    widths: tuple[int, ...]  # columns of the loadings, which may be more than the ranks
    isotropic: tuple[bool, ...]
    method: str = "auto"
    max_iter: int = 1000
    n_starts: int = 1
    bundled: bool = False  # whether a batch should go in bundles, however small it is


class Controls(NamedTuple):
    """The traced options of a fit. A change in them compiles nothing."""

    nu: Array  # the fixed value, or the start
    free_nu: Array
    floor: Array  # the least ψ_i/Σ_ii
    tol: Array
    active: tuple[Array, ...]  # per mode, which columns of the loadings are factors


class Problem(NamedTuple):
    """The traced inputs of a fit."""

    x: Array
    weights: Array | None
    holes: tuple[Holes, ...]
    controls: Controls
    init: Params | None = None
    key: Array | None = None
    use_init: Any = True  # lets one program serve both cold and warm starts
    covariates: Array | None = None  # (N, k)
    init_coefficients: Array | None = None  # those that go with `init`; the default is zero
    slices: Slices | None = None  # the same holes, where the E-step is faster by whole slices
    use_restarts: Any = True  # whether a fit with an `init` looks for its modes' other minima
    use_nudges: Any = True  # whether it runs again from what may be a saddle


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
