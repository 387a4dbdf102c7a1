"""The tables of a summary: the fit, the loadings, the tests of fit, covariates and outliers."""

from collections.abc import Sequence

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.covariate_tests import joint_tests
from tbfa_jax.analysis.estimates import Estimates, factor_names, nu_error, nu_limits
from tbfa_jax.analysis.misfit import fit_tests
from tbfa_jax.analysis.standard_errors import reported_errors
from tbfa_jax.analysis.statistics import observation_measures, rotated_factors
from tbfa_jax.analysis.steering import unsteered
from tbfa_jax.analysis.summary.error_notes import error_kind
from tbfa_jax.analysis.summary.unstructured import correlation_section
from tbfa_jax.analysis.summary.wording import cell_name, with_limits
from tbfa_jax.inference.fit_tests.goodness import effect_name
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.report.table import STANDARD_ERROR, Table
from tbfa_jax.solver.result import Status

_LARGEST = 3  # residual correlations per mode, and coefficients per covariate


def fit_section(analysis: AnalysisBase) -> Table:
    """Return the table of the fit as a whole: its status, size, criteria and ν."""
    fit, n = analysis.fit, float(analysis.fit.n_obs)
    count = "observations" if analysis.sampling_weights is None else "effective observations"
    values = {
        "status": Status(int(fit.status)).name,
        "iterations": int(fit.n_iter),
        count: int(n) if n.is_integer() else n,
        "missing cells": int(np.isnan(analysis.data.values).sum()),
        "parameters": int(fit.n_parameters),
        "log-likelihood": float(fit.log_likelihood),
        "BIC": float(fit.bic),
        "AIC": float(fit.aic),
        "ν" if fit.nu_estimated else "ν (fixed)": float(fit.params.nu),
    }
    if fit.nu_estimated:
        limit = f"{100 * analysis.level:g}% limit of ν"
        values["standard error of ν"] = nu_error(analysis)
        values[f"lower {limit}"], values[f"upper {limit}"] = nu_limits(analysis)
    values["standard errors"] = error_kind(analysis)
    return Table("Fit", tuple(values), {"value": list(values.values())})


def _factor_columns(
    matrix: Tensor, uniquenesses: Tensor | None = None, suffix: str = ""
) -> dict[str, np.ndarray]:
    """Return the columns of a matrix, (d, q), by factor, and then any uniquenesses, (d,) or ().

    Each name ends in `suffix`, which is how a table knows the columns of standard errors.
    """
    columns = dict(zip(factor_names(matrix.shape[1]), np.asarray(matrix).T, strict=True))
    if uniquenesses is not None:
        columns["uniqueness"] = np.broadcast_to(uniquenesses, len(matrix))
    return {name + suffix: column for name, column in columns.items()}


def sorted_by_factor(table: Table, loadings: Tensor) -> Table:
    """Group a table's rows by the factor of their largest loading, (d, q), the largest first."""
    sizes = np.abs(loadings)
    if not sizes.size:
        return table
    order = np.lexsort((-sizes.max(1), sizes.argmax(1)))
    columns = {name: np.asarray(column)[order] for name, column in table.columns.items()}
    return Table(table.title, tuple(table.labels[k] for k in order), columns)


def _of_what_remains(analysis: AnalysisBase) -> str:
    """Return the words that say that the modes describe only what joint factors leave, if any."""
    return " of what remains" if analysis.n_joint else ""


def explained_section(analysis: AnalysisBase) -> Table:
    """Return the table of each factor's share of its mode's standardised scatter."""
    labels, shares, totals = [], [], []
    for axis, dim in enumerate(analysis.data.dims[1:]):
        if axis not in analysis.unstructured:
            explained = rotated_factors(analysis).variance_explained[axis]
            labels += [f"{dim}: {name}" for name in factor_names(len(explained))]
            shares += explained.tolist()
            totals += np.cumsum(explained).tolist()
    scatter = f"standardised scatter{_of_what_remains(analysis)}"
    title = f"Share of each mode's {scatter} that its factors explain"
    return Table(title, tuple(labels), {"share": shares, "cumulative": totals})


def _loading_table(analysis: AnalysisBase, estimates: dict[str, Estimates], axis: int) -> Table:
    """Return one mode's rotated loadings and uniquenesses, standardised or in the data's units."""
    if analysis.standardized:
        form = f"standardised {analysis.rotation}"
        loadings, psi = estimates[f"loadings {axis}"], estimates[f"uniquenesses {axis}"]
        columns = _factor_columns(loadings.estimate, psi.estimate)
        columns |= _factor_columns(loadings.error, psi.error, STANDARD_ERROR)
    else:
        form = analysis.rotation
        mode, errors = analysis.separable.modes[axis], reported_errors(analysis).values
        rotated = mode.loadings @ errors.rotation.transforms[axis]
        columns = _factor_columns(rotated, mode.uniquenesses)
        columns |= _factor_columns(
            errors.rotation_errors.loadings[axis], errors.uniqueness_errors[axis], STANDARD_ERROR
        )
        columns["communality"] = np.asarray(errors.rotation.communalities[axis])
    dim = analysis.data.dims[axis + 1]
    title = f"{dim}: {form} loadings{_of_what_remains(analysis)} (standard errors)"
    return Table(title, analysis.data.labels[axis + 1], columns)


