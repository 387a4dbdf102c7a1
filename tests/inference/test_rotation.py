import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import tbfa_jax as tbfa
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    close,
    fit_of_b,
    heywood_sample,
    make_params,
    reference,
    track_records,
)

HARMAN = reference("rotations_harman74")
A = np.array(HARMAN["A"])
FULL, PARTIAL = (np.array(HARMAN[name], float) for name in ("Tg", "TgNA"))


def model(loadings):
    return tbfa.Params(np.zeros(24), (tbfa.Mode(loadings, 1 - (A**2).sum(1)),), 5.0)


def matching(actual, expected):
    """Return the signed permutation that takes the actual columns to the expected ones."""
    cosines = (
        actual.T @ expected / np.outer(*(np.linalg.norm(a, axis=0) for a in (actual, expected)))
    )
    rows, columns = optimize.linear_sum_assignment(-np.abs(cosines))
    matrix = np.zeros(cosines.shape)
    matrix[rows, columns] = np.sign(cosines[rows, columns])
    return matrix


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("varimax", {"normalize": False}),
        ("varimax_kaiser", {}),
        ("quartimax", {"method": "quartimax"}),
        ("quartimax_kaiser", {"method": "quartimax", "normalize": True}),
        ("oblimin", {"method": "oblimin"}),
        ("oblimin_kaiser", {"method": "oblimin", "normalize": True}),
        ("geominT", {"method": "geomin", "oblique": False}),
        ("geominQ", {"method": "geomin"}),
        ("targetT", {"method": "target", "target": FULL, "oblique": False}),
        ("targetQ", {"method": "target", "target": FULL}),
        ("targetQ_partial", {"method": "target", "target": PARTIAL}),
        ("stats_promax_tight", {"method": "promax"}),
    ],
)
def test_gparotation_from_any_orientation(name, options):
    rotation, expected = tbfa.rotate(model(A), **options), HARMAN["rotations"][name]
    match = matching(rotation.loadings[0], np.array(expected["loadings"]))
    tol = 1e-5 if "promax" in name else 1e-6
    np.testing.assert_allclose(rotation.loadings[0] @ match, expected["loadings"], atol=tol, rtol=0)
    np.testing.assert_allclose(
        match.T @ rotation.correlations[0] @ match, expected["Phi"], atol=tol, rtol=0
    )
    for turn in stats.ortho_group.rvs(4, 20, random_state=0):
        close(tbfa.rotate(model(A @ turn), **options).loadings, rotation.loadings, 1e-8)


def test_conventions_and_shares():
    rotation = tbfa.rotate(model(A), "oblimin")
    explained = rotation.variance_explained[0]
    assert (np.diff(explained) < 0).all() and (rotation.standardized_loadings[0].sum(0) > 0).all()
    close(rotation.communalities[0], (A**2).sum(1), 1e-12)
    close(explained.sum(), (A**2).sum() / 24, 1e-12)
    close(pickle.loads(pickle.dumps(rotation)).loadings, rotation.loadings, 0)


@pytest.mark.slow
def test_scores_follow_their_loadings():
    params = make_params((6, 5), (3, 2))
    rotation = tbfa.rotate(params, "promax")
    col, row = rotation.loadings
    close(
        col @ rotation.factor_scores(params, B) @ row.T + params.mean,
        tbfa.reconstruct(params, B),
        1e-12,
    )


