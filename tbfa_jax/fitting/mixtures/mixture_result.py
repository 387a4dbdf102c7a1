"""A fitted mixture, what it says of new data, and the statistics of its groups for summaries."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_key
from tbfa_jax.model.density import log_prob
from tbfa_jax.model.params import Params, variances
from tbfa_jax.model.sampling import sample
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import exportable
from tbfa_jax.solver.result import Status, log_size, penalised


@compiled(once=True)
def _bayes_rule(proportions: Array, log_densities: list[Array]) -> tuple[Array, Array]:
    """Return the responsibilities, (..., K), and the mixture's log-density from the components'."""
    pairs = zip(log_densities, jnp.log(proportions), strict=True)
    log_joint = jnp.stack([log_density + log_prior for log_density, log_prior in pairs], -1)
    return jax.nn.softmax(log_joint, -1), jax.nn.logsumexp(log_joint, -1)


@stored
@exportable
class MixtureFit(NamedTuple):
    """The density Σ_k π_k f(x | θ_k), with the components sorted by falling proportion.

    Attributes:
        proportions: π, (K,).
        components: One `Params` per component, in the form of `identify`.
        responsibilities: Each observation's probability of each component, (N, K).
        log_likelihood: Of these parameters, constants included.
        status: A `Status`, as an integer array.
        collapsed: A mask of the components that made the status `DEGENERATE`, (K,): empty ones,
            and those that fell onto a few observations or onto a subspace.
        n_iter: The number of steps of the best start.
        trace: Its log-likelihood after 0, 1, … steps, where the first entry is a lower bound.
        n_obs: The sum of the weights.
        n_parameters: The number of free parameters.
        entropy: −Σ_n w_n Σ_k r_nk ln r_nk of the responsibilities.
        at_floor: Per mode, a mask of the uniquenesses at their floor, with a leading axis K.
    """

    proportions: Array
    components: tuple[Params, ...]
    responsibilities: Array
    log_likelihood: Array
    status: Array
    collapsed: Array
    n_iter: Array
    trace: Array
    n_obs: Array
    n_parameters: Array
    entropy: Array
    at_floor: tuple[Array, ...]

    @property
    def bic(self) -> Array:
        """−2 log_likelihood + n_parameters · ln n_obs."""
        return penalised(self.log_likelihood, self.n_parameters, log_size(self.n_obs))

    @property
    def icl(self) -> Array:
        """BIC + 2 entropy, which also asks that the components be well separated."""
        return self.bic + 2 * self.entropy

    @property
    def labels(self) -> Array:
        """Each observation's most probable component, (N,)."""
        return self.responsibilities.argmax(-1)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def _posterior(self, x: ArrayLike, max_missing: int | None) -> tuple[Array, Array]:
        log_densities = [log_prob(params, x, max_missing=max_missing) for params in self.components]
        return _bayes_rule(self.proportions, log_densities)

    def log_prob(self, x: ArrayLike, *, max_missing: int | None = None) -> Array:
        """Return the mixture's log-density, with the leading shape of x, (..., d_1, …, d_M)."""
        _, log_density = self._posterior(x, max_missing)
        return log_density

    def predict_proba(self, x: ArrayLike, *, max_missing: int | None = None) -> Array:
        """Return each new observation's probability of each component, (..., K)."""
        responsibilities, _ = self._posterior(x, max_missing)
        return responsibilities

    def predict(self, x: ArrayLike, *, max_missing: int | None = None) -> Array:
        """Return each new observation's most probable component, or −1 where its density is NaN."""
        chances = self.predict_proba(x, max_missing=max_missing)
        return jnp.where(jnp.isnan(chances).any(-1), -1, chances.argmax(-1))

    def sample(self, key: Array, n: int) -> tuple[Array, Array]:
        """Draw n observations, (n, d_1, …, d_M), and return them with their components, (n,)."""
        label_key, *component_keys = jax.random.split(as_key(key), 1 + len(self.components))
        pairs = zip(component_keys, self.components, strict=True)
        draws = jnp.stack([sample(component_key, params, n) for component_key, params in pairs])
        labels = jax.random.categorical(label_key, jnp.log(self.proportions), shape=(n,))
        return draws[labels, jnp.arange(n)], labels


@stored
@exportable
class MixtureStarts(NamedTuple):
    """Where each of the S starts of `fit_mixture` ended. The first is that of any `init_labels`.

    Attributes:
        log_likelihood: (S,).
        status: Each one's `Status`, (S,).
        labels: Each observation's most probable component, (S, N).
        at_best: A mask of the sound starts that ended at the best log-likelihood, (S,): within
            0.01, or 100 `tol` if that is more, plus rounding errors.

    Example:
        >>> groups, key = x.at[:50].add(30), jax.random.key(0)
        >>> mixture, starts = tbfa.fit_mixture(groups, (2, 1), 2, key=key, return_starts=True)
        >>> starts.labels.shape, bool(starts.n_at_best > 1)
        ((5, 200), True)
    """

    log_likelihood: Array
    status: Array
    labels: Array
    at_best: Array

    @property
    def n_at_best(self) -> Array:
        """How many starts reached the best maximum."""
        return self.at_best.sum(-1)


def under_own_component(
    measure: Callable[[Params, np.ndarray], Tensor],
    mixture: MixtureFit,
    x: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """Return `measure(params, x)` of each observation, at the component that `groups` gives it."""
    by_component = np.stack([measure(params, x) for params in mixture.components])
    return by_component[groups, np.arange(len(x))]


def membership(chances: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's weighted number of members and their mean responsibility, both (K,).

    `chances` are the responsibilities, (N, K). An observation is a member where its own is largest.
    """
    groups, count = chances.argmax(1), chances.shape[1]
    members = np.bincount(groups, weights, count)
    certainty = np.bincount(groups, weights * chances.max(1), count)
    return members, certainty / np.where(members > 0, members, np.nan)


def _cell_scatters(params: Params) -> np.ndarray:
    """Return the diagonal of the scatter, (p,)."""
    return functools.reduce(np.kron, [np.asarray(variances(mode)) for mode in params.modes])


def separation(mixture: MixtureFit) -> tuple[np.ndarray, np.ndarray]:
    """Return the means, (K, p), and each cell's scatter between them over that within, (p,)."""
    means = np.stack([np.asarray(params.mean, float).ravel() for params in mixture.components])
    proportions = np.asarray(mixture.proportions, float)
    within = np.stack([_cell_scatters(params) for params in mixture.components])
    between = proportions @ (means - proportions @ means) ** 2
    return means, between / (proportions @ within)
