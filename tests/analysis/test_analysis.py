import dataclasses
import functools
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax import plot
from tbfa_jax.analysis import misfit
from tbfa_jax.analysis.summary.advice import fit_notes
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    close,
    data_file,
    dense_log_prob,
    fit_of_b,
    make_params,
    simulate,
)

KEY = jax.random.key(0)
WEEKS = [f"w{n}" for n in range(200)]
CUBE = xr.DataArray(B, {"week": WEEKS, "site": list("fedcba"), "gas": list("vwxyz")})
RNG = np.random.default_rng(0)
ABOUT = pd.DataFrame({"wind": RNG.normal(size=200), "season": RNG.choice(list("pqr"), 200)}, WEEKS)
WINDY = CUBE + 2 * ABOUT["wind"].values[:, None, None]

b_jumps = pytest.mark.filterwarnings("ignore:The rotation of")  # B has no simple structure


@functools.cache
def plain():
    return tbfa.analyze(CUBE, RANKS, tol=1e-12)


@functools.cache
def adjusted():
    return tbfa.analyze(WINDY, RANKS, covariates=ABOUT.sample(frac=1, random_state=0), tol=1e-12)


def errors_of(analysis):
    estimates = analysis.estimates()
    return np.concatenate([np.ravel(estimates[f"loadings {axis}"].error) for axis in (0, 1)])


def of_mean(analysis):
    return analysis.estimates()["mean"].error.values


def test_new_data_are_aligned_by_label():
    analysis, mixed = plain(), CUBE.sortby("site").transpose("gas", "week", "site")
    close(analysis.log_prob(mixed).values, dense_log_prob(analysis.params, B), 1e-10)
    scores = analysis.factor_scores(mixed)
    assert scores.labels == (tuple(WEEKS), ("factor 1", "factor 2"), ("factor 1",))
    close(scores.values, tbfa.rotate(analysis.params).factor_scores(analysis.params, B), 1e-6)
    assert (analysis.outliers(mixed).pvalues == analysis.outliers().pvalues).all()
    with pytest.raises(ValueError, match="lacks 'c'"):
        analysis.outliers(CUBE.drop_sel(site="c"))


def test_what_is_printed_depends_neither_on_units_nor_on_order():
    units = xr.DataArray([1e3, 1, 1e-3, 50, 1, 7], dims="site")
    other = (CUBE * units).sortby("site").isel(gas=[3, 0, 4, 1, 2])
    expected = plain().summary().to_frames()
    actual = tbfa.analyze(other, RANKS, tol=1e-12).summary().to_frames()
    for name in ("mode 0", "mode 1", "tests", "residuals", "unusual"):
        pd.testing.assert_frame_equal(
            actual[name].loc[expected[name].index], expected[name], rtol=1e-4
        )


def test_it_is_immutable_and_keeps_float64():
    x = B.copy()
    with jax.enable_x64(False):
        analysis = tbfa.analyze(x, RANKS, tol=1e-12)
        x[:] = 0
        close(analysis.log_prob().values, plain().log_prob().values, 1e-12)
    with pytest.raises(dataclasses.FrozenInstanceError):
        analysis.rotation = "promax"
    with pytest.raises(ValueError, match="read-only"):
        analysis.data.values[0] = 0


def test_a_statistic_is_computed_once_and_kept_out_of_copies(monkeypatch):
    analysis, calls, measure = dataclasses.replace(plain()), [], misfit.measure_gap
    monkeypatch.setattr(misfit, "measure_gap", lambda *args: calls.append(args) or measure(*args))
    size = len(pickle.dumps(analysis))
    analysis.correlation_gap().observed[:] = 0
    assert analysis.correlation_gap().observed.any() and len(calls) == 1
    assert len(pickle.dumps(analysis)) == size
    dataclasses.replace(analysis, level=0.9).correlation_gap()
    assert len(calls) == 2


