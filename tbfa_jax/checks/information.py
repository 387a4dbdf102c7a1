"""Check an information matrix against the expectation of the autodiff Hessian."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.checks.exact import exact_expectation
from tbfa_jax.checks.order import rows_in_order
from tbfa_jax.checks.results import InformationCheck
from tbfa_jax.checks.simulated import BATCHES, simulated_expectation
from tbfa_jax.checks.verdict import Rows, judge
from tbfa_jax.data.inputs import as_floats, as_key, check_choice, check_count, check_number
from tbfa_jax.inference.information import fisher_information
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import from_vector, parameter_names, to_vector
from tbfa_jax.model.laws import Family, Law, Observed
from tbfa_jax.model.params import Params
from tbfa_jax.model.sampling import draw
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.trees import is_concrete

RESOLUTION = 1e-6  # beyond float32 and simulation, so it only admits the tiny blocks of float64


_exact = compiled()(exact_expectation)
_simulated = compiled("for_scores")(simulated_expectation)
_judge = compiled("rows", "exact")(judge)


def rows_of(names: Sequence[str], blocks: Sequence[str], order: Any) -> Rows:
    """The rows that `order` chooses among coordinates with these names, in these blocks."""
    places = tuple(rows_in_order(order, names))
    return Rows(places, tuple(names[i] for i in places), tuple(blocks[i] for i in places))


def part_of(matrix: Array, rows: Rows) -> Any:
    """Those rows and columns of a matrix for all of θ."""
    return (np.asarray(matrix) if is_concrete(matrix) else matrix)[np.ix_(*[rows.places] * 2)]


def check_law(
    law: Law,
    theta: Array,
    sample: Observed,
    information: Any,
    n: Any,
    rows: Rows,
    resolution: Any,
    exact: bool,
    from_scores: bool = False,
) -> InformationCheck:
    """Check the information of n such samples. Unless `exact`, the sample is drawn from the law.

    `from_scores` says that the information was simulated too.
    """
    check_number(n, "n", 0, np.inf)
    check_number(resolution, "resolution", 0, np.inf)
    given, shape = as_floats(information, "information"), (len(rows.places),) * 2
    if given.shape != shape:
        raise ValueError(
            f"information must have shape {shape}, not {given.shape}. For a matrix of only some "
            "coordinates, list them in order=."
        )
    require_memory("The check", len(theta), 2 * len(theta), theta.dtype)
    if exact and sample.holes:
        cells = sample.x[0].size
        require_memory("The scatter of the observed cells", cells, 4 * cells, theta.dtype)
    given, n, resolution = (
        (np if is_concrete(own) else jnp).asarray(own, theta.dtype)
        for own in (given, n, resolution)
    )
    if exact:
        assert isinstance(law, Family)
        found = _exact(law, theta, sample)
    else:
        found = _simulated(law, theta, sample, from_scores)
    return _judge(found, given, n, resolution, rows, exact)


@compiled("pairs")
def _mirrored_draws(key: Array, params: Params, pairs: int) -> Array:
    """Each draw beside its mirror image, so that the mean's blocks with the rest are exact."""
    x = draw(key, params, pairs)
    return jnp.stack([x, -x], 1).reshape(-1, *x.shape[1:])


def _with_free_entries(like: Params, theta: Array, _inputs: None) -> Params:
    return from_vector(theta, like)


def check_information(
    params: Params,
    information: Any = None,
    *,
    n: Any = 1,
    method: str = "auto",
    draws: int = 4000,
    key: Array | None = None,
    order: Any = None,
    resolution: Any = RESOLUTION,
) -> InformationCheck:
    """Compare an information matrix with E[−Hessian of the log-density], block by block.

    The Hessian comes from autodiff, and its expectation is exact at any size. For other
    coordinates, constraints, inputs or holes, see `Model.check_information`.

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
    given = None if information is None else as_floats(information, "information")
    names = parameter_names(params)
    blocks = [re.sub(r"\..*|(?<=^mean).*", "", name) for name in names]
    rows = rows_of(names, blocks, order)
    if given is None:
        given = part_of(fisher_information(params, n), rows)
    elif given.shape == (len(names) - 1,) * 2 and rows.names[len(names) - 1 :] == ("nu",):
        rows = Rows(rows.places[:-1], rows.names[:-1], rows.blocks[:-1])
    shape, dtype = params.mean.shape, params.mean.dtype
    x: Any = np.zeros((1, *shape), dtype)
    params = params._replace(mean=x[0])  # it only costs digits
    if method == "monte-carlo":
        pairs = BATCHES * -(-check_count(draws, "draws", BATCHES) // BATCHES)
        x = _mirrored_draws(as_key(0 if key is None else key), params, pairs)
    theta = to_vector(params)
    build: Any = jax.tree_util.Partial(_with_free_entries, params)
    law = Family(build)
    weights: Any = np.full(len(x), 1 / len(x), dtype)
    sample = Observed(x, weights, (), None)
    return check_law(law, theta, sample, given, n, rows, resolution, method != "monte-carlo")
