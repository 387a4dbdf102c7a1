"""The rotated factors by label: their scores, and their likeness to those of another analysis."""

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, in_fit_precision
from tbfa_jax.analysis.estimates import factor_names, joint_names
from tbfa_jax.analysis.statistics import evened_params, rotated_factors
from tbfa_jax.data.keys import Labels
from tbfa_jax.data.labelled import LabelledArray, mode_number
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.observations import joint_scores
from tbfa_jax.model.params import ranks_of
from tbfa_jax.model.unstructured import scores_by_variable


@in_fit_precision
def labelled_scores(
    analysis: AnalysisBase,
    data: LabelledArray,
    method: str = "regression",
    mode: int | str | None = None,
) -> LabelledArray:
    """Return the factor scores of adjusted data, (N, q_1, …, q_M).

    An unstructured mode keeps its d variables in place of factors. With a `mode`, all others do.
    """
    params, by_variable = evened_params(analysis), analysis.unstructured
    if mode is not None:
        chosen = mode_number(mode, data.dims[1:])
        if chosen in analysis.unstructured:
            raise ValueError(f"{data.dims[chosen + 1]} is unstructured, so it has no factors.")
        by_variable = tuple(axis for axis in range(params.mean.ndim) if axis != chosen)
    transforms = rotated_factors(analysis).transforms
    values = scores_by_variable(params, data.values, transforms, by_variable, method)
    dims, labels = list(data.dims), list(data.labels)
    for axis, q in enumerate(ranks_of(analysis.separable)):
        if axis not in by_variable:
            dims[axis + 1], labels[axis + 1] = f"{dims[axis + 1]} factor", factor_names(q)
    return LabelledArray(values, tuple(dims), tuple(labels))


@in_fit_precision
def labelled_joint_scores(analysis: AnalysisBase, data: LabelledArray) -> LabelledArray:
    """Return the scores of adjusted data on the rotated joint factors, (N, k)."""
    if not isinstance(analysis.params, ExtendedParams):
        raise ValueError("This analysis has no joint factors. Use analyze(joint=...).")
    inverse = np.linalg.inv(rotated_factors(analysis).transforms[-1])
    values = np.asarray(joint_scores(analysis.params, data.values)) @ inverse.T
    labels = data.labels[0], joint_names(len(inverse))
    return LabelledArray(values, (data.dims[0], "factor"), labels)


def _unit_loadings(analysis: AnalysisBase, axis: int, labels: list[str]) -> np.ndarray:
    """Return the loadings of these variables, (len(labels), q), with columns of unit length."""
    rows = [analysis.data.labels[axis + 1].index(label) for label in labels]
    loadings = np.asarray(rotated_factors(analysis).standardized_loadings[axis])[rows]
    lengths = np.linalg.norm(loadings, axis=0)
    return loadings / np.where(lengths > 0, lengths, np.nan)


def _has_factors(analysis: AnalysisBase, axis: int) -> bool:
    return axis not in analysis.unstructured and analysis.separable.modes[axis].loadings.size > 0


def _shared_variables(dim: str, first: Labels, second: Labels) -> list[str]:
    """Return the labels that two versions of the axis `dim` share, and warn of the others."""
    if len(set(first)) < len(first) or len(set(second)) < len(second):
        raise ValueError(f"The axis {dim!r} repeats a label, so it cannot be matched.")
    shared = [label for label in first if label in second]
    if len(shared) < 2:
        raise ValueError(f"The two share fewer than two variables of {dim!r}.")
    if alone := sorted(set(first) ^ set(second)):
        warn(f"Only one of the two has {quote_some(alone)}, which the congruence leaves out.")
    return shared


def congruence(first: AnalysisBase, second: AnalysisBase) -> dict[str, LabelledArray]:
    """Return Tucker's coefficients of the rotated loadings, (q, q_other), by the axis's name."""
    dims, other_dims = first.data.dims[1:], second.data.dims[1:]
    if sorted(dims) != sorted(other_dims):
        raise ValueError(f"The axes differ: {quote_some(dims)}, and {quote_some(other_dims)}.")
    coefficients = {}
    for axis, dim in enumerate(dims):
        other = other_dims.index(dim)
        if not (_has_factors(first, axis) and _has_factors(second, other)):
            continue
        shared = _shared_variables(dim, first.data.labels[axis + 1], second.data.labels[other + 1])
        cosines = _unit_loadings(first, axis, shared).T @ _unit_loadings(second, other, shared)
        names = tuple(map(factor_names, cosines.shape))
        coefficients[dim] = LabelledArray(cosines, ("factor", "other factor"), names)
    return coefficients