def test_limits_stay_in_the_possible_range():
    """With three clusters, estimate ± t·error leaves it."""
    analysis = tbfa.analyze(B, RANKS, clusters=np.arange(200) % 3)
    estimates = dataclasses.replace(analysis, level=0.999).estimates()
    for name, least in (("loadings 0", -1), ("uniquenesses 0", 0)):
        estimate, error, low, high = (part.values for part in estimates[name])
        assert ((least <= low) & (low < estimate) & (estimate < high) & (high <= 1)).all()
    assert (estimate - stats.t.ppf(0.9995, 2) * error < 0).any()
    estimate, error, low, high = (part.values for part in plain().estimates()["loadings 1"])
    close(high - low, 2 * 1.96 * error, 0.02)


@pytest.mark.slow
def test_covariates_are_fitted_tested_and_remembered():
    analysis = adjusted()
    assert analysis.coefficients.labels[0] == ("wind", "season: q", "season: r")
    columns = np.c_[np.ones(200), pd.get_dummies(ABOUT, drop_first=True, dtype=float)]
    root = np.sqrt(analysis.outliers().weights)[:, None]
    expected = np.linalg.lstsq(root * columns, root * WINDY.values.reshape(200, 30))[0]
    close(analysis.coefficients.values.reshape(3, 30), expected[1:], 1e-5)
    frames = analysis.summary().to_frames()
    assert frames["covariates"]["df"].to_dict() == {"wind": 30, "season (against p)": 60}
    assert frames["covariates"]["p-value"].lt(0.01).tolist() == [True, False]
    assert frames["coefficients"].loc["wind; e, x", "coefficient"] == approx(
        expected[1, 7], rel=1e-4
    )
    assert analysis.log_prob().values.sum() == approx(analysis.fit.log_likelihood)
    close(analysis.log_prob(WINDY[::-1], ABOUT).values[::-1], analysis.log_prob().values, 1e-12)
    with pytest.raises(ValueError, match="need their covariates: wind, season"):
        analysis.factor_scores(WINDY[:50])
    calm, stormy = ({"wind": [wind], "season": ["p"]} for wind in (0, 40))
    empty = np.full((6, 5), np.nan)
    close(analysis.impute(empty, stormy).values.ravel(), expected[0] + 40 * expected[1], 1e-5)
    far = B[0] + 40 * analysis.coefficients.sel(covariate="wind")
    assert analysis.outliers(far, stormy).pvalues > analysis.outliers(B[0], calm).pvalues
    with pytest.raises(ValueError, match="gust"):
        tbfa.analyze(WINDY, RANKS, covariates=ABOUT.assign(gust=2 * ABOUT["wind"]))


@pytest.mark.slow
def test_two_analyses_are_compared():
    smaller = tbfa.analyze(WINDY, RANKS, covariates=ABOUT[["season"]])
    test = adjusted().compare(smaller, simulate=False)
    ratio = 2 * (adjusted().log_prob().values - smaller.log_prob().values).sum()
    assert (test.statistic, test.df) == (approx(ratio), 30)
    with pytest.raises(ValueError, match="same data"):
        adjusted().compare(plain())


@b_jumps
def test_a_saved_analysis_is_whole(tmp_path):
    analysis = dataclasses.replace(adjusted(), options={"key": np.uint32([0, 1])}).bootstrap(KEY, 5)
    tbfa.save(tmp_path / "a.npz", analysis)
    with jax.enable_x64(False):
        for copy in (tbfa.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(analysis))):
            assert str(copy.summary()) == str(analysis.summary())
            close(copy.log_prob(WINDY, ABOUT).values, analysis.log_prob().values, 1e-12)
            assert (copy.bootstrap(KEY, 5).resamples.nu == analysis.resamples.nu).all()


