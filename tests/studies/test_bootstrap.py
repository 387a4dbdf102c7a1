import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.studies import resampling
from tests.helpers import RANKS, TRUTH, B, approx, simulate

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_fixed_nu_stays_fixed_and_another_model_is_noticed():
    gaussian, fixed = (tbfa.fit(B, RANKS, nu=nu) for nu in (np.inf, 30.0))
    assert np.isinf(tbfa.bootstrap(KEY, gaussian.params, B, 25).estimates.nu).all()
    assert (tbfa.bootstrap(KEY, fixed, B, 25).estimates.nu == 30).all()
    with pytest.warns(RuntimeWarning, match="another model"):
        tbfa.bootstrap(KEY, fixed.params, B, 25)


@pytest.mark.slow
def test_a_trimmed_fit_is_trimmed_again():
    x = B + 500 * (np.arange(200) < 50)[:, None, None]
    trimmed = tbfa.fit_trimmed(x, RANKS)
    low, high = tbfa.bootstrap(KEY, trimmed, x, 10).intervals(0.9)
    for limit in (low, high):
        assert np.abs(limit.modes[1].loadings - trimmed.params.modes[1].loadings).max() < 1


def test_a_first_variable_that_hardly_loads_does_not_widen_the_intervals():
    col, row = TRUTH.modes
    x = simulate(
        TRUTH._replace(modes=(col._replace(loadings=col.loadings.at[0].set(0.01)), row)), 200
    )
    study = tbfa.bootstrap(KEY, tbfa.fit(x, RANKS), x, 50)
    low, high = (limit.modes[0].loadings for limit in study.intervals(0.9))
    # No rotation changes the length of a row, so its spread is the yardstick.
    lengths = np.linalg.norm(study.estimates.modes[0].loadings, axis=2)
    assert np.median(high - low) < 1.5 * np.median(np.ptp(np.quantile(lengths, [0.05, 0.95], 0), 0))


def test_draws_give_the_variance_of_a_mean():
    rng, ones = np.random.default_rng(0), np.ones(600)
    x, groups = np.convolve(rng.normal(size=603), np.ones(4), "valid"), np.arange(600) // 100
    x -= x.mean()
    lagged = [(1 - abs(k) / 6) * (x @ np.roll(x, k)) for k in range(-5, 6)]
    for draw, variance in [
        (resampling.draw_cases(ones), x.var() / 600),
        (resampling.draw_cases(4 * ones), x.var() / 2400),
        (resampling.draw_clusters(groups, ones), x.reshape(6, -1).mean(1).var(ddof=1) / 6),
        (resampling.draw_blocks(6, ones), sum(lagged) / 600**2),
    ]:
        means = [np.average(x, weights=draw(rng)) for _ in range(4000)]
        assert np.var(means) == approx(variance, rel=0.07)
