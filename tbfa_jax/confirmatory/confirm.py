"""`confirm` and `invariance`: check what comes with a stated structure, fit it, and keep it all."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.confirmatory.confirmation import Confirmation, Invariance
from tbfa_jax.confirmatory.indices import Maximum, difference, fit_indices, srmr
from tbfa_jax.confirmatory.notes import HELD_TAILS, conventions, explain_unidentified, faults
from tbfa_jax.confirmatory.restrictions import scaling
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
from tbfa_jax.data.messages import CollectedWarnings, Names, quote_some, warn
from tbfa_jax.data.pairing import paired
from tbfa_jax.inference.dependence import warn_of_few_clusters
from tbfa_jax.inference.error_inputs import ERROR_KINDS
from tbfa_jax.inference.fit_tests.gap import measure_gap
from tbfa_jax.model.params import NU_MIN, Params
from tbfa_jax.model.stated import LEVELS, StatedMode, carrier_of, factor_axes, read_structure
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import Status

Variables = Iterable[object]  # by their labels


class _Problem(NamedTuple):
    """The checked arguments of `confirm` or `invariance`."""

    data: LabelledArray
    structure: tuple[StatedMode, ...]
    grouped: Grouped
    group_labels: tuple[str, ...]  # empty without groups
    nu: float | None  # None if it is estimated
    kind: str  # of standard errors

    def model(self, level: str) -> StructureModel:
        return StructureModel(self.structure, level, self.nu, self.grouped)


def _numbered(groups: ArrayLike | None, data: LabelledArray) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the groups' labels, and the number of each observation's group, (N,).

    The groups are in the order of their categories, or else as they first appear.
    """
    if groups is None:
        return (), np.zeros(len(data), np.int32)
    keys = observation_keys(data)
    memberships = paired(groups, keys, "groups")
    if blank := [key for key, label in zip(keys, memberships, strict=True) if is_blank(label)]:
        raise ValueError(
            f"The group is missing for {len(blank)} observations, such as {quote_some(blank, 3)}. "
            "Leave them out, or give them a group."
        )
    names = [as_text(label) for label in memberships]
    categories = map(as_text, getattr(getattr(groups, "dtype", None), "categories", ()))
    labels = tuple(label for label in dict.fromkeys([*categories, *names]) if label in names)
    if len(labels) < 2:
        raise ValueError(f"groups names only {labels[0]!r}. Leave it out, or give several.")
    return labels, np.array([labels.index(name) for name in names], np.int32)


def _check_variation(problem: _Problem) -> None:
    """Raise unless every variable has some cell that varies, in every group."""
    for group in range(problem.grouped.n_groups):
        x = problem.data.values[problem.grouped.groups == group]
        varies = np.fmax.reduce(x) > np.fmin.reduce(x)
        where = f" in the group {problem.group_labels[group]!r}" if problem.group_labels else ""
        for axis, labels in enumerate(problem.data.labels[1:]):
            for cells, fault in ((~np.isnan(x).all(0), "no value of"), (varies, "no variation in")):
                has_some = np.moveaxis(cells, axis, 0).reshape(len(labels), -1).any(1)
                if lacking := [labels[i] for i in np.flatnonzero(~has_some)]:
                    raise ValueError(f"There is {fault} {quote_some(lacking)}{where}.")


