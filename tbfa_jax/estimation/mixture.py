"""Mixtures: the default step, run on each component with its responsibilities as weights."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from tbfa_jax.estimation.fit import report
from tbfa_jax.estimation.mixture_result import MixtureFit
from tbfa_jax.estimation.options import make_problem
from tbfa_jax.estimation.partition import bounded_points, k_means
from tbfa_jax.estimation.selection import Selection
from tbfa_jax.model.density import Distances
from tbfa_jax.model.inputs import check_choice, check_count, warn
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import is_concrete, take
from tbfa_jax.solver.auto import INNER_TOLERANCE, auto_step
from tbfa_jax.solver.collapse import has_dependent_variables
from tbfa_jax.solver.convergence import Assessment, assess, iterate
from tbfa_jax.solver.data import Data, prepare
from tbfa_jax.solver.e_step import expect
from tbfa_jax.solver.problem import Controls, Plan, Problem
from tbfa_jax.solver.result import Status, best_index, make_fit
from tbfa_jax.solver.start import cold_start
from tbfa_jax.solver.state import State
from tbfa_jax.solver.tails import maximise_tails

# A component needs this many observations: two fit any mean and give a singular scatter.
_LEAST_MEMBERS = 2.5
# No weight may be exactly zero, which would tell the step that the distance is not needed.
_LEAST_RESPONSIBILITY = 1e-30
# A component has collapsed once its variances are below the sample's by ε to this power. Rounding
# stops them at about ε².
_SHRUNK = 1.5


class _State(NamedTuple):
    components: State  # with a leading axis K
    log_proportions: Array
    responsibilities: Array  # (K, N), for the next step
    log_densities: Array


def _posterior(log_proportions: Array, distances: Distances, nu: Array) -> tuple[Array, Array]:
    joint = log_proportions[:, None] + jax.vmap(Distances.log_density)(distances, nu)
    return jax.nn.softmax(joint, 0), jax.nn.logsumexp(joint, 0)


def _step(shared_nu: bool, data: Data, controls: Controls, state: _State, length: Array) -> _State:
    weights = jnp.maximum(state.responsibilities, _LEAST_RESPONSIBILITY) * data.weights[None]
    own = controls._replace(free_nu=controls.free_nu & (not shared_nu))

    def update(pair: tuple[State, Array]) -> State:
        component, weights = pair
        return auto_step(
            component, data._replace(weights=weights, total=weights.sum()), own, length
        )

    components = lax.map(update, (state.components, weights))
    distances, nu = components.expectation.distances, components.params.nu
    if shared_nu:
        pooled = (
            jnp.broadcast_to(a.reshape(len(nu), -1), weights.shape).ravel() for a in distances
        )
        common, *_ = maximise_tails(
            Distances(*pooled),
            weights.ravel(),
            nu[0],
            controls.free_nu,
            INNER_TOLERANCE * controls.tol,
            with_scale=False,
        )
        nu = jnp.full_like(nu, common)
        components = components._replace(params=components.params._replace(nu=nu))
    log_proportions = jnp.log(weights.sum(1) / weights.sum())
    return _State(components, log_proportions, *_posterior(log_proportions, distances, nu))


def _assess(
    pooled: State, data: Data, controls: Controls, state: _State
) -> tuple[Assessment, Array]:
    """The mixture as the loop sees it, and which components have collapsed."""
    weights = state.responsibilities * data.weights[None]
    each = jax.vmap(assess, (0, 0, None))(state.components, weights, controls.floor)
    distances, eps = pooled.expectation.distances, float(jnp.finfo(weights.dtype).eps)
    log_det = state.components.expectation.distances.log_det.reshape(len(weights), -1).mean(1)
    shrunk = ~(
        log_det > distances.log_det.mean() + _SHRUNK * np.log(eps).item() * distances.size.mean()
    )
    members = jnp.where(data.weights[None] > 0, state.responsibilities, 0).sum(1)
    collapsed = each.degenerate | shrunk | (members < _LEAST_MEMBERS)
    whole = Assessment(
        (each.estimates, state.log_proportions),
        state.log_densities,
        each.rounding.max(),
        each.floor_cost.max(),
        collapsed.any(),
        each.may_stop.all(),
    )
    return whole, collapsed


def _mix(plan: Plan, count: int, shared_nu: bool, problem: Problem) -> MixtureFit:
    data, controls, in_range = prepare(problem)
    pooled, valid = cold_start(plan, data, controls)
    points, valid = bounded_points(pooled, data), valid & in_range
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), pooled)
    step = functools.partial(_step, shared_nu, data, controls)
    judge = functools.partial(_assess, pooled, data, controls)

    def from_start(key: Array) -> MixtureFit:
        members = k_means(key, points, data.weights, count)
        proportions = jnp.maximum(members @ data.weights / data.total, _LEAST_RESPONSIBILITY)
        # EM raises this bound whatever the partition, where the likelihood itself might fall.
        bound = pooled.log_densities + jnp.log(proportions) @ members
        start = _State(copies, jnp.log(proportions), members, bound)
        end = iterate(
            step, lambda s: judge(s)[0], start, data.weights, valid, controls.tol, plan.max_iter
        )
        _, log_proportions = end.estimates
        order = jnp.argsort(-log_proportions)
        ((params, whiteners, _), log_proportions), diagnostics = take(
            (end.estimates, end.state.components.diagnostics), order
        )
        distances = lax.map(
            lambda own: expect(**own, data=data).distances,
            {"mean": params.mean, "whiteners": whiteners},
        )
        responsibilities, log_densities = _posterior(log_proportions, distances, params.nu)
        owned = jnp.where(responsibilities > 0.5, data.weights[None], 0)
        collapsed = jax.vmap(has_dependent_variables, (0, 0, 0, 0, None))(
            params, whiteners, diagnostics, owned, controls.floor
        )
        collapsed = valid & (collapsed | judge(end.state)[1][order])
        blank: Any = dict.fromkeys(("log_likelihood", "status", "n_iter", "trace", "n_obs"))
        each = jax.vmap(lambda own: make_fit(own, controls, **blank))(params)
        spared = (count - 1) * (controls.free_nu & shared_nu).astype(jnp.int32)
        return MixtureFit(
            proportions=jnp.exp(log_proportions),
            components=tuple(take(each.params, k) for k in range(count)),
            responsibilities=responsibilities.T,
            log_likelihood=jnp.where(valid, data.weights @ log_densities, jnp.nan),
            status=jnp.where(collapsed.any(), int(Status.DEGENERATE), end.status),
            collapsed=collapsed,
            n_iter=end.n_iter,
            trace=end.trace,
            n_obs=data.total,
            n_parameters=count * (each.n_parameters[0] + 1) - 1 - spared,
            entropy=-xlogy(responsibilities, responsibilities).sum(0) @ data.weights,
            at_floor=each.at_floor,
        )

    assert problem.key is not None
    fits = lax.map(from_start, jax.random.split(problem.key, plan.n_starts))
    return take(fits, best_index(fits.status, fits.log_likelihood))


@compiled("plan", "count", "shared_nu")
def _fit_mixture(plan: Plan, count: int, shared_nu: bool, problem: Problem) -> MixtureFit:
    return lane_by_lane(functools.partial(_mix, plan, count, shared_nu))(problem)


def _make_problem(
    x: Any, ranks: Any, counts: list[int], key: Array, options: dict[str, Any]
) -> tuple[Plan, Problem]:
    if unused := {"method", "init", "covariates"} & set(options):
        raise ValueError(f"A mixture takes no {unused.pop()}; that is an option of fit.")
    plan, problem = make_problem(x, ranks, **options)
    if max(counts) * _LEAST_MEMBERS > len(problem.x):
        raise ValueError(f"{len(problem.x)} observations are too few for {max(counts)} components.")
    return plan, problem._replace(key=key)


def _report(result: MixtureFit, problem: Problem) -> None:
    if is_concrete(result.collapsed) and result.collapsed.any():
        warn(
            f"The mixture is DEGENERATE in every start: components "
            f"{np.flatnonzero(result.collapsed).tolist()} are empty or have collapsed. Use fewer "
            "components, lower ranks or more starts, or fix nu."
        )
    else:
        report(result.status, problem.x.shape, result.components[0].mean.size)


def fit_mixture(
    x: Any,
    ranks: int | Sequence[int],
    n_components: int,
    *,
    key: Array,
    shared_nu: bool = False,
    n_starts: int = 5,
    **fit_options: Any,
) -> MixtureFit:
    """Cluster x, (N, d_1, …, d_M), by maximising Σ_n w_n ln Σ_k π_k f(x_n | θ_k).

    Each component has tBFA parameters of its own. No step lowers the likelihood, and a start
    with a collapsed component wins only if all have one. It works under `jit` and `vmap`.

    Args:
        x: The data, with NaN for missing cells.
        ranks: Those of every component.
        n_components: K.
        key: For the starts, which are k-means partitions of robustly scaled data.
        shared_nu: Estimate one ν for all components.
        n_starts: How many starts to keep the best of.
        **fit_options: Those of `fit`, but for `method` and `init`.

    Example:
        >>> mixture = tbfa.fit_mixture(x.at[:50].add(30), (2, 1), 2, key=jax.random.key(0))
        >>> jnp.bincount(mixture.labels).tolist()
        [150, 50]
    """
    count = check_count(n_components, "n_components")
    plan, problem = _make_problem(x, ranks, [count], key, {"n_starts": n_starts, **fit_options})
    with one_blas_thread():
        result = _fit_mixture(plan, count, bool(shared_nu), problem)
        _report(result, problem)
    return result


def select_mixture(
    x: Any,
    ranks: int | Sequence[int],
    candidates: Iterable[int],
    *,
    key: Array,
    criterion: str = "bic",
    shared_nu: bool = False,
    n_starts: int = 5,
    **fit_options: Any,
) -> Selection:
    """Choose the number of components among `candidates`, by "bic" or "icl".

    The other arguments are those of `fit_mixture`. The result's `best` is a `MixtureFit`, and its
    table has "n_components", "log_likelihood", "n_parameters", "bic", "icl" and "status". A
    degenerate fit never wins. Each candidate compiles a program.

    Example:
        >>> choice = tbfa.select_mixture(x.at[:50].add(30), (2, 1), [1, 2], key=jax.random.key(0))
        >>> len(choice.best.components)
        2
    """
    check_choice(criterion, "criterion", ("bic", "icl"))
    counts = sorted({check_count(count, "Each candidate") for count in candidates})
    if not counts:
        raise ValueError("candidates must hold at least one number of components.")
    plan, problem = _make_problem(x, ranks, counts, key, {"n_starts": n_starts, **fit_options})
    with one_blas_thread():
        fits = jax.block_until_ready(
            [_fit_mixture(plan, count, bool(shared_nu), problem) for count in counts]
        )
    table = {"n_components": np.array(counts)}
    for name in ("log_likelihood", "n_parameters", "bic", "icl", "status"):
        table[name] = np.array([getattr(fit, name) for fit in fits])
    best = fits[int(best_index(jnp.asarray(table["status"]), -jnp.asarray(table[criterion])))]
    if best.status > Status.MAX_ITER:
        raise ValueError(f"No candidate has a sound fit. {Status(int(best.status)).advice}")
    _report(best, problem)
    return Selection(plan.widths, best, table, criterion)
