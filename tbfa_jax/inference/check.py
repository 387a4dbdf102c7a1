"""Check an information matrix against the expectation of the autodiff Hessian."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from tbfa_jax.data.inputs import as_floats, check_choice, check_count
from tbfa_jax.inference.information import as_size, fisher_information, require_square
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import from_vector, parameter_names, to_vector
from tbfa_jax.model.density import log_densities
from tbfa_jax.model.params import Mode, Params, variances
from tbfa_jax.model.sampling import draw
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.tensor import mode_products
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.trees import exportable

# The cubature has p² points, so its cost grows as p⁴.
_MOST_EXACT_CELLS = 100
_BATCHES = 20
_ERROR_BARS = 6  # wide, because the largest of many entries is compared


@exportable
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class InformationCheck:
    """How far an information matrix is from the expectation of −`jax.hessian`.

    The error of entry (i, j) is the difference over √(I_ii I_jj), so it has no units.

    Attributes:
        expected: That expectation, (D, D).
        errors: The largest error in each block, under keys such as ("mean", "modes[0]").
        error_bars: The largest Monte Carlo standard error in each block; zero if `exact`.
        exact: Whether the cubature was used.
    """

    expected: Array
    errors: dict[tuple[str, str], Array]
    error_bars: dict[tuple[str, str], Array]
    exact: bool

    def tree_flatten(self) -> tuple[Any, Any]:
        # `jax.export` cannot serialise a dict whose keys are pairs, so the keys are static.
        blocks = tuple(sorted(self.errors))
        errors, bars = ([own[key] for key in blocks] for own in (self.errors, self.error_bars))
        return (self.expected, errors, bars), (blocks, self.exact)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "InformationCheck":
        (blocks, exact), (expected, *by_block) = static, children
        errors, bars = (dict(zip(blocks, own, strict=True)) for own in by_block)
        return cls(expected, errors, bars, exact)

    @property
    def max_error(self) -> Array:
        """The largest error in any block."""
        return jnp.stack(list(self.errors.values())).max(0)

    @property
    def passed(self) -> Array:
        """Whether every block is within six error bars plus 1e-9 (1e-3 in float32)."""
        tol = 1e-9 if self.expected.dtype == jnp.float64 else 1e-3
        good = [e <= tol + _ERROR_BARS * self.error_bars[key] for key, e in self.errors.items()]
        return jnp.stack(good).all(0)

    def __str__(self) -> str:
        method = "exact cubature" if self.exact else "Monte Carlo"
        title = f"Information check by {method}: {'passed' if self.passed else 'FAILED'}"
        columns = {"value": Formatted(self.errors.values(), ".1e")}
        if not self.exact:
            bars = (self.error_bars[key] for key in self.errors)
            columns["value" + MONTE_CARLO_ERROR] = Formatted(bars, ".1e")
        return table_as_text(Table(title, tuple(map(" × ".join, self.errors)), columns))


def _sphere_rule(p: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (p, n) and weights that integrate even polynomials up to degree 2 or 4 on the sphere.

    The first takes the axes. The second is Mysovskikh's: the corners of a regular simplex, and the
    middles of its edges.
    """
    if degree == 2 or p == 1:
        return np.eye(p), np.full(p, 1 / p)
    centred = np.eye(p + 1) - 1 / (p + 1)
    corners = np.linalg.qr(centred[:, :p])[0].T
    first, second = np.triu_indices(p + 1, 1)
    points = np.hstack([corners, corners[:, first] + corners[:, second]])
    weights = np.repeat([p * (7 - p), 4 * (p - 1) ** 2 / p], [p + 1, len(first)])
    return points / np.linalg.norm(points, axis=0), weights / ((p + 1) ** 2 * (p + 2))


def _radial_rule(eta: Array, p: int) -> tuple[Array, Array]:
    """Two values of δ, with weights: the Gauss rule for δ/(1 + δ/ν), a scaled Beta variable."""
    mean = p / (1 + p * eta)
    variance = 2 * mean**2 / p / (1 + (p + 2) * eta)
    skew = 2 * (1 - p * eta) / (1 + p * eta) / (1 + (p + 4) * eta)
    offsets = skew + jnp.array([-1, 1], eta.dtype) * jnp.sqrt(variance + skew**2)
    weights = jnp.abs(offsets[::-1]) / jnp.abs(offsets).sum()
    return (mean + offsets) / (1 - (mean + offsets) * eta), weights


def cubature(params: Params, degree: int = 4) -> tuple[Array, Array]:
    """Residuals and weights for the exact mean of the Hessian's even terms, to this degree."""
    shape, p, dtype = params.mean.shape, params.mean.size, params.mean.dtype
    directions, on_sphere = (jnp.asarray(a, dtype) for a in _sphere_rule(p, degree))
    deltas, on_radius = _radial_rule(1 / params.nu, p)
    roots = [mode.scatter() @ inverse_root(mode.scatter()).T for mode in params.modes]
    unit = jnp.moveaxis(mode_products(roots, directions.reshape(*shape, -1)), -1, 0)
    points = jnp.tensordot(jnp.sqrt(deltas), unit, 0).reshape(-1, *shape)
    return points, jnp.outer(on_radius, on_sphere).ravel()


