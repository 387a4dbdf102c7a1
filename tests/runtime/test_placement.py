"""The accelerator's path, executed on the CPU, and the choice between the paths."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.runtime.batching import map_needed
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, lane_by_lane, on_each_path, on_path
from tbfa_jax.solver.mode.dense import solve_dense
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tests.helpers import RANKS, TRUTH, make_params, simulate, with_holes

LONG = make_params((300, 3), (2, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "n", "share", "most"),
    [(TRUTH, 200, 0.05, 8), (LONG, 30, 0, None)],
    ids=["missing cells", "long mode"],
)
def test_the_accelerators_path_gives_the_same_fits(truth, n, share, most):
    samples = np.stack([with_holes(simulate(truth, n, seed), share, seed) for seed in range(3)])
    samples[1, 0, 0, 0] = np.inf

    def fit(x):
        return tbfa.fit(x, RANKS, tol=1e-9, max_missing=most)

    with on_path(ACCELERATOR):
        wide = jax.vmap(fit)(samples)
    assert wide.status.tolist() == [0, tbfa.Status.INVALID_INPUT, 0]
    for lane in (0, 2):
        batched, alone = jax.tree.map(lambda leaf, k=lane: leaf[k], wide), fit(samples[lane])
        chex.assert_trees_all_close(batched.log_likelihood, alone.log_likelihood, atol=1e-6, rtol=0)
        chex.assert_trees_all_close(batched.params, alone.params, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_packed_restarts_reach_the_same_minima():
    # One factor for three groups of variables, so that minima compete.
    rng = np.random.default_rng(0)
    x = np.repeat(rng.normal(size=(40, 60, 3)), 2, 2) + 0.6 * rng.normal(size=(40, 60, 6))
    scatters, restart = x.mT @ x / 60, np.arange(40) % 3 > 0
    blank, yes = tbfa.Mode(jnp.zeros((6, 1)), jnp.ones(6)), jnp.array(True)

    @compiled()
    def minima(scatters, restart):
        def minimum(arguments):
            known, scatter = ModeDiagnostics(jnp.ones(6), ~yes), arguments[0]
            options = yes[None], 1e-6, 1e-12, known
            mode, _ = solve_dense(scatter, blank, *options, first_pass=yes, restart=arguments[1])
            return mode.uniquenesses

        return jax.vmap(lane_by_lane(minimum))((scatters, restart))

    with on_path(CPU):
        alone, unrestarted = minima(scatters, restart), minima(scatters, restart & False)
    with on_path(ACCELERATOR):
        np.testing.assert_allclose(minima(scatters, restart), alone, atol=1e-5)
    assert np.abs(alone - unrestarted).max() > 0.3  # the restarts matter


@pytest.mark.parametrize(("share", "rounds"), [(0, 0), (0.1, 1), (1, 5)])
def test_lanes_without_jobs_lend_their_places(share, rounds):
    values, calls = np.arange(12.0).reshape(3, 4), []
    needed = np.random.default_rng(0).uniform(size=(3, 4, 5)) < share

    def job(value, number, wanted):
        jax.debug.callback(lambda: calls.append(None))
        return 10 * value + number

    lanes = jax.vmap(
        jax.vmap(lambda *arguments: map_needed(job, *arguments, blank=jnp.array(-1.0)))
    )
    results = jax.block_until_ready(jax.jit(lanes)(values, needed))
    np.testing.assert_array_equal(results, np.where(needed, 10 * values[..., None] + range(5), -1))
    assert len(calls) == rounds


@compiled()
def which(x):
    return on_each_path(lambda x: x + 1, lambda x: x - 1)(x)


def test_the_path_follows_the_device_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    x = jax.device_put(0.0, jax.devices("cpu")[0])
    assert which(x) == jax.jit(which)(x) == jax.vmap(which)(x[None]) == 1
    with on_path(ACCELERATOR):
        assert which(x) == -1


@pytest.mark.parametrize(("platform", "loops"), [("cpu", True), ("cuda", False)])
def test_under_jit_the_path_follows_the_platform_that_is_lowered_for(platform, loops):
    traced = jax.jit(jax.vmap(lane_by_lane(jnp.sin))).trace(jnp.ones(5))
    assert ("while" in traced.lower(lowering_platforms=(platform,)).as_text()) == loops
