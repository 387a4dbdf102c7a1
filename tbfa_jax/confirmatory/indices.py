"""The fit indices of a stated structure, and the test of one against another, on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tbfa_jax.custom.likelihood.dense_law import DenseLaw
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.pickling import stored

_TAIL = 0.05  # on each side of the RMSEA's interval, as is the custom


class Maximum(NamedTuple):
    """What a test needs of a fit. The log-likelihood is NaN if the fit did not converge."""

    log_likelihood: float
    n_parameters: int
    trace: float  # tr H⁻¹B of the sandwich, or n_parameters where the model's own law is trusted


class Difference(NamedTuple):
    chi_square: float
    df: int
    scaling: float  # its mean over its degrees of freedom
    adjusted_df: float | None = None  # those of the χ² that has its variance too, where known

    @property
    def pvalue(self) -> float:
        if self.df <= 0:
            return math.nan
        df = self.df if self.adjusted_df is None else self.adjusted_df
        return float(scipy.special.chdtrc(df, self.chi_square / self.scaling * df / self.df))

    @property
    def excess(self) -> float:
        """The estimate of its noncentrality."""
        return self.chi_square - self.scaling * self.df


def difference(smaller: Maximum, larger: Maximum) -> Difference:
    """The likelihood ratio, with Satorra and Bentler's (2001) scaling if that is positive."""
    df = larger.n_parameters - smaller.n_parameters
    scaling = (larger.trace - smaller.trace) / df if df > 0 else 1.0
    statistic = float(np.maximum(2 * (larger.log_likelihood - smaller.log_likelihood), 0))
    return Difference(statistic, df, scaling if scaling > 0 else math.nan)


@stored
class FitIndices(NamedTuple):
    """A structure beside the saturated model, in which each mode of each group is unstructured.

    Attributes:
        chi_square: Twice the gap between their log-likelihoods.
        df: That between their numbers of parameters.
        pvalue: Of chi_square/scaling.
        cfi: 1 − λ/λ_0, where λ = chi_square − scaling · df, and λ_0 is that of the baseline: the
            same model with no loadings, no correlations and nothing equal across groups.
        tli: 1 − (λ/df)/(λ_0/df_0).
        rmsea: √(Gλ/(N df)) for G groups, with the 90% limits `rmsea_low` and `rmsea_high`.
        srmr: The root mean square of the residual means and of each mode's residual scatter, in
            the saturated model's deviations.
        scaling: The mean of chi_square over df if the structure holds, by the sandwich, as in
            lavaan's MLR. It is 1 for other kinds of errors.

    Example:
        >>> confirmation = tbfa.confirm(x[:, 0], {"general": range(5)})
        >>> confirmation.indices.df, confirmation.indices.cfi > 0.95
        (5, True)
    """

    chi_square: float
    df: int
    pvalue: float
    cfi: float
    tli: float
    rmsea: float
    rmsea_low: float
    rmsea_high: float
    srmr: float
    scaling: float


def _noncentrality(test: Difference, below: float) -> float:
    """That at which this share of χ² lies below the statistic."""
    scaled = test.chi_square / test.scaling
    if math.isnan(scaled):
        return math.nan
    if scipy.special.chdtr(test.df, scaled) <= below:
        return 0.0
    return test.scaling * float(scipy.special.chndtrinc(scaled, test.df, below))


def fit_indices(test: Difference, baseline: Difference, n: float, srmr: float) -> FitIndices:
    """`n` is the mean size of a group."""
    excess, tli, limits = float(np.maximum(test.excess, 0)), math.nan, [math.nan] * 3
    most = float(np.maximum(baseline.excess, excess))
    if test.df > 0 and baseline.df > 0:
        tli = 1 - (test.excess / test.df) / (baseline.excess / baseline.df)
        own = excess, _noncentrality(test, 1 - _TAIL), _noncentrality(test, _TAIL)
        limits = [math.sqrt(value / (n * test.df)) for value in own]
    rmsea, low, high = limits
    cfi = 1 - excess / most if most else 1.0
    return FitIndices(
        test.chi_square, test.df, test.pvalue, cfi, tli, rmsea, low, high, srmr, test.scaling
    )


def host_scatter(mode: Mode) -> np.ndarray:
    loadings = np.asarray(mode.loadings)
    return loadings @ loadings.T + np.eye(len(loadings)) * np.asarray(mode.uniquenesses)


def _srmr(fitted: Params, saturated: DenseLaw, carrier: int) -> float:
    deviations, ratios, targets = np.ones(()), [], []
    for mode, target in zip(fitted.modes, saturated.scatters, strict=True):
        of_mode = np.sqrt(target.diagonal())
        deviations = np.multiply.outer(deviations, of_mode)
        ratios.append(host_scatter(mode) / np.outer(of_mode, of_mode))
        targets.append(target / np.outer(of_mode, of_mode))
    # Only the product of the modes' scales is identified, so one mode gets all of its misfit.
    sizes = [own.diagonal().mean() for own in ratios]
    residuals = [((np.asarray(fitted.mean) - saturated.mean) / deviations).ravel()]
    for axis, (own, target) in enumerate(zip(ratios, targets, strict=True)):
        own = own / sizes[axis] * (math.prod(sizes) if axis == carrier else 1)
        residuals.append((own - target)[np.tril_indices(len(own))])
    return float(np.sqrt((np.concatenate(residuals) ** 2).mean()))


def srmr(
    fitted: Sequence[Params], saturated: Sequence[DenseLaw], sizes: np.ndarray, carrier: int
) -> float:
    """The mean over the groups, by their sizes. For vectors it is Bentler's, with the means."""
    each = [_srmr(*pair, carrier) for pair in zip(fitted, saturated, strict=True)]
    return float(np.average(each, weights=sizes))