def _as_problem(
    data: ArrayLike,
    structure: object,
    *,
    groups: ArrayLike | None,
    free: Variables | Mapping[str, Variables] | None,
    correlated: Iterable[Variables] | None,
    nu: float | None,
    kind: str | None,
    clusters: ArrayLike | None,
    sampling_weights: ArrayLike | None,
    labels: object,
) -> _Problem:
    """Check the arguments of `confirm`, and pair groups, clusters and weights with the data."""
    if isinstance(data, jax.Array) and not is_concrete(data):
        raise ValueError("confirm cannot run under jit or vmap. Write a Model for that.")
    kind = kind or "sandwich"
    check_choice(kind, "kind", ERROR_KINDS)
    if kind != "sandwich" and (clusters is not None or sampling_weights is not None):
        raise ValueError("clusters and sampling_weights need the sandwich.")
    if nu is not None and nu != np.inf:
        check_number(nu, "nu", NU_MIN, np.inf)
    labelled = as_labelled(data, labels)
    group_labels, numbers = _numbered(groups, labelled)
    dataset, _ = gather(labelled, clusters=clusters, sampling_weights=sampling_weights)
    labelled = dataset.data
    x: Tensor = labelled.values
    check_cells(x, Names(labelled))
    warn_of_codes(x)
    grouped = Grouped(x, numbers, dataset.sampling_weights, dataset.clusters)
    modes = read_structure(structure, labelled, free, correlated)
    nu = None if nu is None else float(nu)
    problem = _Problem(labelled, modes, grouped, group_labels, nu, kind)
    _check_variation(problem)
    return problem


def _fit_if_identified(problem: _Problem, model: StructureModel) -> ModelFit:
    """Fit the model, or raise an error that names what the data cannot determine."""
    if not model.is_identified():
        masks = model.report(model.start, problem.kind).unidentified
        raise ValueError(explain_unidentified(problem.structure, problem.data, masks))
    return model.fit()


class _Fits(NamedTuple):
    """The levels that are asked for, and the two models that the indices compare them with."""

    problem: _Problem  # its ν may have been set to infinity
    models: dict[str, StructureModel]
    levels: dict[str, ModelFit]
    baseline: Maximum
    saturated: Maximum
    saturated_laws: tuple[DenseLaw, ...] | None  # for each group, or None without a maximum


def _fit_all(problem: _Problem, levels: Sequence[str]) -> _Fits:
    """Fit every model. If the t likelihood of one has no maximum, ν is held at infinity in all.

    That is so where many observations share their values, as answers on a short scale do. A finite
    ν would weight the commonest answers up, and bend the structure that is tested.
    """
    models = {level: problem.model(level) for level in levels}
    is_scaled = problem.kind == "sandwich"
    first = models[levels[0]]  # all levels have the same weights and clusters
    weights = np.asarray(first.bound.sample.weights)
    dependence = first.dependence if is_scaled else None
    saturated, laws = fit_saturated(problem.grouped, weights, problem.nu, dependence)
    if problem.nu is None and laws is None:
        _, gaussian_laws = fit_saturated(problem.grouped, weights, np.inf, None)
        if gaussian_laws is not None:
            return _fit_all(problem._replace(nu=np.inf), levels)
    fits = {level: _fit_if_identified(problem, model) for level, model in models.items()}
    baseline = problem.model("baseline")
    baseline_fit = baseline.fit()
    statuses = [fit.status for fit in (*fits.values(), baseline_fit)]
    if problem.nu is None and Status.DEGENERATE in statuses:
        return _fit_all(problem._replace(nu=np.inf), levels)
    trace = baseline.trace(baseline_fit.theta) if is_scaled else baseline.ties.size
    return _Fits(problem, models, fits, maximum_of(baseline_fit, trace), saturated, laws)


def _gaps(model: StructureModel, theta: np.ndarray, laws: Sequence[Params]) -> np.ndarray:
    """Return each group's gap between fitted and sample correlations, and its noise, (G, 2)."""
    tau, dependence, gaps = model.robust_weights(theta), model.dependence, []
    for group, params in enumerate(laws):
        members = dependence._replace(counts=dependence.counts * (model.data.groups == group))
        gaps.append(measure_gap(params, model.data.x, tau, members)[:2])
    return np.array(gaps)


