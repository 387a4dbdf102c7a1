import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, TRUTH, B, close, fit_of_b, heywood_sample, make_params


def roots(covariance):
    return np.sqrt(np.diag(covariance))


@pytest.mark.slow
@pytest.mark.parametrize("n", [200, 25])  # more observations than cells, and fewer
def test_each_kind_equals_its_dense_formula(n):
    x, weights = B[:n], np.resize([1.0, 2.0], n)
    params = fit_of_b().params if n == 200 else TRUTH
    for _ in range(300):
        params = tbfa.px_ecme_step(params, x, weights=weights)
    params, total = tbfa.identify(params), weights.sum()
    inverse = np.linalg.inv(-tbfa.hessian(params, x, weights=weights))
    scores = jax.jacfwd(lambda t: tbfa.log_prob(tbfa.from_vector(t, params), x))(
        tbfa.to_vector(params)
    )
    dense = {
        "expected": np.linalg.inv(tbfa.fisher_information(params, total)),
        "observed": inverse,
        "sandwich": inverse @ (scores.T * weights) @ scores @ inverse,
    }
    for kind, covariance in dense.items():
        errors = tbfa.standard_errors(params, total, kind, x, weights=weights)
        np.testing.assert_allclose(tbfa.to_vector(errors), roots(covariance), rtol=1e-7)
        assert errors.modes[0].loadings[0, 1] == errors.modes[0].uniquenesses[0] == 0


@pytest.mark.parametrize("nu", [4.0, np.inf])
def test_fixed_nu(nu):
    params = tbfa.identify(TRUTH._replace(nu=nu))
    errors = tbfa.to_vector(tbfa.standard_errors(params, 200, fixed_nu=nu < np.inf))
    close(
        errors,
        np.append(roots(np.linalg.inv(tbfa.fisher_information(params, 200)[:-1, :-1])), 0),
        1e-9,
    )


@pytest.mark.slow
def test_the_gradient_of_an_error_equals_a_difference_quotient():
    params = tbfa.identify(TRUTH)

    def error(nu):
        return tbfa.standard_errors(params._replace(nu=nu), 200).modes[1].loadings[2, 0]

    close(jax.grad(error)(4.0), (error(4.0001) - error(3.9999)) / 2e-4, 1e-7)


def test_vmap_and_float32():
    params = fit_of_b().params
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]).astype(np.float32), params)
    errors = jax.vmap(tbfa.standard_errors)(batch, np.float32([200, 800]))
    assert errors.nu.dtype == np.float32
    close(jax.tree.map(lambda leaf: 2 * leaf[1], errors), tbfa.standard_errors(params, 200), 5e-3)


def test_no_block_of_the_mean_is_formed():
    params = make_params((40, 30), (1, 1))
    for kind in ("expected", "sandwich"):
        function = jax.jit(lambda p, x, kind=kind: tbfa.standard_errors(p, 9, kind, x))
        assert "1200x1200" not in function.lower(params, jnp.ones((9, 40, 30))).as_text()


@pytest.mark.parametrize("kind", ["expected", "observed"])
def test_heywood_case_costs_only_its_own_error(kind):
    x = heywood_sample()
    params = tbfa.fit(x, RANKS).params
    with pytest.warns(RuntimeWarning, match=r"Uniquenesses \[2\] of mode 0 are at their floor"):
        errors = tbfa.to_vector(tbfa.standard_errors(params, 200, kind, x))
    held = np.array(tbfa.parameter_names(params)) == "modes[0].uniquenesses[2]"
    information = (
        tbfa.fisher_information(params, 200) if kind == "expected" else -tbfa.hessian(params, x)
    )
    assert np.array_equal(np.isnan(errors), held)
    close(errors[~held], roots(np.linalg.inv(information[~held][:, ~held])), 1e-6)


def test_a_first_uniqueness_at_its_floor_takes_the_scale_with_it():
    x = heywood_sample()
    params = tbfa.fit(x[:, [2, 0, 1, 3, 4, 5]], RANKS).params
    with pytest.warns(RuntimeWarning) as caught:
        errors = tbfa.standard_errors(params, 200)
        usual = tbfa.standard_errors(tbfa.fit(x, RANKS).params, 200)
    assert "scale of mode 0" in str(caught[0].message) and np.isnan(errors.modes[1].loadings).all()
    close((errors.nu, errors.mean[0]), (usual.nu, usual.mean[2]), 1e-3)


