"""Analyses with joint factors and scales, and shrunk ones."""

import dataclasses
import functools
import json
import pickle

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.cli.json_output import as_json
from tbfa_jax.cli.main import main
from tbfa_jax.fitting.joint import joint_errors
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    close,
    dense_log_prob,
    dense_scatter,
    extended,
    make_params,
    simulate,
    with_holes,
)

X = simulate(extended(TRUTH, 2), 200)
NEW = simulate(extended(TRUTH, 2), 200, seed=2)


@functools.cache
def analysis():
    return tbfa.analyze(X, RANKS, joint=2)


@pytest.mark.slow
def test_the_maps_and_shares_rebuild_the_fitted_scatter():
    estimates, params = analysis().estimates(), analysis().params
    deviations = np.sqrt(np.diag(dense_scatter(params)))
    maps, joint = (
        estimates["joint loadings"].estimate.values.reshape(2, 30),
        params.joint.reshape(2, 30),
    )
    close(maps.T @ maps, joint.T @ joint / np.outer(deviations, deviations), 1e-9)
    rows, columns = (estimates[f"loadings {k}"].estimate.values for k in range(2))
    left = 1 - (maps**2).sum(0)
    common = left * (np.kron(rows, columns) ** 2).sum(1)
    parts = [*(maps**2).mean(1), 1 - left.mean(), common.mean(), (left - common).mean()]
    close(estimates["shares"].estimate.values, np.array(parts), 1e-9)
    solved = np.linalg.solve(dense_scatter(params), (X - params.mean).reshape(200, 30).T)
    close(analysis().joint_scores().values, (maps * deviations @ solved).T, 1e-8)
    close(analysis().log_prob(NEW).values, dense_log_prob(params, NEW), 1e-10)


@pytest.mark.slow
def test_the_summary_frames_and_json_hold_the_joint_part():
    text, frames = str(analysis().summary()), analysis().to_frames()
    for words in ("2 joint factors", "Joint factor 2:", "of what remains", "no tests of fit"):
        assert words in text
    assert len(frames["joint"]) == 60 and frames["joint"]["error"].gt(0).all()
    close(frames["scores"]["joint factor 2"].values, analysis().joint_scores().values[:, 1], 1e-12)
    assert np.shape(json.loads(as_json(analysis(), {}))["joint"]) == (2, 6, 5)


@pytest.mark.slow
def test_the_errors_agree_with_resamples_which_are_saved(tmp_path):
    # Random loadings have no simple structure, so their rotation would jump between resamples.
    rows = tbfa.Mode(np.repeat(1.5 * np.eye(2), 3, 0), np.ones(6))
    owners = np.random.default_rng(0).permutation(30).reshape(6, 5) % 2
    truth = extended(TRUTH._replace(modes=(rows, TRUTH.modes[1])), 2)
    truth = truth._replace(joint=2.5 * np.stack([owners, 1 - owners]))
    plain = tbfa.analyze(simulate(truth, 200), RANKS, joint=2)
    again = plain.bootstrap(jax.random.key(0), 40)
    expected, actual = plain.estimates(), again.estimates()
    for name in ("joint loadings", "loadings 0", "loadings 1", "shares", "scales", "mean"):
        ratio = np.median(actual[name].error.values / expected[name].error.values)
        assert 0.8 < ratio < 1.3, name
    tbfa.save(tmp_path / "a.npz", again)
    for copy in (tbfa.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(again))):
        assert str(copy.summary()) == str(again.summary())
    (page,) = again.export(tmp_path / "a.html")
    assert "Each joint factor" in page.read_text()


