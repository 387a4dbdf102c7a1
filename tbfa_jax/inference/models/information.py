"""The information of a user's model, its scores and its Hessian, all by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.models.change import information_of_change
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.laws import Each, Family, Inputs, Law, Observed
from tbfa_jax.model.missing import Holes, widest
from tbfa_jax.numerics.columns import images_of_basis


def _of_each(each: Each, change: Each, count: int, cells: Array | None = None) -> Array:
    both = Each((each.params, change.params), (each.axes, each.axes))
    return both.map(
        lambda pair, cells: information_of_change(pair[0], pair[1], cells), count, cells
    )


def information_form(
    law: Family, theta: Array, holes: tuple[Holes, ...], inputs: Inputs | None, n: int
) -> Callable[[Array], Array]:
    """The function that gives v'I_n v of a change v in θ, for each of n observations."""
    axes = law.each(theta, inputs).axes
    params, linear = jax.linearize(lambda theta: law.each(theta, inputs).params, theta)
    each, index = Each(params, axes), None if inputs is None else inputs.places
    count = 1 if inputs is None else len(jax.tree.leaves(inputs.values)[0])

    def form(direction: Array) -> Array:
        change = Each(linear(direction), axes)
        values = _of_each(each, change, count)
        values = jnp.broadcast_to(values, (n,)) if index is None else values[index]
        for group in holes:
            rows = jnp.arange(n) if group.rows is None else group.rows
            own = rows if index is None else group.take(index)
            incomplete = _of_each(each.at(own), change.at(own), len(rows), group.cells)
            values = values.at[rows].set(incomplete, mode="drop")
        return values

    return form


def work_of(law: Family, holes: tuple[Holes, ...], inputs: Inputs | None, n: int) -> int:
    """About the entries of the temporaries in one call of that function."""
    size = sum(leaf.size for leaf in jax.tree.leaves(law.build.result))
    count = 1 if inputs is None else len(jax.tree.leaves(inputs.values)[0])
    dense = law.build.result.mean.size**2 * isinstance(law.build.result, ExtendedParams)
    return n + dense + size * (count + n * widest(holes))


def fisher_matrix(
    law: Family, theta: Array, weights: Array, holes: tuple[Holes, ...], inputs: Inputs | None
) -> Array:
    """Σ_n w_n J_n' I_n J_n, (D, D), where J_n is the Jacobian of observation n's parameters."""
    form = information_form(law, theta, holes, inputs, len(weights))
    product = jax.grad(lambda direction: weights @ form(direction) / 2)
    matrix = images_of_basis(product, theta, work_of(law, holes, inputs, len(weights)))
    return (matrix + matrix.T) / 2


def _data_work(sample: Observed) -> int:
    return sample.x.size + len(sample.x) * widest(sample.holes) ** 2


def scores(law: Law, theta: Array, sample: Observed) -> Array:
    """Each observation's gradient, (D, N). That of one without weight is zero."""
    _, linear = jax.linearize(lambda theta: law.log_densities(theta, sample), theta)
    found = images_of_basis(linear, theta, _data_work(sample))
    return jnp.where(sample.weights[None] > 0, found, 0)


def observed_information(law: Law, theta: Array, sample: Observed) -> tuple[Array, Array]:
    """The log-likelihood's gradient, and minus its Hessian."""
    gradient, linear = jax.linearize(jax.grad(lambda own: law.log_likelihood(own, sample)), theta)
    matrix = images_of_basis(linear, theta, _data_work(sample))
    return gradient, -(matrix + matrix.T) / 2


def information_matrix(law: Law, theta: Array, sample: Observed) -> Array:
    """Fisher's information of this sample; outside the family, the outer products of its scores.

    Both are singular in exactly the directions that leave the law as it is, at any θ.
    """
    if isinstance(law, Family):
        return fisher_matrix(law, theta, sample.weights, sample.holes, sample.inputs)
    own = scores(law, theta, sample)
    return (own * sample.weights[None]) @ own.T
