"""Bad cells for people: the table of those that were flagged, and the signs of others."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.estimation.cellwise import bad_cells
from tbfa_jax.model.observations import impute
from tbfa_jax.model.params import NU_MAX
from tbfa_jax.report.table import Table
from tbfa_jax.results.findings import Fitted, in_own_precision

# Good cells pass the first χ²_1 value once in a thousand. Several times that many are a sign, if
# they are also too many for chance, by this many Poisson deviations.
_CUTOFF, _RATE, _EXCESS, _DEVIATIONS = 10.83, 1e-3, 3, 4
# Many bad cells raise the fitted uniquenesses and hide below the cutoff. They still raise the
# residuals' kurtosis from 3, by more than this and by more than its own error.
_EXCESS_KURTOSIS = 1
_FALSE_ALARM = 1e-3  # for the largest of all cells, by Bonferroni


class FlaggedCells(NamedTuple):
    """The cells that a cellwise analysis left out, the most extreme first.

    Attributes:
        labels: Each cell's labels: its observation's, and then one for each mode.
        values: What the data hold.
        expected: The cell's mean, given its observation's good cells.
        residuals: The difference, in standard deviations of that prediction.
        map: Those residuals in the shape of the data, with zeros in the cells that were kept, and
            NaN in holes and dropped observations.
    """

    labels: tuple[tuple[str, ...], ...]
    values: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    map: LabelledArray


@in_own_precision
def flagged_cells(fitted: Fitted) -> FlaggedCells:
    if fitted.flagged is None or fitted.inliers is None:
        raise ValueError("Only an analysis with estimator='cellwise' has flagged cells.")
    data, adjusted = fitted.data, fitted.adjusted().values
    filled, deviations = map(
        np.asarray, impute(fitted.params, fitted._kept(adjusted), return_std=True)
    )
    cells = bad_cells(fitted.flagged, fitted.inliers)
    residuals = np.where(np.isnan(adjusted), np.nan, 0)
    residuals[~fitted.inliers] = np.nan
    residuals[cells] = (adjusted - filled)[cells] / deviations[cells]
    places = np.argwhere(cells)[np.argsort(-np.abs(residuals[cells]), kind="stable")]
    index = tuple(places.T)
    return FlaggedCells(
        labels=tuple(
            tuple(own[k] for own, k in zip(data.labels, place, strict=True)) for place in places
        ),
        values=data.values[index],
        expected=(filled + (data.values - adjusted))[index],
        residuals=residuals[index],
        map=dataclasses.replace(data, values=residuals),
    )


def cell_section(cells: FlaggedCells, count: int | None = None) -> Table:
    shown, total = slice(count), len(cells.labels)
    columns = {"value": cells.values, "expected": cells.expected, "residual": cells.residuals}
    return Table(
        "Flagged cells"
        if count is None or total <= count
        else f"Most extreme of the {total} flagged cells",
        tuple(", ".join(labels) for labels in cells.labels[shown]),
        {name: column[shown] for name, column in columns.items()},
    )


def _normal_squares(fitted: Fitted) -> np.ndarray:
    """`normal_square` of each cell in use, given all the other cells of its observation."""
    each, seen = fitted._observations, ~np.isnan(fitted.data.values)
    (weights,) = fitted._weighting().values()
    axes, nu = tuple(range(1, seen.ndim)), min(float(fitted.params.nu), NU_MAX)
    squares, others = each.solved**2 / each.precision_diagonal, seen.sum(axes, keepdims=True) - 1
    rest = np.maximum(each.contributions.sum(axes, keepdims=True) - squares, 0)
    values = np.maximum(nu + others - 0.5, 0) * np.log1p(squares / (nu + rest))
    if weights is not None:
        seen[weights == 0] = False
    return np.where(seen, values, np.nan)


@in_own_precision
def signs_of_bad_cells(fitted: Fitted) -> list[str]:
    values = _normal_squares(fitted)
    own = values[~np.isnan(values)]
    count, usual = int((own > _CUTOFF).sum()), _RATE * own.size
    too_many = count > max(_EXCESS * usual, usual + _DEVIATIONS * (usual**0.5 + 1))
    kurtosis = (own**2).mean() / own.mean() ** 2
    peaked = kurtosis > 3 + max(_EXCESS_KURTOSIS, 2 * _DEVIATIONS * (24 / own.size) ** 0.5)
    one_far = math.erfc((own.max() / 2) ** 0.5) < _FALSE_ALARM / own.size
    if not (too_many or peaked or one_far):
        return []
    place = np.unravel_index(np.nanargmax(values), values.shape)
    worst = ", ".join(labels[k] for labels, k in zip(fitted.data.labels, place, strict=True))
    return [
        f"There are signs of bad cells: {count} disagree with the rest of their observation, "
        f"where about {usual:.2g} would by chance, and the cells' residuals have a kurtosis of "
        f"{kurtosis:.1f}. The worst is {worst}. Heavy tails and trimming act on whole "
        "observations; estimator='cellwise' (fit_cellwise) leaves out single cells."
    ]
