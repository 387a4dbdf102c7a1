"""The bootstrap of rotated loadings, over cases, clusters or blocks.

A resample is a count for each observation. So the data and their holes stay in place, every
resample runs one compiled program, and any estimator that takes weights can be resampled.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.messages import Noting
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.inference.rotations.joint import evened
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.missing import is_empty
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.gathering import side_by_side
from tbfa_jax.runtime.progress import Progress, unless_refused
from tbfa_jax.runtime.statuses import watching_statuses
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.study import nearest_rotation

# Two axes in a plane can be no further than 45° from two others. Half of that is a jump.
JUMP_DEGREES = 22.5

Refit = Callable[[np.ndarray], Outcome]  # of the counts of a resample
Result = tuple[int, dict[str, Any] | None]  # a status, and fields of `Resamples` if it is sound
Draw = Callable[[np.random.Generator], np.ndarray]


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Resamples:
    """The B resamples that converged, with their factors matched to the estimate's.

    Attributes:
        scheme: What was drawn, in words.
        status: The `Status` of every resample, also of those left out.
        loadings: Per mode, the standardised, rotated loadings, (B, d, q).
        uniquenesses: Per mode, ψ_i/Σ_ii, (B, d).
        correlations: Per mode, those of the factors, (B, q, q).
        angles: Per mode, the most degrees by which a factor's axis left the estimate's, (B,).
        mean: (B, d_1, …, d_M).
        coefficients: (B, k, d_1, …, d_M), or None.
        nu: (B,).
        scales: (B, d_1, …, d_M), or None. With these, each tuple has one more entry, for the joint
            factors: a last mode whose variables are the cells, in row-major order.
    """

    scheme: str
    status: np.ndarray
    loadings: tuple[np.ndarray, ...]
    uniquenesses: tuple[np.ndarray, ...]
    correlations: tuple[np.ndarray, ...]
    angles: tuple[np.ndarray, ...]
    mean: np.ndarray
    coefficients: np.ndarray | None
    nu: np.ndarray
    scales: np.ndarray | None = None

    @property
    def jumps(self) -> tuple[float, ...]:
        """Per mode, the share of resamples in which a factor turned by more than 22.5°."""
        return tuple(float((angles > JUMP_DEGREES).mean()) for angles in self.angles)


def draw_cases(counts: np.ndarray) -> Draw:
    """As many observations as these counts add up to."""
    return lambda rng: rng.multinomial(round(counts.sum()), counts / counts.sum()).astype(float)


def draw_clusters(clusters: np.ndarray, counts: np.ndarray) -> Draw:
    """One cluster fewer than there are, which makes the variance of a mean unbiased."""
    present = np.bincount(clusters, counts) > 0
    g = present.sum()
    return lambda rng: counts * rng.multinomial(g - 1, present / g)[clusters] * g / (g - 1)


def draw_blocks(length: int, counts: np.ndarray) -> Draw:
    """Runs of neighbours on a circle, so that the ends are drawn as often as the middle."""
    n = len(counts)

    def draw(rng: np.random.Generator) -> np.ndarray:
        runs = rng.integers(n, size=(-(-n // length), 1)) + np.arange(length)
        return counts * np.bincount(runs.ravel()[:n] % n, minlength=n)

    return draw


def draw_for(dataset: Dataset, block: int | None) -> tuple[Draw, str]:
    """Clusters if there are any, blocks of this length if one is given, and otherwise cases."""
    counts = np.ones(len(dataset.data)) if dataset.weights is None else dataset.weights
    counts = counts * (dataset.any_weights() > 0) * ~is_empty(dataset.data.values)
    if dataset.clusters is not None:
        if block is not None:
            raise ValueError("This analysis has clusters, so it resamples those, not blocks.")
        return draw_clusters(dataset.clusters, counts), "clusters"
    if block is None:
        return draw_cases(counts), "cases"
    if check_count(block, "block") > len(counts) // 2:
        raise ValueError(f"A block of {block} is more than half of the observations.")
    return draw_blocks(block, counts), f"blocks of {block}"


def _matching(rotation: Rotation, estimate: Rotation, axis: int) -> tuple[np.ndarray, float]:
    """The signed permutation that takes a resample's factors to the estimate's, and their angle.

    The unrotated loadings are first turned onto the estimate's, so that the axes compare.
    """
    ours, theirs = (np.linalg.inv(r.transforms[axis]) for r in (estimate, rotation))
    turn = nearest_rotation(
        rotation.standardized_loadings[axis] @ theirs, estimate.standardized_loadings[axis] @ ours
    )
    cosines = theirs @ turn @ ours.T  # the rows of T⁻¹ are the factors, of unit length
    pairs = scipy.optimize.linear_sum_assignment(np.abs(cosines), maximize=True)
    matching = np.zeros_like(cosines)
    matching[pairs] = np.copysign(1, cosines[pairs])
    least = np.min(np.abs(cosines[pairs]), initial=1)
    return matching, float(np.degrees(np.arccos(least)))


def matched(rotation: Rotation, estimate: Rotation) -> dict[str, Any]:
    """Return fields of `Resamples` for a rotation, matched to the estimate."""
    axes = range(len(rotation.loadings))
    matchings, angles = zip(*(_matching(rotation, estimate, axis) for axis in axes), strict=True)
    return {
        "loadings": tuple(map(np.matmul, rotation.standardized_loadings, matchings)),
        "uniquenesses": tuple(1 - shared for shared in rotation.communalities),
        "correlations": tuple(
            m.T @ c @ m for m, c in zip(matchings, rotation.correlations, strict=True)
        ),
        "angles": angles,
    }


def among_variables(loadings: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return the variables' correlations, ΛΦΛ' off the diagonal, for an estimate or resamples."""
    common = loadings @ correlations @ loadings.swapaxes(-1, -2)
    return np.where(np.eye(common.shape[-1], dtype=bool), 1, common)


