"""All that is kept of a fitted structure, and what is made from that.

`Confirmed` holds the data, the fit and the estimates. From it come the summary's tables by label,
the table of invariance, the table of modification indices, and the factor scores.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.confirmatory.indices import Difference, FitIndices, Maximum, host_scatter
from tbfa_jax.confirmatory.restrictions import Changes
from tbfa_jax.confirmatory.structure_model import Grouped, Quantities, StructureModel
from tbfa_jax.custom.model_fit import ModelFit
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.model.observations import impute
from tbfa_jax.model.params import Params
from tbfa_jax.model.stated import StatedMode, factor_axes
from tbfa_jax.pickling import stored
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.runtime.trees import take

Row = dict[str, Any]  # a line of a table: labels and numbers, by the headings of their columns
# The names of the tables that an export may write.
STRUCTURE_TABLES = (
    *("fit", "groups", "loadings", "factors", "correlations", "means", "residual pairs"),
    *("deviations", "uniquenesses", "intercepts", "invariance"),
)


@stored
class Confirmed(NamedTuple):
    """All that `confirm` keeps of one level, in NumPy arrays. Saved files hold these fields."""

    data: LabelledArray
    structure: tuple[StatedMode, ...]
    equal: str  # the level of invariance
    nu: float | None  # None if it was estimated
    kind: str  # of standard errors
    group_labels: tuple[str, ...]  # empty without groups
    groups: np.ndarray  # each observation's group, numbered from 0, (N,)
    sampling_weights: np.ndarray | None
    clusters: np.ndarray | None
    fit: ModelFit
    trace: float  # as in `Maximum`
    params: tuple[Params, ...]  # of each group
    estimates: Quantities  # as `structure_model.describe` gives them
    errors: Quantities  # their standard errors
    indices: FitIndices
    gaps: np.ndarray  # each group's correlation gap, and its noise, (G, 2)
    notes: tuple[str, ...]
    # In `invariance`, the scaling and adjusted degrees of freedom against the level before.
    against_previous: tuple[float, float] | None = None

    def model(self) -> StructureModel:
        """Return the model that was fitted, with its sample."""
        grouped = Grouped(self.data.values, self.groups, self.sampling_weights, self.clusters)
        return StructureModel(self.structure, self.equal, self.nu, grouped)

    def maximum(self) -> Maximum:
        return maximum_of(self.fit, self.trace)


def maximum_of(fit: ModelFit, trace: float) -> Maximum:
    """Return what a likelihood-ratio test needs of a fit."""
    value = float(fit.log_likelihood) if fit.converged else np.nan
    return Maximum(value, int(fit.n_parameters), trace)


class _ModeInGroup(NamedTuple):
    """The estimates of one mode in one group."""

    keys: Row  # the columns that name the group and the mode, where there are several
    stated: StatedMode
    labels: Sequence[str]  # of its variables
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]

    def row(self, names: Row, index: int | tuple[int, int], **quantities: str) -> Row:
        """Return a line with these names, and with each quantity at this index and its error.

        The keyword of a quantity is the heading of its column.
        """
        row = self.keys | names
        for heading, quantity in quantities.items():
            error_heading = "error" if heading == "estimate" else f"{heading} s.e."
            row[heading] = self.values[quantity][index]
            row[error_heading] = self.errors[quantity][index]
        return row


def _group_key(confirmed: Confirmed, group: int) -> Row:
    """Return the column that names a group, or none if there are no groups."""
    return {"group": confirmed.group_labels[group]} if confirmed.group_labels else {}


def _modes_in_groups(confirmed: Confirmed, axes: Sequence[int]) -> Iterator[_ModeInGroup]:
    for group, axis in itertools.product(range(len(confirmed.params)), axes):
        keys = _group_key(confirmed, group)
        if len(confirmed.structure) > 1:
            keys["mode"] = confirmed.data.dims[axis + 1]
        yield _ModeInGroup(
            keys,
            confirmed.structure[axis],
            confirmed.data.labels[axis + 1],
            take(confirmed.estimates["modes"][axis], group),
            take(confirmed.errors["modes"][axis], group),
        )


def _table(title: str, rows: Iterable[Row]) -> Table:
    rows = list(rows)
    headings = list(rows[0]) if rows else []
    return Table(title, (), {heading: [row[heading] for row in rows] for heading in headings})


def _loading_rows(mode: _ModeInGroup) -> Iterator[Row]:
    for k, i in np.argwhere(mode.stated.pattern.T):
        names = {"variable": mode.labels[i], "factor": mode.stated.factors[k]}
        yield mode.row(names, (i, k), estimate="loadings", standardized="standardized")


def _uniqueness_rows(mode: _ModeInGroup) -> Iterator[Row]:
    for i, label in enumerate(mode.labels):
        names = {"variable": label}
        yield mode.row(names, i, estimate="uniquenesses", standardized="unique shares")


def _factor_rows(mode: _ModeInGroup) -> Iterator[Row]:
    for k, name in enumerate(mode.stated.factors):
        yield mode.row({"factor": name}, k, deviation="deviations", omega="omega")


def _deviation_rows(mode: _ModeInGroup) -> Iterator[Row]:
    for i, label in enumerate(mode.labels):
        yield mode.row({"variable": label}, i, estimate="deviations")


def _correlation_rows(mode: _ModeInGroup) -> Iterator[Row]:
    """Yield a line for each free correlation: of the factors, or else of the variables."""
    names, kind = mode.stated.factors or mode.labels, mode.stated.kind
    pairs = list(itertools.combinations(range(len(names)), 2))
    if kind == "diagonal":
        pairs = []
    elif kind == "exchangeable":
        pairs = pairs[:1]
    elif kind == "ar1":  # the correlation that is shown is that of neighbours
        pairs = [pair for pair in pairs if mode.stated.lags()[pair] == 1][:1]
    for i, j in pairs:
        yield mode.row({"first": names[i], "second": names[j]}, (i, j), estimate="correlations")


def _residual_pair_rows(mode: _ModeInGroup) -> Iterator[Row]:
    for k, (i, j) in enumerate(mode.stated.pairs):
        names = {"first": mode.labels[i], "second": mode.labels[j]}
        yield mode.row(
            names, k, estimate="residual covariances", standardized="residual correlations"
        )


def _cell_rows(
    confirmed: Confirmed, quantity: str, labels: Sequence[Sequence[str]]
) -> Iterator[tuple[tuple[int, ...], Row]]:
    """Yield the index of each group and cell of a quantity, and a line with its estimate."""
    reserved = ("group", "estimate", "error", "effect size")
    headings = [f"{dim} label" if dim in reserved else dim for dim in confirmed.data.dims[1:]]
    axes = factor_axes(confirmed.structure)
    if quantity == "means" and len(axes) == 1 and "factor" not in headings:
        headings[axes[0]] = "factor"
    estimates, errors = confirmed.estimates[quantity], confirmed.errors[quantity]
    for index in np.ndindex(estimates.shape):
        group, *cell = index
        row = _group_key(confirmed, group)
        for heading, of_axis, k in zip(headings, labels, cell, strict=True):
            row[heading] = of_axis[k]
        yield index, row | {"estimate": estimates[index], "error": errors[index]}


def score_labels(confirmed: Confirmed) -> tuple[tuple[str, ...], ...]:
    """Return the labels of each mode's factors, or of its variables if it has no factors."""
    pairs = zip(confirmed.structure, confirmed.data.labels[1:], strict=True)
    return tuple(mode.factors or labels for mode, labels in pairs)


