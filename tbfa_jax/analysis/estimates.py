"""Labelled estimates with their errors and limits, from formulas or from resamples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.analysis.findings import Findings
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.inference.dependence import too_few_clusters
from tbfa_jax.inference.intervals import percentile_limits, share_limits, t_quantile, wald_limits
from tbfa_jax.inference.rotations.joint import Shares, shares_of
from tbfa_jax.inference.rotations.simplicity import METHODS
from tbfa_jax.pickling import stored
from tbfa_jax.studies.resampling import among_variables


class _Share(NamedTuple):
    """In the place of bounds: a sum of squares of so many loadings, or what that leaves of 1."""

    terms: int
    is_remainder: bool = False

    def limits(self, value: np.ndarray, error: np.ndarray, z: float) -> Any:
        if not self.is_remainder:
            return share_limits(value, error, z, self.terms)
        low, high = share_limits(1 - value, error, z, self.terms)
        return 1 - high, 1 - low


@stored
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


def joint_names(k: int) -> tuple[str, ...]:
    return tuple(f"joint {name}" for name in factor_names(k))


def _as_maps(findings: Findings, loadings: Any) -> np.ndarray:
    """From (..., p, k) to (..., k, d_1, …, d_M)."""
    turned = np.swapaxes(loadings, -1, -2)
    return turned.reshape(*turned.shape[:-1], *findings.params.mean.shape)


def joint_loadings(findings: Findings) -> LabelledArray:
    """Standardised and rotated, (k, d_1, …, d_M)."""
    maps, data = _as_maps(findings, findings.rotated.standardized_loadings[-1]), findings.data
    return LabelledArray(
        maps, ("factor", *data.dims[1:]), (joint_names(len(maps)), *data.labels[1:])
    )


def _stacked(shares: Shares) -> np.ndarray:
    return np.concatenate([shares.each_joint, np.stack(shares[1:], -1)], -1)


def _add_joint(findings: Findings, add: Callable[..., None], reach: Any) -> None:
    """The estimates that only an extended fit has. The rotation's last entry is the joint one."""
    formulas, resamples, free = findings.errors.values, findings.resamples, findings.unstructured
    maps, shape = joint_loadings(findings), findings.params.mean.shape

    def parts(loadings: Any, phi: Any, communalities: Any) -> list[np.ndarray]:
        of_cells = communalities[-1].reshape(*communalities[-1].shape[:-1], *shape)
        return [_as_maps(findings, loadings[-1]), phi[-1], of_cells]

    def values(loadings: Any, phi: Any, communalities: Any, scales: Any) -> list[Any]:
        shares = shares_of(loadings[-1], phi[-1], communalities, free)
        return [*parts(loadings, phi, communalities), _stacked(shares), scales]

    own, spread = (
        (r.standardized_loadings, r.correlations, r.communalities)
        for r in (formulas.rotation, formulas.rotation_errors)
    )
    found, draws = values(*own, findings.even.scales), [None] * 5
    errors = [*parts(*spread), np.nan * found[3], np.nan * found[4]]
    if formulas.share_errors is not None:
        errors[3:] = _stacked(formulas.share_errors), formulas.scale_errors
    if resamples is not None:
        shared = [1 - psi for psi in resamples.uniquenesses]
        draws = values(resamples.loadings, resamples.correlations, shared, resamples.scales)
    names, cells = maps.labels[0], (maps.dims[1:], maps.labels[1:])
    shares = (*names, "all joint factors", "the modes' factors", "the rest")
    forms = {
        "joint loadings": ((maps.dims, maps.labels), reach),
        "joint correlations": ((("factor", "other factor"), (names, names)), (-1, 1)),
        "joint communalities": (cells, _Share(len(names))),
        "shares": ((("part",), (shares,)), _Share(1)),
        "scales": (cells, None),
    }
    for (key, form), value, error, drawn in zip(forms.items(), found, errors, draws, strict=True):
        add(key, value, error, *form, drawn)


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
            if isinstance(bounds, _Share):
                limits = bounds.limits(value, error, quantile)
            else:
                limits = wald_limits(value, quantile * error, bounds)
        else:
            field, _, axis = key.partition(" ")
            if draws is None:
                draws = getattr(resamples, field)[int(axis) if axis else ...]
            draws = np.where(_withheld(findings, rows), np.nan, draws)
            error, limits = draws.std(0, ddof=1), percentile_limits(draws, findings.level)
            if isinstance(bounds, _Share):  # no percentile of a sum of squares is zero
                low, high = bounds.limits(value, error, t_quantile(findings.level, np.inf))
                limits = np.where(low == 0, 0, limits[0]), np.where(high == 1, 1, limits[1])
        parts = (LabelledArray(np.array(a, float), *axes) for a in (value, error, *limits))
        found[key] = Estimates(*parts)

    rotation, errors = formulas.rotation, formulas.rotation_errors
    # The pattern of an oblique rotation may pass 1.
    reach = None if METHODS[findings.rotation].oblique[0] else (-1, 1)
    for k, (dim, own) in enumerate(zip(dims, labels, strict=True)):
        if k in findings.unstructured:
            value, draws = (
                among_variables(rotation.standardized_loadings[k], rotation.correlations[k]),
                None,
            )
            if resamples is not None:
                draws = among_variables(resamples.loadings[k], resamples.correlations[k])
            error = (formulas.unstructured_errors or {}).get(k, np.nan * value)
            pairs = (dim, f"other {dim}"), (own, own)
            add(f"correlations {k}", value, error, pairs, (-1, 1), draws)
            continue
        factors = factor_names(len(rotation.correlations[k]))
        loadings = rotation.standardized_loadings[k], errors.standardized_loadings[k]
        add(f"loadings {k}", *loadings, ((dim, "factor"), (own, factors)), reach)
        uniquenesses = 1 - rotation.communalities[k], errors.communalities[k]
        add(
            f"uniquenesses {k}",
            *uniquenesses,
            ((dim,), (own,)),
            _Share(len(factors), is_remainder=True),
        )
        square = ("factor", "other factor"), (factors, factors)
        add(f"correlations {k}", rotation.correlations[k], errors.correlations[k], square, (-1, 1))
    if findings.extended:
        _add_joint(findings, add, reach)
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
