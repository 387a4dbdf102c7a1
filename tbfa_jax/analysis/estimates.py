"""Labelled estimates with standard errors and confidence limits, from formulas or resamples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.standard_errors import coefficient_support, reported_errors
from tbfa_jax.analysis.statistics import dependence_of, evened_params, rotated_factors
from tbfa_jax.data.keys import Labels
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.inference.dependence import too_few_clusters
from tbfa_jax.inference.intervals import percentile_limits, share_limits, t_quantile, wald_limits
from tbfa_jax.inference.rotations.joint import Shares, shares_of
from tbfa_jax.inference.rotations.simplicity import METHODS
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.studies.resampling import among_variables

_CORRELATION_BOUNDS = (-1, 1)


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


class _SumOfSquares(NamedTuple):
    """Says that a quantity is a sum of so many squared loadings, or what that leaves of 1."""

    terms: int
    is_remainder: bool = False

    def limits(self, value: Tensor, error: Tensor, quantile: Tensor) -> tuple[Tensor, Tensor]:
        """Return confidence limits within [0, 1], for an interval of ± `quantile` errors."""
        if not self.is_remainder:
            return share_limits(value, error, quantile, self.terms)
        low, high = share_limits(1 - value, error, quantile, self.terms)
        return 1 - high, 1 - low


class _Quantity(NamedTuple):
    """An array of estimates, with all that its confidence limits are made from."""

    value: Tensor
    error: Tensor  # the standard errors, unless there are resamples
    resampled: Tensor | None  # its value in each resample, (B, …), after a bootstrap
    dims: tuple[str, ...]
    labels: tuple[Labels, ...]
    bounds: tuple[int, int] | _SumOfSquares | None = None  # what keeps its limits in range
    regression_rows: int | slice | None = None  # row 0 is the mean, and the coefficients follow


def factor_names(q: int) -> Labels:
    """Return "factor 1" to "factor q"."""
    return tuple(f"factor {k + 1}" for k in range(q))


def joint_names(k: int) -> Labels:
    """Return "joint factor 1" to "joint factor k"."""
    return tuple(f"joint {name}" for name in factor_names(k))


def _as_maps(analysis: AnalysisBase, loadings: Tensor) -> np.ndarray:
    """Fold joint loadings from (…, p, k) into a map for each factor, (…, k, d_1, …, d_M)."""
    by_factor = np.swapaxes(loadings, -1, -2)
    return by_factor.reshape(*by_factor.shape[:-1], *analysis.params.mean.shape)


def joint_loadings(analysis: AnalysisBase) -> LabelledArray:
    """Return the joint factors' standardised, rotated loadings, (k, d_1, …, d_M)."""
    data, maps = (
        analysis.data,
        _as_maps(analysis, rotated_factors(analysis).standardized_loadings[-1]),
    )
    return LabelledArray(
        maps, ("factor", *data.dims[1:]), (joint_names(len(maps)), *data.labels[1:])
    )


def _loading_bounds(analysis: AnalysisBase) -> tuple[int, int] | None:
    """Return the range of standardised loadings. Those of an oblique rotation may pass 1."""
    return None if METHODS[analysis.rotation].oblique[0] else _CORRELATION_BOUNDS


def _unstructured_correlations(analysis: AnalysisBase, axis: int) -> _Quantity:
    """Return the correlations, (d, d), of the variables of an unstructured mode."""
    errors, resamples = reported_errors(analysis).values, analysis.resamples
    dim, labels = analysis.data.dims[axis + 1], analysis.data.labels[axis + 1]
    rotated = errors.rotation
    value = among_variables(
        np.asarray(rotated.standardized_loadings[axis]), np.asarray(rotated.correlations[axis])
    )
    return _Quantity(
        value,
        (errors.unstructured_errors or {}).get(axis, np.nan * value),
        None
        if resamples is None
        else among_variables(resamples.loadings[axis], resamples.correlations[axis]),
        (dim, f"other {dim}"),
        (labels, labels),
        _CORRELATION_BOUNDS,
    )


