import jax
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tbfa_jax as tbfa
from tbfa_jax.sklearn import TBFA
from tests.helpers import RANKS, TRUTH, B, approx, close, dense_log_prob, fit_of_b


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_estimator_checks():
    results = check_estimator(TBFA(), on_fail=None)
    assert len(results) > 40
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]


def test_methods_equal_the_functions():
    flat = B.reshape(200, 30)
    model = TBFA(RANKS, shape=(6, 5)).fit(flat)
    assert model.score(flat) == approx(fit_of_b().log_likelihood / 200, abs=1e-6)
    close(model.score_samples(flat), dense_log_prob(model.params_, B), 1e-10)
    rebuilt = model.inverse_transform(model.transform(flat))
    close(rebuilt, tbfa.reconstruct(model.params_, B).reshape(200, 30), 1e-10)
    with pytest.raises(ValueError, match="do not fit"):
        model.transform(B.transpose(0, 2, 1))


def test_score_counts_weights_as_repeats():
    model, counts = TBFA(RANKS).fit(B), np.arange(200) % 3
    repeated = np.repeat(B, counts, 0)
    assert model.score(B, sample_weight=counts) == approx(model.score(repeated), rel=1e-12)
    for weights, message in [(counts[1:], "shape"), (-counts, "negative"), (0 * counts, "zero")]:
        with pytest.raises(ValueError, match=message):
            model.score(B, sample_weight=weights)


def test_random_state(monkeypatch):
    def key_from(random_state):
        TBFA(RANKS, random_state=random_state).fit(B)
        return jax.random.key_data(keys.pop()).tolist()

    keys = []
    monkeypatch.setattr(
        "tbfa_jax.sklearn.fit", lambda *_, key, **options: keys.append(key) or fit_of_b()
    )
    assert key_from(7) == jax.random.key_data(jax.random.key(7)).tolist()
    state = np.random.RandomState(0)
    assert key_from(np.random.RandomState(0)) == key_from(state) != key_from(state)
    assert key_from(None) != key_from(None)
    with pytest.raises(ValueError, match="random_state"):
        key_from("seed")


def test_pipeline_and_grid_search():
    search = GridSearchCV(TBFA(RANKS), {"nu": [4.0, np.inf]}, cv=3).fit(B)
    assert search.best_params_ == {"nu": 4.0}
    target = np.asarray(tbfa.factor_scores(TRUTH, B))[:, 0, 0]
    pipeline = make_pipeline(StandardScaler(), TBFA(RANKS, shape=(6, 5)), Ridge())
    assert pipeline.fit(B.reshape(200, 30), target).score(B.reshape(200, 30), target) > 0.9


def test_scikit_learns_own_warning_error_and_scalar_weight():
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        TBFA(ranks=(2, 1), max_iter=1).fit(B)
    estimator = TBFA(ranks=(2, 1)).fit(B, sample_weight=2)
    assert estimator.result_.n_obs == 400
    with pytest.raises(ValueError, match="limit"):
        estimator.set_params(ranks=(9, 9)).fit(B)
    with pytest.raises(NotFittedError):
        estimator.transform(B)
