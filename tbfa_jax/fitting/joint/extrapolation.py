"""The extended scatter as one vector without units, in which steps are extrapolated.

Quasi-Newton steps from those of EM, after Jamshidian and Jennrich's QN2, with limited memory.

An EM step is about Pg for the gradient g and some positive definite P. So it can stand in for the
first guess at the inverse Hessian in L-BFGS, whose products P(g − g') are differences of EM steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from tbfa_jax.model.extended import ExtendedParams, cell_variances, with_separable
from tbfa_jax.model.params import Mode, variances
from tbfa_jax.runtime import loops
from tbfa_jax.solver.problem import Controls


def whole_scales(params: ExtendedParams) -> Array:
    """Return the scales at which the separable part alone would have each cell's whole scatter."""
    return jnp.sqrt(cell_variances(params) / cell_variances(params.separable))


def least_scales(first: ExtendedParams) -> Array:
    """Return the floors. In a cell that the joint factors explain, lower ones cost digits."""
    return (1e-3 if first.scales.dtype == jnp.float64 else 3e-2) * whole_scales(first)


def _turned_onto(loadings: Array, target: Array) -> Array:
    """By Procrustes, so that successive loadings differ only where their product does."""
    if not loadings.size:
        return loadings
    left, _, right = jnp.linalg.svd(loadings.T @ target)
    return loadings @ (left @ right)


class Coordinates(NamedTuple):
    """Loadings and √ψ in the deviations of `first`, D, and G likewise.

    The likelihood is smooth in √ψ and D down to zero, where their logarithms would have far to go.
    """

    first: ExtendedParams
    controls: Controls
    active: Array  # which of the joint factors are in use

    def _units(self) -> tuple[Array, list[Mode]]:
        modes = self.first.separable.modes
        deviations = [jnp.sqrt(variances(mode)) for mode in modes]
        pairs = zip(modes, deviations, strict=True)
        units = [
            Mode(own[:, None], own if mode.uniquenesses.ndim else own.mean()) for mode, own in pairs
        ]
        return jnp.sqrt(cell_variances(self.first)).reshape(-1, 1), units

    def _parts(self, params: ExtendedParams) -> Any:
        cells, units = self._units()
        pairs = list(zip(params.separable.modes, units, strict=True))
        loadings = [mode.loadings / unit.loadings for mode, unit in pairs]
        roots = [jnp.sqrt(mode.uniquenesses) / unit.uniquenesses for mode, unit in pairs]
        joint = params.joint.reshape(-1, len(cells)).T / cells
        return [joint, *loadings], roots, params.scales / whole_scales(self.first)

    def vector(self, params: ExtendedParams, near: ExtendedParams | None = None) -> Array:
        """With all loadings turned onto those of `near`."""
        loadings, *others = self._parts(params)
        if near is not None:
            loadings = list(map(_turned_onto, loadings, self._parts(near)[0]))
        return ravel_pytree((loadings, *others))[0]

    def placed(self, vector: Array, like: ExtendedParams) -> ExtendedParams:
        """The nearest parameters above the floors, with the mean and ν of `like`."""
        (joint, *each), roots, scales = ravel_pytree(self._parts(like))[1](vector)
        (cells, units), floor, modes = self._units(), self.controls.floor, []
        for own, root, unit, active in zip(each, roots, units, self.controls.active, strict=True):
            loadings = jnp.where(active[None], own * unit.loadings, 0)
            least = floor / (1 - floor) * (loadings**2).sum(1).min(() if root.ndim else 0)
            modes.append(Mode(loadings, jnp.maximum((root * unit.uniquenesses) ** 2, least)))
        return with_separable(like, modes=tuple(modes))._replace(
            scales=jnp.maximum(scales * whole_scales(self.first), least_scales(self.first)),
            joint=(joint * cells * self.active[None]).T.reshape(like.joint.shape),
        )


_MEMORY = 20  # steps; each serves for about one slow direction


class Visit(NamedTuple):
    """What is known at one point of the ascent, or with a leading axis, at the last few."""

    point: Array
    gradient: Array
    em_step: Array


def no_visits(like: Array) -> Visit:
    """NaN marks a place that is still empty."""
    return Visit(*[jnp.full((_MEMORY + 1, len(like)), jnp.nan, like.dtype)] * 3)


def remembered(visits: Visit, new: Visit) -> Visit:
    return jax.tree.map(lambda old, own: jnp.concatenate([own[None], old[:-1]]), visits, new)


def quasi_newton_step(visits: Visit) -> Array:
    """From the newest point, by the two loops of L-BFGS. A pair without curvature is left out."""
    moves, falls, em_falls = (jnp.nan_to_num(own[:-1] - own[1:]) for own in visits)
    falls, em_falls = -falls, -em_falls
    curvatures = (moves * falls).sum(1)
    pairs = moves, falls, jnp.where(curvatures > 0, 1 / curvatures, 0)

    def inward(rest: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, fall, inverse = pair
        share = inverse * (move @ rest)
        return rest - share * fall, share

    def outward(step: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        move, fall, inverse, share = pair
        return step + (share - inverse * (fall @ step)) * move, None

    shares = loops.scan(inward, visits.gradient[0], pairs)[1]
    oldest_first = jax.tree.map(lambda own: own[::-1], (*pairs, shares))
    return loops.scan(outward, visits.em_step[0] - shares @ em_falls, oldest_first)[0]