@pytest.mark.slow
@b_jumps
def test_the_bootstrap_agrees_with_the_sandwich_and_keeps_clusters_together():
    cases = plain().bootstrap(KEY, 100)
    for name in ("loadings 1", "uniquenesses 0", "mean"):
        resampled, sandwich = (a.estimates()[name].error.values for a in (cases, plain()))
        assert np.median(resampled / sandwich) == approx(1, abs=0.15)
    assert "bootstrap, 100 resamples of cases" in str(cases.summary())
    copies = np.repeat(B[:100], 2, 0)
    naive = tbfa.analyze(copies, RANKS)
    clustered = tbfa.analyze(copies, RANKS, clusters=[f"g{n // 2}" for n in range(200)])
    for resampled in (clustered.bootstrap(KEY, 60), naive.bootstrap(KEY, 100, block=6)):
        assert np.median(of_mean(resampled) / of_mean(naive)) == approx(2**0.5, abs=0.2)
    assert any("Independence is rejected" in note for note in naive.summary().notes)


@b_jumps
@pytest.mark.slow
def test_the_bootstrap_keeps_the_estimator():
    assert np.isinf(tbfa.analyze(B, RANKS, nu=np.inf).bootstrap(KEY, 3).resamples.nu).all()
    x = B + 500 * (np.arange(200) < 50)[:, None, None]
    trimmed = tbfa.analyze(x, estimator="trimmed").bootstrap(KEY, 5)
    assert trimmed.ranks == RANKS
    assert not trimmed.inliers[:50].any() and np.median(errors_of(trimmed)) < 0.15
    assert np.abs(trimmed.resamples.mean).max() < 10


def test_a_rotation_that_jumps_is_reported():
    angles = np.arange(6) * np.pi / 6  # no direction in this plane is simpler than another
    fan = tbfa.Mode(2 * np.c_[np.cos(angles), np.sin(angles)], np.ones(6))
    analysis = tbfa.analyze(simulate(TRUTH._replace(modes=(fan, TRUTH.modes[1])), 200), RANKS)
    assert "turned by more than 22.5°" in str(analysis.summary().notes)
    with pytest.warns(RuntimeWarning, match="rotation of row jumps"):
        assert analysis.bootstrap(KEY, 40).resamples.jumps[1] == 0
    # Two equal factors swap places between resamples, which is no jump.
    simple = tbfa.Mode(2 * np.repeat(np.eye(2), 3, 0), np.ones(6))
    analysis = tbfa.analyze(simulate(TRUTH._replace(modes=(simple, TRUTH.modes[1])), 200), RANKS)
    assert "turned by" not in str(analysis.summary().notes)
    ratios = errors_of(analysis.bootstrap(KEY, 100)) / errors_of(analysis)
    assert ratios.min() > 0.7 and ratios.max() < 1.4


def test_weights_are_remembered():
    counts = np.arange(200) % 3
    weighted = tbfa.analyze(CUBE, RANKS, weights=pd.Series(counts, WEEKS)[::-1])
    repeated = tbfa.analyze(
        np.repeat(B, counts, 0)[[*range(199), 0]], RANKS, weights=[1] * 199 + [0]
    )
    close(errors_of(weighted), errors_of(repeated), 1e-3)
    with pytest.warns(RuntimeWarning, match="sampling_weights"):
        tbfa.analyze(B, RANKS, weights=np.full(200, 1 / 200))
    assert tbfa.analyze(B, sampling_weights=np.full(200, 1 / 200)).ranks == RANKS


