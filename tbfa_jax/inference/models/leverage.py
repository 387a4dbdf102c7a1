"""What a few clusters, or a few observations, hold of a model's information.

With inputs, a parameter may rest on a small part of the sample. The scores of that part are then
too small at the estimates. With I_g the information of cluster g, its leverage is I_g I⁻¹.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.inference.models.change import information_of_change
from tbfa_jax.inference.models.expansion import Expansion
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree, take

_TERMS = 40  # of the binomial series, which leave 1e-8 at a leverage of 2/3
# Two equal clusters each hold half of a variance. One that holds more than this stands alone.
_MOST_SHARE = 0.6


@compiled()
def corrected_sums(
    law: Family, theta: Array, sample: Observed, clusters: Array, sums: Array, root: Array
) -> Array:
    """Return Bell and McCaffrey's (1 − I_g I⁻¹)^-½ s_g, for sums (D, G) and I⁻¹ = root root'."""
    assert sample.inputs is not None
    values, places = sample.inputs.values, sample.inputs.places
    values = values if places is None else take(values, places)

    def of_one(direction: Array, inputs: PyTree) -> Array:
        params, change = jax.jvp(lambda theta: law.build(theta, inputs), (theta,), (direction,))
        return information_of_change(params, change)

    times_information = jax.grad(
        lambda each: sample.weights @ jax.vmap(of_one)(each.T[clusters], values) / 2
    )

    def add(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        term = times_information(root @ (root.T @ last[1])) * (1 - 1 / (2 * k))
        return (last[0] + term, term), None

    return loops.scan(add, (sums, sums), jnp.arange(1, _TERMS, dtype=sums.dtype))[0][0]


def rests_on_one(here: Expansion, dependence: Dependence, influence: Tensor) -> Tensor:
    """Mark those of K estimates that owe most of their variance to one cluster or observation.

    Column k of `influence`, (D, K), is I⁻¹ times the gradient of estimate k.
    """
    backend, size = here.backend, len(influence)
    counts = backend.xp.maximum(backend.xp.asarray(dependence.counts), 1)

    def is_alone(rows: Tensor) -> Tensor:
        parts = here.information_of_each(rows.T)
        if dependence.clusters is None:  # a row that counts twice is two observations
            largest = (parts / counts[None]).max(1)
        else:
            largest = backend.sum_by(dependence.clusters, parts).max(1)
        return largest > _MOST_SHARE * parts.sum(1)

    # Blocks of D directions take no more memory than the Jacobian does.
    return backend.in_blocks_of(size, is_alone, influence.T)
