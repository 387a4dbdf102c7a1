"""The likelihood-ratio test of nested structures, whatever the tails of the data.

Under the smaller structure, the statistic is a sum of χ² terms whose weights are the eigenvalues of
UB (Satorra, 2000). B is the scores' covariance, and U the inverse information of the larger model
less that of the smaller. Both are taken at the smaller model's estimates, so no weight is negative.
Their sum scales the statistic, and the sum of their squares adjusts its degrees of freedom.
"""

import jax
import numpy as np

from tbfa_jax.estimation.structures.fitting import StructureModel


def share_entries(smaller: StructureModel, larger: StructureModel) -> bool:
    """Whether the two differ only in which entries are fixed or tied, as `scaling` needs."""

    def form(model: StructureModel) -> tuple[object, ...]:
        modes = [(m.kind, m.factors, m.pairs.tolist(), m.ties_diagonal) for m in model.structure]
        return (
            model.nu,
            modes,
            model.data.groups.tolist(),
            jax.tree.map(np.shape, model.ties.places),
        )

    return form(smaller) == form(larger)


def scaling(
    smaller: StructureModel, theta: np.ndarray, larger: StructureModel
) -> tuple[float, float]:
    """Return the mean weight and Satterthwaite's degrees of freedom, at the smaller's θ."""
    at_null = larger.centred_on(smaller.ties.of_all_groups(theta))
    with np.errstate(all="ignore"):
        wide, narrow = at_null.whitened_scores(at_null.start), smaller.whitened_scores(theta)
        total = (wide**2).sum() - (narrow**2).sum()
        products = wide @ wide.T, narrow @ narrow.T, wide @ narrow.T
        squares = np.dot([1, 1, -2], [(product**2).sum() for product in products])
        return float(total / (larger.ties.size - smaller.ties.size)), float(total**2 / squares)
