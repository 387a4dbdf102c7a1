import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import tbfa_jax as tbfa
from tbfa_jax.fitting.optimizers import as_optimizer
from tests.helpers import RANKS, B, approx, close, fit_of_b, heywood_sample, make_params, with_holes


@pytest.mark.slow
def test_lbfgs_reaches_the_maximum_in_any_units():
    result = tbfa.fit_gradient(B, RANKS)
    assert result.converged and result.trace[-1] == result.log_likelihood
    close(result.params, fit_of_b().params, 1e-4)
    units = np.logspace(-6, 6, 6)[:, None]
    for x in (B * units + 1e3 * units, heywood_sample()):
        expected = tbfa.fit(x, RANKS).log_likelihood
        assert tbfa.fit_gradient(x, RANKS).log_likelihood == approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_duplicated_row_is_no_success():
    with pytest.warns(RuntimeWarning, match="DEGENERATE"):
        tbfa.fit_gradient(B[:, [0, 1, 2, 3, 4, 4]], RANKS)


@pytest.mark.slow
def test_minibatches_with_holes_and_a_users_optimiser():
    x, rate = with_holes(B), optax.cosine_decay_schedule(0.02, 900)
    result = tbfa.fit_gradient(x, RANKS, optax.adam(rate), batch_size=70, max_iter=300)
    assert result.log_likelihood == approx(tbfa.fit(x, RANKS).log_likelihood, abs=0.2)


@pytest.mark.slow
def test_a_penalty_moves_the_stationary_point():
    def ridge(params):
        return 5 * (params.modes[0].loadings ** 2).sum()

    params = tbfa.fit_gradient(B, RANKS, penalty=ridge, tol=1e-10).params
    pull = tbfa.to_vector(jax.grad(ridge)(params))
    close(tbfa.score(params, B), pull, 1e-3)


@pytest.mark.slow
def test_a_mean_that_depends_on_covariates():
    rng = np.random.default_rng(0)
    covariates, effects = rng.normal(size=(200, 2)), rng.normal(size=(2, 6, 5))
    x = B + np.tensordot(covariates, effects, 1)

    def loss(tree):
        residuals = x - jnp.tensordot(covariates, tree["effects"], 1)
        return -tbfa.log_prob(tbfa.from_unconstrained(tree), residuals).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 600))

    def step(_, state):
        updates, memory = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], updates), memory

    start = {**tbfa.to_unconstrained(make_params((6, 5), RANKS, seed=9)), "effects": 0 * effects}
    end = jax.lax.fori_loop(0, 600, step, (start, optimizer.init(start)))[0]
    assert np.sqrt(np.mean((end["effects"] - effects) ** 2)) < 0.25
    assert -200 * jax.jit(loss)(end) > fit_of_b().log_likelihood


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ecme"}, "no method"),
        ({"optimizer": optax.adam}, "optax"),
        ({"optimizer": optax.lookahead(optax.adam(0.01), 5, 0.5)}, "cannot drive.*fast"),
        ({"optimizer": optax.contrib.dpsgd(0.01, 1.0, 0.1, 0)}, "cannot drive.*shape"),
        (
            {"optimizer": optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True)},
            "cannot drive.*TypeError",
        ),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit_gradient(B, RANKS, **options)


@pytest.mark.slow
def test_a_penalty_and_an_optimiser_follow_the_values_that_they_close_over():
    held = {"weight": 1.0, "rate": 0.0}
    optimizer = optax.sgd(lambda _: held["rate"])

    def ridge(params):
        return held["weight"] * (params.mean**2).sum()

    def fitted(weight, rate):
        held.update(weight=weight, rate=rate)
        return tbfa.fit_gradient(B, RANKS, optimizer, penalty=ridge, max_iter=3000)

    with pytest.warns(RuntimeWarning, match="MAX_ITER"):
        fitted(1.0, 0.0)
    weights = np.array([0.5, 2.0])
    lanes = jax.vmap(fitted)(weights, np.array([0.2, 0.1]))
    for lane, weight in enumerate(weights.tolist()):
        params = fitted(weight, 0.2).params
        close(tbfa.score(params, B)[:30], 2 * weight * params.mean.ravel(), 1e-2)
        close(lanes.params.mean[lane], params.mean, 1e-4)


def test_a_line_search_is_known_by_its_values():
    held = {"rate": 1.0}
    optimizer = optax.lbfgs(lambda _: held["rate"])
    first, same = (as_optimizer(optimizer, 3, float).contents for _ in range(2))
    held["rate"] = 0.5
    assert first == same != as_optimizer(optimizer, 3, float).contents
    with pytest.raises(ValueError, match="line search cannot hold traced"):
        jax.vmap(lambda rate: tbfa.fit_gradient(B, RANKS, optax.lbfgs(rate)))(np.ones(2))
