"""What holds for every registered estimator, so that a new one is tested without a word here."""

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.fitting.estimator import ESTIMATORS, make_estimator
from tests.helpers import RANKS, TRUTH, B, close

each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
KEY = jax.random.key(0)


def test_an_estimator_is_a_value():
    def made(**options):
        return make_estimator("ml", [2, 1], {"init": TRUTH, "key": KEY, "tol": None} | options)

    assert len({made(), made(), made(nu=3.0), made(nu=4.0), made(isotropic=[True, False])}) == 4
    assert jax.tree.structure(made(nu=3.0)) == jax.tree.structure(made(nu=4.0))


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="no option 'groups'"):
        tbfa.analyze(B, RANKS, groups=np.arange(200) % 2)
    with pytest.raises(TypeError, match="no option 'keep'"):
        tbfa.monte_carlo(KEY, TRUTH, 200, 2, keep=0.6)


@pytest.mark.slow
@each_estimator
def test_the_coefficients_are_those_of_the_regression_on_what_was_kept(name):
    z = np.linspace(-1, 1, 200)[:, None]
    x = B + 3 * z[:, :, None]
    outcome = jax.device_get(make_estimator(name, RANKS, {})(x, covariates=z))
    weights = outcome.kept_weights(None)
    again = tbfa.fit_regression(outcome.kept_cells(x), z, RANKS, weights=weights)
    close(outcome.coefficients, again.coefficients, 1e-3)
    assert outcome.fit.n_obs == again.fit.n_obs  # or `inliers` misses what was set aside
    assert abs(outcome.coefficients.mean() - 3) < 0.3


@pytest.mark.slow
@each_estimator
def test_a_study_gives_what_the_estimator_gives_alone(name):
    study = tbfa.monte_carlo(KEY, TRUTH, 200, 2, estimator=name)
    alone = make_estimator(name, RANKS, {})(tbfa.sample(jax.random.fold_in(KEY, 1), TRUTH, 200))
    close(study.estimates.mean[1], alone.params.mean, 1e-4)
    assert np.isfinite(study.standard_errors.mean).all()


@pytest.mark.slow
@each_estimator
def test_an_analysis_is_saved_whole(name, tmp_path):
    analysis = tbfa.analyze(B, RANKS, estimator=name)
    tbfa.save(tmp_path / "analysis.npz", analysis)
    assert str(tbfa.load(tmp_path / "analysis.npz").summary()) == str(analysis.summary())


def test_summary_and_analyze_agree_on_a_trimmed_fit():
    x = B + 500 * (np.arange(200) < 70)[:, None, None]
    trimmed, analysis = tbfa.fit_trimmed(x, RANKS), tbfa.analyze(x, RANKS, estimator="trimmed")
    assert str(tbfa.summary(trimmed, x, standardized=True)) == str(analysis.summary())
    uniquenesses = tbfa.summary(trimmed, x).to_frames()["mode 1"]["uniqueness"]
    close(uniquenesses.to_numpy(), trimmed.params.modes[1].uniquenesses, 1e-12)
    unfinished = trimmed._replace(status=np.int32(tbfa.Status.MAX_ITER))
    assert tbfa.summary(unfinished, x).to_frames()["fit"].loc["status", "value"] == "MAX_ITER"


@pytest.mark.slow
def test_sampling_weights_count_the_observations_that_were_kept():
    x, weights = B + 500 * (np.arange(200) < 70)[:, None, None], 1.0 + np.arange(200) % 5
    analysis = tbfa.analyze(x, RANKS, estimator="trimmed", sampling_weights=weights)
    kept = weights * analysis.inliers
    kept *= kept.sum() / (kept**2).sum()
    close(analysis.fit.n_obs, kept.sum(), 1e-12)
    close(analysis.fit.log_likelihood, tbfa.log_likelihood(analysis.fit.params, x, kept), 1e-10)