def _mode_quantities(analysis: AnalysisBase, axis: int) -> dict[str, _Quantity]:
    """Return one mode's standardised loadings, uniquenesses and factor correlations."""
    if axis in analysis.unstructured:
        return {f"correlations {axis}": _unstructured_correlations(analysis, axis)}
    uncertainty, resamples = reported_errors(analysis).values, analysis.resamples
    rotated, errors = uncertainty.rotation, uncertainty.rotation_errors
    dim, labels = analysis.data.dims[axis + 1], analysis.data.labels[axis + 1]
    factors = factor_names(len(rotated.correlations[axis]))
    return {
        f"loadings {axis}": _Quantity(
            rotated.standardized_loadings[axis],
            errors.standardized_loadings[axis],
            None if resamples is None else resamples.loadings[axis],
            (dim, "factor"),
            (labels, factors),
            _loading_bounds(analysis),
        ),
        f"uniquenesses {axis}": _Quantity(
            1 - rotated.communalities[axis],
            errors.communalities[axis],
            None if resamples is None else resamples.uniquenesses[axis],
            (dim,),
            (labels,),
            _SumOfSquares(len(factors), is_remainder=True),
        ),
        f"correlations {axis}": _Quantity(
            rotated.correlations[axis],
            errors.correlations[axis],
            None if resamples is None else resamples.correlations[axis],
            ("factor", "other factor"),
            (factors, factors),
            _CORRELATION_BOUNDS,
        ),
    }


def _joint_factor_quantities(analysis: AnalysisBase) -> dict[str, _Quantity]:
    """Return the joint factors' loadings, correlations and communalities.

    They are the last entry of a rotation, as if they were a mode whose variables are the cells.
    """
    uncertainty, resamples = reported_errors(analysis).values, analysis.resamples
    rotated, errors = uncertainty.rotation, uncertainty.rotation_errors
    dims, labels = analysis.data.dims[1:], analysis.data.labels[1:]
    factors, shape = joint_names(analysis.n_joint), analysis.params.mean.shape
    return {
        "joint loadings": _Quantity(
            _as_maps(analysis, rotated.standardized_loadings[-1]),
            _as_maps(analysis, errors.standardized_loadings[-1]),
            None if resamples is None else _as_maps(analysis, resamples.loadings[-1]),
            ("factor", *dims),
            (factors, *labels),
            _loading_bounds(analysis),
        ),
        "joint correlations": _Quantity(
            rotated.correlations[-1],
            errors.correlations[-1],
            None if resamples is None else resamples.correlations[-1],
            ("factor", "other factor"),
            (factors, factors),
            _CORRELATION_BOUNDS,
        ),
        "joint communalities": _Quantity(
            rotated.communalities[-1].reshape(shape),
            errors.communalities[-1].reshape(shape),
            None if resamples is None else (1 - resamples.uniquenesses[-1]).reshape(-1, *shape),
            dims,
            labels,
            _SumOfSquares(len(factors)),
        ),
    }


def _stacked(shares: Shares) -> np.ndarray:
    """Return the shares as (…, k + 3): each joint factor's, their sum, the modes' and the rest."""
    totals = np.stack([shares.joint, shares.common, shares.rest], -1)
    return np.concatenate([shares.each_joint, totals], -1)


def _scatter_shares(analysis: AnalysisBase) -> _Quantity:
    """Return the parts into which an extended model splits a cell's scatter, on average."""
    uncertainty, resamples = reported_errors(analysis).values, analysis.resamples

    def shares(
        loadings: Sequence[Tensor], correlations: Sequence[Tensor], communalities: Sequence[Tensor]
    ) -> np.ndarray:
        parts = shares_of(loadings[-1], correlations[-1], communalities, analysis.unstructured)
        return _stacked(parts)

    rotated, errors = uncertainty.rotation, uncertainty.share_errors
    value = shares(rotated.standardized_loadings, rotated.correlations, rotated.communalities)
    resampled = None
    if resamples is not None:
        communalities = [1 - psi for psi in resamples.uniquenesses]
        resampled = shares(resamples.loadings, resamples.correlations, communalities)
    names = (*joint_names(analysis.n_joint), "all joint factors", "the modes' factors", "the rest")
    error = np.nan * value if errors is None else _stacked(errors)
    return _Quantity(value, error, resampled, ("part",), (names,), _SumOfSquares(1))


def _cell_scales(analysis: AnalysisBase) -> _Quantity:
    """Return the scale of each cell in an extended model, (d_1, …, d_M)."""
    params, errors = evened_params(analysis), reported_errors(analysis).values.scale_errors
    assert isinstance(params, ExtendedParams)
    return _Quantity(
        params.scales,
        np.nan * params.scales if errors is None else errors,
        None if analysis.resamples is None else analysis.resamples.scales,
        analysis.data.dims[1:],
        analysis.data.labels[1:],
    )


