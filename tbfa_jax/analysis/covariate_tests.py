"""The joint test of each covariate: that all of its coefficients, in all cells, are zero.

A covariate takes one column of the design, or one for each level but the first if it is a category.
"""

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, computed_once, in_fit_precision
from tbfa_jax.analysis.standard_errors import automatic_lags, coefficient_support
from tbfa_jax.analysis.statistics import dependence_of
from tbfa_jax.data.design import Design
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.estimator import options_of
from tbfa_jax.fitting.regression import null_fit
from tbfa_jax.inference.leverages import RegressionSupport, centred_basis
from tbfa_jax.inference.term_tests import TermTest, term_test
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.params import ranks_of
from tbfa_jax.numerics.backends import Tensor


def term_df(support: RegressionSupport, columns: tuple[int, ...]) -> np.ndarray:
    """Return the degrees of freedom of these columns of the design, or NaN where there are none."""
    return support.df[1:][list(columns)]  # the first entry is the intercept's


def is_testable(analysis: AnalysisBase, columns: tuple[int, ...]) -> bool:
    """Return whether any of these columns of the design rests on enough independent units."""
    support = coefficient_support(analysis)
    return support is not None and bool(np.isfinite(term_df(support, columns)).any())


def _joint_test(analysis: AnalysisBase, design: Design, columns: tuple[int, ...]) -> TermTest:
    """Test these columns of the design, at a fit without them. NaN means that there is no test."""
    withheld = TermTest(np.nan, float(len(columns) * analysis.params.mean.size), np.nan)
    if not is_testable(analysis, columns):
        return withheld
    dependence = dependence_of(analysis)
    if analysis.lags == "auto":
        lags: Tensor = automatic_lags(analysis)
        dependence = dependence._replace(lags=lags)
    others = np.delete(design.values, columns, 1)
    others = centred_basis(others, dependence.host_weights()).design[:, 1:]

    options = options_of(separable_of(analysis.fit.params), not analysis.fit.nu_estimated)
    options["weights"] = analysis.kept.fit_weights()
    options["min_uniqueness"] = analysis.fitted_by.options.get("min_uniqueness")
    ranks, joint = ranks_of(analysis.separable), analysis.n_joint if analysis.extended else None
    with CollectedWarnings([], quiet=True):  # the fit has already warned of these data
        null = null_fit(analysis.kept.data.values, others, ranks, joint, **options)
    if null is None:
        return withheld
    null_params, residuals = null
    return term_test(null_params, residuals, design.values[:, columns], others, dependence)


@computed_once
@in_fit_precision
def joint_tests(analysis: AnalysisBase) -> tuple[TermTest, ...]:
    """Return the joint test of each covariate, in the design's order. Each costs a fit."""
    design = analysis.design
    if design is None or not analysis.sound:
        return ()
    return tuple(_joint_test(analysis, design, columns) for columns in design.terms)
