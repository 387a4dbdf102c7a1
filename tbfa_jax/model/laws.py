"""A user's model, as a function from one vector θ to the distribution of each observation.

That function is the model's `Law`, and is of one of two kinds:

- A `Family` builds the parameters of the package's t distribution from θ.
- A `Density` is any log-density that the user has written.

Either may depend on *inputs*, such as an observation's covariates or its group. In a series, a
`Recursion` carries a state that each observation updates, and the family depends on that too.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances, distances_of, log_densities, weighted_log_density
from tbfa_jax.model.extended import AnyParams, with_separable
from tbfa_jax.model.missing import MissingCells, find_missing_cells, widest
from tbfa_jax.model.sampling import draw
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree, choose


class Steps(NamedTuple):
    """What the recursion reads. Each array has a leading axis of time."""

    x: Array  # the observations, with NaN for missing cells; or keys, from which to draw them
    inputs: PyTree  # the user's, or None
    begins: Array  # marks the first step of each series, of which a simulation has several


class Recursion(NamedTuple):
    """How a series' state starts, `initial(θ)`, and moves, `update(θ, state, x_t, inputs_t)`."""

    initial: Closure
    update: Closure

    def _run(
        self, theta: Array, start: PyTree, observe: Callable[[PyTree, Steps], Array], steps: Steps
    ) -> tuple[PyTree, tuple[PyTree, Array]]:
        """Return the final state, and each step's state and observation, `observe(state, step)`."""

        def advance(state: PyTree, step: Steps) -> tuple[PyTree, tuple[PyTree, Array]]:
            state = choose(step.begins, start, state)
            x = observe(state, step)
            return self.update(theta, state, x, step.inputs), (state, x)

        return loops.scan(advance, start, steps)

    def states(self, theta: Array, steps: Steps) -> tuple[PyTree, PyTree]:
        """Return the state before each step, and the state after the last."""
        final, (states, _) = self._run(theta, self.initial(theta), lambda _, step: step.x, steps)
        return states, final

    def simulate(
        self, theta: Array, start: PyTree, draw: Callable[..., Array], keyed: Steps
    ) -> Array:
        """Draw each step by `draw(key, (state, inputs))`. The field `x` of `keyed` has the keys."""

        def observe(state: PyTree, step: Steps) -> Array:
            return draw(step.x, (state, step.inputs))

        _, (_, series) = self._run(theta, start, observe, keyed)
        return series


# The results of `Family.axes`, which takes a trace for each leaf, under the program of `build`.
_AXES: weakref.WeakKeyDictionary[Hashable, PyTree] = weakref.WeakKeyDictionary()


class Inputs(NamedTuple):
    """What each observation's distribution depends on, besides θ."""

    values: PyTree  # with a leading axis: of the observations, or of the distinct values
    places: Array | None = None  # each observation's place among those, where they are few
    complete: Array | None = None  # a complete observation for each of those, if all have one


def count_laws(inputs: Inputs | None) -> int:
    """Return how many sets of parameters the inputs ask for."""
    return 1 if inputs is None else len(jax.tree.leaves(inputs.values)[0])


