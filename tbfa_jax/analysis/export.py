"""Write an analysis in the format that a path's suffix names.

An analysis as unrounded tables, with a row for each estimate and a column for each label.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.estimates import Estimates, estimates, factor_names, joint_names
from tbfa_jax.analysis.findings import Findings, in_own_precision
from tbfa_jax.analysis.scores import labelled_joint_scores, labelled_scores
from tbfa_jax.analysis.summary.advice import error_kind
from tbfa_jax.analysis.summary.cells import flagged_cells, has_flagged_cells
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

# Every analysis has them all, some perhaps without rows. So the names of the CSV files are known
# before the fit, and none is left over from the export of another model.
NAMES = (
    *("fit", "notes", "loadings", "uniquenesses", "correlations", "mean", "coefficients"),
    *("covariates", "tests", "scores", "observations", "cells", "candidates", "options"),
    *("gap", "pairs", "explained", "joint", "shares", "scales"),
)
_TEST = ("statistic", "df", "p-value")
_CANDIDATE = ("log_likelihood", "n_parameters", "bic", "aic", "nu")


def _table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> Table:
    """Our own columns come last, and keep their names if an axis has the same."""
    names: dict[str, None] = {}
    for name in reversed(header):
        while name in names:
            name += " label"
        names[name] = None
    columns = list(zip(*rows, strict=True)) or [()] * len(names)
    return Table("", (), dict(zip(reversed(names), columns, strict=True)))


def _of_section(section: Table | None, first: str, columns: Sequence[str]) -> Table:
    if section is None:
        return _table((first, *columns), [])
    values = (section.columns[name] for name in columns)
    return _table((first, *columns), zip(section.labels, *values, strict=True))


def _entries(found: Estimates | None) -> list[tuple[Any, ...]]:
    if found is None:
        return []
    places = itertools.product(*found.estimate.labels)
    parts = (part.values.ravel().tolist() for part in found)
    return [(*place, *values) for place, *values in zip(places, *parts, strict=True)]


def _estimate_tables(findings: Findings, summary: Summary) -> dict[str, Table]:
    found, dims = estimates(findings), findings.data.dims[1:]

    def by_mode(name: str) -> list[tuple[Any, ...]]:
        # The summary has no correlations where the rotation fixes them.
        return [
            (dim, *row)
            for axis, dim in enumerate(dims)
            if name != "correlations" or f"{name} {axis}" in tables_of(summary)
            for row in _entries(found.get(f"{name} {axis}"))
        ]

    between = found["joint correlations"] if "joint correlations" in tables_of(summary) else None
    parts = {
        "loadings": (("mode", "variable", "factor"), by_mode("loadings")),
        "uniquenesses": (("mode", "variable"), by_mode("uniquenesses")),
        "correlations": (
            ("mode", "factor", "other factor"),
            by_mode("correlations") + [("joint", *row) for row in _entries(between)],
        ),
        "joint": (("factor", *dims), _entries(found.get("joint loadings"))),
        "shares": (("part",), _entries(found.get("shares"))),
        "scales": (dims, _entries(found.get("scales"))),
        "mean": (dims, _entries(found["mean"])),
        "coefficients": (("covariate", *dims), _entries(found.get("coefficients"))),
    }
    return {name: _table((*keys, *Estimates._fields), rows) for name, (keys, rows) in parts.items()}


def _scores(findings: Findings) -> Table:
    (first, *dims), labels = findings.data.dims, findings.data.labels[0]
    each = [
        [f"{dim} {label}" for label in (own if axis in findings.unstructured else factor_names(q))]
        for axis, (dim, own, q) in enumerate(
            zip(dims, findings.data.labels[1:], ranks_of(findings.separable), strict=True)
        )
    ]
    names = [" × ".join(entry) for entry in itertools.product(*each)]
    joint = joint_names(len(findings.params.joint)) if findings.extended else ()
    if not (names or joint) or not findings.sound:
        return _table((first, *names, *joint), [])
    data = findings.without_bad_cells()
    columns = [*labelled_scores(findings, data).values.reshape(len(labels), len(names)).T]
    columns += [*labelled_joint_scores(findings, data).values.T] if joint else []
    return _table((first, *names, *joint), zip(labels, *columns, strict=True))


def _observations(findings: Findings) -> Table:
    header = (findings.data.dims[0], "weight", "p-value", "distance", "kept")
    if not findings.sound:
        return _table(header, [])
    each = findings.judge.observations
    columns = map(np.asarray, (each.weights, each.pvalues, each.distances, findings.used))
    return _table(header, zip(findings.data.labels[0], *columns, strict=True))


def _cells(findings: Findings) -> Table:
    header = (*findings.data.dims, "value", "expected", "residual")
    if not has_flagged_cells(findings):
        return _table(header, [])
    cells = flagged_cells(findings)
    rows = zip(cells.labels, cells.values, cells.expected, cells.residuals, strict=True)
    return _table(header, ((*labels, *values) for labels, *values in rows))


def _candidates(findings: Findings) -> Table:
    header = (*(f"rank of {dim}" for dim in findings.data.dims[1:]), *_CANDIDATE, "status")
    if findings.selection is None:
        return _table(header, [])
    table = findings.selection.table
    statuses = [Status(int(status)).name for status in table["status"]]
    columns = *table["ranks"].T, *(table[name] for name in _CANDIDATE), statuses
    return _table(header, zip(*columns, strict=True))


def _with_joint_candidates(findings: Findings, separable: Table) -> Table:
    """The separable candidates, which have no number of joint factors, and then the others."""
    if (choice := findings.joint_choice) is None:
        return separable
    table, count = choice.table | {}, len(choice.table["joint"])
    table["status"] = np.array([Status(int(status)).name for status in table["status"]])
    ranks = [[q] * count for q in ranks_of(findings.separable)]
    own = dict(zip(separable.columns, ranks, strict=False))
    columns = {"joint factors": [*[np.nan] * separable.n_rows, *table["joint"]]}
    for name, column in separable.columns.items():
        columns[name] = [*column, *own.get(name, table.get(name, [np.nan] * count))]
    return separable._replace(columns=columns)


@in_own_precision
def tables(findings: Findings, summary: Summary, options: Mapping[str, str]) -> dict[str, Table]:
    sections = tables_of(summary)
    found = _estimate_tables(findings, summary) | {
        "fit": _of_section(sections["fit"], "quantity", ["value"]),
        "notes": _table(["note"], zip(summary.notes)),
        "covariates": _of_section(sections.get("covariates"), "covariate", _TEST),
        "tests": _of_section(sections.get("tests"), "test", (*_TEST, "effect size", "measured as")),
        "gap": _of_section(sections.get("gap"), "quantity", ["value"]),
        "pairs": _of_section(
            sections.get("pairs"), "pair", ("observed", "observed s.e.", "fitted")
        ),
        "explained": _of_section(sections["explained"], "factor", ("share", "cumulative")),
        "scores": _scores(findings),
        "observations": _observations(findings),
        "cells": _cells(findings),
        "candidates": _with_joint_candidates(findings, _candidates(findings)),
        "options": _table(("option", "value"), options.items()),
    }
    return {name: found[name] for name in NAMES}


def _option(value: Any) -> str:
    if hasattr(value, "_fields") or callable(value):  # such as the parameters to start from
        return "given"
    return str(np.asarray(value).tolist())


def _options(findings: Findings, command: str | None = None) -> dict[str, str]:
    """What produced the results. Options that were not given are left out."""
    selection, design, estimator = findings.selection, findings.design, findings.estimator
    assert estimator is not None
    options = {
        "tbfa_jax": __version__,
        "jax": jax.__version__,
        "command": command,
        "model": title(findings),
        "axes": ", ".join(findings.data.dims),
        "ranks": "given" if selection is None else f"chosen by {selection.criterion.upper()}",
        "estimator": estimator.name,
        "rotation": findings.rotation,
        "standard errors": error_kind(findings),
        "confidence": findings.level,
        "covariates": None if design is None else ", ".join(design.levels),
        **{
            name: None if getattr(findings.dataset, name) is None else "given"
            for name in ("weights", "sampling_weights", "clusters")
        },
        "lags": findings.dataset.lags,
        **dict(estimator.static),
        **estimator.traced,
    }
    if (choice := findings.joint_choice) is not None:
        options["joint"] = f"{choice.joint}, chosen by {choice.criterion.upper()}"
    return {name: _option(value) for name, value in options.items() if value is not None}


def to_frames(findings: Findings) -> dict[str, Any]:
    found = tables(findings, summarise(findings), _options(findings))
    return {name: as_frame(table) for name, table in found.items()}


@heartbeat("exporting")
def export(findings: Findings, location: Location, command: str | None = None) -> list[Path]:
    destinations(location, NAMES)  # before the work
    summary, options = summarise(findings), _options(findings, command)
    status = Status(int(findings.fit.status)).name
    alarm = f"The fit did not converge ({status}). Read the notes before using these numbers."
    return write_tables(
        location,
        summary,
        tables(findings, summary, options),
        lambda: _pictures(findings, summary),
        options=options,
        alarm=None if findings.fit.converged else alarm,
    )


def _pictures(findings: Findings, summary: Summary) -> list[Picture]:
    from tbfa_jax.plot.pictures import pictures

    return pictures(findings, summary)
