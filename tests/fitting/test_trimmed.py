import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from benchmarks.designs import SITUATIONS, convergence_design
from benchmarks.trimming import draws, leading_axis
from tbfa_jax.fitting.robust.cutoffs import consistency
from tests.helpers import RANKS, TRUTH, B, approx, with_holes

DESIGN = convergence_design()
CLEAN = DESIGN.draw(np.random.default_rng(0), 1000)


def error(params):
    return tbfa.scatter_error(params, DESIGN.params())


def trim(x, weights=1.0, **options):
    """One program serves all: a sample is padded to 1000 observations, with weights of zero."""
    padded = np.concatenate([x, CLEAN[len(x) :]])
    weights = np.where(np.arange(1000) < len(x), weights, 0.0)
    result = jax.device_get(tbfa.fit_trimmed(padded, (3, 3), weights=weights, **options))
    return result._replace(inliers=result.inliers[: len(x)])


def fit_with(outliers):
    result = trim(np.concatenate([CLEAN[:600], outliers]))
    assert result.converged and result.inliers[:600].mean() > 0.99
    return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fc", "oc", "both"])
def test_the_papers_scenarios_at_forty_percent(kind):
    for low, high in SITUATIONS.values():
        x = tbfa.contaminate(jax.random.key(0), DESIGN.params(), CLEAN[:600], 0.4, kind, low, high)
        assert error(fit_with(x[600:]).params) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("shift", [2.0, 5.0, 100.0])
def test_a_tight_cluster(shift):
    rng = np.random.default_rng(1)
    result = fit_with(shift * CLEAN[-1] + 0.01 * rng.normal(size=(400, 10, 10)))
    assert error(result.params) < 0.1 and not result.inliers[600:].any()


@pytest.mark.parametrize("same_cell", [True, False])
@pytest.mark.slow
def test_one_bad_cell_in_many_observations(same_cell):
    outliers = CLEAN[600:].reshape(400, 100).copy()
    outliers[np.arange(400), 37 if same_cell else np.arange(400) % 100] += 30
    result = fit_with(outliers.reshape(400, 10, 10))
    assert error(result.params) < 0.1 and not result.inliers[600:].any()


@pytest.mark.slow
@pytest.mark.parametrize("nu", [3.0, np.inf])
def test_little_is_lost_on_clean_data(nu):
    design = convergence_design(nu=nu)
    samples = [design.draw(np.random.default_rng(seed), 1000) for seed in range(4)]
    trimmed, plain = (
        [trim(x).params for x in samples],
        [tbfa.fit(x, (3, 3)).params for x in samples],
    )
    assert sum(map(error, trimmed)) < 1.3 * sum(map(error, plain))
    for of_trimmed, of_plain in zip(trimmed, plain, strict=True):
        assert 1 / of_trimmed.nu == approx(1 / of_plain.nu, rel=0.08, abs=1e-3)


@pytest.mark.parametrize(
    ("nu", "shifts"),
    [(6, [30] * 100), (3, [100] * 200), (3, [30] * 10), (3, [40, -40] * 60)],
    ids=["a fifth", "two fifths", "ten", "two clusters"],
)
def test_a_cluster_is_no_tail(nu, shifts):
    x, count = draws(DESIGN._replace(nu=nu), 500, 1)[0], len(shifts)
    x[:count] += np.multiply.outer(shifts, leading_axis(DESIGN))
    result = trim(x)
    assert result.converged and error(result.params) < 0.12
    assert not result.inliers[:count].any() and result.inliers[count:].mean() > 0.99


def test_a_resample_has_no_clusters():
    x = draws(DESIGN._replace(nu=3.0), 300, 1)[0]
    assert trim(x[np.random.default_rng(0).integers(300, size=300)]).inliers.mean() > 0.98


@pytest.mark.slow
def test_clean_small_samples_are_kept():
    assert np.mean([trim(x).inliers for x in draws(DESIGN, 30, 8)]) > 0.99
    wide = draws(convergence_design(30, 30), 40, 2)
    assert np.mean([tbfa.fit_trimmed(x, (3, 3)).inliers for x in wide]) > 0.99


def test_a_small_sample_still_loses_its_outliers():
    x = CLEAN[:30].copy()
    x[:6] *= 2
    assert trim(x, nu=np.inf).inliers.tolist() == [False] * 6 + [True] * 24


def test_weights_that_sum_to_one_do_not_widen_the_cutoff():
    x = CLEAN.copy()
    x[:200] *= 2
    result = trim(x, 1e-3, nu=np.inf)
    assert not result.inliers[:200].any() and result.inliers[200:].mean() > 0.99


@pytest.mark.parametrize("tied", [490, 630])
def test_ties_in_one_variable(tied):
    x = CLEAN.copy()
    x[:tied, 4] = 0
    x[-100:] += 50
    result = trim(x)
    assert result.converged and not result.inliers[-100:].any()
    assert result.inliers[tied:-100].mean() > 0.8


def test_a_variable_that_varies_only_in_outliers_is_named():
    x = CLEAN.copy()
    x[20:, 4] = 0
    with pytest.raises(ValueError, match=r"Trimming left .* Row 4 .* is constant"):
        trim(x, nu=np.inf)


def test_consistency_factor_for_the_gaussian():
    expected = 0.96 / stats.chi2.cdf(stats.chi2.ppf(0.96, 3), 5)
    assert jax.jit(consistency, static_argnums=1)(jnp.inf, 3, 0.04) == approx(expected, rel=1e-5)


@pytest.mark.slow
def test_vmap_in_float32_with_holes_and_a_bad_lane(tmp_path):
    x = with_holes(B, 0.02).astype(np.float32)
    x[:50] += 500
    results = jax.vmap(lambda x: tbfa.fit_trimmed(x, RANKS, max_missing=5))(
        np.stack([x, np.where(x > 505, np.inf, x)])
    )
    assert results.status.tolist() == [0, 3] and results.params.mean.dtype == np.float32
    assert not results.inliers[0, :50].any() and results.inliers[0, 50:].mean() > 0.97
    tbfa.save(tmp_path / "trimmed.npz", results)
    assert (tbfa.load(tmp_path / "trimmed.npz").inliers == results.inliers).all()


@pytest.mark.parametrize("options", [{"keep": 0.3}, {"level": 1}, {"init": TRUTH}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tbfa.fit_trimmed(B, RANKS, **options)