def _confirmed(fits: _Fits, level: str, notes: list[str]) -> Confirmed:
    """Return all that is kept of one level, and warn of its faults. Its notes begin with these."""
    problem, model, fit = fits.problem, fits.models[level], fits.levels[level]
    reported, params = model.report(fit.theta, problem.kind), model.params(fit.theta)
    sizes, trace = np.asarray(model.sizes()), float(reported.trace)
    residual = np.nan
    if fits.saturated_laws:
        residual = srmr(params, fits.saturated_laws, sizes, carrier_of(problem.structure))
    test = difference(maximum_of(fit, trace), fits.saturated)
    baseline_test = difference(fits.baseline, fits.saturated)
    no_gaps = np.full((len(params), 2), np.nan)
    confirmed = Confirmed(
        data=problem.data,
        structure=problem.structure,
        equal=level,
        nu=problem.nu,
        kind=problem.kind,
        group_labels=problem.group_labels,
        groups=problem.grouped.groups,
        sampling_weights=problem.grouped.sampling_weights,
        clusters=problem.grouped.clusters,
        fit=fit,
        trace=trace,
        params=params,
        estimates=reported.estimates,
        errors=reported.errors,
        indices=fit_indices(test, baseline_test, sizes.mean(), residual),
        gaps=_gaps(model, fit.theta, params) if fit.converged else no_gaps,
        notes=(),
    )
    level_notes = list(notes)
    with CollectedWarnings(level_notes):
        warn_of_few_clusters(model.dependence)
        for fault in faults(confirmed, bool(reported.indefinite)):
            warn(fault)
    return confirmed._replace(notes=(*level_notes, *conventions(confirmed)))


def _confirm_levels(
    levels: Sequence[str], data: ArrayLike, structure: object, **options: Any
) -> dict[str, Confirmed]:
    """Fit these levels, freest first, for the arguments of `confirm`."""
    with jax.enable_x64(True), one_blas_thread(), heartbeat("fitting the structure"):
        notes: list[str] = []
        with CollectedWarnings(notes):  # a warning about the data is also a note of every level
            problem = _as_problem(data, structure, **options)
        can_equate = problem.group_labels and factor_axes(problem.structure)
        if levels[-1] != "configural" and not can_equate:
            raise ValueError(f"equal={levels[-1]!r} needs groups, and a mode with factors.")
        fits = _fit_all(problem, levels)
        if fits.problem.nu != problem.nu:
            notes.append(HELD_TAILS)
        results = {level: _confirmed(fits, level, notes) for level in levels}
        if problem.kind == "sandwich":
            for larger, smaller in itertools.pairwise(levels):
                theta = np.asarray(fits.levels[smaller].theta)
                scaled = scaling(fits.models[smaller], theta, fits.models[larger])
                results[smaller] = results[smaller]._replace(against_previous=scaled)
        return results


def confirm(
    data: ArrayLike,
    structure: object,
    *,
    groups: ArrayLike | None = None,
    equal: str = "configural",
    free: Variables | Mapping[str, Variables] | None = None,
    correlated: Iterable[Variables] | None = None,
    nu: float | None = None,
    kind: str | None = None,
    clusters: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    labels: object = None,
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
    levels = _confirm_levels(
        [equal],
        data,
        structure,
        groups=groups,
        free=free,
        correlated=correlated,
        nu=nu,
        kind=kind,
        clusters=clusters,
        sampling_weights=sampling_weights,
        labels=labels,
    )
    return Confirmation(levels[equal])


def invariance(
    data: ArrayLike,
    structure: object,
    groups: ArrayLike,
    *,
    free: Variables | Mapping[str, Variables] | None = None,
    correlated: Iterable[Variables] | None = None,
    nu: float | None = None,
    kind: str | None = None,
    clusters: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    labels: object = None,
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
    levels = _confirm_levels(
        LEVELS,
        data,
        structure,
        groups=groups,
        free=free,
        correlated=correlated,
        nu=nu,
        kind=kind,
        clusters=clusters,
        sampling_weights=sampling_weights,
        labels=labels,
    )
    return Invariance(levels)
