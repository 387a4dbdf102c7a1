"""Fit a stated structure, and its baseline model, as any user's model is fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.estimation.models.binding import Bound, as_vector_function, bind, under_design
from tbfa_jax.estimation.models.fit import TOL, ModelFit, fit_model
from tbfa_jax.estimation.models.newton import Objective
from tbfa_jax.estimation.structures.described import describe
from tbfa_jax.estimation.structures.entries import params_of
from tbfa_jax.estimation.structures.start import start_of
from tbfa_jax.estimation.structures.stated import Structure
from tbfa_jax.estimation.structures.ties import Ties, ties_of
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.inference.models.covariance import model_covariance
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled

_MAX_ITER = 500


class Grouped(NamedTuple):
    """A sample in groups, and how it was drawn."""

    x: Any
    groups: np.ndarray  # numbered from 0
    sampling_weights: np.ndarray | None
    clusters: np.ndarray | None

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def is_simple(self) -> bool:
        return self.sampling_weights is None and self.clusters is None

    def bound(self, build: Callable[..., Params], theta: Any) -> tuple[Bound, Dependence]:
        """For `build(theta, group=0)`."""
        groups = self.groups if self.n_groups > 1 else None
        found = bind(build, None, theta, self.x, groups, sampling_weights=self.sampling_weights)
        sample, dependence = under_design(found.sample, self.sampling_weights, self.clusters, None)
        return found._replace(sample=sample), dependence


class Reported(NamedTuple):
    """Each of the first three is a result of `describe`."""

    estimates: Any
    errors: Any
    unidentified: Any
    indefinite: Array
    trace: Array


@compiled()
def _evaluate(function: Closure, theta: Array) -> Any:
    return function(theta)


class StructureModel:
    """A structure at one level, with its sample. It can be traced if it is given a `start`."""

    def __init__(
        self, structure: Structure, level: str, nu: float | None, data: Grouped, start: Any = None
    ) -> None:
        self.structure, self.nu, self.data = structure, nu, data
        self.ties: Ties = ties_of(structure, level, data.n_groups, nu is None)
        start = start_of(structure, data.x, data.groups) if start is None else start
        # Spare entries, which nothing reads, give every level the shapes of the widest.
        width = max(
            self.ties.size, ties_of(structure, "configural", data.n_groups, nu is None).size
        )
        self.start = np.pad(self.ties.nearest(start), (0, width - self.ties.size))
        self.bound, self.dependence = data.bound(self.build, self.start)

    def build(self, theta: Array, group: Any = 0) -> Params:
        return params_of(self.structure, self.ties.entries(theta, group), self.nu)

    def sizes(self) -> Any:
        """The weight of each group."""
        return self.bound.sample.weights @ np.eye(self.data.n_groups)[self.data.groups]

    def _of_groups(self, function: Callable[[Array, Any], Any], theta: Array) -> Any:
        return jax.vmap(function, (None, 0))(theta, jnp.arange(self.data.n_groups))

    def fit(self, max_iter: int = _MAX_ITER) -> ModelFit:
        law, point, sample = self.bound
        limits: Any = np.asarray(TOL, point.vector.dtype), np.int32(max_iter)
        return fit_model(Objective(law, sample, None), point.vector, *limits)

    def params(self, theta: Array) -> tuple[Params, ...]:
        """Those of each group, on the host."""
        function = self.bound.point.closure(lambda own: self._of_groups(self.build, own))
        found = jax.device_get(_evaluate(function, theta))
        return tuple(jax.tree.map(lambda a, k=k: a[k], found) for k in range(self.data.n_groups))

    def trace(self, theta: Any) -> Array:
        """The sandwich's tr H⁻¹B alone."""
        law, _, sample = self.bound
        arguments = law, theta, sample, None, self.dependence, None
        return model_covariance("sandwich", False, *arguments)[1].trace

    def report(self, theta: Any, kind: str) -> Reported:
        (law, point, sample), sizes = self.bound, self.sizes()
        function, layout = as_vector_function(
            lambda own: describe(self.structure, self._of_groups(self.ties.entries, own), sizes),
            point,
        )
        errors, spread = model_covariance(
            kind, False, law, theta, sample, None, self.dependence, function
        )
        vectors = _evaluate(function, theta), errors, spread.unidentified
        estimates, errors, unidentified = map(layout.tree, jax.device_get(vectors))
        return Reported(estimates, errors, unidentified, spread.indefinite[0], spread.trace)
