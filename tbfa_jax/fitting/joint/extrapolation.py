"""Quasi-Newton steps from those of EM, after Jamshidian and Jennrich's QN2, with limited memory.

They were timed, and make a warm fit of the serology with five joint factors 6.9 times as fast.

An EM step is about Pg for the gradient g and some positive definite P. So it can stand in for the
first guess at the inverse Hessian in L-BFGS, whose products P(g − g') are differences of EM steps.
The steps are taken in `Coordinates`, which hold the extended scatter as one vector without units.
Start with `extrapolate`, at the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from tbfa_jax.fitting.joint.moment import precision_for_many
from tbfa_jax.model.extended import ExtendedParams, cell_variances, with_separable
from tbfa_jax.model.params import Mode, variances
from tbfa_jax.runtime import loops
from tbfa_jax.solver.problem import Controls

_MEMORY = 20  # steps; each serves for about one slow direction
_TRIALS = (0.3, 1.0, 2.5)  # multiples of the last stride
_LONGEST_STEP, _LONGEST_STRIDE = 0.5, 4  # in one coordinate; and in quasi-Newton steps

# The loadings, with G first; each mode's √ψ; and the scales.
_Parts = tuple[list[Array], list[Array], Array]


def whole_scales(params: ExtendedParams) -> Array:
    """Return the scales at which the separable part alone would have each cell's whole scatter."""
    return jnp.sqrt(cell_variances(params) / cell_variances(params.separable))


def least_scales(start: ExtendedParams) -> Array:
    """Return the scales' floors, (d_1, …, d_M), for a fit from this start.

    In a cell that the joint factors explain, lower scales would cost digits.
    """
    fraction = 1e-3 if start.scales.dtype == jnp.float64 else 3e-2
    return fraction * whole_scales(start)


def _rotated_onto(loadings: Array, target: Array) -> Array:
    """Rotate the loadings to be nearest to the target, as in Procrustes analysis.

    Successive loadings L then differ only where LL' does.
    """
    if not loadings.size:
        return loadings
    left, _, right = jnp.linalg.svd(loadings.T @ target)
    return loadings @ (left @ right)


class Coordinates(NamedTuple):
    """The extended scatter as a vector: loadings, √ψ, D and G, each in its unit at the start.

    The likelihood is smooth in √ψ and D down to zero, where their logarithms would have far to go.
    """

    start: ExtendedParams
    controls: Controls
    active: Array  # which of the joint factors are in use, (k,)

    def _units(self) -> tuple[Array, list[Mode]]:
        """Return the unit of G, (p, 1), and for each mode those of its loadings and of its √ψ."""
        modes = self.start.separable.modes
        deviations = [jnp.sqrt(variances(mode)) for mode in modes]
        mode_units = [
            Mode(deviation[:, None], deviation if mode.uniquenesses.ndim else deviation.mean())
            for mode, deviation in zip(modes, deviations, strict=True)
        ]
        return jnp.sqrt(cell_variances(self.start)).reshape(-1, 1), mode_units

    def _parts(self, params: ExtendedParams) -> _Parts:
        """Return the parts of the scatter, each divided by its unit."""
        cell_units, mode_units = self._units()
        pairs = list(zip(params.separable.modes, mode_units, strict=True))
        loadings = [mode.loadings / unit.loadings for mode, unit in pairs]
        roots = [jnp.sqrt(mode.uniquenesses) / unit.uniquenesses for mode, unit in pairs]
        joint = params.joint.reshape(-1, len(cell_units)).T / cell_units
        return [joint, *loadings], roots, params.scales / whole_scales(self.start)

    def vector(self, params: ExtendedParams, near: ExtendedParams | None = None) -> Array:
        """Return the scatter as a vector, with all loadings rotated onto those of any `near`."""
        loadings, roots, scales = self._parts(params)
        if near is not None:
            targets, _, _ = self._parts(near)
            loadings = list(map(_rotated_onto, loadings, targets))
        return ravel_pytree((loadings, roots, scales))[0]

    def params_at(self, vector: Array, like: ExtendedParams) -> ExtendedParams:
        """Return the vector's parameters, raised to their floors, with the mean and ν of `like`."""
        _, unravel = ravel_pytree(self._parts(like))
        (joint, *mode_loadings), roots, scales = unravel(vector)
        cell_units, mode_units = self._units()
        floor = self.controls.floor
        modes = []
        by_mode = zip(mode_loadings, roots, mode_units, self.controls.active, strict=True)
        for standardized, root, unit, active in by_mode:
            loadings = jnp.where(active[None], standardized * unit.loadings, 0)
            # The floor ψ/(ψ + Σ_j L_j²) = floor, solved for ψ. An isotropic mode takes the least.
            least = floor / (1 - floor) * (loadings**2).sum(1).min(() if root.ndim else 0)
            modes.append(Mode(loadings, jnp.maximum((root * unit.uniquenesses) ** 2, least)))
        return with_separable(like, modes=tuple(modes))._replace(
            scales=jnp.maximum(scales * whole_scales(self.start), least_scales(self.start)),
            joint=(joint * cell_units * self.active[None]).T.reshape(like.joint.shape),
        )


