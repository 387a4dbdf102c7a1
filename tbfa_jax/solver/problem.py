"""What the solver is given: static options in a `Plan`, and traced inputs in a `Problem`.

`prepare` turns a problem into `ArrangedSample`, which is the sample as a pass reads it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.missing import MissingCells, observed_counts
from tbfa_jax.model.params import Params
from tbfa_jax.model.slices import Slices
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.blocks import Blocks, in_blocks, layout_of


class Plan(NamedTuple):
    """The static options of a fit. Each value compiles its own program."""

    widths: tuple[int, ...]  # columns of the loadings, which may be more than the ranks
    isotropic: tuple[bool, ...]  # per mode, whether all variables share one uniqueness
    method: str = "auto"
    max_iter: int = 1000
    n_starts: int = 1
    bundled: bool = False  # whether even a small batch of fits should go through `bundle/`


class Controls(NamedTuple):
    """The traced options of a fit. A change in them compiles nothing."""

    nu: Array  # the fixed value, or the start
    free_nu: Array  # whether ν is estimated
    floor: Array  # the least ψ_i/Σ_ii
    tol: Array  # the log-likelihood that may be left to gain
    active: tuple[Array, ...]  # per mode, which columns of the loadings are factors


class Problem(NamedTuple):
    """The traced inputs of a fit."""

    x: Array  # (N, d_1, …, d_M), with NaN in missing cells
    weights: Array | None  # frequencies, (N,)
    missing_cells: tuple[MissingCells, ...]  # where cells are missing; empty if none is
    controls: Controls
    init: Params | None = None  # a start of the caller's
    key: Array | None = None  # for random starts
    use_init: Tensor = True  # lets one program serve starts both with and without `init`
    covariates: Array | None = None  # (N, k)
    init_coefficients: Array | None = None  # those that go with `init`; the default is zero
    slices: Slices | None = None  # the same missing cells, if the E-step is faster by whole slices
    use_restarts: Tensor = True  # whether a fit with an `init` looks for its modes' other minima
    use_nudges: Tensor = True  # whether it runs again from what may be a saddle


class ArrangedSample(NamedTuple):
    """The sample, ready for passes."""

    blocks: Blocks
    weights: Array  # w, (N,)
    total: Array  # their sum
    size: Array  # the number of observed cells, (N,) or one scalar for all
    missing_cells: tuple[MissingCells, ...]  # as in `Problem`
    x: Array | None  # (N, d_1, …, d_M), kept only if it has missing cells to fill
    slices: Slices | None  # as in `Problem`


def counted_weights(
    x: Array, weights: Array | None, missing_cells: tuple[MissingCells, ...]
) -> Array:
    """Return the weights, (N,): ones by default, and zero where no cell is observed."""
    if weights is None:
        weights = jnp.ones(len(x), x.dtype)
    if not missing_cells:
        return weights
    return jnp.where(observed_counts(x, missing_cells) > 0, weights, 0)


def prepare(problem: Problem) -> tuple[ArrangedSample, Controls, Array]:
    """Return the data, the controls for them, and whether the weights and controls are in range.

    Under a transform the entry cannot see their values, so that flag becomes the fit's status.
    """
    x, missing_cells, controls = problem.x, problem.missing_cells, problem.controls
    weights = counted_weights(x, problem.weights, missing_cells)
    data = ArrangedSample(
        blocks=in_blocks(x, layout_of(x)),
        weights=weights,
        total=weights.sum(),
        size=observed_counts(x, missing_cells),
        missing_cells=missing_cells,
        x=x if missing_cells else None,
        slices=problem.slices,
    )
    in_range = (weights >= 0).all() & (controls.nu > 0) & (controls.tol >= 0)
    in_range &= (controls.floor > 0) & (controls.floor < 1)
    # Small weights, such as those that sum to one, must not loosen the tolerance.
    tol = controls.tol * jnp.minimum(1, weights.max())
    return data, controls._replace(tol=tol), in_range