class ModelSample(NamedTuple):
    """A sample, as a model sees it."""

    x: PyTree  # (N, d_1, …, d_M); for a `Density`, any pytree with a leading axis N
    weights: Array  # (N,), and zero for an empty observation
    missing_cells: tuple[MissingCells, ...]  # where the missing cells are
    inputs: Inputs | None

    @property
    def n_values(self) -> int:
        """The count of numbers in x."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x))


@functools.partial(jax.tree_util.register_dataclass, data_fields=["params"], meta_fields=["axes"])
@dataclasses.dataclass(frozen=True)
class ParamsByInput:
    """The parameters for each input. A leaf that is the same for all inputs is held only once."""

    params: PyTree  # `Params` or `ExtendedParams`
    axes: PyTree  # for `vmap`: 0 for a leaf that has a leading axis, None for one that is shared

    def at(self, index: Array | None) -> "ParamsByInput":
        """Select the parameters of these inputs."""
        if index is None:
            return self
        leaves, structure = jax.tree.flatten(self.params)
        selected = [
            leaf if axis is None else leaf.at[index].get(mode="clip")
            for leaf, axis in zip(leaves, _axis_of_each_leaf(self.axes), strict=True)
        ]
        return ParamsByInput(jax.tree.unflatten(structure, selected), self.axes)

    def map(self, function: Callable[..., PyTree], count: int, *others: PyTree) -> PyTree:
        """Stack `function(params, *others)` over `count` inputs. Shared leaves are used once."""
        axes = (self.axes, *[0] * len(others))
        return jax.vmap(function, axes, axis_size=count)(self.params, *others)

    def _shared(self, sample: ModelSample) -> tuple[AnyParams, Array] | None:
        """Return one set of parameters, and data, that give every observation its density.

        A mean that varies is subtracted from the data. If more varies, the result is None.
        """
        if not only_mean_varies(self.axes):
            return None
        if self.axes.mean is None:
            return self.params, sample.x
        assert sample.inputs is not None
        means = self.at(sample.inputs.places).params.mean
        # A mean that is NaN must not pass for a missing cell.
        residuals = sample.x - jnp.where(jnp.isnan(means), jnp.inf, means)
        return with_separable(self.params, mean=jnp.zeros_like(means[0])), residuals

    def distances(self, sample: ModelSample) -> tuple[Distances, Array]:
        """Return each observation's distances and its ν. Every array has shape (N,)."""
        x, _, missing_cells, inputs = sample

        def of_all(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> PyTree:
            results = distances_of(params, x, missing_cells), params.nu
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, x.shape[:1]), results)

        shared = self._shared(sample)
        if shared is not None:
            return of_all(*shared, missing_cells)
        assert inputs is not None
        if inputs.places is not None:
            # Measure all observations under each of the few distinct inputs, and pick. Those passes
            # have the fast layout, and beat one that takes the observations singly.
            passes = self.map(
                functools.partial(of_all, x=x, missing_cells=missing_cells), count_laws(inputs)
            )
            return jax.tree.map(lambda leaf: leaf[inputs.places, jnp.arange(len(x))], passes)

        def of_one(params: AnyParams, cells: Array) -> PyTree:
            return of_all(
                params,
                cells[None],
                find_missing_cells(cells[None], cells.size, widest(missing_cells)),
            )

        return jax.tree.map(lambda leaf: leaf[:, 0], self.map(of_one, len(x), x))

    def log_densities(self, sample: ModelSample) -> Array:
        """Return each observation's log-density under the parameters of its input, (N,)."""
        shared = self._shared(sample)
        if shared is not None:
            return log_densities(*shared, sample.missing_cells)
        return jax.vmap(Distances.log_density)(*self.distances(sample))

    def log_likelihood(self, sample: ModelSample) -> Array:
        """Return the weighted sum of the log-densities."""
        if sample.inputs is None:  # this has a faster gradient
            return weighted_log_density(self.params, sample.x, sample.weights, sample.missing_cells)
        return (sample.weights * self.log_densities(sample)).sum()


def _axis_of_each_leaf(axes: PyTree) -> list[int | None]:
    return jax.tree.leaves(axes, is_leaf=lambda axis: axis is None)


def only_mean_varies(axes: PyTree) -> bool:
    """Return whether the scatter and ν are the same for all inputs, from `ParamsByInput.axes`."""
    _mean, *others = _axis_of_each_leaf(axes)
    return all(axis is None for axis in others)


