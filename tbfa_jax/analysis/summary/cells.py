"""Bad cells for people: the table of those that were flagged, and the signs of others.

Signs that single cells are bad, in a fit that left none out.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.analysis.findings import Findings, in_own_precision
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.robust.cellwise import cell_residuals, flag_new_cells
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import Table

# Good cells pass the first χ²_1 value once in a thousand. Several times that many are a sign, if
# they are also too many for chance, by this many Poisson deviations.
_CUTOFF, _RATE, _EXCESS, _DEVIATIONS = 10.83, 1e-3, 3, 4
# Many bad cells raise the fitted uniquenesses and hide below the cutoff. They still raise the
# residuals' kurtosis from 3, by more than this and by more than its own error.
_EXCESS_KURTOSIS = 1
_FALSE_ALARM = 1e-3  # for the largest of all cells, by Bonferroni


class BadCellSigns(NamedTuple):
    n_far: int  # cells beyond the cutoff
    n_usual: float  # how many would be by chance
    kurtosis: float
    worst: tuple[int, ...]  # the index of the most extreme cell


def bad_cell_signs(squares: np.ndarray) -> BadCellSigns | None:
    """From the `normal_square` of each cell in use, and NaN elsewhere. None if there are none."""
    own = squares[~np.isnan(squares)]
    count, usual = int((own > _CUTOFF).sum()), _RATE * own.size
    too_many = count > max(_EXCESS * usual, usual + _DEVIATIONS * (usual**0.5 + 1))
    kurtosis = (own**2).mean() / own.mean() ** 2
    peaked = kurtosis > 3 + max(_EXCESS_KURTOSIS, 2 * _DEVIATIONS * (24 / own.size) ** 0.5)
    one_far = math.erfc((own.max() / 2) ** 0.5) < _FALSE_ALARM / own.size
    if not (too_many or peaked or one_far):
        return None
    worst = tuple(map(int, np.unravel_index(np.nanargmax(squares), squares.shape)))
    return BadCellSigns(count, usual, float(kurtosis), worst)


@stored
class FlaggedCells(NamedTuple):
    """The cells that a cellwise analysis left out, or the bad ones of new data, the worst first.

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


def _with_new_flags(findings: Findings, adjusted: LabelledArray, level: float | None) -> Outcome:
    if not findings.sound:
        raise ValueError("No cells can be flagged, because the fit is not at a maximum.")
    options = {} if findings.estimator is None else findings.estimator.options
    options = {name: options[name] for name in ("level", "max_flagged") if name in options}
    options |= {} if level is None else {"level": level}
    flagged, too_many = flag_new_cells(findings.params, adjusted.values, **options)
    if too_many.any():
        names = quote_some([adjusted.labels[0][n] for n in np.flatnonzero(too_many)])
        warn(
            f"Too many cells are bad in {names} to find them all, so the expected values there "
            "may rest on bad ones. Treat such an observation as bad as a whole."
        )
    return findings.outcome._replace(flagged=flagged, inliers=np.ones(len(flagged), bool))


@in_own_precision
def flagged_cells(
    findings: Findings, x: Any = None, covariates: Any = None, level: float | None = None
) -> FlaggedCells:
    (data, columns), outcome = findings.dataset.observations(x, covariates), findings.outcome
    adjusted = data.values - findings.explained(columns)
    if x is not None:
        outcome = _with_new_flags(findings, dataclasses.replace(data, values=adjusted), level)
    elif outcome.flagged is None:
        raise ValueError(
            "Only an analysis with estimator='cellwise' has flagged cells. Any analysis can check "
            "the cells of data that you pass."
        )
    elif level is not None:
        raise ValueError("level goes with new data. For the fitted data, give it to analyze.")
    cells, (filled, residuals) = outcome.bad_cells(), cell_residuals(outcome, adjusted)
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


def has_flagged_cells(findings: Findings) -> bool:
    """Whether the estimator looked for bad cells, and came to a fit."""
    return findings.outcome.flagged is not None and findings.sound


def signs_of_bad_cells(findings: Findings) -> list[str]:
    squares = np.array(findings.observations.cell_squares)
    squares[findings.kept.any_weights() == 0] = np.nan
    squares[:, findings.coarse] = np.nan  # a rare answer is no bad cell
    if np.isnan(squares).all() or (signs := bad_cell_signs(squares)) is None:
        return []
    worst = ", ".join(
        labels[k] for labels, k in zip(findings.data.labels, signs.worst, strict=True)
    )
    usual = np.format_float_positional(signs.n_usual, 2, fractional=False, trim="-")
    return [
        f"There are signs of bad cells: {signs.n_far} disagree with the rest of their observation, "
        f"where about {usual} would by chance, and the cells' residuals have a "
        f"kurtosis of {signs.kurtosis:.1f}. The worst is {worst}. Heavy tails and trimming act on "
        "whole observations; estimator='cellwise' (fit_cellwise) leaves out single cells."
        + " It takes no joint factors or scales, so run it without joint."
        * findings.extended
    ]
