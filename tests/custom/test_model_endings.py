"""`CONVERGED` means a maximum, a boundary is found, and only a maximum has standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import tbfa_jax as tbfa
from tests.helpers import approx, both_floats, close

NOISE = np.random.default_rng(0).normal(size=300)
NOISE /= np.sqrt(np.mean(NOISE**2))


def with_variance(variance, general):
    if general:
        return tbfa.Model.from_density(lambda v, y: norm.logpdf(y[0], 0, jnp.sqrt(variance(v))))
    return tbfa.Model(
        lambda v: tbfa.Params(jnp.zeros(1), (tbfa.Mode(jnp.zeros((1, 0)), variance(v)),), np.inf)
    )


@both_floats
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(
    ("variance", "start"),
    [
        (lambda v: 1 + jnp.maximum(v, 0), 3.0),
        (lambda v: 1 + jnp.maximum(v, 0), -3.0),
        (lambda v: 1 + 4 * jax.nn.sigmoid(v), 20.0),
        (lambda v: 1 + 4 * jax.nn.sigmoid(v), 33.0),
        (lambda v: 1 + 4 * jax.nn.sigmoid(v), -60.0),
    ],
)
def test_a_plateau_is_no_maximum(variance, start, general, dtype):
    y, model = (np.sqrt(1.25) * NOISE[:, None]).astype(dtype), with_variance(variance, general)
    fit = model.fit(start, y)
    assert fit.converged and not fit.at_boundary and fit.n_parameters == 1
    assert float(variance(fit.theta)) == approx(1.25, rel=1e-4)
    assert float(fit.log_likelihood) == approx(model.log_prob(fit.theta, y).sum(), rel=1e-6)


def logistic(theta, y, exposed):
    odds = theta["base"] + theta["effect"] * exposed
    return y * odds - jax.nn.softplus(odds)


@both_floats
def test_a_logistic_effect_under_separation_has_no_standard_error(dtype):
    exposed = (np.arange(100) < 30).astype(dtype)
    y, model = np.where(exposed, 1, np.arange(100) % 5 == 0), tbfa.Model.from_density(logistic)
    fit = model.fit({"base": dtype(0), "effect": dtype(0)}, y.astype(dtype), exposed)
    assert fit.converged and fit.at_boundary and fit.n_parameters == 2
    with pytest.warns(RuntimeWarning, match="boundary.*: effect"):
        errors = model.standard_errors(fit.theta, y.astype(dtype), exposed)
    assert np.isnan(errors["effect"])
    assert float(errors["base"]) == approx((70 * 0.2 * 0.8) ** -0.5, rel=0.02)


def one_way(theta):
    between = tbfa.Mode(jnp.full((4, 1), jnp.exp(theta["between"] / 2)), jnp.exp(theta["within"]))
    return tbfa.Params(jnp.zeros(4), (between,), np.inf)


@pytest.mark.filterwarnings("ignore:Some standard errors")
@both_floats
def test_a_variance_component_is_on_its_boundary_exactly_when_the_anova_says_so(dtype):
    model, verdicts = tbfa.Model(one_way), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = (0.02**0.5 * rng.normal(size=(50, 1)) + rng.normal(size=(50, 4))).astype(dtype)
        component = np.mean(y.mean(1) ** 2) - y.var(1, ddof=1).mean() / 4
        fit = model.fit({"between": 0.0, "within": 0.0}, y)
        errors = model.standard_errors(fit.theta, y)
        assert fit.converged and np.isfinite(errors["within"]), seed
        assert fit.at_boundary == (component < 0) == np.isnan(errors["between"]), seed
        assert float(np.exp(fit.theta["between"])) == approx(max(component, 0), abs=1e-4), seed
        verdicts.append(component < 0)
    assert 3 < sum(verdicts) < 17


def test_a_function_of_an_entry_on_a_boundary_has_no_standard_error_either():
    def build(theta):
        scale = tbfa.Mode(jnp.zeros((1, 0)), jnp.exp(theta["log_scale"]))
        return tbfa.Params(jnp.zeros(1), (scale,), 2 + jnp.exp(theta["tails"]))

    y, model = np.random.default_rng(0).standard_cauchy((300, 1)), tbfa.Model(build)
    fit = model.fit({"log_scale": 0.0, "tails": 1.0}, y)
    assert fit.converged and fit.at_boundary
    with pytest.warns(RuntimeWarning, match="boundary"):
        assert np.isnan(model.standard_errors(fit.theta, y, of=lambda t: 2 + jnp.exp(t["tails"])))


MEAN = tbfa.Model.from_density(lambda mean, y: norm.logpdf(y, mean))


def test_only_a_maximum_has_standard_errors():
    away = NOISE.mean() + 10 / np.sqrt(300)
    with pytest.raises(ValueError, match=r"no maximum.* 10 standard errors"):
        MEAN.standard_errors(away, NOISE)
    assert np.isnan(jax.jit(MEAN.standard_errors)(away, NOISE))


def test_a_penalised_fit_has_the_errors_of_ridge_regression():
    def ridge(mean):
        return 100 * mean**2 / 2

    y = NOISE + 1
    theta = MEAN.fit(0.0, y, penalty=ridge).theta
    close(MEAN.standard_errors(theta, y, penalty=ridge), y.std() * np.sqrt(300) / 400, 1e-8)
    with pytest.raises(ValueError, match=r"no maximum.*penalty"):
        MEAN.standard_errors(theta, y)


def test_a_whole_series_as_one_observation_has_all_its_parameters():
    def autoregression(theta, series):
        past = jnp.stack([series[9 - k : -k - 1] for k in range(10)], 1)
        return norm.logpdf(series[10:], past @ theta[:10], jnp.exp(theta[10])).sum()

    model = tbfa.Model.from_density(autoregression)
    fit = model.fit(np.zeros(11), NOISE[None])
    past = np.stack([NOISE[9 - k : -k - 1] for k in range(10)], 1)
    beta, (squares,), *_ = np.linalg.lstsq(past, NOISE[10:])
    assert fit.converged and fit.n_parameters == 11
    close(
        fit.log_likelihood,
        stats.norm.logpdf(NOISE[10:], past @ beta, (squares / 290) ** 0.5).sum(),
        1e-10,
    )
    expected = np.sqrt(squares / 290 * np.linalg.inv(past.T @ past).diagonal())
    close(model.standard_errors(fit.theta, NOISE[None])[:10], expected, 1e-6)
