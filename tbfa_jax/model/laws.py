"""A user's model as a function of one vector θ: the two kinds of law that it may have.

A series whose law at each step follows from a state, which each observation updates.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances, log_densities, measure, weighted_log_density
from tbfa_jax.model.extended import AnyParams, with_separable
from tbfa_jax.model.missing import Holes, find_holes, widest
from tbfa_jax.model.sampling import draw
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree


class Steps(NamedTuple):
    """What the recursion reads. Each array has a leading axis of time."""

    x: Array  # with NaN for missing cells
    inputs: PyTree  # the user's, or None
    begins: Array  # marks the first step of each series, of which a simulation has several


class Recursion(NamedTuple):
    """`initial(θ)` and `update(θ, state, x_t, inputs_t)`, as functions of the vector θ."""

    initial: Closure
    update: Closure

    def _run(
        self, theta: Array, first: PyTree, observe: Callable[[PyTree, Steps], Array], steps: Steps
    ) -> tuple[PyTree, tuple[PyTree, Array]]:
        def advance(state: PyTree, step: Steps) -> tuple[PyTree, tuple[PyTree, Array]]:
            state = jax.tree.map(lambda a, b: jnp.where(step.begins, a, b), first, state)
            x = observe(state, step)
            return self.update(theta, state, x, step.inputs), (state, x)

        return loops.scan(advance, first, steps)

    def states(self, theta: Array, steps: Steps) -> tuple[PyTree, PyTree]:
        """Return the state before each step, and the state after the last."""
        last, (states, _) = self._run(theta, self.initial(theta), lambda _, step: step.x, steps)
        return states, last

    def simulate(
        self, theta: Array, first: PyTree, draw: Callable[..., Array], keyed: Steps
    ) -> Array:
        """Draw each step by `draw(key, (state, inputs))`. The field `x` of `keyed` has the keys."""

        def observe(state: PyTree, step: Steps) -> Array:
            return draw(step.x, (state, step.inputs))

        _, (_, series) = self._run(theta, first, observe, keyed)
        return series


_AXES: weakref.WeakKeyDictionary[Hashable, PyTree] = weakref.WeakKeyDictionary()  # by traced build


class Inputs(NamedTuple):
    """What each observation's law depends on, besides θ."""

    values: PyTree  # with a leading axis: of the observations, or of the distinct values
    places: Array | None = None  # each observation's place among those, where they are few
    complete: Array | None = None  # an observation without holes for each of those, if all have one


def count_laws(inputs: Inputs | None) -> int:
    """Return how many sets of parameters the inputs ask for."""
    return 1 if inputs is None else len(jax.tree.leaves(inputs.values)[0])


class Observed(NamedTuple):
    """A sample, as a model sees it."""

    x: PyTree  # (N, d_1, …, d_M); for a `Density`, any pytree with a leading axis N
    weights: Array  # (N,), and zero for an empty observation
    holes: tuple[Holes, ...]
    inputs: Inputs | None

    @property
    def n_values(self) -> int:
        """The count of numbers in x."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x))


@functools.partial(jax.tree_util.register_dataclass, data_fields=["params"], meta_fields=["axes"])
@dataclasses.dataclass(frozen=True)
class Each:
    """Parameters that may differ from one input to the next."""

    params: PyTree  # `Params` or `ExtendedParams`
    axes: PyTree  # for `vmap`: 0 for a leaf that has a leading axis, None for one that is shared

    def at(self, index: Array | None) -> "Each":
        """Select the parameters of these inputs."""
        if index is None:
            return self
        pairs = zip(jax.tree.leaves(self.params), _flat(self.axes), strict=True)
        leaves = [a if axis is None else a.at[index].get(mode="clip") for a, axis in pairs]
        return Each(jax.tree.unflatten(jax.tree.structure(self.params), leaves), self.axes)

    def map(self, function: Callable[..., PyTree], count: int, *others: PyTree) -> PyTree:
        """`function(params, *others)` for each of `count` inputs. Shared leaves are used once."""
        axes = (self.axes, *[0] * len(others))
        return jax.vmap(function, axes, axis_size=count)(self.params, *others)

    def _shared(self, sample: Observed) -> tuple[AnyParams, Array] | None:
        """Where at most the mean varies, return parameters that all share and data for those."""
        if not only_mean_varies(self.axes):
            return None
        if self.axes.mean is None:
            return self.params, sample.x
        assert sample.inputs is not None
        means = self.at(sample.inputs.places).params.mean
        # A mean that is NaN must not pass for a missing cell.
        residuals = sample.x - jnp.where(jnp.isnan(means), jnp.inf, means)
        return with_separable(self.params, mean=jnp.zeros_like(means[0])), residuals

    def distances(self, sample: Observed) -> tuple[Distances, Array]:
        """Return each observation's distances and its ν. Every array has shape (N,)."""
        x, _, holes, inputs = sample

        def of_all(params: AnyParams, x: Array, holes: tuple[Holes, ...]) -> PyTree:
            results = measure(params, x, holes), params.nu
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, x.shape[:1]), results)

        if (shared := self._shared(sample)) is not None:
            return of_all(*shared, holes)
        assert inputs is not None
        if inputs.places is not None:  # a few passes in the fast layout beat one in the slow
            passes = self.map(functools.partial(of_all, x=x, holes=holes), count_laws(inputs))
            return jax.tree.map(lambda leaf: leaf[inputs.places, jnp.arange(len(x))], passes)

        def of_one(params: AnyParams, cells: Array) -> PyTree:
            return of_all(params, cells[None], find_holes(cells[None], cells.size, widest(holes)))

        return jax.tree.map(lambda leaf: leaf[:, 0], self.map(of_one, len(x), x))

    def log_densities(self, sample: Observed) -> Array:
        if (shared := self._shared(sample)) is not None:
            return log_densities(*shared, sample.holes)
        return jax.vmap(Distances.log_density)(*self.distances(sample))

    def log_likelihood(self, sample: Observed) -> Array:
        if sample.inputs is None:  # this has a faster gradient
            return weighted_log_density(self.params, sample.x, sample.weights, sample.holes)
        return (sample.weights * self.log_densities(sample)).sum()


