"""The likelihood of a model whose Jacobian is too large to hold, by products with it.

That is so where a mode is long, or each observation has its own scatter or ν. The law's derivatives
come from autodiff, for a few directions at a time. Their programs depend on the shapes of the data
and of the parameters, and not on the user's function. They take a `ParamsByInput`.
Its `changes` have a further leading axis K, of the directions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.change import information_of_change
from tbfa_jax.custom.likelihood.expansion import (
    MEAN,
    SCATTER,
    TAILS,
    Likelihood,
    LikelihoodExpansion,
    ModelObjective,
    symmetric,
)
from tbfa_jax.model.extended import ExtendedParams, with_separable
from tbfa_jax.model.laws import (
    Family,
    Inputs,
    ModelSample,
    ParamsByInput,
    count_laws,
    parameters_of,
)
from tbfa_jax.model.missing import widest
from tbfa_jax.numerics.backends import Backend, Tensor
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree

_CHEAP_HESSIAN = 2**26  # entries of θ times numbers in the data, which take about a second


def _information_terms(
    parameters: ParamsByInput, change: ParamsByInput, sample: ModelSample
) -> Array:
    """Return each observation's weighted information of one change, (N,)."""

    def of_laws(
        parameters: ParamsByInput, change: ParamsByInput, count: int, cells: Array | None
    ) -> Array:
        pairs = ParamsByInput(
            (parameters.params, change.params), (parameters.axes, parameters.axes)
        )
        return pairs.map(
            lambda pair, cells: information_of_change(pair[0], pair[1], cells), count, cells
        )

    # First as if no cell were missing, once for each law. Then again for the rows that lack some.
    n, places = len(sample.x), None if sample.inputs is None else sample.inputs.places
    values = of_laws(parameters, change, count_laws(sample.inputs), None)
    values = jnp.broadcast_to(values, (n,)) if places is None else values[places]
    for group in sample.missing_cells:
        rows = jnp.arange(n) if group.rows is None else group.rows
        laws = rows if places is None else group.take(places)
        incomplete = of_laws(parameters.at(laws), change.at(laws), len(rows), group.cells)
        values = values.at[rows].set(incomplete, mode="drop")
    return sample.weights * values


@compiled()
def _value(parameters: ParamsByInput, sample: ModelSample) -> Array:
    return parameters.log_likelihood(sample)


@compiled()
def _value_and_slope(
    parameters: ParamsByInput, sample: ModelSample
) -> tuple[Array, ParamsByInput, Array]:
    """Return the log-likelihood, its gradient in the parameters, and the robust weights."""
    (delta, _, size), nu = parameters.distances(sample)
    value, slope = jax.value_and_grad(ParamsByInput.log_likelihood)(parameters, sample)
    return value, slope, expected_weight(delta, 1 / nu, size)


@compiled()
def _times_information(
    parameters: ParamsByInput, changes: ParamsByInput, sample: ModelSample
) -> ParamsByInput:
    """Return the information times each change, as the gradient of half its quadratic form."""
    half_form = jax.grad(lambda change: _information_terms(parameters, change, sample).sum() / 2)
    return jax.vmap(half_form)(changes)


@compiled()
def _information_by_observation(
    parameters: ParamsByInput, changes: ParamsByInput, sample: ModelSample
) -> Array:
    """Return each observation's weighted information of each change, (K, N)."""
    return jax.vmap(_information_terms, (None, 0, None))(parameters, changes, sample)


@compiled()
def _times_curvature(
    parameters: ParamsByInput, changes: ParamsByInput, sample: ModelSample
) -> ParamsByInput:
    """Return minus the Hessian in the parameters times each change."""
    descent = jax.grad(lambda parameters: -parameters.log_likelihood(sample))
    return jax.vmap(lambda change: jax.jvp(descent, (parameters,), (change,))[1])(changes)


@compiled()
def _scores(parameters: ParamsByInput, changes: ParamsByInput, sample: ModelSample) -> Array:
    """Return what each change does to each observation's log-density, (K, N)."""

    def log_densities(parameters: ParamsByInput) -> Array:
        return parameters.log_densities(sample)

    return jax.vmap(lambda change: jax.jvp(log_densities, (parameters,), (change,))[1])(changes)


@compiled()
def roles_in_family(law: Family, inputs: Inputs | None, theta: Array) -> Array:
    """Return `MEAN`, `SCATTER` or `TAILS` for each entry of θ, without forming the Jacobian.

    An entry changes a part of the law if it changes a random sum over that part.
    """
    params, pull_back = jax.vjp(lambda theta: law.each(theta, inputs).params, theta)
    rng, zeros = np.random.default_rng(0), jax.tree.map(jnp.zeros_like, params)
    probe = jax.tree.map(lambda leaf: rng.uniform(1, 2, leaf.shape).astype(leaf.dtype), params)
    (of_scatter,) = pull_back(with_separable(probe, mean=zeros.mean, nu=zeros.nu))
    (of_nu,) = pull_back(with_separable(zeros, nu=probe.nu))
    return jnp.where(of_nu != 0, TAILS, jnp.where(of_scatter != 0, SCATTER, MEAN)).astype("int32")


