"""The checks of what a user has derived for a model: a score, a Hessian, a step or a sampler.

They run on the host. An *error* here is the gap between the user's value and the true one, divided
by a scale of that entry, so that it has no units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from tbfa_jax.checks.order import rows_in_order
from tbfa_jax.checks.results import DerivationCheck
from tbfa_jax.checks.simulated import BATCHES, identities_by_batch
from tbfa_jax.custom.arguments import Order
from tbfa_jax.custom.binding import BoundModel
from tbfa_jax.custom.functions import UserFunctions
from tbfa_jax.custom.information import TypicalDesign, typical_sample
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Likelihood, LikelihoodExpansion, ModelObjective
from tbfa_jax.custom.setting import Setting
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import HOST, Tensor
from tbfa_jax.runtime.trees import PyTree, as_vector, take

_FLOOR = 1e-6  # of the largest scale: an entry below it holds only rounding
_AT_ONCE = 2**22  # numbers, in the results for the observations that go together
_MOST_STEPS = 3000  # in which a user's step is to reach its fixed point
_OTHER_STARTS = 5
_STILL = 1e-7  # standard errors: a move that counts as none
_MOST_SCORE = 1e-3  # at a fixed point, in standard errors
_AWAY = 3.0  # standard errors, from the fixed point to another start
_FALSE_ALARMS = 1e-3  # the rate of them in the sampler's check, over all its entries


class CheckSetup(NamedTuple):
    """A model at one θ with its data, and the K entries of θ that a derivation is for."""

    bound: BoundModel
    rows: list[int]  # the places of those entries in the vector θ
    names: list[str]
    tolerance: float  # the largest error that rounding explains

    def likelihood(self, weights: Tensor | None = None) -> Likelihood:
        """Return the likelihood of the data, with these weights in the place of theirs."""
        law, point, sample = self.bound
        sample = sample if weights is None else sample._replace(weights=weights)
        return likelihood_of(ModelObjective(law, sample), point.vector, HOST)

    @property
    def is_series(self) -> bool:
        """Whether the model is recursive. A derivation then gets the whole series at once."""
        law = self.bound.law
        return isinstance(law, Family) and law.recursion is not None


Check = Callable[[CheckSetup, Callable[..., PyTree]], DerivationCheck]


def set_up_check(bound: BoundModel, order: Order, setting: Setting) -> CheckSetup:
    """Choose the entries that `order` names, and the tolerance for the input's float type."""
    if setting.backend is not HOST:
        raise ValueError("This check cannot run under jit or vmap.")
    names = bound.point.layout.names()
    rows = rows_in_order(order, names)
    # A user's function may hold constants that were rounded to float32.
    tolerance = 1e-8 if setting.result_type(bound.point.input_type) == np.float64 else 1e-4
    return CheckSetup(bound, rows, [names[k] for k in rows], tolerance)


def _user_arguments(setup: CheckSetup) -> tuple[PyTree, ...]:
    """Return (x,) or (x, inputs) as a user's function gets them, with a leading axis N."""
    x, _, _, inputs = setup.bound.sample
    if inputs is None:
        return (x,)
    values = inputs.values if inputs.places is None else take(inputs.values, inputs.places)
    if setup.is_series:
        return (values.x,) if values.inputs is None else (values.x, values.inputs)
    return x, values


def _joined_blocks(blocks: list[PyTree], sizes: list[int]) -> Array:
    """Return one matrix for the leaves of the nested pytree that `jax.hessian` gives."""
    remaining = iter(blocks)
    return jnp.block(
        [[jnp.reshape(next(remaining), (height, width)) for width in sizes] for height in sizes]
    )


