"""What a user's functions may be and get, and that they are followed as they are now."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import tbfa_jax as tbfa
from tests.helpers import B, approx, close
from tests.own_models import PAPERS, rough_start

RNG = np.random.default_rng(0)
TIMES, CENSORED, Z = RNG.exponential(size=200), RNG.random(200) < 0.3, RNG.normal(size=200)


def with_rule(factor, jitted):
    """An exponential law in the log of its rate, whose rule for exp is right for a factor of 1."""

    @jax.custom_jvp
    def exp(x):
        return jnp.exp(x)

    exp.defjvps(lambda change, _, x: factor * jnp.exp(x) * change)
    rate = jax.jit(exp) if jitted else exp
    return tbfa.Model.from_density(
        lambda theta, y: theta - rate(theta) * y,
        lambda key, theta, n: jax.random.exponential(key, (n,)) / jnp.exp(theta),
    )


@pytest.mark.parametrize("jitted", [False, True])
def test_a_corrected_derivative_rule_is_the_one_that_is_used(jitted):
    with pytest.warns(RuntimeWarning, match="did not converge"):
        with_rule(3.0, jitted).fit(1.0, TIMES)
    assert with_rule(3.0, jitted).check_information(0.0, np.ones((1, 1))).failed
    close(with_rule(1.0, jitted).fit(1.0, TIMES).theta, -np.log(TIMES.mean()), 1e-6)
    assert with_rule(1.0, jitted).check_information(0.0, np.ones((1, 1))).passed


def test_a_float_that_changes_inside_a_scan_is_followed_by_small_programs(compilations):
    def build(theta):
        _, means = jax.lax.scan(lambda mean, _: (decay * mean, mean), theta, length=5)
        return tbfa.Params(means, (tbfa.Mode(jnp.zeros((5, 0)), 1.0),), np.inf)

    for decay in (0.5, 0.9):
        compilations.clear()
        powers = decay ** np.arange(5)
        expected = B[:, 0].mean(0) @ powers / (powers @ powers)
        close(tbfa.Model(build).fit(0.0, B[:, 0]).theta, expected, 1e-8)
    assert len(compilations) <= 3  # the function, its Jacobian and its second derivative


@pytest.mark.parametrize("kind", [tuple, dict])
def test_observations_may_be_a_pytree(kind):
    def log_prob(theta, x):
        time, censored = x if kind is tuple else (x["time"], x["censored"])
        return jnp.where(censored, 0, theta) - jnp.exp(theta) * time

    x = (TIMES, CENSORED) if kind is tuple else {"time": TIMES, "censored": CENSORED}
    model, events = tbfa.Model.from_density(log_prob), (~CENSORED).sum()
    fit = model.fit(0.0, x)
    assert fit.n_obs == 200
    close(fit.theta, np.log(events / TIMES.sum()), 1e-7)
    close(model.standard_errors(fit.theta, x, kind="observed"), events**-0.5, 1e-6)
    with pytest.raises(ValueError, match="observations or fields"):
        model.fit(0.0, [TIMES, CENSORED])


def test_integer_outcomes_stay_integers():
    y = np.repeat([0, 1, 2], [50, 30, 20])
    model = tbfa.Model.from_density(lambda logits, y: jax.nn.log_softmax(logits)[y])
    fit = model.fit(np.zeros(3), y)
    assert fit.converged and fit.n_parameters == 2
    close(jax.nn.softmax(fit.theta), np.array([0.5, 0.3, 0.2]), 1e-6)


def test_a_series_is_paired_with_its_inputs_by_id():
    ids = [f"p{n}" for n in range(200)]
    y, z = pd.Series(TIMES + Z / 2, ids), pd.Series(Z, ids)
    model = tbfa.Model.from_density(lambda slope, y, z: norm.logpdf(y, slope * z))
    assert model.fit(0.0, y, z[::-1]).theta == approx(y @ z / (z @ z), rel=1e-8)


@pytest.mark.parametrize("shift", [0, 0.15])
def test_a_sampler_that_does_not_follow_the_density_is_blamed(shift):
    model = tbfa.Model.from_density(
        lambda mean, y: norm.logpdf(y, mean),
        lambda key, mean, n: mean + shift + jax.random.normal(key, (n,)),
    )
    check = model.check_information(0.0, np.ones((1, 1)))
    assert bool(check.failed) == ("The sampler does not" in str(check)) == (shift > 0)
    assert bool(check.passed) == (shift == 0)


def test_a_theta_that_holds_a_function_gets_its_path_and_a_hint():
    with pytest.raises(ValueError, match=r"layer.activation is a .*eqx.partition"):
        PAPERS.fit({"layer": {"weight": np.ones(2), "activation": np.tanh}}, B)


def test_a_fit_prints_a_short_table_and_cannot_be_simulated_from():
    fit = PAPERS.fit(rough_start(), B)
    lines = str(fit).splitlines()
    assert "CONVERGED" in lines[0] and len(lines) < 40
    assert f"{float(fit.theta['log_nu']):.5g}" in next(line for line in lines if "log_nu" in line)
    smaller = fit._replace(log_likelihood=fit.log_likelihood - 3, n_parameters=55)
    with pytest.raises(ValueError, match="Model"):
        tbfa.compare(smaller, fit, B, simulate=True)
