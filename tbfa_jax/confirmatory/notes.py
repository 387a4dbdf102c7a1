"""What a reader must know of a stated structure: its conventions, and what went wrong."""

from collections.abc import Iterator

import numpy as np

from tbfa_jax.confirmatory.entries import pinned
from tbfa_jax.confirmatory.structure_model import Quantities
from tbfa_jax.confirmatory.tables import Confirmed
from tbfa_jax.data.keys import only_counts
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.model.stated import Structure, carrier_of, factor_axes
from tbfa_jax.solver.result import Status

_HEYWOOD = 1e-3  # a share of the scatter; a fit that heads for zero stops well below it
_CLEAR_GAP = 2  # a gap in the correlations of so many times its noise is worth a note
HELD_TAILS = (
    "ν is held at infinity, which is the Gaussian. With ν free the likelihood has no maximum, as "
    "when many observations share their values. Sandwich standard errors and scaled tests allow "
    "for that."
)


def explain_unidentified(structure: Structure, data: LabelledArray, masks: Quantities) -> str:
    """Return the message for a structure that is not identified.

    `masks` marks the reported quantities that the data leave open.
    """
    named = []
    for mode, of_mode, dim in zip(structure, masks["modes"], data.dims[1:], strict=True):
        if mode.factors:
            is_open = of_mode["loadings"].any((0, 1)) | of_mode["deviations"].any(0)
            if factors := [mode.factors[k] for k in np.flatnonzero(is_open)]:
                named.append(f"the loadings or scatter of {quote_some(factors)}")
        if not named and any(mask.any() for mask in of_mode.values()):
            named.append(f"the scatter of {dim!r}")
    if masks["means"].any():
        named.append("the factors' means")
    if not named:
        named.append("the mean of a cell that a group never has")
    return (
        f"The structure is not identified: the data cannot determine {' and '.join(named)}. A "
        "factor needs three variables of its own, or two and a correlation with another factor. "
        "Groups must share a loading and an intercept of each factor."
    )


def _heywood_cases(confirmed: Confirmed, axis: int, group: int) -> Iterator[str]:
    """Yield each Heywood case of one mode in one group: an estimate at or past its boundary."""
    mode, labels = confirmed.structure[axis], confirmed.data.labels[axis + 1]
    estimates = {name: values[group] for name, values in confirmed.estimates["modes"][axis].items()}
    if lost := [labels[i] for i in np.flatnonzero(estimates["unique shares"] < _HEYWOOD)]:
        noun, verb = ("uniqueness", "is") if len(lost) == 1 else ("uniquenesses", "are")
        yield f"the {noun} of {quote_some(lost)} {verb} at zero"
    values, vectors = np.linalg.eigh(estimates["correlations"])
    if values[0] < _HEYWOOD:
        # The two factors that weigh most in the direction without scatter.
        merged = sorted(np.argsort(-np.abs(vectors[:, 0]))[:2])
        yield f"the factors {quote_some([mode.factors[k] for k in merged])} cannot be told apart"
    for i, j in mode.pairs[np.abs(estimates["residual correlations"]) >= 1]:
        yield f"the residuals of {labels[i]!r} and {labels[j]!r} correlate beyond 1"


def faults(confirmed: Confirmed, indefinite: bool) -> Iterator[str]:
    """Yield what went wrong. Each of these is a warning, as well as a note."""
    if not confirmed.fit.converged:
        status = Status(int(confirmed.fit.status))
        yield (
            f"The fit did not converge: {status.name}. Do not use it. Look for variables that are "
            "constant, mostly tied, or copies of others; or fix nu higher."
        )
        return
    if indefinite:
        yield "The curvature is not that of a maximum, so there are no standard errors."
    for axis in factor_axes(confirmed.structure):
        for group in range(len(confirmed.params)):
            where = f" in {confirmed.group_labels[group]!r}" if confirmed.group_labels else ""
            for fault in _heywood_cases(confirmed, axis, group):
                yield f"A Heywood case{where}: {fault}. Errors and tests near it are not reliable."
    if np.isnan(confirmed.indices.chi_square):
        yield (
            "There are no fit indices, as the saturated model has no maximum. It leaves every mode "
            "unstructured in every group, which these data do not allow."
        )


def conventions(confirmed: Confirmed) -> Iterator[str]:
    """Yield the notes that are no warnings: what was assumed, and what the indices cannot see."""
    for axis, mode in enumerate(confirmed.structure):
        dim, labels = confirmed.data.dims[axis + 1], confirmed.data.labels[axis + 1]
        if mode.kind == "ar1" and not only_counts(labels):
            times = range(len(labels)) if mode.times is None else np.argsort(mode.times)
            order = quote_some([labels[k] for k in times], 8)
            yield f"The order in time of {dim!r} is taken to be {order}."
        if axis != carrier_of(confirmed.structure):
            label = labels[pinned(mode)]
            what = "uniqueness" if mode.factors else "scatter"
            yield f"The modes share one scale, so in {dim!r} the {what} of {label!r} is 1."
    if len(confirmed.structure) > 1 or confirmed.nu != np.inf:
        tails = "its own ν" if confirmed.nu is None else "the same ν"
        yield (
            "The indices compare with a saturated model in which every mode is unstructured, and a "
            f"baseline without correlations. In both, each group has its own mean and {tails}."
        )
    gaps, noise = confirmed.gaps.T
    if len(confirmed.structure) > 1 and (gaps > _CLEAR_GAP * noise).any():
        yield (
            "The correlations of the cells are well off. The indices cannot see misfit of the "
            "Kronecker product, which the saturated model has too: see goodness_of_fit, and "
            'analyze(joint="auto").'
        )
