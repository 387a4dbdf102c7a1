"""The paper's four algorithms, for any number of modes.

What ECME needs of A = Ψ^-½ S Ψ^-½, with derivatives that use only the leading eigenpairs.

The other eigenvalues may tie, as all the zeros of a singular S do, and their vectors then have no
derivative.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode, rescale, variances, with_mode
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.numerics.lowrank import make_whitener
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.solver.e_step import State, Step, expect_at, latent_weights, pass_whiteners
from tbfa_jax.solver.mode.bounds import floor_for
from tbfa_jax.solver.mode.long import Operator
from tbfa_jax.solver.mode.profile import Spectrum, graded_eigh, normalise
from tbfa_jax.solver.moments import dense_scatter, scatter_operator, weigh, weighted_mean
from tbfa_jax.solver.problem import Controls, Data
from tbfa_jax.solver.tails import ecme_tails, em_tails


class Leading(NamedTuple):
    spectrum: Spectrum  # the first q pairs
    rest: Array  # the sum of the eigenvalues that are not active
    precision: Array  # (I + FF')⁻¹, for the best loadings F of A


@jax.custom_jvp
def leading_part(matrix: Array, active: Array) -> Leading:
    """The last two fields are sums over all pairs, which keeps their digits near the floor."""
    values, vectors = spectrum = graded_eigh(matrix)
    q = len(active)
    return Leading(
        spectrum=Spectrum(values[:q], vectors[:, :q]),
        rest=values.sum(where=~jnp.pad(active, (0, len(values) - q))),
        precision=(vectors / jnp.where(spectrum.kept(active), values, 1)[None, :]) @ vectors.T,
    )


@leading_part.defjvp
@jax.default_matmul_precision("highest")  # a rule may be traced outside the program that asks
def _leading_change(primals: Any, tangents: Any) -> tuple[Leading, Leading]:
    """From Au = λu and u'u = 1: dλ = u' dA u, and (λ − A + λuu') du = dA u − u dλ."""
    (matrix, active), change, found = primals, tangents[0], leading_part(*primals)
    values, vectors = found.spectrum
    identity, moved = jnp.eye(len(matrix), dtype=matrix.dtype), change @ vectors
    of_values = (vectors * moved).sum(0)
    # An eigenvalue that is zero but for rounding may tie, and is never a factor.
    positive = values > len(matrix) * float(jnp.finfo(matrix.dtype).eps) * jnp.trace(matrix)

    def of_vector(value: Array, vector: Array, image: Array, used: Array) -> Array:
        shifted = value * (identity + jnp.outer(vector, vector)) - matrix
        return inverse(jnp.where(used, shifted, identity)) @ jnp.where(used, image, 0)

    images, of_vectors = moved - vectors * of_values[None, :], moved
    if len(active):
        of_vectors = jax.vmap(of_vector, (0, 1, 1, 0), 1)(
            values, vectors, images, active & positive
        )

    def precision_less_identity(own: Spectrum) -> Array:
        shrinkage = 1 / jnp.where(own.kept(active), own.values, 1) - 1
        return (own.vectors * shrinkage[None, :]) @ own.vectors.T

    of_spectrum = Spectrum(of_values, of_vectors)
    _, of_precision = jax.jvp(precision_less_identity, (found.spectrum,), (of_spectrum,))
    of_rest = jnp.trace(change) - jnp.where(active, of_values, 0).sum()
    return found, Leading(of_spectrum, of_rest, of_precision)


_EXACT = 1e-8  # of the fit's tolerance, since the paper's ECME solves for ν exactly


def _ecme_mode(scatter: Array, mode: Mode, active: Array, relative_floor: Array) -> Mode:
    """Loadings from the leading eigenvectors, then one sweep over the uniquenesses."""
    d, psi = len(mode.loadings), mode.uniquenesses
    floor = floor_for(mode, diagonal_of(scatter), relative_floor)
    normalised = normalise(scatter, psi)
    spectrum, rest, precision = leading_part(normalised, active)
    if not psi.ndim:  # the exact maximum, as in probabilistic PCA
        new = jnp.maximum(psi * rest / (d - active.sum()).astype(psi.dtype), floor)
        return Mode(
            spectrum._replace(values=spectrum.values * psi / new).loadings(new, active), new
        )
    loadings = spectrum.loadings(psi, active)

    def update(precision: Array, i: Array) -> tuple[Array, Array]:
        b = precision[i]
        ratio = jnp.maximum(1 + (b @ normalised @ b - b[i]) / b[i] ** 2, floor[i] / psi[i])
        return precision - (ratio - 1) / (1 + (ratio - 1) * b[i]) * jnp.outer(b, b), ratio

    return Mode(loadings, psi * loops.scan(update, precision, jnp.arange(d))[1])


def _ecme(state: State, data: Data, controls: Controls, _: Array, *, expanded: bool) -> State:
    params = state.params
    weighted = weigh(
        data, state.expectation, latent_weights(params, state.expectation), expanded=expanded
    )
    params = params._replace(
        mean=weighted_mean(weighted.blocks, weighted.weights / weighted.weights.sum(), params.mean)
    )
    for axis, (mode, active) in enumerate(zip(params.modes, controls.active, strict=True)):
        scatter = dense_scatter(params.mean, pass_whiteners(params), weighted, axis)
        params = with_mode(params, axis, _ecme_mode(scatter, mode, active, controls.floor))
    expectation = expect_at(params, data)
    tol = _EXACT * controls.tol
    nu, _, log_densities = ecme_tails(
        expectation.distances, data.weights, params.nu, controls.free_nu, tol
    )
    return state._replace(
        params=params._replace(nu=nu), expectation=expectation, log_densities=log_densities
    )


def _aecm_mode(scatter: Operator, mode: Mode, relative_floor: Array) -> Mode:
    """The regression of the residuals on this mode's latent factors."""
    whitener = make_whitener(*mode)
    regression = whitener.regression()
    cross = scatter.times(regression.T)
    loadings = cross @ inverse(whitener.root @ whitener.root.T + regression @ cross)
    psi = scatter.diagonal - (cross * loadings).sum(1)
    psi = psi if mode.uniquenesses.ndim else psi.mean()
    floor = floor_for(mode, variances(Mode(loadings, psi)), relative_floor)
    return Mode(loadings, jnp.maximum(psi, floor))


def _aecm(state: State, data: Data, controls: Controls, _: Array, *, expanded: bool) -> State:
    params, tau = state.params, latent_weights(state.params, state.expectation)
    weighted = weigh(data, state.expectation, tau, expanded=False)
    alpha = weighted.weights.sum() if expanded else jnp.ones_like(params.nu)
    nu = em_tails(state.expectation.distances, data.weights, params.nu, alpha)
    # The later cycles do not depend on when α is folded into the first mode, so it is done now.
    params = with_mode(params, 0, rescale(params.modes[0], 1 / alpha))._replace(
        mean=weighted_mean(weighted.blocks, weighted.weights / weighted.weights.sum(), params.mean),
        nu=jnp.where(controls.free_nu, nu, params.nu),
    )
    for axis, mode in enumerate(params.modes):
        expectation = expect_at(params, data)
        weighted = weigh(data, expectation, latent_weights(params, expectation), expanded=False)
        scatter = scatter_operator(params.mean, expectation.whiteners, weighted, axis)
        params = with_mode(params, axis, _aecm_mode(scatter, mode, controls.floor))
    expectation = expect_at(params, data)
    log_densities = expectation.distances.log_density(params.nu)
    return state._replace(params=params, expectation=expectation, log_densities=log_densities)


PAPER_STEPS: dict[str, Step] = {
    "ecme": functools.partial(_ecme, expanded=False),
    "px-ecme": functools.partial(_ecme, expanded=True),
    "aecm": functools.partial(_aecm, expanded=False),
    "px-aecm": functools.partial(_aecm, expanded=True),
}
