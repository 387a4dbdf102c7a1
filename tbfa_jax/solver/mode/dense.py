"""Newton's method on the profile, for a mode whose scatter S is formed.

`solve_dense` is the entry. A *warm* start is the mode's present ψ. A mode that has no loadings yet
takes a *cold* start, from Jöreskog's values.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.batching import narrowing_loop
from tbfa_jax.solver.mode import bounds
from tbfa_jax.solver.mode.profile import (
    Profile,
    Spectrum,
    descending_eigh,
    is_singular,
    normalise,
    profile_at,
    profile_hessian,
    unexplained_variance,
)
from tbfa_jax.solver.mode.restarts import ModeDiagnostics, ModeProblem, best_of_starts

# Bold steps from afar tend to end at a poor minimum on the boundary. So the scaled Hessian, whose
# eigenvalues are about 1, gets a ridge.
COLD_DAMPING = 0.3  # from Jöreskog's start
_RESTART_DAMPING = 1.0  # from the other starts of `restarts`
_DAMPING_DECAY = 0.4  # per step, so that Newton's own rate is back after a few
_LEAST_DAMPING = 1 / 8  # times √ε, which bounds the step along a flat direction


def ridge_at(damping: Array, count: Array) -> Array:
    """Return the ridge μ of eq. 3.5 after `count` steps, if it began at `damping`."""
    least = _LEAST_DAMPING * float(jnp.finfo(damping.dtype).eps) ** 0.5
    return damping * _DAMPING_DECAY**count + least


def _newton_step(
    profile: Profile, psi: Array, active: Array, floor: Array, ridge: Array
) -> bounds.Proposal:
    """Return the step of eq. 3.5, by the exact Hessian with its negative eigenvalues mirrored."""
    gradient, eps = profile.gradient, float(jnp.finfo(psi.dtype).eps)
    from_floor = bounds.bound_curvature(psi, gradient, floor)
    hessian = profile_hessian(profile.spectrum, active) + jnp.diag(from_floor)
    scaling = profile.noise_fraction**2 + from_floor + eps**2  # the diagonal of its expectation
    curvatures, directions = descending_eigh(normalise(hessian, scaling))
    directions *= lax.rsqrt(scaling)[:, None]
    slopes = (gradient[:, None] * directions).sum(0)
    lengths = slopes / (jnp.abs(curvatures) + ridge)
    step = -(directions * lengths[None, :]).sum(1)
    return bounds.limited(step, psi, gradient, profile.noise_fraction, floor)


def _minimise(
    scatter: Array,
    start: Array,
    active: Array,
    floor: Array,
    *,
    tol: Array,
    damping: Array,
    forcing: Array,
) -> Point:
    """Return the profile's minimum nearest to `start`: ψ as `position`, its spectrum as `extra`."""

    def advance(point: Point, length: Array, count: Array) -> Point:
        psi = bounds.moved(point, length, floor)
        profile = profile_at(scatter, psi, active)
        if psi.ndim:
            proposal = _newton_step(profile, psi, active, floor, ridge_at(damping, count))
        else:
            proposal = bounds.isotropic_step(profile.gradient, profile.spectrum.kept(active))
        step, predicted = proposal
        return Point(psi, step, profile.value, profile.rounding, predicted, profile.spectrum)

    blank = Spectrum(jnp.ones(len(scatter), scatter.dtype), jnp.zeros_like(scatter))
    first = unevaluated(start, jnp.zeros_like(start), blank)
    return descend(advance, first, tol, bounds.MAX_STEPS, forcing, narrowing_loop)


def forcing_for(restart: Array, dtype: DTypeLike) -> Array:
    """Return the `forcing` of `descend`: none in a restart, where minima are to be compared."""
    return jnp.where(restart, 0, bounds.FORCING).astype(dtype)


def _solve_from(problem: ModeProblem, start: Array, is_usual: Array) -> Point:
    """Return the minimum nearest to one start, with the damping that suits that start."""
    usual_damping = jnp.where(problem.warm, 0, COLD_DAMPING)
    damping = jnp.where(is_usual, usual_damping, _RESTART_DAMPING)
    return _minimise(
        problem.scatter,
        start,
        problem.active,
        problem.floor,
        tol=problem.tol,
        damping=damping.astype(start.dtype),
        forcing=forcing_for(problem.restart, start.dtype),
    )


def joreskog_start(scatter: Array, unexplained: Array, active: Array) -> Array:
    """Return Jöreskog's start for ψ (eq. 6.2), (d,), from each variable's 1 − R² on the others.

    A singular scatter has no R² to go by, and starts from its diagonal.
    """
    rank = active.sum().astype(scatter.dtype)
    unexplained = jnp.where(is_singular(unexplained) | (rank == 0), 1, unexplained)
    return (1 - rank / (2 * len(scatter))) * unexplained * diagonal_of(scatter)


def solve_dense(
    scatter: Array,
    mode: Mode,
    active: Array,
    relative_floor: Array,
    tol: Array,
    diagnostics: ModeDiagnostics,
    *,
    first_pass: Array,
    restart: Array,
) -> tuple[Mode, ModeDiagnostics]:
    """Return the best mode for this scatter, and its new diagnostics.

    Args:
        scatter: S, (d, d).
        mode: The present mode, whose ψ is the start unless its loadings are all zero.
        active: Which columns of the loadings may be factors, (q,).
        relative_floor: The least ψ_i/S_ii.
        tol: The decrease of the profile that is not worth another step.
        diagnostics: Those from the previous pass.
        first_pass: Whether there was no previous pass.
        restart: Whether to try other starts too, if minima may compete.
    """
    diagonal, psi = diagonal_of(scatter), mode.uniquenesses
    isotropic = psi.ndim == 0
    # 1 − R² costs an eigendecomposition, and after the first pass only restarts need it.
    unexplained = loops.cond(
        first_pass | diagnostics.has_rivals,
        lambda: unexplained_variance(scatter),
        lambda: diagnostics.unexplained,
    )
    diagnostics = diagnostics._replace(unexplained=unexplained)
    if not mode.loadings.size:  # without factors, the maximum is in closed form
        return Mode(mode.loadings, diagonal.mean() if isotropic else diagonal), diagnostics

    floor = bounds.floor_for(mode, diagonal, relative_floor)
    warm = mode.loadings.any()
    cold = joreskog_start(scatter, unexplained, active)
    start = jnp.where(warm, psi, jnp.maximum(cold.min() if isotropic else cold, floor))
    if isotropic:  # there is only one minimum
        zero = jnp.zeros_like(psi)
        point = _minimise(scatter, start, active, floor, tol=tol, damping=zero, forcing=zero)
        psi, spectrum = point.position, point.extra
        return Mode(spectrum.loadings(psi, active), psi), diagnostics

    problem = ModeProblem(scatter, unexplained, active, floor, tol, start, warm, restart)
    best = best_of_starts(_solve_from, problem, mode._replace(uniquenesses=start))
    return best.mode, diagnostics._replace(has_rivals=best.has_rivals)
