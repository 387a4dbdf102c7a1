"""The scores of the printed factors, by label."""

from typing import Any

import numpy as np

from tbfa_jax.data.labelled import LabelledArray, mode_number
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.observations import joint_scores
from tbfa_jax.model.params import ranks_of
from tbfa_jax.model.unstructured import scores_by_variable
from tbfa_jax.results.estimates import factor_names, joint_names
from tbfa_jax.results.findings import Findings, in_own_precision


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