class Family(NamedTuple):
    """A model in which each observation is t, with the parameters `build(θ, its inputs)`.

    In a series, the values of `Inputs` are `Steps`, and `build` gets the state with the inputs.
    """

    build: Closure
    recursion: Recursion | None = None

    def arguments(self, theta: Array, inputs: Inputs) -> PyTree:
        """Return what `build` gets beside θ, with a leading axis."""
        if self.recursion is None:
            return inputs.values
        steps = inputs.values
        states, _ = self.recursion.states(theta, steps)
        return states, steps.inputs

    def axes(self, theta: Array, inputs: Inputs | None) -> PyTree:
        """Mark with 0 the leaves that depend on the inputs, and the others with None."""
        leaves, structure = jax.tree.flatten(self.build.result)
        if inputs is None:
            return jax.tree.unflatten(structure, [None] * len(leaves))

        def axis_of_leaf(number: int, arguments: PyTree) -> int | None:
            def leaf(theta: Array, values: PyTree) -> Array:
                return jax.tree.leaves(self.build(theta, values))[number]

            try:  # `vmap` refuses to leave a leaf unbatched that depends on the inputs
                jax.eval_shape(jax.vmap(leaf, (None, 0), None), theta, arguments)
            except ValueError:
                return 0
            return None

        program = self.build.program
        if program not in _AXES:
            arguments = jax.eval_shape(self.arguments, theta, inputs)
            axes = [axis_of_leaf(number, arguments) for number in range(len(leaves))]
            _AXES[program] = jax.tree.unflatten(structure, axes)
        return _AXES[program]

    def each(self, theta: Array, inputs: Inputs | None) -> ParamsByInput:
        """Build the parameters for each of `inputs.values`."""
        if inputs is None:
            params = self.build(theta, None)
            return ParamsByInput(params, jax.tree.map(lambda _: None, params))
        axes = self.axes(theta, inputs)
        build_all = jax.vmap(self.build, (None, 0), axes)
        return ParamsByInput(build_all(theta, self.arguments(theta, inputs)), axes)

    def log_densities(self, theta: Array, sample: ModelSample) -> Array:
        """Return each observation's log-density at θ, (N,)."""
        return self.each(theta, sample.inputs).log_densities(sample)

    def log_likelihood(self, theta: Array, sample: ModelSample) -> Array:
        """Return the weighted sum of the log-densities at θ."""
        return self.each(theta, sample.inputs).log_likelihood(sample)

    def draw(self, key: Array, theta: Array, n: int, inputs: Inputs | None) -> Array:
        """Draw n observations at θ, (n, d_1, …, d_M). Any inputs are those of n observations."""
        if inputs is None:
            return draw(key, self.build(theta, None), n)
        if self.recursion is not None:
            return self.continued(key, theta, self.recursion.initial(theta), inputs.values)
        by_observation = self.each(theta, inputs).at(inputs.places)
        keys = jax.random.split(key, n)
        return by_observation.map(lambda params, key: draw(key, params, 1)[0], n, keys)

    def continued(self, key: Array, theta: Array, state: PyTree, steps: Steps) -> Array:
        """Simulate a series from this state, with the inputs and beginnings of these steps."""
        assert self.recursion is not None

        def draw_one(key: Array, arguments: PyTree) -> Array:
            return draw(key, self.build(theta, arguments), 1)[0]

        keyed = steps._replace(x=jax.random.split(key, len(steps.begins)))
        return self.recursion.simulate(theta, state, draw_one, keyed)


def parameters_of(law: Family, inputs: Inputs | None, theta: Array) -> ParamsByInput:
    """Build the parameters for each input. θ comes last, for `jax.tree_util.Partial`."""
    return law.each(theta, inputs)


class Density(NamedTuple):
    """A model with any distribution, known by `log_prob(θ, one observation, its inputs)`."""

    log_prob: Closure

    def log_densities(self, theta: Array, sample: ModelSample) -> Array:
        """Return each observation's log-density at θ, (N,)."""
        inputs = None if sample.inputs is None else sample.inputs.values
        return jax.vmap(self.log_prob, (None, 0, 0))(theta, sample.x, inputs)

    def log_likelihood(self, theta: Array, sample: ModelSample) -> Array:
        """Return the weighted sum of the log-densities at θ."""
        return (sample.weights * self.log_densities(theta, sample)).sum()


Law = Family | Density
