"""Fit a stated structure, or its baseline model, as any user's model is fitted.

`StructureModel` makes the fit. `describe` gives the quantities that are reported of it. They are
smooth functions of the groups' entries, so the delta method gives their standard errors.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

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
from tbfa_jax.custom.binding import (
    BoundModel,
    ModelData,
    as_vector_function,
    bind_family,
    under_design,
)
from tbfa_jax.custom.covariance import (
    CovarianceRequest,
    CovarianceRoot,
    meat_root,
    model_covariance,
)
from tbfa_jax.custom.examination import identified_directions
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Likelihood, ModelObjective
from tbfa_jax.custom.model_fit import TOL, FitTask, ModelFit, fit_model
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.model.params import Params
from tbfa_jax.model.stated import StatedMode, Structure
from tbfa_jax.numerics.backends import HOST, Tensor
from tbfa_jax.numerics.tensor import along, outer
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree, take
from tbfa_jax.solver.result import Status

Quantities = dict[str, PyTree]  # what `describe` returns, or anything of that layout

_MAX_ITER = 500
_VANISHED = -6.0  # a uniqueness has vanished if ln ψ has fallen so far from its start
_MERGED = 30.0  # an entry of the root of two factors that correlate by 0.9995
_SAME_MAXIMUM = 1e-4  # in the log-likelihood


def _standardised(scatter: Array) -> tuple[Array, Array]:
    """Return the deviations, (d,), and the correlations, (d, d), of a scatter."""
    deviations = jnp.sqrt(jnp.diagonal(scatter))
    return deviations, scatter / deviations[:, None] / deviations[None]


def _signs(stated: StatedMode, entries: ModeEntries, first_group: ModeEntries) -> Array:
    """Return the sign with which each factor of a group is reported, (q,).

    In the first group a factor's standardised loadings get a positive sum, and the other groups
    follow it. A factor with a fixed loading keeps the sign that this gives it.
    """
    weights = 1 / jnp.diagonal(mode_of(stated, first_group).scatter())[:, None]
    leaning = (first_group.loadings * jnp.sqrt(weights)).sum(0)
    agreement = (entries.loadings * first_group.loadings * weights).sum(0)
    return jnp.where((leaning * agreement < 0) & ~stated.has_marker(), -1, 1).astype(weights.dtype)


def _describe_mode(stated: StatedMode, entries: ModeEntries, signs: Array) -> dict[str, Array]:
    """Return the reported quantities of one mode in one group.

    "deviations" and "correlations" are the factors', or the variables' in a mode without factors.
    """
    scatter = mode_of(stated, entries).scatter()
    deviations, correlations = _standardised(scatter)
    if not stated.factors:
        return {"deviations": deviations, "correlations": correlations}
    root, loadings = factor_root(entries) * signs[:, None], entries.loadings * signs[None]
    factor_deviations = jnp.exp(entries.log_deviations)
    _, factor_correlations = _standardised(root @ root.T)
    psi, keying = jnp.exp(entries.log_psi), jnp.sign(loadings)
    # McDonald's ω: the factor's share in the sum of its variables, with reversed ones turned.
    common = (factor_deviations * (keying * loadings).sum(0)) ** 2
    omega = common / (keying * (scatter @ keying)).sum(0)
    return {
        "loadings": loadings,
        "standardized": loadings * factor_deviations[None] / deviations[:, None],
        "uniquenesses": psi,
        "unique shares": psi / deviations**2,
        "deviations": factor_deviations,
        "correlations": factor_correlations,
        "omega": omega,
        "residual covariances": entries.covariances,
        "residual correlations": entries.covariances / jnp.sqrt(psi[stated.pairs].prod(1)),
    }


def describe(structure: Structure, entries: Entries, sizes: Tensor) -> Quantities:
    """Return the reported quantities, from the entries of all groups and their sizes, (G,).

    The keys are "intercepts", "means" (of the factors), "effect sizes", "nu", and "modes" for a
    mapping for each mode. Every array has a leading axis of groups. An effect size is a factor's
    mean over the root of its scatter, which is pooled with the first group's by their sizes.
    """
    first_group = jax.tree.map(lambda leaf: leaf[0], entries)

    def describe_group(group: Entries) -> tuple[Quantities, Array]:
        """Return a group's quantities, and the scatter that belongs to each of its "means"."""
        means, modes = group.factor_means, []
        for axis, stated in enumerate(structure):
            signs = _signs(stated, group.modes[axis], first_group.modes[axis])
            modes.append(_describe_mode(stated, group.modes[axis], signs))
            if stated.factors:
                means = means * along(signs, axis, means.ndim)
        quantities = {
            "intercepts": group.intercepts,
            "means": means,
            "nu": jnp.exp(group.log_nu),
            "modes": tuple(modes),
        }
        return quantities, outer([mode["deviations"] ** 2 for mode in modes])

    quantities, scatters = jax.vmap(describe_group)(entries)
    sizes = along(jnp.asarray(sizes, scatters.dtype), 0, scatters.ndim)
    pooled = (sizes * scatters + (sizes * scatters)[:1]) / (sizes + sizes[:1])
    return quantities | {"effect sizes": quantities["means"] / jnp.sqrt(pooled)}


