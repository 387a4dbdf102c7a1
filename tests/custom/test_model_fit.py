"""`Model.fit`: its maxima, its endings, its inputs and penalties, and its results."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    both_floats,
    close,
    dense_log_prob,
    fit_of_b,
    heywood_sample,
    simulate,
    with_holes,
)
from tests.own_models import PAPERS, SERIES, THETA, rough_start, series

KEY = jax.random.key(0)
SAMPLES = {
    "plain": lambda: B,
    "an offset": lambda: B + 1000,
    "large units": lambda: B * 1e3,
    "small units": lambda: B * 1e-3,
    "outliers": lambda: B + 500 * (np.arange(200) < 10)[:, None, None],
    "a Heywood case": heywood_sample,
    "Gaussian": lambda: simulate(TRUTH._replace(nu=np.inf), 200, 2),
    "ν = 0.5": lambda: simulate(TRUTH._replace(nu=0.5), 200, 2),
}


@both_floats
def test_the_papers_model_reaches_the_maximum_of_fit_from_a_rough_start(dtype):
    for name, make in SAMPLES.items():
        x = make()
        fit = PAPERS.fit(rough_start(dtype=dtype), x.astype(dtype))
        best = tbfa.fit(x, RANKS, tol=1e-9)
        assert fit.converged and fit.theta["mean"].dtype == fit.bic.dtype == dtype, name
        tol = 1e-5 if dtype == np.float64 else 0.05  # the rounding of a sum of that size
        assert fit.log_likelihood == approx(best.log_likelihood, abs=tol), name
        assert fit.n_parameters == 57 and fit.at_boundary == (name == "a Heywood case"), name


@pytest.mark.parametrize(("unit", "offset"), [(1e3, 0), (1, 1e3)])
def test_a_start_that_is_far_off_drives_no_uniqueness_to_zero_in_float32(unit, offset):
    for seed in range(3):
        x = unit * simulate(TRUTH, 200, seed) + offset
        fit = PAPERS.fit(rough_start(dtype=np.float32), x.astype(np.float32))
        assert fit.log_likelihood == approx(tbfa.fit(x, RANKS).log_likelihood, abs=0.1), seed


def test_zero_loadings_are_no_trap_and_weights_count():
    close(PAPERS.fit(rough_start(0.0), B).bic, fit_of_b().bic, 1e-10)
    counts = np.arange(200) % 3
    repeated = tbfa.fit(np.repeat(B, counts, 0), RANKS, tol=1e-9)
    close(PAPERS.fit(rough_start(), B, weights=counts).bic, repeated.bic, 1e-10)


def test_every_ending_is_reported():
    with pytest.warns(RuntimeWarning, match="DEGENERATE"):
        PAPERS.fit(rough_start(), B[:, [0, 1, 2, 3, 4, 4]])
    with pytest.warns(RuntimeWarning, match="MAX_ITER"):
        unmoved = PAPERS.fit(rough_start(), B, max_iter=0)
    close(unmoved.theta, rough_start(), 0)
    close(unmoved.log_likelihood, PAPERS.log_prob(rough_start(), B).sum(), 1e-12)
    with pytest.raises(ValueError, match=r"observation 0 has no finite density.*uniquenesses"):
        PAPERS.fit(rough_start() | {"log_uniquenesses": (np.full(6, -1e4), np.zeros(5))}, B)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tbfa.Model(TRUTH), "made from a function"),
        (lambda: tbfa.Model(lambda theta: theta).fit(1.0, B), "must return a Params"),
        (lambda: PAPERS.fit(rough_start(), B[:, :5]), r"shape \(6, 5\), not \(5, 5\)"),
        (lambda: PAPERS.fit(rough_start() | {"log_nu": np.inf}, B), "not at log_nu"),
        (lambda: PAPERS.fit(rough_start(), B, penalty=lambda t: t["mean"]), "must return a scalar"),
        (lambda: SERIES.fit(THETA, B, {"mean": np.ones(9)}), r"mean has shape \(9,\)"),
        (lambda: SERIES.sample(KEY, THETA, 2, ["a", "b"]), "Number any labels"),
        (lambda: PAPERS.covariance(rough_start(), B, kind="observed", lags=2), "are a sandwich"),
        (lambda: PAPERS.information(rough_start(), observed=np.ones((6, 5))), "must be a mask"),
        (lambda: tbfa.Mode.from_scatter(np.ones((2, 2)) - 2 * np.eye(2)), "positive definite"),
        (lambda: tbfa.Mode.from_scatter(np.tri(2)), "symmetric"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["mean"], ["mean", "scale", "nu"]])
@pytest.mark.parametrize("distinct", [2, 12])
def test_each_observation_has_the_density_of_its_own_parameters(keys, distinct):
    inputs = dict.fromkeys(keys, np.arange(12) % distinct / distinct)
    x = with_holes(np.random.default_rng(0).normal(size=(12, 3, 4)), 0.1)
    laws = (series(THETA, {key: inputs[key][n] for key in keys}) for n in range(12))
    expected = np.concatenate(list(map(dense_log_prob, laws, x)))
    close(SERIES.log_prob(THETA, x, inputs), expected, 1e-12)


def test_a_scatter_in_any_units_matches_scipy():
    units = np.logspace(-6, 6, 5)
    correlations = 0.99 ** np.abs(np.arange(5)[:, None] - np.arange(5))
    mode = tbfa.Mode.from_scatter(correlations * np.outer(units, units))
    expected = stats.multivariate_t(np.zeros(5), correlations, df=4).logpdf(B[:, 0])
    close(tbfa.log_prob(tbfa.Params(np.zeros(5), (mode,), 4.0), B[:, 0] * units), expected, 1e-12)


@pytest.mark.slow
def test_inputs_and_missing_cells_give_a_stationary_point_near_the_truth():
    inputs = dict(
        zip(("mean", "scale", "nu"), np.random.default_rng(0).normal(size=(3, 600)), strict=True)
    )
    x = with_holes(np.asarray(SERIES.sample(KEY, THETA, 600, inputs)))
    start = jax.tree.map(np.zeros_like, THETA) | {"loadings": np.ones((4, 1))}
    fit = SERIES.fit(start, x, inputs)
    gradient = jax.grad(lambda theta: SERIES.log_prob(theta, x, inputs).sum())(fit.theta)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(gradient)) < 1e-4
    errors = SERIES.standard_errors(fit.theta, x, inputs, "expected")
    z = jax.tree.map(lambda a, b, error: np.abs(a - b) / error, fit.theta, THETA, errors)
    assert 1 < max(leaf.max() for leaf in jax.tree.leaves(z)) < 3.5


def located(theta):
    """Only the mean is free, so that least squares is the oracle."""
    return tbfa.Params(theta, (tbfa.Mode(jnp.zeros((len(theta), 0)), 1.0),), np.inf)


def test_a_penalty_follows_what_it_closes_over_and_compiles_once(compilations):
    y, weight = B[:, 0], 0.0

    def ridge(theta):
        return weight * (theta**2).sum() / 2

    for weight in (10.0, 1e4):
        compilations.clear()
        fit = tbfa.Model(located).fit(np.zeros(5), y, penalty=ridge)
        close(fit.theta, y.sum(0) / (200 + weight), 1e-7)
        close(fit.log_likelihood, stats.norm.logpdf(y, fit.theta).sum(), 1e-12)
    assert not compilations


@pytest.mark.slow
def test_vmap_and_grad_go_through_the_fit():
    y = B[:, 0]

    def first(weight, y):
        fit = tbfa.Model(located).fit(np.zeros(5), y, penalty=lambda t: weight * (t**2).sum() / 2)
        return fit.theta[0], fit.status

    weights, samples = np.array([10.0, 300.0, 1.0]), np.stack([y, y, y * np.inf])
    slopes, status = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(weights, samples)
    close(slopes[:2], -y[:, 0].sum() / (200 + weights[:2]) ** 2, 1e-7)
    assert status.tolist() == [0, 0, tbfa.Status.INVALID_INPUT]


def test_thousands_of_parameters_form_no_matrix():
    y = np.random.default_rng(0).normal(3, 1, (20, 5000))
    lowered = jax.jit(tbfa.Model(located).fit).lower(np.zeros(5000), y)
    assert "5000x5000" not in lowered.as_text()
    fit = lowered.compile()(np.zeros(5000), y)
    assert fit.converged and fit.n_parameters == -1 and np.isnan(fit.bic)
    close(fit.theta, y.mean(0), 1e-4)


def test_two_fits_are_compared_and_one_is_saved(tmp_path):
    free = PAPERS.fit(rough_start(), B)
    fixed = tbfa.fit(B, RANKS, nu=6.0, tol=1e-9)
    assert tbfa.compare(fixed, free, B)[:3] == pytest.approx(tbfa.compare(fixed, fit_of_b(), B)[:3])
    smaller = free._replace(log_likelihood=free.log_likelihood - 3, n_parameters=55)
    assert tbfa.compare(smaller, free).pvalue == approx(np.exp(-3))
    with pytest.raises(ValueError, match="same data"):
        tbfa.compare(smaller, PAPERS.fit(rough_start(), B * 1.001))
    with pytest.raises(ValueError, match="not nested"):
        tbfa.compare(free, smaller)
    tbfa.save(tmp_path / "fit.npz", free)
    for again in (tbfa.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(free))):
        assert type(again) is tbfa.ModelFit
        jax.tree.map(np.testing.assert_array_equal, again, free)


def test_inputs_are_paired_with_labelled_data_by_id():
    def build(theta, inputs):
        return located(theta * inputs["z"])

    frame = pd.DataFrame(B[:, 0], pd.Index([f"p{n}" for n in range(200)], name="id"))
    z = pd.Series(np.linspace(0, 1, 200), frame.index)
    log_densities = tbfa.Model(build).log_prob(np.ones(5), frame, {"z": z[::-1]})
    close(log_densities, stats.norm.logpdf(B[:, 0], z.to_numpy()[:, None]).sum(1), 1e-12)


def test_an_observation_of_weight_zero_needs_no_density_and_no_inputs():
    law = tbfa.Model.from_density(lambda t, y, z: -((jnp.log(y) - t * z) ** 2) / 2)
    y, z = np.array([-1.0, 2.0, 3.0, 5.0, 4.0]), np.array([1.0, 1.0, 2.0, np.nan, 1.0])
    weights = np.array([0, 1, 1, 0, 1])
    kept = y[weights > 0], z[weights > 0]
    slope = law.fit(0.0, y, z, weights).theta
    assert slope == approx(np.log(kept[0]) @ kept[1] / (kept[1] @ kept[1]), rel=1e-8)
    for name in ("weights", "sampling_weights"):
        expected = law.standard_errors(slope, *kept, **{name: np.ones(3)})
        close(law.standard_errors(slope, y, z, **{name: weights}), expected, 1e-10)
    with pytest.raises(ValueError, match="positive weight"):
        law.fit(0.0, y, z, 0 * weights)


@pytest.mark.parametrize("part", [lambda x: x.sum(1), lambda x: x[:, 0], lambda x: x.sum(0) * x])
def test_a_density_for_a_batch_gets_advice(part):
    law = tbfa.Model.from_density(lambda t, x: -((part(x) - t) ** 2))
    with pytest.raises((IndexError, ValueError), match=r"one observation.*x\[None\]"):
        law.fit(0.0, B[:, 0])
