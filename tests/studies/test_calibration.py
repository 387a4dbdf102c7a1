import jax
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax.fitting.estimator import options_of
from tbfa_jax.studies import calibration, comparison
from tests.helpers import RANKS, TRUTH, B, approx, fit_of_b, reference, simulate, with_holes

KEY = jax.random.key(0)


@pytest.mark.slow
def test_simulated_pvalues_are_near_the_asymptotic_ones():
    params = fit_of_b().params
    simulated = tbfa.simulate_goodness_of_fit(KEY, params, B, 199)
    asymptotic = tbfa.goodness_of_fit(params, B)
    for name, pvalue in asymptotic.pvalues.items():
        assert simulated.pvalues[name] == approx(pvalue, abs=0.1)
        assert simulated.statistics[name] == asymptotic.statistics[name]


def test_simulated_samples_keep_the_design():
    x, counts = with_holes(B[:4]), np.array([2, 0, 1, 1])
    x[3] = np.nan
    template = calibration.template_of(x, counts, np.arange(1.0, 5), np.arange(4)[:, None])
    np.testing.assert_array_equal(template.missing, np.isnan(x[[0, 0, 2]]))
    assert template.sampling_weights.tolist() == [1, 1, 3]
    assert template.covariates.ravel().tolist() == [0, 0, 2]
    assert options_of(TRUTH, True)["nu"] == 4
    assert options_of(TRUTH, False)["nu"] is None
    assert options_of(TRUTH._replace(nu=np.inf), False)["nu"] == np.inf
    with pytest.raises(ValueError, match="whole numbers"):
        calibration.template_of(x, counts / 2, None, None)


@pytest.mark.slow
def test_the_likelihood_ratio_of_factanal():
    file = reference("factanal_attitude")
    x, theirs = stats.zscore(np.array(file["data"], float)), file["fits"][1]
    loadings = np.array(theirs["loadings"])
    ratio = np.linalg.solve(loadings @ loadings.T + np.diag(theirs["uniquenesses"]), x.T @ x / 30)
    objective = np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 7
    fits = tbfa.fit(x, 2, nu=np.inf, tol=1e-14), tbfa.fit(x, 6, nu=np.inf, isotropic=True)
    test = tbfa.compare(*fits, x, simulate=False)
    # factanal multiplies its objective by Bartlett's N − 1 − (2d + 5)/6 − 2q/3, and not by N.
    assert (test.statistic, test.df) == (approx(30 * objective, abs=1e-3), 8)
    assert test.pvalue == approx(stats.chi2.sf(test.statistic, 8))
    assert "sample is small" in str(test)


@pytest.mark.slow
def test_the_gaussian_is_tested_by_simulation():
    x = simulate(TRUTH._replace(nu=300.0), 200)
    test = tbfa.compare(tbfa.fit(x, RANKS, nu=np.inf), tbfa.fit(x, RANKS), x, replicates=199)
    # On the boundary, half of the statistics are zero.
    assert test.statistic > 0.1 and test.replicates == 199 and "boundary" in str(test)
    assert test.pvalue == approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0.08)


def test_ranks_are_not_left_to_chi_square():
    def reason(ranks, isotropic, df):
        small = comparison._ModelForm(RANKS, (False, False), None, 0)
        large = small._replace(ranks=ranks, isotropic=isotropic)
        return comparison._against_chi_square(small, large, fit_of_b(), df)

    assert "not identified" in reason((2, 2), (False, False), 4)
    assert not reason((2, 4), (False, True), 5)


def test_covariates():
    covariates = np.random.default_rng(0).normal(size=(200, 1))
    larger = tbfa.fit_regression(B, covariates, RANKS)
    test = tbfa.compare(fit_of_b(), larger, B, covariates=covariates)
    assert (test.df, test.replicates) == (30, 0)
    assert test.pvalue == approx(
        stats.chi2.sf(2 * (larger.log_likelihood - fit_of_b().log_likelihood), 30)
    )
    with pytest.raises(ValueError, match="Pass them as covariates"):
        tbfa.compare(fit_of_b(), larger, B)


def test_fits_that_cannot_be_compared():
    free, gaussian = fit_of_b(), tbfa.fit(B, RANKS, nu=np.inf)
    for arguments, message in [
        ((free, gaussian, B), "not nested: smaller has a nu"),
        ((free, free, B), "as many parameters"),
        ((gaussian, free, B[:, ::-1]), "not fitted to these data"),
        ((gaussian, free, B[:, :3]), "not one fit of x"),
        ((gaussian, free.params, B), "must be a Fit"),
        ((gaussian, free._replace(status=np.int32(1)), B), "MAX_ITER"),
    ]:
        with pytest.raises(ValueError, match=message):
            tbfa.compare(*arguments)
    with pytest.raises(TypeError, match="no option 'nu'"):
        tbfa.compare(gaussian, free, B, nu=4.0)
