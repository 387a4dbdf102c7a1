"""Check a fit's arguments on the host, and turn them into what the solver takes.

That is a `Plan`, the static options, of which each value compiles a program; and a `Problem`, the
data and the traced options, which may change without compiling. Start with `make_problem`.
"""

import numbers
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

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
from tbfa_jax.model.missing import find_missing_cells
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
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.bundles import bundles_are_preferred
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Controls, Plan, Problem
from tbfa_jax.solver.solve import STEPS, Solution, blank_solution
from tbfa_jax.solver.start import START_NU

DEFAULT_TOL = 1e-4


def as_sample(x: object) -> Array:
    """Return the data as floats, (N, d_1, …, d_M), or raise unless they hold two observations."""
    sample = as_floats(x)
    shape = sample.shape
    if sample.ndim < 2:
        raise ValueError(f"x must have shape (N, d_1, …, d_M), observations first, not {shape}.")
    if not sample.size:
        raise ValueError(f"x is empty: axis {shape.index(0)} of shape {shape} has length 0.")
    if len(sample) < 2:
        raise ValueError("x has only one observation (N = 1); a fit needs at least two.")
    return sample


def as_isotropic(isotropic: bool | Sequence[bool], modes: int) -> tuple[bool, ...]:
    """Return a flag for each of the `modes`, from one bool or a sequence of them."""
    flags: list[object] = [isotropic] * modes
    if np.ndim(isotropic) > 0:
        flags = list(cast(Sequence[bool], isotropic))
    if len(flags) != modes or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"isotropic must be a bool or {modes} of them, not {isotropic!r}.")
    return tuple(map(bool, flags))


def as_ranks(ranks: object, shape: Sequence[int], isotropic: Sequence[bool]) -> tuple[int, ...]:
    """Return a rank for each mode of this shape, or raise if one is more than can be identified."""
    if not is_concrete(ranks):
        raise ValueError("ranks must be static: close over it, or name it in static_argnames.")
    if hasattr(ranks, "tolist"):
        ranks = ranks.tolist()
    values: list[Any] = list(ranks) if isinstance(ranks, list | tuple | range) else [ranks]
    limits = [max_rank(d, flag) for d, flag in zip(shape, isotropic, strict=True)]
    if len(values) != len(shape):
        allowed = ", ".join(f"mode {axis} at most {limit}" for axis, limit in enumerate(limits))
        raise ValueError(
            f"Observations of shape {tuple(shape)} need {len(shape)} ranks, one per mode "
            f"({allowed}), not {ranks!r}."
        )
    for axis, (rank, limit) in enumerate(zip(values, limits, strict=True)):
        is_integer = isinstance(rank, numbers.Integral) and not isinstance(rank, bool)
        if is_integer and 0 <= rank <= limit:
            continue
        message = (
            f"The rank of mode {axis} (length {shape[axis]}) must be an integer from 0 to "
            f"its limit {limit}, not {rank!r}."
        )
        if limit < shape[axis] - 1 and is_short(shape, axis):
            message += f" Rank {shape[axis] - 1} with isotropic=True for that mode is any scatter."
        raise ValueError(message)
    return tuple(map(int, values))


def _scalar(value: float | Array, dtype: DTypeLike) -> Tensor:
    # NumPy scalars reach a compiled function sooner than device arrays made one by one.
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, np.dtype(dtype))


def make_controls(
    dtype: np.dtype,
    ranks: Sequence[int],
    nu: float | Array,
    free_nu: bool,
    tol: float | Array | None,
    min_uniqueness: float | Array | None,
) -> Controls:
    """Return the traced options, checked and with their defaults. A free ν starts at `nu`."""
    check_traced_options(nu, tol, min_uniqueness)
    floor = default_floor(dtype) if min_uniqueness is None else min_uniqueness
    active: tuple[Tensor, ...] = tuple(np.ones(q, bool) for q in ranks)
    return Controls(
        nu=_scalar(nu, dtype),
        free_nu=_scalar(free_nu, bool),
        floor=_scalar(floor, dtype),
        tol=_scalar(DEFAULT_TOL if tol is None else tol, dtype),
        active=active,
    )


