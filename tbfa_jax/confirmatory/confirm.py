"""`confirm` and `invariance`: check what comes with a stated structure, fit it, and keep it all."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.confirmatory import restrictions as nested
from tbfa_jax.confirmatory.confirmation import Confirmation, Invariance
from tbfa_jax.confirmatory.indices import Maximum, difference, fit_indices, srmr
from tbfa_jax.confirmatory.notes import HELD_TAILS, conventions, explain_unidentified, faults
from tbfa_jax.confirmatory.saturated import fit_saturated
from tbfa_jax.confirmatory.structure_model import Grouped, StructureModel
from tbfa_jax.confirmatory.tables import Confirmed, maximum_of
from tbfa_jax.custom.likelihood.dense_law import DenseLaw
from tbfa_jax.custom.model_fit import ModelFit
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.dataset import gather
from tbfa_jax.data.inputs import check_cells, check_choice, check_number
from tbfa_jax.data.keys import as_text, is_blank
from tbfa_jax.data.labelled import LabelledArray, as_labelled, observation_keys
from tbfa_jax.data.messages import Names, Noting, quote_some, warn
from tbfa_jax.data.pairing import paired
from tbfa_jax.inference.dependence import warn_of_few_clusters
from tbfa_jax.inference.error_inputs import KINDS
from tbfa_jax.inference.fit_tests.gap import measure_gap
from tbfa_jax.model.params import NU_MIN, Params
from tbfa_jax.model.stated import LEVELS, StatedMode, carrier_of, factor_axes, read_structure
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import Status


class _Task(NamedTuple):
    data: LabelledArray
    structure: tuple[StatedMode, ...]
    grouped: Grouped
    group_labels: tuple[str, ...]
    nu: float | None
    kind: str

    def model(self, level: str) -> StructureModel:
        return StructureModel(self.structure, level, self.nu, self.grouped)


def _numbered(groups: Any, data: LabelledArray) -> tuple[tuple[str, ...], np.ndarray]:
    """The groups in the order of their categories, or else as they first appear."""
    if groups is None:
        return (), np.zeros(len(data), np.int32)
    given = paired(groups, keys := observation_keys(data), "groups")
    if blank := [key for key, label in zip(keys, given, strict=True) if is_blank(label)]:
        raise ValueError(
            f"The group is missing for {len(blank)} observations, such as {quote_some(blank, 3)}. "
            "Leave them out, or give them a group."
        )
    each = list(map(as_text, given))
    declared = map(as_text, getattr(getattr(groups, "dtype", None), "categories", ()))
    labels = tuple(label for label in dict.fromkeys([*declared, *each]) if label in each)
    if len(labels) < 2:
        raise ValueError(f"groups names only {labels[0]!r}. Leave it out, or give several.")
    return labels, np.array(list(map(labels.index, each)), np.int32)


def _check_variation(task: _Task) -> None:
    """Every variable needs some cell that varies, in every group."""
    for group in range(task.grouped.n_groups):
        x = task.data.values[task.grouped.groups == group]
        varies = np.fmax.reduce(x) > np.fmin.reduce(x)
        where = f" in the group {task.group_labels[group]!r}" if task.group_labels else ""
        for axis, labels in enumerate(task.data.labels[1:]):
            for cells, fault in ((~np.isnan(x).all(0), "no value of"), (varies, "no variation in")):
                has_some = np.moveaxis(cells, axis, 0).reshape(len(labels), -1).any(1)
                if lacking := [labels[i] for i in np.flatnonzero(~has_some)]:
                    raise ValueError(f"There is {fault} {quote_some(lacking)}{where}.")


def _task(
    data: Any, structure: Any, groups: Any, nu: Any, kind: Any, stated: Any, **design: Any
) -> _Task:
    if not is_concrete([data] if isinstance(data, jax.Array) else []):
        raise ValueError("confirm cannot run under jit or vmap. Write a Model for that.")
    check_choice(kind := kind or "sandwich", "kind", KINDS)
    if kind != "sandwich" and any(own is not None for own in design.values()):
        raise ValueError("clusters and sampling_weights need the sandwich.")
    if nu is not None and nu != np.inf:
        check_number(nu, "nu", NU_MIN, np.inf)
    data = as_labelled(data, stated.pop("labels"))
    labels, numbers = _numbered(groups, data)
    dataset, _ = gather(data, **design)
    data = dataset.data
    check_cells(data.values, Names(data))
    warn_of_codes(data.values)
    grouped = Grouped(data.values, numbers, dataset.sampling_weights, dataset.clusters)
    modes = read_structure(structure, data, **stated)
    task = _Task(data, modes, grouped, labels, nu if nu is None else float(nu), kind)
    _check_variation(task)
    return task


def _fitted_if_identified(task: _Task, model: StructureModel) -> ModelFit:
    if not model.is_identified():
        masks = model.report(model.start, task.kind).unidentified
        raise ValueError(explain_unidentified(task.structure, task.data, masks))
    return model.fit()


class _Fits(NamedTuple):
    """The levels that are asked for, and the two models that the indices compare them with."""

    task: _Task
    models: dict[str, StructureModel]
    levels: dict[str, ModelFit]
    baseline: Maximum
    saturated: Maximum
    laws: tuple[DenseLaw, ...] | None  # those of the saturated model


def _fit_all(task: _Task, levels: Sequence[str]) -> _Fits:
    """Fit every model. If the t likelihood of one has no maximum, ν is held at infinity in all.

    That is so where many observations share their values, as answers on a short scale do. A finite
    ν would weight the commonest answers up, and bend the structure that is tested.
    """
    models, is_scaled = {level: task.model(level) for level in levels}, task.kind == "sandwich"
    first = models[levels[0]]
    design = task.grouped, np.asarray(first.bound.sample.weights)
    saturated, laws = fit_saturated(*design, task.nu, first.dependence if is_scaled else None)
    if task.nu is None and laws is None and fit_saturated(*design, np.inf, None)[1] is not None:
        return _fit_all(task._replace(nu=np.inf), levels)
    fits = {level: _fitted_if_identified(task, model) for level, model in models.items()}
    independent = (plain := task.model("baseline")).fit()
    statuses = [fit.status for fit in (*fits.values(), independent)]
    if task.nu is None and Status.DEGENERATE in statuses:
        return _fit_all(task._replace(nu=np.inf), levels)
    trace = plain.trace(independent.theta) if is_scaled else plain.ties.size
    return _Fits(task, models, fits, maximum_of(independent, trace), saturated, laws)


def _gaps(model: StructureModel, theta: np.ndarray, laws: Sequence[Params]) -> np.ndarray:
    """Return each group's correlation gap and its noise, (G, 2)."""
    tau, dependence, gaps = model.robust_weights(theta), model.dependence, []
    for group, params in enumerate(laws):
        members = dependence._replace(counts=dependence.counts * (model.data.groups == group))
        gaps.append(measure_gap(params, model.data.x, tau, members)[:2])
    return np.array(gaps)