def test_singular_information_spares_the_other_errors():
    col, row = tbfa.identify(TRUTH).modes
    # A factor that loads on two variables only can trade between them.
    col = col._replace(loadings=col.loadings.at[3:, :].set(0).at[3:, 0].set(1.0).at[1:3, 0].set(0))
    with pytest.warns(RuntimeWarning, match="information is singular"):
        errors = tbfa.standard_errors(TRUTH._replace(modes=(col, row)), 200)
    assert np.flatnonzero(np.isnan(errors.modes[0].uniquenesses)).tolist() == [1, 2]
    assert all(np.isfinite(leaf).all() for leaf in (errors.mean, errors.nu, *errors.modes[1]))


def test_nu_at_its_bound():
    with pytest.warns(RuntimeWarning, match="ν is at a bound"):
        errors = tbfa.to_vector(tbfa.standard_errors(TRUTH._replace(nu=1e8), 200))
    assert np.isnan(errors[-1])
    close(
        errors[:-1], tbfa.to_vector(tbfa.standard_errors(TRUTH._replace(nu=np.inf), 200))[:-1], 1e-5
    )


def test_intervals():
    params = fit_of_b().params
    errors = tbfa.standard_errors(params, 200)
    low, high = tbfa.confidence_intervals(params, errors, 0.9)
    close(high.mean - low.mean, 2 * 1.6448536269514722 * errors.mean, 1e-12)
    close(np.log(high.nu / low.nu), 2 * 1.6448536269514722 * errors.nu / params.nu, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((200, "observed"), "needs the data"),
        ((200, "robust"), "kind must be"),
        ((0,), "n must be"),
        ((20, "observed", B), "x holds 200"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tbfa.standard_errors(TRUTH, *arguments)


def test_limits_stay_in_the_possible_range():
    col, row = tbfa.identify(TRUTH).modes
    col = col._replace(uniquenesses=col.uniquenesses.at[2].set(0.003))
    params = TRUTH._replace(modes=(col, row), nu=jnp.array(1500.0))
    low, high = tbfa.confidence_intervals(params, tbfa.standard_errors(params, 200))
    assert 50 < low.nu < 1500 and high.nu == np.inf
    assert (
        0
        < low.modes[0].uniquenesses[2]
        < 0.003
        < high.modes[0].uniquenesses[2]
        < col.scatter()[2, 2]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "design"),
    [("expected", {}), ("observed", {}), ("sandwich", {"clusters": np.arange(200) % 23})],
)
def test_the_covariance_is_that_of_the_same_model_by_autodiff(kind, design):
    params = fit_of_b().params
    model = tbfa.Model(lambda theta: tbfa.from_vector(theta, params))
    matrix = tbfa.covariance(params, 200, kind, B, **design)
    close(matrix, model.covariance(tbfa.to_vector(params), B, kind=kind, **design), 1e-8)
    close(
        roots(matrix), tbfa.to_vector(tbfa.standard_errors(params, 200, kind, B, **design)), 1e-10
    )


def test_the_covariance_withholds_what_the_errors_do():
    params = tbfa.fit(heywood_sample(), RANKS, nu=4.0).params
    with pytest.warns(RuntimeWarning, match="Heywood"):
        matrix = tbfa.covariance(params, 200, fixed_nu=True)
    with pytest.warns(RuntimeWarning, match="Heywood"):
        errors = tbfa.to_vector(tbfa.standard_errors(params, 200, fixed_nu=True))
    lost = np.isnan(errors)
    assert lost.sum() == 1 and (np.isnan(matrix) == lost[:, None] | lost[None]).all()
    assert not matrix[-1, ~lost].any()
    np.testing.assert_allclose(roots(matrix), errors, rtol=1e-10)


@pytest.mark.parametrize("name", ["standard_errors", "covariance", "rotated_standard_errors"])
@pytest.mark.filterwarnings("error")
def test_a_loading_fixed_at_zero_gets_a_warning_if_there_are_data(name):
    params = fit_of_b().params
    col, row = params.modes
    params = params._replace(modes=(col._replace(loadings=col.loadings.at[4, 1].set(0)), row))
    with pytest.raises(RuntimeWarning, match=r"modes\[0\].loadings\[4,1\].*Model"):
        getattr(tbfa, name)(params, 200, x=B)
    assert np.isfinite(tbfa.standard_errors(params, 200).nu)
