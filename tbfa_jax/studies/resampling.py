"""The bootstrap of rotated loadings, over cases, clusters or blocks.

A resample is a count for each observation. So the data and their missing cells stay in place, every
resample runs one compiled program, and any estimator that takes weights can be resampled.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
import scipy

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.inference.rotations.joint import with_balanced_scales
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.gathering import side_by_side
from tbfa_jax.runtime.progress import Progress, unless_refused
from tbfa_jax.runtime.statuses import watching_statuses
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.study import nearest_rotation

# Two axes in a plane can be no further than 45° from two others. Half of that is a jump.
JUMP_DEGREES = 22.5

Refit = Callable[[np.ndarray], Outcome]  # of the counts of a resample
RefitResult = tuple[
    int, dict[str, PyTree] | None
]  # a status, and fields of `Resamples` if it is sound
Draw = Callable[[np.random.Generator], np.ndarray]  # gives the counts of a resample, (N,)


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Resamples:
    """The B resamples that converged, with their factors matched to the estimate's.

    Attributes:
        scheme: What was drawn, in words.
        status: The `Status` of every resample, also of those left out.
        loadings: Per mode, the standardised, rotated loadings, (B, d, q).
        uniquenesses: Per mode, ψ_i/Σ_ii, (B, d).
        correlations: Per mode, the factors' correlations, (B, q, q).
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


# `custom.resampling` draws counts for the same three schemes, in JAX and within a compiled program.
# The two cannot be one: each has released draws, which a seed or a key must go on giving.


def draw_cases(counts: np.ndarray) -> Draw:
    """Return the draw of as many observations as these frequency weights, (N,), add up to."""
    return lambda rng: rng.multinomial(round(counts.sum()), counts / counts.sum()).astype(float)


def draw_clusters(clusters: np.ndarray, counts: np.ndarray) -> Draw:
    """Return the draw of whole clusters, from each observation's cluster and weight, (N,).

    It takes one cluster fewer than there are, which makes the variance of a mean unbiased.
    """
    present = np.bincount(clusters, counts) > 0
    n_clusters = present.sum()

    def draw(rng: np.random.Generator) -> np.ndarray:
        times_drawn = rng.multinomial(n_clusters - 1, present / n_clusters)
        return counts * times_drawn[clusters] * n_clusters / (n_clusters - 1)

    return draw


def draw_blocks(length: int, counts: np.ndarray) -> Draw:
    """Return the draw of runs of neighbours, for observations with these weights, (N,).

    The series is closed to a circle, so that its ends are drawn as often as its middle.
    """
    n = len(counts)
    n_blocks = math.ceil(n / length)

    def draw(rng: np.random.Generator) -> np.ndarray:
        runs = rng.integers(n, size=(n_blocks, 1)) + np.arange(length)
        return counts * np.bincount(runs.ravel()[:n] % n, minlength=n)

    return draw


def draw_for(dataset: Dataset, block: int | None) -> tuple[Draw, str]:
    """Return the draw for a data set, and its name in words.

    It takes clusters if there are any, blocks if their length is given, and otherwise cases.
    """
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
    """Return the signed permutation, (q, q), that takes a resample's factors to the estimate's.

    With it comes the largest angle between two matched factors, in degrees. The unrotated loadings
    are first turned onto the estimate's, so that the axes compare.
    """
    # The rows of T⁻¹ are the factors' axes, of unit length.
    estimate_axes = np.linalg.inv(estimate.transforms[axis])
    resample_axes = np.linalg.inv(rotation.transforms[axis])
    turn = nearest_rotation(
        rotation.standardized_loadings[axis] @ resample_axes,
        estimate.standardized_loadings[axis] @ estimate_axes,
    )
    cosines = resample_axes @ turn @ estimate_axes.T
    pairs = scipy.optimize.linear_sum_assignment(np.abs(cosines), maximize=True)
    matching = np.zeros_like(cosines)
    matching[pairs] = np.copysign(1, cosines[pairs])
    least = np.min(np.abs(cosines[pairs]), initial=1)
    return matching, float(np.degrees(np.arccos(least)))


