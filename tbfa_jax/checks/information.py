"""Check an information matrix against the expectation of the autodiff Hessian."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from tbfa_jax.checks.exact import exact_expectation
from tbfa_jax.checks.order import Order, rows_in_order
from tbfa_jax.checks.results import InformationCheck
from tbfa_jax.checks.simulated import BATCHES, simulated_expectation
from tbfa_jax.checks.verdict import Rows, judge
from tbfa_jax.data.inputs import as_floats, as_key, check_choice, check_count, check_number
from tbfa_jax.inference.information import fisher_information
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import from_vector, parameter_names, to_vector
from tbfa_jax.model.laws import Family, Law, ModelSample
from tbfa_jax.model.params import Params
from tbfa_jax.model.sampling import draw
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.trees import is_concrete

# A block whose limit is below this counts as resolved. Neither float32 nor a simulation gets that
# far, so by default it only admits the tiny blocks of an exact check in float64.
RESOLUTION = 1e-6

_exact = compiled()(exact_expectation)
_simulated = compiled("for_scores")(simulated_expectation)
_judge = compiled("rows", "exact")(judge)


def rows_of(names: Sequence[str], blocks: Sequence[str], order: Order) -> Rows:
    """Return the rows that `order` chooses among coordinates with these names, in these blocks."""
    places = tuple(rows_in_order(order, names))
    return Rows(places, tuple(names[i] for i in places), tuple(blocks[i] for i in places))


def part_of(matrix: Array, rows: Rows) -> Tensor:
    """Return these rows, and the same columns, of a matrix for all of θ, (D, D)."""
    index = np.ix_(rows.places, rows.places)
    return np.asarray(matrix)[index] if is_concrete(matrix) else matrix[index]


def _cast(value: ArrayLike, dtype: DTypeLike) -> Tensor:
    """Cast a concrete value in NumPy, since JAX would compile a program for it."""
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)


def check_law(
    law: Law,
    theta: Array,
    sample: ModelSample,
    information: ArrayLike,
    n: ArrayLike,
    rows: Rows,
    resolution: ArrayLike,
    exact: bool,
    from_scores: bool = False,
) -> InformationCheck:
    """Compare a user's information matrix with the expectation of minus the Hessian, in any model.

    Args:
        law: The model, as a function of θ.
        theta: Where to check, (D,).
        sample: If `exact`, it only says what is observed. Otherwise it holds draws from the model.
        information: The matrix to check, which is for n such samples.
        n: That number of samples.
        rows: The coordinates that the matrix's rows stand for.
        resolution: As in `check_information`.
        exact: Whether to take the exact expectation, which only a `Family` has.
        from_scores: Whether `information` was simulated too, and so has a Monte Carlo error.
    """
    check_number(n, "n", 0, np.inf)
    check_number(resolution, "resolution", 0, np.inf)
    information = as_floats(information, "information")
    shape = (len(rows.places), len(rows.places))
    if information.shape != shape:
        raise ValueError(
            f"information must have shape {shape}, not {information.shape}. For a matrix of only "
            "some coordinates, list them in order=."
        )
    require_memory("The check", len(theta), 2 * len(theta), theta.dtype)
    if exact and sample.missing_cells:
        cells = sample.x[0].size
        require_memory("The scatter of the observed cells", cells, 4 * cells, theta.dtype)
    if exact:
        assert isinstance(law, Family)
        expectation = _exact(law, theta, sample)
    else:
        expectation = _simulated(law, theta, sample, from_scores)
    matrix = _cast(information, theta.dtype)
    n_samples, finest = _cast(n, theta.dtype), _cast(resolution, theta.dtype)
    return _judge(expectation, matrix, n_samples, finest, rows, exact)


@compiled("pairs")
def _mirrored_draws(key: Array, params: Params, pairs: int) -> Array:
    """Return draws about a mean of zero, each beside its mirror image, (2 pairs, d_1, …, d_M).

    The blocks between the mean and the other parameters then have no Monte Carlo error.
    """
    x = draw(key, params, pairs)
    return jnp.stack([x, -x], 1).reshape(-1, *x.shape[1:])


def _with_free_entries(like: Params, theta: Array, _inputs: None) -> Params:
    """Build the paper's model from θ, in the form that a `Family` calls for."""
    return from_vector(theta, like)


def _block_of(name: str) -> str:
    """Return the block of one of `parameter_names`: "mean", "modes[0]", …, or "nu"."""
    return "mean" if name.startswith("mean") else name.partition(".")[0]


def check_information(
    params: Params,
    information: ArrayLike | None = None,
    *,
    n: ArrayLike = 1,
    method: str = "auto",
    draws: int = 4000,
    key: Array | None = None,
    order: Order = None,
    resolution: ArrayLike = RESOLUTION,
) -> InformationCheck:
    """Compare an information matrix with E[−Hessian of the log-density], block by block.

    The Hessian comes from autodiff, and its expectation is exact at any size. For other
    coordinates, constraints, inputs or missing cells, see `Model.check_information`.

    Args:
        params: Where to check.
        information: A (D, D) matrix in the coordinates of `to_vector`; for a fixed ν, one without
            the last row and column. The default is `fisher_information`.
        n: The number of observations that the matrix is for.
        method: "auto" and "cubature" are exact. "monte-carlo" simulates, and gives error bars.
        draws: The size of the Monte Carlo sample. Each draw is also used mirrored.
        key: For that sample. The default is a fixed key.
        order: The matrix's rows. "column-major" stacks the mean by columns, as the paper does. A
            list holds positions in `to_vector`, `parameter_names`, or paths such as "modes[1]".
            Coordinates that it leaves out are held fixed.
        resolution: A block whose limit is within this counts as resolved, however small it is.

    Example:
        >>> fixed_nu = tbfa.fisher_information(params, 50)[:-1, :-1]
        >>> bool(tbfa.check_information(params, fixed_nu, n=50).passed)
        True
    """
    params = as_params(params)
    check_choice(method, "method", ("auto", "cubature", "monte-carlo"))
    exact = method != "monte-carlo"
    matrix = None if information is None else as_floats(information, "information")
    names = parameter_names(params)
    rows = rows_of(names, [_block_of(name) for name in names], order)
    n_without_nu = len(names) - 1
    if matrix is None:
        matrix = part_of(fisher_information(params, n), rows)
    elif matrix.shape == (n_without_nu, n_without_nu) and rows.names[n_without_nu:] == ("nu",):
        rows = Rows(rows.places[:-1], rows.names[:-1], rows.blocks[:-1])  # ν is held fixed

    shape, dtype = params.mean.shape, params.mean.dtype
    x: Tensor = np.zeros((1, *shape), dtype)  # the exact expectation reads none of its values
    params = params._replace(mean=x[0])  # the mean has no bearing, and would only cost digits
    if not exact:
        pairs = BATCHES * math.ceil(check_count(draws, "draws", BATCHES) / BATCHES)
        x = _mirrored_draws(as_key(0 if key is None else key), params, pairs)
    # Like a closure, a partial function is a pytree, so new parameters compile nothing.
    law = Family(cast(Closure, jax.tree_util.Partial(_with_free_entries, params)))
    weights: Tensor = np.full(len(x), 1 / len(x), dtype)
    sample = ModelSample(x, weights, missing_cells=(), inputs=None)
    return check_law(law, to_vector(params), sample, matrix, n, rows, resolution, exact)
