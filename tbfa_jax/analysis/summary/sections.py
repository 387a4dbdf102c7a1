"""The tables of a summary.

What the summaries of a fit and of a mixture say of the data that they are given.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tbfa_jax.analysis.estimates import Estimates, factor_names, nu_error, nu_limits
from tbfa_jax.analysis.findings import Findings
from tbfa_jax.analysis.summary.advice import error_kind
from tbfa_jax.analysis.summary.unstructured import correlation_section
from tbfa_jax.fitting.outcome import recomputed
from tbfa_jax.inference.fit_tests.goodness import effect_name
from tbfa_jax.model.params import Params, ranks_of
from tbfa_jax.report.table import Table
from tbfa_jax.solver.result import Status, is_sound

_LARGEST = 3  # residual correlations per mode, and coefficients per covariate


def cell_name(labels: Sequence[Sequence[str]], number: Any) -> str:
    """The labels of the cell with this row-major number."""
    cell = np.unravel_index(number, list(map(len, labels)))
    return ", ".join(names[k] for names, k in zip(labels, cell, strict=True))


def fit_section(findings: Findings) -> Table:
    fit, n = findings.fit, float(findings.fit.n_obs)
    count = (
        "observations" if findings.dataset.sampling_weights is None else "effective observations"
    )
    values = {
        "status": Status(int(fit.status)).name,
        "iterations": int(fit.n_iter),
        count: int(n) if n.is_integer() else n,
        "missing cells": int(np.isnan(findings.data.values).sum()),
        "parameters": int(fit.n_parameters),
        "log-likelihood": float(fit.log_likelihood),
        "BIC": float(fit.bic),
        "AIC": float(fit.aic),
        "ν" if fit.nu_estimated else "ν (fixed)": float(fit.params.nu),
    }
    if fit.nu_estimated:
        limit = f"{100 * findings.level:g}% limit of ν"
        values["standard error of ν"] = nu_error(findings)
        values[f"lower {limit}"], values[f"upper {limit}"] = nu_limits(findings)
    values["standard errors"] = error_kind(findings)
    return Table("Fit", tuple(values), {"value": list(values.values())})


def _factor_columns(values: Any, errors: Any, psi: Any = None) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for k, (suffix, matrix) in enumerate((("", values), (" s.e.", errors))):
        names = (name + suffix for name in factor_names(matrix.shape[1]))
        columns |= dict(zip(names, np.asarray(matrix).T, strict=True))
        if psi is not None:
            columns[f"uniqueness{suffix}"] = np.broadcast_to(psi[k], len(matrix))
    return columns


def by_factor(table: Table, loadings: Any) -> Table:
    """Its rows, grouped by the factor of their largest loading, and then by that one's size."""
    if not (sizes := np.abs(loadings)).size:
        return table
    order = np.lexsort((-sizes.max(1), sizes.argmax(1)))
    columns = {name: np.asarray(column)[order] for name, column in table.columns.items()}
    return Table(table.title, tuple(table.labels[k] for k in order), columns)


def _remains(findings: Findings) -> str:
    return " of what remains" * bool(findings.extended and len(findings.params.joint))


def explained_section(findings: Findings) -> Table:
    labels, shares, totals = [], [], []
    for axis, own in enumerate(findings.rotated.variance_explained[: findings.params.mean.ndim]):
        if axis not in findings.unstructured:
            labels += [f"{findings.data.dims[axis + 1]}: {name}" for name in factor_names(len(own))]
            shares += own.tolist()
            totals += np.cumsum(own).tolist()
    title = (
        f"Share of each mode's standardised scatter{_remains(findings)} that its factors explain"
    )
    return Table(title, tuple(labels), {"share": shares, "cumulative": totals})


def mode_sections(
    findings: Findings, found: dict[str, Estimates], axis: int, sort: bool = False
) -> dict[str, Table]:
    dim, formulas = findings.data.dims[axis + 1], findings.errors.values
    if axis in findings.unstructured:
        name = f"correlations {axis}"
        return {name: correlation_section(findings, found[name], axis)}
    if findings.standardized:
        loadings, psi = found[f"loadings {axis}"], found[f"uniquenesses {axis}"]
        columns = _factor_columns(loadings.estimate, loadings.error, (psi.estimate, psi.error))
    else:
        columns = _factor_columns(
            findings.params.modes[axis].loadings @ formulas.rotation.transforms[axis],
            formulas.rotation_errors.loadings[axis],
            (findings.params.modes[axis].uniquenesses, formulas.uniqueness_errors[axis]),
        ) | {"communality": formulas.rotation.communalities[axis]}
    form = f"{'standardised ' * findings.standardized}{findings.rotation}"
    title = f"{dim}: {form} loadings{_remains(findings)} (standard errors)"
    table = Table(title, findings.data.labels[axis + 1], columns)
    sections = {
        f"mode {axis}": by_factor(table, found[f"loadings {axis}"].estimate.values)
        if sort
        else table
    }
    phi = found[f"correlations {axis}"]
    if (phi.estimate.values != np.eye(len(phi.estimate))).any():
        sections[f"correlations {axis}"] = Table(
            f"{dim}: factor correlations (standard errors)",
            phi.estimate.labels[0],
            _factor_columns(phi.estimate, phi.error),
        )
    return sections


