"""A mode too short for factors, such as the occasions of a pre/post design."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.model.unstructured import scores_by_variable
from tests.helpers import TRUTH, approx, close, dense_scatter, make_params, simulate, with_holes

N, RHO = 200, 0.6
OCCASIONS = tbfa.Mode(np.full((2, 1), RHO**0.5), np.full(2, 1 - RHO))
X = simulate(tbfa.Params(np.zeros((2, 5)), (OCCASIONS, TRUTH.modes[1]), np.inf), N)
LABELS = {"occasion": ["pre", "post"], "item": list("abcde")}


@functools.cache
def analysis():
    return tbfa.analyze(X, labels=LABELS, nu=np.inf, kind="expected", tol=1e-10)


@pytest.mark.slow
def test_the_search_finds_the_correlation_of_two_occasions():
    fitted = analysis()
    assert fitted.ranks == (1, 1) and set(fitted.selection.table["ranks"][:, 0]) == {0, 1}
    assert fitted.fit.bic == approx(fitted.selection.table["bic"].min(), abs=1e-4)
    estimates = fitted.estimates()
    assert "loadings 0" not in estimates
    r, error = (part.values[0, 1] for part in estimates["correlations 0"][:2])
    # Whitened by the items' scatter, the columns are 5N independent pairs.
    white = (X - X.mean(0)) @ np.linalg.cholesky(np.linalg.inv(fitted.params.modes[1].scatter()))
    assert r == approx(np.corrcoef(white[:, 0].ravel(), white[:, 1].ravel())[0, 1], abs=1e-5)
    assert error == approx((1 - r**2) / np.sqrt(5 * N), rel=1e-4)
    assert f"pre with post {r:.3f} ({error:.3f})" in " ".join(str(fitted.summary()).split())


@pytest.mark.slow
def test_the_chosen_ranks_can_be_given_and_the_offer_can_be_declined():
    again = tbfa.analyze(X, analysis().ranks, nu=np.inf)
    assert again.fit.bic == approx(analysis().fit.bic, abs=1e-2)
    assert tbfa.analyze(X, candidates=[[0, 1], range(3)], nu=np.inf).ranks == (1, 1)
    assert tbfa.analyze(X, isotropic=False, nu=np.inf).ranks == (0, 1)
    asked = tbfa.analyze(X, (1, 1), isotropic=(True, False), nu=np.inf)
    assert asked.factor_scores().shape == (N, 1, 1) and "loadings 0" in asked.estimates()
    with pytest.raises(ValueError, match="Rank 1 with isotropic=True"):
        tbfa.fit(X, (1, 1))


@pytest.mark.parametrize("method", ["regression", "bartlett"])
def test_each_occasion_has_the_scores_of_dense_algebra(method):
    params = make_params((3, 5), (2, 1), isotropic=(0,))
    x = with_holes(simulate(params, 8), 0.1)
    occasions, scatter = np.asarray(params.modes[0].scatter()), dense_scatter(params)
    loadings = np.kron(np.eye(3), params.modes[1].loadings)
    scores = scores_by_variable(params, x, (np.eye(2), np.eye(1)), (0,), method)
    for score, residual in zip(scores, (x - np.asarray(params.mean)).reshape(8, -1), strict=True):
        seen = ~np.isnan(residual)
        weights = np.linalg.solve(scatter[np.ix_(seen, seen)], loadings[seen]).T
        back = occasions if method == "regression" else np.linalg.inv(weights @ loadings[seen])
        unit = np.sqrt(np.trace(occasions) / 3)
        close(score.ravel(), back @ weights @ residual[seen] / unit, 1e-9)


@pytest.mark.slow
def test_scores_exports_plots_resamples_and_files_show_the_occasions(tmp_path):
    tbfa.save(tmp_path / "a.npz", analysis().bootstrap(jax.random.key(0), 60))
    fitted = tbfa.load(tmp_path / "a.npz")
    formula, resampled = (a.estimates()["correlations 0"] for a in (analysis(), fitted))
    assert resampled.error.values[0, 1] == approx(formula.error.values[0, 1], rel=0.3)
    scores, frames = fitted.factor_scores(), fitted.to_frames()
    assert scores.dims[1:] == ("occasion", "item factor") and scores.labels[1] == ("pre", "post")
    close(frames["scores"]["occasion post × item factor 1"].to_numpy(), scores.values[:, 1, 0], 0)
    assert set(frames["loadings"]["mode"]) == {"item"}
    assert frames["correlations"]["estimate"][1] == resampled.estimate.values[0, 1]
    assert "occasion correlations" in [ax.get_title() for ax in fitted.plot().axes]
    close(
        tbfa.plot.factor_scores(fitted).axes[1].lines[0].get_ydata(), scores.values[:, 1, 0], 1e-9
    )
    assert tbfa.plot.bic_grid(fitted).get_yticklabels()[-1].get_text() == "unstructured"
    plt.close("all")
    for name in ("a.html", "a.tex"):
        assert "pre with post" in fitted.export(tmp_path / name)[0].read_text()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["trimmed", "cellwise"])
def test_robust_estimators_get_the_offer(estimator):
    correlations = tbfa.analyze(X, estimator=estimator).estimates()["correlations 0"]
    assert correlations.estimate.values[0, 1] == approx(RHO, abs=0.06)