def matched(rotation: Rotation, estimate: Rotation) -> dict[str, PyTree]:
    """Return fields of `Resamples` for a rotation, matched to the estimate."""
    axes = range(len(rotation.loadings))
    matchings, angles = zip(*(_matching(rotation, estimate, axis) for axis in axes), strict=True)
    return {
        "loadings": tuple(map(np.matmul, rotation.standardized_loadings, matchings)),
        "uniquenesses": tuple(1 - shared for shared in rotation.communalities),
        "correlations": tuple(
            matching.T @ phi @ matching
            for matching, phi in zip(matchings, rotation.correlations, strict=True)
        ),
        "angles": angles,
    }


def among_variables(loadings: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return the variables' correlations, ΛΦΛ' off the diagonal, for an estimate or resamples."""
    common = loadings @ correlations @ loadings.swapaxes(-1, -2)
    return np.where(np.eye(common.shape[-1], dtype=bool), 1, common)


@dataclasses.dataclass(frozen=True)
class Resampler:
    """How to draw a resample, fit it, and rotate it as the estimate was.

    These refits are ordinary calls, which may refuse their data, and not one traced function. So
    `side_by_side` runs them, and not the runner of `replicates`.

    Attributes:
        x: The data, (N, d_1, …, d_M).
        draw: Gives a resample's counts.
        scheme: What is drawn, in words.
        refit: Fits the data with those counts as weights.
        estimate: The rotation of the fit to the data themselves.
        rotate: Rotates a refit's parameters in the same way.
        refusals: The messages of the refits that raised.
    """

    x: np.ndarray
    draw: Draw
    scheme: str
    refit: Refit
    estimate: Rotation
    rotate: Callable[[Params | ExtendedParams], Rotation]
    refusals: list[str] = dataclasses.field(default_factory=list)

    def _fitted(self, seed: list[int]) -> Outcome | None:
        """Return the fit of the resample with this seed, or None if the estimator refuses it."""
        try:
            return self.refit(self.draw(np.random.default_rng(seed)))
        except ValueError as error:  # it may have lost a rare category, or a rarely seen cell
            self.refusals.append(f" One was refused: {error}")
            return None

    def _described(self, outcome: Outcome | None) -> RefitResult:
        """Return a refit's status, and its fields of `Resamples` if it converged."""
        if outcome is None:
            return Status.INVALID_INPUT, None
        if status := int(outcome.status):
            return status, None
        params = outcome.params
        plain = {"mean": params.mean, "coefficients": outcome.coefficients, "nu": params.nu}
        if isinstance(params, ExtendedParams):
            plain["scales"] = with_balanced_scales(params).scales
        return Status.CONVERGED, matched(self.rotate(params), self.estimate) | jax.device_get(plain)

    def run(self, seed: list[int], numbers: range, progress: bool | None) -> list[RefitResult]:
        """Return the results of these resamples. Each depends on the seed and its number."""
        shown, results = Progress("resamples", numbers.stop, progress), []
        seeds = [[*seed, number] for number in numbers]
        # The statuses are counted, in place of each fit's warning.
        with (
            CollectedWarnings([], quiet=True),
            watching_statuses(),
            one_blas_thread(),
            unless_refused(progress),
        ):
            for outcome in side_by_side(self._fitted, seeds, self.x):
                results.append(self._described(outcome))
                shown.update(numbers.start + len(results))
        return results

    def collected(self, results: list[RefitResult]) -> Resamples:
        """Stack the results that converged, or raise if fewer than two did."""
        kept = [fields for _, fields in results if fields is not None]
        if len(kept) < 2:
            cause = "".join(self.refusals[:1])
            raise ValueError(f"Only {len(kept)} of the resamples converged.{cause}")
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
        return Resamples(self.scheme, np.array([status for status, _ in results]), **stacked)
