"""The inverse of Σ = LL' + Ψ, through a square root that needs no d × d matrix.

L holds the loadings, (d, q), and the diagonal Ψ the uniquenesses ψ, which have shape (d,) or are
one scalar for all variables. A *whitener* is a matrix A with A'A = Σ⁻¹: it turns a vector with the
scatter Σ into a *white* one, whose scatter is the identity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.tensor import along, fused_product, mode_product
from tbfa_jax.runtime import loops

# Up to this rank, a sum of outer products fuses with its neighbours and beats a thin product.
_FUSED_RANK = 8
# Up to this length one dense product whitens faster than two thin ones and a subtraction.
DENSE_LENGTH = 24


class Whitener(NamedTuple):
    """The matrix A = (I − B K B') Ψ^-½, for which A'A = Σ⁻¹, held as its parts.

    With the QR factorisation [I; Ψ^-½ L] = [R⁻¹; B] R, the kernel is K = (I + R⁻¹)⁻¹. Woodbury's
    formula loses digits in proportion to Σ_ii/ψ_i; this form loses only half as many.

    A method that takes `x` and `axis` multiplies every fibre of x along that axis, of length d.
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
        """Return A itself, (d, d)."""
        identity = jnp.eye(len(self.scale), dtype=self.scale.dtype)
        projection = identity - self.basis @ self.kernel @ self.basis.T
        return projection * self.scale[None, :]

    def rescaled(self, multiplier: Array) -> "Whitener":
        """Return the whitener of `multiplier` times Σ."""
        shrink = lax.rsqrt(multiplier)
        return self._replace(
            scale=self.scale * shrink,
            log_det=self.log_det + len(self.scale) * jnp.log(multiplier),
            dense=None if self.dense is None else self.dense * shrink,
        )

    def for_pass(self) -> "Whitener":
        """Return the same whitener in its fastest form for many fibres: dense, if it is short."""
        short = self.basis.size > 0 and len(self.scale) <= DENSE_LENGTH
        return self._replace(dense=self.matrix()) if short else self

    def precision(self) -> Array:
        """Return Σ⁻¹ itself, (d, d)."""
        return self.solve(jnp.eye(len(self.scale), dtype=self.scale.dtype), 0)

    def precision_at(self, index: Array) -> Array:
        """Return the submatrix of Σ⁻¹ for each row of indices: (n, h) gives (n, h, h)."""
        rows, scale = self.basis[index], self.scale[index]
        same = (index[:, :, None] == index[:, None, :]).astype(rows.dtype)
        return (same - rows @ rows.mT) * scale[:, :, None] * scale[:, None, :]

    def noise_fraction(self) -> Array:
        """Return ψ_i Σ⁻¹_ii, (d,): the unique part of a variable's variance given the others."""
        return 1 - (self.basis**2).sum(1)

    def regression(self) -> Array:
        """Return L'Σ⁻¹, (q, d), which maps a residual to its factor scores."""
        return self.root @ (self.basis * self.scale[:, None]).T


def make_whitener(loadings: Array, uniquenesses: Array) -> Whitener:
    """Return the whitener of LL' + Ψ.

    The QR factorisation is Gram and Schmidt's, column by column, so that `vmap` and `grad` make no
    LAPACK call. Each column of it also gives a column of the kernel K.
    """
    d, q = loadings.shape
    if q == 0:
        return diagonal_whitener(uniquenesses, d, q)
    psi = jnp.broadcast_to(uniquenesses, (d,))
    scale = 1 / jnp.sqrt(psi)
    identity = jnp.eye(q, dtype=psi.dtype)

    def add_column(
        factors: tuple[Array, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        columns, kernel = factors  # both are zero from the present column on
        column, unit = inputs  # `unit` is one at the place of the present column
        for _ in range(2):  # the second pass restores what the first lost to cancellation
            overlaps = (columns * column[:, None]).sum(0)
            column -= (columns * overlaps[None, :]).sum(1)
        pivot = jnp.sqrt((column**2).sum())
        column /= pivot
        # Back substitution in (I + R⁻¹) K = I, where the column's top is a column of R⁻¹.
        kernel_column = (unit - (kernel * column[None, :q]).sum(1)) / (1 + 1 / pivot)
        return (columns + jnp.outer(column, unit), kernel + jnp.outer(kernel_column, unit)), pivot

    stacked = jnp.vstack([identity, loadings * scale[:, None]])
    blank = jnp.zeros_like(stacked), jnp.zeros_like(identity)
    (columns, kernel), pivots = loops.scan(add_column, blank, (stacked.T, identity), unroll=q <= 3)
    log_det = jnp.log(psi).sum() + 2 * jnp.log(pivots).sum()
    return Whitener(scale, basis=columns[q:], kernel=kernel, root=columns[:q], log_det=log_det)


def diagonal_whitener(uniquenesses: Array, d: int, q: int) -> Whitener:
    """Return the whitener for loadings of shape (d, q) that are zero. It has little to compile."""
    psi = jnp.broadcast_to(uniquenesses, (d,))
    identity = jnp.eye(q, dtype=uniquenesses.dtype)
    return Whitener(
        scale=1 / jnp.sqrt(psi),
        basis=jnp.zeros((d, q), psi.dtype),
        kernel=identity / 2,
        root=identity,
        log_det=jnp.log(psi).sum(),
    )


def aligned_whitener(loadings: Array, uniquenesses: Array) -> Whitener:
    """Return the whitener for loadings with a diagonal L'Ψ⁻¹L. R is diagonal, and needs no QR."""
    psi = jnp.broadcast_to(uniquenesses, loadings.shape[:1])
    scale = lax.rsqrt(psi)
    identity = jnp.eye(loadings.shape[1], dtype=psi.dtype)
    scaled = loadings * scale[:, None]
    strengths = 1 + (scaled**2).sum(0, keepdims=True)  # the diagonal of R'R, (1, q)
    root = lax.rsqrt(strengths)
    return Whitener(
        scale,
        basis=scaled * root,
        kernel=identity / (1 + root),
        root=identity * root,
        log_det=jnp.log(psi).sum() + jnp.log(strengths).sum(),
    )


def whiten_all(whiteners: Sequence[Whitener], x: Array) -> Array:
    """Apply each mode's whitener to its axis, among the leading axes of x."""
    for axis, whitener in enumerate(whiteners):
        x = whitener.whiten(x, axis)
    return x


def solve_all(whiteners: Sequence[Whitener], x: Array) -> Array:
    """Apply the inverse of Σ_1 ⊗ … ⊗ Σ_M to the leading axes of x."""
    for axis, whitener in enumerate(whiteners):
        x = whitener.solve(x, axis)
    return x


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis for these columns, (d, k), by Gram and Schmidt's method.

    A column that lies in the span of those before it becomes zero. LAPACK's QR would wake BLAS's
    threads, which then spin on the cores that XLA needs.
    """

    def add(k: Array, rows: Array) -> Array:
        once = columns[:, k] - rows @ columns[:, k] @ rows
        twice = once - rows @ once @ rows
        # If the second projection halves what the first left, that was only rounding.
        independent = twice @ twice > once @ once / 4
        return rows.at[k].set(jnp.where(independent, twice * lax.rsqrt(twice @ twice), 0))

    return loops.fori_loop(0, columns.shape[1], add, jnp.zeros_like(columns.T)).T
