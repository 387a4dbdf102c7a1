"""Check a fit's arguments on the host, and turn them into a plan and a problem."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.design import as_covariates, check_identified
from tbfa_jax.data.inputs import (
    as_floats,
    as_key,
    as_weights,
    check_choice,
    check_count,
    check_traced_options,
    is_readable,
)
from tbfa_jax.data.messages import Names
from tbfa_jax.fitting.data_checks import check_values, warn_of_unidentified
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.missing import find_holes
from tbfa_jax.model.params import (
    NU_MAX,
    NU_MIN,
    Params,
    default_floor,
    isotropy_of,
    max_rank,
    ranks_of,
)
from tbfa_jax.model.slices import find_slices
from tbfa_jax.model.unstructured import is_short
from tbfa_jax.runtime.bundles import bundles_are_preferred
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Controls, Plan, Problem
from tbfa_jax.solver.solve import STEPS, Solution, blank_solution
from tbfa_jax.solver.start import START_NU

DEFAULT_TOL = 1e-4


def as_sample(x: Any) -> Array:
    x = as_floats(x)
    if x.ndim < 2:
        raise ValueError(f"x must have shape (N, d_1, …, d_M), observations first, not {x.shape}.")
    if not x.size:
        raise ValueError(f"x is empty: axis {x.shape.index(0)} of shape {x.shape} has length 0.")
    if len(x) < 2:
        raise ValueError("x has only one observation (N = 1); a fit needs at least two.")
    return x


def as_isotropic(isotropic: Any, modes: int) -> tuple[bool, ...]:
    flags = [isotropic] * modes if np.ndim(isotropic) == 0 else list(isotropic)
    if len(flags) != modes or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"isotropic must be a bool or {modes} of them, not {isotropic!r}.")
    return tuple(map(bool, flags))


def as_ranks(ranks: Any, shape: Sequence[int], isotropic: Sequence[bool]) -> tuple[int, ...]:
    if not is_concrete(ranks):
        raise ValueError("ranks must be static: close over it, or name it in static_argnames.")
    ranks = ranks.tolist() if hasattr(ranks, "tolist") else ranks
    values = list(ranks) if isinstance(ranks, list | tuple | range) else [ranks]
    limits = [max_rank(d, same) for d, same in zip(shape, isotropic, strict=True)]
    if len(values) != len(shape):
        each = ", ".join(f"mode {axis} at most {limit}" for axis, limit in enumerate(limits))
        raise ValueError(
            f"Observations of shape {tuple(shape)} need {len(shape)} ranks, one per mode "
            f"({each}), not {ranks!r}."
        )
    for axis, (rank, limit) in enumerate(zip(values, limits, strict=True)):
        whole = isinstance(rank, numbers.Integral) and not isinstance(rank, bool)
        if not whole or not 0 <= rank <= limit:
            raise ValueError(
                f"The rank of mode {axis} (length {shape[axis]}) must be an integer from 0 to "
                f"its limit {limit}, not {rank!r}."
                + f" Rank {shape[axis] - 1} with isotropic=True for that mode is any scatter."
                * (limit < shape[axis] - 1 and is_short(shape, axis))
            )
    return tuple(map(int, values))


def _scalar(value: Any, dtype: Any) -> Any:
    # NumPy scalars reach a compiled function sooner than device arrays made one by one.
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)


def make_controls(
    dtype: Any, ranks: Sequence[int], nu: Any, free_nu: Any, tol: Any, min_uniqueness: Any
) -> Controls:
    check_traced_options(nu, tol, min_uniqueness)
    floor = default_floor(dtype) if min_uniqueness is None else min_uniqueness
    tol = DEFAULT_TOL if tol is None else tol
    active: Any = tuple(np.ones(q, bool) for q in ranks)
    nu, floor, tol = (_scalar(value, dtype) for value in (nu, floor, tol))
    return Controls(nu, _scalar(free_nu, bool), floor, tol, active)


def _as_init(init: Params, x: Array, plan: Plan, nu: Any) -> Params:
    init = jax.tree.map(lambda leaf: leaf.astype(x.dtype), as_params(init))
    ranks = ranks_of(init)
    isotropic = isotropy_of(init)
    if (init.mean.shape, ranks, isotropic) != (x.shape[1:], plan.widths, plan.isotropic):
        raise ValueError(
            f"init has shape {init.mean.shape}, ranks {ranks} and isotropic={isotropic}, but the "
            f"fit asks for {x.shape[1:]}, {plan.widths} and {plan.isotropic}."
        )
    start = jnp.clip(init.nu, NU_MIN, NU_MAX) if nu is None else jnp.asarray(nu, x.dtype)
    return init._replace(nu=start)


def make_problem(
    x: Any,
    ranks: Any,
    *,
    nu: Any = None,
    method: str = "auto",
    init: Params | None = None,
    weights: Any = None,
    n_starts: int = 1,
    key: Array | None = None,
    tol: Any = None,
    max_iter: int = 1000,
    min_uniqueness: Any = None,
    isotropic: Any = False,
    max_missing: int | None = None,
    covariates: Any = None,
    names: Any = None,
    labels: Names | None = None,
) -> tuple[Plan, Problem]:
    """The checked form of the arguments of `fit` and `fit_regression`."""
    labels, x = labels or Names(x), as_sample(x)
    check_choice(method, "method", STEPS)
    isotropic = as_isotropic(isotropic, x.ndim - 1)
    ranks = as_ranks(ranks, x.shape[1:], isotropic)
    max_iter, n_starts = check_count(max_iter, "max_iter", 0), check_count(n_starts, "n_starts")
    plan = Plan(ranks, isotropic, method, max_iter, n_starts, bundles_are_preferred())
    start_nu = START_NU if nu is None else nu
    controls = make_controls(x.dtype, ranks, start_nu, nu is None, tol, min_uniqueness)
    weights = as_weights(weights, x.shape[:1], x.dtype)
    holes = find_holes(x, x.size // len(x), max_missing, labels)
    covariates = None if covariates is None else as_covariates(covariates, len(x), x.dtype)
    slices = None
    if is_readable(x, weights, covariates):
        values = np.asarray(x)
        used = check_values(values, weights, bool(holes), labels)
        missing = np.isnan(values)[used] if holes else None
        if missing is not None:
            warn_of_unidentified(missing, ranks, isotropic, labels)
            slices = find_slices(np.isnan(values))
        if covariates is not None:
            check_identified(np.asarray(covariates)[used], missing, names, labels)
    if init is not None:
        init = _as_init(init, x, plan, nu)
    if n_starts > 1 and key is None:
        key = jax.random.key(0)
    key = as_key(key) if n_starts > 1 else None
    return plan, Problem(
        x, weights, holes, controls, init, key, covariates=covariates, slices=slices
    )


def with_ranks(plan: Plan, problem: Problem, ranks: Sequence[int]) -> Problem:
    """The problem for smaller ranks, which the same program solves."""
    active: Any = tuple(np.arange(width) < q for width, q in zip(plan.widths, ranks, strict=True))
    return problem._replace(controls=problem.controls._replace(active=active))


def with_start(plan: Plan, problem: Problem, start: Solution | None) -> Problem:
    """The problem from an earlier solution, or with None from cold. One program serves both."""
    fit, coefficients = blank_solution(plan, problem) if start is None else start
    use_init = np.bool_(start is not None)
    return problem._replace(init=fit.params, init_coefficients=coefficients, use_init=use_init)
