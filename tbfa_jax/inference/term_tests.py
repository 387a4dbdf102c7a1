"""The joint test that a covariate, or a group of them, has no effect on any cell."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tbfa_jax.inference.covariance import Covariance
from tbfa_jax.inference.error_inputs import ErrorInputs
from tbfa_jax.numerics.special import distance_tail
from tbfa_jax.runtime.compiling import compiled


class TermTest(NamedTuple):
    """That some covariates have no effect on any cell. The statistic is about χ² on `df`."""

    statistic: float
    df: float
    pvalue: float


@compiled("most", once=True)
def _f_tail(statistics: Array, df: Array, denominator_df: Array, most: int) -> Array:
    return jax.vmap(functools.partial(distance_tail, most_cells=most))(
        statistics, denominator_df, df
    )


def _whitened(values: np.ndarray, scatters: Sequence[np.ndarray]) -> np.ndarray:
    for axis, scatter in enumerate(scatters):
        root = np.linalg.inv(np.linalg.cholesky(scatter))
        values = np.moveaxis(np.tensordot(root, values, (1, axis)), 0, axis)
    return values


def _scaled_statistic(estimate: np.ndarray, root: np.ndarray) -> tuple[float, float, float]:
    """Satterthwaite's χ² for ‖estimate‖², its df, and those of the variance in its denominator.

    Under the null, ‖estimate‖² is Σ λ_i χ², where λ are the eigenvalues of V = root root'. Wald's
    statistic would need V⁻¹, which a sample of a few times p observations cannot estimate.
    """
    lengths = (root**2).sum(0)
    gram = root.T @ root if root.shape[1] < len(root) else root @ root.T
    # The products of each column with itself would bias tr V² upwards, and are left out.
    own = (lengths**2).sum()
    df = np.clip(
        (lengths.sum() ** 2 - own) / max((gram**2).sum() - own, own / len(root) ** 2), 1, len(root)
    )
    return df * (estimate**2).sum() / lengths.sum(), df, df * max(lengths.sum() ** 2 / own - 1, 1)


def term_tests(
    inputs: ErrorInputs,
    coefficients: np.ndarray,
    covariance: Covariance,
    terms: Sequence[Sequence[int]],
) -> tuple[TermTest, ...]:
    """The coefficients' length is measured as the model would, and referred to the sandwich."""
    assert inputs.sample is not None and covariance.mean_root is not None
    design, weights = np.asarray(inputs.sample.design, float), np.asarray(inputs.sample.weights)
    of_design = np.linalg.inv(design.T * weights @ design)[1:, 1:]
    scatters = [a @ a.T + psi * np.eye(len(a)) for a, psi in jax.device_get(inputs.params.modes)]
    root = np.asarray(covariance.mean_root, float).reshape(
        1 + len(coefficients), *coefficients.shape[1:], -1
    )
    both, rows = np.concatenate([coefficients[..., None], root[1:]], -1), []
    for columns in map(list, terms):
        white = _whitened(both[columns], [of_design[np.ix_(columns, columns)], *scatters])
        white = white.reshape(-1, white.shape[-1])
        statistic, df, denominator_df = _scaled_statistic(white[:, 0], white[:, 1:])
        rows.append((statistic, df, min(denominator_df, df * float(covariance.df or np.inf))))
    statistics, df, denominator_df = np.array(rows, coefficients.dtype).T
    pvalues = np.asarray(_f_tail(statistics, df, denominator_df, coefficients.size))
    return tuple(TermTest(*map(float, row)) for row in zip(statistics, df, pvalues, strict=True))