def _mean_rows(confirmed: Confirmed) -> Iterator[Row]:
    """Yield the factors' means that are free: those of later groups, from "scalar" on."""
    if confirmed.equal not in ("scalar", "strict"):
        return
    sizes, errors = confirmed.estimates["effect sizes"], confirmed.errors["effect sizes"]
    for index, row in _cell_rows(confirmed, "means", score_labels(confirmed)):
        if index[0] > 0:
            yield row | {"effect size": sizes[index], "effect size s.e.": errors[index]}


def _group_rows(confirmed: Confirmed) -> Iterator[Row]:
    for group, (gap, noise) in enumerate(confirmed.gaps):
        row = _group_key(confirmed, group)
        row["observations"] = int((confirmed.groups == group).sum())
        if confirmed.nu is None:
            row |= {"ν": confirmed.estimates["nu"][group], "ν s.e.": confirmed.errors["nu"][group]}
        yield row | {"gap": gap, "noise": noise}


def _fit_row(confirmed: Confirmed) -> Row:
    indices, fit = confirmed.indices, confirmed.fit
    scaling = {"scaling": indices.scaling} if indices.scaling != 1 else {}
    return {
        "log-likelihood": float(fit.log_likelihood),
        "parameters": int(fit.n_parameters),
        "BIC": float(fit.bic),
        "chi-square": indices.chi_square,
        **scaling,
        "df": indices.df,
        "p-value": indices.pvalue,
        "CFI": indices.cfi,
        "TLI": indices.tli,
        "RMSEA": indices.rmsea,
        "90% from": indices.rmsea_low,
        "to": indices.rmsea_high,
        "SRMR": indices.srmr,
    }


