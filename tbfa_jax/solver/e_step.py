"""The E-step, and the `IterationState` that one iteration hands to the next in every method.

The E-step fills missing cells with their conditional means (eq. 2.2), and measures each
observation's squared distance δ, from which its weight τ follows (eq. 2.1).
"""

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
from tbfa_jax.solver.problem import ArrangedSample, Controls


class EStep(NamedTuple):
    """The E-step at some parameters."""

    whiteners: tuple[Whitener, ...]
    distances: Distances
    # Where cells are missing, the filled sample takes the place of `ArrangedSample.blocks`.
    filled: Blocks | None = None
    # The conditional scatter of each observation's missing cells: (n, h, h) for each group of
    # `ArrangedSample.missing_cells`, which has n observations with up to h missing cells.
    missing_scatters: tuple[Array, ...] = ()
    slice_covariance: SliceCovariance | None = None  # takes their place where slices are missing

    def rescaled(self, scale: Array) -> "EStep":
        """Return the same E-step, had the first mode's scatter been `scale` times as large."""
        first, *others = self.whiteners
        delta, log_det, size = self.distances
        covariance = self.slice_covariance
        return self._replace(
            whiteners=(first.rescaled(scale), *others),
            distances=Distances(delta / scale, log_det + size * jnp.log(scale), size),
            missing_scatters=tuple(scatter * scale for scatter in self.missing_scatters),
            slice_covariance=None if covariance is None else covariance.times(scale),
        )


class IterationState(NamedTuple):
    """What one iteration hands to the next."""

    params: Params
    expectation: EStep  # at those parameters
    log_densities: Array  # at those parameters, (N,)
    diagnostics: tuple[ModeDiagnostics, ...]
    restarted: Array  # whether the method has looked for other maxima
    coefficients: Array | None = None  # of the covariates, if there are any, (k, d_1, …, d_M)


# One iteration of a method. The last argument is the squared length of the step before (eq. 8.1),
# and inf for the first.
Step = Callable[[IterationState, ArrangedSample, Controls, Array], IterationState]


def completed(data: ArrangedSample, expectation: EStep) -> Blocks:
    """Return the sample with any missing cells filled by this E-step."""
    return data.blocks if expectation.filled is None else expectation.filled


def whitening(
    blocks: Blocks, mean: Array, whiteners: Sequence[Whitener]
) -> Callable[[Array], Array]:
    """Return the function that subtracts the mean from a block, and whitens it along every mode."""
    centre = blocks.cells(mean)

    def white_residuals(block: Array) -> Array:
        residuals = block - centre
        for axis in reversed(range(mean.ndim)):
            residuals = whiteners[axis].whiten(residuals, blocks.place(axis))
        return residuals

    return white_residuals


def block_distances(
    mean: Array, whiteners: Sequence[Whitener], blocks: Blocks, weights: Array
) -> Array:
    """Return the squared distances δ of a complete sample, (N,).

    An observation without weight may lie anywhere, so its δ is set to zero.
    """
    white_residuals = whitening(blocks, mean, whiteners)

    def distances(block: Array) -> Array:
        if passes_fuse(whiteners):
            return fused_distances(block, mean, whiteners)
        return fibre_sum(white_residuals(block) ** 2, blocks.observation_axis)

    return jnp.where(weights > 0, blocks.map(distances), 0)


def expect(mean: Array, whiteners: Sequence[Whitener], data: ArrangedSample) -> EStep:
    """Return the E-step at this mean and these modes: fill any missing cells, and measure δ."""
    log_det = log_determinant(whiteners)
    if data.x is None:  # no cell is missing
        delta = block_distances(mean, whiteners, data.blocks, data.weights)
        return EStep(tuple(whiteners), Distances(delta, log_det, data.size))

    missing_scatters: tuple[Array, ...] = ()
    slice_covariance = None
    if data.slices is None:
        x, missing_log_det, missing_scatters = complete(mean, whiteners, data.x, data.missing_cells)
    else:
        x, missing_log_det, slice_covariance = complete_slices(mean, whiteners, data.x, data.slices)
    # A filled observation has the distance of its observed cells. Their scatter has the
    # log-determinant of Σ, plus that of the missing cells' block of Σ⁻¹.
    filled = in_blocks(x, data.blocks.layout)
    delta = block_distances(mean, whiteners, filled, data.weights)
    distances = Distances(delta, log_det + missing_log_det, data.size)
    return EStep(tuple(whiteners), distances, filled, missing_scatters, slice_covariance)


def pass_whiteners(params: Params) -> list[Whitener]:
    """Return the modes' whiteners, in their fastest form for a pass over the data."""
    return [whitener.for_pass() for whitener in whiteners_of(params.modes)]


def expect_at(params: Params, data: ArrangedSample) -> EStep:
    """Return the E-step at these parameters."""
    return expect(params.mean, pass_whiteners(params), data)


def latent_weights(params: Params, expectation: EStep) -> Array:
    """Return each observation's expected weight τ = (ν + p)/(ν + δ) of eq. 2.1, (N,)."""
    distances = expectation.distances
    return expected_weight(distances.delta, 1 / params.nu, distances.size)


def unknown_diagnostics(params: Params) -> tuple[ModeDiagnostics, ...]:
    """Return diagnostics that raise no suspicion, for modes whose S has not been seen."""
    return tuple(
        ModeDiagnostics(unexplained=jnp.ones(d, params.nu.dtype), has_rivals=jnp.array(False))
        for d in params.mean.shape
    )


def first_state(params: Params, expectation: EStep) -> IterationState:
    """Return the state before the first iteration, from parameters and the E-step at them."""
    diagnostics = unknown_diagnostics(params)
    log_densities = expectation.distances.log_density(params.nu)
    return IterationState(
        params, expectation, log_densities, diagnostics, restarted=jnp.array(False)
    )


def state_at(params: Params, data: ArrangedSample) -> IterationState:
    """Take the E-step at these parameters, and return the state before the first iteration."""
    return first_state(params, expect_at(params, data))
