import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import tbfa_jax as tbfa
from tbfa_jax.datasets import load_serology
from tbfa_jax.inference.fit_tests import goodness, scatter
from tbfa_jax.inference.fit_tests.goodness import chi_square_tail
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    cast,
    close,
    dense_scatter,
    fit_of_b,
    make_params,
    returns,
    simulate,
    with_holes,
)

SCATTER_TESTS = "mode 0", "mode 1", "separability"


def of_b(x=B, **options):
    return tbfa.goodness_of_fit(fit_of_b().params, x, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "expected"),
    [
        (lambda: returns(True), [(55.7, 26), (23.4, 18), (17106.8, 4941)]),
        (lambda: load_serology().values, [(257.8, 4), (330.9, 25), (34287.3, 2125)]),
    ],
    ids=["returns", "serology"],
)
def test_the_values_of_an_independent_program(load, expected):
    x = load()
    tests = tbfa.goodness_of_fit(tbfa.fit(x, (2, 3)).params, x)
    # That program does not allow for the fibres that the factors use up.
    n, d0, d1 = x.shape
    allowances = 1 - 2 / ((n - 1) * d1), 1 - 3 / ((n - 1) * d0), 1
    for name, allowance, (statistic, df) in zip(SCATTER_TESTS, allowances, expected, strict=True):
        assert tests.statistics[name] / allowance == approx(statistic, rel=1e-4, abs=0.06)
        assert tests.df[name] == df


def test_pvalues_and_rmsea_follow_from_the_statistics():
    tests = of_b()
    for name, statistic in tests.statistics.items():
        assert tests.pvalues[name] == approx(stats.chi2.sf(statistic, tests.df[name]), rel=1e-9)
    wrong = of_b(B * np.linspace(1, 2, 30).reshape(6, 5))
    for name, n in zip(SCATTER_TESTS, (199 * 5, 199 * 6, 199), strict=True):
        rmsea = np.sqrt((wrong.statistics[name] / wrong.df[name] - 1) / n)
        assert wrong.effect_sizes[name] == approx(rmsea)


@pytest.mark.parametrize(("df", "tol"), [(1, 1e-12), (2000, 1e-10), (2001, 1e-5)])
def test_chi_square_tail(df, tol):
    tails = np.array([1, 0.9, 0.05, 1e-4, 0])
    actual = jax.jit(jax.vmap(lambda s: chi_square_tail(s, df)))(stats.chi2.isf(tails, df))
    close(actual, tails, tol)


@pytest.mark.parametrize("df", [50_000, 5_000_000])
def test_chi_square_tail_keeps_its_digits_in_float32_at_large_df(df):
    """Separability has such df for 300 and 3,000 cells. JAX's `gammaincc` fails this test."""
    statistics = stats.chi2.isf([0.9, 0.5, 0.45, 0.3, 0.05, 1e-4], df).astype(np.float32)
    actual = jax.jit(jax.vmap(lambda statistic: chi_square_tail(statistic, df)))(statistics)
    np.testing.assert_allclose(actual, stats.chi2.sf(statistics.astype(float), df), atol=3e-4)


def test_residual_correlations_are_the_samples_scatter_minus_the_fitted():
    params = jax.device_get(fit_of_b().params)
    col, row = (np.asarray(mode.scatter()) for mode in fit_of_b().params.modes)
    r, tau = B - params.mean, np.asarray(tbfa.robust_weights(params, B))
    sample = np.einsum("n,nij,jk,nlk->il", tau, r, np.linalg.inv(row), r) / (200 * 5)
    expected = (sample - col) / np.sqrt(np.outer(np.diag(col), np.diag(col)))
    close(of_b().residual_correlations[0], expected, 1e-4)


def test_tails_by_quadrature():
    params = fit_of_b().params
    nu = float(params.nu)
    law = stats.f(30, nu)
    levels = law.cdf(np.asarray(tbfa.squared_distances(params, B)) / 30)

    def products(u):
        f = law.ppf(u)
        legendre = special.eval_sh_legendre([3, 4], u)
        values = np.r_[legendre, 1, 1 / (nu + 30 * f), np.log(nu + 30 * f)]
        return np.outer(values, values)

    moments = integrate.quad_vec(products, 0, 1, epsrel=1e-5)[0]
    means = special.eval_sh_legendre([[3], [4]], levels).mean(1)
    tests = of_b()
    expected = 200 * means @ np.linalg.inv(moments)[:2, :2] @ means
    assert tests.statistics["tails"] == approx(expected, rel=0.01)
    assert tests.effect_sizes["tails"] == approx(stats.kstest(levels, "uniform")[0], abs=0.01)
    assert (tests.df["tails"], of_b(fixed_nu=True).df["tails"]) == (2, 3)


