import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from tbfa_jax.datasets import load_serology
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    balanced,
    close,
    dense_log_prob,
    dense_scatter,
    fit_of_b,
    largest_gradient,
    make_params,
    reference,
    returns,
    simulate,
    track_records,
)


def test_result_describes_its_own_parameters():
    result = fit_of_b()
    assert result.status == tbfa.Status.CONVERGED
    assert result.log_likelihood == approx(dense_log_prob(result.params, B).sum(), rel=1e-12)
    assert largest_gradient(balanced(result.params), B) < 1e-7
    close(tbfa.identify(result.params), result.params, 1e-13)
    assert result.n_parameters == 30 + (11 + 6) + (5 + 5) - 1 + 1
    assert result.bic == approx(-2 * result.log_likelihood + 57 * np.log(200))
    assert result.aic == approx(-2 * result.log_likelihood + 114)
    assert np.diff(result.trace).min() > -1e-9 and result.trace[-1] == result.log_likelihood


def test_default_is_monotone_and_stops_near_the_maximum():
    for seed in range(40):
        x = simulate(make_params((6, 5), (seed % 4, seed % 3), 1.0 + seed, seed), 200, seed)
        result = tbfa.fit(x, RANKS)
        assert np.diff(result.trace).min() > -1e-6
        assert tbfa.fit(x, RANKS, tol=0).log_likelihood < result.log_likelihood + 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*MAX_ITER")
def test_default_ends_no_lower_than_px_ecme_with_too_many_factors():
    for seed in range(20):
        x = simulate(make_params((6, 5), (1, 0), 5.0, seed), 200, seed)
        plain = tbfa.fit(x, RANKS, method="px-ecme")
        assert tbfa.fit(x, RANKS).log_likelihood > plain.log_likelihood - 1e-3


def test_start_ignores_outliers():
    x = B.copy()
    x[:40] += 1e6
    start = tbfa.initialize(x, RANKS)
    assert np.abs(start.mean - TRUTH.mean).max() < 1.5


def test_gaussian_fit_of_nearly_collinear_data_never_falls():
    x = tbfa.contaminate(jax.random.key(0), TRUTH, B[:190], 0.05, "oc", -1e4, 1e4)
    result = tbfa.fit(x, RANKS, nu=np.inf)
    assert result.converged and np.diff(result.trace).min() > -1e-6


def test_whole_weights_count_as_repeats():
    counts = np.random.default_rng(0).multinomial(200, np.ones(200) / 200)
    weighted = tbfa.fit(B, RANKS, weights=counts, tol=1e-14)
    repeated = tbfa.fit(np.repeat(B, counts, axis=0), RANKS, tol=1e-14)
    close((weighted.params, weighted.bic), (repeated.params, repeated.bic), 1e-6)
    close(tbfa.fit(B, RANKS, weights=counts / 1e6).params, repeated.params, 1e-3)


def test_fixed_nu_stays_and_is_not_counted():
    result = tbfa.fit(B, RANKS, nu=7.0)
    assert (result.params.nu, result.n_parameters, bool(result.nu_estimated)) == (7.0, 56, False)
    close(tbfa.fit(B, RANKS, nu=np.inf).params.mean, B.mean(0), 1e-12)


@pytest.mark.slow
def test_out_of_iterations_warns_and_can_go_on():
    with pytest.warns(RuntimeWarning, match="MAX_ITER.*Raise max_iter"):
        early = tbfa.fit(B, RANKS, max_iter=1)
    assert early.n_iter == 1 and early.trace.shape == (2,)
    later = tbfa.fit(B, RANKS, init=early.params)
    assert later.trace[0] == approx(early.log_likelihood, rel=1e-12)
    assert later.log_likelihood == approx(fit_of_b().log_likelihood, abs=1e-3)


@pytest.mark.slow
def test_more_starts_leave_a_poor_maximum():
    # One factor, and two groups of rows that each have one. The start follows the weaker group.
    groups = np.kron(np.diag([2.0, 1.6]), np.ones((3, 1)))
    x = simulate(tbfa.Params(jnp.zeros(6), (tbfa.Mode(groups, jnp.ones(6) / 4),), 5.0), 200)
    init = tbfa.Params(jnp.zeros(6), (tbfa.Mode(groups[:, 1:], np.repeat([4, 0.25], 3)),), 5.0)
    single, many = (tbfa.fit(x, 1, method="px-ecme", init=init, n_starts=k) for k in (1, 6))
    assert many.log_likelihood > single.log_likelihood + 10
    # The default method looks for the other maximum by itself.
    assert tbfa.fit(x, 1, init=init).log_likelihood > many.log_likelihood - 1e-3


