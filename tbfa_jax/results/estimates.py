"""Labelled estimates with their errors and limits, from formulas or from resamples."""

from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.inference.dependence import too_few_clusters
from tbfa_jax.inference.intervals import percentile_limits, wald_limits
from tbfa_jax.inference.rotations.simplicity import METHODS
from tbfa_jax.results.findings import Findings


class Estimates(NamedTuple):
    """Four labelled arrays of one shape. NaN marks what is not available.

    Attributes:
        estimate: The values.
        error: Their standard errors.
        low: The lower limits of their confidence intervals.
        high: The upper limits.
    """

    estimate: LabelledArray
    error: LabelledArray
    low: LabelledArray
    high: LabelledArray


def factor_names(q: int) -> tuple[str, ...]:
    return tuple(f"factor {k + 1}" for k in range(q))


def _withheld(findings: Findings, rows: Any = None) -> Any:
    """Where too few units leave no error. Resampling them would only hide that."""
    if rows is None or findings.support is None:
        return too_few_clusters(findings.dependence) is not None
    return np.isnan(findings.support.cell_df).reshape(-1, *findings.params.mean.shape)[rows]


def nu_error(findings: Findings) -> float:
    if findings.resamples is None or _withheld(findings):
        return findings.errors.values.nu_error
    return float(findings.resamples.nu.std(ddof=1))


def nu_limits(findings: Findings) -> tuple[float, float]:
    if findings.resamples is None or _withheld(findings):
        low, high = findings.errors.values.nu_limits
    else:
        low, high = percentile_limits(findings.resamples.nu, findings.level)
    return float(low), float(high)


def _among_variables(loadings: Any, rotation: Any, axis: int) -> np.ndarray:
    """The variables' correlations, ΛΦΛ' off the diagonal, for an estimate or its resamples."""
    common = loadings[axis] @ rotation.correlations[axis] @ loadings[axis].swapaxes(-1, -2)
    return np.where(np.eye(common.shape[-1], dtype=bool), 1, common)


def estimates(findings: Findings) -> dict[str, Estimates]:
    """Standardised loadings, uniquenesses and correlations by mode; the mean; the coefficients."""
    formulas, resamples = findings.errors.values, findings.resamples
    dims, labels = findings.data.dims[1:], findings.data.labels[1:]
    found = {}

    def add(
        key: str,
        value: Any,
        error: Any,
        axes: Any,
        bounds: Any = None,
        draws: Any = None,
        rows: Any = None,
    ) -> None:
        """The mean and the coefficients are these `rows` of the regression."""
        if resamples is None:
            quantile = formulas.quantile if rows is None else formulas.mean_quantiles[rows]
            limits = wald_limits(value, quantile * error, bounds)
        else:
            field, _, axis = key.partition(" ")
            if draws is None:
                draws = getattr(resamples, field)[int(axis) if axis else ...]
            draws = np.where(_withheld(findings, rows), np.nan, draws)
            error, limits = draws.std(0, ddof=1), percentile_limits(draws, findings.level)
        parts = (LabelledArray(np.array(a, float), *axes) for a in (value, error, *limits))
        found[key] = Estimates(*parts)

    rotation, errors = formulas.rotation, formulas.rotation_errors
    # The pattern of an oblique rotation may pass 1.
    reach = None if METHODS[findings.rotation].oblique[0] else (-1, 1)
    for k, (dim, own) in enumerate(zip(dims, labels, strict=True)):
        if k in findings.unstructured:
            value, draws = _among_variables(rotation.standardized_loadings, rotation, k), None
            if resamples is not None:
                draws = _among_variables(resamples.loadings, resamples, k)
            error = (formulas.unstructured_errors or {}).get(k, np.nan * value)
            pairs = (dim, f"other {dim}"), (own, own)
            add(f"correlations {k}", value, error, pairs, (-1, 1), draws)
            continue
        factors = factor_names(len(rotation.correlations[k]))
        loadings = rotation.standardized_loadings[k], errors.standardized_loadings[k]
        add(f"loadings {k}", *loadings, ((dim, "factor"), (own, factors)), reach)
        uniquenesses = 1 - rotation.communalities[k], errors.communalities[k]
        add(f"uniquenesses {k}", *uniquenesses, ((dim,), (own,)), (0, 1))
        square = ("factor", "other factor"), (factors, factors)
        add(f"correlations {k}", rotation.correlations[k], errors.correlations[k], square, (-1, 1))
    add("mean", findings.params.mean, formulas.mean_errors, (dims, labels), rows=0)
    if findings.design is not None:
        axes = ("covariate", *dims), (findings.design.names, *labels)
        add(
            "coefficients",
            findings.outcome.coefficients,
            formulas.coefficient_errors,
            axes,
            rows=slice(1, None),
        )
    return found
