"""Fit a stated structure, and its baseline model, as any user's model is fitted.

What is reported of a stated structure, as smooth functions of the groups' entries.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.confirmatory.entries import (
    Entries,
    ModeEntries,
    Ties,
    factor_root,
    mode_of,
    params_of,
    ties_of,
)
from tbfa_jax.confirmatory.start import other_starts, start_of
from tbfa_jax.custom.binding import Bound, Data, as_vector_function, bind_family, under_design
from tbfa_jax.custom.covariance import Request, Spread, meat_root, model_covariance
from tbfa_jax.custom.examination import identified_directions
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Likelihood, Objective
from tbfa_jax.custom.model_fit import TOL, ModelFit, Task, fit_model
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.model.params import Params
from tbfa_jax.model.stated import StatedMode, Structure
from tbfa_jax.numerics.backends import HOST
from tbfa_jax.numerics.tensor import along, outer
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.solver.result import Status


def _standardised(scatter: Array) -> tuple[Array, Array]:
    deviations = jnp.sqrt(jnp.diagonal(scatter))
    return deviations, scatter / deviations[:, None] / deviations[None]


def _signs(stated: StatedMode, own: ModeEntries, first: ModeEntries) -> Array:
    """A factor's standardised loadings have a positive sum in the first group. Others follow it."""
    weights = 1 / jnp.diagonal(mode_of(stated, first).scatter())[:, None]
    leaning = (first.loadings * jnp.sqrt(weights)).sum(0)
    agreement = (own.loadings * first.loadings * weights).sum(0)
    return jnp.where((leaning * agreement < 0) & ~stated.has_marker(), -1, 1).astype(weights.dtype)


def _of_mode(stated: StatedMode, own: ModeEntries, signs: Array) -> dict[str, Array]:
    scatter = mode_of(stated, own).scatter()
    deviations, correlations = _standardised(scatter)
    if not stated.factors:
        return {"deviations": deviations, "correlations": correlations}
    root, loadings = factor_root(own) * signs[:, None], own.loadings * signs[None]
    of_factors, between = jnp.exp(own.log_deviations), _standardised(root @ root.T)[1]
    psi, keys = jnp.exp(own.log_psi), jnp.sign(loadings)
    # McDonald's ω: the factor's share in the sum of its variables, with reversed ones turned.
    omega = (of_factors * (keys * loadings).sum(0)) ** 2 / (keys * (scatter @ keys)).sum(0)
    return {
        "loadings": loadings,
        "standardized": loadings * of_factors[None] / deviations[:, None],
        "uniquenesses": psi,
        "unique shares": psi / deviations**2,
        "deviations": of_factors,
        "correlations": between,
        "omega": omega,
        "residual covariances": own.covariances,
        "residual correlations": own.covariances / jnp.sqrt(psi[stated.pairs].prod(1)),
    }


def describe(structure: Structure, entries: Entries, sizes: Any) -> dict[str, Any]:
    """From the entries of all groups. Every array has a leading axis of groups.

    An effect size is a factor's mean over the root of its scatter, pooled with the first group's
    by their `sizes`.
    """
    first = jax.tree.map(lambda leaf: leaf[0], entries)

    def of_group(own: Entries) -> tuple[dict[str, Any], Array]:
        means, modes = own.factor_means, []
        for axis, stated in enumerate(structure):
            signs = _signs(stated, own.modes[axis], first.modes[axis])
            modes.append(_of_mode(stated, own.modes[axis], signs))
            means = means * along(signs, axis, means.ndim) if stated.factors else means
        found = {"intercepts": own.intercepts, "means": means, "nu": jnp.exp(own.log_nu)}
        return found | {"modes": tuple(modes)}, outer([mode["deviations"] ** 2 for mode in modes])

    found, scatters = jax.vmap(of_group)(entries)
    sizes = along(jnp.asarray(sizes, scatters.dtype), 0, scatters.ndim)
    pooled = (sizes * scatters + (sizes * scatters)[:1]) / (sizes + sizes[:1])
    return found | {"effect sizes": found["means"] / jnp.sqrt(pooled)}


_MAX_ITER = 500
_VANISHED = -6.0  # the change in ln ψ from its start
_MERGED = 30.0  # an entry of the root of two factors that correlate by 0.9995
_SAME_MAXIMUM = 1e-4  # in the log-likelihood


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
        data = Data(self.x, groups, sampling_weights=self.sampling_weights, clusters=self.clusters)
        bound = bind_family(build, theta, data, in_float64=True)
        sample, dependence = under_design(bound.sample, data)
        return bound._replace(sample=sample), dependence


class Reported(NamedTuple):
    """Each of the first three is a result of `describe`."""

    estimates: Any
    errors: Any
    unidentified: Any
    indefinite: Array
    trace: Array


@compiled(once=True)
def _evaluate(function: Closure, theta: Array) -> Any:
    return function(theta)