@pytest.mark.slow
def test_auto_finds_the_joint_factors_and_none_in_separable_data(tmp_path):
    assert tbfa.analyze(B, RANKS, joint="auto").joint_choice.joint == 0
    tbfa.save(tmp_path / "a.npz", tbfa.analyze(X, RANKS, joint="auto"))
    chosen = tbfa.load(tmp_path / "a.npz")
    assert chosen.options["joint"] == 2
    assert chosen.fit.log_likelihood == pytest.approx(analysis().fit.log_likelihood, abs=0.01)
    assert list(chosen.to_frames()["candidates"]["joint factors"]) == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_covariates_clusters_holes_and_an_unstructured_mode():
    z = np.random.default_rng(0).normal(5, 1, 150)
    x = simulate(extended(make_params((3, 5), (1, 1)), 2), 150) + z[:, None, None]
    x = np.concatenate([with_holes(x[:20]), x[20:]])
    # Copies within a cluster tell nothing new, so they leave the errors about as they are.
    once, twice = (
        tbfa.analyze(
            np.repeat(x, n, 0),
            (2, 1),
            joint=2,
            rotation="oblimin",
            covariates=np.repeat(z, n),
            clusters=np.repeat(np.arange(150), n) if n > 1 else None,
        )
        for n in (1, 2)
    )
    expected, actual = once.estimates(), twice.estimates()
    for name in ("coefficients", "mean", "joint loadings", "correlations 0"):
        close(actual[name].estimate.values, expected[name].estimate.values, 1e-2)
        assert np.median(actual[name].error.values) == pytest.approx(
            np.median(expected[name].error.values), rel=0.25
        )
    frames = once.to_frames()
    assert frames["covariates"]["p-value"][0] < 1e-3
    assert "joint" in set(frames["correlations"]["mode"])
    assert once.factor_scores().shape == (150, 3, 1)


@pytest.mark.slow
def test_a_large_model_says_why_it_has_no_errors(monkeypatch):
    monkeypatch.setattr(joint_errors, "MOST_PARAMETERS", 100)
    fresh = dataclasses.replace(analysis())
    assert any("gives standard errors at any size" in note for note in fresh.summary().notes)
    assert np.isnan(fresh.estimates()["joint loadings"].error.values).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tbfa.analyze(X, RANKS, joint=1, estimator="trimmed"), "estimator='trimmed'"),
        (lambda: tbfa.analyze(X, joint="auto", estimator="cellwise"), "estimator='cellwise'"),
        (lambda: tbfa.analyze(X, RANKS, joint="all"), "joint, unless 'auto'"),
        (lambda: tbfa.analyze(X[:, 0], 1, joint=1), "For vectors"),
        (lambda: analysis().goodness_of_fit(), "assume a separable scatter"),
        (lambda: analysis().goodness_of_fit(jax.random.key(0)), "assume a separable scatter"),
        (lambda: analysis().compare(analysis()), "Likelihood-ratio"),
        (lambda: analysis().factor_scores(method="bartlett"), "Bartlett"),
        (lambda: tbfa.monte_carlo(jax.random.key(0), TRUTH, 200, 2, joint=1), "takes no joint"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_shrunk_analysis_predicts_with_the_shrunk_scatter(tmp_path):
    plain = tbfa.analyze(X, RANKS)
    tbfa.save(tmp_path / "a.npz", plain.shrunk())
    shrunk, holes = tbfa.load(tmp_path / "a.npz"), with_holes(NEW, 0.1)
    close(shrunk.log_prob(NEW).values, dense_log_prob(shrunk.shrunk_params, NEW), 1e-9)
    assert shrunk.log_prob(NEW).values.mean() > plain.log_prob(NEW).values.mean() + 1
    first, second = (np.abs(a.impute(holes).values - NEW).mean() for a in (shrunk, plain))
    assert first < second
    assert 0.02 < (shrunk.outliers(NEW).pvalues < 0.05).mean() < 0.1
    with pytest.warns(RuntimeWarning, match="these very observations"):
        shrunk.outliers()
    assert analysis().shrunk().log_prob(NEW).values.mean() > shrunk.log_prob(NEW).values.mean()


@pytest.mark.slow
def test_the_transformer_appends_the_joint_scores():
    model = pytest.importorskip("tbfa_jax.sklearn").TBFA(RANKS, joint=2)
    scores = model.fit_transform(X)
    assert scores.shape == (200, 4) == (200, len(model.get_feature_names_out()))
    close(model.inverse_transform(scores), tbfa.reconstruct(model.params_, X), 1e-9)
    assert 200 * model.score(X) == pytest.approx(analysis().fit.log_likelihood, abs=0.01)


@pytest.mark.slow
def test_the_command_takes_joint(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    words = ["--ranks", "2,1", "--joint", "2", "--save", str(tmp_path / "fit.npz")]
    assert main(["fit", str(tmp_path / "x.npy"), *words]) == 0
    assert "Joint factor 2:" in capsys.readouterr().out
    close(tbfa.load(tmp_path / "fit.npz").params, analysis().params, 1e-6)
