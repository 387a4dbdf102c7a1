"""The parameters, and the one form among their equivalents that results are given in."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.factorisations import inverse_root, triangularising_rotation
from tbfa_jax.numerics.lowrank import Whitener, make_whitener
from tbfa_jax.numerics.tensor import along, mode_product
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import exportable, is_concrete

# An estimate of ν stays in this range. At the upper end the model is Gaussian for all purposes.
NU_MIN, NU_MAX = 0.01, 1e8
# The floor is the least uniqueness allowed, as a fraction of its variable's scatter. That scatter
# still moves a little in the last iteration, so a uniqueness this near counts as at the floor.
_FLOOR_SLACK = 1.25
_CLEARLY_INDEPENDENT = 1e-4  # the share of a row's squared length that those before it leave
_NU_SLACK = 1e-3  # ν is solved for as its reciprocal, and may miss a bound by rounding


@stored
@exportable
class Mode(NamedTuple):
    """The factor model of one axis, with scatter Σ = LL' + Ψ.

    Attributes:
        loadings: L, of shape (d, q).
        uniquenesses: The diagonal of Ψ, of shape (d,). A scalar makes the mode isotropic.

    Example:
        >>> tbfa.Mode(jnp.array([[1.0], [2.0]]), jnp.ones(2)).scatter().tolist()
        [[2.0, 2.0], [2.0, 5.0]]
    """

    loadings: Array
    uniquenesses: Array

    @classmethod
    def from_scatter(cls, matrix: ArrayLike) -> "Mode":
        """Return a mode that has any positive definite scatter Σ, (d, d). It is differentiable.

        Ψ is a small part of Σ's diagonal, and L the Cholesky factor of Σ − Ψ. So there are d
        factors, and only their sum with Ψ means anything. Under a transform, a matrix that is not
        positive definite gives NaN.

        Example:
            >>> lags = jnp.abs(jnp.arange(3)[:, None] - jnp.arange(3))
            >>> tbfa.Mode.from_scatter(0.5**lags).scatter()[0].round(6).tolist()
            [1.0, 0.5, 0.25]
        """
        matrix = as_floats(matrix, "The scatter")
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
            raise ValueError(f"The scatter must be a square matrix, not of shape {matrix.shape}.")
        mode = _split_scatter(matrix)
        if is_concrete(mode):
            values = np.asarray(matrix)
            size = np.abs(np.outer(values.diagonal(), values.diagonal())) ** 0.5
            if (np.abs(values - values.T) > np.finfo(values.dtype).eps ** 0.5 * size).any():
                raise ValueError("The scatter must be symmetric.")
            if not np.isfinite(mode.loadings).all():
                raise ValueError("The scatter must be finite and positive definite.")
        return mode

    def scatter(self) -> Array:
        """Return Σ = LL' + Ψ, of shape (d, d)."""
        loadings, psi = jnp.asarray(self.loadings), jnp.asarray(self.uniquenesses)
        common = jnp.matmul(loadings, loadings.mT, precision="highest")
        batch = loadings.shape[:-2]
        identity = jnp.broadcast_to(jnp.eye(loadings.shape[-2], dtype=common.dtype), common.shape)
        return common + identity * psi.reshape(*batch, -1, 1)


@compiled()
def _split_scatter(matrix: Array) -> Mode:
    """Write a positive definite matrix, (d, d), as LL' + Ψ with d factors."""
    matrix = (matrix + matrix.T) / 2
    # Every Ψ gives the same Σ, so it needs no derivative. With C the correlations, 1/tr C⁻¹ is at
    # most their least eigenvalue, and half of that leaves Σ − Ψ nearly as well conditioned as Σ.
    fixed = lax.stop_gradient(matrix)
    diagonal = jnp.diagonal(fixed)
    psi = diagonal / (2 * (inverse_root(fixed) ** 2).sum(0) @ diagonal)
    common = matrix - jnp.diag(psi)
    return Mode(jnp.tril(common @ inverse_root(common).T), psi)


@stored
@exportable
class Params(NamedTuple):
    """A tBFA model: vec(X) is multivariate t with scatter Σ_1 ⊗ … ⊗ Σ_M, in row-major order.

    Attributes:
        mean: W, of shape (d_1, …, d_M).
        modes: One `Mode` per axis of the mean.
        nu: The degrees of freedom ν; `inf` is the Gaussian.

    Example:
        >>> mode = tbfa.Mode(jnp.ones((3, 1)), jnp.ones(3))
        >>> col, row = tbfa.Params(jnp.zeros((3, 3)), (mode, mode), 4.0).modes
    """

    mean: Array
    modes: tuple[Mode, ...]
    nu: Array


def ranks_of(params: Params) -> tuple[int, ...]:
    """Return each mode's number of factors."""
    return tuple(mode.loadings.shape[1] for mode in params.modes)


def isotropy_of(params: Params) -> tuple[bool, ...]:
    """Return for each mode whether it is isotropic, with one uniqueness for all its variables."""
    return tuple(not np.ndim(mode.uniquenesses) for mode in params.modes)


def whiteners_of(modes: Sequence[Mode]) -> list[Whitener]:
    """Return each mode's whitener, which applies a square root of its precision."""
    return [make_whitener(*mode) for mode in modes]


