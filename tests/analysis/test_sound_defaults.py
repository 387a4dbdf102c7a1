"""An analysis with its defaults prints errors that hold, and hides no group of outliers."""

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    close,
    data_file,
    dense_log_prob,
    extended,
    simulate,
    with_holes,
)


def kind_of_errors(analysis):
    return analysis.summary().to_frames()["fit"]["value"]["standard errors"]


def ratios(analysis, resampled):
    both = analysis.estimates(), resampled.estimates()
    return [np.nanmedian(np.divide(*(e[f"loadings {k}"].error for e in both))) for k in (0, 1)]


def test_errors_that_hold_stay_the_sandwichs_and_get_no_caveat():
    simple = tbfa.Mode(2 * np.repeat(np.eye(2), 3, 0), np.ones(6))  # whose rotation is clear
    x = simulate(TRUTH._replace(modes=(simple, TRUTH.modes[1])), 200)
    default, sandwich = tbfa.analyze(x, RANKS), tbfa.analyze(x, RANKS, kind="sandwich")
    assert str(default.summary()) == str(sandwich.summary())
    assert "too small" not in str(default.summary()) and not default.outliers().group


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rotation of")
def test_landsats_errors_allow_for_its_flat_rotation():
    x = tbfa.io.read(data_file("landsat.csv"), drop="class", shape=(9, 4))
    analysis = tbfa.analyze(x, (3, 1))
    resampled = analysis.bootstrap(0, 100, progress=False)
    assert all(0.8 < ratio < 1.25 for ratio in ratios(analysis, resampled))
    assert ratios(tbfa.analyze(x, (3, 1), kind="sandwich"), resampled)[0] < 0.3
    assert str(analysis.summary()) == str(tbfa.analyze(x, (3, 1)).summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_uns_errors_are_the_bootstraps():
    from benchmarks import data

    data_file("un_wpp2019_mx.csv")
    analysis = tbfa.analyze(data.female_death_rates(), (2, 3))
    assert kind_of_errors(analysis).startswith("bootstrap")
    resampled = analysis.bootstrap(0, 200, progress=False)
    assert all(0.8 < ratio < 1.25 for ratio in ratios(analysis, resampled))


@pytest.mark.parametrize("direction", ["every cell", "one cell", "a factor"])
def test_a_group_of_outliers_is_named_and_judged_by_the_fit_without_it(direction):
    x = simulate(TRUTH._replace(nu=np.inf), 200, 3)
    first, second = (np.asarray(mode.loadings)[:, 0] for mode in TRUTH.modes)
    shifts = {
        "every cell": x.std(0),
        "one cell": x.std(0) * (np.arange(30) == 7).reshape(6, 5),
        "a factor": np.outer(first, second),
    }
    x[:20] += 20 * shifts[direction]
    analysis, without = tbfa.analyze(x, RANKS, kind="sandwich"), tbfa.fit(x[20:], RANKS)
    outliers = analysis.outliers()
    assert outliers.group == tuple(map(str, range(20)))
    assert (outliers.pvalues[:20] < 1e-3).all() and (outliers.pvalues[20:] < 1e-3).sum() <= 2
    np.testing.assert_allclose(outliers.pvalues, tbfa.outlier_pvalues(without.params, x), atol=2e-3)
    assert analysis.fit.n_obs == 200 and "steers the fit: '0', '1'" in analysis.summary().notes[0]
    moved = analysis.summary().to_frames()["group"].loc["log-likelihood of the others"]
    assert moved["without"] == approx(without.log_likelihood, abs=0.01)


@pytest.mark.parametrize("nu", [1.0, 3.0, np.inf])
def test_heavy_tails_are_no_group(nu):
    samples = (simulate(TRUTH._replace(nu=nu), 200, seed) for seed in range(10))
    assert not any(tbfa.analyze(x, RANKS).outliers().group for x in samples)


@pytest.mark.slow
def test_joint_factors_do_not_depend_on_the_cells_units():
    x = np.asarray(tbfa.datasets.load_serology())
    one_cell = 1 + 9.0 * (np.arange(66) == 20).reshape(6, 11)
    for units in (one_cell, np.random.default_rng(0).lognormal(0, 5, (6, 11))):
        fit = tbfa.fit_extended(x * units, (2, 3), 5)
        assert fit.log_likelihood + len(x) * np.log(units).sum() == approx(-19243.23, abs=0.05)


@pytest.mark.slow
def test_a_few_missing_cells_reach_the_maximum_without_a_dense_moment():
    x = with_holes(np.asarray(tbfa.sample(0, extended(TRUTH, 1), 60)), 0.002)
    fit = tbfa.fit_extended(x, RANKS, 1, tol=1e-9)
    assert 0 < np.isnan(x).sum() < 6 and fit.converged
    close(fit.log_likelihood, dense_log_prob(fit.params, x).sum(), 1e-10)
    slope = jax.grad(lambda joint: tbfa.log_likelihood(fit.params._replace(joint=joint), x))
    assert np.abs(slope(fit.params.joint)).max() < 1e-2


@pytest.mark.slow
def test_intervals_of_shares_reach_zero():
    loadings = np.array([[1.0, 1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1, 0, 0]]).T
    truth, covered = tbfa.Params(np.zeros(8), (tbfa.Mode(loadings, np.full(8, 0.6)),), 5.0), []
    for seed in range(60):
        analysis = tbfa.analyze(tbfa.sample(seed, truth, 300), 2, kind="sandwich", n_starts=1)
        limits = analysis.estimates()["uniquenesses 0"]
        covered += (limits.high.values[6:] == 1).tolist()
        assert not (limits.high.values[:6] > 0.8).any()
    assert np.mean(covered) >= 0.92


@pytest.mark.slow
def test_copies_of_a_row_stay_in_one_fold():
    x, options = B[:50], {"candidates": [range(1, 4), range(1, 3)], "criterion": "cv"}
    weighted = tbfa.select(x, weights=np.full(50, 4), **options)
    repeated = tbfa.select(np.tile(x, (4, 1, 1)), **options)
    np.testing.assert_allclose(repeated.table["cv"], weighted.table["cv"], rtol=1e-4)


@pytest.mark.slow
def test_a_level_within_one_window_has_no_errors():
    period = np.where((np.arange(200) >= 93) & (np.arange(200) < 108), "strike", "normal")
    covariates = {"period": period, "odd": np.arange(200) % 2 * 1.0}
    analysis = tbfa.analyze(B, RANKS, covariates=covariates, lags=15)
    strike, odd = analysis.estimates()["coefficients"].error.values
    assert np.isnan(strike).all() and (odd > 0).all()
    assert "rests on one window" in " ".join(analysis.summary().notes)


@pytest.mark.slow
def test_a_covariate_that_few_windows_inform_is_named():
    covariates = {"era": np.arange(200) // 100 * 1.0, "odd": np.arange(200) % 2 * 1.0}
    notes = " ".join(tbfa.analyze(B, RANKS, covariates=covariates, lags=40).summary().notes)
    assert "Few windows inform" in notes and "The joint test of 'era' has little power" in notes
    notes = " ".join(tbfa.analyze(B, RANKS, covariates=covariates, lags=4).summary().notes)
    assert "Few windows" not in notes and "little power" not in notes
