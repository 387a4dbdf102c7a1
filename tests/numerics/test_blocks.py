import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.numerics.blocks import Layout, in_blocks, layout_of
from tbfa_jax.numerics.lowrank import aligned_whitener, make_whitener
from tbfa_jax.solver.e_step import block_distances
from tbfa_jax.solver.moments import Weighted, dense_scatter, scatter_operator, weighted_mean
from tests.helpers import close

RNG = np.random.default_rng(0)
SHAPE = 33, 4, 35  # with modes on both sides of the lengths at which the kernels change
X, WEIGHTS = RNG.normal(size=(7, *SHAPE)), RNG.dirichlet(np.ones(7))
MODES = [tbfa.Mode(RNG.normal(size=(d, 2)), RNG.uniform(0.5, 1, d)) for d in SHAPE]
PRECISIONS = [np.linalg.inv(a @ a.T + np.diag(psi)) for a, psi in MODES]


def solved(residuals, modes):
    for mode in modes:
        product = np.tensordot(PRECISIONS[mode], residuals, (1, mode + 1))
        residuals = np.moveaxis(product, 0, mode + 1)
    return residuals


@pytest.mark.slow
@pytest.mark.parametrize("order", [(1, 2, 3, 0), (0, 2, 1, 3)], ids=["last", "first"])
@pytest.mark.parametrize(
    ("width", "in_place"),
    [(3, False), (7, False), (3, True)],
    ids=["overlapping", "whole", "in place"],
)
def test_every_layout_gives_the_moments_of_numpy(order, width, in_place):
    @jax.jit
    def moments(x, weights):
        blocks = in_blocks(x, Layout(order, width, in_place))
        whiteners = [make_whitener(*map(jnp.asarray, mode)).for_pass() for mode in MODES]
        mean = weighted_mean(blocks, weights, blocks.observation(jnp.int32(2)))
        data = Weighted(blocks, weights, (), ())
        operator = scatter_operator(mean, whiteners, data, 0)
        return (
            blocks.observation(jnp.int32(5)),
            mean,
            block_distances(mean, whiteners, blocks, weights),
            [dense_scatter(mean, whiteners, data, axis) for axis in range(3)],
            operator.diagonal,
            operator.times(jnp.asarray(MODES[0].loadings)),
        )

    mean = np.average(X, 0, WEIGHTS)
    r, scatters = X - mean, []
    for axis, d in enumerate(SHAPE):
        rest = [k for k in range(4) if k != axis + 1]
        other = solved(r, {0, 1, 2} - {axis}) * WEIGHTS[:, None, None, None]
        scatters.append(np.tensordot(r, other, (rest, rest)) * d / mean.size)
    delta = (r * solved(r, range(3))).sum((1, 2, 3))
    products = np.diag(scatters[0]), scatters[0] @ MODES[0].loadings
    close(moments(X, WEIGHTS), (X[5], mean, delta, scatters, *products), 1e-12)


@pytest.mark.parametrize(
    ("shape", "last"), [((500, 5, 5), 0), ((2000, 64, 64), 2), ((100, 2000, 10), 1)]
)
def test_a_blocks_longest_axis_lies_last(shape, last):
    x = jnp.broadcast_to(jnp.float32(0), shape)
    assert layout_of(x).order[-1] == last


def test_huge_data_are_neither_copied_nor_transposed():
    layout = layout_of(np.broadcast_to(0.0, (10**5, 32, 32)))
    assert layout.in_place
    assert layout.order == (0, 1, 2)


def test_aligned_loadings_need_no_factorisation():
    loadings, psi = MODES[0]
    turn = np.linalg.eigh(loadings.T @ (loadings / psi[:, None]))[1]
    whitener = aligned_whitener(jnp.asarray(loadings @ turn), jnp.asarray(psi))
    close(whitener.precision(), PRECISIONS[0], 1e-13)
    close(whitener.log_det, -np.linalg.slogdet(PRECISIONS[0])[1], 1e-13)
    close(whitener.regression(), turn.T @ loadings.T @ PRECISIONS[0], 1e-13)