def misfit_sections(findings: Findings) -> dict[str, Table]:
    tests, dims, labels = findings.tests, findings.data.dims[1:], findings.data.labels[1:]
    names = {f"mode {axis}": f"rank of {dim}" for axis, dim in enumerate(dims)}
    names |= {name: name for name in ("separability", "tails", "independence")}
    columns = {
        "statistic": [float(tests.statistics[n]) if tests.df[n] else np.nan for n in names],
        "df": [round(float(tests.df[name])) for name in names],
        "p-value": [float(tests.pvalues[name]) for name in names],
        "effect size": [float(tests.effect_sizes[name]) for name in names],
        "measured as": [effect_name(name) for name in names],
    }
    pairs, values = [], []
    for axis, matrix in enumerate(tests.residual_correlations):
        if axis in findings.unstructured:  # it leaves none
            continue
        dim, own = dims[axis], labels[axis]
        rows, others = np.triu_indices(len(matrix), 1)
        for k in np.argsort(-np.abs(matrix[rows, others]))[:_LARGEST]:
            first, second = sorted((own[rows[k]], own[others[k]]))
            pairs.append(f"{dim}: {first} with {second}")
            values.append(matrix[rows[k], others[k]])
    pooled = " within a mode (a check of its rank, not of the cells' correlations)" * (
        len(dims) > 1
    )
    return {
        "tests": Table("Tests of fit", tuple(names.values()), columns),
        "residuals": Table(
            f"Largest residual correlations{pooled}", tuple(pairs), {"value": values}
        ),
    }


def covariate_sections(findings: Findings, coefficients: Estimates) -> dict[str, Table]:
    """The joint tests, all coefficients, and those furthest from zero in standard errors."""
    assert findings.design is not None
    sections, (names, *labels) = {}, coefficients.estimate.labels
    if len(tests := findings.term_tests):
        terms = [
            name if levels is None else f"{name} (against {levels[0]})"
            for name, levels in findings.design.levels.items()
        ]
        columns = {
            "statistic": [float(test.statistic) for test in tests],
            "df": [float(test.df) for test in tests],
            "p-value": [float(test.pvalue) for test in tests],
        }
        sections["covariates"] = Table("Covariates: joint tests", tuple(terms), columns)
    value, error, low, high = (part.values.reshape(len(names), -1) for part in coefficients)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = value / error

    def table(title: str, cells: Any) -> Table:
        rows = np.repeat(np.arange(len(names)), cells.shape[1]), cells.ravel()
        parts = {"coefficient": value, "coefficient s.e.": error, "z": z, "low": low, "high": high}
        text = (f"{names[k]}; {cell_name(labels, cell)}" for k, cell in zip(*rows, strict=True))
        return Table(title, tuple(text), {name: part[rows] for name, part in parts.items()})

    limits = f"(standard errors) with {100 * findings.level:g}% limits"
    largest = np.argsort(-np.abs(z), 1)[:, :_LARGEST]
    return sections | {
        "coefficients": table(f"Coefficients {limits}", np.indices(z.shape)[1]),
        "clearest coefficients": table(f"Clearest of the {z.size} coefficients {limits}", largest),
    }


def unusual_table(
    labels: Sequence[Sequence[str]], weights: Any, pvalues: Any, contributions: Any, count: int
) -> Table:
    contributions = contributions.reshape(len(weights), -1)
    order = np.lexsort((-contributions.sum(1), pvalues))[:count]
    cells = contributions[order].argmax(1)
    columns = {
        "weight": weights[order],
        "p-value": pvalues[order],
        "δ": contributions[order].sum(1),
        "cell with the largest share": [cell_name(labels[1:], cell) for cell in cells],
    }
    return Table("Most unusual observations", tuple(labels[0][k] for k in order), columns)


def unusual_section(findings: Findings, count: int) -> Table:
    each, rows = findings.judge.observations, np.flatnonzero(findings.counted)
    first, *others = findings.data.labels
    columns = (np.asarray(a)[rows] for a in (each.weights, each.pvalues, each.contributions))
    weights, pvalues, contributions = columns
    labels = [first[k] for k in rows], *others
    return unusual_table(labels, weights, pvalues, contributions, count)


def ranks_and_shape(params: Params, n: int) -> str:
    """The end of a title, such as "ranks (2, 1) on 200 observations of 6 × 5"."""
    ranks = ranks_of(params)
    return (
        f"{f'ranks {ranks}' if len(ranks) > 1 else f'rank {ranks[0]}'} "
        f"on {n} observations of {' × '.join(map(str, params.mean.shape))}"
    )


def sign_of_other_data(fit: Any, params: Params, log_densities: Any, weights: np.ndarray) -> str:
    """Words for log-densities that do not add up to the fit's log-likelihood; else empty."""
    again = recomputed(fit, params, log_densities, weights)
    if again.agrees or not is_sound(fit.status):
        return ""
    return (
        f"x is not the data that were fitted: its log-likelihood is {again.value:.2f}, and the "
        f"fit's is {fit.log_likelihood:.2f}. If its variables are in another order, the labels "
        "here are wrong."
    )
