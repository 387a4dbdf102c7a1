"""The inverse of Σ = LL' + Ψ, through a square root that needs no d × d matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.tensor import along, fused_product, matmul, mode_product
from tbfa_jax.runtime import loops

# Up to this rank, a sum of outer products fuses with its neighbours and beats a thin GEMM.
_FUSED_RANK = 8
# Up to this length one dense product whitens faster than two thin ones and a subtraction.
DENSE_LENGTH = 24


class Whitener(NamedTuple):
    """A = (I − B K B') Ψ^-½, for which A'A = Σ⁻¹.

    With the QR factorisation [I; Ψ^-½ L] = [R⁻¹; B] R, the kernel is K = (I + R⁻¹)⁻¹. Woodbury's
    formula loses digits in proportion to Σ_ii/ψ_i; this form loses only half as many.
    """

    scale: Array  # Ψ^-½, (d,)
    basis: Array  # B, (d, q)
    kernel: Array  # K, (q, q)
    root: Array  # R⁻¹, (q, q), where R'R = I + L'Ψ⁻¹L
    log_det: Array  # ln |Σ|
    dense: Array | None = None  # A itself, where one product with it is the faster way

    def project(self, x: Array, axis: int, transpose: bool = False) -> Array:
        """Apply I − B K B', or its transpose."""
        if not self.basis.size:
            return x
        left = self.basis @ (self.kernel.T if transpose else self.kernel)
        product = fused_product if len(self.kernel) <= _FUSED_RANK else mode_product
        return x - product(left, mode_product(self.basis.T, x, axis), axis)

    def whiten(self, x: Array, axis: int) -> Array:
        """Apply A."""
        if self.dense is not None:
            return mode_product(self.dense, x, axis)
        return self.project(x * along(self.scale, axis, x.ndim), axis)

    def whiten_transposed(self, x: Array, axis: int) -> Array:
        """Apply A'."""
        return self.project(x, axis, transpose=True) * along(self.scale, axis, x.ndim)

    def solve(self, x: Array, axis: int) -> Array:
        """Apply Σ⁻¹."""
        return self.whiten_transposed(self.whiten(x, axis), axis)

    def matrix(self) -> Array:
        """A itself, (d, d)."""
        identity = jnp.eye(len(self.scale), dtype=self.scale.dtype)
        projection = identity - matmul(matmul(self.basis, self.kernel), self.basis.T)
        return projection * self.scale[None, :]

    def rescaled(self, multiplier: Array) -> "Whitener":
        """That of `multiplier` times Σ."""
        shrink = lax.rsqrt(multiplier)
        return self._replace(
            scale=self.scale * shrink,
            log_det=self.log_det + len(self.scale) * jnp.log(multiplier),
            dense=None if self.dense is None else self.dense * shrink,
        )

    def for_many(self) -> "Whitener":
        """The same map, ready for a pass over the data."""
        short = self.basis.size and len(self.scale) <= DENSE_LENGTH
        return self._replace(dense=self.matrix()) if short else self

    def precision(self) -> Array:
        """Σ⁻¹ itself, (d, d)."""
        return self.solve(jnp.eye(len(self.scale), dtype=self.scale.dtype), 0)

    def precision_at(self, index: Array) -> Array:
        """The submatrices Σ⁻¹[i, i] for index rows i: (n, h) gives (n, h, h)."""
        rows, scale = self.basis[index], self.scale[index]
        same = (index[:, :, None] == index[:, None, :]).astype(rows.dtype)
        return (same - rows @ rows.mT) * scale[:, :, None] * scale[:, None, :]

    def noise_fraction(self) -> Array:
        """ψ_i Σ⁻¹_ii: the part of a variable's variance, given the others, that is its own."""
        return 1 - (self.basis**2).sum(1)

    def regression(self) -> Array:
        """L'Σ⁻¹, (q, d), which maps a residual to its factor scores."""
        return self.root @ (self.basis * self.scale[:, None]).T


def make_whitener(loadings: Array, uniquenesses: Array) -> Whitener:
    """By Gram and Schmidt, column by column, so that `vmap` and `grad` make no LAPACK call."""
    d, q = loadings.shape
    if q == 0:
        return diagonal_whitener(uniquenesses, d, q)
    psi = jnp.broadcast_to(uniquenesses, (d,))
    scale, identity = 1 / jnp.sqrt(psi), jnp.eye(q, dtype=psi.dtype)

    def add_column(
        done: tuple[Array, Array], next_: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (orthonormal, kernel), (column, place) = done, next_
        for _ in range(2):  # the second pass restores what the first lost to cancellation
            column -= (orthonormal * (orthonormal * column[:, None]).sum(0)[None, :]).sum(1)
        pivot = jnp.sqrt((column**2).sum())
        column /= pivot
        # Back substitution in (I + R⁻¹) K = I, where the column's top is a column of R⁻¹.
        of_kernel = (place - (kernel * column[None, :q]).sum(1)) / (1 + 1 / pivot)
        return (orthonormal + jnp.outer(column, place), kernel + jnp.outer(of_kernel, place)), pivot

    stacked = jnp.vstack([identity, loadings * scale[:, None]])
    blank = jnp.zeros_like(stacked), jnp.zeros_like(identity)
    (orthonormal, kernel), pivots = loops.scan(
        add_column, blank, (stacked.T, identity), unroll=q <= 3
    )
    log_det = jnp.log(psi).sum() + 2 * jnp.log(pivots).sum()
    return Whitener(scale, orthonormal[q:], kernel, orthonormal[:q], log_det)


def diagonal_whitener(uniquenesses: Array, d: int, q: int) -> Whitener:
    """`make_whitener` for loadings that are known to be zero, which leaves little to compile."""
    psi, identity = jnp.broadcast_to(uniquenesses, (d,)), jnp.eye(q, dtype=uniquenesses.dtype)
    basis = jnp.zeros((d, q), psi.dtype)
    return Whitener(1 / jnp.sqrt(psi), basis, identity / 2, identity, jnp.log(psi).sum())


def aligned_whitener(loadings: Array, uniquenesses: Array) -> Whitener:
    """`make_whitener` for loadings with a diagonal L'Ψ⁻¹L, whose R is diagonal and needs no QR."""
    psi = jnp.broadcast_to(uniquenesses, loadings.shape[:1])
    scale, identity = lax.rsqrt(psi), jnp.eye(loadings.shape[1], dtype=psi.dtype)
    scaled = loadings * scale[:, None]
    strengths = 1 + (scaled**2).sum(0, keepdims=True)
    root, log_det = lax.rsqrt(strengths), jnp.log(psi).sum() + jnp.log(strengths).sum()
    return Whitener(scale, scaled * root, identity / (1 + root), identity * root, log_det)


def whiten_all(whiteners: Sequence[Whitener], x: Array) -> Array:
    """Apply each mode's whitener to its axis, among the leading axes of x."""
    for axis, whitener in enumerate(whiteners):
        x = whitener.whiten(x, axis)
    return x


def solve_all(whiteners: Sequence[Whitener], x: Array) -> Array:
    """Apply the inverse of the Kronecker product to the leading axes of x."""
    for axis, mode in enumerate(whiteners):
        x = mode.solve(x, axis)
    return x


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis, by Gram and Schmidt. A column with nothing new becomes zero.

    LAPACK's QR would wake BLAS's threads, which then spin on the cores that XLA needs.
    """

    def add(k: Array, rows: Array) -> Array:
        once = columns[:, k] - rows @ columns[:, k] @ rows
        twice = once - rows @ once @ rows
        new = twice @ twice > once @ once / 4  # if the second pass halves it, it was rounding
        return rows.at[k].set(jnp.where(new, twice * lax.rsqrt(twice @ twice), 0))

    return loops.fori_loop(0, columns.shape[1], add, jnp.zeros_like(columns.T)).T