def _confirmed(fits: _Fits, level: str, notes: list[str]) -> Confirmed:
    task, model, fit = fits.task, fits.models[level], fits.levels[level]
    reported, params = model.report(fit.theta, task.kind), model.params(fit.theta)
    sizes, trace = np.asarray(model.sizes()), float(reported.trace)
    residual = srmr(params, fits.laws, sizes, carrier_of(task.structure)) if fits.laws else np.nan
    tests = (difference(m, fits.saturated) for m in (maximum_of(fit, trace), fits.baseline))
    no_gaps = np.full((len(params), 2), np.nan)
    found = Confirmed(
        data=task.data,
        structure=task.structure,
        equal=level,
        nu=task.nu,
        kind=task.kind,
        group_labels=task.group_labels,
        groups=task.grouped.groups,
        sampling_weights=task.grouped.sampling_weights,
        clusters=task.grouped.clusters,
        fit=fit,
        trace=trace,
        params=params,
        estimates=reported.estimates,
        errors=reported.errors,
        indices=fit_indices(next(tests), next(tests), sizes.mean(), residual),
        gaps=_gaps(model, fit.theta, params) if fit.converged else no_gaps,
        notes=(),
    )
    with Noting(said := list(notes)):
        warn_of_few_clusters(model.dependence)
        for fault in faults(found, bool(reported.indefinite)):
            warn(fault)
    return found._replace(notes=(*said, *conventions(found)))


def _confirm(task: _Task, levels: Sequence[str], notes: list[str]) -> dict[str, Confirmed]:
    if levels[-1] != "configural" and not (task.group_labels and factor_axes(task.structure)):
        raise ValueError(f"equal={levels[-1]!r} needs groups, and a mode with factors.")
    fits = _fit_all(task, levels)
    notes = notes + [HELD_TAILS] * (fits.task.nu != task.nu)
    results = {level: _confirmed(fits, level, notes) for level in levels}
    for larger, smaller in itertools.pairwise(levels if task.kind == "sandwich" else ()):
        theta = np.asarray(fits.levels[smaller].theta)
        weights = nested.scaling(fits.models[smaller], theta, fits.models[larger])
        results[smaller] = results[smaller]._replace(against_previous=weights)
    return results