def mode_sections(
    analysis: AnalysisBase, estimates: dict[str, Estimates], axis: int, sort: bool = False
) -> dict[str, Table]:
    """Return one mode's table of loadings, and that of its factors' correlations if oblique."""
    phi = estimates[f"correlations {axis}"]
    if axis in analysis.unstructured:
        return {f"correlations {axis}": correlation_section(analysis, phi, axis)}
    table = _loading_table(analysis, estimates, axis)
    if sort:
        table = sorted_by_factor(table, estimates[f"loadings {axis}"].estimate.values)
    sections = {f"mode {axis}": table}
    if (phi.estimate.values != np.eye(len(phi.estimate))).any():
        sections[f"correlations {axis}"] = Table(
            f"{analysis.data.dims[axis + 1]}: factor correlations (standard errors)",
            phi.estimate.labels[0],
            _factor_columns(phi.estimate) | _factor_columns(phi.error, suffix=STANDARD_ERROR),
        )
    return sections


def _test_table(analysis: AnalysisBase) -> Table:
    tests = fit_tests(analysis)
    names = {f"mode {axis}": f"rank of {dim}" for axis, dim in enumerate(analysis.data.dims[1:])}
    names |= {name: name for name in ("separability", "tails", "independence")}
    columns = {
        "statistic": [
            float(tests.statistics[name]) if tests.df[name] else np.nan for name in names
        ],
        "df": [round(float(tests.df[name])) for name in names],
        "p-value": [float(tests.pvalues[name]) for name in names],
        "effect size": [float(tests.effect_sizes[name]) for name in names],
        "measured as": [effect_name(name) for name in names],
    }
    return Table("Tests of fit", tuple(names.values()), columns)


def _residual_table(analysis: AnalysisBase) -> Table:
    pairs, values = [], []
    for axis, matrix in enumerate(fit_tests(analysis).residual_correlations):
        if axis in analysis.unstructured:  # it leaves no residual correlations
            continue
        dim, labels = analysis.data.dims[axis + 1], analysis.data.labels[axis + 1]
        rows, columns = np.triu_indices(len(matrix), 1)
        for k in np.argsort(-np.abs(matrix[rows, columns]))[:_LARGEST]:
            first, second = sorted((labels[rows[k]], labels[columns[k]]))
            pairs.append(f"{dim}: {first} with {second}")
            values.append(matrix[rows[k], columns[k]])
    title = "Largest residual correlations"
    if analysis.params.mean.ndim > 1:
        title += " within a mode (a check of its rank, not of the cells' correlations)"
    return Table(title, tuple(pairs), {"value": values})


def misfit_sections(analysis: AnalysisBase) -> dict[str, Table]:
    """Return the tables of the tests of fit, and of each mode's largest residual correlations."""
    return {"tests": _test_table(analysis), "residuals": _residual_table(analysis)}


def _joint_test_sections(analysis: AnalysisBase) -> dict[str, Table]:
    tests = joint_tests(analysis)
    if analysis.design is None or not tests:
        return {}
    terms = tuple(
        name if levels is None else f"{name} (against {levels[0]})"
        for name, levels in analysis.design.levels.items()
    )
    columns = {
        "statistic": [float(test.statistic) for test in tests],
        "df": [float(test.df) for test in tests],
        "p-value": [float(test.pvalue) for test in tests],
    }
    title = "Covariates: joint tests (p-values by flipping signs, and not from χ²)"
    return {"covariates": Table(title, terms, columns)}


def covariate_sections(analysis: AnalysisBase, coefficients: Estimates) -> dict[str, Table]:
    """Return the joint tests, all coefficients, and those furthest from zero in standard errors."""
    names, *labels = coefficients.estimate.labels
    value, error, low, high = (part.values.reshape(len(names), -1) for part in coefficients)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = value / error
    parts = {"coefficient": value, "coefficient s.e.": error, "z": z, "low": low, "high": high}

    def table(title: str, cells: np.ndarray) -> Table:
        """Show the cells, (k, m), that each of the k covariates lists by their numbers."""
        index = np.repeat(np.arange(len(names)), cells.shape[1]), cells.ravel()
        rows = (f"{names[k]}; {cell_name(labels, cell)}" for k, cell in zip(*index, strict=True))
        return Table(title, tuple(rows), {name: part[index] for name, part in parts.items()})

    limits = with_limits(analysis.level)
    every_cell, clearest = np.indices(z.shape)[1], np.argsort(-np.abs(z), 1)[:, :_LARGEST]
    return _joint_test_sections(analysis) | {
        "coefficients": table(f"Coefficients {limits}", every_cell),
        "clearest coefficients": table(f"Clearest of the {z.size} coefficients {limits}", clearest),
    }


def unusual_table(
    labels: Sequence[Sequence[str]],
    weights: np.ndarray,
    pvalues: np.ndarray,
    contributions: np.ndarray,
    count: int,
) -> Table:
    """Return the `count` observations with the lowest p-values, and among equals the furthest.

    The weights and p-values are (N,). The contributions to the distance δ are (N, d_1, …, d_M).
    """
    contributions = contributions.reshape(len(weights), -1)
    order = np.lexsort((-contributions.sum(1), pvalues))[:count]
    cells = contributions[order].argmax(1)
    columns = {
        "weight": weights[order],
        "p-value": pvalues[order],
        "δ": contributions[order].sum(1),
        "cell with the largest share": [cell_name(labels[1:], cell) for cell in cells],
    }
    title = "Most unusual observations (δ is the squared distance)"
    return Table(title, tuple(labels[0][k] for k in order), columns)


def unusual_section(analysis: AnalysisBase, count: int) -> Table:
    """Return the `count` most unusual of the observations that the estimator saw."""
    measures, rows = observation_measures(unsteered(analysis)), np.flatnonzero(analysis.counted)
    names = [analysis.data.labels[0][k] for k in rows]
    return unusual_table(
        (names, *analysis.data.labels[1:]),
        np.asarray(measures.weights)[rows],
        np.asarray(measures.pvalues)[rows],
        np.asarray(measures.contributions)[rows],
        count,
    )
