"""A `Study` and an `Experiment` have one set of measures, whose Monte Carlo errors are right."""

import jax
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax.studies.measures import spread_and_error
from tests.helpers import TRUTH, approx


def test_a_study_and_an_experiment_summarise_the_same_replicates_alike():
    count, true_value, error = 50, float(TRUTH.mean[0, 0]), 0.8

    def generate(key):
        return true_value + jax.random.laplace(key)

    methods = {"m": lambda x: {"cell": x, "cell_error": error}}
    experiment = tbfa.experiment(0, {}, generate, methods, count)
    row = experiment.summary(true_value).to_frames()["estimates"].iloc[0]

    truth = jax.device_get(tbfa.identify(TRUTH))
    estimates = jax.tree.map(lambda leaf: np.stack([leaf] * count), truth)
    estimates.mean[:, 0, 0] = experiment.outputs("m")["cell"]
    errors = jax.tree.map(lambda leaf: np.full_like(leaf, error), estimates)
    status = np.zeros(count, int)
    study = tbfa.Study(truth, estimates, errors, status, np.zeros(count), None, np.True_)
    summary = study.summary()

    assert 0 < row["coverage"] < 1
    names = {"bias": "bias", "rmse": "RMSE", "spread": "empirical error", "coverage": "coverage"}
    for name, column in names.items():
        assert summary[name][0] == approx(row[column], rel=1e-10), name
        assert summary[f"{name}_error"][0] == approx(row[f"{column} Monte Carlo error"], rel=1e-10)


@pytest.mark.parametrize("law", [stats.norm, stats.expon, stats.uniform])
def test_the_error_of_a_spread_is_its_deviation_over_studies_whatever_the_tails(law):
    """s/√(2(n − 1)) would be half of it for the exponential, and 1.6 times it for the uniform."""
    spreads, errors = spread_and_error(law.rvs(size=(1000, 2000), random_state=0))
    assert errors.mean() == approx(spreads.std(), rel=0.06)


def test_a_spread_leaves_out_failures_and_a_constant_has_none():
    values = np.array([1.0, 4.0, 2.0, 8.0])
    np.testing.assert_allclose(
        spread_and_error(np.append(values, np.nan)), spread_and_error(values)
    )
    assert spread_and_error(np.ones(5)) == (0, 0)
    assert np.isnan(spread_and_error(values[:1])).all()
