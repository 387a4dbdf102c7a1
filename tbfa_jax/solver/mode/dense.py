"""Newton's method on the profile, for a mode whose scatter S is formed."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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
# eigenvalues are about 1, gets a ridge: this from Jöreskog's start, and this from a restart's.
COLD_DAMPING, _RESTART_DAMPING = 0.3, 1.0
_DAMPING_DECAY = 0.4  # per step, so that Newton's own rate is back after a few
_LEAST_DAMPING = 1 / 8  # times √ε, which bounds the step along a flat direction


def ridge_at(damping: Array, count: Array) -> Array:
    """μ of eq. 3.5, after this many steps."""
    least = _LEAST_DAMPING * float(jnp.finfo(damping.dtype).eps) ** 0.5
    return damping * _DAMPING_DECAY**count + least


def _newton_step(
    profile: Profile, psi: Array, active: Array, floor: Array, ridge: Array
) -> bounds.Proposal:
    """Eq. 3.5: by the exact Hessian, with its negative eigenvalues mirrored."""
    gradient, eps = profile.gradient, float(jnp.finfo(psi.dtype).eps)
    extra = bounds.bound_curvature(psi, gradient, floor)
    hessian = profile_hessian(profile.spectrum, active) + jnp.diag(extra)
    scaling = profile.noise_fraction**2 + extra + eps**2  # the diagonal of its expectation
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
    """The nearest minimum. The point's `extra` is its spectrum."""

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


def forcing_for(restart: Array, dtype: Any) -> Array:
    """Minima compare only when they are reached."""
    return jnp.where(restart, 0, bounds.FORCING).astype(dtype)


def _solve_from(problem: ModeProblem, start: Array, is_usual: Array) -> Point:
    damping = jnp.where(is_usual, jnp.where(problem.warm, 0, COLD_DAMPING), _RESTART_DAMPING)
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
    """Eq. 6.2. A singular scatter has no R² to go by."""
    rank = active.sum().astype(scatter.dtype)
    unexplained = jnp.where(is_singular(unexplained) | (rank == 0), 1, unexplained)
    return (1 - rank / (2 * len(scatter))) * unexplained * diagonal_of(scatter)


def solve_dense(
    scatter: Array,
    mode: Mode,
    active: Array,
    relative_floor: Array,
    tol: Array,
    known: ModeDiagnostics,
    *,
    first_pass: Array,
    restart: Array,
) -> tuple[Mode, ModeDiagnostics]:
    """The best mode for this scatter, from the present ψ or, without loadings, from Jöreskog's."""
    diagonal, psi = diagonal_of(scatter), mode.uniquenesses
    # 1 − R² costs an eigendecomposition, and after the first pass only restarts need it.
    unexplained = loops.cond(
        first_pass | known.has_rivals,
        lambda: unexplained_variance(scatter),
        lambda: known.unexplained,
    )
    known = known._replace(unexplained=unexplained)
    if not mode.loadings.size:
        return Mode(mode.loadings, diagonal if psi.ndim else diagonal.mean()), known
    floor, warm = bounds.floor_for(mode, diagonal, relative_floor), mode.loadings.any()
    cold = joreskog_start(scatter, unexplained, active)
    start = jnp.where(warm, psi, jnp.maximum(cold if psi.ndim else cold.min(), floor))
    if not psi.ndim:  # an isotropic mode has one minimum
        zero = jnp.zeros_like(psi)
        point = _minimise(scatter, start, active, floor, tol=tol, damping=zero, forcing=zero)
        return Mode(point.extra.loadings(point.position, active), point.position), known
    problem = ModeProblem(scatter, unexplained, active, floor, tol, start, warm, restart)
    best = best_of_starts(_solve_from, problem, mode._replace(uniquenesses=start))
    return best.mode, known._replace(has_rivals=best.has_rivals)
