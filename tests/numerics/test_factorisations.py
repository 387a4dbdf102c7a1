import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from tbfa_jax.numerics.factorisations import inverse, inverse_root, triangularising_rotation
from tbfa_jax.numerics.lowrank import make_whitener
from tests.helpers import close

A = np.random.default_rng(0).normal(size=(3, 3))


def by_qr(a):
    rotation, triangle = jnp.linalg.qr(a.T)
    return rotation * jnp.sign(jnp.diagonal(triangle))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factorise", "lapack"),
    [
        (inverse, jnp.linalg.inv),
        (lambda a: inverse_root(a @ a.T), lambda a: jnp.linalg.inv(jnp.linalg.cholesky(a @ a.T))),
        (triangularising_rotation, by_qr),
    ],
    ids=["inverse", "inverse_root", "rotation"],
)
def test_values_and_two_derivatives_equal_those_of_lapack(factorise, lapack):
    def jet(function):
        return jax.jit(lambda a: (function(a), jax.jacrev(function)(a), jax.hessian(function)(a)))

    close(jet(factorise)(A), jet(lapack)(A), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "floor", "tol"), [(np.float64, 1e-8, 1e-11), (np.float32, 1e-4, 1e-4)]
)
@pytest.mark.parametrize("at_floor", [1, 3])
def test_the_whitener_keeps_its_digits_at_the_floor(dtype, floor, tol, at_floor):
    rng = np.random.default_rng(at_floor)
    loadings, psi = rng.normal(size=(8, 3)).astype(dtype), np.ones(8, dtype)
    psi[-at_floor:] = floor * (loadings[-at_floor:] ** 2).sum(1)
    residual = (loadings @ rng.normal(size=3) + psi**0.5 * rng.normal(size=8)).astype(dtype)
    with mpmath.workdps(50):
        a, r = mpmath.matrix(loadings.tolist()), mpmath.matrix(residual.tolist())
        scatter = a * a.T + mpmath.diag(psi.tolist())
        exact = float((r.T * scatter**-1 * r)[0]), float(mpmath.log(mpmath.det(scatter)))
    whitener = make_whitener(jnp.asarray(loadings), jnp.asarray(psi))
    close(((whitener.whiten(residual[:, None], 0) ** 2).sum(), whitener.log_det), exact, tol)
