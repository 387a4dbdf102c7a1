"""The summary of a mixture.

An observation's responsibilities, (N, K), are the probabilities that each component gave it.
"""

import jax
import numpy as np

from tbfa_jax.analysis.estimates import factor_names
from tbfa_jax.analysis.summary.sections import sorted_by_factor, unusual_table
from tbfa_jax.analysis.summary.wording import (
    cell_name,
    describe_floor,
    ranks_and_shape,
    sign_of_other_data,
)
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.mixtures.mixture_result import (
    MixtureFit,
    membership,
    separation,
    under_own_component,
)
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.inference.fit_tests.gap import measure_gap
from tbfa_jax.inference.rotations.rotate import rotate
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.observations import robust_weights
from tbfa_jax.model.outliers import outlier_contributions, outlier_pvalues
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.solver.result import Status, penalised

_CLEAREST = 10  # cells whose means are printed


def _fit_section(mixture: MixtureFit, x: np.ndarray) -> Table:
    n, log_likelihood = float(mixture.n_obs), mixture.log_likelihood.astype(float)
    bic = float(penalised(log_likelihood, mixture.n_parameters, np.log(n)))
    values = {
        "status": Status(int(mixture.status)).name,
        "iterations": int(mixture.n_iter),
        "observations": int(n) if n.is_integer() else n,
        "missing cells": int(np.isnan(x).sum()),
        "parameters": int(mixture.n_parameters),
        "log-likelihood": float(log_likelihood),
        "BIC": bic,
        "ICL": bic + 2 * float(mixture.entropy),
    }
    return Table("Fit", tuple(values), {"value": list(values.values())})


def _component_section(
    mixture: MixtureFit, x: np.ndarray, responsibilities: np.ndarray, weights: np.ndarray
) -> Table:
    """Return a row for each component: its size, its ν, and how well its correlations fit."""
    counts: Tensor = weights
    gaps = []
    for params, shares in zip(mixture.components, np.nan_to_num(responsibilities.T), strict=True):
        # The responsibilities act as sampling weights, which pick out the component's members.
        dependence = Dependence(counts, shares, None, None)
        gaps.append(measure_gap(params, x, np.asarray(robust_weights(params, x)), dependence))
    members, certainty = membership(responsibilities, weights)
    columns = {
        "proportion": mixture.proportions,
        "members": [int(n) if n.is_integer() else n for n in members.tolist()],
        "their mean responsibility": certainty,
        "ν": [float(params.nu) for params in mixture.components],
        "correlations' gap": [measured.gap for measured in gaps],
        "from noise": [measured.noise for measured in gaps],
    }
    return Table("Components", tuple(f"component {k}" for k in range(len(members))), columns)


def _mean_sections(mixture: MixtureFit, data: LabelledArray) -> dict[str, Table]:
    """Return the components' means in all cells, and in those that tell them apart best."""
    means, ratio = separation(mixture)
    columns = {f"component {k}": mean for k, mean in enumerate(means)}
    columns["scatter between/within"] = ratio

    def table(title: str, cells: np.ndarray) -> Table:
        names = tuple(cell_name(data.labels[1:], cell) for cell in cells)
        return Table(title, names, {name: column[cells] for name, column in columns.items()})

    return {
        "means": table("Means", np.arange(len(ratio))),
        "clearest means": table("Means that differ most", np.argsort(-ratio)[:_CLEAREST]),
    }


