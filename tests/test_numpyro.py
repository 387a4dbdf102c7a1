import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.util import log_density

import tbfa_jax as tbfa
from tbfa_jax.numpyro import TBFA
from tests.helpers import (
    TRUTH,
    B,
    close,
    dense_log_prob,
    dense_scatter,
    extended,
    simulate,
    with_holes,
)

KEY = jax.random.key(0)


@pytest.mark.slow
def test_batch_and_event_shapes():
    col, row = TRUTH.modes
    noise = jnp.array([[0.5], [1.0], [2.0]])  # three isotropic values
    law = TBFA(
        tbfa.Params(TRUTH.mean, (col, row._replace(uniquenesses=noise)), jnp.array([[3.0], [9.0]]))
    )
    assert (law.batch_shape, law.event_shape, law.support.event_dim) == ((2, 3), (6, 5), 2)
    x = law.sample(jax.random.PRNGKey(0), (4,))
    values = jax.jit(lambda law: law.log_prob(x))(law)
    assert x.shape == (4, 2, 3, 6, 5) and values.shape == (4, 2, 3)
    entry = tbfa.Params(TRUTH.mean, (col, row._replace(uniquenesses=2.0)), 9.0)
    close(values[:, 1, 2], dense_log_prob(entry, x[:, 1, 2]), 1e-10)
    close(law.variance[1, 2].ravel(), np.diag(dense_scatter(entry)) * 9 / 7, 1e-12)
    assert law.mean.shape == law.expand((7, 2, 3)).sample(KEY).shape[1:] == (2, 3, 6, 5)


@pytest.mark.slow
def test_validation_and_missing_cells():
    x = with_holes(B[:5])
    law = TBFA(TRUTH, max_missing=6, validate_args=True)
    close(law.log_prob(x), dense_log_prob(TRUTH, x), 1e-10)
    with pytest.raises(ValueError, match="nu"):
        TBFA(TRUTH._replace(nu=-1.0), validate_args=True)


def autoregression(x, nu, plate):
    col, row = TRUTH.modes

    def step(previous, observed):
        law = TBFA(tbfa.Params(previous / 2, (col, row._replace(uniquenesses=0.7)), nu))
        with numpyro.plate("series", 2) if plate else contextlib.nullcontext():
            value = numpyro.sample("x", law, obs=observed)
        return value.reshape(-1, 6, 5)[0], value

    # Five steps, so that the stacked scalar uniqueness could pass for the five of its mode.
    return scan(step, jnp.zeros((6, 5)), x, length=5)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nu", "plate", "batch"),
    [(4.0, False, ()), (np.array([3.0, 9.0]), False, (2,)), (4.0, True, (2,))],
)
def test_scan_samples_and_observes(nu, plate, batch):
    site = handlers.trace(handlers.seed(autoregression, KEY)).get_trace(None, nu, plate)["x"]
    assert site["value"].shape == site["fn"].shape() == (5, *batch, 6, 5)
    x, (col, row) = np.reshape(site["value"], (5, -1, 6, 5)), TRUTH.modes
    modes, expected = (col, row._replace(uniquenesses=0.7)), np.zeros(x.shape[:2])
    for t, k in np.ndindex(expected.shape):
        mean = x[t - 1, 0] / 2 * (t > 0)
        params = tbfa.Params(mean, modes, np.broadcast_to(nu, x.shape[1])[k])
        expected[t, k] = dense_log_prob(params, x[t, k])[0]
    close(site["fn"].log_prob(site["value"]), expected.reshape(5, *batch), 1e-10)
    observed = log_density(autoregression, (site["value"], nu, plate), {}, {})[0]
    latent = log_density(autoregression, (None, nu, plate), {}, {"x": site["value"]})[0]
    close([observed, latent], [expected.sum()] * 2, 1e-10)


@pytest.mark.slow
def test_nuts_recovers_known_parameters():
    def build(shift, strength, noise, nu):
        (loadings, psi), row = TRUTH.modes
        return tbfa.Params(
            TRUTH.mean + shift, (tbfa.Mode(strength * loadings, noise * psi), row), nu
        )

    def model(x):
        shift = numpyro.sample("shift", dist.Normal(0, 2))
        rest = [
            numpyro.sample(name, dist.LogNormal(0, 1.5)) for name in ("strength", "noise", "nu")
        ]
        with numpyro.plate("observations", len(x)):
            numpyro.sample("x", TBFA(build(shift, *rest)), obs=x)

    truth = {"shift": 0.7, "strength": 1.5, "noise": 0.6, "nu": 4.0}
    chain = MCMC(
        NUTS(model, init_strategy=init_to_median),
        num_warmup=150,
        num_samples=200,
        progress_bar=False,
    )
    chain.run(KEY, simulate(build(**truth), 200))
    for name, draws in chain.get_samples().items():
        assert abs(draws.mean() - truth[name]) < 3.5 * draws.std() < 0.6 * truth[name], name


