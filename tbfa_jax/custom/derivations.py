"""The work behind `Model`'s checks of a score, a Hessian, an EM-type step and a sampler.

They run on the host. Each error is divided by a scale of its own entry, so that it has no units.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from tbfa_jax.checks.order import rows_in_order
from tbfa_jax.checks.results import DerivationCheck
from tbfa_jax.checks.simulated import BATCHES, identities_by_batch
from tbfa_jax.custom.binding import Bound, Data
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Expansion, Likelihood, Objective
from tbfa_jax.custom.methods import Functions, Simulation, typical_sample
from tbfa_jax.custom.setting import Setting
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import HOST, Tensor
from tbfa_jax.runtime.trees import PyTree, as_vector, take

Order = str | Sequence[int | str] | None
_FLOOR = 1e-6  # of the largest scale: an entry below it holds only rounding
_AT_ONCE = 2**22  # numbers, in the results for the observations that go together
_MOST_STEPS, _OTHER_STARTS = 3000, 5
# In standard errors: a move that counts as none, the score at a fixed point, and another start.
_STILL, _MOST_SCORE, _AWAY = 1e-7, 1e-3, 3.0
_FALSE_ALARMS = 1e-3  # of the sampler's check, over all its entries


class Checked(NamedTuple):
    """A model at one θ with its data, and the entries of θ that a derivation is for."""

    bound: Bound
    rows: list[int]
    names: list[str]
    tolerance: float

    def likelihood(self, weights: Tensor | None = None) -> Likelihood:
        law, point, sample = self.bound
        sample = sample if weights is None else sample._replace(weights=weights)
        return likelihood_of(Objective(law, sample), point.vector, HOST)

    @property
    def is_series(self) -> bool:
        return isinstance(law := self.bound.law, Family) and law.recursion is not None


def _with_order(bound: Bound, order: Order, setting: Setting) -> Checked:
    if setting.backend is not HOST:
        raise ValueError("This check cannot run under jit or vmap.")
    rows = rows_in_order(order, names := bound.point.layout.names())
    # A user's function may hold constants that were rounded to float32.
    tolerance = 1e-8 if setting.result_type(bound.point.given_type) == np.float64 else 1e-4
    return Checked(bound, rows, [names[k] for k in rows], tolerance)


def prepare(
    functions: Functions, theta: PyTree, data: Data, order: Order, setting: Setting
) -> Checked:
    return _with_order(functions.bind(theta, data, setting), order, setting)


def _arguments(checked: Checked) -> tuple[PyTree, ...]:
    """Return x and any inputs, with an entry for each observation."""
    x, _, _, inputs = checked.bound.sample
    if inputs is None:
        return (x,)
    values = inputs.values if inputs.places is None else take(inputs.values, inputs.places)
    if checked.is_series:
        return (values.x,) if values.inputs is None else (values.x, values.inputs)
    return x, values


def _results(checked: Checked, mine: Callable[..., PyTree], axes: int) -> list[np.ndarray]:
    """Return the user's scores or Hessians in blocks of observations. A series is one of them."""
    point, arguments, shape = checked.bound.point, _arguments(checked), (len(checked.rows),) * axes
    theta, n = point.layout.tree(point.vector), len(checked.bound.sample.weights)

    def of_one(*observation: PyTree) -> PyTree:
        result = mine(theta, *observation)
        if axes == 2 and len(jax.tree.leaves(result)) == len(point.layout.sizes) ** 2 > 1:
            result = _joined_blocks(jax.tree.leaves(result), point.layout.sizes)
        if (flat := as_vector(result)).size != np.prod(shape):
            raise ValueError(
                f"mine must return {' × '.join(map(str, shape))} numbers, and not {flat.size}. For "
                "only some entries of theta, list them in order=, or give NaN for the others."
            )
        return flat.reshape(shape)

    if checked.is_series:
        return [np.asarray(of_one(*arguments))[None]]
    blocks = np.array_split(np.arange(n), min(n, 1 + n * int(np.prod(shape)) // _AT_ONCE))
    try:
        return [np.asarray(jax.vmap(of_one)(*take(arguments, block))) for block in blocks]
    except Exception:  # a derivation in NumPy cannot be traced, and a true error shows again
        return [np.stack([of_one(*take(arguments, k)) for k in block]) for block in blocks]


def _joined_blocks(blocks: list[PyTree], sizes: list[int]) -> PyTree:
    """Return one matrix for the nested pytree that `jax.hessian` gives."""
    each = iter(blocks)
    return jax.numpy.block([[jax.numpy.reshape(next(each), (a, b)) for b in sizes] for a in sizes])


def _scales(squares: np.ndarray) -> np.ndarray:
    roots = np.sqrt(np.abs(squares))
    return np.maximum(roots, _FLOOR * roots.max()) if roots.max() > 0 else np.ones_like(roots)


def _scales_at(here: Expansion, rows: list[int]) -> np.ndarray:
    """Return the root of each entry's information, or of its curvature near a boundary."""
    information = here.information(here.identity()).diagonal()
    return _scales(np.maximum(np.abs(information), np.abs(here.raw_bend.diagonal())))[rows]


def _hint(
    given: np.ndarray, expected: np.ndarray, errors: np.ndarray, limit: float
) -> tuple[str, ...]:
    """Name the factor, if all that is wrong is off by the same one."""
    wrong = errors > limit
    ratios = given[wrong] / expected[wrong]
    if wrong.any() and np.isfinite(ratios).all() and np.allclose(ratios, ratios[0], 1e-4, 0):
        return (f"What is wrong is {ratios[0]:.6g} times what it should be.",)
    return ()


@np.errstate(all="ignore")
def check_score(checked: Checked, mine: Callable[..., PyTree]) -> DerivationCheck:
    """Compare each observation's score, so that no slip can cancel in their sum."""
    here = checked.likelihood().expand(checked.bound.point.vector)
    weights, given = np.asarray(checked.bound.sample.weights), _results(checked, mine, 1)
    scales, every = _scales_at(here, checked.rows), np.concatenate(given)
    if checked.is_series:
        expected = here.gradient[None, checked.rows]
    else:
        every, expected = every[weights > 0], here.scores().T[weights > 0][:, checked.rows]
        scales = scales / np.sqrt(weights.sum())
    gaps = np.abs(every - expected) / (scales + np.abs(expected))
    worst = np.nan_to_num(gaps, nan=np.inf).argmax(0), np.arange(len(scales))
    errors = np.where(np.isnan(every).all(0), np.nan, np.nan_to_num(gaps[worst], nan=np.inf))
    values = every[worst], expected[worst]
    notes = _hint(*values, errors, checked.tolerance)
    return DerivationCheck("score", tuple(checked.names), errors, checked.tolerance, *values, notes)


@np.errstate(all="ignore")
def check_hessian(checked: Checked, mine: Callable[..., PyTree]) -> DerivationCheck:
    """Compare sums with random weights, in which a slip that is odd in the score cannot cancel."""
    weights, blocks = np.asarray(checked.bound.sample.weights), _results(checked, mine, 2)
    if not checked.is_series:
        weights = weights * np.random.default_rng(0).exponential(size=len(weights))
    here = checked.likelihood(weights).expand(checked.bound.point.vector)
    expected = -here.curvature(here.identity())[np.ix_(checked.rows, checked.rows)]
    every, used = np.concatenate(blocks), np.ones(1) if checked.is_series else weights
    given, absent = np.tensordot(used[used > 0], every[used > 0], 1), np.isnan(every).all(0)
    scales = _scales_at(here, checked.rows)
    gaps = np.abs(given - expected) / (np.outer(scales, scales) + np.abs(expected))
    errors = np.where(absent, np.nan, np.nan_to_num(gaps, nan=np.inf))
    # Of an entry and its mirror image, the one that is further off stands for both.
    upper = np.triu_indices(len(scales))
    given = np.where(np.isnan(errors) | (errors < errors.T), given.T, given)[upper]
    errors, expected = np.fmax(errors, errors.T)[upper], expected[upper]
    names = tuple(f"{checked.names[i]} × {checked.names[j]}" for i, j in zip(*upper, strict=True))
    notes = _hint(given, expected, errors, checked.tolerance)
    return DerivationCheck("Hessian", names, errors, checked.tolerance, given, expected, notes)


class _Iteration:
    """A user's step as a function of the vector θ, with the likelihood that it should raise."""

    def __init__(self, checked: Checked, step: Callable[..., PyTree]) -> None:
        self.likelihood, self.step = checked.likelihood(), step
        self.layout, self.arguments = checked.bound.point.layout, _arguments(checked)
        self.rounding = checked.tolerance**1.5 * checked.bound.sample.n_values

    def advance(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the next θ, and its log-likelihood."""
        result = self.step(self.layout.tree(theta.copy()), *self.arguments)
        moved = np.asarray(as_vector(result), theta.dtype)
        if jax.tree.structure(result) != self.layout.structure or moved.shape != theta.shape:
            raise ValueError("step must return a pytree like theta.")
        return moved, float(self.likelihood.value(moved))

    def failure(self, before: float, after: float, where: str) -> DerivationCheck | None:
        rounding = self.rounding + 1e-12 * abs(before)
        if after >= before - rounding:
            return None
        note = f"An EM-type step never lowers the likelihood, but this one does {where}."
        values = np.nan_to_num([before - after], nan=np.inf), np.array([after]), np.array([before])
        return DerivationCheck(
            "step", ("log-likelihood",), values[0], rounding, *values[1:], (note,)
        )


@np.errstate(all="ignore")
def check_step(checked: Checked, step: Callable[..., PyTree]) -> DerivationCheck:
    """Iterate to a fixed point, and then take one step from several other starts."""
    iteration, theta, rows = _Iteration(checked, step), checked.bound.point.vector, checked.rows
    likelihood, everything = iteration.likelihood, list(range(len(theta)))
    value, first = float(likelihood.value(theta)), theta
    if not np.isfinite(value):
        raise ValueError("The log-likelihood at theta is not finite.")
    for number in range(1, _MOST_STEPS + 1):
        if number & (number - 1) == 0:  # a power of two
            scales = _scales_at(likelihood.expand(theta), everything)
        moved, gained = iteration.advance(theta)
        if failure := iteration.failure(value, gained, f"in step {number}"):
            return failure
        is_still = np.abs((moved - theta) * scales).max() < max(_STILL, checked.tolerance / 10)
        theta, value = moved, gained
        if is_still:
            break
    rng, is_moved = np.random.default_rng(0), np.isin(everything, rows)
    for _ in range(_OTHER_STARTS):
        offsets = np.clip(
            _AWAY * rng.standard_normal(len(theta)) / scales, -1 - abs(first), 1 + abs(first)
        )
        if np.isfinite(before := float(likelihood.value(start := theta + offsets * is_moved))):
            after = iteration.advance(start)[1]
            if failure := iteration.failure(before, after, "from a start near its fixed point"):
                return failure
    here = likelihood.expand(theta)
    scores = here.gradient[rows] / _scales_at(here, rows)
    errors = np.nan_to_num(np.abs(scores), nan=np.inf)
    limit = max(_MOST_SCORE, 100 * checked.tolerance)
    result = DerivationCheck("step", tuple(checked.names), errors, limit, scores, 0 * scores)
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
    functions: Functions, theta: PyTree, inputs: PyTree, simulation: Simulation, setting: Setting
) -> DerivationCheck:
    """Test Bartlett's identities, E[s] = 0 and E[ss' + H] = 0, by the spread over batches."""
    bound = typical_sample(functions, theta, inputs, None, simulation, setting, drawn=True)
    checked = _with_order(bound, None, setting)
    scores, outer, curvature = map(
        np.asarray, identities_by_batch(bound.law, bound.point.vector, bound.sample)
    )
    upper, scales = np.triu_indices(len(checked.names)), _scales(outer.mean(0).diagonal())
    given = np.hstack([scores, outer[:, *upper]])
    expected = np.hstack([0 * scores, curvature[:, *upper]])
    rounding = checked.tolerance * np.append(scales, np.outer(scales, scales)[upper])
    bars = (given - expected).std(0, ddof=1) / np.sqrt(BATCHES) + rounding
    errors = np.nan_to_num(np.abs((given - expected).mean(0)) / bars, nan=np.inf)
    names = [f"mean score of {name}" for name in checked.names]
    names += [f"{checked.names[i]} × {checked.names[j]}" for i, j in zip(*upper, strict=True)]
    limit = -float(scipy.special.stdtrit(BATCHES - 1, _FALSE_ALARMS / 2 / len(names)))
    cause = (
        "Under the density, scores average zero and their products average minus the Hessian. The "
        "errors are in Monte Carlo errors. If the sampler is right, the density has a kink, or "
        "lacks a constant that depends on theta."
    )
    notes = (cause,) * bool((errors > limit).any())
    return DerivationCheck(
        "sampler", tuple(names), errors, limit, given.mean(0), expected.mean(0), notes
    )
