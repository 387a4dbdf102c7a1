import json

import jax
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax.numerics.special import distance_tail
from tests.helpers import (
    TRUTH,
    B,
    both_floats,
    close,
    data_file,
    make_params,
    simulate,
    track_records,
)


@both_floats
@pytest.mark.parametrize("p", [1, 30, 2000])
def test_tail_matches_scipy_for_every_nu(dtype, p):
    function = jax.jit(distance_tail, static_argnums=3)
    tol = np.finfo(dtype).eps * (1e3 + 50 * p)
    for nu in [0.1, 3.0, 200.0, 1e5, np.inf]:
        law = stats.chi2(p) if np.isinf(nu) else stats.f(p, nu, scale=p)
        delta = np.array(
            [0, p, *law.isf([0.999, 0.6, 0.3, 0.05, 0.02 if nu < 1 else 1e-12])], dtype
        )
        tail = function(delta, dtype(nu), dtype(p), p)
        exact = delta.astype(float)
        expected = law.sf(exact)
        if np.isfinite(nu):  # SciPy 1.14's F tail loses digits near zero, and its beta's does not
            near = stats.beta(p / 2, nu / 2).sf(exact / (nu + exact))
            expected = np.where(exact < nu, near, expected)
        np.testing.assert_allclose(tail, expected, rtol=max(tol, 1e-10))


def test_pvalues_are_uniform_under_the_model():
    assert stats.kstest(tbfa.outlier_pvalues(TRUTH, simulate(TRUTH, 5000)), "uniform").pvalue > 0.01


def test_shares_sum_to_the_distance_alone_or_in_a_batch():
    shares = tbfa.outlier_contributions(TRUTH, B)
    close(shares.sum((1, 2)), tbfa.squared_distances(TRUTH, B), 1e-12)
    close(tbfa.outlier_contributions(TRUTH, B[3]), shares[3], 1e-12)
    close(tbfa.outlier_pvalues(TRUTH, B[3]), tbfa.outlier_pvalues(TRUTH, B)[3], 1e-12)


def test_shares_equal_robustmatrix():
    file = json.loads(data_file("robustmatrix_shapley.json").read_text())

    def mode(scatter):
        values, vectors = np.linalg.eigh(scatter)
        return tbfa.Mode(vectors[:, 1:] * np.sqrt(values[1:] - values[0]), values[0])

    params = tbfa.Params(file["mu"], (mode(file["cov_row"]), mode(file["cov_col"])), np.inf)
    cells = tbfa.outlier_contributions(params, file["data"])
    close(
        [cells, cells.sum(2), cells.sum(1)],
        [np.array(file[k]) for k in ("cell", "row", "col")],
        1e-12,
    )


def test_mistyped_track_records_are_found():
    x, countries = track_records("track_men_1984_with_typos.csv")
    params = tbfa.fit(x, 2).params
    lowest = np.argsort(tbfa.robust_weights(params, x))[:2]
    assert set(countries[lowest]) == {"Mauritius", "Netherlands"}
    assert tbfa.outlier_contributions(params, x[lowest]).argmax(1).tolist() == [1, 1]


def test_new_data_get_hotellings_law_under_an_unstructured_gaussian():
    params = make_params((4,), (3,), np.inf, isotropic=(0,))
    x = simulate(params, 5)
    ratios = np.asarray(tbfa.squared_distances(params, x)) * (20 - 4) / (4 * 21)
    close(tbfa.outlier_pvalues(params, x, n_fitted=20), stats.f.sf(ratios, 4, 20 - 4), 1e-10)
