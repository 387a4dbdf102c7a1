"""Bad cells for people: the table of those that were flagged, and the signs of others."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.estimation.cellwise import cell_residuals
from tbfa_jax.inference.fit_tests.cells import bad_cell_signs
from tbfa_jax.report.table import Table
from tbfa_jax.results.findings import Findings, in_own_precision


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
def flagged_cells(findings: Findings) -> FlaggedCells:
    if findings.outcome.flagged is None:
        raise ValueError("Only an analysis with estimator='cellwise' has flagged cells.")
    data, adjusted, cells = findings.data, findings.adjusted().values, findings.outcome.bad_cells()
    filled, residuals = cell_residuals(findings.outcome, adjusted)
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
    ]
