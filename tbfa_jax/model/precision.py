"""The inverse of a whole scatter, separable or extended, with no p × p matrix.

With A the modes' whiteners, the extended scatter is D A⁻¹ (I + HH') A⁻ᵀ D for H = A D⁻¹ G. The
middle is one more scatter of the form LL' + Ψ, on all cells at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.missing import Completion, Holes, complete_under, hole_precision
from tbfa_jax.model.params import log_determinant, whiteners_of
from tbfa_jax.numerics.lowrank import Whitener, make_whitener, solve_all, whiten_all
from tbfa_jax.numerics.tensor import outer


class Precision(NamedTuple):
    """Its methods take residuals of shape (d_1, …, d_M, n)."""

    whiteners: Sequence[Whitener]
    scales: Array | None = None
    joint: Whitener | None = None  # of I + HH'

    def _scaled(self, y: Array) -> Array:
        return y if self.scales is None else y / self.scales[..., None]

    def _projected(self, y: Array, transpose: bool = False) -> Array:
        if self.joint is None:
            return y
        return self.joint.project(y.reshape(len(self.joint.scale), -1), 0, transpose).reshape(
            y.shape
        )

    def _undo_modes(self, y: Array) -> Array:
        for axis, whitener in enumerate(self.whiteners):
            y = whitener.whiten_transposed(y, axis)
        return self._scaled(y)

    def whiten(self, y: Array) -> Array:
        return self._projected(whiten_all(self.whiteners, self._scaled(y)))

    def whiten_transposed(self, y: Array) -> Array:
        return self._undo_modes(self._projected(y, transpose=True))

    def solve(self, y: Array) -> Array:
        if self.scales is None:
            return solve_all(self.whiteners, y)
        return self.whiten_transposed(self.whiten(y))

    def log_det(self) -> Array:
        """That of the scatter."""
        value = log_determinant(self.whiteners)
        value = value if self.scales is None else value + 2 * jnp.log(self.scales).sum()
        return value if self.joint is None else value + self.joint.log_det

    def _lost_to_joint(self) -> Array:
        """U, (d_1, …, d_M, k), where the joint factors take UU' from the precision."""
        assert self.joint is not None and self.scales is not None
        return self._undo_modes(self.joint.basis.reshape(*self.scales.shape, -1))

    def diagonal(self) -> Array:
        own = outer([whitener.noise_fraction() * whitener.scale**2 for whitener in self.whiteners])
        own = own if self.scales is None else own / self.scales**2
        return own if self.joint is None else own - (self._lost_to_joint() ** 2).sum(-1)

    def at(self, cells: Array) -> Array:
        """The blocks, (n, h, h), at these cells, (n, h). They are zero for the padding."""
        blocks = hole_precision(self.whiteners, cells)[0]
        if self.scales is not None:
            own = self.scales.ravel().at[cells].get(mode="clip")
            blocks /= own[:, :, None] * own[:, None, :]
        if self.joint is not None:
            rows = self._lost_to_joint().reshape(self.joint.basis.shape)
            rows = rows.at[cells].get(mode="fill", fill_value=0)
            blocks -= rows @ rows.mT
        return blocks

    def complete(self, mean: Array, x: Array, holes: Sequence[Holes]) -> Completion:
        """Fill the holes of x, of shape (N, ...), with their conditional means."""
        return complete_under(mean, self.solve, self.at, x, holes)


def precision_of(params: AnyParams) -> Precision:
    whiteners = whiteners_of(separable_of(params).modes)
    if not isinstance(params, ExtendedParams):
        return Precision(whiteners)
    precision = Precision(whiteners, params.scales)
    if not len(params.joint):
        return precision
    white = precision.whiten(jnp.moveaxis(params.joint, 0, -1)).reshape(params.mean.size, -1)
    return precision._replace(joint=make_whitener(white, jnp.ones_like(params.nu)))