def _subject(confirmed: Confirmed) -> str:
    """Return the part of a title that names the distribution and the data."""
    shape = " × ".join(map(str, confirmed.data.shape[1:]))
    groups = f" in {len(confirmed.group_labels)} groups" if confirmed.group_labels else ""
    if confirmed.nu is None:
        law = "t"
    elif confirmed.nu == np.inf:
        law = "Gaussian"
    else:
        law = f"t, ν = {confirmed.nu:g}"
    return f"({law}) of {len(confirmed.groups)} observations of {shape} variables{groups}"


def summarise_structure(confirmed: Confirmed) -> Summary:
    """Return `Confirmation.summary`."""
    all_axes = range(len(confirmed.structure))
    with_factors = factor_axes(confirmed.structure)
    without_factors = [axis for axis in all_axes if axis not in with_factors]

    def table(
        title: str,
        rows_of: Callable[[_ModeInGroup], Iterator[Row]],
        axes: Sequence[int] = with_factors,
    ) -> Table:
        modes = _modes_in_groups(confirmed, axes)
        return _table(title, (row for mode in modes for row in rows_of(mode)))

    first_group = confirmed.group_labels[0] if confirmed.group_labels else ""
    intercepts = _cell_rows(confirmed, "intercepts", confirmed.data.labels[1:])
    sections = {
        "fit": _table("Fit", [_fit_row(confirmed)]),
        "groups": _table(
            "Tails, and the gap of the correlations over all cells", _group_rows(confirmed)
        ),
        "loadings": table(f"Loadings, with {confirmed.kind} standard errors", _loading_rows),
        "factors": table("Factors, and their reliability", _factor_rows),
        "correlations": table("Correlations", _correlation_rows, all_axes),
        "means": _table(f"The factors' means, less those of {first_group}", _mean_rows(confirmed)),
        "residual pairs": table("Correlated residuals", _residual_pair_rows),
        "deviations": table(
            "Deviations in modes without factors", _deviation_rows, without_factors
        ),
        "uniquenesses": table("Uniquenesses", _uniqueness_rows),
        "intercepts": _table("Intercepts", (row for _, row in intercepts)),
    }
    level = f", {confirmed.equal}" if confirmed.group_labels else ""
    title = f"A stated structure {_subject(confirmed)}{level}"
    return Summary(title, confirmed.notes, sections, ("uniquenesses", "intercepts"))


