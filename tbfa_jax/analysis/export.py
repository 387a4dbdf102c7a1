"""An analysis as unrounded tables, and as files in the format that a path's suffix names.

A table has a row for each estimate, and a column for each of its labels. The tables of scores and
of observations are empty unless the fit is `sound`: it converged, or only ran out of iterations.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, in_fit_precision
from tbfa_jax.analysis.estimates import Estimates, factor_names, joint_names, labelled_estimates
from tbfa_jax.analysis.scores import labelled_joint_scores, labelled_scores
from tbfa_jax.analysis.statistics import observation_measures
from tbfa_jax.analysis.steering import unsteered
from tbfa_jax.analysis.summary.cells import flagged_cells, has_flagged_cells
from tbfa_jax.analysis.summary.error_notes import error_kind
from tbfa_jax.analysis.summary.summary import summarise, title
from tbfa_jax.model.params import ranks_of
from tbfa_jax.report.export import destinations, write_tables
from tbfa_jax.report.page import Picture
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.report.table import Table
from tbfa_jax.runtime.files import Location
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.solver.result import Status
from tbfa_jax.version import __version__

# Every analysis has all of these tables, some perhaps without rows. So the names of the CSV files
# are known before the fit, and none is left over from the export of another model.
TABLE_NAMES = (
    *("fit", "notes", "loadings", "uniquenesses", "correlations", "mean", "coefficients"),
    *("covariates", "tests", "scores", "observations", "cells", "candidates", "options"),
    *("gap", "pairs", "explained", "joint", "shares", "scales"),
)
_TEST_COLUMNS = ("statistic", "df", "p-value")
_CANDIDATE_COLUMNS = ("log_likelihood", "n_parameters", "bic", "aic", "nu")


def _table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Table:
    """Make a table from its rows.

    The user's axes name the first columns. If a later column has the same name, that one keeps it,
    and the axis's column gets the suffix " label".
    """
    names: dict[str, None] = {}
    for name in reversed(header):
        while name in names:
            name += " label"
        names[name] = None
    columns = list(zip(*rows, strict=True)) or [()] * len(names)
    return Table("", (), dict(zip(reversed(names), columns, strict=True)))


def _from_section(section: Table | None, key: str, columns: Sequence[str]) -> Table:
    """Return these columns of a summary's table, after its row labels in a column named `key`."""
    if section is None:
        return _table((key, *columns), [])
    values = (section.columns[name] for name in columns)
    return _table((key, *columns), zip(section.labels, *values, strict=True))


def _estimate_rows(estimates: Estimates | None) -> list[tuple[object, ...]]:
    """Return a row for each entry: its labels, estimate, standard error and confidence limits."""
    if estimates is None:
        return []
    places = itertools.product(*estimates.estimate.labels)
    parts = (part.values.ravel().tolist() for part in estimates)
    return [(*place, *values) for place, *values in zip(places, *parts, strict=True)]


def _estimate_tables(analysis: AnalysisBase, summary: Summary) -> dict[str, Table]:
    dims, sections = analysis.data.dims[1:], tables_of(summary)
    # Like the summary, these leave out correlations that the rotation fixes at zero.
    estimates = {
        name: parts
        for name, parts in labelled_estimates(analysis).items()
        if "correlations" not in name or name in sections
    }

    def rows(name: str) -> list[tuple[object, ...]]:
        return _estimate_rows(estimates.get(name))

    def rows_by_mode(name: str) -> list[tuple[object, ...]]:
        return [(dim, *row) for axis, dim in enumerate(dims) for row in rows(f"{name} {axis}")]

    def table(keys: Sequence[str], entries: list[tuple[object, ...]]) -> Table:
        return _table((*keys, *Estimates._fields), entries)

    correlations = rows_by_mode("correlations")
    correlations += [("joint", *row) for row in rows("joint correlations")]
    return {
        "loadings": table(("mode", "variable", "factor"), rows_by_mode("loadings")),
        "uniquenesses": table(("mode", "variable"), rows_by_mode("uniquenesses")),
        "correlations": table(("mode", "factor", "other factor"), correlations),
        "joint": table(("factor", *dims), rows("joint loadings")),
        "shares": table(("part",), rows("shares")),
        "scales": table(dims, rows("scales")),
        "mean": table(dims, rows("mean")),
        "coefficients": table(("covariate", *dims), rows("coefficients")),
    }


def _score_names(analysis: AnalysisBase) -> list[str]:
    """Return a name for each entry of an observation's scores, in row-major order."""
    by_mode = []
    for axis, q in enumerate(ranks_of(analysis.separable)):
        dim, variables = analysis.data.dims[axis + 1], analysis.data.labels[axis + 1]
        labels = variables if axis in analysis.unstructured else factor_names(q)
        by_mode.append([f"{dim} {label}" for label in labels])
    return [" × ".join(entry) for entry in itertools.product(*by_mode)]


def _score_table(analysis: AnalysisBase) -> Table:
    names, joint = _score_names(analysis), joint_names(analysis.n_joint)
    header, labels = (analysis.data.dims[0], *names, *joint), analysis.data.labels[0]
    if not (names or joint) or not analysis.sound:
        return _table(header, [])
    data = analysis.without_bad_cells()
    columns = list(labelled_scores(analysis, data).values.reshape(len(labels), len(names)).T)
    if joint:
        columns.extend(labelled_joint_scores(analysis, data).values.T)
    return _table(header, zip(labels, *columns, strict=True))


def _observation_table(analysis: AnalysisBase) -> Table:
    header = (analysis.data.dims[0], "weight", "p-value", "distance", "kept")
    if not analysis.sound:
        return _table(header, [])
    # If a group of outliers has captured a factor, observations are judged by a refit without it.
    measures = observation_measures(unsteered(analysis))
    columns = measures.weights, measures.pvalues, measures.distances, analysis.used
    return _table(header, zip(analysis.data.labels[0], *map(np.asarray, columns), strict=True))


