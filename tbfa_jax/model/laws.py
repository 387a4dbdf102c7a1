"""A user's model as a function of one vector θ: the two kinds of law that it may have."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances, log_densities, measure, weighted_log_density
from tbfa_jax.model.extended import with_separable
from tbfa_jax.model.missing import Holes, find_holes, widest
from tbfa_jax.model.params import Params
from tbfa_jax.model.sampling import draw
from tbfa_jax.runtime.closures import Closure

_AXES: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # of each traced build


class Inputs(NamedTuple):
    """What each observation's law depends on, besides θ."""

    values: Any  # a pytree with a leading axis: of the observations, or of the distinct values
    places: Array | None = None  # each observation's place among those, where they are few
    complete: Array | None = None  # an observation without holes for each of those, if all have one


class Observed(NamedTuple):
    """A sample, as a model sees it."""

    x: Array  # (N, d_1, …, d_M)
    weights: Array  # (N,), and zero for an empty observation
    holes: tuple[Holes, ...]
    inputs: Inputs | None


class Each(NamedTuple):
    """Parameters that may differ from one input to the next."""

    params: Any  # `Params` or `ExtendedParams`
    axes: Any  # for `vmap`: 0 for a leaf that has a leading axis, None for one that is shared

    def at(self, index: Array | None) -> "Each":
        """Those of these inputs."""
        if index is None:
            return self
        pairs = zip(jax.tree.leaves(self.params), self.flat_axes(), strict=True)
        leaves = [a if axis is None else a.at[index].get(mode="clip") for a, axis in pairs]
        return Each(jax.tree.unflatten(jax.tree.structure(self.params), leaves), self.axes)

    def flat_axes(self) -> list[int | None]:
        return jax.tree.leaves(self.axes, is_leaf=lambda axis: axis is None)

    def map(self, function: Callable[..., Any], count: int, *others: Any) -> Any:
        """`function(params, *others)` for each of `count` inputs. Shared leaves are used once."""
        axes = (self.axes, *[0] * len(others))
        return jax.vmap(function, axes, axis_size=count)(self.params, *others)


class Family(NamedTuple):
    """Each observation has the package's law, with the parameters `build(θ, its inputs)`."""

    build: Closure

    def _axes(self, theta: Array, values: Any) -> Any:
        """Which leaves depend on the inputs. `vmap` refuses to leave such a one unbatched."""
        leaves, structure = jax.tree.flatten(self.build.result)

        def axis(number: int) -> int | None:
            def leaf(theta: Array, own: Any) -> Array:
                return jax.tree.leaves(self.build(theta, own))[number]

            try:
                jax.eval_shape(jax.vmap(leaf, (None, 0), None), theta, values)
            except ValueError:
                return 0
            return None

        if (program := self.build.program) not in _AXES:
            _AXES[program] = jax.tree.unflatten(structure, map(axis, range(len(leaves))))
        return _AXES[program]

    def each(self, theta: Array, inputs: Inputs | None) -> Each:
        """The parameters of each of `inputs.values`."""
        if inputs is None:
            return Each(params := self.build(theta, None), jax.tree.map(lambda _: None, params))
        axes = self._axes(theta, inputs.values)
        return Each(jax.vmap(self.build, (None, 0), axes)(theta, inputs.values), axes)

    def _shared(self, each: Each, sample: Observed) -> tuple[Params, Array] | None:
        """Where at most the mean varies: parameters that all share, and the data for those."""
        if any(axis is not None for axis in each.flat_axes()[1:]):
            return None
        if each.axes.mean is None:
            return each.params, sample.x
        assert sample.inputs is not None
        means = each.at(sample.inputs.places).params.mean
        return with_separable(each.params, mean=jnp.zeros_like(means[0])), sample.x - means

    def distances(self, theta: Array, sample: Observed) -> tuple[Distances, Array]:
        """Those of each observation, and its ν. Every array has shape (N,)."""
        each, (x, _, holes, inputs), n = self.each(theta, sample.inputs), sample, len(sample.x)

        def of_all(params: Params, x: Array, holes: Any) -> Any:
            found = measure(params, x, holes), params.nu
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, x.shape[:1]), found)

        if (shared := self._shared(each, sample)) is not None:
            return of_all(*shared, holes)
        assert inputs is not None
        if inputs.places is not None:  # a few passes in the fast layout beat one in the slow
            count = len(jax.tree.leaves(inputs.values)[0])
            found = each.map(functools.partial(of_all, x=x, holes=holes), count)
            return jax.tree.map(lambda leaf: leaf[inputs.places, jnp.arange(n)], found)

        def of_one(params: Params, own: Array) -> Any:
            return of_all(params, own[None], find_holes(own[None], own.size, widest(holes)))

        return jax.tree.map(lambda leaf: leaf[:, 0], each.map(of_one, n, x))

    def log_densities(self, theta: Array, sample: Observed) -> Array:
        if (shared := self._shared(self.each(theta, sample.inputs), sample)) is not None:
            return log_densities(*shared, sample.holes)
        return jax.vmap(Distances.log_density)(*self.distances(theta, sample))

    def log_likelihood(self, theta: Array, sample: Observed) -> Array:
        if sample.inputs is None:  # this has a faster gradient
            return weighted_log_density(self.build(theta, None), *sample[:3])
        return (sample.weights * self.log_densities(theta, sample)).sum()

    def draw(self, key: Array, theta: Array, n: int, inputs: Inputs | None) -> Array:
        if inputs is None:
            return draw(key, self.build(theta, None), n)
        each = self.each(theta, inputs).at(inputs.places)
        return each.map(lambda params, key: draw(key, params, 1)[0], n, jax.random.split(key, n))


class Density(NamedTuple):
    """Any law, known by `log_prob(θ, one observation, its inputs)`."""

    log_prob: Closure

    def log_densities(self, theta: Array, sample: Observed) -> Array:
        inputs = sample.inputs and sample.inputs.values
        return jax.vmap(self.log_prob, (None, 0, 0))(theta, sample.x, inputs)

    def log_likelihood(self, theta: Array, sample: Observed) -> Array:
        return (sample.weights * self.log_densities(theta, sample)).sum()


Law = Family | Density
