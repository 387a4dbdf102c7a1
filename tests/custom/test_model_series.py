"""`Model.recursive`, against the values of other programs and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tests.helpers import approx, close, reference


def one_variable(mean, scatter, nu=jnp.inf):
    return tbfa.Params(jnp.full(1, mean), (tbfa.Mode(jnp.zeros((1, 0)), jnp.full(1, scatter)),), nu)


def garch_law(theta, variance):
    return one_variable(theta["mu"], variance * (1 - 2 / theta["nu"]), theta["nu"])


def garch_update(theta, variance, x):
    news = (x[0] - theta["mu"]) ** 2
    return theta["omega"] + theta["alpha[1]"] * news + theta["beta[1]"] * variance


GARCH = tbfa.Model.recursive(
    garch_law, garch_update, lambda theta: theta["omega"] + theta["alpha[1]"] + theta["beta[1]"]
)
AR = tbfa.Model.recursive(
    lambda theta, previous: one_variable(theta["rho"] * previous, jnp.exp(theta["log_variance"])),
    lambda theta, previous, x: x[0],
    lambda theta: 0,
)
AR_THETA = {"log_variance": 0.3, "rho": 0.6}


def test_garch_with_t_errors_agrees_with_arch():
    theirs = reference("arch_garch_t")
    y = np.array(theirs["y"])[:, None]
    fit = GARCH.fit({"mu": 0.0, "omega": 0.3, "alpha[1]": 0.05, "beta[1]": 0.6, "nu": 10.0}, y)
    assert fit.converged and fit.n_parameters == 5 and fit.n_obs == len(y)
    assert fit.log_likelihood == approx(theirs["log_likelihood"], abs=1e-6)
    close(fit.theta, theirs["estimates"], 1e-4)
    close(GARCH.standard_errors(fit.theta, y, kind="observed"), theirs["errors"], 2e-3)
    assert GARCH.states(fit.theta, y)[-1] == approx(theirs["last_variance"], rel=1e-4)
    paths = GARCH.forecast(0, fit.theta, y, 3, 100_000)
    close(paths[..., 0].var(0), np.array(theirs["forecast_variances"]), 0.03)


def factor_law(theta, state):
    loadings = theta["loadings"][:, None] * jnp.sqrt(state["variance"])
    mode = tbfa.Mode(loadings, theta["psi"])
    return tbfa.Params(theta["loadings"] * state["mean"], (mode,), jnp.inf)


def kalman_update(theta, state, x):
    weights = jnp.where(jnp.isnan(x), 0, theta["loadings"] / theta["psi"])
    variance = 1 / (1 / state["variance"] + weights @ theta["loadings"])
    mean = variance * (state["mean"] / state["variance"] + weights @ jnp.nan_to_num(x))
    return {"mean": theta["rho"] * mean, "variance": theta["rho"] ** 2 * variance + 1}


def test_a_dynamic_factor_with_missing_cells_agrees_with_statsmodels():
    def parts(values):
        values = np.array(list(values.values()))
        return {"loadings": values[:4], "psi": values[4:8], "rho": values[8]}

    theirs = reference("statsmodels_dynamic_factor")
    y, estimates = np.array(theirs["y"], float), parts(theirs["estimates"])
    model = tbfa.Model.recursive(
        factor_law, kalman_update, lambda at: {"mean": 0, "variance": 1 / (1 - at["rho"] ** 2)}
    )
    start = {"loadings": 0.5 * np.sign(estimates["loadings"]), "psi": np.ones(4), "rho": 0.3}
    fit = model.fit(start, y)
    assert fit.converged and fit.n_parameters == 9
    assert fit.log_likelihood == approx(theirs["log_likelihood"], abs=1e-6)
    close(fit.theta, estimates, 1e-4)
    close(model.standard_errors(fit.theta, y, kind="observed"), parts(theirs["errors"]), 1e-3)
    close(model.states(fit.theta, y)["mean"], np.array(theirs["predicted_factor"]), 1e-4)


def test_an_autoregression_is_least_squares_and_has_the_textbook_information():
    y = np.asarray(AR.sample(1, AR_THETA, 400))
    previous, now = y[:-1, 0], y[1:, 0]
    fit = AR.fit(AR_THETA, y, weights=np.arange(400) > 0)  # the first step only sets the state
    assert fit.theta["rho"] == approx(previous @ now / (previous @ previous), rel=1e-8)
    assert abs(fit.theta["rho"] - 0.6) < 0.12
    expected = stats.norm.logpdf(now, 0.6 * previous, np.exp(0.15))
    close(AR.log_prob(AR_THETA, y)[1:], expected, 1e-12)
    per_step = np.diag([0.5, 1 / (1 - 0.6**2)])
    close(AR.information(AR_THETA), per_step, 0.04)

    paths = AR.forecast(0, AR_THETA, y, 2, 40_000)[..., 0]
    np.testing.assert_allclose(paths.mean(0), y[-1] * 0.6 ** np.arange(1, 3), atol=0.03)
    close(paths.var(0), np.exp(0.3) * np.array([1, 1 + 0.6**2]), 0.03)


@pytest.mark.slow
def test_the_derivations_of_a_series_are_checked():
    y = np.asarray(AR.sample(1, AR_THETA, 400))

    def score(theta, y, slip=1.0):
        previous = np.append(0, y[:-1, 0])
        errors, variance = y[:, 0] - theta["rho"] * previous, np.exp(theta["log_variance"])
        return np.array([(errors**2 / variance - 1).sum() / 2, slip * errors @ previous / variance])

    assert AR.check_score(AR_THETA, score, y).passed
    assert AR.check_score(AR_THETA, lambda *a: score(*a, 1.01), y).failures == ("rho",)
    assert AR.check_sampler(AR_THETA).passed
    assert not AR.check_information(AR_THETA, np.diag([0.5, 1 / (1 - 0.6**2)])).failed
    assert AR.check_information(AR_THETA, np.diag([0.5, 1.0])).failed


@pytest.mark.slow
def test_a_batch_of_series_in_float32_agrees_with_single_fits():
    with jax.enable_x64(False):
        ys = jax.vmap(lambda key: AR.sample(key, AR_THETA, 100))(
            jax.random.split(jax.random.key(0), 3)
        )
        batch = jax.jit(jax.vmap(lambda y: AR.fit({"log_variance": 0.0, "rho": 0.0}, y)))(ys)
        assert batch.converged.all() and batch.theta["rho"].dtype == np.float32
        for k, y in enumerate(ys):
            assert batch.theta["rho"][k] == approx(AR.fit(AR_THETA, y).theta["rho"], abs=1e-4)


def test_inputs_reach_both_functions_and_the_forecast():
    model = tbfa.Model.recursive(
        lambda theta, total, dose: one_variable(theta * (total + dose), 1e-12),
        lambda theta, total, x, dose: total + dose,
        lambda theta: 0.0,
    )
    doses = np.arange(6.0)
    y = model.sample(0, 2.0, 4, doses[:4])
    close(y[:, 0], 2 * doses.cumsum()[:4], 1e-5)
    close(model.forecast(0, 2.0, y, 2, 1, doses)[0, :, 0], 2 * doses.cumsum()[4:], 1e-5)
    with pytest.raises(ValueError, match="6"):
        model.forecast(0, 2.0, y, 2, 1, doses[:4])


def test_mistakes_in_a_series_are_named():
    y = np.array(AR.sample(1, AR_THETA, 400))
    backwards = pd.DataFrame(y, pd.date_range("2000-01-01", periods=400)[::-1])
    with pytest.raises(ValueError, match="order of time"):
        AR.fit(AR_THETA, backwards)
    with pytest.raises(ValueError, match="keep the state's form"):
        tbfa.Model.recursive(AR.build, lambda theta, previous, x: x, lambda _: 0.0).fit(AR_THETA, y)
    with pytest.raises(ValueError, match=r"Model\.recursive"):
        tbfa.Model(AR.build).states(AR_THETA, y)
    y[-1] = np.nan
    with pytest.raises(ValueError, match="update gets missing cells as NaN"):
        AR.forecast(0, AR_THETA, y, 2, 5)
    y[7] = np.nan
    assert not np.isfinite(AR.log_prob(AR_THETA, y)[8])
    with pytest.raises(ValueError, match="update gets missing cells as NaN"):
        AR.fit(AR_THETA, y)
