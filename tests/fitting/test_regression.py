import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, B, approx, close, data_file, dense_log_prob, returns

RNG = np.random.default_rng(0)
Z = np.column_stack([RNG.normal(size=200), RNG.uniform(size=200) < 0.3])
X = B + np.tensordot(Z, RNG.normal(size=(2, 6, 5)), 1)


@pytest.mark.slow
def test_the_gaussian_coefficients_are_weighted_least_squares():
    weights = np.resize([1.0, 2.0, 0.0], 200)
    result = tbfa.fit_regression(X, Z, RANKS, nu=np.inf, weights=weights)
    roots = np.sqrt(weights)[:, None]
    solution = np.linalg.lstsq(
        roots * np.column_stack([np.ones(200), Z]), roots * X.reshape(200, 30)
    )[0]
    close(
        (result.params.mean.ravel(), result.coefficients.reshape(2, 30)),
        (solution[0], solution[1:]),
        1e-10,
    )
    densities = dense_log_prob(result.params, result.residuals(X, Z))
    assert result.log_likelihood == approx(weights @ densities, rel=1e-12)
    assert result.fit.n_parameters == 56 + 60 and (np.diff(result.fit.trace) > -1e-8).all()


@pytest.mark.slow
def test_lanes_with_other_units_and_with_collinear_covariates():
    lanes = np.stack([Z, Z * [1e6, 1e-6] + [1e9, 0], Z[:, [0, 0]]])
    results = jax.vmap(lambda z: tbfa.fit_regression(X, z, RANKS))(lanes)
    assert results.status.tolist() == [0, 0, tbfa.Status.INVALID_INPUT]
    close(
        results.coefficients[1] * np.array([1e6, 1e-6])[:, None, None],
        results.coefficients[0],
        1e-8,
    )


@pytest.mark.slow
def test_select_takes_covariates():
    choice = tbfa.select(X, [range(1, 3), range(1, 3)], covariates=Z)
    assert choice.ranks == RANKS and choice.best.coefficients.shape == (2, 6, 5)
    densities = dense_log_prob(choice.best.params, choice.best.residuals(X, Z))
    assert choice.best.log_likelihood == approx(densities.sum(), rel=1e-12)


@pytest.mark.slow
def test_the_market_slopes_of_the_returns():
    table = np.genfromtxt(data_file("ff100_1964_2015.csv"), delimiter=",", skip_header=1)
    market = table[np.isfinite(table).all(1), 1]
    result = tbfa.fit_regression(returns(complete=True) + market[:, None, None], market, (2, 3))
    assert result.log_likelihood == approx(-119409.759, abs=2e-3)
    assert result.params.nu == approx(13.558, abs=2e-3)


def test_the_patients_status_in_the_serology():
    data = tbfa.datasets.load_serology()
    _, status = np.unique([label.split()[1] for label in data.labels[0]], return_inverse=True)
    result = tbfa.fit_regression(data, np.eye(5)[status, 1:], (2, 3))
    assert result.log_likelihood == approx(-24665.854, abs=2e-3)
    assert result.params.nu == approx(2.020, abs=1e-3)


def unseen_in_a_group():
    x = X.copy()
    x[Z[:, 1] > 0, 2, 3] = np.nan
    return x


@pytest.mark.parametrize(
    ("x", "z", "message"),
    [
        (X, np.column_stack([Z[:, 1], 1 - Z[:, 1]]), "'b' is collinear with 'a' and the intercept"),
        (X, Z * [1, 0], "'b' is constant"),
        (
            X,
            np.where(np.arange(200)[:, None] == 7, np.nan, Z),
            "Covariate 0 is nan in observation 7",
        ),
        (X, Z[:9], r"shape \(200, k\)"),
        (unseen_in_a_group(), Z, r"cell \(2, 3\) .* 'b' is constant"),
    ],
)
def test_bad_covariates_are_named(x, z, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit_regression(x, z, RANKS, names=["a", "b"])
