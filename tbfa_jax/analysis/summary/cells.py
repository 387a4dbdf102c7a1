"""Bad cells in a summary: those that were flagged, or signs of them where none was left out."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, in_fit_precision
from tbfa_jax.analysis.statistics import coarse_mask, observation_measures
from tbfa_jax.analysis.summary.wording import name_at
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
# residuals' kurtosis from 3, by more than this and by more than its standard error allows.
_EXCESS_KURTOSIS = 1
_FALSE_ALARM = 1e-3  # for the largest of all cells, by Bonferroni


class BadCellSigns(NamedTuple):
    """The evidence that single cells disagree with the rest of their observations."""

    n_far: int  # cells beyond the cutoff
    n_usual: float  # how many would be by chance
    kurtosis: float
    worst: tuple[int, ...]  # the index of the most extreme cell


def bad_cell_signs(squares: np.ndarray) -> BadCellSigns | None:
    """Return the signs of bad cells, or None if there are none.

    `squares`, (N, d_1, …, d_M), holds each cell's squared residual on the χ²_1 scale, as from
    `normal_square`, and NaN for the cells that are not to be judged.
    """
    judged = squares[~np.isnan(squares)]
    count, usual = int((judged > _CUTOFF).sum()), _RATE * judged.size
    too_many = count > max(_EXCESS * usual, usual + _DEVIATIONS * (usual**0.5 + 1))
    kurtosis = (judged**2).mean() / judged.mean() ** 2
    kurtosis_error = (24 / judged.size) ** 0.5
    peaked = kurtosis > 3 + max(_EXCESS_KURTOSIS, 2 * _DEVIATIONS * kurtosis_error)
    smallest_pvalue = math.erfc((judged.max() / 2) ** 0.5)
    one_far = smallest_pvalue < _FALSE_ALARM / judged.size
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
            NaN in missing cells and dropped observations.
    """

    labels: tuple[tuple[str, ...], ...]
    values: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    map: LabelledArray


def _with_new_flags(
    analysis: AnalysisBase, adjusted: LabelledArray, level: float | None
) -> Outcome:
    """Return the fit's outcome, with the masks of these new data in place of the fitted data's."""
    if not analysis.sound:
        raise ValueError("No cells can be flagged, because the fit is not at a maximum.")
    of_fit = analysis.fitted_by.options
    options = {name: of_fit[name] for name in ("level", "max_flagged") if name in of_fit}
    if level is not None:
        options["level"] = level
    flagged, too_many = flag_new_cells(analysis.params, adjusted.values, **options)
    if too_many.any():
        names = quote_some([adjusted.labels[0][n] for n in np.flatnonzero(too_many)])
        warn(
            f"Too many cells are bad in {names} to find them all, so the expected values there "
            "may rest on bad ones. Treat such an observation as bad as a whole."
        )
    return analysis.outcome._replace(flagged=flagged, inliers=np.ones(len(flagged), bool))


@in_fit_precision
def flagged_cells(
    analysis: AnalysisBase, x: object = None, covariates: object = None, level: float | None = None
) -> FlaggedCells:
    """Return the cells that the fit left out, or with `x` the bad cells of those data."""
    data, columns = analysis.dataset.observations(x, covariates)
    adjusted, outcome = data.values - analysis.covariate_part(columns), analysis.outcome
    if x is not None:
        outcome = _with_new_flags(analysis, dataclasses.replace(data, values=adjusted), level)
    elif outcome.flagged is None:
        raise ValueError(
            "Only an analysis with estimator='cellwise' has flagged cells. Any analysis can check "
            "the cells of data that you pass."
        )
    elif level is not None:
        raise ValueError("level goes with new data. For the fitted data, give it to analyze.")
    cells = outcome.bad_cells()
    filled, residuals = cell_residuals(outcome, adjusted)
    places = np.argwhere(cells)[np.argsort(-np.abs(residuals[cells]), kind="stable")]
    index = tuple(places.T)
    return FlaggedCells(
        labels=tuple(
            tuple(names[k] for names, k in zip(data.labels, place, strict=True)) for place in places
        ),
        values=data.values[index],
        expected=(filled + (data.values - adjusted))[index],
        residuals=residuals[index],
        map=dataclasses.replace(data, values=residuals),
    )


def cell_section(cells: FlaggedCells, count: int | None = None) -> Table:
    """Return the table of the flagged cells: all of them, or only the `count` most extreme."""
    shown, total = slice(count), len(cells.labels)
    columns = {"value": cells.values, "expected": cells.expected, "residual": cells.residuals}
    is_whole = count is None or total <= count
    return Table(
        "Flagged cells" if is_whole else f"Most extreme of the {total} flagged cells",
        tuple(", ".join(labels) for labels in cells.labels[shown]),
        {name: column[shown] for name, column in columns.items()},
    )


def has_flagged_cells(analysis: AnalysisBase) -> bool:
    """Return whether the estimator looked for bad cells, and came to a fit."""
    return analysis.flagged is not None and analysis.sound


def signs_of_bad_cells(analysis: AnalysisBase) -> list[str]:
    """Return a note if single cells look bad, for a fit that left none out."""
    squares = np.array(observation_measures(analysis).cell_squares)
    squares[analysis.kept.any_weights() == 0] = np.nan
    squares[:, coarse_mask(analysis)] = np.nan  # a rare answer is no bad cell
    if np.isnan(squares).all() or (signs := bad_cell_signs(squares)) is None:
        return []
    worst = name_at(analysis.data.labels, signs.worst)
    usual = np.format_float_positional(signs.n_usual, 2, fractional=False, trim="-")
    note = (
        f"There are signs of bad cells: {signs.n_far} disagree with the rest of their observation, "
        f"where about {usual} would by chance, and the cells' residuals have a "
        f"kurtosis of {signs.kurtosis:.1f}. The worst is {worst}. Heavy tails and trimming act on "
        "whole observations; estimator='cellwise' (fit_cellwise) leaves out single cells."
    )
    if analysis.extended:
        note += " It takes no joint factors or scales, so run it without joint."
    return [note]
