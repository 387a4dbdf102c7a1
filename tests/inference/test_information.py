import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tbfa_jax as tbfa
from benchmarks.designs import accuracy_design
from tests.helpers import (
    TRUTH,
    B,
    approx,
    both_floats,
    cast,
    close,
    dense_scatter,
    make_params,
    simulate,
    with_holes,
)
from tests.inference.cubature import cubature

MODELS = {
    "matrix": ((6, 5), (2, 1), ()),
    "vector": ((6,), (2,), ()),
    "tensor": ((3, 2, 4), (1, 0, 2), (2,)),
    "thin": ((3, 1), (2, 0), (0,)),
}


@jax.jit
def autodiff(params, x, weights):
    gradient = jax.grad(lambda t: tbfa.log_likelihood(tbfa.from_vector(t, params), x, weights))
    return gradient(tbfa.to_vector(params)), jax.jacfwd(gradient)(tbfa.to_vector(params))


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_closed_forms_equal_autodiff(model):
    shape, ranks, isotropic = MODELS[model]
    for nu in (0.5, 6.0, np.inf):
        params = make_params(shape, ranks, nu, isotropic=isotropic)
        x, weights = simulate(params._replace(nu=3.0), 20), np.linspace(0, 2, 20)
        closed_forms = (
            tbfa.score(params, x, weights=weights),
            tbfa.hessian(params, x, weights=weights),
        )
        for actual, expected in zip(closed_forms, autodiff(params, x, weights), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)
        check = tbfa.check_information(params)
        assert check.exact and check.passed and check.max_error < 1e-9


@pytest.mark.slow
def test_many_missing_cells_in_a_tensor():
    """With so many missing cells, the traces of the missing information are summed by blocks."""
    params = make_params((3, 2, 3), (1, 1, 1), isotropic=(1,))
    x = with_holes(simulate(params, 40), 0.5)
    x[0] = np.where(np.arange(18).reshape(3, 2, 3) == 7, np.nan, 1)
    automatic = jax.hessian(lambda t: tbfa.log_likelihood(tbfa.from_vector(t, params), x))
    close(tbfa.hessian(params, x), jax.jit(automatic)(tbfa.to_vector(params)), 1e-10)


@pytest.mark.slow
def test_the_papers_design_and_zero_loadings():
    params = tbfa.identify(accuracy_design().params())
    assert tbfa.check_information(params).max_error < 1e-9
    assert tbfa.standard_errors(params, 5000).nu == approx(0.060, abs=5e-4)
    col, row = TRUTH.modes
    assert tbfa.check_information(
        TRUTH._replace(modes=(col._replace(loadings=jnp.zeros((6, 2))), row))
    ).passed


def test_the_cubature_gives_the_papers_expectations():
    params, nu, p = make_params((3, 4), (1, 1), 5.0), 5.0, 12
    points, weights = cubature(params)
    e, sigma = np.reshape(points, (-1, p)), dense_scatter(params)
    solved = np.linalg.solve(sigma, e.T).T
    delta = (e * solved).sum(1)
    once, twice = weights / (nu + delta), weights / (nu + delta) ** 2
    pair = (nu + p) * (nu + p + 2)
    close(once.sum(), 1 / (nu + p), 1e-12)  # (a)
    close(once @ delta, p / (nu + p), 1e-12)  # (b)
    close(nu**2 * twice.sum(), nu * (nu + 2) / pair, 1e-12)  # (c)
    close((e.T * once) @ e, sigma / (nu + p), 1e-12)  # (d)
    close((e.T * twice) @ e, sigma / pair, 1e-12)  # (e)
    rng, (col, row) = np.random.default_rng(0), (mode.scatter() for mode in params.modes)
    c1, c2, r1, r2 = (a + a.T for a in (rng.normal(size=(d, d)) for d in (3, 3, 4, 4)))
    c1, c2, r1, r2 = np.kron(c1, row), np.kron(c2, row), np.kron(col, r1), np.kron(col, r2)
    for a, b in [(c1, r1), (c1, c2), (r1, r2)]:  # (f), (g), (h)
        forms = ((solved @ a) * solved).sum(1) * ((solved @ b) * solved).sum(1)
        a, b = np.linalg.solve(sigma, a), np.linalg.solve(sigma, b)
        close(twice @ forms, (np.trace(a) * np.trace(b) + 2 * np.trace(a @ b)) / pair, 1e-11)


@pytest.mark.parametrize(
    ("entry", "block"),
    [((3, 4), ("mean", "mean")), ((33, 50), ("modes[0]", "modes[1]")), ((56, 56), ("nu", "nu"))],
)
def test_a_wrong_term_shows_in_its_block(entry, block):
    wrong = tbfa.fisher_information(TRUTH, 50).at[entry].multiply(1.001)
    check = tbfa.check_information(TRUTH, wrong, n=50)
    assert [key for key, error in check.errors.items() if error > 1e-9] == [block]
    assert not check.passed and "FAILED" in str(pickle.loads(pickle.dumps(check)))


@pytest.mark.slow
def test_monte_carlo_check_has_error_bars():
    options = {"method": "monte-carlo", "resolution": 0.05}
    check = tbfa.check_information(TRUTH, **options)
    assert check.passed and not check.exact and 1e-4 < check.error_bars["nu", "nu"] < 0.1
    assert not tbfa.check_information(
        TRUTH, 1.2 * tbfa.fisher_information(TRUTH, 1), **options
    ).passed


@pytest.mark.slow
@both_floats
def test_score_and_information_over_the_whole_range_of_nu(dtype):
    tol = 1e-10 if dtype == np.float64 else 1e-3
    delta = mp.mpf(float(tbfa.squared_distances(TRUTH, B[0])))
    for nu in [0.1, 2.0, 1e3, 1e6, 1e15, np.inf]:
        params = cast(TRUTH._replace(nu=nu), dtype)
        score, information = (
            tbfa.score(params, B[:1].astype(dtype)),
            tbfa.fisher_information(params, 1),
        )
        assert np.isfinite(score).all() and np.isfinite(information).all()
        with mp.workdps(300):
            v = mp.mpf(min(nu, 1e60))
            slope = (
                mp.digamma(v / 2 + 15)
                - mp.digamma(v / 2)
                - mp.log1p(delta / v)
                + (delta - 30) / (v + delta)
            )
            corner = (mp.psi(1, v / 2) - mp.psi(1, v / 2 + 15)) / 4 - 15 * (v + 34) / (
                v * (v + 30) * (v + 32)
            )
        tiny = np.finfo(dtype).tiny
        assert score[-1] == approx(slope / 2, rel=tol, abs=max(tiny, 1e-100))
        assert information[-1, -1] == approx(corner, rel=tol, abs=max(tiny, 1e-100))


def test_a_matrix_that_cannot_fit_is_refused_with_its_size():
    params = make_params((700, 700), (1, 1))
    with pytest.raises(MemoryError, match=r"492801 × 492801 matrix of 1942.8 GB"):
        tbfa.fisher_information(params, 10)