def _flat(axes: PyTree) -> list[int | None]:
    return jax.tree.leaves(axes, is_leaf=lambda axis: axis is None)


def only_mean_varies(axes: PyTree) -> bool:
    """Whether the scatter and ν are the same for all inputs. The mean is the first leaf."""
    return all(axis is None for axis in _flat(axes)[1:])


class Family(NamedTuple):
    """Each observation has the package's law, with the parameters `build(θ, its inputs)`.

    In a series, the values of `Inputs` are `Steps`, and `build` gets the state with the inputs.
    """

    build: Closure
    recursion: Recursion | None = None

    def arguments(self, theta: Array, inputs: Inputs) -> PyTree:
        """Return what `build` gets beside θ, with a leading axis."""
        if self.recursion is None:
            return inputs.values
        return self.recursion.states(theta, inputs.values)[0], inputs.values.inputs

    def axes(self, theta: Array, inputs: Inputs | None) -> PyTree:
        """Mark with 0 the leaves that depend on the inputs, and the others with None."""
        leaves, structure = jax.tree.flatten(self.build.result)
        if inputs is None:
            return jax.tree.unflatten(structure, [None] * len(leaves))

        def axis(number: int) -> int | None:
            def leaf(theta: Array, values: PyTree) -> Array:
                return jax.tree.leaves(self.build(theta, values))[number]

            try:  # `vmap` refuses to leave a leaf unbatched that depends on the inputs
                jax.eval_shape(jax.vmap(leaf, (None, 0), None), theta, arguments)
            except ValueError:
                return 0
            return None

        if (program := self.build.program) not in _AXES:
            arguments = jax.eval_shape(self.arguments, theta, inputs)
            _AXES[program] = jax.tree.unflatten(structure, map(axis, range(len(leaves))))
        return _AXES[program]

    def each(self, theta: Array, inputs: Inputs | None) -> Each:
        """Build the parameters for each of `inputs.values`."""
        if inputs is None:
            return Each(params := self.build(theta, None), jax.tree.map(lambda _: None, params))
        axes = self.axes(theta, inputs)
        return Each(
            jax.vmap(self.build, (None, 0), axes)(theta, self.arguments(theta, inputs)), axes
        )

    def log_densities(self, theta: Array, sample: Observed) -> Array:
        return self.each(theta, sample.inputs).log_densities(sample)

    def log_likelihood(self, theta: Array, sample: Observed) -> Array:
        return self.each(theta, sample.inputs).log_likelihood(sample)

    def draw(self, key: Array, theta: Array, n: int, inputs: Inputs | None) -> Array:
        if inputs is None:
            return draw(key, self.build(theta, None), n)
        if self.recursion is not None:
            return self.continued(key, theta, self.recursion.initial(theta), inputs.values)
        each = self.each(theta, inputs).at(inputs.places)
        return each.map(lambda params, key: draw(key, params, 1)[0], n, jax.random.split(key, n))

    def continued(self, key: Array, theta: Array, state: PyTree, steps: Steps) -> Array:
        """Simulate a series from this state, with the inputs and beginnings of these steps."""
        assert self.recursion is not None

        def draw_one(key: Array, arguments: PyTree) -> Array:
            return draw(key, self.build(theta, arguments), 1)[0]

        keyed = steps._replace(x=jax.random.split(key, len(steps.begins)))
        return self.recursion.simulate(theta, state, draw_one, keyed)


def parameters_of(law: Family, inputs: Inputs | None, theta: Array) -> Each:
    """`Family.each` with θ last, for `jax.tree_util.Partial`."""
    return law.each(theta, inputs)


class Density(NamedTuple):
    """Any law, known by `log_prob(θ, one observation, its inputs)`."""

    log_prob: Closure

    def log_densities(self, theta: Array, sample: Observed) -> Array:
        inputs = sample.inputs and sample.inputs.values
        return jax.vmap(self.log_prob, (None, 0, 0))(theta, sample.x, inputs)

    def log_likelihood(self, theta: Array, sample: Observed) -> Array:
        return (sample.weights * self.log_densities(theta, sample)).sum()


Law = Family | Density
