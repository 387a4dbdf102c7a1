"""How alike the factors of two analyses are."""

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.results.estimates import factor_names
from tbfa_jax.results.findings import Findings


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
