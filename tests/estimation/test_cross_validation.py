"""`criterion="cv"`, against fits of the folds one by one and SciPy's density."""

import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, B, dense_log_prob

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
    found = tbfa.select(B, CANDIDATES, criterion="cv", clusters=clusters, weights=weights)
    assert found.ranks == RANKS and "cv" in str(found)
    assert found.table["cv"][-1] == pytest.approx(by_hand(clusters, weights), abs=0.1)


def test_a_series_is_held_out_in_blocks():
    found = tbfa.select(B, CANDIDATES, criterion="cv", ordered=True)
    assert found.table["cv"][-1] == pytest.approx(by_hand(BLOCKS, np.ones(200)), abs=0.1)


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
