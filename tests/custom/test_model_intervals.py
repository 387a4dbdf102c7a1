"""Fixed entries, confidence intervals, bootstraps and simulated tests, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import tbfa_jax as tbfa
from tests.helpers import approx, close

Y = np.random.default_rng(0).normal(2.0, 1.5, 40)
CUTOFF = stats.chi2.ppf(0.95, 1)
NORMAL = tbfa.Model.from_density(
    lambda theta, y: jax.scipy.stats.norm.logpdf(y, theta["mean"], jnp.exp(theta["log_sd"])),
    lambda key, theta, n: theta["mean"] + jnp.exp(theta["log_sd"]) * jax.random.normal(key, (n,)),
)
BEST = {"mean": Y.mean(), "log_sd": np.log(Y.std())}


def one_way(theta):
    """Four measurements share a random effect, whose variance is the square of a loading."""
    effect = jnp.exp(theta["log_between"] / 2) if "log_between" in theta else theta["loading"]
    mode = tbfa.Mode(jnp.full((4, 1), effect), jnp.exp(theta["log_within"]))
    return tbfa.Params(jnp.zeros(4), (mode,), jnp.inf)


ONE_WAY = tbfa.Model(one_way)


def one_way_profile(y, between):
    def deviance(within):
        return -2 * stats.multivariate_normal(cov=between + within * np.eye(4)).logpdf(y).sum()

    return optimize.minimize_scalar(deviance, bounds=(0.1, 5), options={"xatol": 1e-10}).fun


def test_a_fixed_entry_is_held_and_not_counted(compilations):
    fit = NORMAL.fit(BEST, Y, fixed={"mean": 1.0})
    assert fit.theta["mean"] == 1 and fit.n_parameters == 1
    assert np.exp(2 * fit.theta["log_sd"]) == approx(((Y - 1) ** 2).mean(), rel=1e-8)
    errors = NORMAL.standard_errors(fit.theta, Y, kind="observed", fixed={"mean": 1.0})
    assert errors["mean"] == 0 and errors["log_sd"] == approx(80**-0.5, rel=1e-6)
    with pytest.raises(ValueError, match="fixed values"):
        NORMAL.standard_errors(fit.theta, Y)
    compilations.clear()
    assert NORMAL.fit(BEST, Y, fixed={"mean": 3.0}).theta["mean"] == 3 and not compilations
    for wrong, message in [({"mu": 0}, "no coordinate"), ({"mean": np.nan}, "finite"), (0, "map")]:
        with pytest.raises(ValueError, match=message):
            NORMAL.fit(BEST, Y, fixed=wrong)


@pytest.mark.slow
def test_a_profile_can_be_mapped_and_differentiated():
    def profile(mean):
        return NORMAL.fit(BEST, Y, fixed={"mean": mean}).log_likelihood

    means = np.array([1.0, 2.5])
    values, slopes = jax.vmap(jax.value_and_grad(profile))(means)
    squares = ((Y - means[:, None]) ** 2).mean(1)
    close(values, -20 * (np.log(2 * np.pi * squares) + 1), 1e-9)
    close(slopes, 40 * (Y.mean() - means) / squares, 1e-6)


def test_wald_and_profile_limits_of_a_normal_sample():
    low, high = NORMAL.confidence_intervals(BEST, Y, kind="observed", only=["mean"], level=0.9)
    close(
        np.array([low["mean"], high["mean"]]),
        np.array(stats.norm.interval(0.9, Y.mean(), Y.std() / 40**0.5)),
        1e-8,
    )
    assert np.isnan(low["log_sd"])

    low, high = NORMAL.confidence_intervals(BEST, Y, method="profile")
    margin = Y.std() * np.sqrt(np.expm1(CUTOFF / 40))
    assert [low["mean"], high["mean"]] == pytest.approx(Y.mean() + np.array([-1, 1]) * margin, 1e-4)
    for ends in (low, high):
        ratio = Y.var() / np.exp(2 * ends["log_sd"])
        assert 40 * (ratio - 1 - np.log(ratio)) == approx(CUTOFF, abs=1e-3)
    of_sd = NORMAL.confidence_intervals(
        BEST, Y, method="profile", of=lambda t: jnp.exp(t["log_sd"])
    )
    close(of_sd, (np.exp(low["log_sd"]), np.exp(high["log_sd"])), 1e-4)


@pytest.mark.parametrize(("seed", "on_boundary"), [(2, True), (0, False)])
def test_the_profile_of_a_variance_near_zero(seed, on_boundary):
    y = np.random.default_rng(seed).normal(size=(50, 4))
    fit = ONE_WAY.fit({"log_between": -1.0, "log_within": 0.0}, y)
    assert fit.at_boundary == on_boundary
    low, high = ONE_WAY.confidence_intervals(fit.theta, y, method="profile", only="log_between")
    assert low["log_between"] == -np.inf
    upper = np.exp(high["log_between"])
    assert one_way_profile(y, upper) + 2 * fit.log_likelihood == approx(CUTOFF, abs=2e-3)
    limits = ONE_WAY.confidence_intervals(
        fit.theta, y, method="profile", of=lambda theta: jnp.exp(theta["log_between"])
    )
    assert limits == (0, approx(upper, rel=1e-3))


@pytest.mark.slow
def test_profile_limits_under_jit_in_float32_are_those_of_the_host():
    expected = NORMAL.confidence_intervals(BEST, Y, method="profile")
    with jax.enable_x64(False):
        traced = jax.jit(lambda y: NORMAL.confidence_intervals(BEST, y, method="profile"))(Y)
    close(traced, expected, 3e-3)


@pytest.mark.slow
def test_each_bootstrap_of_a_mean_has_its_known_variance(tmp_path):
    def error(y, **options):
        theta = {"mean": y.mean(), "log_sd": np.log(y.std())}
        return NORMAL.bootstrap(0, theta, y, 1500, **options).standard_errors()["mean"]

    assert error(Y) == approx(Y.std() / 40**0.5, rel=0.06)
    assert error(Y, kind="parametric") == approx(Y.std() / 40**0.5, rel=0.06)
    groups = np.arange(40) // 4
    y = Y + 3 * np.sin(groups)
    assert error(y, clusters=groups) == approx(stats.sem(y.reshape(10, 4).mean(1)), rel=0.06)
    runs = np.mean([np.roll(y, k) for k in range(5)], 0)
    assert error(y, block=5) == approx(runs.std() / 8**0.5, rel=0.06)

    draws = NORMAL.bootstrap(0, BEST, Y, 1500, of=lambda theta: {"sd": jnp.exp(theta["log_sd"])})
    low, high = draws.intervals(0.9)
    close(
        np.array([low["sd"], high["sd"]]),
        np.quantile(np.exp(draws.theta["log_sd"]), [0.05, 0.95]),
        3e-3,
    )
    tbfa.save(tmp_path / "draws.npz", draws)
    close(tbfa.load(tmp_path / "draws.npz").intervals(0.9), (low, high), 0)


@pytest.mark.slow
def test_a_simulated_test_on_a_boundary_follows_the_mixture_of_chi_squares():
    y = np.random.default_rng(0).normal(size=(200, 4))
    y += 0.2 * np.random.default_rng(5).normal(size=(200, 1))
    start, held = {"loading": 0.5, "log_within": 0.0}, {"loading": 0.0}
    null, free = ONE_WAY.fit(start, y, fixed=held), ONE_WAY.fit(start, y)
    test = tbfa.compare(null, free, y, models=(ONE_WAY, ONE_WAY), fixed=held, replicates=1500)
    half = stats.chi2.sf(test.statistic, 1) / 2
    assert 0.03 < half < 0.3 and test.replicates == 1500
    assert test.pvalue == approx(half, abs=3 * np.sqrt(half / 1500))
    with pytest.raises(ValueError, match="not the maximum of its model"):
        tbfa.compare(null, free, y, models=(ONE_WAY, ONE_WAY))
