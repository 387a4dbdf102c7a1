"""A lane of a bundle ends where its separate fit does, whichever solver finishes it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.replicates import runner
from tbfa_jax.runtime.bundles import BUNDLE, in_bundles, preferring_bundles
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, on_path
from tbfa_jax.runtime.trees import take
from tbfa_jax.solver import solve
from tbfa_jax.solver.bundle.iteration import iterate_in_bundle, suits_bundle
from tests.helpers import RANKS, TRUTH, B, close, heywood_sample, make_params, simulate

LANES = BUNDLE + 1  # so that the last bundle has a spare place


def samples():
    """Lanes 0 to 3 are infinite, a Heywood case, degenerate, and short of a factor."""
    x = np.stack([simulate(TRUTH, 200, seed) for seed in range(LANES)])
    x[0, 0, 0, 0], x[1], x[2, :, 1] = np.inf, heywood_sample(), x[2, :, 0]
    x[3] = simulate(make_params((6, 5), (3, 2)), 200)
    return x


def toy(value, preferred=True):
    """Bundles show by their sign. They hold for values that are not multiples of three."""
    return in_bundles(lambda v: 10 * v, lambda v: (-10 * v, v % 3 != 0), preferred)(value)


def test_many_lanes_go_together_and_the_rest_alone():
    values = np.arange(2.0 * LANES).reshape(2, LANES)
    expected = np.where(values % 3, -10, 10) * values
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(toy)))(values), expected)
    np.testing.assert_array_equal(jax.vmap(toy)(values[0, :5]), 10 * values[0, :5])
    assert toy(1.0) == 10


def test_bundles_are_taken_unasked_only_by_a_huge_batch_on_a_cpu():
    values = np.arange(20_000.0)
    unasked, expected = jax.vmap(lambda v: toy(v, False)), np.where(values % 3, -10, 10) * values
    np.testing.assert_array_equal(unasked(values), expected)
    np.testing.assert_array_equal(unasked(values[:-1]), 10 * values[:-1])
    with on_path(ACCELERATOR):
        np.testing.assert_array_equal(unasked(values), 10 * values)
        np.testing.assert_array_equal(jax.vmap(toy)(values[:99]), expected[:99])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "dtype", "tol"),
    [(CPU, np.float64, 1e-9), (CPU, np.float32, 2e-3), (ACCELERATOR, np.float64, 1e-8)],
)
def test_every_lane_matches_its_separate_fit(path, dtype, tol):
    x = samples().astype(dtype)
    with on_path(path), preferring_bundles():
        fits = jax.device_get(jax.jit(jax.vmap(lambda x: tbfa.fit(x, RANKS)))(x))
    assert fits.status[:4].tolist() == [tbfa.Status.INVALID_INPUT, 0, tbfa.Status.DEGENERATE, 0]
    assert fits.at_floor[0][1, 2] and fits.params.nu.dtype == dtype
    for lane in (1, *range(3, LANES)):
        fit, alone = take(fits, lane), tbfa.fit(x[lane], RANKS)
        room = max(tol, 1e-6) if lane == 1 else tol  # the floor costs half of the digits
        close((fit.params, fit.trace, fit.bic), (alone.params, alone.trace, alone.bic), room)
        assert dtype == np.float32 or fit.n_iter == alone.n_iter


@pytest.mark.parametrize(
    ("n", "shape", "ranks", "nu"),
    [
        (600, (6, 5), RANKS, None),
        pytest.param(160, (5, 5), (1, 1), None, marks=pytest.mark.slow, id="a small sample"),
        pytest.param(2000, (7,), (2,), np.inf, marks=pytest.mark.slow),
        pytest.param(600, (3, 4, 3), (1, 1, 1), 6.0, marks=pytest.mark.slow),
    ],
)
def test_a_bundle_finishes_most_lanes_itself(n, shape, ranks, nu):
    x = 1e6 + simulate(make_params(shape, ranks, nu or 4.0, seed=4), n)
    weights = np.random.default_rng(0).poisson(1.0, (10, len(x))).astype(float)
    plan, problem = make_problem(x, ranks, nu=nu)
    assert suits_bundle(plan, problem)
    with on_path(CPU):
        run = jax.vmap(lambda w: iterate_in_bundle(plan, problem._replace(weights=w)))
        ends, plain = jax.jit(run)(weights)
    assert plain.sum() >= 7
    for lane in np.flatnonzero(plain):
        alone = tbfa.fit(x, ranks, nu=nu, weights=weights[lane])
        close(ends.log_likelihood[lane], alone.log_likelihood, 1e-9)
        assert ends.n_iter[lane] == alone.n_iter


@pytest.mark.slow
def test_a_lane_whose_moment_loses_half_of_its_digits_goes_alone():
    def sample(psi):
        mode = tbfa.Mode(np.ones((5, 1)), np.full(5, psi))
        return simulate(tbfa.Params(np.zeros((5, 5)), (mode, mode), 4.0), 100)

    x = np.stack([sample(1e-2), sample(5e-5)])
    plan, problem = make_problem(x[0], (1, 1))
    with on_path(CPU):
        run = jax.vmap(lambda x: iterate_in_bundle(plan, problem._replace(x=x)))
        ends, plain = jax.jit(run)(x)
    assert ends.status.tolist() == [0, 0] and plain.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 500])
def test_in_float32_a_bundle_reaches_the_maximum_with_small_uniquenesses(n):
    mode = tbfa.Mode(np.ones((5, 1)), np.full(5, 2e-3))
    truth = tbfa.Params(np.zeros((5, 5)), (mode, mode), 4.0)
    x = np.stack([simulate(truth, n, seed) for seed in range(4)]).astype(np.float32)
    plan, problem = make_problem(x[0], (1, 1))
    with on_path(CPU):
        run = jax.vmap(lambda x: iterate_in_bundle(plan, problem._replace(x=x)))
        ends, plain = jax.jit(run)(x)
    assert plain.all()
    for lane, sample in enumerate(x.astype(float)):
        params = jax.tree.map(lambda leaf, k=lane: leaf[k].astype(float), ends.estimates[0])
        assert tbfa.log_likelihood(params, sample) > tbfa.fit(sample, (1, 1)).log_likelihood - 1e-3


@pytest.mark.parametrize(("replicates", "bundled"), [(1000, False), (100_000, True)])
def test_only_a_long_study_goes_in_bundles(replicates, bundled):
    assert runner.Engine(None, True).for_small_fits(replicates, B.size).bundled == bundled


@pytest.mark.slow
def test_a_study_is_the_same_in_bundles(monkeypatch):
    def study():
        def statistic(fit, x):
            return jnp.linalg.eigvalsh(fit.params.modes[0].scatter())

        return tbfa.monte_carlo(jax.random.key(0), TRUTH, 200, BUNDLE, statistic=statistic)

    in_turn, traces = study(), []

    def recorded(plan, problem):
        traces.append(plan)
        return iterate_in_bundle(plan, problem)

    monkeypatch.setattr(runner, "_BUNDLES_REPAID", 1)
    monkeypatch.setattr(solve, "iterate_in_bundle", recorded)
    bundled = study()
    assert traces
    for field in ("estimates", "standard_errors", "statistics"):
        close(getattr(bundled, field), getattr(in_turn, field), 1e-8)


@pytest.mark.slow
def test_bundles_go_through_shard_map_and_grad():
    mesh, scales = jax.make_mesh((1,), ("lanes",)), jnp.linspace(1, 2, LANES)
    value = jax.vmap(jax.grad(lambda scale: tbfa.fit(scale * B, RANKS).log_likelihood))
    spread = jax.shard_map(value, mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes"))
    with jax.set_mesh(mesh), preferring_bundles():
        slopes = jax.jit(spread)(jax.device_put(scales, jax.P("lanes")))
    close(slopes, -B.size / scales, 1e-4)  # the Jacobian of a change of units