def test_results_survive_as_pytrees():
    result = fit_of_b()
    close(pickle.loads(pickle.dumps(result)).params, result.params, 0)
    shapes = jax.eval_shape(lambda x: tbfa.fit(x, RANKS), B)
    assert jax.tree.structure(shapes) == jax.tree.structure(jax.tree.map(str, result))
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)
    close(jax.vmap(lambda r: r)(stacked).bic[1], result.bic, 1e-15)
    close(stacked.params.modes[0].scatter()[1], result.params.modes[0].scatter(), 1e-15)


def test_rank_zero_and_a_mode_of_length_one():
    result = tbfa.fit(B[:, :1], (0, 0), nu=np.inf)
    expected = stats.norm(B[:, 0].mean(0), B[:, 0].std(0)).logpdf(B[:, 0]).sum()
    assert result.log_likelihood == approx(expected, rel=1e-10)


@pytest.mark.slow
def test_long_mode_needs_no_square_matrix_and_finds_the_maximum():
    truth = make_params((300, 4), (2, 1))
    col = truth.modes[0]._replace(uniquenesses=truth.modes[0].uniquenesses.at[5].set(1e-12))
    truth = truth._replace(modes=(col, truth.modes[1]))
    x = simulate(truth, 150, seed=2)  # N < p, and several blocks
    program = jax.jit(lambda x: tbfa.fit(x, RANKS)).lower(x)
    assert "300x300" not in program.as_text()
    result = program.compile()(x)
    assert result.converged and np.flatnonzero(result.at_floor[0]).tolist() in ([], [5])
    polished = result.params
    for _ in range(5):
        polished = tbfa.px_ecme_step(polished, x)
    assert tbfa.log_likelihood(polished, x) == approx(result.log_likelihood, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [3.0, np.inf])
def test_float32_ends_near_the_float64_maximum(nu):
    x = convergence_design(nu=nu).draw(np.random.default_rng(0), 1000)
    single, double = tbfa.fit(x.astype(np.float32), (3, 3)), tbfa.fit(x, (3, 3))
    assert single.converged and single.params.mean.dtype == single.bic.dtype == np.float32
    assert abs(single.log_likelihood - double.log_likelihood) < 0.1
    assert dense_log_prob(single.params, x).sum() > double.log_likelihood - 0.1


@pytest.mark.parametrize("index", [0, 1])
def test_factanal(index):
    file = reference("factanal_attitude")
    x, expected = np.array(file["data"], float), file["fits"][index]
    params = tbfa.fit(stats.zscore(x), expected["factors"], nu=np.inf, tol=1e-14).params
    loadings, psi = params.modes[0]
    theirs = np.array(expected["loadings"]).reshape(7, -1)
    np.testing.assert_allclose(psi, expected["uniquenesses"], atol=1e-7, rtol=0)
    np.testing.assert_allclose(loadings @ loadings.T, theirs @ theirs.T, atol=1e-7, rtol=0)
    common = np.reshape(expected["scores_regression"], (30, -1)) @ theirs.T
    close(tbfa.reconstruct(params, stats.zscore(x, ddof=1)), common, 1e-6)


def test_t_factor_analysis():
    file = reference("tfa_eustock")
    result, expected = tbfa.fit(file["data"], 1, tol=1e-10), file["fitHeavyTail"]
    assert result.log_likelihood == approx(expected["loglik"], abs=1e-6)
    assert result.params.nu == approx(expected["nu"], abs=1e-4)
    close(dense_scatter(result.params), np.array(expected["scatter"]), 1e-5)


def test_track_records():
    x, _ = track_records()
    gaussian, robust = tbfa.fit(x, 2, nu=np.inf), tbfa.fit(x, 2)
    assert gaussian.log_likelihood == approx(-237.8502, abs=1e-4)
    assert robust.log_likelihood == approx(-206.7619, abs=1e-4)
    assert robust.params.nu == approx(4.275, abs=2e-3)


def test_complete_months_of_the_returns():
    x = returns(complete=True)
    result = tbfa.fit(x, (2, 3))
    assert result.log_likelihood == approx(-119753.327, abs=1e-3)
    assert result.params.nu == approx(13.337, abs=1e-3)
    assert tbfa.fit(x, (2, 3), nu=np.inf).log_likelihood == approx(-121529.778, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "least"), [((2, 3), -25976.42), ((3, 5), -25718.68)])
def test_serology(ranks, least):
    x = load_serology().values
    assert dense_log_prob(tbfa.fit(x, ranks).params, x).sum() >= least
