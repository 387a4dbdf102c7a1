"""The regression scores of a stated structure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tbfa_jax.inference.fit_tests.indices import host_scatter
from tbfa_jax.model.observations import impute
from tbfa_jax.model.params import Params


def structure_scores(
    params: Sequence[Params], estimates: Any, x: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The factors' means, plus ΦΛ'Σ⁻¹ of the residuals along each mode with factors.

    That is linear in the data, so holes take their conditional means.
    """
    scores = np.array(estimates["means"][groups])
    for group, own in enumerate(params):
        residuals = (np.asarray(impute(own, x) if np.isnan(x).any() else x) - own.mean)[
            groups == group
        ]
        for axis, (mode, found) in enumerate(zip(own.modes, estimates["modes"], strict=True), 1):
            if "loadings" in found:
                deviations = found["deviations"][group]
                phi = found["correlations"][group] * np.outer(deviations, deviations)
                weights = np.linalg.solve(host_scatter(mode), found["loadings"][group] @ phi)
                residuals = np.moveaxis(np.tensordot(residuals, weights, (axis, 0)), -1, axis)
        scores[groups == group] += residuals
    return scores
