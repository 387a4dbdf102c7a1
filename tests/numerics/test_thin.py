"""The looped products beside einsum. They run here on every JAX, whether or not a fit uses them."""

import jax
import numpy as np
import pytest

from tbfa_jax.numerics import thin
from tbfa_jax.numerics.blocks import in_blocks, layout_of
from tbfa_jax.numerics.lowrank import make_whitener
from tbfa_jax.solver.moments import Weighted, dense_scatter


@pytest.mark.parametrize("axis", [0, 1])
def test_a_thin_scatter_is_the_papers(monkeypatch, axis):
    monkeypatch.setattr(thin, "loops_are_kernels", lambda _: True)
    rng = np.random.default_rng(0)
    x, mean, weights = rng.normal(size=(130, 4, 3)), rng.normal(size=(4, 3)), rng.uniform(size=130)
    modes = [(rng.normal(size=(d, 1)), rng.uniform(1, 2, d)) for d in mean.shape]

    @jax.jit
    def scatter(x, mean, modes, weights):
        blocks = in_blocks(x, layout_of(x))
        assert thin.is_thin(blocks.array)
        whiteners = [make_whitener(*mode).for_many() for mode in modes]
        return dense_scatter(mean, whiteners, Weighted(blocks, weights, (), ()), axis)

    (loadings, psi), r = modes[1 - axis], np.moveaxis(x - mean, axis + 1, 1)
    precision = np.linalg.inv(loadings @ loadings.T + np.diag(psi))
    expected = np.einsum("n,nij,jk,nlk->il", weights, r, precision, r) / len(psi)
    np.testing.assert_allclose(scatter(x, mean, modes, weights), expected, rtol=1e-11)
