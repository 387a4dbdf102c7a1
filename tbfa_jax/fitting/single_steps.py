"""The paper's algorithms one step at a time, for users who run their own loop.

This file checks the arguments. The steps themselves are in `solver/paper.py`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_key, as_weights, is_readable
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.options import make_controls, make_problem
from tbfa_jax.model.density import as_observations
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params, ranks_of
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.solver.e_step import state_at
from tbfa_jax.solver.paper import PAPER_STEPS
from tbfa_jax.solver.problem import Plan, Problem, prepare
from tbfa_jax.solver.start import cold_start, random_start, with_loadings


def _first_params(plan: Plan, problem: Problem) -> Params:
    """Return the robust start, or with a key a random one. Its mean is NaN for invalid data."""
    data, controls, _ = prepare(problem)
    state, valid = cold_start(plan, data, controls)
    if problem.key is None:
        params = with_loadings(state, data, controls)
    else:
        params = random_start(problem.key, state.params, controls.active)
    return params._replace(mean=jnp.where(valid, params.mean, jnp.nan))


@compiled("plan")
def _compiled_first_params(plan: Plan, problem: Problem) -> Params:
    return lane_by_lane(functools.partial(_first_params, plan))(problem)


@pairs_with_x
def initialize(
    x: ArrayLike,
    ranks: int | Sequence[int],
    key: Array | None = None,
    *,
    nu: float | Array | None = None,
    weights: ArrayLike | None = None,
    isotropic: bool | Sequence[bool] = False,
    max_missing: int | None = None,
) -> Params:
    """Parameters to start from, for x of shape (N, d_1, …, d_M).

    The mean and the scales are robust, and ν is 4 unless given. Without a key the loadings are
    the principal components of each mode's weighted scatter; with one they are random. The other
    arguments are those of `fit`.

    Example:
        >>> float(tbfa.initialize(x, (2, 1)).nu)
        4.0
    """
    plan, problem = make_problem(
        x, ranks, nu=nu, weights=weights, isotropic=isotropic, max_missing=max_missing
    )
    return _compiled_first_params(plan, problem._replace(key=as_key(key)))


@compiled("method")
def _compiled_step(method: str, params: Params, problem: Problem) -> Params:
    def step(params: Params, problem: Problem) -> Params:
        data, controls, _ = prepare(problem)
        controls = controls._replace(free_nu=controls.free_nu & jnp.isfinite(params.nu))
        return PAPER_STEPS[method](state_at(params, data), data, controls, controls.tol).params

    return lane_by_lane(step)(params, problem)


def _require_some_data(x: Array, weights: Array | None, has_missing: bool) -> None:
    """Raise if every observation is empty or has weight zero, as far as the host can tell."""
    if not is_readable(weights):
        return
    used = np.ones(len(x), bool) if weights is None else np.asarray(weights) > 0
    if has_missing and is_readable(x):
        used = used & ~is_empty(x)
    if not used.any():
        raise ValueError("A step needs data, but every observation is empty or has weight zero.")


def _step(
    method: str,
    params: Params,
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    fixed_nu: bool = False,
    min_uniqueness: float | None = None,
    max_missing: int | None = None,
) -> Params:
    """Check the arguments of a public step, and return the parameters after one iteration."""
    params, sample, missing_cells = as_observations(params, x, max_missing)
    if sample.ndim != params.mean.ndim + 1 or len(sample) < 2:
        raise ValueError(
            f"x must hold two or more observations on one axis, not shape {sample.shape}."
        )
    ranks = ranks_of(params)
    controls = make_controls(sample.dtype, ranks, params.nu, not fixed_nu, None, min_uniqueness)
    frequencies = as_weights(weights, sample.shape[:1], sample.dtype)
    _require_some_data(sample, frequencies, bool(missing_cells))
    return _compiled_step(method, params, Problem(sample, frequencies, missing_cells, controls))


@pairs_with_x
def ecme_step(params: Params, x: ArrayLike, **options: Any) -> Params:
    """One compiled iteration of ECME on x of shape (N, d_1, …, d_M).

    With τ = `robust_weights(params, x)`, the mean becomes Στx/Στ. Each mode takes its loadings
    from the eigenvectors of Ψ^-½ S Ψ^-½ and then sweeps once over its uniquenesses. Last, ν
    maximises the likelihood. The result is not identified, and an infinite ν stays infinite.

    The options of all four steps are `weights`, `min_uniqueness` and `max_missing`, as in `fit`,
    and `fixed_nu=True` to keep ν. Each can be differentiated with respect to the parameters, the
    data and the weights that are positive. If traced weights are all zero, the result is NaN.

    Example:
        >>> after = tbfa.ecme_step(params, x)
        >>> bool(tbfa.log_likelihood(after, x) > tbfa.log_likelihood(params, x))
        True
    """
    return _step("ecme", params, x, **options)


@pairs_with_x
def px_ecme_step(params: Params, x: ArrayLike, **options: Any) -> Params:
    """`ecme_step` with parameter expansion: each scatter S is divided by Στ in place of N.

    Example:
        >>> step = lambda _, params: tbfa.px_ecme_step(params, x)
        >>> end = jax.lax.fori_loop(0, 20, step, tbfa.initialize(x, (2, 1)))
    """
    return _step("px-ecme", params, x, **options)


@pairs_with_x
def aecm_step(params: Params, x: ArrayLike, **options: Any) -> Params:
    """One compiled iteration of AECM, with the shapes and options of `ecme_step`.

    One EM cycle updates the mean and ν. One more per mode, with β = L'Σ⁻¹, sets
    L ← Sβ'(I − βL + βSβ')⁻¹ and Ψ ← diag(S − Sβ'L'). It forms no d × d matrix.

    Example:
        >>> float(tbfa.aecm_step(params, x, fixed_nu=True).nu)
        4.0
    """
    return _step("aecm", params, x, **options)


@pairs_with_x
def px_aecm_step(params: Params, x: ArrayLike, **options: Any) -> Params:
    """`aecm_step` with parameter expansion: the first cycle also fits τ's scale, α = Στ/N.

    Example:
        >>> tbfa.px_aecm_step(params, x).mean.shape
        (6, 5)
    """
    return _step("px-aecm", params, x, **options)
