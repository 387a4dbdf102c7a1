"""What a summary says of joint factors and scales: their tables and their notes.

A joint factor has a loading on each cell. Its map is those loadings, laid out as an observation is.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.estimates import Estimates
from tbfa_jax.analysis.summary.wording import with_limits
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.fitting.joint.choice import JointChoice
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.report.table import STANDARD_ERROR, Formatted, Table
from tbfa_jax.solver.result import Status

_MOST_MAP_COLUMNS, _MOST_MAP_ROWS = 12, 40  # that a printed map has
_LARGEST = 10  # loadings of each factor that are printed, where its map is too large


def _cell_names(labels: Sequence[Sequence[str]]) -> list[str]:
    """Name every cell of these modes, in row-major order."""
    return [", ".join(cell) for cell in itertools.product(*labels)]


def _columns(
    estimates: Estimates, name: str, entries: np.ndarray | slice = slice(None)
) -> dict[str, np.ndarray]:
    """Return the estimates, standard errors and limits of these row-major entries, as columns."""
    headers = (name, name + STANDARD_ERROR, "low", "high")
    return {
        header: part.values.ravel()[entries]
        for header, part in zip(headers, estimates, strict=True)
    }


def _as_matrices(loadings: LabelledArray) -> tuple[np.ndarray, list[str], list[str]]:
    """Return loadings, (k, d_1, …, d_M), as k matrices, with the labels of their rows and columns.

    A tensor's leading modes share a side. The longer side is the rows, as a page is upright.
    """
    rows, columns = _cell_names(loadings.labels[1:-1]), list(loadings.labels[-1])
    maps = loadings.values.reshape(len(loadings), len(rows), len(columns))
    if len(columns) > len(rows):
        return maps.swapaxes(1, 2), columns, rows
    return maps, rows, columns


def _loading_sections(analysis: AnalysisBase, loadings: Estimates) -> dict[str, Table]:
    """Return the list of all joint loadings, and each factor's map or else its largest loadings."""
    factors, cells = loadings.estimate.labels[0], _cell_names(loadings.estimate.labels[1:])
    labels = [f"{factor}; {cell}" for factor in factors for cell in cells]
    form, limits = f"standardised {analysis.rotation} loadings", with_limits(analysis.level)
    sections = {
        "joint loadings": Table(
            f"Joint factors: {form} {limits}", tuple(labels), _columns(loadings, "loading")
        )
    }
    maps, rows, columns = _as_matrices(loadings.estimate)
    if len(columns) > _MOST_MAP_COLUMNS or len(rows) > _MOST_MAP_ROWS:
        sizes = np.abs(loadings.estimate.values).reshape(len(factors), len(cells))
        offsets = len(cells) * np.arange(len(factors))[:, None]
        largest = (np.argsort(-sizes, 1)[:, :_LARGEST] + offsets).ravel()
        sections["largest joint loadings"] = Table(
            f"Joint factors: largest {form} {limits}",
            tuple(labels[k] for k in largest),
            _columns(loadings, "loading", largest),
        )
        return sections
    for factor, values, errors in zip(factors, maps, loadings.error.values, strict=True):
        known = errors[np.isfinite(errors)]
        spread = f" (standard errors {known.min():.2f} to {known.max():.2f})" if known.size else ""
        table = {
            name: Formatted(column, "z.2f") for name, column in zip(columns, values.T, strict=True)
        }
        sections[factor] = Table(f"{factor.capitalize()}: {form}{spread}", tuple(rows), table)
    return sections


def _correlation_table(phi: Estimates, level: float) -> Table:
    names = phi.estimate.labels[0]
    pairs = np.triu_indices(len(names), 1)
    return Table(
        f"Joint factors: correlations {with_limits(level)}",
        tuple(f"{names[i]} with {names[j]}" for i, j in zip(*pairs, strict=True)),
        _columns(phi, "correlation", np.ravel_multi_index(pairs, phi.estimate.shape)),
    )


def _candidate_table(choice: JointChoice) -> Table:
    table = choice.table
    columns = {
        "log-likelihood": Formatted(table["log_likelihood"], ".1f"),
        "parameters": table["n_parameters"],
        choice.criterion.upper(): Formatted(table[choice.criterion], ".1f"),
        "status": [Status(int(status)).name for status in table["status"]],
    }
    labels = tuple(f"{k} (chosen)" if k == choice.joint else f"{k}" for k in table["joint"])
    return Table("Number of joint factors", labels, columns)


def joint_sections(analysis: AnalysisBase, estimates: dict[str, Estimates]) -> dict[str, Table]:
    """Return the tables of the scatter's parts, and of the joint factors.

    "joint loadings" lists every loading, and is not for printing.
    """
    shares, phi = estimates["shares"], estimates["joint correlations"]
    sections = {
        "shares": Table(
            f"Shares of a cell's scatter, on average {with_limits(analysis.level)}",
            shares.estimate.labels[0],
            _columns(shares, "share"),
        )
    }
    sections |= _loading_sections(analysis, estimates["joint loadings"])
    if (phi.estimate.values != np.eye(len(phi.estimate))).any():
        sections["joint correlations"] = _correlation_table(phi, analysis.level)
    if analysis.joint_choice is not None:
        sections["joint candidates"] = _candidate_table(analysis.joint_choice)
    return sections


def joint_notes(analysis: AnalysisBase) -> list[str]:
    """Say how scales and joint factors change the reading of a summary."""
    assert isinstance(analysis.fit, ExtendedFit)
    if analysis.n_joint:
        notes = [
            "The modes' loadings are those of what remains after the joint factors, with each cell "
            "on its own scale. They are not comparable with those of an analysis without joint."
        ]
    else:
        notes = ["Each cell has its own scale, so the modes describe only the cells' correlations."]
    if (choice := analysis.joint_choice) is not None:
        notes.append(
            f"{choice.criterion.upper()} chose the number of joint factors. The standard errors "
            "take it as given."
        )
    if analysis.selection is not None:
        notes.append(
            "The ranks were chosen without joint factors and scales, so lower ones may now do. "
            "Give ranks, and compare BIC."
        )
    at_floor = np.ravel(analysis.fit.scales_at_floor)
    if at_floor.any():
        cells = np.array(_cell_names(analysis.data.labels[1:]))[at_floor].tolist()
        notes.append(
            f"The scale of {quote_some(cells)} is at its floor: the joint factors explain such a "
            "cell whole (a Heywood case). The standard errors hold it there."
        )
    no_tests = "There are no tests of fit, because they assume a separable scatter."
    if analysis.clusters is None and analysis.lags is None:
        no_tests += (
            " So independence, which these standard errors assume, is not tested; an analysis "
            "without joint tests it."
        )
    return [*notes, no_tests]
