"""The accelerator's path, executed on the CPU, and the choice between the paths."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import ACCELERATOR, lane_by_lane, on_each_path, on_path
from tests.helpers import RANKS, TRUTH, make_params, simulate, with_holes

LONG = make_params((300, 3), (2, 1))


@pytest.mark.parametrize(
    ("truth", "n", "share", "most"),
    [(TRUTH, 200, 0.05, 8), (LONG, 30, 0, None)],
    ids=["holes", "long mode"],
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
        own, alone = jax.tree.map(lambda leaf, k=lane: leaf[k], wide), fit(samples[lane])
        chex.assert_trees_all_close(own.log_likelihood, alone.log_likelihood, atol=1e-6, rtol=0)
        chex.assert_trees_all_close(own.params, alone.params, atol=1e-4, rtol=1e-4)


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