class Grouped(NamedTuple):
    """A sample in groups, and how it was drawn."""

    x: np.ndarray  # (N, d_1, …, d_M)
    groups: np.ndarray  # each observation's group, numbered from 0, (N,)
    sampling_weights: np.ndarray | None
    clusters: np.ndarray | None

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def is_simple(self) -> bool:
        """Whether it is a simple random sample."""
        return self.sampling_weights is None and self.clusters is None

    def bound(self, build: Callable[..., Params], theta: PyTree) -> tuple[BoundModel, Dependence]:
        """Return the model `build(theta, group=0)` on this sample, and the sample's design."""
        groups = self.groups if self.n_groups > 1 else None
        data = ModelData(
            self.x, groups, sampling_weights=self.sampling_weights, clusters=self.clusters
        )
        bound = bind_family(build, theta, data, in_float64=True)
        sample, dependence = under_design(bound.sample, data)
        return bound._replace(sample=sample), dependence


class Reported(NamedTuple):
    """The quantities of `describe` at some θ, with their uncertainty."""

    estimates: Quantities
    errors: Quantities  # the standard errors
    unidentified: Quantities  # masks of those that the data leave open
    indefinite: Array  # whether the curvature is not that of a maximum
    trace: Array  # as in `indices.Maximum`


@compiled(once=True)
def _evaluate(function: Closure, theta: Array) -> PyTree:
    return function(theta)


class StructureModel:
    """A structure at one level of invariance, or at "baseline", with its sample.

    Attributes:
        ties: The map from θ to each group's entries.
        start: The θ at which a fit begins.
        free: A mask of the entries of θ that the model reads.
        bound: The law, θ's layout and the sample, as `custom` fits them.
        dependence: The weights and clusters, as the sandwich needs them.
    """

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

    def build(self, theta: Array, group: int | Array = 0) -> Params:
        """Return a group's parameters at θ."""
        return params_of(self.structure, self.ties.entries(theta, group), self.nu)

    def sizes(self) -> Tensor:
        """Return the total weight of each group, (G,)."""
        return self.bound.sample.weights @ np.eye(self.data.n_groups)[self.data.groups]

    def _of_groups(self, function: Callable[[Array, Array], PyTree], theta: Array) -> PyTree:
        """Return `function(theta, group)` for all groups, along a leading axis."""
        return jax.vmap(function, (None, 0))(theta, jnp.arange(self.data.n_groups))

    def _fit_from(self, start: np.ndarray) -> ModelFit:
        law, _, sample = self.bound
        fit = fit_model(
            FitTask(ModelObjective(law, sample), start, self.free, TOL, _MAX_ITER), HOST
        )
        return fit._replace(n_parameters=np.int32(self.ties.size))  # type: ignore[arg-type]

    def _is_improper(self, fit: ModelFit) -> bool:
        """Return whether a uniqueness has all but vanished, or two factors have merged."""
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
        return likelihood_of(ModelObjective(self.bound.law, self.bound.sample), self.start, HOST)

    def is_identified(self) -> bool:
        """Return whether the information has full rank at the start, which is on no boundary."""
        likelihood = self._likelihood()
        with np.errstate(all="ignore"):
            directions, _ = identified_directions(
                likelihood, likelihood.expand(self.start), self.free
            )
        return bool(directions.rank == self.ties.size)

    def robust_weights(self, theta: np.ndarray) -> np.ndarray:
        """Return the weight τ that the t model gives to each observation, (N,)."""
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
        expansion = likelihood.expand(theta)
        directions, _ = identified_directions(likelihood, expansion, self.free)
        basis, padding = directions.resolved
        root = HOST.inverse_root(expansion.information_of_seen(basis) + padding) @ basis.T
        return np.asarray(
            meat_root(root @ expansion.scores(), np.ones_like(expansion.tau), self.dependence)
        )

    def params(self, theta: Array) -> tuple[Params, ...]:
        """Return each group's parameters, in NumPy arrays."""
        function = self.bound.point.closure(lambda theta: self._of_groups(self.build, theta))
        stacked = jax.device_get(_evaluate(function, theta))
        return tuple(take(stacked, group) for group in range(self.data.n_groups))

    def _spread(self, theta: np.ndarray, kind: str, function: Closure | None) -> CovarianceRoot:
        """Return the covariance of this kind, for a function of θ or else for θ itself."""
        law, _, sample = self.bound
        request = CovarianceRequest(
            ModelObjective(law, sample), theta, self.free, self.dependence, function
        )
        return model_covariance(kind, request, HOST)

    def trace(self, theta: np.ndarray) -> float:
        """Return the sandwich's tr H⁻¹B."""
        return float(self._spread(theta, "sandwich", None).trace)

    def report(self, theta: np.ndarray, kind: str) -> Reported:
        """Return the reported quantities at θ, with standard errors of this kind."""
        sizes = self.sizes()
        function, layout = as_vector_function(
            lambda at: describe(self.structure, self._of_groups(self.ties.entries, at), sizes),
            self.bound.point,
        )
        spread = self._spread(theta, kind, function)
        errors = spread.errors()
        # What the structure fixes, such as an "ar1" mode's deviations, varies only by rounding.
        rounding = 4 * np.finfo(errors.dtype).eps * abs(spread.values)
        errors = errors.__array_namespace__().where(errors <= rounding, 0, errors)
        vectors = spread.values, errors, spread.unidentified
        estimates, errors, unidentified = map(layout.tree, vectors)
        return Reported(estimates, errors, unidentified, spread.indefinite, spread.trace)