def _cell_table(analysis: AnalysisBase) -> Table:
    header = (*analysis.data.dims, "value", "expected", "residual")
    if not has_flagged_cells(analysis):
        return _table(header, [])
    cells = flagged_cells(analysis)
    rows = zip(cells.labels, cells.values, cells.expected, cells.residuals, strict=True)
    return _table(header, ((*labels, *values) for labels, *values in rows))


def _status_names(statuses: np.ndarray) -> list[str]:
    return [Status(int(status)).name for status in statuses]


def _rank_candidates(analysis: AnalysisBase) -> Table:
    """Return a row for each set of ranks that was tried."""
    rank_names = [f"rank of {dim}" for dim in analysis.data.dims[1:]]
    header = (*rank_names, *_CANDIDATE_COLUMNS, "status")
    if analysis.selection is None:
        return _table(header, [])
    table = analysis.selection.table
    measures = [table[name] for name in _CANDIDATE_COLUMNS]
    columns = *table["ranks"].T, *measures, _status_names(table["status"])
    return _table(header, zip(*columns, strict=True))


def _candidate_table(analysis: AnalysisBase) -> Table:
    """Return the candidates for the ranks, and below them those for the number of joint factors."""
    separable, choice = _rank_candidates(analysis), analysis.joint_choice
    if choice is None:
        return separable
    count = len(choice.table["joint"])
    below: dict[str, Iterable[object]] = dict(choice.table)
    below["status"] = np.array(_status_names(choice.table["status"]))
    for name, q in zip(separable.columns, ranks_of(analysis.separable), strict=False):
        below[name] = [q] * count  # the first columns are the ranks
    columns = {"joint factors": [np.nan] * separable.n_rows + list(choice.table["joint"])}
    for name, column in separable.columns.items():
        columns[name] = [*column, *below.get(name, [np.nan] * count)]
    return separable._replace(columns=columns)


@in_fit_precision
def _all_tables(
    analysis: AnalysisBase, summary: Summary, options: Mapping[str, str]
) -> dict[str, Table]:
    sections = tables_of(summary)
    fit_test_columns = (*_TEST_COLUMNS, "effect size", "measured as")
    pair_columns = ("observed", "observed s.e.", "fitted")
    tables = _estimate_tables(analysis, summary) | {
        "fit": _from_section(sections["fit"], "quantity", ["value"]),
        "notes": _table(["note"], zip(summary.notes)),
        "covariates": _from_section(sections.get("covariates"), "covariate", _TEST_COLUMNS),
        "tests": _from_section(sections.get("tests"), "test", fit_test_columns),
        "gap": _from_section(sections.get("gap"), "quantity", ["value"]),
        "pairs": _from_section(sections.get("pairs"), "pair", pair_columns),
        "explained": _from_section(sections["explained"], "factor", ("share", "cumulative")),
        "scores": _score_table(analysis),
        "observations": _observation_table(analysis),
        "cells": _cell_table(analysis),
        "candidates": _candidate_table(analysis),
        "options": _table(("option", "value"), options.items()),
    }
    return {name: tables[name] for name in TABLE_NAMES}


def _option_text(value: object) -> str:
    if hasattr(value, "_fields") or callable(value):  # such as the parameters to start from
        return "given"
    return str(np.asarray(value).tolist())


def _recorded_options(analysis: AnalysisBase, command: str | None = None) -> dict[str, str]:
    """Return the versions and options that produced the results, but for those left at None."""
    selection, design, estimator = analysis.selection, analysis.design, analysis.fitted_by
    options = {
        "tbfa_jax": __version__,
        "jax": jax.__version__,
        "command": command,
        "model": title(analysis),
        "axes": ", ".join(analysis.data.dims),
        "ranks": "given" if selection is None else f"chosen by {selection.criterion.upper()}",
        "estimator": estimator.name,
        "rotation": analysis.rotation,
        "standard errors": error_kind(analysis),
        "confidence": analysis.level,
        "covariates": None if design is None else ", ".join(design.levels),
        **{
            name: None if getattr(analysis, name) is None else "given"
            for name in ("weights", "sampling_weights", "clusters")
        },
        "lags": analysis.lags,
        **dict(estimator.static),
        **estimator.traced,
    }
    if (choice := analysis.joint_choice) is not None:
        options["joint"] = f"{choice.joint}, chosen by {choice.criterion.upper()}"
    return {name: _option_text(value) for name, value in options.items() if value is not None}


def to_frames(analysis: AnalysisBase) -> dict[str, Any]:
    """Return a pandas data frame for each of `TABLE_NAMES`."""
    tables = _all_tables(analysis, summarise(analysis), _recorded_options(analysis))
    return {name: as_frame(table) for name, table in tables.items()}


@heartbeat("exporting")
def export(analysis: AnalysisBase, location: Location, command: str | None = None) -> list[Path]:
    """Write the results, with the `command` that gave them if any, and return the files' paths."""
    destinations(location, TABLE_NAMES)  # refuses a bad path before the work
    summary, options = summarise(analysis), _recorded_options(analysis, command)
    status = Status(int(analysis.fit.status)).name
    alarm = f"The fit did not converge ({status}). Read the notes before using these numbers."

    def draw_pictures() -> list[Picture]:
        from tbfa_jax.plot.pictures import pictures  # only a report needs matplotlib

        return pictures(analysis, summary)

    return write_tables(
        location,
        summary,
        _all_tables(analysis, summary, options),
        draw_pictures,
        options=options,
        alarm=None if analysis.fit.converged else alarm,
    )