def _as_init(init: Params, x: Array, plan: Plan, nu: float | Array | None) -> Params:
    """Return the user's start in the data's float type. A fixed `nu` replaces the start's ν."""
    init = jax.tree.map(lambda leaf: leaf.astype(x.dtype), as_params(init))
    ranks = ranks_of(init)
    isotropic = isotropy_of(init)
    if (init.mean.shape, ranks, isotropic) != (x.shape[1:], plan.widths, plan.isotropic):
        raise ValueError(
            f"init has shape {init.mean.shape}, ranks {ranks} and isotropic={isotropic}, but the "
            f"fit asks for {x.shape[1:]}, {plan.widths} and {plan.isotropic}."
        )
    start_nu = jnp.clip(init.nu, NU_MIN, NU_MAX) if nu is None else jnp.asarray(nu, x.dtype)
    return init._replace(nu=start_nu)


def make_problem(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    nu: float | Array | None = None,
    method: str = "auto",
    init: Params | None = None,
    weights: ArrayLike | None = None,
    n_starts: int = 1,
    key: Array | None = None,
    tol: float | Array | None = None,
    max_iter: int = 1000,
    min_uniqueness: float | Array | None = None,
    isotropic: bool | Sequence[bool] = False,
    max_missing: int | None = None,
    covariates: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    labels: Names | None = None,
) -> tuple[Plan, Problem]:
    """Check the arguments of `fit` and `fit_regression`, and return them in the solver's form.

    Every estimator passes its `**fit_options` here. The values of traced or sharded data cannot be
    read, so the solver reports their faults in its status. `names` are those of the covariates.
    `labels` name the data's cells in messages, for a caller that has already stripped x of them.
    """
    labels = labels or Names(x)
    sample = as_sample(x)
    n, dtype = len(sample), sample.dtype

    check_choice(method, "method", STEPS)
    isotropic = as_isotropic(isotropic, sample.ndim - 1)
    ranks = as_ranks(ranks, sample.shape[1:], isotropic)
    max_iter = check_count(max_iter, "max_iter", 0)
    n_starts = check_count(n_starts, "n_starts")
    plan = Plan(ranks, isotropic, method, max_iter, n_starts, bundles_are_preferred())
    start_nu = START_NU if nu is None else nu
    controls = make_controls(dtype, ranks, start_nu, nu is None, tol, min_uniqueness)

    frequencies = as_weights(weights, (n,), dtype)
    missing_cells = find_missing_cells(sample, sample.size // n, max_missing, labels)
    z = None if covariates is None else as_covariates(covariates, n, dtype)
    slices = None
    if is_readable(sample, frequencies, z):
        values = np.asarray(sample)
        used = check_values(values, frequencies, bool(missing_cells), labels)
        missing = np.isnan(values)[used] if missing_cells else None
        if missing is not None:
            warn_of_unidentified(missing, ranks, isotropic, labels)
            slices = find_slices(np.isnan(values))
        if z is not None:
            check_identified(np.asarray(z)[used], missing, names, labels)

    if init is not None:
        init = _as_init(init, sample, plan, nu)
    key = as_key(0 if key is None else key) if n_starts > 1 else None
    problem = Problem(
        sample, frequencies, missing_cells, controls, init, key, covariates=z, slices=slices
    )
    return plan, problem


def with_ranks(plan: Plan, problem: Problem, ranks: Sequence[int]) -> Problem:
    """Return the problem for smaller ranks. It masks columns, so the same program solves it."""
    active: tuple[Tensor, ...] = tuple(
        np.arange(width) < q for width, q in zip(plan.widths, ranks, strict=True)
    )
    return problem._replace(controls=problem.controls._replace(active=active))


def with_start(plan: Plan, problem: Problem, start: Solution | None) -> Problem:
    """Return the problem that starts at an earlier solution, or with None at the usual start.

    The usual start gets a placeholder of the same shapes, so that one program serves both.
    """
    fit, coefficients = blank_solution(plan, problem) if start is None else start
    use_init = np.bool_(start is not None)
    return problem._replace(init=fit.params, init_coefficients=coefficients, use_init=use_init)
