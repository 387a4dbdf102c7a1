"""One iteration of each of the paper's four algorithms, for any number of modes.

ECME takes each mode's loadings from an eigendecomposition, and ν from the likelihood itself. AECM
treats the factors as missing data, and takes a new E-step before each mode. The versions with
parameter expansion, PX-ECME and PX-AECM, also give the weights τ a free scale α.

Unlike the default method's, these steps can be differentiated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode, rescale, variances, with_mode
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.numerics.lowrank import make_whitener
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.solver.e_step import IterationState, Step, expect_at, latent_weights, pass_whiteners
from tbfa_jax.solver.mode.bounds import floor_for
from tbfa_jax.solver.mode.long import Operator
from tbfa_jax.solver.mode.profile import Spectrum, graded_eigh, normalise
from tbfa_jax.solver.moments import dense_scatter, scatter_operator, weigh, weighted_mean
from tbfa_jax.solver.problem import ArrangedSample, Controls
from tbfa_jax.solver.tails import ecme_tails, em_tails

_EXACT = 1e-8  # of the fit's tolerance, since the paper's ECME solves for ν exactly


class _LeadingPart(NamedTuple):
    """What ECME needs of the matrix A = Ψ^-½ S Ψ^-½."""

    spectrum: Spectrum  # the first q eigenpairs
    rest: Array  # the sum of the eigenvalues that are not active
    precision: Array  # (I + FF')⁻¹, for the best loadings F of A, (d, d)


@jax.custom_jvp
def _leading_part(matrix: Array, active: Array) -> _LeadingPart:
    """Return what ECME needs of A, (d, d), with a derivative that uses only the leading eigenpairs.

    The other eigenvalues may tie, as all the zeros of a singular S do, and their vectors then have
    no derivative. The values are sums over all pairs, which keeps their digits near the floor.
    """
    spectrum = graded_eigh(matrix)
    values, vectors = spectrum
    q = len(active)
    return _LeadingPart(
        spectrum=Spectrum(values[:q], vectors[:, :q]),
        rest=values.sum(where=~jnp.pad(active, (0, len(values) - q))),
        precision=(vectors / jnp.where(spectrum.kept(active), values, 1)[None, :]) @ vectors.T,
    )


@_leading_part.defjvp
@jax.default_matmul_precision("highest")  # a rule may be traced outside the program that asks
def _leading_part_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, PyTree]
) -> tuple[_LeadingPart, _LeadingPart]:
    """Use Au = λu and u'u = 1, which give dλ = u' dA u and (λ − A + λuu') du = dA u − u dλ."""
    matrix, active = primals
    change, _ = tangents
    leading = _leading_part(matrix, active)
    values, vectors = leading.spectrum
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    images = change @ vectors  # dA u, (d, q)
    value_changes = (vectors * images).sum(0)
    # An eigenvalue that is zero but for rounding may tie, and is never a factor.
    positive = values > len(matrix) * float(jnp.finfo(matrix.dtype).eps) * jnp.trace(matrix)

    def vector_change(value: Array, vector: Array, right_side: Array, used: Array) -> Array:
        shifted = value * (identity + jnp.outer(vector, vector)) - matrix
        return inverse(jnp.where(used, shifted, identity)) @ jnp.where(used, right_side, 0)

    if len(active):
        right_sides = images - vectors * value_changes[None, :]
        for_each_pair = jax.vmap(vector_change, in_axes=(0, 1, 1, 0), out_axes=1)
        vector_changes = for_each_pair(values, vectors, right_sides, active & positive)
    else:
        vector_changes = images  # which has no columns

    def precision_less_identity(spectrum: Spectrum) -> Array:
        shrinkage = 1 / jnp.where(spectrum.kept(active), spectrum.values, 1) - 1
        return (spectrum.vectors * shrinkage[None, :]) @ spectrum.vectors.T

    spectrum_change = Spectrum(value_changes, vector_changes)
    _, precision_change = jax.jvp(precision_less_identity, (leading.spectrum,), (spectrum_change,))
    rest_change = jnp.trace(change) - jnp.where(active, value_changes, 0).sum()
    return leading, _LeadingPart(spectrum_change, rest_change, precision_change)


def _ecme_mode(scatter: Array, mode: Mode, active: Array, relative_floor: Array) -> Mode:
    """Return ECME's mode for this S: loadings from its eigenvectors, then one sweep over ψ."""
    d, psi = len(mode.loadings), mode.uniquenesses
    floor = floor_for(mode, diagonal_of(scatter), relative_floor)
    normalised = normalise(scatter, psi)
    spectrum, rest, precision = _leading_part(normalised, active)
    if not psi.ndim:  # an isotropic mode goes to its exact maximum, as in probabilistic PCA
        new_psi = jnp.maximum(psi * rest / (d - active.sum()).astype(psi.dtype), floor)
        spectrum = spectrum._replace(values=spectrum.values * psi / new_psi)
        return Mode(spectrum.loadings(new_psi, active), new_psi)
    loadings = spectrum.loadings(psi, active)

    def update_uniqueness(precision: Array, i: Array) -> tuple[Array, Array]:
        """Return the precision after ψ_i is multiplied by its best ratio, and that ratio."""
        row = precision[i]
        ratio = jnp.maximum(1 + (row @ normalised @ row - row[i]) / row[i] ** 2, floor[i] / psi[i])
        # Sherman and Morrison's formula, for a change in one diagonal entry.
        return precision - (ratio - 1) / (1 + (ratio - 1) * row[i]) * jnp.outer(row, row), ratio

    _, ratios = loops.scan(update_uniqueness, precision, jnp.arange(d))
    return Mode(loadings, psi * ratios)


def _ecme(
    state: IterationState, data: ArrangedSample, controls: Controls, _: Array, *, expanded: bool
) -> IterationState:
    """Return the state after one iteration of ECME or, if `expanded`, of PX-ECME."""
    params = state.params
    tau = latent_weights(params, state.expectation)
    weighted = weigh(data, state.expectation, tau, expanded=expanded)
    mean = weighted_mean(weighted.blocks, weighted.weights / weighted.weights.sum(), params.mean)
    params = params._replace(mean=mean)

    for axis, (mode, active) in enumerate(zip(params.modes, controls.active, strict=True)):
        scatter = dense_scatter(params.mean, pass_whiteners(params), weighted, axis)
        params = with_mode(params, axis, _ecme_mode(scatter, mode, active, controls.floor))

    expectation = expect_at(params, data)
    tol = _EXACT * controls.tol
    tails = ecme_tails(expectation.distances, data.weights, params.nu, controls.free_nu, tol)
    return state._replace(
        params=params._replace(nu=tails.nu),
        expectation=expectation,
        log_densities=tails.log_densities,
    )


def _aecm_mode(scatter: Operator, mode: Mode, relative_floor: Array) -> Mode:
    """Return AECM's mode for this S: the regression of the residuals on its latent factors."""
    whitener = make_whitener(*mode)
    regression = whitener.regression()
    cross_moment = scatter.times(regression.T)  # of the residuals with the factors, (d, q)
    factor_moment = whitener.root @ whitener.root.T + regression @ cross_moment  # (q, q)
    loadings = cross_moment @ inverse(factor_moment)
    psi = scatter.diagonal - (cross_moment * loadings).sum(1)
    if not mode.uniquenesses.ndim:
        psi = psi.mean()
    floor = floor_for(mode, variances(Mode(loadings, psi)), relative_floor)
    return Mode(loadings, jnp.maximum(psi, floor))


def _aecm(
    state: IterationState, data: ArrangedSample, controls: Controls, _: Array, *, expanded: bool
) -> IterationState:
    """Return the state after one iteration of AECM or, if `expanded`, of PX-AECM."""
    params = state.params
    tau = latent_weights(params, state.expectation)
    weighted = weigh(data, state.expectation, tau, expanded=False)
    alpha = weighted.weights.sum() if expanded else jnp.ones_like(params.nu)
    nu = em_tails(state.expectation.distances, data.weights, params.nu, alpha)
    # The later cycles do not depend on when α is folded into the first mode, so it is done now.
    params = with_mode(params, 0, rescale(params.modes[0], 1 / alpha))
    mean = weighted_mean(weighted.blocks, weighted.weights / weighted.weights.sum(), params.mean)
    params = params._replace(mean=mean, nu=jnp.where(controls.free_nu, nu, params.nu))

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
