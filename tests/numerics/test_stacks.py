import jax
import numpy as np
import pytest

from tbfa_jax.numerics.factorisations import invert_each
from tests.helpers import close


@pytest.mark.parametrize("size", [1, 7, 40])
def test_inverses_without_a_batched_lapack_call(size):
    factors = np.random.default_rng(0).normal(size=(3, size, 2 * size))
    matrices = factors @ factors.mT
    close(invert_each(matrices), (np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]), 1e-12)
    lines = jax.jit(invert_each).lower(matrices).as_text().splitlines()
    assert not [line for line in lines if "lapack" in line and "tensor<3x" in line]


def test_derivatives_to_second_order():
    def total(invert, factors):
        inverses, logs = invert(factors @ factors.mT)
        return (inverses**3).sum() + (logs**2).sum()

    def plain(matrices):
        return jax.numpy.linalg.inv(matrices), jax.numpy.linalg.slogdet(matrices)[1]

    factors, hessian = np.random.default_rng(0).normal(size=(2, 3, 5)), jax.hessian(total, 1)
    close(*(jax.jit(hessian, static_argnums=0)(f, factors) for f in (invert_each, plain)), 1e-10)
