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
from jax import Array

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.data.messages import Noting
from tbfa_jax.estimation.outcome import Outcome
from tbfa_jax.inference.rotations.joint import evened
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.missing import is_empty
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.progress import Progress, unless_refused
from tbfa_jax.runtime.threads import in_threads
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.study import nearest_rotation

# Two axes in a plane can be no further than 45° from two others. Half of that is a jump.
JUMP_DEGREES = 22.5

Refit = Callable[[np.ndarray], Outcome]  # of the counts of a resample
Draw = Callable[[np.random.Generator], np.ndarray]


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


def _matching(own: Rotation, estimate: Rotation, axis: int) -> tuple[np.ndarray, float]:
    """The signed permutation that takes a resample's factors to the estimate's, and their angle.

    The unrotated loadings are first turned onto the estimate's, so that the axes compare.
    """
    ours, theirs = (np.linalg.inv(r.transforms[axis]) for r in (estimate, own))
    turn = nearest_rotation(
        own.standardized_loadings[axis] @ theirs, estimate.standardized_loadings[axis] @ ours
    )
    cosines = theirs @ turn @ ours.T  # the rows of T⁻¹ are the factors, of unit length
    pairs = scipy.optimize.linear_sum_assignment(np.abs(cosines), maximize=True)
    matching = np.zeros_like(cosines)
    matching[pairs] = np.copysign(1, cosines[pairs])
    least = np.min(np.abs(cosines[pairs]), initial=1)
    return matching, float(np.degrees(np.arccos(least)))


def _aligned(own: Rotation, estimate: Rotation) -> dict[str, Any]:
    axes = range(len(own.loadings))
    matchings, angles = zip(*(_matching(own, estimate, axis) for axis in axes), strict=True)
    return {
        "loadings": tuple(map(np.matmul, own.standardized_loadings, matchings)),
        "uniquenesses": tuple(1 - shared for shared in own.communalities),
        "correlations": tuple(
            m.T @ c @ m for m, c in zip(matchings, own.correlations, strict=True)
        ),
        "angles": angles,
    }


def resample(
    key: Array,
    replicates: int,
    draw: Draw,
    refit: Refit,
    *,
    scheme: str,
    estimate: Rotation,
    rotate: Callable[[Any], Rotation],
    progress: bool | None,
) -> Resamples:
    """Refit, rotate as the estimate was, and match. Resample i depends on the key and i."""
    seed, refusals = np.asarray(jax.random.key_data(as_key(key))).tolist(), []

    def run(number: int) -> Outcome | None:
        try:
            return refit(draw(np.random.default_rng([*seed, number])))
        except ValueError as error:  # it may have lost a rare category, or a rarely seen cell
            refusals.append(f" One was refused: {error}")
            return None

    def described(outcome: Outcome | None) -> tuple[int, dict[str, Any] | None]:
        if outcome is None or int(outcome.status):
            return Status.INVALID_INPUT if outcome is None else int(outcome.status), None
        params = outcome.params
        plain = {"mean": params.mean, "coefficients": outcome.coefficients, "nu": params.nu}
        if isinstance(params, ExtendedParams):
            plain["scales"] = evened(params).scales
        return Status.CONVERGED, _aligned(rotate(params), estimate) | jax.device_get(plain)

    shown = Progress("resamples", replicates, progress)
    # The statuses are counted, in place of each fit's warning.
    with Noting([], quiet=True), one_blas_thread(), unless_refused(progress):
        results = []
        for outcome in in_threads(run, range(replicates), jax.default_backend() == "cpu"):
            results.append(described(outcome))
            shown.update(len(results))
    kept = [fields for _, fields in results if fields is not None]
    if len(kept) < 2:
        raise ValueError(f"Only {len(kept)} of the resamples converged.{''.join(refusals[:1])}")
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
    return Resamples(scheme, np.array([status for status, _ in results]), **stacked)
