"""The errors of coefficients and the joint test, where a design gives them little to go on."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import tbfa_jax as tbfa
from tbfa_jax.analysis.covariate_tests import joint_tests
from tbfa_jax.inference.dependence import as_dependence
from tbfa_jax.inference.term_tests import term_test
from tests.helpers import RANKS, TRUTH, B, approx, close, make_params, simulate, with_holes

RNG = np.random.default_rng(0)
TEN, TWENTY = np.arange(200) // 20, np.arange(200) // 10
Z, COUNTS = RNG.normal(size=200), RNG.integers(1, 4, 200)
X = np.asarray(B) + 0.1 * Z[:, None, None]


def analyse(x=X, z=Z, ranks=RANKS, **options):
    covariates = z if isinstance(z, dict) else {"z": z}
    return tbfa.analyze(x, ranks, covariates=covariates, n_starts=1, tol=1e-12, **options)


def notes(analysis):
    return " ".join(analysis.summary().notes)


def assert_same_inference(actual, expected, names=("coefficients", "loadings 0", "mean")):
    for name in names:
        for a, b in zip(actual.estimates()[name], expected.estimates()[name], strict=True):
            close(a.values, b.values, 1e-4)
    np.testing.assert_allclose(joint_tests(actual), joint_tests(expected), rtol=1e-3)


def dense_cr2(design, y, clusters):
    """Errors (k, p) and degrees of freedom (k,), from the N × N matrices of the definition."""
    bread = np.linalg.inv(design.T @ design)
    maker = np.eye(len(y)) - design @ bread @ design.T
    maps = []
    for rows in (clusters == g for g in np.unique(clusters)):
        adjustment = linalg.sqrtm(np.linalg.inv(maker[rows][:, rows])).real
        maps.append(bread @ design[rows].T @ adjustment @ maker[rows])
    maps = np.array(maps)
    eigenvalues = np.linalg.eigvalsh(np.einsum("gkn,hkn->kgh", maps, maps))
    return np.sqrt(((maps @ y) ** 2).sum(0)), eigenvalues.sum(1) ** 2 / (eigenvalues**2).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [True, False])
def test_gaussian_vectors_get_cr2_with_bell_and_mccaffreys_degrees_of_freedom(clustered):
    clusters = np.random.default_rng(1).integers(20, size=200)
    y, z = X[:, :, 0], {"treated": 1.0 * (clusters < 3), "z": Z + clusters}
    analysis = analyse(y, z, 2, nu=np.inf, clusters=clusters if clustered else None)
    units = clusters if clustered else np.arange(200)
    errors, df = dense_cr2(np.column_stack([np.ones(200), *z.values()]), y, units)
    estimates = analysis.estimates()
    for name, rows in (("mean", 0), ("coefficients", slice(1, None))):
        close(estimates[name].error.values, errors[rows], 1e-7)
        margins = errors * stats.t.ppf(0.975, df)[:, None]
        close(estimates[name].high.values - estimates[name].estimate.values, margins[rows], 1e-7)
    assert ("Few clusters inform" in notes(analysis)) == clustered


def test_one_treated_cluster_gets_no_error_and_no_test():
    analysis = analyse(z=1.0 * (TEN == 0), clusters=TEN)
    with pytest.warns(RuntimeWarning, match="lacks a covariate's level"):
        resampled = analysis.bootstrap(jax.random.key(0), 8)
    for variant in (analysis, resampled):
        estimate, *rest = variant.estimates()["coefficients"]
        assert np.isfinite(estimate.values).all() and np.isnan([a.values for a in rest]).all()
        assert np.isfinite(variant.estimates()["mean"].error.values).all()
        assert variant.summary().to_frames()["covariates"]["p-value"].isna().all()
        assert "no standard errors for 'z': each rests on one cluster" in notes(variant)
        assert "no joint test of 'z'" in notes(variant)


@pytest.mark.parametrize(
    "z", [1.0 * (TWENTY < 2), (TWENTY == 0) + 1e-3 * Z], ids=["two clusters", "nearly one"]
)
def test_hardly_more_than_one_cluster_is_no_better(z):
    analysis = analyse(z=z, clusters=TWENTY)
    assert np.isnan(analysis.estimates()["coefficients"].error.values).all()
    assert np.isnan(joint_tests(analysis)[0].pvalue)


@pytest.mark.slow
def test_clusters_as_a_category_leave_only_what_varies_within_them():
    analysis = analyse(z={"site": pd.Categorical(TEN), "z": Z}, clusters=TEN)
    errors = analysis.estimates()["coefficients"].error.values
    assert np.isnan(errors[:9]).all() and np.isfinite(errors[9]).all()
    assert np.isnan([test.pvalue for test in joint_tests(analysis)]).tolist() == [True, False]
    assert "no joint test of 'site'" in notes(analysis)
    with pytest.raises(ValueError, match="not identified"):  # every resample lacks a site
        analysis.bootstrap(jax.random.key(0), 4)


def test_a_level_of_one_observation_gets_no_error():
    analysis = analyse(z=1.0 * (np.arange(200) == 7))
    assert np.isnan(analysis.estimates()["coefficients"].error.values).all()
    assert "rests on one observation" in notes(analysis)


@pytest.mark.slow
def test_a_cell_that_one_treated_cluster_has_gets_no_error():
    x = X.copy()
    x[10:100, 2, 3] = np.nan
    analysis = analyse(x, 1.0 * (TWENTY < 10), clusters=TWENTY)
    lost = np.isnan(analysis.estimates()["coefficients"].error.values[0])
    assert np.argwhere(lost).tolist() == [[2, 3]] and "In 1 of the cells" in notes(analysis)


def test_very_few_clusters_get_a_note_and_two_get_no_errors():
    assert "very few clusters" in notes(analyse(clusters=np.arange(200) % 5))
    assert "very few clusters" not in notes(analyse(clusters=TEN))
    two = analyse(clusters=TEN % 2)
    for variant in (two, two.bootstrap(jax.random.key(0), 4)):
        assert np.isnan(variant.estimates()["loadings 0"].error.values).all()
        assert np.isnan(joint_tests(variant)[0].pvalue)
        assert "clusters count as 2.0" in notes(variant)
    with pytest.warns(RuntimeWarning, match="clusters count as 2.0"):
        tbfa.standard_errors(two.params, 200, x=X, clusters=TEN % 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sandwich", "observed", "expected"])
@pytest.mark.parametrize(
    ("z", "offset", "unit"), [(np.arange(200.0), 1.7e9, 4), (Z, 1e8, 1)], ids=["Unix time", "1e8"]
)
def test_a_covariates_offset_changes_nothing(z, offset, unit, kind):
    plain, moved = analyse(z=z, kind=kind), analyse(z=offset + unit * z, kind=kind)
    actual, expected = (
        variant.estimates()["coefficients"].error.values for variant in (moved, plain)
    )
    close(unit * actual, expected, 1e-5)
    close(moved.estimates()["mean"].error.values, offset * actual[0], 1e-4)
    assert_same_inference(moved, plain, ["loadings 0"])


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, TEN, TWENTY], ids=["none", "ten", "twenty"])
def test_frequencies_are_repeated_rows(clusters):
    rows = np.repeat(np.arange(200), COUNTS)
    of_rows = None if clusters is None else clusters[rows]
    repeated = analyse(
        X[rows], Z[rows], clusters=of_rows, kind="sandwich"
    )  # resamples would differ
    assert_same_inference(analyse(weights=COUNTS, clusters=clusters, kind="sandwich"), repeated)


def test_the_order_and_the_unit_of_sampling_weights_change_nothing():
    order, weights = np.random.default_rng(1).permutation(200), COUNTS + 0.5
    assert_same_inference(
        analyse(clusters=TWENTY, sampling_weights=weights),
        analyse(X[order], Z[order], clusters=TWENTY[order], sampling_weights=1e3 * weights[order]),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Ignoring 50 empty")
@pytest.mark.parametrize("how", ["empty", "weights", "sampling_weights"])
def test_empty_and_weightless_observations_are_as_if_deleted(how):
    gone, x = TWENTY >= 15, X.copy()
    x[gone] = np.nan if how == "empty" else 1e3 * x[gone]
    analysis = analyse(x, clusters=TWENTY, **{} if how == "empty" else {how: 1.0 * ~gone})
    deleted = analyse(X[~gone], Z[~gone], clusters=TWENTY[~gone])
    assert_same_inference(analysis, deleted)
    actual, expected = (variant.summary().to_frames() for variant in (analysis, deleted))
    assert "15 clusters" in actual["fit"].loc["standard errors", "value"]
    assert actual["unusual"].index.tolist() == expected["unusual"].index.tolist()
    assert analysis.to_frames()["observations"]["kept"].tolist() == (~gone).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ml", "trimmed", "cellwise"])
def test_the_test_of_a_category_works_with_holes_and_every_estimator(estimator):
    level = np.arange(200) % 3
    x = with_holes(np.asarray(B) + 1.0 * (level == 2)[:, None, None], 0.02)
    z = {"level": pd.Categorical(level), "z": Z}
    real, idle = joint_tests(tbfa.analyze(x, RANKS, covariates=z, estimator=estimator, n_starts=1))
    assert (real.df, idle.df) == (60, 30) and real.pvalue < 1e-4 and idle.pvalue > 0.05


def at_the_truth(x, tested, others=None, **design):
    design = {"sampling_weights": None, "clusters": None, "lags": None} | design
    dependence = jax.device_get(as_dependence(np.ones(len(x)), **design))
    others = np.empty((len(x), 0)) if others is None else others
    return term_test(TRUTH._replace(nu=np.inf), x, tested, others, dependence)


def test_the_joint_test_is_that_of_flipping_and_projecting_again():
    x, z, other = X[:12], Z[:12], np.column_stack([np.ones(12), Z[12:24]])
    maker = np.eye(12) - other @ np.linalg.pinv(other)
    scatter = np.kron(*(mode.scatter() for mode in TRUTH.modes))
    gram = maker @ x.reshape(12, -1) @ np.linalg.solve(scatter, x.reshape(12, -1).T) @ maker
    signs = 1 - 2 * (np.arange(2**12)[:, None] >> np.arange(12) & 1)
    flipped = (signs * (maker @ z)) @ maker
    ratios = (flipped @ gram * flipped).sum(1) / (flipped**2 @ (np.diag(gram) / np.diag(maker)))
    test = at_the_truth(x, z[:, None], other[:, 1:])
    assert test.statistic == approx(30 * ratios[0], rel=1e-9)
    assert test.pvalue == np.mean(ratios >= ratios[0] * (1 - 1e-9))


def test_a_categorys_first_level_does_not_matter():
    dummies = np.eye(3)[np.arange(200) % 7 % 3]
    without_third, without_first = (at_the_truth(X, dummies[:, k : k + 2], lags=3) for k in (0, 1))
    np.testing.assert_allclose(without_third, without_first, rtol=1e-8)


def test_lags_and_clusters_keep_dependence_from_passing_for_an_effect():
    noise = np.asarray(simulate(TRUTH._replace(nu=np.inf), 202, seed=1))
    series, time = noise[2:] + noise[1:-1] + noise[:-2], np.arange(200.0)[:, None]
    assert at_the_truth(series, time).pvalue < 0.001
    assert at_the_truth(series, time, lags=4).pvalue > 0.05
    assert at_the_truth(series, time, clusters=TEN).pvalue > 0.05
    assert at_the_truth(series + time[..., None] / 20, time, lags=4).pvalue < 0.01


@pytest.mark.slow
def test_the_joint_test_has_level_and_power_when_cells_far_outnumber_observations():
    truth, group = make_params((64, 64), (2, 2)), 1.0 * (np.arange(61) % 2)

    def pvalue(seed, effect):
        x = simulate(truth, 61, seed) + effect * group[:, None, None]
        return joint_tests(tbfa.analyze(x, (2, 2), covariates={"g": group}, n_starts=1))[0].pvalue

    assert stats.kstest([pvalue(seed, 0) for seed in range(10)], "uniform").pvalue > 0.01
    assert pvalue(0, 0.15) < 0.001
