"""The scores of the printed factors, by label.

How alike the factors of two analyses are.
"""

from typing import Any

import numpy as np

from tbfa_jax.analysis.estimates import factor_names, joint_names
from tbfa_jax.analysis.findings import Findings, in_own_precision
from tbfa_jax.data.labelled import LabelledArray, mode_number
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.observations import joint_scores
from tbfa_jax.model.params import ranks_of
from tbfa_jax.model.unstructured import scores_by_variable


@in_own_precision
def labelled_scores(
    findings: Findings, data: Any, method: str = "regression", mode: int | str | None = None
) -> LabelledArray:
    """Of adjusted, labelled data: (N, q_1, …, q_M), with d in place of q where unstructured.

    With a `mode`, all others keep their d variables.
    """
    params, free = findings.even, findings.unstructured
    if mode is not None:
        if (chosen := mode_number(mode, data.dims[1:])) in free:
            raise ValueError(f"{data.dims[chosen + 1]} is unstructured, so it has no factors.")
        free = tuple(axis for axis in range(params.mean.ndim) if axis != chosen)
    values = scores_by_variable(params, data.values, findings.rotated.transforms, free, method)
    axes = zip(data.dims[1:], data.labels[1:], ranks_of(separable_of(params)), strict=True)
    dims, labels = zip(
        *(
            (dim, own) if axis in free else (f"{dim} factor", factor_names(q))
            for axis, (dim, own, q) in enumerate(axes)
        ),
        strict=True,
    )
    return LabelledArray(values, (data.dims[0], *dims), (data.labels[0], *labels))


@in_own_precision
def labelled_joint_scores(findings: Findings, data: Any) -> LabelledArray:
    """Those of the rotated joint factors, (N, k)."""
    if not findings.extended:
        raise ValueError("This analysis has no joint factors. Use analyze(joint=...).")
    back = np.linalg.inv(findings.rotated.transforms[-1])
    values = np.asarray(joint_scores(findings.params, data.values)) @ back.T
    return LabelledArray(values, (data.dims[0], "factor"), (data.labels[0], joint_names(len(back))))


def _unit_loadings(findings: Findings, axis: int, labels: list[str]) -> np.ndarray:
    rows = [findings.data.labels[axis + 1].index(label) for label in labels]
    loadings = findings.rotated.standardized_loadings[axis][rows]
    lengths = np.linalg.norm(loadings, axis=0)
    return loadings / np.where(lengths > 0, lengths, np.nan)


def _has_factors(findings: Findings, axis: int) -> bool:
    return axis not in findings.unstructured and findings.separable.modes[axis].loadings.size > 0


def congruence(first: Findings, second: Findings) -> dict[str, LabelledArray]:
    """Tucker's coefficients of the standardised, rotated loadings, over the shared variables."""
    dims, others = first.data.dims[1:], second.data.dims[1:]
    if sorted(dims) != sorted(others):
        raise ValueError(f"The axes differ: {quote_some(dims)}, and {quote_some(others)}.")
    found = {}
    for axis, dim in enumerate(dims):
        other = others.index(dim)
        if not (_has_factors(first, axis) and _has_factors(second, other)):
            continue
        ours, theirs = first.data.labels[axis + 1], second.data.labels[other + 1]
        if len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs):
            raise ValueError(f"The axis {dim!r} repeats a label, so it cannot be matched.")
        if len(shared := [label for label in ours if label in theirs]) < 2:
            raise ValueError(f"The two share fewer than two variables of {dim!r}.")
        if alone := sorted(set(ours) ^ set(theirs)):
            warn(f"Only one of the two has {quote_some(alone)}, which the congruence leaves out.")
        cosines = _unit_loadings(first, axis, shared).T @ _unit_loadings(second, other, shared)
        names = tuple(map(factor_names, cosines.shape))
        found[dim] = LabelledArray(cosines, ("factor", "other factor"), names)
    return found
