import jax
import numpy as np
import pytest
from scipy.linalg import null_space

import tbfa_jax as tbfa
from tests.helpers import TRUTH, B

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fc", "oc", "both"])
def test_outliers_lie_in_their_subspace(kind):
    x = tbfa.contaminate(KEY, TRUTH, B, 0.2, kind, 1e7, 1.1e7)
    assert len(x) == 250 and (x[:200] == B).all()
    loadings = [np.asarray(mode.loadings) for mode in TRUTH.modes]
    inside = np.linalg.pinv(loadings[0]) @ x[200:] @ np.linalg.pinv(loadings[1]).T
    outside = null_space(loadings[0].T).T @ x[200:] @ null_space(loadings[1].T)
    size = np.sqrt((outside**2).mean((1, 2)))
    for values, shifted in ((inside, kind != "oc"), (size, kind != "fc")):
        assert np.abs(values - (1.05e7 if shifted else 0)).max() < (0.051e7 if shifted else 100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1.0, "fc", 0, 1), "fraction"), ((0.1, "FC", 0, 1), "kind"), ((0.1, "oc", 2, 1), "exceed")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tbfa.contaminate(KEY, TRUTH, B, *arguments)
