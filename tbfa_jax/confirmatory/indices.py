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
    trace: float  # tr H⁻¹B of the sandwich, or n_parameters where the model's law is trusted


class Difference(NamedTuple):
    """A likelihood-ratio test, whose statistic is about `scaling` times a χ²."""

    chi_square: float
    df: int
    scaling: float  # the statistic's mean under the null, over df
    adjusted_df: float | None = None  # the df of the χ² that matches its variance too, if known

    @property
    def pvalue(self) -> float:
        if self.df <= 0:
            return math.nan
        df = self.df if self.adjusted_df is None else self.adjusted_df
        return float(scipy.special.chdtrc(df, self.chi_square / self.scaling * df / self.df))

    @property
    def excess(self) -> float:
        """The estimate of the statistic's noncentrality."""
        return self.chi_square - self.scaling * self.df


def difference(smaller: Maximum, larger: Maximum) -> Difference:
    """Return the test of nested fits, with Satorra and Bentler's (2001) scaling if positive."""
    df = larger.n_parameters - smaller.n_parameters
    scaling = (larger.trace - smaller.trace) / df if df > 0 else 1.0
    statistic = float(np.maximum(2 * (larger.log_likelihood - smaller.log_likelihood), 0))
    return Difference(statistic, df, scaling if scaling > 0 else math.nan)


@stored
class FitIndices(NamedTuple):
    """A structure beside the saturated model, in which each mode of each group is unstructured.

    Attributes:
        chi_square: Twice the gap between their log-likelihoods.
        df: The gap between their numbers of parameters.
        pvalue: The p-value of chi_square/scaling.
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
    """Return the noncentrality at which the share `below` of χ² lies below the statistic."""
    scaled = test.chi_square / test.scaling
    if math.isnan(scaled):
        return math.nan
    if scipy.special.chdtr(test.df, scaled) <= below:
        return 0.0
    return test.scaling * float(scipy.special.chndtrinc(scaled, test.df, below))


def fit_indices(test: Difference, baseline: Difference, n: float, srmr: float) -> FitIndices:
    """Return the indices, from the tests of a structure and its baseline against the saturated.

    `n` is the mean size of a group. `FitIndices` has the formulas.
    """
    excess = float(np.maximum(test.excess, 0))
    tli = rmsea = low = high = math.nan
    if test.df > 0 and baseline.df > 0:
        tli = 1 - (test.excess / test.df) / (baseline.excess / baseline.df)
        rmsea = math.sqrt(excess / (n * test.df))
        low = math.sqrt(_noncentrality(test, 1 - _TAIL) / (n * test.df))
        high = math.sqrt(_noncentrality(test, _TAIL) / (n * test.df))
    most = float(np.maximum(baseline.excess, excess))
    cfi = 1 - excess / most if most else 1.0
    return FitIndices(
        test.chi_square, test.df, test.pvalue, cfi, tli, rmsea, low, high, srmr, test.scaling
    )


def host_scatter(mode: Mode) -> np.ndarray:
    """Return a mode's scatter LL' + Ψ, (d, d), in NumPy, which compiles nothing."""
    loadings = np.asarray(mode.loadings)
    return loadings @ loadings.T + np.eye(len(loadings)) * np.asarray(mode.uniquenesses)


def _srmr_of_group(fitted: Params, saturated: DenseLaw, carrier: int) -> float:
    """Return the root mean square of one group's residuals, in the saturated model's deviations."""
    cell_deviations, scatters, correlations = np.ones(()), [], []
    for mode, target in zip(fitted.modes, saturated.scatters, strict=True):
        deviations = np.sqrt(target.diagonal())
        cell_deviations = np.multiply.outer(cell_deviations, deviations)
        scatters.append(host_scatter(mode) / np.outer(deviations, deviations))
        correlations.append(target / np.outer(deviations, deviations))
    # Only the product of the modes' scales is identified, so one mode gets all of its misfit.
    scales = [scatter.diagonal().mean() for scatter in scatters]
    residuals = [((np.asarray(fitted.mean) - saturated.mean) / cell_deviations).ravel()]
    for axis, (scatter, target) in enumerate(zip(scatters, correlations, strict=True)):
        rescaled = scatter / scales[axis] * (math.prod(scales) if axis == carrier else 1)
        residuals.append((rescaled - target)[np.tril_indices(len(target))])
    return float(np.sqrt((np.concatenate(residuals) ** 2).mean()))


def srmr(
    fitted: Sequence[Params], saturated: Sequence[DenseLaw], sizes: np.ndarray, carrier: int
) -> float:
    """Return the standardised root mean square residual, averaged over groups of these sizes.

    `carrier` is the mode with the data's units. For vectors this is Bentler's, with the means.
    """
    pairs = zip(fitted, saturated, strict=True)
    by_group = [_srmr_of_group(params, law, carrier) for params, law in pairs]
    return float(np.average(by_group, weights=sizes))
