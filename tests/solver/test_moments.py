"""A mode's scatter, and when float32 may serve for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tbfa_jax.numerics.blocks import Layout, in_blocks
from tbfa_jax.numerics.lowrank import diagonal_whitener
from tbfa_jax.solver import moments

N, D, OTHER = 50, 32, 3


@jax.jit
def _scatter(loss, x, variances):
    whiteners = [diagonal_whitener(variances, D, 0), diagonal_whitener(jnp.ones(OTHER), OTHER, 0)]
    data = moments.Weighted(in_blocks(x, Layout((0, 2, 1), 16)), jnp.full(N, 1 / N), (), ())
    return moments.scatter_within(loss, jnp.zeros((D, OTHER)), whiteners, data, 0)


@pytest.mark.parametrize(
    ("loss", "unit", "unique_part", "rough"),
    [
        (1e-11, 1.0, 1.0, True),
        (1e-11, 1e30, 1.0, True),  # whose squares float32 cannot hold
        (0.0, 1.0, 1.0, False),
        (1e-11, 1.0, 1e-3, False),  # two variables that float32 can hardly tell apart
    ],
)
def test_float32_serves_only_where_it_costs_nothing(monkeypatch, loss, unit, unique_part, rough):
    monkeypatch.setattr(moments, "_ROUGH_CELLS", 0)
    x = unit * np.random.default_rng(0).normal(size=(N, D, OTHER))
    x[:, 0] = x[:, 1] + unique_part * x[:, 0]
    expected = np.einsum("nik,njk->ij", x, x) / (N * OTHER)
    error = np.abs(_scatter(loss, x, np.full(D, unit**2)) - expected).max() / unit**2
    assert 1e-10 < error < 1e-6 if rough else error < 1e-14
