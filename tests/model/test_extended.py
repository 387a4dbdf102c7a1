import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.model.extended import count_extended, identified_extension
from tests.helpers import (
    TRUTH,
    B,
    close,
    dense_log_prob,
    dense_scatter,
    extended,
    make_params,
    with_holes,
)
from tests.own_models import dense_information

PARAMS = extended(TRUTH, 2)


@pytest.mark.slow
def test_everything_per_observation_is_the_dense_laws():
    x, scatter = with_holes(B[:8], 0.15), dense_scatter(PARAMS)
    close(tbfa.log_prob(PARAMS, x), dense_log_prob(PARAMS, x), 1e-12)
    seen, residual = ~np.isnan(x[3]).ravel(), (x[3] - PARAMS.mean).ravel()
    solved = np.zeros(30)
    solved[seen] = np.linalg.solve(scatter[np.ix_(seen, seen)], residual[seen])
    close(tbfa.impute(PARAMS, x)[3].ravel(), PARAMS.mean.ravel() + scatter @ solved, 1e-12)
    close(tbfa.outlier_contributions(PARAMS, x)[3].ravel(), np.nan_to_num(residual) * solved, 1e-12)
    joint = PARAMS.joint.reshape(2, 30)
    loadings = PARAMS.scales.reshape(-1, 1) * np.kron(*(mode.loadings for mode in TRUTH.modes))
    close(tbfa.joint_scores(PARAMS, x)[3], joint @ solved, 1e-12)
    close(tbfa.factor_scores(PARAMS, x)[3].ravel(), loadings.T @ solved, 1e-12)
    common = (loadings @ loadings.T + joint.T @ joint) @ solved
    close(tbfa.reconstruct(PARAMS, x)[3].ravel(), PARAMS.mean.ravel() + common, 1e-12)


def test_the_scores_of_one_mode():
    mode = TRUTH.modes[1]
    expected = (B - TRUTH.mean) @ np.linalg.solve(mode.scatter(), mode.loadings)
    close(tbfa.factor_scores(TRUTH, B, mode=1), expected, 1e-12)


@pytest.mark.slow
def test_draws_have_the_scatter():
    params = PARAMS._replace(separable=TRUTH._replace(nu=12.0))
    x = tbfa.sample(jax.random.key(0), params, 100_000).reshape(-1, 30)
    close(np.cov(x.T), dense_scatter(params) * 12 / 10, 0.02)


def test_the_reported_form_is_the_same_law():
    reported = jax.jit(identified_extension)(PARAMS)
    close(dense_scatter(reported), dense_scatter(PARAMS), 1e-12)
    assert all(np.abs(np.log(reported.scales).mean(axis)).max() < 1e-12 for axis in (0, 1))


@pytest.mark.slow
def test_the_information_with_missing_cells_is_the_dense_one():
    params, seen = extended(make_params((3, 4), (1, 1)), 2), np.arange(12).reshape(3, 4) % 5 > 0
    information = tbfa.Model(lambda theta: theta).information(params, observed=seen)
    close(information, dense_information(lambda theta: theta, params, seen), 1e-11)


@pytest.mark.parametrize(
    ("shape", "ranks", "isotropic", "scales"),
    [
        ((4, 5), (1, 2), (), True),
        ((4, 5), (1, 2), (), False),
        ((2, 5), (1, 1), (0, 1), True),
        ((7,), (1,), (), True),
    ],
)
def test_the_count_is_the_rank_of_the_jacobian(shape, ranks, isotropic, scales):
    params = extended(make_params(shape, ranks, isotropic=isotropic), 2)
    theta = params if scales else params._replace(scales=None)
    information = dense_information(
        lambda theta: theta if scales else theta._replace(scales=params.scales), theta
    )
    count = count_extended(
        shape, ranks, [axis in isotropic for axis in range(len(shape))], 2, scales
    )
    assert np.linalg.matrix_rank(information, 1e-9) == count + 1


def test_functions_of_the_separable_model_refuse_them_by_name():
    with pytest.raises(ValueError, match="takes no ExtendedParams"):
        tbfa.standard_errors(PARAMS, 200)
    with pytest.raises(ValueError, match="scales must be positive"):
        tbfa.log_prob(PARAMS._replace(scales=-PARAMS.scales), B)
