"""What is said about a stated structure: its estimates by label, and the table of invariance.

The regression scores of a stated structure.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.confirmatory.indices import Difference, FitIndices, Maximum, host_scatter
from tbfa_jax.confirmatory.structure_model import Grouped, StructureModel
from tbfa_jax.custom.model_fit import ModelFit
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.model.observations import impute
from tbfa_jax.model.params import Params
from tbfa_jax.model.stated import StatedMode, factor_axes
from tbfa_jax.pickling import stored
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table

Row = dict[str, Any]
# Those that an export may write.
STRUCTURE_TABLES = (
    *("fit", "groups", "loadings", "factors", "correlations", "means", "residual pairs"),
    *("deviations", "uniquenesses", "intercepts", "invariance"),
)


@stored
class Confirmed(NamedTuple):
    """All that `confirm` found, on the host. Saved files hold these fields."""

    data: LabelledArray
    structure: tuple[StatedMode, ...]
    equal: str
    nu: float | None
    kind: str
    group_labels: tuple[str, ...]  # empty without groups
    groups: np.ndarray
    sampling_weights: np.ndarray | None
    clusters: np.ndarray | None
    fit: ModelFit
    trace: float
    params: tuple[Params, ...]
    estimates: dict[str, Any]  # as `estimation.structures.described` gives them
    errors: dict[str, Any]
    indices: FitIndices
    gaps: np.ndarray  # each group's correlation gap, and its noise, (G, 2)
    notes: tuple[str, ...]
    # In `invariance`, the scaling and adjusted degrees of freedom against the level before.
    against_previous: tuple[float, float] | None = None

    def grouped(self) -> Grouped:
        return Grouped(self.data.values, self.groups, self.sampling_weights, self.clusters)

    def model(self) -> StructureModel:
        return StructureModel(self.structure, self.equal, self.nu, self.grouped())

    def maximum(self) -> Maximum:
        return maximum_of(self.fit, self.trace)


def maximum_of(fit: ModelFit, trace: float) -> Maximum:
    value = float(fit.log_likelihood) if fit.converged else np.nan
    return Maximum(value, int(fit.n_parameters), trace)


class _Part(NamedTuple):
    """One mode of one group."""

    keys: Row  # the columns that say which, where there are several
    stated: StatedMode
    labels: Sequence[str]
    values: dict[str, Any]
    errors: dict[str, Any]

    def of(self, at: Any, **names: str) -> Row:
        """Columns by their names, each from a quantity and followed by its error."""
        row = {}
        for column, quantity in names.items():
            row[column] = self.values[quantity][at]
            row["error" if column == "estimate" else f"{column} s.e."] = self.errors[quantity][at]
        return self.keys | row


def _group_key(found: Confirmed, group: int) -> Row:
    return {"group": found.group_labels[group]} if found.group_labels else {}


def _parts(found: Confirmed, axes: Sequence[int]) -> Iterator[_Part]:
    for group, axis in itertools.product(range(len(found.params)), axes):
        keys = _group_key(found, group)
        keys |= {"mode": found.data.dims[axis + 1]} if len(found.structure) > 1 else {}
        both = (own["modes"][axis] for own in (found.estimates, found.errors))
        values, errors = jax.tree.map(lambda leaf, k=group: leaf[k], tuple(both))
        yield _Part(keys, found.structure[axis], found.data.labels[axis + 1], values, errors)


def _table(title: str, rows: Iterable[Row]) -> Table:
    rows = list(rows)
    return Table(title, (), {name: [row[name] for row in rows] for name in (rows or [{}])[0]})


def _loadings(part: _Part) -> Iterator[Row]:
    for k, i in np.argwhere(part.stated.pattern.T):
        names = {"variable": part.labels[i], "factor": part.stated.factors[k]}
        yield part.keys | names | part.of((i, k), estimate="loadings", standardized="standardized")


def _uniquenesses(part: _Part) -> Iterator[Row]:
    for i, label in enumerate(part.labels):
        own = part.of(i, estimate="uniquenesses", standardized="unique shares")
        yield part.keys | {"variable": label} | own


def _factors(part: _Part) -> Iterator[Row]:
    for k, name in enumerate(part.stated.factors):
        yield part.keys | {"factor": name} | part.of(k, deviation="deviations", omega="omega")


def _deviations(part: _Part) -> Iterator[Row]:
    for i, label in enumerate(part.labels):
        yield part.keys | {"variable": label} | part.of(i, estimate="deviations")


def _correlations(part: _Part) -> Iterator[Row]:
    names, kind = part.stated.factors or part.labels, part.stated.kind
    pairs = list(itertools.combinations(range(len(names)), 2))
    if kind == "ar1":  # the correlation that is shown is that of neighbours
        pairs = [pair for pair in pairs if part.stated.lags()[pair] == 1]
    for i, j in itertools.islice(pairs, {"diagonal": 0, "ar1": 1, "exchangeable": 1}.get(kind)):
        own = part.of((i, j), estimate="correlations")
        yield part.keys | {"first": names[i], "second": names[j]} | own


def _residual_pairs(part: _Part) -> Iterator[Row]:
    for k, (i, j) in enumerate(part.stated.pairs):
        own = part.of(k, estimate="residual covariances", standardized="residual correlations")
        yield part.keys | {"first": part.labels[i], "second": part.labels[j]} | own


def _cells(found: Confirmed, quantity: str, labels: Sequence[Sequence[str]]) -> Iterator[Any]:
    """For each group and cell: its index, and a row with its labels, estimate and error."""
    reserved = ("group", "estimate", "error", "effect size")
    dims = [f"{dim} label" if dim in reserved else dim for dim in found.data.dims[1:]]
    if quantity == "means" and len(axes := factor_axes(found.structure)) == 1:
        dims[axes[0]] = "factor" if "factor" not in dims else dims[axes[0]]
    for at in np.ndindex(found.estimates[quantity].shape):
        names = {dim: own[k] for dim, own, k in zip(dims, labels, at[1:], strict=True)}
        values = {"estimate": found.estimates[quantity][at], "error": found.errors[quantity][at]}
        yield at, _group_key(found, at[0]) | names | values


def score_labels(found: Confirmed) -> tuple[tuple[str, ...], ...]:
    pairs = zip(found.structure, found.data.labels[1:], strict=True)
    return tuple(mode.factors or labels for mode, labels in pairs)


def _means(found: Confirmed) -> Iterator[Row]:
    for at, row in _cells(found, "means", score_labels(found)):
        if at[0] and found.equal in ("scalar", "strict"):
            size, error = (own["effect sizes"][at] for own in (found.estimates, found.errors))
            yield row | {"effect size": size, "effect size s.e.": error}


def _groups(found: Confirmed) -> Iterator[Row]:
    for group, (gap, noise) in enumerate(found.gaps):
        row = _group_key(found, group) | {"observations": int((found.groups == group).sum())}
        if found.nu is None:
            row |= {"ν": found.estimates["nu"][group], "ν s.e.": found.errors["nu"][group]}
        yield row | {"gap": gap, "noise": noise}


def _fit(found: Confirmed) -> Row:
    own, fit = found.indices, found.fit
    scaling = {"scaling": own.scaling} if own.scaling != 1 else {}
    return {
        "log-likelihood": float(fit.log_likelihood),
        "parameters": int(fit.n_parameters),
        "BIC": float(fit.bic),
        "chi-square": own.chi_square,
        **scaling,
        "df": own.df,
        "p-value": own.pvalue,
        "CFI": own.cfi,
        "TLI": own.tli,
        "RMSEA": own.rmsea,
        "90% from": own.rmsea_low,
        "to": own.rmsea_high,
        "SRMR": own.srmr,
    }


def _subject(found: Confirmed) -> str:
    shape = " × ".join(map(str, found.data.shape[1:]))
    groups = f" in {len(found.group_labels)} groups" if found.group_labels else ""
    law = "Gaussian" if found.nu == np.inf else "t" if found.nu is None else f"t, ν = {found.nu:g}"
    return f"({law}) of {len(found.groups)} observations of {shape} variables{groups}"


def summarise_structure(found: Confirmed) -> Summary:
    axes, every = factor_axes(found.structure), range(len(found.structure))

    def table(title: str, rows: Any, of: Sequence[int] = axes) -> Table:
        return _table(title, (row for part in _parts(found, of) for row in rows(part)))

    first = "".join(found.group_labels[:1])
    sections = {
        "fit": _table("Fit", [_fit(found)]),
        "groups": _table("Tails, and the gap of the correlations over all cells", _groups(found)),
        "loadings": table(f"Loadings, with {found.kind} errors", _loadings),
        "factors": table("Factors, and their reliability", _factors),
        "correlations": table("Correlations", _correlations, every),
        "means": _table(f"The factors' means, less those of {first}", _means(found)),
        "residual pairs": table("Correlated residuals", _residual_pairs),
        "deviations": table(
            "Deviations in modes without factors", _deviations, [k for k in every if k not in axes]
        ),
        "uniquenesses": table("Uniquenesses", _uniquenesses),
        "intercepts": _table(
            "Intercepts", (row for _, row in _cells(found, "intercepts", found.data.labels[1:]))
        ),
    }
    level = f", {found.equal}" if found.group_labels else ""
    title = f"A stated structure {_subject(found)}{level}"
    return Summary(title, found.notes, sections, ("uniquenesses", "intercepts"))


def summarise_invariance(levels: Mapping[str, Confirmed], tests: Sequence[Difference]) -> Summary:
    """Each test is that of a level against the one before."""
    every, none = list(levels.values()), Difference(np.nan, 0, np.nan)
    shown = ("log-likelihood", "parameters", "BIC", "chi-square", "df", "CFI", "RMSEA", "SRMR")
    columns = {name: [_fit(found)[name] for found in every] for name in shown}
    columns |= {
        "scaled difference": [own.chi_square / own.scaling for own in (none, *tests)],
        "df difference": [np.nan, *(own.df for own in tests)],
        "adjusted df": [np.nan, *(test.adjusted_df or test.df for test in tests)],
        "p-value": [own.pvalue for own in (none, *tests)],
        "CFI difference": [np.nan, *np.diff(columns["CFI"])],
    }
    notes = []
    for note in dict.fromkeys(note for found in every for note in found.notes):
        at = [level for level, found in levels.items() if note in found.notes]
        notes.append(note if len(at) == len(levels) else f"{', '.join(at).capitalize()}: {note}")
    table = Table("Each level against the one before", tuple(levels), columns)
    return Summary(f"Invariance {_subject(every[0])}", tuple(notes), {"invariance": table})


def modification_table(found: Confirmed, statistics: Any, changes: Any, equalities: bool) -> Table:
    """Largest first. The arrays are `Changes`. It lists what groups share, or else what is zero."""
    rows: list[Row] = []

    def add(group: int, kind: str, first: str, second: str, statistic: Any, change: Any) -> None:
        # Of two groups, either may be the one that differs, and that is one test.
        if np.isfinite(statistic) and not (equalities and len(found.params) == 2 and group == 0):
            names = {"kind": kind, "first": first, "second": second}
            values = {"statistic": float(statistic), "expected change": float(change)}
            rows.append(_group_key(found, group) | names | values)

    for axis in factor_axes(found.structure):
        mode, labels = found.structure[axis], found.data.labels[axis + 1]
        for at in np.ndindex(statistics.loadings[axis].shape):
            is_estimated = mode.pattern[at[1:]] and np.isnan(mode.fixed_loadings()[at[1:]])
            if is_estimated == equalities:
                both = (own.loadings[axis][at] for own in (statistics, changes))
                add(at[0], "loading", labels[at[1]], mode.factors[at[2]], *both)
        lower = np.transpose(np.tril_indices(len(labels)))
        for group, place in np.ndindex(statistics.residuals[axis].shape):
            i, j = lower[place]
            if (i == j) == equalities:
                both = (own.residuals[axis][group, place] for own in (statistics, changes))
                names = ("uniqueness", labels[i], "") if i == j else ("pair", labels[j], labels[i])
                add(group, *names, *both)
    for at in np.ndindex(statistics.intercepts.shape) if equalities else ():
        cell = " × ".join(own[k] for own, k in zip(found.data.labels[1:], at[1:], strict=True))
        add(at[0], "intercept", cell, "", statistics.intercepts[at], changes.intercepts[at])
    rows.sort(key=lambda row: -row["statistic"])
    empty: Any = {name: [] for name in ("kind", "first", "second", "statistic", "expected change")}
    return _table("Modification indices", rows) if rows else Table("", (), empty)


def structure_scores(
    params: Sequence[Params], estimates: Any, x: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The factors' means, plus ΦΛ'Σ⁻¹ of the residuals along each mode with factors.

    That is linear in the data, so holes take their conditional means.
    """
    scores = np.array(estimates["means"][groups])
    for group, own in enumerate(params):
        residuals = (np.asarray(impute(own, x) if np.isnan(x).any() else x) - own.mean)[
            groups == group
        ]
        for axis, (mode, found) in enumerate(zip(own.modes, estimates["modes"], strict=True), 1):
            if "loadings" in found:
                deviations = found["deviations"][group]
                phi = found["correlations"][group] * np.outer(deviations, deviations)
                weights = np.linalg.solve(host_scatter(mode), found["loadings"][group] @ phi)
                residuals = np.moveaxis(np.tensordot(residuals, weights, (axis, 0)), -1, axis)
        scores[groups == group] += residuals
    return scores