def _mean_hessian(params: Params, x: Array, weights: Array, block: slice = slice(None)) -> Array:
    """Of the plain density, which knows nothing of the closed forms that are being checked."""
    theta = to_vector(params)

    def loss(part: Array) -> Array:
        return -weights @ log_densities(from_vector(theta.at[block].set(part), params), x, ())

    # One direction at a time, so that memory stays small.
    _, product = jax.linearize(jax.grad(loss), theta[block])
    return lax.map(product, loops.varying(jnp.eye(len(theta[block]), dtype=theta.dtype)))


def _exact_expectation(params: Params) -> Array:
    """The density is even in the residual, so the mean is orthogonal to the other parameters.

    The mean's own block is only quadratic in the residual's direction, and needs few points.
    """
    p = params.mean.size
    of_mean = _mean_hessian(params, *cubature(params, 2), slice(p))
    return block_diag(of_mean, _mean_hessian(params, *cubature(params, 4), slice(p, None)))


@compiled("draws")
def _expectation(params: Params, key: Array, draws: int | None) -> tuple[Array, Array]:
    params = params._replace(mean=jnp.zeros_like(params.mean))  # it only costs digits
    if draws is None:
        expected = _exact_expectation(params)
        return expected, jnp.zeros_like(expected)
    size = -(-draws // _BATCHES)

    def add(sums: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        weights = jnp.full(size, 1 / size, params.mean.dtype)
        value = _mean_hessian(params, draw(key, params, size), weights)
        return (sums[0] + value / _BATCHES, sums[1] + value**2 / _BATCHES), None

    zeros = jnp.zeros(to_vector(params).shape * 2, params.mean.dtype)
    (mean, square), _ = loops.scan(add, (zeros, zeros), jax.random.split(key, _BATCHES))
    return mean, jnp.sqrt(jnp.maximum(square - mean**2, 0) / (_BATCHES - 1))


@compiled()
def _worst_by_block(params: Params, expected: Array, errors: Array) -> dict[tuple[str, str], Array]:
    # A factor without loadings has no information, and rounding must not be divided by that.
    least = [
        Mode(0 * m.loadings + 1e-4 / variances(m)[:, None], 0 * m.uniquenesses)
        for m in params.modes
    ]
    least_information = to_vector(Params(0 * params.mean, tuple(least), jnp.zeros_like(params.nu)))
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(expected)) + least_information)
    scale = jnp.where(scale > 0, scale, 1)
    relative = jnp.abs(errors) / scale[:, None] / scale[None, :]
    relative = jnp.maximum(relative, relative.T)
    owners = np.array(
        [
            name.split(".")[0] if "." in name else name.split("[")[0]
            for name in parameter_names(params)
        ]
    )
    pairs = itertools.combinations_with_replacement(dict.fromkeys(owners.tolist()), 2)
    return {(a, b): relative[owners == a][:, owners == b].max() for a, b in pairs}


def check_information(
    params: Params,
    information: Any = None,
    *,
    n: Any = 1,
    method: str = "auto",
    draws: int = 4000,
    key: Array | None = None,
) -> InformationCheck:
    """Compare an information matrix with E[−`jax.hessian` of the log-density], block by block.

    The Hessian is a polynomial in the direction of the residual and in ν/(ν + δ). A sphere rule
    of degree 5 times two Gauss–Jacobi nodes therefore gives its expectation exactly.

    Args:
        params: Where to check.
        information: A (D, D) matrix in the coordinates of `to_vector`. The default is
            `fisher_information`.
        n: The number of observations that the matrix is for.
        method: "cubature", "monte-carlo", or "auto" for the cubature up to 100 cells.
        draws: The size of the Monte Carlo sample.
        key: For that sample. The default is a fixed key.

    Example:
        >>> bool(tbfa.check_information(params).max_error < 1e-9)
        True
    """
    params = as_params(params)
    check_choice(method, "method", ("auto", "cubature", "monte-carlo"))
    require_square(params, "The information")
    p, size, dtype = params.mean.size, as_size(n, params), params.mean.dtype
    exact = method == "cubature" or (method == "auto" and p <= _MOST_EXACT_CELLS)
    if exact:
        require_memory("The cubature", (p + 1) * (p + 2), p, dtype, "Use method='monte-carlo'.")
    given = (
        fisher_information(params, n)
        if information is None
        else as_floats(information, "information")
    )
    if given.shape != (shape := to_vector(params).shape * 2):
        raise ValueError(f"information must have shape {shape}, not {given.shape}.")
    key = jax.random.key(0) if key is None else key
    expected, bars = _expectation(
        params, key, None if exact else check_count(draws, "draws", _BATCHES)
    )
    errors = _worst_by_block(params, expected, given.astype(dtype) / size - expected)
    return InformationCheck(size * expected, errors, _worst_by_block(params, expected, bars), exact)
