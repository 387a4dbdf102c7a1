"""The joint test that a covariate, or a group of them, has no effect on any cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax import Array

from tbfa_jax.inference.covariance import Covariance
from tbfa_jax.inference.error_inputs import ErrorInputs
from tbfa_jax.model.params import Mode, whiteners_of
from tbfa_jax.numerics.lowrank import whiten_all
from tbfa_jax.runtime.compiling import compiled


class TermTest(NamedTuple):
    """That some covariates have no effect on any cell. The statistic is about χ² on `df`."""

    statistic: float
    df: float
    pvalue: float


@compiled(once=True)
def _whitened(modes: tuple[Mode, ...], x: Any) -> Array:
    return whiten_all(whiteners_of(modes), x)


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
    root = np.asarray(covariance.mean_root).reshape(
        1 + len(coefficients), *coefficients.shape[1:], -1
    )
    both = np.concatenate([coefficients[..., None], root[1:]], -1)
    both = np.asarray(_whitened(inputs.params.modes, np.moveaxis(both, 0, -2)), float)
    tests = []
    for columns in map(list, terms):
        design_root = np.linalg.cholesky(of_design[np.ix_(columns, columns)])
        white = (np.linalg.inv(design_root) @ both[..., columns, :]).reshape(-1, both.shape[-1])
        statistic, df, denominator_df = _scaled_statistic(white[:, 0], white[:, 1:])
        denominator_df = min(denominator_df, df * float(covariance.df or np.inf))
        pvalue = scipy.special.fdtrc(df, denominator_df, statistic / df)
        tests.append(TermTest(float(statistic), float(df), float(pvalue)))
    return tuple(tests)