@pytest.mark.slow
def test_new_observations_get_honest_pvalues():
    truth = make_params((30, 30), (2, 2), np.inf)
    analysis, new = tbfa.analyze(simulate(truth, 40), (2, 2), nu=np.inf), simulate(truth, 1000, 2)
    assert 0.002 < (analysis.outliers(new).pvalues < 0.01).mean() < 0.025


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "mle"}, "estimator must"),
        ({"rotation": "varymax"}, "rotation must"),
        ({"rotation": "target"}, "that rotation needs one"),
        ({"clusters": np.ones(200)}, "one cluster"),
        ({"clusters": [1, 2]}, "each of 200"),
        ({"lags": -1}, "lags"),
        ({"lags": 2, "kind": "expected"}, "need the sandwich"),
        ({"weights": np.ones(200), "sampling_weights": np.ones(200)}, "not both"),
    ],
)
def test_bad_options_are_refused_before_the_fit(options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.analyze(B, RANKS, **options)


def test_plots_take_an_analysis():
    analysis = adjusted()
    weights = analysis.plot().axes[2].lines[0].get_ydata()
    close(weights, analysis.outliers().weights, 1e-12)
    assert plot.contributions(analysis, index="w7").get_title().endswith("week w7")
    panel = plot.residual_correlations(analysis).axes[0]
    expected = analysis.goodness_of_fit().residual_correlations[0]
    assert panel.images[0].get_array()[2, 1] == expected[3, 1]
    assert (panel.get_yticklabels()[2].get_text(), panel.get_xticklabels()[1].get_text()) == (
        "c",
        "e",
    )
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("other", [B[:, ::-1], B[:, :, [1, 0, 2, 3, 4]], B * 1.01, B[:100]])
def test_summary_sees_that_x_is_not_what_was_fitted(other):
    with pytest.warns(RuntimeWarning, match="not the data that were fitted"):
        frames = tbfa.summary(fit_of_b(), other).to_frames()
    assert "tests" not in frames
    assert frames["fit"].loc["standard errors", "value"] == "expected information"


def test_track_records_in_their_own_units():
    data = tbfa.io.read(data_file("track_men_1984.csv"), obs="country")
    seconds = data.values * [1, 1, 1, 60, 60, 60, 60, 60]
    frames = tbfa.summary(
        tbfa.fit(seconds, 2), seconds, rotation="promax", standardized=True
    ).to_frames()
    assert frames["correlations 0"].loc["factor 1", "factor 2"] == approx(0.66, abs=0.01)
    assert frames["mode 0"][["factor 1", "factor 2"]].abs().max(axis=None) < 1.1


@pytest.mark.slow
def test_serology_is_rejected_in_plain_words_in_any_order():
    data = tbfa.datasets.load_serology()
    summary, cube = (
        tbfa.analyze(data, (2, 3)).summary(),
        xr.DataArray(data.values, list(zip(data.dims, map(list, data.labels), strict=True))),
    )
    other = tbfa.analyze(cube.roll(antigen=2, roll_coords=True), (2, 3)).summary()  # S2 first
    close(other.to_frames()["mode 1"].values, summary.to_frames()["mode 1"].values, 1e-3)
    statistics = summary.to_frames()["tests"]["statistic"]
    assert statistics["rank of antigen"] == approx(257.8, rel=0.01)
    for words in ("Rank 2 is rejected for antigen", "Separability is rejected", "may be too small"):
        assert any(words in note for note in summary.notes)


def test_a_loading_that_a_heywood_case_pins_has_no_error():
    rng = np.random.default_rng(0)
    factor, noise = rng.normal(size=(300, 1)), rng.normal(size=(300, 3))
    x = np.column_stack([factor, factor + noise[:, :1], factor - noise[:, :1] + noise[:, 1:2]])
    errors = tbfa.analyze(x, 1, nu=np.inf, n_starts=1).estimates()["loadings 0"].error.values
    assert np.isnan(errors[0, 0]) and (errors[1:] > 0.01).all()


@pytest.mark.slow
def test_a_small_level_that_is_centred_on_one_member_is_named():
    data = tbfa.datasets.load_serology()
    status = [label.split()[1] for label in data.labels[0]]
    analysis = tbfa.analyze(data, (2, 3), covariates={"status": status}, n_starts=1)
    mild = analysis.outliers(data).distances[np.equal(status, "Mild")]
    assert np.sort(mild)[0] < 1 and np.sort(mild)[1] > 100
    (note,) = (note for note in fit_notes(analysis) if "rest on" in note)
    assert "43 Mild" in note and not any("rest on" in note for note in fit_notes(adjusted()))
