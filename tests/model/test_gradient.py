"""The one-pass gradient against autodiff of the plain density."""

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import close, make_params, simulate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "ranks", "isotropic", "n"),
    [((30, 2, 3), (2, 0, 2), (2,), 301), ((70, 4), (3, 1), (), 9)],
    ids=["overlapping blocks", "observations first"],
)
def test_the_gradient_by_every_argument(shape, ranks, isotropic, n):
    params = make_params(shape, ranks, isotropic=isotropic)
    arguments = params, simulate(params, n), np.resize([1.0, 0.0, 2.5], n)

    def plain(params, x, weights):
        return weights @ tbfa.log_prob(params, x)

    one_pass, autodiff = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2))) for f in (tbfa.log_likelihood, plain)
    )
    close(one_pass(*arguments), autodiff(*arguments), 1e-11)
