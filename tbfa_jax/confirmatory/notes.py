"""What a reader must know of a stated structure: its conventions, and what went wrong."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbfa_jax.confirmatory.entries import pinned
from tbfa_jax.confirmatory.tables import Confirmed
from tbfa_jax.data.keys import only_counts
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.model.stated import Structure, carrier_of, factor_axes
from tbfa_jax.solver.result import Status

_HEYWOOD = 1e-3  # a share of the scatter; a fit that heads for zero stops well below it
_CLEAR_GAP = 2  # times its noise
HELD_TAILS = (
    "ν is held at infinity, which is the Gaussian. With ν free the likelihood has no maximum, as "
    "when many observations share their values. Sandwich errors and scaled tests allow for that."
)


def explain_unidentified(structure: Structure, data: LabelledArray, masks: Any) -> str:
    """`masks` is a result of `describe`, which marks what the data leave open."""
    named = []
    for mode, own, dim in zip(structure, masks["modes"], data.dims[1:], strict=True):
        if mode.factors:
            lost = own["loadings"].any((0, 1)) | own["deviations"].any(0)
            factors = [name for name, gone in zip(mode.factors, lost, strict=True) if gone]
            named += [f"the loadings or scatter of {quote_some(factors)}"] * bool(factors)
        if not named and any(mask.any() for mask in own.values()):
            named.append(f"the scatter of {dim!r}")
    named += ["the factors' means"] * bool(masks["means"].any())
    named = named or ["the mean of a cell that a group never has"]
    return (
        f"The structure is not identified: the data cannot determine {' and '.join(named)}. A "
        "factor needs three variables of its own, or two and a correlation with another factor. "
        "Groups must share a loading and an intercept of each factor."
    )


def _improper(found: Confirmed, axis: int, group: int) -> Iterator[str]:
    mode, labels = found.structure[axis], found.data.labels[axis + 1]
    own = {name: values[group] for name, values in found.estimates["modes"][axis].items()}
    if lost := [labels[i] for i in np.flatnonzero(own["unique shares"] < _HEYWOOD)]:
        yield f"the uniqueness of {quote_some(lost)} is at zero"
    values, vectors = np.linalg.eigh(own["correlations"])
    if values[0] < _HEYWOOD:
        most = sorted(np.argsort(-np.abs(vectors[:, 0]))[:2])
        yield f"the factors {quote_some([mode.factors[k] for k in most])} cannot be told apart"
    for i, j in mode.pairs[np.abs(own["residual correlations"]) >= 1]:
        yield f"the residuals of {labels[i]!r} and {labels[j]!r} correlate beyond 1"


def faults(found: Confirmed, indefinite: bool) -> Iterator[str]:
    """These are warnings, as well as notes."""
    if not found.fit.converged:
        yield (
            f"The fit did not converge: {Status(int(found.fit.status)).name}. Do not use it. Look "
            "for variables that are constant, mostly tied, or copies of others; or fix nu higher."
        )
        return
    if indefinite:
        yield "The curvature is not that of a maximum, so there are no errors."
    for axis in factor_axes(found.structure):
        for group in range(len(found.params)):
            where = f" in {found.group_labels[group]!r}" if found.group_labels else ""
            for fault in _improper(found, axis, group):
                yield f"A Heywood case{where}: {fault}. Errors and tests near it are not reliable."
    if np.isnan(found.indices.chi_square):
        yield (
            "There are no fit indices, as the saturated model has no maximum. It leaves every mode "
            "unstructured in every group, which these data do not allow."
        )


def conventions(found: Confirmed) -> Iterator[str]:
    for axis, mode in enumerate(found.structure):
        if mode.kind == "ar1" and not only_counts(labels := found.data.labels[axis + 1]):
            times = range(len(labels)) if mode.times is None else np.argsort(mode.times)
            order = quote_some([labels[k] for k in times], 8)
            yield f"The order in time of {found.data.dims[axis + 1]!r} is taken to be {order}."
        if axis != carrier_of(found.structure):
            label, dim = found.data.labels[axis + 1][pinned(mode)], found.data.dims[axis + 1]
            what = "uniqueness" if mode.factors else "scatter"
            yield f"The modes share one scale, so in {dim!r} the {what} of {label!r} is 1."
    if len(found.structure) > 1 or found.nu != np.inf:
        tails = "its own ν" if found.nu is None else "the same ν"
        yield (
            "The indices compare with a saturated model in which every mode is unstructured, and a "
            f"baseline without correlations. In both, each group has its own mean and {tails}."
        )
    if len(found.structure) > 1 and (found.gaps[:, 0] > _CLEAR_GAP * found.gaps[:, 1]).any():
        yield (
            "The correlations of the cells are well off. The indices cannot see misfit of the "
            "Kronecker product, which the saturated model has too: see goodness_of_fit, and "
            'analyze(joint="auto").'
        )
