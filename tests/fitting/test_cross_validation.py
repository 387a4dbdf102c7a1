"""`criterion="cv"`, against fits of the folds one by one and SciPy's density."""

import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.fitting.joint.choice import choose_joint
from tests.helpers import RANKS, TRUTH, B, dense_log_prob, extended, simulate

CANDIDATES = [range(3), [1]]
BLOCKS = np.arange(200) // 40


def by_hand(folds, weights):
    total = 0
    for held in folds == np.unique(folds)[:, None]:
        params = tbfa.fit(B, RANKS, weights=weights * ~held).params
        total -= 2 * weights[held] @ dense_log_prob(params, B[held])
    return total


def test_cv_is_the_deviance_of_held_out_clusters():
    clusters, weights = np.arange(200) % 3, 1.0 + np.arange(200) % 2
    selection = tbfa.select(B, CANDIDATES, criterion="cv", clusters=clusters, weights=weights)
    assert selection.ranks == RANKS and "cv" in str(selection)
    assert selection.table["cv"][-1] == pytest.approx(by_hand(clusters, weights), abs=0.1)


def test_a_series_is_held_out_in_blocks():
    selection = tbfa.select(B, CANDIDATES, criterion="cv", ordered=True)
    assert selection.table["cv"][-1] == pytest.approx(by_hand(BLOCKS, np.ones(200)), abs=0.1)


def test_an_analysis_takes_its_folds_from_its_clusters_or_its_dates():
    options = {"criterion": "cv", "candidates": CANDIDATES}
    clusters = np.arange(200) % 3
    deviance = tbfa.analyze(B, clusters=clusters, **options).selection.table["cv"][-1]
    assert deviance == pytest.approx(by_hand(clusters, np.ones(200)), abs=0.1)
    order = np.random.default_rng(0).permutation(200)
    dates = tuple(map(str, np.datetime64("2020-01-01") + np.timedelta64(1, "D") * order))
    labels = (dates, tuple("abcdef"), tuple("vwxyz"))
    shuffled = tbfa.io.LabelledArray(B[order], ("day", "row", "column"), labels)
    deviance = tbfa.analyze(shuffled, **options).selection.table["cv"][-1]
    assert deviance == pytest.approx(by_hand(BLOCKS, np.ones(200)), abs=0.1)


@pytest.mark.slow
def test_cv_finds_the_joint_factors():
    x = simulate(extended(TRUTH, 2), 200)
    _, choice = choose_joint(x, RANKS, criterion="cv", ordered=True)
    assert choice.joint == 2
    total = 0
    for held in np.arange(5)[:, None] == BLOCKS:
        params = tbfa.fit_extended(x, RANKS, 2, weights=1.0 * ~held).params
        total -= 2 * dense_log_prob(params, x[held]).sum()
    assert choice.table["cv"][2] == pytest.approx(total, abs=0.5)


def test_what_cv_cannot_do_is_named():
    with pytest.raises(ValueError, match="go with criterion='cv'"):
        tbfa.select(B, clusters=BLOCKS)
    with pytest.raises(ValueError, match="does not offer criterion='cv'"):
        tbfa.select_ranks(B, criterion="cv")
    x = B.copy()
    x[40:, 0] = 0  # a row that varies in the first block alone
    x[:40, 1] = 0
    with pytest.raises(ValueError, match="No candidate has a sound fit"):
        tbfa.select(x, CANDIDATES, criterion="cv", ordered=True)