class Visit(NamedTuple):
    """What is known at one point of the ascent; or along a leading axis, at the latest few.

    All three are vectors in `Coordinates`, and the newest visit comes first.
    """

    point: Array
    gradient: Array
    em_step: Array


def no_visits(like: Array) -> Visit:
    """Return an empty memory for vectors like this one. NaN marks a place that is still empty."""
    empty = jnp.full((_MEMORY + 1, len(like)), jnp.nan, like.dtype)
    return Visit(empty, empty, empty)


def _remembered(visits: Visit, visit: Visit) -> Visit:
    """Return the memory with this visit first, and without its oldest."""
    return jax.tree.map(lambda old, new: jnp.concatenate([new[None], old[:-1]]), visits, visit)


def _quasi_newton_step(visits: Visit) -> Array:
    """Return the step from the newest point, by the two loops of L-BFGS.

    Each pair of successive visits gives a move s and a fall y of the gradient. A pair without
    positive curvature s'y is left out, and so is an empty one.
    """
    moves, rises, em_rises = (jnp.nan_to_num(field[:-1] - field[1:]) for field in visits)
    falls, em_falls = -rises, -em_rises
    curvatures = (moves * falls).sum(1)
    pairs = moves, falls, jnp.where(curvatures > 0, 1 / curvatures, 0)

    def first_loop(remainder: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, fall, inverse_curvature = pair
        share = inverse_curvature * (move @ remainder)
        return remainder - share * fall, share

    def second_loop(step: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        move, fall, inverse_curvature, share = pair
        return step + (share - inverse_curvature * (fall @ step)) * move, None

    _, shares = loops.scan(first_loop, visits.gradient[0], pairs)
    oldest_first = jax.tree.map(lambda field: field[::-1], (*pairs, shares))
    # P times the first loop's remainder, which is the same combination of EM steps.
    first_guess = visits.em_step[0] - shares @ em_falls
    step, _ = loops.scan(second_loop, first_guess, oldest_first)
    return step


def extrapolate(
    coordinates: Coordinates,
    visits: Visit,
    stride: Array,
    before: ExtendedParams,
    after: ExtendedParams,
    root: Array,
) -> tuple[ExtendedParams, Visit, Array]:
    """Try to improve on the EM step from `before` to `after`, for the moment with this `root`.

    Three multiples of the quasi-Newton step, around `stride`, compete with the EM step. The winner
    fits the moment at least as well as EM does, so the likelihood cannot fall. Return its
    parameters, and the memory and the stride for the next iteration.
    """

    def objective(vector: Array) -> Array:
        """Return the Gaussian log-likelihood of the moment, less its constant."""
        precision = precision_for_many(coordinates.params_at(vector, before))
        return -(precision.log_det() + (precision.whiten(root) ** 2).sum()) / 2

    point = coordinates.vector(before)
    em_step = coordinates.vector(after, near=before) - point
    visits = _remembered(visits, Visit(point, jax.grad(objective)(point), em_step))
    step = _quasi_newton_step(visits)
    step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

    strides = stride * jnp.asarray(_TRIALS, point.dtype)
    trials = point[None] + jnp.concatenate([em_step[None], strides[:, None] * step[None]])
    best = jnp.argmax(jnp.nan_to_num(jax.lax.map(objective, trials), nan=-jnp.inf))
    next_stride = jnp.clip(jnp.where(best > 0, strides[best - 1], 1), 1, _LONGEST_STRIDE)
    return coordinates.params_at(trials[best], after), visits, next_stride
