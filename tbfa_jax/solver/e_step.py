"""The E-step: fill the holes (eq. 2.2), and measure each observation's distance (eq. 2.1).

What one iteration hands to the next, in every method.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.missing import complete
from tbfa_jax.model.params import Params, log_determinant, whiteners_of
from tbfa_jax.model.slices import SliceCovariance, complete_slices
from tbfa_jax.numerics.blocks import Blocks, in_blocks
from tbfa_jax.numerics.fused import fused_distances, passes_fuse
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import fibre_sum
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.problem import Controls, Data


class Expectation(NamedTuple):
    """The E-step at some parameters."""

    whiteners: tuple[Whitener, ...]
    distances: Distances
    filled: Blocks | None = None  # takes the place of Data.blocks where there are holes
    hole_scatters: tuple[Array, ...] = ()
    slice_covariance: SliceCovariance | None = None  # takes their place where slices are missing

    def rescaled(self, scale: Array) -> "Expectation":
        """The same E-step, had the first mode's scatter been `scale` times as large."""
        first, *others = self.whiteners
        delta, log_det, size = self.distances
        return self._replace(
            whiteners=(first.rescaled(scale), *others),
            distances=Distances(delta / scale, log_det + size * jnp.log(scale), size),
            hole_scatters=tuple(scatter * scale for scatter in self.hole_scatters),
            slice_covariance=self.slice_covariance and self.slice_covariance.times(scale),
        )


def completed(data: Data, expectation: Expectation) -> Blocks:
    return data.blocks if expectation.filled is None else expectation.filled


def whitening(
    blocks: Blocks, mean: Array, whiteners: Sequence[Whitener]
) -> Callable[[Array], Array]:
    """The map from a block to its white residuals."""
    centre = blocks.cells(mean)

    def whiten(y: Array, axis: int) -> Array:
        return whiteners[axis].whiten(y, blocks.place(axis))

    return lambda block: functools.reduce(whiten, reversed(range(mean.ndim)), block - centre)


def block_distances(
    mean: Array, whiteners: Sequence[Whitener], blocks: Blocks, weights: Array
) -> Array:
    """δ. An observation without weight may lie anywhere, so its δ is set to zero."""
    whiten, axis = whitening(blocks, mean, whiteners), blocks.place(-1)

    def norms(block: Array) -> Array:
        if passes_fuse(whiteners):
            return fused_distances(block, mean, whiteners)
        return fibre_sum(whiten(block) ** 2, axis)

    return jnp.where(weights > 0, blocks.map(norms), 0)


def expect(mean: Array, whiteners: Sequence[Whitener], data: Data) -> Expectation:
    """One pass over the data for the distances, after filling any holes."""
    log_det = log_determinant(whiteners)
    if data.x is None:
        delta = block_distances(mean, whiteners, data.blocks, data.weights)
        return Expectation(tuple(whiteners), Distances(delta, log_det, data.size))
    scatters: tuple[Array, ...] = ()
    if data.slices is None:
        (x, of_holes, scatters), covariance = complete(mean, whiteners, data.x, data.holes), None
    else:
        x, of_holes, covariance = complete_slices(mean, whiteners, data.x, data.slices)
    filled = in_blocks(x, data.blocks.layout)
    delta = block_distances(mean, whiteners, filled, data.weights)
    distances = Distances(delta, log_det + of_holes, data.size)
    return Expectation(tuple(whiteners), distances, filled, scatters, covariance)


def pass_whiteners(params: Params) -> list[Whitener]:
    """The whiteners in their fastest form for a pass over the data."""
    return [whitener.for_many() for whitener in whiteners_of(params.modes)]


def expect_at(params: Params, data: Data) -> Expectation:
    return expect(params.mean, pass_whiteners(params), data)


def latent_weights(params: Params, expectation: Expectation) -> Array:
    """τ of eq. 2.1."""
    return expected_weight(expectation.distances.delta, 1 / params.nu, expectation.distances.size)


class State(NamedTuple):
    params: Params
    expectation: Expectation  # at those parameters
    log_densities: Array  # at those parameters, (N,)
    diagnostics: tuple[ModeDiagnostics, ...]
    restarted: Array  # whether the method has looked for other maxima
    coefficients: Array | None = None  # of the covariates, if there are any


# The last argument is the squared length of the step before (eq. 8.1), and inf for the first.
Step = Callable[[State, Data, Controls, Array], State]


def unknown_diagnostics(params: Params) -> tuple[ModeDiagnostics, ...]:
    return tuple(
        ModeDiagnostics(unexplained=jnp.ones(d, params.nu.dtype), has_rivals=jnp.array(False))
        for d in params.mean.shape
    )


def first_state(params: Params, expectation: Expectation) -> State:
    """A state in which nothing is known yet of the modes' scatters."""
    diagnostics = unknown_diagnostics(params)
    log_densities = expectation.distances.log_density(params.nu)
    return State(params, expectation, log_densities, diagnostics, restarted=jnp.array(False))


def state_at(params: Params, data: Data) -> State:
    return first_state(params, expect_at(params, data))