@pytest.mark.slow
def test_vmap_float32_and_rank_zero():
    params = make_params((6, 5), (2, 0))
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]).astype(np.float32), params)
    rotation = jax.vmap(tbfa.rotate)(batch)
    assert rotation.converged.all() and rotation.loadings[1].shape == (2, 5, 0)
    close(rotation.loadings[0][1], tbfa.rotate(params).loadings[0], 1e-5)
    assert np.isfinite(tbfa.rotated_standard_errors(params, 200).loadings[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("varimax_raw", {"normalize": False}),
        ("varimax_kaiser", {}),
        ("varimax_stdov", {"normalize": False, "standardize": True}),
        ("oblimin_raw", {"method": "oblimin"}),
    ],
)
def test_lavaan_standard_errors(name, options):
    file = reference("lavaan_efa_hs1939")
    params, expected = tbfa.fit(file["data"], 3, nu=np.inf, tol=1e-14).params, file["fits"][name]
    rotation, errors = (
        tbfa.rotate(params, **options),
        tbfa.rotated_standard_errors(params, 301, **options),
    )
    match = matching(rotation.loadings[0], np.array(expected["loadings"]))
    order = np.abs(match)
    for actual, key in [
        (rotation.loadings[0] @ match, "loadings"),
        (errors.loadings[0] @ order, "loadings_se"),
        (errors.standardized_loadings[0] @ order, "std_loadings_se"),
        (order.T @ errors.correlations[0] @ order, "Phi_se"),
        (tbfa.standard_errors(params, 301).modes[0].uniquenesses, "psi_se"),
    ]:
        # The standardised errors differ by up to 1.2e-4; the next test pins ours down.
        tol = 2e-4 if key == "std_loadings_se" else 1e-5
        np.testing.assert_allclose(actual, expected[key], atol=tol, rtol=0, err_msg=key)


def both_loadings(rotation):
    return np.concatenate([np.ravel(a) for a in rotation.loadings + rotation.standardized_loadings])


def test_matrix_errors_equal_finite_differences_through_the_rotation():
    params = fit_of_b().params
    theta = np.array(tbfa.to_vector(params))

    def rotated(theta):
        return both_loadings(tbfa.rotate(tbfa.from_vector(theta, params)))

    jacobian = np.array([rotated(theta + h) - rotated(theta - h) for h in 1e-5 * np.eye(57)]) / 2e-5
    variances = np.diag(
        jacobian.T @ np.linalg.solve(tbfa.fisher_information(params, 200), jacobian)
    )
    actual = both_loadings(tbfa.rotated_standard_errors(params, 200))
    np.testing.assert_allclose(actual, np.sqrt(variances), rtol=1e-6)


def test_standardised_errors_survive_a_heywood_case_in_the_first_row():
    x, rows = heywood_sample(), [2, 0, 1, 3, 4, 5]
    with pytest.warns(RuntimeWarning, match="at their floor"):
        usual, moved = (
            tbfa.rotated_standard_errors(tbfa.fit(a, RANKS).params, 200) for a in (x, x[:, rows])
        )
    close(moved.standardized_loadings[0], usual.standardized_loadings[0][np.array(rows)], 1e-3)
    assert np.isnan(moved.loadings[0]).all() and np.isfinite(usual.loadings[0]).all()


@pytest.mark.parametrize(
    ("nu", "published"),
    [
        (
            np.inf,
            [
                [0.28, 0.38, 0.54, 0.68, 0.79, 0.89, 0.90, 0.91],
                [0.91, 0.88, 0.74, 0.62, 0.53, 0.39, 0.40, 0.28],
            ],
        ),
        (
            None,
            [
                [0.13, 0.24, 0.37, 0.44, 0.56, 0.62, 0.62, 0.62],
                [0.62, 0.70, 0.55, 0.41, 0.34, 0.22, 0.21, 0.14],
            ],
        ),
    ],
)
def test_the_papers_track_loadings(nu, published):
    rotation = tbfa.rotate(tbfa.fit(track_records()[0], 2, nu=nu).params)
    np.testing.assert_allclose(rotation.loadings[0].T, published, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "equamax"}, "method must be one of"),
        ({"method": "target"}, "needs one"),
        ({"oblique": True}, "varimax is always orthogonal"),
        ({"method": "target", "target": [A, None]}, r"must have shape \(6, 2\)"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.rotate(TRUTH, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "correlation"), [("promax", 0.66), ("oblimin", 0.59)])
def test_units_decide_only_the_unstandardised_rotation(method, correlation):
    seconds = [0.35, 0.64, 1.46, 3.8, 9.4, 48, 108, 554]  # the records' standard deviations
    params = tbfa.fit(track_records()[0] * seconds, 2).params
    with pytest.warns(RuntimeWarning, match="units decide"):
        tbfa.rotate(params, method)
    rotation = tbfa.rotate(params, method, standardize=True)
    assert rotation.correlations[0][0, 1] == pytest.approx(correlation, abs=0.01)
