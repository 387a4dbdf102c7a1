"""`fit_mixture` and `select_mixture`, which check the arguments and report how the starts ended."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_key, check_choice, check_count
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.mixtures.em import LEAST_MEMBERS, solve_mixture
from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit, MixtureStarts
from tbfa_jax.fitting.mixtures.partition import as_group_numbers
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.statuses import record_status
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status, best_index, is_sound


def _mixture_problem(
    x: ArrayLike, ranks: int | Sequence[int], most_components: int, key: Array, **fit_options: Any
) -> tuple[Plan, Problem]:
    """Return the plan and the problem of `make_problem`, after the checks that a mixture adds."""
    if unused := {"method", "init", "covariates"} & set(fit_options):
        hint = " fit_mixture starts from init_labels." if unused == {"init"} else ""
        raise ValueError(f"A mixture takes no {unused.pop()}; that is an option of fit.{hint}")
    plan, problem = make_problem(x, ranks, **fit_options)
    n = len(problem.x)
    if most_components * LEAST_MEMBERS > n:
        raise ValueError(f"{n} observations are too few for {most_components} components.")
    return plan, problem._replace(key=as_key(key))


def _report_mixture(result: MixtureFit, starts: MixtureStarts, problem: Problem) -> None:
    """Outside transforms, warn of collapsed components, a lone best start, or a bad status."""
    record_status(result.status)
    if not is_concrete(result, starts):
        return
    result, starts = jax.device_get((result, starts))
    n_starts = len(starts.at_best)
    if result.collapsed.any():
        warn(
            f"The mixture is DEGENERATE in every start: components "
            f"{np.flatnonzero(result.collapsed).tolist()} are empty or have collapsed. Use fewer "
            "components, lower ranks or more starts, or fix nu."
        )
    elif result.converged and starts.n_at_best == 1 and n_starts > 1:
        warn(
            f"Only 1 of {n_starts} starts reached the best maximum, so a higher one may "
            "exist. Raise n_starts, or give fit_mixture init_labels; its return_starts=True shows "
            "where each start ended."
        )
    else:
        report_status(result.status, problem)


@overload
def fit_mixture(
    x: ArrayLike,
    ranks: int | Sequence[int],
    n_components: int,
    *,
    key: Array,
    return_starts: Literal[False] = False,
    **options: Any,
) -> MixtureFit: ...
@overload
def fit_mixture(
    x: ArrayLike,
    ranks: int | Sequence[int],
    n_components: int,
    *,
    key: Array,
    return_starts: Literal[True],
    **options: Any,
) -> tuple[MixtureFit, MixtureStarts]: ...
@pairs_with_x
def fit_mixture(
    x: ArrayLike,
    ranks: int | Sequence[int],
    n_components: int,
    *,
    key: Array,
    shared_nu: bool = False,
    n_starts: int = 5,
    init_labels: ArrayLike | Sequence[object] | None = None,
    return_starts: bool = False,
    **fit_options: Any,
) -> MixtureFit | tuple[MixtureFit, MixtureStarts]:
    """Cluster x, (N, d_1, …, d_M), by maximising Σ_n w_n ln Σ_k π_k f(x_n | θ_k).

    Each component has tBFA parameters of its own. No step lowers the likelihood, and a start
    with a collapsed component wins only if all have one. It works under `jit` and `vmap`.
    Outside them, it warns if only one of several starts reached the best maximum.

    Args:
        x: The data, with NaN for missing cells.
        ranks: Those of every component.
        n_components: K.
        key: For the starts, which are k-means partitions of whitened and of scaled data in turn.
        shared_nu: Estimate one ν for all components.
        n_starts: How many starts to keep the best of.
        init_labels: Shape (N,): the groups of the first start, which observations
            may then leave. Any labels will do, but traced ones are integers below K. None, NaN
            and −1 mean unlabelled. With `n_starts=1` this is the only start.
        return_starts: Return a pair: the fit, and a `MixtureStarts` of where each start ended.
        **fit_options: Those of `fit`, but for `method` and `init`.

    Example:
        >>> mixture = tbfa.fit_mixture(x.at[:50].add(30), (2, 1), 2, key=jax.random.key(0))
        >>> jnp.bincount(mixture.labels).tolist()
        [150, 50]
    """
    count = check_count(n_components, "n_components")
    plan, problem = _mixture_problem(x, ranks, count, key, n_starts=n_starts, **fit_options)
    init_groups = as_group_numbers(init_labels, len(problem.x), count)
    with one_blas_thread(), heartbeat("fitting mixtures", show=is_concrete(problem)):
        result, starts = solve_mixture(plan, count, bool(shared_nu), problem, init_groups)
        _report_mixture(result, starts, problem)
    return (result, starts) if return_starts else result


@pairs_with_x
def select_mixture(
    x: ArrayLike,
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

    The other arguments are as in `fit_mixture`. The result's `best` is a `MixtureFit`, and its
    table has "n_components", "log_likelihood", "n_parameters", "bic", "icl", "status" and
    "n_at_best", the number of starts that reached the candidate's maximum. A degenerate fit never
    wins. Each candidate compiles a program.

    Example:
        >>> choice = tbfa.select_mixture(x.at[:50].add(30), (2, 1), [1, 2], key=jax.random.key(0))
        >>> len(choice.best.components)
        2
    """
    check_choice(criterion, "criterion", ("bic", "icl"))
    counts = sorted({check_count(count, "Each candidate") for count in candidates})
    if not counts:
        raise ValueError("candidates must hold at least one number of components.")
    plan, problem = _mixture_problem(x, ranks, max(counts), key, n_starts=n_starts, **fit_options)
    no_groups = as_group_numbers(None, len(problem.x), 1)
    with one_blas_thread(), heartbeat("fitting mixtures", show=is_concrete(problem)):
        ends = [solve_mixture(plan, count, bool(shared_nu), problem, no_groups) for count in counts]
        fits, all_starts = zip(*jax.block_until_ready(ends), strict=True)

    table = {"n_components": np.array(counts)}
    for name in ("log_likelihood", "n_parameters", "bic", "icl", "status"):
        table[name] = np.array([getattr(fit, name) for fit in fits])
    table["n_at_best"] = np.array([starts.n_at_best for starts in jax.device_get(all_starts)])
    index = int(best_index(jnp.asarray(table["status"]), -jnp.asarray(table[criterion])))
    best = fits[index]
    if not is_sound(best.status):
        raise ValueError(f"No candidate has a sound fit. {Status(int(best.status)).advice}")
    _report_mixture(best, all_starts[index], problem)
    return Selection(plan.widths, best, table, criterion)
