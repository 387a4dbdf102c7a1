"""What a few clusters, or a few observations, hold of a model's information.

With inputs, a parameter may rest on a small part of the sample. The scores of that part are then
too small at the estimates. With I_g the information of cluster g, its leverage is I_g I⁻¹.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.inference.models.change import information_of_change
from tbfa_jax.inference.models.information import information_form, work_of
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.numerics.columns import images_of_basis
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import take

_TERMS = 40  # of the binomial series, which leave 1e-8 at a leverage of 2/3
# Two equal clusters each hold half of a variance. One that holds more than this stands alone.
_MOST_SHARE = 0.6


def corrected_sums(
    law: Family, theta: Array, sample: Observed, clusters: Array, sums: Array, root: Array
) -> Array:
    """(1 − I_g I⁻¹)^-½ s_g, after Bell and McCaffrey, for sums (D, G) and I⁻¹ = root root'."""
    assert sample.inputs is not None
    values, index = sample.inputs.values, sample.inputs.places
    values = values if index is None else take(values, index)

    def of_one(direction: Array, own: Array) -> Array:
        params, change = jax.jvp(lambda theta: law.build(theta, own), (theta,), (direction,))
        return information_of_change(params, change)

    times_information = jax.grad(
        lambda each: sample.weights @ jax.vmap(of_one)(each.T[clusters], values) / 2
    )

    def add(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        term = times_information(root @ (root.T @ last[1])) * (1 - 1 / (2 * k))
        return (last[0] + term, term), None

    return loops.scan(add, (sums, sums), jnp.arange(1, _TERMS, dtype=sums.dtype))[0][0]


def rests_on_one(
    law: Family, theta: Array, sample: Observed, dependence: Dependence, influence: Array
) -> Array:
    """Which of K estimates owe most of their variance to one cluster, or to one observation.

    Row k of `influence`, (K, D), is I⁻¹ times the gradient of estimate k.
    """
    n, clusters = len(sample.x), dependence.clusters
    form = information_form(law, theta, (), sample.inputs, n)

    def is_alone(unit: Array) -> Array:
        parts = sample.weights * form(unit @ influence)
        if clusters is None:  # a row that counts twice is two observations
            return (parts / jnp.maximum(dependence.counts, 1)).max() > _MOST_SHARE * parts.sum()
        return jnp.zeros_like(parts).at[clusters].add(parts).max() > _MOST_SHARE * parts.sum()

    return images_of_basis(is_alone, influence[:, 0], work_of(law, (), sample.inputs, n))