class StructureModel:
    """A structure at one level, with its sample."""

    def __init__(self, structure: Structure, level: str, nu: float | None, data: Grouped) -> None:
        self.structure, self.nu, self.data = structure, nu, data
        self.ties: Ties = ties_of(structure, level, data.n_groups, nu is None)
        start = start_of(structure, data.x, data.groups)
        # Spare entries, which nothing reads, give every level the shapes of the widest.
        width = max(
            self.ties.size, ties_of(structure, "configural", data.n_groups, nu is None).size
        )
        self.start = np.pad(self.ties.nearest(start), (0, width - self.ties.size))
        self.free = np.arange(width) < self.ties.size
        self.bound, self.dependence = data.bound(self.build, self.start)

    def build(self, theta: Array, group: Any = 0) -> Params:
        return params_of(self.structure, self.ties.entries(theta, group), self.nu)

    def sizes(self) -> Any:
        """The weight of each group."""
        return self.bound.sample.weights @ np.eye(self.data.n_groups)[self.data.groups]

    def _of_groups(self, function: Callable[[Array, Any], Any], theta: Array) -> Any:
        return jax.vmap(function, (None, 0))(theta, jnp.arange(self.data.n_groups))

    def _fit_from(self, start: np.ndarray) -> ModelFit:
        law, _, sample = self.bound
        fit = fit_model(Task(Objective(law, sample), start, self.free, TOL, _MAX_ITER), HOST)
        return fit._replace(n_parameters=np.int32(self.ties.size))  # type: ignore[arg-type]

    def _is_improper(self, fit: ModelFit) -> bool:
        """Whether a uniqueness has all but vanished, or two factors have merged."""
        ends, starts = map(self.ties.of_all_groups, (fit.theta, self.start))
        return any(
            (end.log_psi - start.log_psi < _VANISHED).any() or (np.abs(end.below) > _MERGED).any()
            for end, start in zip(ends.modes, starts.modes, strict=True)
        )

    def fit(self) -> ModelFit:
        """Maximise the likelihood. An improper or unfinished fit is compared with other starts.

        A few wild values can draw a factor onto their variable, which is a rival maximum.
        """
        best = self._fit_from(self.start)
        if best.status == Status.DEGENERATE or (best.converged and not self._is_improper(best)):
            return best
        for entries in other_starts(self.ties.of_all_groups(self.start)):
            start = np.pad(self.ties.nearest(entries), (0, (~self.free).sum()))
            fit = self._fit_from(start)
            is_higher = fit.log_likelihood > best.log_likelihood + _SAME_MAXIMUM
            if fit.converged and (is_higher or not best.converged):
                best = fit
        return best

    def _likelihood(self) -> Likelihood:
        return likelihood_of(Objective(self.bound.law, self.bound.sample), self.start, HOST)

    def is_identified(self) -> bool:
        """Judge the information at the start, since a maximum may lie on a boundary."""
        likelihood = self._likelihood()
        with np.errstate(all="ignore"):
            directions, _ = identified_directions(
                likelihood, likelihood.expand(self.start), self.free
            )
        return bool(directions.rank == self.ties.size)

    def robust_weights(self, theta: np.ndarray) -> np.ndarray:
        """Return each observation's τ."""
        return self._likelihood().expand(theta).tau

    def centred_on(self, entries: Entries) -> "StructureModel":
        """Return the model with the same free directions, in which θ = 0 gives these entries."""
        moved = copy.copy(self)
        moved.ties, moved.start = self.ties._replace(offsets=entries), np.zeros_like(self.start)
        moved.bound, _ = self.data.bound(moved.build, moved.start)
        return moved

    def whitened_scores(self, theta: np.ndarray) -> np.ndarray:
        """Return an inverse root of the information times a root of the scores' covariance."""
        likelihood = self._likelihood()
        here = likelihood.expand(theta)
        basis, padding = identified_directions(likelihood, here, self.free)[0].resolved
        root = HOST.inverse_root(here.information_of_seen(basis) + padding) @ basis.T
        return np.asarray(meat_root(root @ here.scores(), np.ones_like(here.tau), self.dependence))

    def params(self, theta: Array) -> tuple[Params, ...]:
        """Those of each group, on the host."""
        function = self.bound.point.closure(lambda own: self._of_groups(self.build, own))
        found = jax.device_get(_evaluate(function, theta))
        return tuple(jax.tree.map(lambda a, k=k: a[k], found) for k in range(self.data.n_groups))

    def _spread(self, theta: np.ndarray, kind: str, function: Closure | None) -> Spread:
        law, _, sample = self.bound
        request = Request(Objective(law, sample), theta, self.free, self.dependence, function)
        return model_covariance(kind, request, HOST)

    def trace(self, theta: np.ndarray) -> float:
        """Return the sandwich's tr H⁻¹B."""
        return float(self._spread(theta, "sandwich", None).trace)

    def report(self, theta: np.ndarray, kind: str) -> Reported:
        sizes = self.sizes()
        function, layout = as_vector_function(
            lambda at: describe(self.structure, self._of_groups(self.ties.entries, at), sizes),
            self.bound.point,
        )
        spread = self._spread(theta, kind, function)
        vectors = spread.values, spread.errors(), spread.unidentified
        estimates, errors, unidentified = map(layout.tree, vectors)
        return Reported(estimates, errors, unidentified, spread.indefinite, spread.trace)