def _loading_sections(
    params: Params, k: int, data: LabelledArray, rotation: str, standardized: bool, sort: bool
) -> dict[str, Table]:
    """Return the rotated loadings of component k by mode, and any correlations of its factors."""
    rotated = jax.device_get(rotate(params, rotation, standardize=standardized))
    form, sections = f"standardised {rotation}" if standardized else rotation, {}
    for axis, (dim, labels) in enumerate(zip(data.dims[1:], data.labels[1:], strict=True)):
        communalities = rotated.communalities[axis]
        if standardized:
            matrix, psi = rotated.standardized_loadings[axis], 1 - communalities
        else:
            matrix, psi = rotated.loadings[axis], params.modes[axis].uniquenesses
        names = factor_names(matrix.shape[1])
        columns = dict(zip(names, matrix.T, strict=True))
        columns |= {"uniqueness": np.broadcast_to(psi, len(matrix)), "communality": communalities}
        table = Table(f"Component {k}, {dim}: {form} loadings", labels, columns)
        sections[f"component {k} mode {axis}"] = sorted_by_factor(table, matrix) if sort else table
        phi = rotated.correlations[axis]
        if (phi != np.eye(len(names))).any():
            sections[f"component {k} correlations {axis}"] = Table(
                f"Component {k}, {dim}: factor correlations",
                names,
                dict(zip(names, phi.T, strict=True)),
            )
    return sections


def _observation_sections(
    mixture: MixtureFit, data: LabelledArray, responsibilities: np.ndarray, count: int
) -> dict[str, Table]:
    """Return each observation's component, and the `count` that are most unusual in theirs."""
    groups = responsibilities.argmax(1)
    tau, pvalues, contributions = (
        under_own_component(measure, mixture, data.values, groups)
        for measure in (robust_weights, outlier_pvalues, outlier_contributions)
    )
    names = [f"{name} (component {k})" for name, k in zip(data.labels[0], groups, strict=True)]
    columns = {"component": groups.tolist()}
    columns |= {f"responsibility {k}": column for k, column in enumerate(responsibilities.T)}
    return {
        "memberships": Table("Memberships", data.labels[0], columns),
        "unusual": unusual_table((names, *data.labels[1:]), tau, pvalues, contributions, count),
    }


def _notes(mixture: MixtureFit, data: LabelledArray) -> list[str]:
    notes = []
    if mixture.collapsed.any():
        which = np.flatnonzero(mixture.collapsed).tolist()
        notes.append(f"Components {which} are empty or have collapsed: this is no maximum.")
    elif not mixture.converged:
        notes.append(f"The fit did not converge: {Status(int(mixture.status)).name}.")
    for dim, labels, masks in zip(data.dims[1:], data.labels[1:], mixture.at_floor, strict=True):
        for k, at_floor in enumerate(masks):
            if at_floor.any():
                notes.append(
                    f"In component {k}, {dim}, {describe_floor(labels, at_floor)} (a Heywood case)."
                )
    return [
        *notes,
        "A mixture has no standard errors or tests of fit. Each component is rotated on its own, "
        "so factors of one number need not correspond. An observation's p-value is under its most "
        "probable component, taken as known.",
    ]


def summarise_mixture(
    mixture: MixtureFit,
    data: LabelledArray,
    weights: np.ndarray | None,
    rotation: str,
    standardized: bool,
    n_unusual: int,
    sort: bool,
) -> Summary:
    """Return the summary of a mixture and the data that it was fitted to, as `summary` does."""
    mixture, x = jax.device_get(mixture), data.values
    weights = ~is_empty(x) * (1.0 if weights is None else weights)
    dtype, notes = mixture.proportions.dtype, _notes(mixture, data)
    with jax.enable_x64(dtype == np.float64):
        responsibilities = np.asarray(mixture.predict_proba(x), float)
        log_densities = np.asarray(mixture.log_prob(x), float)
        tables = {
            "fit": _fit_section(mixture, x),
            "components": _component_section(mixture, x, responsibilities, weights),
            **_mean_sections(mixture, data),
        }
        for k, params in enumerate(mixture.components):
            if not mixture.collapsed[k]:
                tables |= _loading_sections(params, k, data, rotation, standardized, sort)
        tables |= _observation_sections(mixture, data, responsibilities, n_unusual)
    first = mixture.components[0]
    if sign := sign_of_other_data(mixture, first, log_densities, weights):
        difference = f"{sign} Pass the same data and weights."
        warn(difference)
        notes.insert(0, difference)
    title = f"Mixture of {len(mixture.components)} with {ranks_and_shape(first, len(x))}"
    return Summary(title, tuple(notes), tables, ("means", "memberships"))