def _derived_values(setup: CheckSetup, mine: Callable[..., PyTree], n_axes: int) -> np.ndarray:
    """Return the user's scores, (N, K), or Hessians, (N, K, K). For a series, N is 1."""
    point, arguments = setup.bound.point, _user_arguments(setup)
    theta, sizes = point.layout.tree(point.vector), point.layout.sizes
    shape = (len(setup.rows),) * n_axes

    def derive(*observation: PyTree) -> Tensor:
        result = mine(theta, *observation)
        leaves = jax.tree.leaves(result)
        if n_axes == 2 and len(sizes) > 1 and len(leaves) == len(sizes) ** 2:
            result = _joined_blocks(leaves, sizes)
        flat = as_vector(result)
        if flat.size != np.prod(shape):
            raise ValueError(
                f"mine must return {' × '.join(map(str, shape))} numbers, and not {flat.size}. For "
                "only some entries of theta, list them in order=, or give NaN for the others."
            )
        return flat.reshape(shape)

    if setup.is_series:
        return np.asarray(derive(*arguments))[None]
    n = len(setup.bound.sample.weights)
    blocks = np.array_split(np.arange(n), min(n, 1 + n * int(np.prod(shape)) // _AT_ONCE))
    try:
        results = [np.asarray(jax.vmap(derive)(*take(arguments, block))) for block in blocks]
    except Exception:  # a derivation in NumPy cannot be traced, and a true error shows again
        results = [np.stack([derive(*take(arguments, k)) for k in block]) for block in blocks]
    return np.concatenate(results)


def _floored_roots(squares: np.ndarray) -> np.ndarray:
    """Return square roots that are safe to divide by."""
    roots = np.sqrt(np.abs(squares))
    return np.maximum(roots, _FLOOR * roots.max()) if roots.max() > 0 else np.ones_like(roots)


def _scales_at(expansion: LikelihoodExpansion) -> np.ndarray:
    """Return the root of each entry's information, or of its curvature near a boundary, (D,)."""
    information = expansion.information(expansion.identity()).diagonal()
    return _floored_roots(np.maximum(np.abs(information), np.abs(expansion.raw_bend.diagonal())))


def _common_factor_note(
    derived: np.ndarray, expected: np.ndarray, errors: np.ndarray, limit: float
) -> tuple[str, ...]:
    """Return a note that names the factor, if all that is wrong is off by the same one."""
    wrong = errors > limit
    ratios = derived[wrong] / expected[wrong]
    if wrong.any() and np.isfinite(ratios).all() and np.allclose(ratios, ratios[0], 1e-4, 0):
        return (f"What is wrong is {ratios[0]:.6g} times what it should be.",)
    return ()


def _names_of_pairs(names: list[str]) -> list[str]:
    """Return the names of a matrix's upper triangle, row by row."""
    rows, columns = np.triu_indices(len(names))
    return [f"{names[i]} × {names[j]}" for i, j in zip(rows, columns, strict=True)]


@np.errstate(all="ignore")
def check_score(setup: CheckSetup, mine: Callable[..., PyTree]) -> DerivationCheck:
    """Compare each observation's score, so that no slip can cancel in their sum."""
    rows, tolerance = setup.rows, setup.tolerance
    expansion = setup.likelihood().expand(setup.bound.point.vector)
    derived, scales = _derived_values(setup, mine, n_axes=1), _scales_at(expansion)[rows]
    if setup.is_series:
        expected = expansion.gradient[None, rows]
    else:
        weights = np.asarray(setup.bound.sample.weights)
        derived, expected = derived[weights > 0], expansion.scores().T[weights > 0][:, rows]
        scales = scales / np.sqrt(weights.sum())
    gaps = np.nan_to_num(np.abs(derived - expected) / (scales + np.abs(expected)), nan=np.inf)
    worst = gaps.argmax(0), np.arange(len(rows))  # the observation that stands for each entry
    errors = np.where(np.isnan(derived).all(0), np.nan, gaps[worst])
    derived, expected = derived[worst], expected[worst]
    notes = _common_factor_note(derived, expected, errors, tolerance)
    return DerivationCheck("score", tuple(setup.names), errors, tolerance, derived, expected, notes)


@np.errstate(all="ignore")
def check_hessian(setup: CheckSetup, mine: Callable[..., PyTree]) -> DerivationCheck:
    """Compare sums with random weights, in which a slip that is odd in the score cannot cancel."""
    rows, tolerance = setup.rows, setup.tolerance
    hessians = _derived_values(setup, mine, n_axes=2)
    weights = np.asarray(setup.bound.sample.weights)
    if setup.is_series:  # the user's one matrix is the sum already
        factors = np.ones(1)
    else:
        factors = weights = weights * np.random.default_rng(0).exponential(size=len(weights))
    derived = np.tensordot(factors[factors > 0], hessians[factors > 0], 1)
    expansion = setup.likelihood(weights).expand(setup.bound.point.vector)
    expected = -expansion.curvature(expansion.identity())[np.ix_(rows, rows)]
    scales = _scales_at(expansion)[rows]
    gaps = np.abs(derived - expected) / (np.outer(scales, scales) + np.abs(expected))
    errors = np.where(np.isnan(hessians).all(0), np.nan, np.nan_to_num(gaps, nan=np.inf))

    # Of an entry and its mirror image, the one that is further off stands for both.
    upper = np.triu_indices(len(rows))
    derived = np.where(np.isnan(errors) | (errors < errors.T), derived.T, derived)[upper]
    errors, expected = np.fmax(errors, errors.T)[upper], expected[upper]
    names = tuple(_names_of_pairs(setup.names))
    notes = _common_factor_note(derived, expected, errors, tolerance)
    return DerivationCheck("Hessian", names, errors, tolerance, derived, expected, notes)


class _UserStep:
    """A user's step as a function of the vector θ, with the likelihood that it should raise."""

    def __init__(self, setup: CheckSetup, step: Callable[..., PyTree]) -> None:
        self.likelihood, self.step = setup.likelihood(), step
        self.layout, self.arguments = setup.bound.point.layout, _user_arguments(setup)
        self.rounding = setup.tolerance**1.5 * setup.bound.sample.n_values

    def log_likelihood(self, theta: np.ndarray) -> float:
        return float(self.likelihood.value(theta))

    def advance(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the next θ, and its log-likelihood."""
        result = self.step(self.layout.tree(theta.copy()), *self.arguments)
        moved = np.asarray(as_vector(result), theta.dtype)
        if jax.tree.structure(result) != self.layout.structure or moved.shape != theta.shape:
            raise ValueError("step must return a pytree like theta.")
        return moved, self.log_likelihood(moved)

    def failure(self, before: float, after: float, where: str) -> DerivationCheck | None:
        """Return a failed check if the log-likelihood fell by more than rounding, or else None."""
        rounding = self.rounding + 1e-12 * abs(before)
        if after >= before - rounding:
            return None
        return DerivationCheck(
            subject="step",
            names=("log-likelihood",),
            errors=np.nan_to_num([before - after], nan=np.inf),
            limit=rounding,
            given=np.array([after]),
            expected=np.array([before]),
            notes=(f"An EM-type step never lowers the likelihood, but this one does {where}.",),
        )


def _failure_from_other_starts(
    setup: CheckSetup, step: _UserStep, theta: np.ndarray, scales: np.ndarray
) -> DerivationCheck | None:
    """Take one step from each of a few starts near θ. Return the first failure, or None."""
    rng = np.random.default_rng(0)
    is_moved = np.isin(np.arange(len(theta)), setup.rows)
    farthest = 1 + abs(setup.bound.point.vector)
    for _ in range(_OTHER_STARTS):
        offsets = np.clip(_AWAY * rng.standard_normal(len(theta)) / scales, -farthest, farthest)
        start = theta + offsets * is_moved
        before = step.log_likelihood(start)
        if not np.isfinite(before):
            continue
        _, after = step.advance(start)
        if failure := step.failure(before, after, "from a start near its fixed point"):
            return failure
    return None


@np.errstate(all="ignore")
def check_step(setup: CheckSetup, mine: Callable[..., PyTree]) -> DerivationCheck:
    """Check that a step never lowers the likelihood, and that the score is zero where it ends."""
    step, theta = _UserStep(setup, mine), setup.bound.point.vector
    value = step.log_likelihood(theta)
    if not np.isfinite(value):
        raise ValueError("The log-likelihood at theta is not finite.")
    for number in range(1, _MOST_STEPS + 1):
        if number.bit_count() == 1:  # scales are dear, so they are renewed at powers of two
            scales = _scales_at(step.likelihood.expand(theta))
        moved, next_value = step.advance(theta)
        if failure := step.failure(value, next_value, f"in step {number}"):
            return failure
        is_still = np.abs((moved - theta) * scales).max() < max(_STILL, setup.tolerance / 10)
        theta, value = moved, next_value
        if is_still:
            break
    if failure := _failure_from_other_starts(setup, step, theta, scales):
        return failure

    expansion = step.likelihood.expand(theta)
    scores = expansion.gradient[setup.rows] / _scales_at(expansion)[setup.rows]
    errors = np.nan_to_num(np.abs(scores), nan=np.inf)
    limit = max(_MOST_SCORE, 100 * setup.tolerance)
    result = DerivationCheck("step", tuple(setup.names), errors, limit, scores, 0 * scores)
    if not result.failed:
        return result
    if is_still:
        cause = (
            f"After {number} steps θ stands still, but these scores, in standard errors, are not "
            "zero. If the step holds some entries, list the others in order=."
        )
        return result._replace(notes=(cause,))
    cause = (
        f"No step lowered the likelihood, but {number} found no fixed point. Start nearer to it."
    )
    return result._replace(limit=np.inf, resolved=False, notes=(cause,))


@np.errstate(all="ignore")
def check_sampler(
    functions: UserFunctions, theta: PyTree, design: TypicalDesign, setting: Setting
) -> DerivationCheck:
    """Test Bartlett's identities, E[s] = 0 and E[ss' + H] = 0, by the spread over batches."""
    bound = typical_sample(functions, theta, design, setting, must_be_drawn=True)
    setup = set_up_check(bound, None, setting)
    means = identities_by_batch(bound.law, bound.point.vector, bound.sample)
    scores, products, curvature = map(np.asarray, means)

    # Each batch gives a row: its mean scores, and then the upper triangle of a matrix.
    upper = np.triu_indices(len(setup.names))
    simulated = np.hstack([scores, products[:, *upper]])
    expected = np.hstack([0 * scores, curvature[:, *upper]])
    names = [f"mean score of {name}" for name in setup.names] + _names_of_pairs(setup.names)
    scales = _floored_roots(products.mean(0).diagonal())
    rounding = setup.tolerance * np.append(scales, np.outer(scales, scales)[upper])
    gaps = simulated - expected
    monte_carlo_errors = gaps.std(0, ddof=1) / np.sqrt(BATCHES) + rounding
    errors = np.nan_to_num(np.abs(gaps.mean(0)) / monte_carlo_errors, nan=np.inf)
    # This is the quantile of a two-sided t test, with Bonferroni's correction.
    limit = -float(scipy.special.stdtrit(BATCHES - 1, _FALSE_ALARMS / 2 / len(names)))
    cause = (
        "Under the density, scores average zero and their products average minus the Hessian. The "
        "errors are in Monte Carlo standard errors. If the sampler is right, the density has a "
        "kink, or lacks a constant that depends on theta."
    )
    notes = (cause,) if (errors > limit).any() else ()
    return DerivationCheck(
        "sampler", tuple(names), errors, limit, simulated.mean(0), expected.mean(0), notes
    )