def summarise_invariance(levels: Mapping[str, Confirmed], tests: Sequence[Difference]) -> Summary:
    """Return `Invariance.summary`, from the test of each level against the one before."""
    results = list(levels.values())
    fit_rows = [_fit_row(confirmed) for confirmed in results]
    shown = ("log-likelihood", "parameters", "BIC", "chi-square", "df", "CFI", "RMSEA", "SRMR")
    columns = {name: [row[name] for row in fit_rows] for name in shown}
    columns |= {  # the first level has no test
        "scaled difference": [np.nan, *(test.chi_square / test.scaling for test in tests)],
        "df difference": [np.nan, *(test.df for test in tests)],
        "adjusted df": [np.nan, *(test.adjusted_df or test.df for test in tests)],
        "p-value": [np.nan, *(test.pvalue for test in tests)],
        "CFI difference": [np.nan, *np.diff(columns["CFI"])],
    }
    notes = []
    for note in dict.fromkeys(note for confirmed in results for note in confirmed.notes):
        noted = [level for level, confirmed in levels.items() if note in confirmed.notes]
        if len(noted) < len(levels):
            note = f"{', '.join(noted).capitalize()}: {note}"
        notes.append(note)
    table = Table("Each level against the one before", tuple(levels), columns)
    return Summary(f"Invariance {_subject(results[0])}", tuple(notes), {"invariance": table})


def modification_table(
    confirmed: Confirmed, statistics: Changes, changes: Changes, equalities: bool
) -> Table:
    """Return the modification indices by label, largest first.

    With `equalities` they are those of what the groups share, and otherwise of what is fixed.
    """
    rows: list[Row] = []

    def add(
        group: int, kind: str, first: str, second: str, statistic: float, change: float
    ) -> None:
        # Of two groups, either may be the one that differs, and that is one test.
        is_repeat = equalities and len(confirmed.params) == 2 and group == 0
        if np.isfinite(statistic) and not is_repeat:
            names = {"kind": kind, "first": first, "second": second}
            values = {"statistic": float(statistic), "expected change": float(change)}
            rows.append(_group_key(confirmed, group) | names | values)

    for axis in factor_axes(confirmed.structure):
        mode, labels = confirmed.structure[axis], confirmed.data.labels[axis + 1]
        is_estimated = mode.pattern & np.isnan(mode.fixed_loadings())
        for group, i, k in np.ndindex(statistics.loadings[axis].shape):
            if is_estimated[i, k] == equalities:
                statistic = statistics.loadings[axis][group, i, k]
                change = changes.loadings[axis][group, i, k]
                add(group, "loading", labels[i], mode.factors[k], statistic, change)
        lower = np.transpose(np.tril_indices(len(labels)))
        for group, place in np.ndindex(statistics.residuals[axis].shape):
            i, j = lower[place]
            statistic = statistics.residuals[axis][group, place]
            change = changes.residuals[axis][group, place]
            if equalities and i == j:
                add(group, "uniqueness", labels[i], "", statistic, change)
            elif not equalities and i != j:
                add(group, "pair", labels[j], labels[i], statistic, change)
    if equalities:
        for index in np.ndindex(statistics.intercepts.shape):
            pairs = zip(confirmed.data.labels[1:], index[1:], strict=True)
            cell = " × ".join(of_axis[k] for of_axis, k in pairs)
            statistic, change = statistics.intercepts[index], changes.intercepts[index]
            add(index[0], "intercept", cell, "", statistic, change)
    if not rows:
        headings = ("kind", "first", "second", "statistic", "expected change")
        return Table("", (), {heading: [] for heading in headings})
    rows.sort(key=lambda row: -row["statistic"])
    return _table("Modification indices", rows)


def structure_scores(
    params: Sequence[Params], estimates: Quantities, x: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return the regression scores of x, (N, d_1, …, d_M), with q for d in modes with factors.

    They are the factors' means, plus ΦΛ'Σ⁻¹ of the residuals along each mode with factors. That is
    linear in the data, so missing cells take their conditional means.
    """
    scores = np.array(estimates["means"][groups])
    for group, law in enumerate(params):
        members = groups == group
        complete = np.asarray(impute(law, x)) if np.isnan(x).any() else x
        residuals = (complete - law.mean)[members]
        for axis, (mode, reported) in enumerate(zip(law.modes, estimates["modes"], strict=True), 1):
            if "loadings" in reported:
                deviations = reported["deviations"][group]
                phi = reported["correlations"][group] * np.outer(deviations, deviations)
                weights = np.linalg.solve(host_scatter(mode), reported["loadings"][group] @ phi)
                residuals = np.moveaxis(np.tensordot(residuals, weights, (axis, 0)), -1, axis)
        scores[members] += residuals
    return scores