def log_determinant(whiteners: Sequence[Whitener]) -> Array:
    """Return ln |Σ_1 ⊗ … ⊗ Σ_M|, which is the sum of (p/d_m) ln |Σ_m|."""
    p = math.prod(len(whitener.scale) for whitener in whiteners)
    return jnp.asarray(sum(p // len(whitener.scale) * whitener.log_det for whitener in whiteners))


def colour(mode: Mode, whitener: Whitener, x: Array, axis: int) -> Array:
    """Give white noise x the mode's scatter along this axis, which undoes `whitener.whiten`.

    In the symbols of `Whitener`, that inverse is Ψ^½ + L K' B'.
    """
    common = mode_product(whitener.kernel.T @ whitener.basis.T, x, axis)
    return x / along(whitener.scale, axis, x.ndim) + mode_product(mode.loadings, common, axis)


def variances(mode: Mode) -> Array:
    """Return the diagonal of the mode's scatter, (d,)."""
    return (mode.loadings**2).sum(1) + mode.uniquenesses


def rescale(mode: Mode, multiplier: Array) -> Mode:
    """Return the mode whose scatter is `multiplier` times this one's."""
    return Mode(mode.loadings * jnp.sqrt(multiplier), mode.uniquenesses * multiplier)


def with_mode(params: Params, axis: int, mode: Mode) -> Params:
    """Return the parameters with one mode replaced."""
    return params._replace(modes=(*params.modes[:axis], mode, *params.modes[axis + 1 :]))


def default_floor(dtype: DTypeLike) -> float:
    """Return the least ψ_i/Σ_ii that the float type can resolve with digits to spare."""
    return 1e-8 if dtype == jnp.float64 else 1e-4


def at_floor(mode: Mode, floor: Array | float) -> Array:
    """Return a mask like `mode.uniquenesses` of those at the floor, the least ψ_i/Σ_ii allowed."""
    scatter = variances(mode)
    reference = scatter if mode.uniquenesses.ndim else scatter.min()
    return mode.uniquenesses <= _FLOOR_SLACK * floor * reference


def nu_at_bound(nu: Array) -> Array:
    """Return whether an estimate of ν lies at either end of its range."""
    return (nu <= NU_MIN * (1 + _NU_SLACK)) | (nu >= NU_MAX * (1 - _NU_SLACK))


def move_scale(params: Params, references: Sequence[Array]) -> Params:
    """Divide each mode but the last by its reference, and give the last mode their product."""
    pairs = zip(params.modes[:-1], references, strict=True)
    leading = [
        Mode(mode.loadings / jnp.sqrt(reference), mode.uniquenesses / reference)
        for mode, reference in pairs
    ]
    total = math.prod(references, start=jnp.ones_like(params.nu))
    return params._replace(modes=(*leading, rescale(params.modes[-1], total)))


@jax.custom_jvp
def _without_rounding_above(loadings: Array) -> Array:
    """Set to zero what rounding has left above the diagonal of triangular loadings."""
    return jnp.tril(loadings)


@_without_rounding_above.defjvp
def _change_of_triangle(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Return the triangle and its change, from which the part above it is dropped if that is safe.

    Where the first rows are dependent, no small turn keeps the triangle. The change above it is
    then part of the scatter's, and must be kept. Elsewhere it is rounding.
    """
    (loadings,), (change,) = primals, tangents
    squares = loadings[: loadings.shape[1]] ** 2
    independent = (jnp.diagonal(squares) > _CLEARLY_INDEPENDENT * squares.sum(1)).all()
    return _without_rounding_above(loadings), jnp.where(independent, jnp.tril(change), change)


def triangular(loadings: Array) -> Array:
    """Turn the loadings so that they form a lower triangle with a positive diagonal."""
    if not loadings.size:
        return loadings
    turn = triangularising_rotation(loadings[: loadings.shape[1]])
    return _without_rounding_above(loadings @ turn)


@compiled()
def identified(params: Params) -> Params:
    """Return checked parameters in the form that fits are reported in. See `identify`."""
    params = move_scale(params, [mode.uniquenesses.ravel()[0] for mode in params.modes[:-1]])
    modes = []
    for axis, (loadings, psi) in enumerate(params.modes):
        if axis < len(params.modes) - 1:  # XLA multiplies by a reciprocal, so ψ/ψ may miss 1
            psi = jnp.where(np.arange(psi.size).reshape(psi.shape) == 0, 1, psi)
        modes.append(Mode(triangular(loadings), psi))
    return params._replace(modes=tuple(modes))


def count_parameters(
    shape: Sequence[int], ranks: Sequence[int | Array], isotropic: Sequence[bool]
) -> Tensor:
    """Return the number of free parameters besides ν. It is an integer unless a rank is an array.

    The modes share one scale, so M − 1 are taken off.
    """
    per_mode = (
        d * q - q * (q - 1) // 2 + (1 if is_isotropic else d)
        for d, q, is_isotropic in zip(shape, ranks, isotropic, strict=True)
    )
    return math.prod(shape) + sum(per_mode) - (len(shape) - 1)


def max_rank(d: int, isotropic: bool) -> int:
    """Return the most factors for which a mode has no more parameters than a free scatter."""
    return d - 1 if isotropic else max(q for q in range(d) if (d - q) ** 2 >= d + q)