def _regression_quantities(analysis: AnalysisBase) -> dict[str, _Quantity]:
    """Return the mean, which is the intercept if there are covariates, and their coefficients."""
    uncertainty, resamples = reported_errors(analysis).values, analysis.resamples
    dims, labels = analysis.data.dims[1:], analysis.data.labels[1:]
    quantities = {
        "mean": _Quantity(
            analysis.params.mean,
            uncertainty.mean_errors,
            None if resamples is None else resamples.mean,
            dims,
            labels,
            regression_rows=0,
        )
    }
    if analysis.design is not None:
        quantities["coefficients"] = _Quantity(
            analysis.slopes,
            uncertainty.coefficient_errors,
            None if resamples is None else resamples.coefficients,
            ("covariate", *dims),
            (analysis.design.names, *labels),
            regression_rows=slice(1, None),
        )
    return quantities


def _withheld(analysis: AnalysisBase, regression_rows: int | slice | None = None) -> Tensor:
    """Return where too few independent units leave no standard error, as a mask or one bool.

    Resampling so few would give a number, and only hide that.
    """
    if regression_rows is not None and (support := coefficient_support(analysis)) is not None:
        return np.isnan(support.cell_df).reshape(-1, *analysis.params.mean.shape)[regression_rows]
    return too_few_clusters(dependence_of(analysis)) is not None


def _formula_interval(analysis: AnalysisBase, quantity: _Quantity) -> tuple[Tensor, ...]:
    """Return the standard errors as they are, and the lower and upper limits that they give."""
    uncertainty, rows = reported_errors(analysis).values, quantity.regression_rows
    quantile = uncertainty.quantile if rows is None else uncertainty.mean_quantiles[rows]
    if isinstance(quantity.bounds, _SumOfSquares):
        low, high = quantity.bounds.limits(quantity.value, quantity.error, quantile)
    else:
        low, high = wald_limits(quantity.value, quantile * quantity.error, quantity.bounds)
    return quantity.error, low, high


def _percentile_interval(analysis: AnalysisBase, quantity: _Quantity) -> tuple[Tensor, ...]:
    """Return the resamples' standard deviations, and their lower and upper percentiles."""
    assert quantity.resampled is not None
    samples = np.where(_withheld(analysis, quantity.regression_rows), np.nan, quantity.resampled)
    error = samples.std(0, ddof=1)
    low, high = percentile_limits(samples, analysis.level)
    if isinstance(quantity.bounds, _SumOfSquares):
        # No percentile of a sum of squares is zero. So the formula says if a limit is at its bound.
        quantile = t_quantile(analysis.level, np.inf)
        formula_low, formula_high = quantity.bounds.limits(quantity.value, error, quantile)
        low, high = np.where(formula_low == 0, 0, low), np.where(formula_high == 1, 1, high)
    return error, low, high


def _with_interval(analysis: AnalysisBase, quantity: _Quantity) -> Estimates:
    interval = _formula_interval if analysis.resamples is None else _percentile_interval
    arrays = (np.array(part, float) for part in (quantity.value, *interval(analysis, quantity)))
    return Estimates(*(LabelledArray(array, quantity.dims, quantity.labels) for array in arrays))


def labelled_estimates(analysis: AnalysisBase) -> dict[str, Estimates]:
    """Return every estimate but ν, in new arrays. `Analysis.estimates` lists the keys."""
    quantities: dict[str, _Quantity] = {}
    for axis in range(analysis.params.mean.ndim):
        quantities |= _mode_quantities(analysis, axis)
    if analysis.extended:
        quantities |= _joint_factor_quantities(analysis)
        quantities |= {"shares": _scatter_shares(analysis), "scales": _cell_scales(analysis)}
    quantities |= _regression_quantities(analysis)
    return {name: _with_interval(analysis, quantity) for name, quantity in quantities.items()}


def nu_error(analysis: AnalysisBase) -> float:
    """Return the standard error of ν, from the resamples if there are any."""
    if analysis.resamples is None or _withheld(analysis):
        return reported_errors(analysis).values.nu_error
    return float(analysis.resamples.nu.std(ddof=1))


def nu_limits(analysis: AnalysisBase) -> tuple[float, float]:
    """Return the confidence limits of ν: percentiles of any resamples, or the profile's limits."""
    if analysis.resamples is None or _withheld(analysis):
        low, high = reported_errors(analysis).values.nu_limits
    else:
        low, high = percentile_limits(analysis.resamples.nu, analysis.level)
    return float(low), float(high)