@pytest.mark.slow
def test_a_mixture_integrates_holes_out():
    x = B[:4].copy()
    x[0, 1, 2] = np.nan
    means = jnp.stack([TRUTH.mean, TRUTH.mean + 0.5])
    components = TBFA(TRUTH._replace(mean=means), max_missing=1, validate_args=True)
    shares = dist.Categorical(jnp.array([0.3, 0.7]))
    law = dist.MixtureSameFamily(shares, components, validate_args=True)
    first, second = (dense_log_prob(TRUTH._replace(mean=mean), x) for mean in means)
    close(law.log_prob(x), np.logaddexp(first + np.log(0.3), second + np.log(0.7)), 1e-10)
    close(dist.biject_to(components.support)(B[0]), B[0], 0)
    assert not components.support(B[0] + np.inf) and not TBFA(TRUTH).support(x[0])


@pytest.mark.slow
def test_the_density_needs_no_rank_promotion():
    law = TBFA(TRUTH._replace(nu=np.array([3.0, 30.0])))
    with jax.numpy_rank_promotion("raise"):
        single, batch = TBFA(TRUTH).log_prob(B), law.log_prob(B[:, None])
        assert law.sample(jax.random.key(0)).shape == law.variance.shape == (2, 6, 5)
    close(single, dense_log_prob(TRUTH, B), 1e-12)
    close(batch[:, 1], dense_log_prob(TRUTH._replace(nu=30.0), B), 1e-12)


@pytest.mark.slow
def test_a_batch_of_extended_parameters():
    params, nus = extended(TRUTH, 2), np.array([3.0, 30.0])
    law = TBFA(params._replace(separable=TRUTH._replace(nu=nus)), validate_args=True)
    assert law.batch_shape == (2,) and law.sample(jax.random.key(0), (3,)).shape == (3, 2, 6, 5)
    densities = jax.jit(lambda law: law.log_prob(B[:4, None]))(law)
    for place, nu in enumerate(nus):
        member = params._replace(separable=TRUTH._replace(nu=nu))
        close(densities[:, place], dense_log_prob(member, B[:4]), 1e-10)
        close(law.variance[place].ravel(), np.diag(dense_scatter(member)) * nu / (nu - 2), 1e-10)
    with pytest.raises(ValueError, match="scales"):
        TBFA(params._replace(scales=-params.scales), validate_args=True)


@pytest.mark.slow
def test_the_quick_gradient_and_all_other_derivatives_are_those_of_the_plain_density():
    x, weights = jnp.asarray(B), np.linspace(-1, 2, len(B))

    def derivatives(density):
        def total(params, x=x):
            return weights @ density(params, x)

        def of_nu(nu):
            return total(TRUTH._replace(nu=nu))

        ways = jax.jacfwd(of_nu), jax.hessian(of_nu), jax.grad(jax.grad(of_nu))
        return (
            jax.jit(jax.grad(total))(TRUTH),
            jax.jit(jax.grad(total, (0, 1)))(TRUTH, x),
            jax.jit(jax.vmap(jax.grad(of_nu)))(jnp.array([3.0, 30.0])),
            [jax.jit(way)(4.0) for way in ways],
        )

    close(derivatives(lambda params, x: TBFA(params).log_prob(x)), derivatives(tbfa.log_prob), 1e-9)


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_value_outside_the_support_has_no_density(value, validate):
    x, law = B[:2].copy(), TBFA(TRUTH, validate_args=validate)
    x[0, 1, 2] = value
    for densities in (law.log_prob(x), jax.jit(law.log_prob)(x)):
        np.testing.assert_allclose(densities, [-np.inf, tbfa.log_prob(TRUTH, B[1])], rtol=1e-12)


def test_a_scalar_mean_is_that_of_every_cell():
    law, whole = TBFA(TRUTH._replace(mean=2.0)), TRUTH._replace(mean=np.full((6, 5), 2.0))
    assert (law.batch_shape, law.event_shape) == ((), (6, 5))
    np.testing.assert_allclose(law.log_prob(B), tbfa.log_prob(whole, B), rtol=1e-12)
