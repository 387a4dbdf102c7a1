"""The expected information of a user's model, and the check of one that the user has derived.

Neither has data. So both take a *typical sample*, which has the inputs and the missing cells that
were asked for. In the package's family the information has a closed form, which reads only which
cells are missing. For a `Density` or a series, the sample is simulated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.checks.information import check_law, part_of, rows_of
from tbfa_jax.checks.results import InformationCheck
from tbfa_jax.checks.simulated import BATCHES
from tbfa_jax.custom.arguments import Order, as_inputs, as_pattern, flatten_theta
from tbfa_jax.custom.binding import BoundModel, ModelData, as_family
from tbfa_jax.custom.functions import UserFunctions, with_missing_cells_of
from tbfa_jax.custom.likelihood.choice import information_matrix
from tbfa_jax.custom.likelihood.expansion import ModelObjective
from tbfa_jax.custom.setting import Setting, as_jax_arrays, in_best_setting, traced_setting
from tbfa_jax.data.inputs import check_count, check_number
from tbfa_jax.model.laws import count_laws
from tbfa_jax.numerics.backends import HOST, Tensor
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.trees import PyTree, is_concrete, take

DRAWS = 20_000  # these give an entry of the information to about 1% of its diagonal
_SERIES = 20  # how many are simulated for the information of a recursive model


class TypicalDesign(NamedTuple):
    """What a typical sample is like, and how it is simulated where it has to be."""

    inputs: PyTree = None
    observed: ArrayLike | None = None  # a mask of the cells, shared or for each observation
    key: Array | None = None  # None stands for a fixed key
    draws: int = DRAWS  # at least so many
    batches: int = 1  # of equal length and with the same inputs, for a Monte Carlo error


def simulated_sample(
    functions: UserFunctions,
    theta: PyTree,
    like: ModelData,
    design: TypicalDesign,
    setting: Setting,
) -> BoundModel:
    """Draw equally often for each observation of `like`, so that its draws weigh as much as it.

    The draws have that observation's inputs and, unless `like.x` is None, its missing cells. The
    design gives only the key and the numbers of draws and batches.
    """
    weights: Tensor = like.weights
    n = len(weights)
    copies = design.batches * math.ceil(check_count(design.draws, "draws") / n / design.batches)
    rows = np.tile(np.arange(n), copies)
    inputs = take(like.inputs, rows)
    key = jax.random.key(0) if design.key is None else design.key
    x = functions.draw(key, theta, len(rows), inputs, series=copies)
    if like.x is not None:
        x = with_missing_cells_of(x, take(like.x, rows))
    data = ModelData(x, inputs, take(weights, rows) / copies, series=copies)
    return functions.bind(theta, data, setting)


def _template_for_draws(
    functions: UserFunctions,
    theta: PyTree,
    design: TypicalDesign,
    n_inputs: int | None,
    dtype: np.dtype,
) -> ModelData:
    """Return the missing cells, the inputs and the weights that a simulation is to copy."""
    inputs, n, pattern = design.inputs, n_inputs or 1, None
    if design.observed is not None:
        drawn = jax.eval_shape(lambda: functions.draw(jax.random.key(0), theta, n, inputs))
        if not hasattr(drawn, "shape"):
            raise ValueError("observed needs observations that are one array, and not a pytree.")
        pattern = as_pattern(design.observed, drawn.shape[1:], n_inputs, dtype)
        n = len(pattern)
    if functions.dynamics is not None and n == 1:
        # The information of one step is the mean over long series.
        length = math.ceil(check_count(design.draws, "draws") / _SERIES)
        pattern, inputs = take((pattern, inputs), np.zeros(length, int))
        return ModelData(pattern, inputs, np.full(length, 1 / length, dtype))
    return ModelData(pattern, inputs, np.ones(n, dtype))


def typical_sample(
    functions: UserFunctions,
    theta: PyTree,
    design: TypicalDesign,
    setting: Setting,
    must_be_drawn: bool = False,
) -> BoundModel:
    """Return the model with a sample that has the design's inputs and missing cells."""
    point = flatten_theta(theta, None, setting.in_float64)
    dtype = point.vector.dtype
    inputs = as_inputs(design.inputs, None, dtype, merge=False)
    n_inputs = None
    if inputs is not None:
        n_inputs, design = count_laws(inputs), design._replace(inputs=inputs.values)

    if functions.build is not None and functions.dynamics is None and not must_be_drawn:
        shape = as_family(functions.build, point, inputs).build.result.mean.shape
        observed = np.ones(shape, bool) if design.observed is None else design.observed
        pattern = as_pattern(observed, shape, n_inputs, dtype)
        max_missing = None if is_concrete(pattern) else math.prod(shape)
        data = ModelData(pattern, design.inputs, max_missing=max_missing)
        bound = functions.bind(theta, data, setting)
    else:
        template = _template_for_draws(functions, theta, design, n_inputs, dtype)
        bound = simulated_sample(functions, theta, template, design, setting)
    # The sample is of our making, so θ alone sets the float type of the results.
    return bound._replace(point=bound.point._replace(input_type=point.input_type))


def expected_information(
    functions: UserFunctions, theta: PyTree, n: ArrayLike, design: TypicalDesign
) -> Array:
    """Return n times the information of a typical sample, (D, D)."""
    check_number(n, "n", 0, np.inf)

    def work(setting: Setting) -> Array:
        law, point, sample = typical_sample(functions, theta, design, setting)
        size, dtype = len(point.vector), point.vector.dtype
        require_memory("The information", size, size, dtype, on_host=setting.backend is HOST)
        matrix = information_matrix(ModelObjective(law, sample), point.vector, setting.backend)
        xp = np if is_concrete(n) else jnp
        return as_jax_arrays(xp.asarray(n, dtype) * matrix, setting.result_type(point.input_type))

    return in_best_setting(work, theta, design.inputs)


def check_information(
    functions: UserFunctions,
    theta: PyTree,
    information: ArrayLike | None,
    n: ArrayLike,
    design: TypicalDesign,
    order: Order,
    resolution: ArrayLike,
) -> InformationCheck:
    """Compare a matrix with the expectation of minus the Hessian. None stands for the package's."""
    in_batches = design._replace(batches=BATCHES)
    law, point, sample = typical_sample(functions, theta, in_batches, traced_setting())
    layout = point.layout
    leaf_of_entry = np.repeat(layout.paths, layout.sizes).tolist()
    rows = rows_of(layout.names(), leaf_of_entry, order)
    is_default = information is None
    if information is None:
        information = part_of(expected_information(functions, theta, n, design), rows)
    exact = functions.build is not None and functions.dynamics is None
    return check_law(law, point.vector, sample, information, n, rows, resolution, exact, is_default)