class ByProducts(Likelihood):
    """The likelihood of a `Family`, whose matrices come from products with a few directions."""

    def __init__(self, objective: ModelObjective, size: int, backend: Backend) -> None:
        super().__init__(jax.device_put(objective), backend)
        assert isinstance(objective.law, Family)
        self.law, sample = objective.law, self.sample
        self.stage = Partial(parameters_of, self.law, sample.inputs)
        self.hessian_is_cheap = size * sample.n_values <= _CHEAP_HESSIAN
        # About the entries in one direction's temporaries, which set how many run together.
        params, n, width = self.law.build.result, len(sample.x), widest(sample.missing_cells)
        one_law = sum(leaf.size for leaf in jax.tree.leaves(params))
        dense = params.mean.size**2 if isinstance(params, ExtendedParams) else 0
        self.work_of_laws = n + dense + one_law * count_laws(sample.inputs)
        self.work_of_missing_cells = one_law * n * width
        self.work_of_data = sample.n_values + n * width**2

    def value(self, theta: Tensor) -> Tensor:
        return self.backend.receive(_value(first_stage.evaluate(self.stage, theta), self.sample))

    def expand(self, theta: Tensor) -> LikelihoodExpansion:
        return _ProductExpansion(self, theta)

    def roles(self, theta: Tensor) -> Tensor:
        return self.backend.receive(roles_in_family(self.law, self.sample.inputs, theta))


class _ProductExpansion(LikelihoodExpansion):
    def __init__(self, likelihood: ByProducts, theta: Tensor) -> None:
        self.likelihood, self.backend, self.theta = likelihood, likelihood.backend, theta
        self.stage, self.sample = likelihood.stage, likelihood.sample
        self.complete = self.sample._replace(missing_cells=())  # as if no cell were missing
        self.parameters = first_stage.evaluate(self.stage, theta)
        value, self.slope, tau = _value_and_slope(self.parameters, self.sample)
        slopes = jax.tree.map(lambda leaf: leaf[None], self.backend.receive(self.slope))
        gradients = first_stage.pull(self.stage, theta, slopes)
        self.value, self.tau, (self.gradient,) = self.backend.receive((value, tau, gradients))

    def _in_second_stage(
        self, program: Callable[..., PyTree], directions: Tensor, sample: ModelSample
    ) -> PyTree:
        """Run one of the programs above on the changes Jv, for the rows v of `directions`."""
        _, changes = first_stage.push(self.stage, self.theta, directions)
        return program(self.parameters, changes, sample)

    def _products(
        self,
        program: Callable[..., ParamsByInput],
        directions: Tensor,
        sample: ModelSample,
        entries: int,
    ) -> Tensor:
        """Return J'MJv for each direction v, where the program multiplies by M."""

        def of_block(block: Tensor) -> Array:
            images = self._in_second_stage(program, block, sample)
            return first_stage.pull(self.stage, self.theta, images)

        return self.backend.in_blocks(of_block, directions, entries)

    def information(self, basis: Tensor) -> Tensor:
        work = self.likelihood.work_of_laws
        return symmetric(self._products(_times_information, basis.T, self.complete, work) @ basis)

    def information_along(self, columns: Tensor, estimates: Tensor) -> Tensor:
        """Return each column's information as a sum of squares, (K,).

        The estimates are products, which come from a gradient, in which rounding need not cancel.
        """
        return self.information_by_observation(columns).sum(1)

    def information_of_seen(self, basis: Tensor) -> Tensor:
        work = self.likelihood.work_of_laws + self.likelihood.work_of_missing_cells
        return symmetric(self._products(_times_information, basis.T, self.sample, work) @ basis)

    def information_by_observation(self, basis: Tensor) -> Tensor:
        return self.backend.in_blocks(
            lambda block: self._in_second_stage(_information_by_observation, block, self.complete),
            basis.T,
            self.likelihood.work_of_laws,
        )

    def bend(self, basis: Tensor) -> Tensor:
        work = self.likelihood.work_of_laws
        images = first_stage.second_derivative(self.stage, self.theta, self.slope, basis.T, work)
        return -symmetric(self.backend.receive(images) @ basis)

    def _times_curvature(self, directions: Tensor) -> Tensor:
        return self._products(
            _times_curvature, directions, self.sample, self.likelihood.work_of_data
        )

    def law_curvature(self, basis: Tensor) -> Tensor:
        return symmetric(self._times_curvature(basis.T) @ basis)

    def times_law_curvature(self, basis: Tensor, wanted: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the product without forming the matrix, since a step needs far fewer than D."""
        return lambda vector: self._times_curvature((basis @ vector)[None])[0] @ basis

    def scores(self) -> Tensor:
        return self.backend.in_blocks(
            lambda block: self._in_second_stage(_scores, block, self.sample),
            self.identity(),
            self.likelihood.work_of_data,
        )