def test_each_misfit_is_found_by_its_own_test():
    def rejected(x, **options):
        tests = tbfa.goodness_of_fit(tbfa.fit(x, RANKS, **options).params, x)
        return [name for name, pvalue in tests.pvalues.items() if pvalue < 0.001]

    gaussian = simulate(TRUTH._replace(nu=np.inf), 200) - TRUTH.mean
    by_distance = np.argsort(tbfa.squared_distances(TRUTH, B))
    tied = B.copy()
    tied[:, 0, 0] += B[:, 3, 3] - B[:, 5, 1]
    assert rejected(B) == []
    assert rejected(simulate(make_params((6, 5), (2, 3)), 200)) == ["mode 1"]
    assert "separability" in rejected(tied)
    assert rejected(B, nu=np.inf) == ["tails"]
    assert rejected(gaussian * np.random.default_rng(0).choice([1, 4], (200, 1, 1))) == ["tails"]
    assert rejected(B[by_distance]) == ["independence"]
    assert rejected(gaussian + 0.3 * np.roll(gaussian, 1, 0)) == ["independence"]


def test_weights_count_rows_and_zero_removes_them():
    counts = np.tile([2.0, 0, 1, 1], 50)
    wild = np.where(counts[:, None, None] > 0, B, 1e150)
    weighted, repeated = of_b(wild, weights=counts), of_b(B.repeat(counts.astype(int), 0))
    for name in (*SCATTER_TESTS, "tails"):
        assert weighted.statistics[name] == approx(repeated.statistics[name], rel=1e-9)
    zeros_last = np.argsort(counts == 0, kind="stable")
    close(of_b(B[zeros_last], weights=counts[zeros_last]), weighted, 1e-9)


def test_sampling_weights_have_no_scale():
    weights = np.random.default_rng(0).lognormal(size=200)
    close(of_b(sampling_weights=weights), of_b(sampling_weights=weights / 1e6), 1e-9)
    close(of_b(sampling_weights=np.full(200, 7.0)), of_b(), 1e-9)


def test_missing_cells_enter_by_their_conditional_moments():
    x, params = with_holes(B), jax.device_get(fit_of_b().params)
    sigma, total = dense_scatter(params), 0
    for r in (x - params.mean).reshape(200, 30):
        o = ~np.isnan(r)
        slopes = np.linalg.solve(sigma[np.ix_(o, o)], sigma[o]).T
        delta = r[o] @ np.linalg.solve(sigma[np.ix_(o, o)], r[o])
        tau, filled = (params.nu + o.sum()) / (params.nu + delta), slopes @ r[o]
        total += tau * np.outer(filled, filled) + sigma - slopes @ sigma[o]
    col, row = (np.asarray(mode.scatter()) for mode in fit_of_b().params.modes)
    sample = np.einsum("ijkl,jl->ik", total.reshape(6, 5, 6, 5), np.linalg.inv(row))
    sample *= 6 / np.trace(np.linalg.solve(col, sample))
    tests = of_b(x, max_missing=8)
    expected = (sample - col) / np.sqrt(np.outer(np.diag(col), np.diag(col)))
    close(tests.residual_correlations[0], expected, 1e-9)
    assert tests.statistics["separability"] == approx(of_b().statistics["separability"], rel=0.1)


def test_long_modes_need_no_square_matrix(monkeypatch):
    x, params = with_holes(B, 0.02), fit_of_b().params
    dense = of_b(x, max_missing=8)
    monkeypatch.setattr(scatter, "LONGEST_DENSE", 5)
    monkeypatch.setattr(goodness, "_tests", goodness._tests.__wrapped__)
    probed = jax.jit(lambda x: tbfa.goodness_of_fit(params, x, max_missing=8))(x)
    assert [r.shape for r in probed.residual_correlations] == [(0, 0), (5, 5)]
    for name in SCATTER_TESTS:
        spread = np.sqrt(2 * dense.df[name])
        assert probed.statistics[name] == approx(dense.statistics[name], abs=0.2 * spread)


@pytest.mark.parametrize("shape", [(9000,), (3000, 3), (20, 20, 20)])
def test_no_array_has_the_square_of_the_cells(shape):
    params = make_params(shape, (1,) * len(shape), isotropic=(0,))
    x = jax.ShapeDtypeStruct((10, *shape), jnp.float32)
    function = jax.jit(lambda p, x: tbfa.goodness_of_fit(p, x, max_missing=2))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        text = str(function.trace(cast(params, jnp.float32), x).jaxpr)
    assert not any(f"{d},{d}]" in text for d in (3000, 8000, 9000))


def test_float32_vectors_under_vmap():
    x = B[:, :, 0].reshape(2, 100, 6).astype(np.float32)
    params = cast(make_params((6,), (0,), isotropic=(0,)), jnp.float32)
    tests = jax.vmap(lambda x: tbfa.goodness_of_fit(params._replace(nu=np.inf), x))(x)
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(tests))
    assert (tests.df["separability"] == 0).all() and np.isnan(tests.pvalues["separability"]).all()
    first = jax.tree.map(lambda leaf: leaf[0], tests)
    assert first.df["mode 0"] == 20 and "does not apply" in str(first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": B[0]}, "one leading axis"),
        ({"weights": np.full(200, 1 / 200)}, "belong in sampling_weights"),
        ({"sampling_weights": -np.ones(200)}, "sampling_weights must be finite"),
        ({"n_covariates": 199}, "more than 201 observations"),
        ({"fixed_nu": 4.0}, "True or False"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        of_b(**options)
