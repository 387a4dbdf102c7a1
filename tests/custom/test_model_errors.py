"""A model's information and standard errors, against the paper's model and other programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg

import tbfa_jax as tbfa
from tbfa_jax.custom.likelihood import change, closed_form
from tests.helpers import TRUTH, B, approx, close, fit_of_b, heywood_sample, reference
from tests.own_models import PAPERS, SERIES, THETA, dense_information, rough_start, series

DESIGNS = {
    "plain": {},
    "weights": {"weights": 1 + np.arange(200) % 3},
    "clusters": {"clusters": np.arange(200) % 23},
    "lags": {"lags": 3},
    "sampling weights": {"sampling_weights": 1 + np.arange(200) % 3},
}


def identified_model(params):
    return tbfa.Model(lambda theta: tbfa.from_vector(theta, params))


def test_the_papers_information():
    params = fit_of_b().params
    information = identified_model(params).information(tbfa.to_vector(params), 200)
    close(information, tbfa.fisher_information(params, 200), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "design"),
    [("expected", "plain"), ("observed", "plain"), *(("sandwich", d) for d in DESIGNS)],
)
def test_the_papers_errors(kind, design):
    options = DESIGNS[design]
    weights = options.get("weights", options.get("sampling_weights"))
    result = tbfa.fit(B, (2, 1), weights=weights, tol=1e-14)
    params = result.params
    theirs = tbfa.to_vector(tbfa.standard_errors(params, result.n_obs, kind, B, **options))
    model = identified_model(params)
    errors = model.standard_errors(tbfa.to_vector(params), B, kind=kind, **options)
    np.testing.assert_allclose(errors, theirs, 1e-8)


@pytest.mark.slow
def test_the_information_with_inputs_and_missing_cells_is_the_dense_one():
    seen = np.random.default_rng(0).uniform(size=(4, 3, 4)) > 0.3
    seen[1], seen[2] = True, False
    inputs = dict.fromkeys(("mean", "scale", "nu"), np.array([0.5, -1.0, 2.0, 0.5]))
    expected = sum(
        dense_information(
            functools.partial(series, inputs={k: v[n] for k, v in inputs.items()}), THETA, seen[n]
        )
        for n in (0, 1, 3)
    )
    close(SERIES.information(THETA, 2, inputs, seen), 2 * expected, 1e-11)
    close(jax.jit(SERIES.information)(THETA, 1, inputs, seen), expected, 1e-11)


@pytest.mark.slow
def test_products_find_the_directions_that_closed_forms_find(monkeypatch):
    """Rounding in a product must not pass for information along a turn or the shared scale."""
    start = jax.tree.map(np.asarray, tbfa.to_unconstrained(TRUTH))
    whole = PAPERS.fit(start, B)
    monkeypatch.setattr(closed_form, "_MOST_ENTRIES", 0)
    by_products = PAPERS.fit(start, B)
    assert by_products.n_parameters == 57 and by_products.n_iter <= whole.n_iter + 2
    close(by_products.log_likelihood, whole.log_likelihood, 1e-10)


def test_the_form_for_a_long_mode_is_the_dense_one(monkeypatch):
    monkeypatch.setattr(change, "_LONGEST_DENSE", 0)
    theta = tbfa.to_unconstrained(TRUTH)
    model = tbfa.Model(lambda theta: tbfa.from_unconstrained(jax.tree.map(jnp.copy, theta)))
    close(model.information(theta), dense_information(model.build, theta), 1e-11)


@pytest.mark.slow
def test_what_is_not_identified_is_named_and_its_functions_keep_their_errors():
    theta, params = PAPERS.fit(rough_start(), B).theta, fit_of_b().params
    names = r"not identified by the data: loadings\[0\], loadings\[1\], log_uniquenesses\[0\]"
    with pytest.warns(RuntimeWarning, match=names):
        errors = PAPERS.standard_errors(theta, B)
    assert all(np.isnan(a).all() for a in (*errors["loadings"], *errors["log_uniquenesses"]))
    theirs = tbfa.standard_errors(params, 200, "sandwich", B)
    close(errors["mean"], theirs.mean, 1e-5)

    def identified(theta):
        params = tbfa.identify(tbfa.from_unconstrained(theta))
        scatter = params.modes[1].scatter()
        return params, scatter[0, 0] / jnp.sqrt(scatter[0, 0]) ** 2

    of_params, of_constant = PAPERS.standard_errors(theta, B, of=identified)
    close(of_params, theirs, 1e-5)
    assert of_constant < 1e-12


@pytest.mark.slow
def test_a_uniqueness_on_its_boundary_is_held():
    x = heywood_sample()
    theta, result = PAPERS.fit(rough_start(), x).theta, tbfa.fit(x, (2, 1), tol=1e-12)
    with pytest.warns(RuntimeWarning, match=r"held there: log_uniquenesses\[0\]\[2\]\."):
        errors = PAPERS.standard_errors(theta, x)
    with pytest.warns(RuntimeWarning, match="Heywood"):
        close(errors["mean"], tbfa.standard_errors(result.params, 200, "sandwich", x).mean, 1e-3)


@pytest.mark.slow
def test_lavaans_three_factors():
    file = reference("lavaan_cfa_hs1939")
    x, theirs = np.array([file["data"][f"x{k}"] for k in range(1, 10)]).T, file["models"]["single"]
    pattern, above = np.kron(np.eye(3), np.ones((3, 1))), np.triu_indices(3, 1)

    def build(theta):
        upper = jnp.zeros((3, 3)).at[above].set(theta["phi"])
        loadings = (theta["loadings"][:, None] * pattern) @ jnp.linalg.cholesky(
            np.eye(3) + upper + upper.T
        )
        return tbfa.Params(theta["mean"], (tbfa.Mode(loadings, theta["psi"]),), np.inf)

    model = tbfa.Model(build)
    start = {"loadings": np.ones(9), "psi": np.ones(9), "phi": np.zeros(3), "mean": np.zeros(9)}
    fit = model.fit(start, x)
    assert fit.log_likelihood == approx(theirs["fit"]["logl"], abs=1e-6)
    assert fit.bic == approx(theirs["fit"]["bic"], abs=1e-5)
    rows = [row for row in theirs["estimates"] if row["free"]]
    columns = {"est": fit.theta} | {
        f"se_{name}": model.standard_errors(fit.theta, x, kind=kind)
        for name, kind in (
            ("expected", "expected"),
            ("observed", "observed"),
            ("robust", "sandwich"),
        )
    }
    for name, tree in columns.items():
        values = np.concatenate([tree[key] for key in start])
        np.testing.assert_allclose(values, [row[name] for row in rows], 0, 2e-5)


def line(theta, z):
    mode = tbfa.Mode(jnp.zeros((1, 0)), jnp.exp(theta["log_psi"]))
    return tbfa.Params(theta["beta"][:1] + theta["beta"][1:] * z, (mode,), np.inf)


def test_clusters_leverages_count_and_one_cluster_is_not_enough():
    y, clusters = B[:, 0, :1], np.arange(200) // 10

    def errors(treated):
        z = np.column_stack([np.ones(200), clusters < treated])
        fit = sm.OLS(y[:, 0], z).fit()
        theta = {"beta": fit.params, "log_psi": np.log(fit.ssr / 200)}
        return z, fit.resid, tbfa.Model(line).standard_errors(theta, y, z[:, 1], clusters=clusters)

    z, residuals, clustered = errors(3)
    influence, sums = np.linalg.pinv(z), []
    for members in clusters == np.arange(20)[:, None]:  # Bell and McCaffrey's CR2
        root = linalg.sqrtm(np.eye(10) - z[members] @ influence[:, members])
        sums.append(influence[:, members] @ np.linalg.solve(root, residuals[members]))
    close(clustered["beta"], np.linalg.norm(sums, axis=0), 1e-8)
    with pytest.warns(RuntimeWarning, match=r"rest on one cluster: beta\[1\]\."):
        assert np.isnan(errors(1)[2]["beta"]).tolist() == [False, True]
    with pytest.warns(RuntimeWarning, match="Do not use these standard errors.*count as 2.0"):
        theta = {"beta": np.array([y.mean(), 0]), "log_psi": np.log(y.var())}
        tbfa.Model(line).standard_errors(theta, y, np.arange(200.0) % 2, clusters=clusters // 10)


@pytest.mark.slow
def test_a_law_outside_the_family():
    z = np.column_stack([np.ones(200), np.linspace(-1, 1, 200)])
    model = tbfa.Model.from_density(
        lambda beta, y, z: jax.scipy.stats.poisson.logpmf(y, jnp.exp(z @ beta)),
        lambda key, beta, n, z: jax.random.poisson(key, jnp.exp(z @ beta)),
    )
    y = model.sample(jax.random.key(0), np.array([1.0, 0.8]), 200, z)
    fit, glm = model.fit(np.zeros(2), y, z), sm.GLM(np.asarray(y), z, sm.families.Poisson())
    theirs = glm.fit()
    close((fit.theta, fit.aic), (theirs.params, theirs.aic), 1e-7)
    close(model.covariance(fit.theta, y, z, "observed"), theirs.cov_params(), 1e-6)
    close(model.covariance(fit.theta, y, z), glm.fit(cov_type="HC0").cov_params(), 1e-6)
    close(model.covariance(fit.theta, y, z, "expected"), theirs.cov_params(), 0.04)
    close(model.information(fit.theta, inputs=z), np.linalg.inv(theirs.cov_params()), 0.04)