@dataclasses.dataclass(frozen=True)
class Resampler:
    """How to draw a resample, fit it, and rotate it as the estimate was."""

    x: np.ndarray
    draw: Draw
    scheme: str
    refit: Refit
    estimate: Rotation
    rotate: Callable[[Any], Rotation]
    refusals: list[str] = dataclasses.field(default_factory=list)

    def _fitted(self, seed: list[int]) -> Outcome | None:
        try:
            return self.refit(self.draw(np.random.default_rng(seed)))
        except ValueError as error:  # it may have lost a rare category, or a rarely seen cell
            self.refusals.append(f" One was refused: {error}")
            return None

    def _described(self, outcome: Outcome | None) -> Result:
        if outcome is None or int(outcome.status):
            return Status.INVALID_INPUT if outcome is None else int(outcome.status), None
        params = outcome.params
        plain = {"mean": params.mean, "coefficients": outcome.coefficients, "nu": params.nu}
        if isinstance(params, ExtendedParams):
            plain["scales"] = evened(params).scales
        return Status.CONVERGED, matched(self.rotate(params), self.estimate) | jax.device_get(plain)

    def run(self, seed: list[int], numbers: range, progress: bool | None) -> list[Result]:
        """Return the results of these resamples. Each depends on the seed and its number."""
        shown, results = Progress("resamples", len(numbers), progress), []
        seeds = [[*seed, number] for number in numbers]
        # The statuses are counted, in place of each fit's warning.
        with (
            Noting([], quiet=True),
            watching_statuses(),
            one_blas_thread(),
            unless_refused(progress),
        ):
            for outcome in side_by_side(self._fitted, seeds, self.x):
                results.append(self._described(outcome))
                shown.update(len(results))
        return results

    def collected(self, results: list[Result]) -> Resamples:
        if len(kept := [fields for _, fields in results if fields is not None]) < 2:
            cause = "".join(self.refusals[:1])
            raise ValueError(f"Only {len(kept)} of the resamples converged.{cause}")
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
        return Resamples(self.scheme, np.array([status for status, _ in results]), **stacked)