def _run(levels: Sequence[str], *arguments: Any, **design: Any) -> dict[str, Confirmed]:
    with jax.enable_x64(True), one_blas_thread(), heartbeat("fitting the structure"):
        with Noting(notes := list[str]()):
            task = _task(*arguments, **design)
        return _confirm(task, levels, notes)


def confirm(
    data: Any,
    structure: Any,
    *,
    groups: Any = None,
    equal: str = "configural",
    free: Any = None,
    correlated: Any = None,
    nu: float | None = None,
    kind: str | None = None,
    clusters: Any = None,
    sampling_weights: Any = None,
    labels: Any = None,
) -> Confirmation:
    """Fit and test a stated structure: in a mode with factors, Σ = ΛΦΛ' + Ψ with zeros in Λ.

    It computes in float64, and cannot run under `jit`. Groups, clusters and weights are paired with
    the observations as in `analyze`. An unknown or unused label, and a structure that is not
    identified, raise a `ValueError`; a Heywood case warns.

    Args:
        data: Shape (N, d_1, …, d_M), with NaN for missing cells, and labelled as for `analyze`.
        structure: An entry for each mode, in order or by the axis's name: a mapping from factors to
            their variables, or "unstructured", "ar1", "exchangeable" or "diagonal". For vectors
            the entry may stand alone. Variables without labels are numbered from 0. A factor may
            map its variables to fixed loadings, with None for a free one. One that is not zero
            frees the factor's scatter.
        groups: A label for each observation. The first group is that of the first observation, or
            a categorical's first category.
        equal: What the groups share: "configural" the pattern, "metric" the loadings too, "scalar"
            the intercepts too, and "strict" every cell's uniqueness too. Each keeps its ν, its
            factors' scatter, and the correlations in modes without factors.
        free: Variables that need not be equal; or a mapping from "loadings", "intercepts" or
            "uniquenesses" to the variables that need not be equal in those.
        correlated: Pairs of variables of one mode, whose residuals may correlate.
        nu: A fixed ν; infinity is the Gaussian. The default estimates it, or holds it at infinity
            if the t likelihood has no maximum, as for answers on a short scale.
        kind: The kind of standard errors. The default is the sandwich, which also scales the
            p-value and the indices for data that do not have the model's tails.
        clusters: A label for each observation. Those with the same one may be dependent.
        sampling_weights: Inverse probabilities of selection, on any scale.
        labels: As in `summary`, for data that have none.

    Example:
        >>> confirmation = tbfa.confirm(x[:, 0], {"general": range(5)})
        >>> int(confirmation.fit.n_parameters), confirmation.indices.pvalue > 0.05
        (16, True)
    """
    check_choice(equal, "equal", LEVELS)
    if free is not None and equal == "configural":
        raise ValueError('free exempts variables from equalities, and equal="configural" has none.')
    stated = {"free": free, "correlated": correlated, "labels": labels}
    design = {"clusters": clusters, "sampling_weights": sampling_weights}
    return Confirmation(_run([equal], data, structure, groups, nu, kind, stated, **design)[equal])


def invariance(
    data: Any,
    structure: Any,
    groups: Any,
    *,
    free: Any = None,
    correlated: Any = None,
    nu: float | None = None,
    kind: str | None = None,
    clusters: Any = None,
    sampling_weights: Any = None,
    labels: Any = None,
) -> Invariance:
    """Fit the four levels of invariance, and test each against the one before.

    The arguments are those of `confirm`. With the sandwich, a difference in χ² is scaled and its
    degrees of freedom are adjusted, after Satorra (2000), so it keeps its level under other tails.

    Example:
        >>> table = tbfa.invariance(x[:, 0], {"general": range(5)}, np.arange(200) % 2)
        >>> table.to_frame()["parameters"].tolist()
        [32, 28, 24, 19]
    """
    if groups is None:
        raise ValueError("invariance needs groups: a label for each observation.")
    stated = {"free": free, "correlated": correlated, "labels": labels}
    design = {"clusters": clusters, "sampling_weights": sampling_weights}
    return Invariance(_run(LEVELS, data, structure, groups, nu, kind, stated, **design))
