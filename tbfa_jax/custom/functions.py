"""The functions that a user has given, and what follows from them without any fit.

That is the log-densities, draws, and the states and forecasts of a series.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from tbfa_jax.custom.arguments import as_fields, as_inputs, flatten_theta
from tbfa_jax.custom.binding import (
    BoundModel,
    Dynamics,
    ModelData,
    as_family,
    as_series,
    as_steps,
    bind_density,
    bind_family,
)
from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.messages import NAN_IN_A_STATE
from tbfa_jax.custom.setting import Setting, as_jax_arrays, traced_setting
from tbfa_jax.data.inputs import as_floats, as_key
from tbfa_jax.model import density
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.laws import (
    Family,
    Inputs,
    Law,
    ModelSample,
    ParamsByInput,
    Steps,
    parameters_of,
)
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree, is_concrete, take

Fixed = Mapping[str, ArrayLike]  # from paths in θ to the values at which they are held
Penalty = Callable[[PyTree], ArrayLike]


class UserFunctions(NamedTuple):
    """The functions of a `Model`: `build`, with `dynamics` for a series, or else `log_prob`."""

    build: Callable[..., AnyParams] | None
    log_prob: Callable[..., Array] | None
    sample: Callable[..., PyTree] | None  # which only `log_prob` needs, and may lack
    dynamics: Dynamics | None = None

    def bind(self, theta: PyTree, data: ModelData, setting: Setting) -> BoundModel:
        """Check θ and the data, and trace the functions for their shapes."""
        if self.build is not None:
            return bind_family(self.build, theta, data, setting.in_float64, self.dynamics)
        assert self.log_prob is not None
        return bind_density(self.log_prob, theta, data, setting.in_float64)

    def draw(self, key: Array, theta: PyTree, n: int, inputs: PyTree, series: int = 1) -> PyTree:
        """Draw n observations. A recursive model divides them into `series` of equal length."""
        key, point = as_key(key), flatten_theta(theta)
        law_inputs = as_inputs(inputs, n, point.vector.dtype, merge=False)
        input_values = None if law_inputs is None else law_inputs.values
        if self.build is None:
            return self._draw_by_sampler(key, theta, n, input_values)
        if self.dynamics is None:
            law = as_family(self.build, point, law_inputs)
            return _draw(law, key, point.vector, n, law_inputs)
        law = as_series(self.build, self.dynamics, point, input_values)
        return _draw(law, key, point.vector, n, as_steps(None, input_values, n, series))

    def _draw_by_sampler(self, key: Array, theta: PyTree, n: int, inputs: PyTree) -> PyTree:
        if self.sample is None:
            raise ValueError(
                "This needs draws from the model: give from_density a sample function."
            )
        x = self.sample(key, theta, n) if inputs is None else self.sample(key, theta, n, inputs)
        x = jax.tree.map(jnp.asarray, as_fields(x))
        if any(leaf.shape[:1] != (n,) for leaf in jax.tree.leaves(x)):
            raise ValueError(
                f"sample must return {n} observations, not shape {jax.tree.map(jnp.shape, x)}."
            )
        return x


class MethodCall(NamedTuple):
    """A model with the arguments that its fit, errors, intervals and bootstrap share.

    They are as the user gave them, except that labelled data are paired by their ids.
    """

    functions: UserFunctions
    theta: PyTree
    data: ModelData
    fixed: Fixed | None = None
    penalty: Penalty | None = None
    of: Callable[[PyTree], PyTree] | None = None  # the function of θ that is reported, if not θ

    def bind(self, setting: Setting) -> BoundModel:
        """Check θ and the data, and trace the model's functions for their shapes."""
        return self.functions.bind(self.theta, self.data, setting)


@compiled("n")
def _draw(law: Family, key: Array, theta: Array, n: int, inputs: Inputs | None) -> Array:
    return law.draw(key, theta, n, inputs)


def with_missing_cells_of(draws: PyTree, pattern: PyTree) -> PyTree:
    """Return the draws, with NaN wherever `pattern`, a sample of the same form, has one."""

    def masked(drawn: Array, like: Tensor) -> Array:
        return jnp.where(jnp.isnan(like), jnp.nan, drawn) if like.dtype.kind == "f" else drawn

    return jax.tree.map(masked, draws, pattern)


@compiled()
def _family_log_densities(parameters: ParamsByInput, sample: ModelSample) -> Array:
    return parameters.log_densities(sample)


@compiled()
def _user_log_densities(law: Law, theta: Array, sample: ModelSample) -> Array:
    return law.log_densities(theta, sample)


def log_densities(law: Law, theta: Tensor, sample: ModelSample) -> Array:
    """Return each observation's log-density, (N,), at the vector θ."""
    if not isinstance(law, Family):
        return _user_log_densities(law, theta, sample)
    # These are two programs, so that a new `build` compiles only the first.
    parameters = first_stage.evaluate(Partial(parameters_of, law, sample.inputs), theta)
    return _family_log_densities(parameters, sample)


def log_prob(functions: UserFunctions, theta: PyTree, data: ModelData, setting: Setting) -> Array:
    """Return each observation's log-density, for `Model.log_prob`."""
    if functions.build is not None and data.inputs is None and functions.dynamics is None:
        # All observations have one law, so x may have any leading axes.
        values = density.log_prob(functions.build(theta), data.x, max_missing=data.max_missing)
        return as_jax_arrays(values, setting.result_type(values.dtype))
    law, point, sample = functions.bind(theta, data, setting)
    values = log_densities(law, point.vector, sample)
    return as_jax_arrays(values, setting.result_type(point.input_type))


@compiled()
def _states(law: Family, theta: Array, steps: Steps) -> PyTree:
    assert law.recursion is not None
    return law.recursion.states(theta, steps)[0]


def states(functions: UserFunctions, theta: PyTree, data: ModelData, setting: Setting) -> PyTree:
    """Return the state before each step of a series, along a leading axis T."""
    law, point, sample = functions.bind(theta, data, setting)
    assert isinstance(law, Family) and sample.inputs is not None
    history = _states(law, point.vector, sample.inputs.values)
    return as_jax_arrays(history, setting.result_type(point.input_type))


@compiled("paths")
def _forecast(
    law: Family, key: Array, theta: Array, past: Steps, future: Steps, paths: int
) -> Array:
    assert law.recursion is not None
    _, final_state = law.recursion.states(theta, past)
    keys = jax.random.split(key, paths)
    return jax.vmap(lambda key: law.continued(key, theta, final_state, future))(keys)


def forecast(
    functions: UserFunctions, key: Array, theta: PyTree, data: ModelData, steps: int, paths: int
) -> Array:
    """Simulate a series on from the end of the data, as (paths, steps, d_1, …, d_M).

    Any `data.inputs` are those of the data, followed by those of the steps ahead.
    """
    n = len(data.x)
    dtype = flatten_theta(theta, as_floats(data.x).dtype).vector.dtype
    inputs = as_inputs(data.inputs, n + steps, dtype, merge=False)
    input_values = None if inputs is None else inputs.values
    past_inputs, future_inputs = take(input_values, slice(n)), take(input_values, slice(n, None))

    law, point, sample = functions.bind(theta, data._replace(inputs=past_inputs), traced_setting())
    assert isinstance(law, Family) and sample.inputs is not None
    future = as_steps(None, future_inputs, steps, series=1).values
    draws = _forecast(law, as_key(key), point.vector, sample.inputs.values, future, paths)
    if is_concrete(draws) and np.isnan(draws).any():
        raise ValueError(f"The forecast is not finite. {NAN_IN_A_STATE}")
    return draws
