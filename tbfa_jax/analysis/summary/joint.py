"""What is said of joint factors and scales: their tables and their notes."""

import itertools
from typing import Any

import numpy as np

from tbfa_jax.analysis.estimates import Estimates
from tbfa_jax.analysis.findings import Findings
from tbfa_jax.data.messages import quote_some
from tbfa_jax.report.table import STANDARD_ERROR, Formatted, Table
from tbfa_jax.solver.result import Status

_MOST_MAP_COLUMNS, _MOST_MAP_ROWS = 12, 40  # that a printed map has
_LARGEST = 10  # loadings of each factor that are printed, where its map is too large


def _cell_names(labels: Any) -> list[str]:
    return [", ".join(cell) for cell in itertools.product(*labels)]


def _columns(found: Estimates, name: str, index: Any = slice(None)) -> dict[str, Any]:
    names = (name, name + STANDARD_ERROR, "low", "high")
    return {n: part.values.ravel()[index] for n, part in zip(names, found, strict=True)}


def _as_matrices(loadings: Any) -> tuple[np.ndarray, list[str], list[str]]:
    """Labelled loadings, (k, d_1, …, d_M), as k matrices with labels for rows and columns.

    A tensor's leading modes share the rows.
    """
    *leading, last = loadings.labels[1:]
    rows = _cell_names(leading)
    return loadings.values.reshape(len(loadings), len(rows), len(last)), rows, list(last)


def _map_sections(findings: Findings, found: Estimates) -> dict[str, Table]:
    (maps, rows, columns), errors = _as_matrices(found.estimate), found.error.values
    if len(columns) > len(rows):  # a page is longer than it is wide
        maps, rows, columns = maps.swapaxes(1, 2), columns, rows
    names, cells = found.estimate.labels[0], _cell_names(found.estimate.labels[1:])
    labels = [f"{name}; {cell}" for name in names for cell in cells]
    form = f"standardised {findings.rotation} loadings"
    title = f"Joint factors: {form} (standard errors) with {100 * findings.level:g}% limits"
    sections = {"joint loadings": Table(title, tuple(labels), _columns(found, "loading"))}
    if len(columns) > _MOST_MAP_COLUMNS or len(rows) > _MOST_MAP_ROWS:
        sizes = np.abs(found.estimate.values).reshape(len(names), len(cells))
        first = len(cells) * np.arange(len(names))[:, None]
        largest = (np.argsort(-sizes, 1)[:, :_LARGEST] + first).ravel()
        return sections | {
            "largest joint loadings": Table(
                title.replace(form, f"largest {form}"),
                tuple(labels[k] for k in largest),
                _columns(found, "loading", largest),
            )
        }
    for name, values, own in zip(names, maps, errors, strict=True):
        known = own[np.isfinite(own)]
        spread = f" (standard errors {known.min():.2f} to {known.max():.2f})" if known.size else ""
        table = {c: Formatted(v, "z.2f") for c, v in zip(columns, values.T, strict=True)}
        sections[name] = Table(f"{name.capitalize()}: {form}{spread}", tuple(rows), table)
    return sections


def are_oblique(found: dict[str, Estimates]) -> bool:
    phi = found["joint correlations"].estimate.values
    return bool((phi != np.eye(len(phi))).any())


def joint_sections(findings: Findings, found: dict[str, Estimates]) -> dict[str, Table]:
    """The parts of the scatter, and the joint factors. "joint loadings" is not for printing."""
    shares, phi = found["shares"], found["joint correlations"]
    limits = f"(standard errors) with {100 * findings.level:g}% limits"
    sections = {
        "shares": Table(
            f"Shares of a cell's scatter, on average {limits}",
            shares.estimate.labels[0],
            _columns(shares, "share"),
        )
    }
    sections |= _map_sections(findings, found["joint loadings"])
    if are_oblique(found):
        names, pairs = phi.estimate.labels[0], np.triu_indices(len(phi.estimate), 1)
        sections["joint correlations"] = Table(
            f"Joint factors: correlations {limits}",
            tuple(f"{names[i]} with {names[j]}" for i, j in zip(*pairs, strict=True)),
            _columns(phi, "correlation", np.ravel_multi_index(pairs, phi.estimate.shape)),
        )
    if (choice := findings.joint_choice) is not None:
        table, criterion = choice.table, choice.criterion
        columns = {
            "log-likelihood": Formatted(table["log_likelihood"], ".1f"),
            "parameters": table["n_parameters"],
            criterion.upper(): Formatted(table[criterion], ".1f"),
            "status": [Status(int(status)).name for status in table["status"]],
        }
        labels = tuple(f"{k}{' (chosen)' * int(k == choice.joint)}" for k in table["joint"])
        sections["joint candidates"] = Table("Number of joint factors", labels, columns)
    return sections


def joint_notes(findings: Findings) -> list[str]:
    fit: Any = findings.fit
    notes = [
        "The modes' loadings are those of what remains after the joint factors, with each cell "
        "on its own scale. They are not comparable with those of an analysis without joint."
        if len(fit.params.joint)
        else "Each cell has its own scale, so the modes describe only the cells' correlations."
    ]
    if (choice := findings.joint_choice) is not None:
        notes.append(
            f"{choice.criterion.upper()} chose the number of joint factors. The errors take it as "
            "given."
        )
    if findings.selection is not None:
        notes.append(
            "The ranks were chosen without joint factors and scales, so lower ones may now do. "
            "Give ranks, and compare BIC."
        )
    if (held := np.ravel(fit.scales_at_floor)).any():
        cells = np.array(_cell_names(findings.data.labels[1:]))[held].tolist()
        notes.append(
            f"The scale of {quote_some(cells)} is at its floor: the joint factors explain such a "
            "cell whole (a Heywood case). The errors hold it there."
        )
    dependent = findings.dataset.clusters is not None or findings.dataset.lags is not None
    return [
        *notes,
        "There are no tests of fit, because they assume a separable scatter."
        + " So independence, which these errors assume, is not tested; an analysis without joint "
        "tests it." * (not dependent),
    ]
