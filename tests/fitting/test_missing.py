import functools

import jax
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax.model import slices
from tbfa_jax.model.params import whiteners_of
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    close,
    dense_log_prob,
    dense_scatter,
    fit_of_b,
    make_params,
    returns,
    simulate,
    with_holes,
)

HOLEY = with_holes(B)


@pytest.mark.slow
def test_per_observation_values_equal_the_dense_conditionals():
    x = HOLEY.copy()
    x[0, 1:], x[1] = np.nan, np.nan  # most of one observation, and all of another
    close(tbfa.log_prob(TRUTH, x), dense_log_prob(TRUTH, x), 1e-11)
    filled, std = tbfa.impute(TRUTH, x, return_std=True)
    pvalues, scatter, mean = (
        tbfa.outlier_pvalues(TRUTH, x),
        dense_scatter(TRUTH),
        np.ravel(TRUTH.mean),
    )
    for n, row in enumerate(x[:12].reshape(12, -1)):
        hole, seen = np.isnan(row), ~np.isnan(row)
        inverse, residual = np.linalg.inv(scatter[seen][:, seen]), (row - mean)[seen]
        slope, delta = scatter[:, seen] @ inverse, residual @ inverse @ residual
        variance = np.diag(scatter - slope @ scatter[seen]) * (4 + delta) / (2 + seen.sum())
        close(filled[n].ravel(), mean + slope @ residual, 1e-10)
        close(std[n].ravel(), np.sqrt(np.where(hole, variance, 0)), 1e-10)
        assert pvalues[n] == approx(stats.f.sf(delta / seen.sum(), seen.sum(), 4) if n != 1 else 1)
    assert (np.asarray(filled)[~np.isnan(x)] == x[~np.isnan(x)]).all()
    close(tbfa.factor_scores(TRUTH, x), tbfa.factor_scores(TRUTH, filled), 1e-10)


@pytest.mark.slow
def test_fit_maximises_the_observed_likelihood():
    result = tbfa.fit(HOLEY, RANKS, tol=1e-10)
    assert result.converged and np.diff(result.trace).min() > -1e-8
    assert result.log_likelihood == approx(dense_log_prob(result.params, HOLEY).sum(), rel=1e-11)
    assert np.abs(tbfa.score(result.params, HOLEY)).max() < 1e-3
    # AECM reaches the missing cells through products with the scatter, as a long mode does.
    close(tbfa.identify(tbfa.px_aecm_step(result.params, HOLEY)), result.params, 1e-5)


@pytest.mark.slow
def test_a_static_bound_under_vmap():
    too_many, never = HOLEY.copy(), HOLEY.copy()
    too_many[3, :2], never[:, 2, 1] = np.nan, np.nan
    fits = jax.vmap(lambda x: tbfa.fit(x, RANKS, max_missing=7))(
        np.stack([HOLEY, too_many, never, B])
    )
    assert fits.status.tolist() == [0, 3, 3, 0]
    assert fits.log_likelihood[0] == approx(tbfa.fit(HOLEY, RANKS).log_likelihood, rel=1e-12)
    assert fits.log_likelihood[3] == approx(fit_of_b().log_likelihood, abs=1e-4)
    with pytest.raises(ValueError, match=r"Observation 3 has .* more than max_missing=7"):
        tbfa.fit(too_many, RANKS, max_missing=7)
    with pytest.raises(ValueError, match=r"Cell \(2, 1\) is never observed"):
        tbfa.fit(never, RANKS)


@pytest.mark.slow
def test_an_empty_observation_is_ignored():
    x = HOLEY.copy()
    x[5] = np.nan
    with pytest.warns(RuntimeWarning, match="1 empty observations; the first is 5"):
        result = tbfa.fit(x, RANKS)
    assert result.n_obs == 199
    assert result.log_likelihood == approx(dense_log_prob(result.params, x).sum(), rel=1e-11)


@pytest.mark.slow
def test_all_months_of_the_returns():
    x = returns(complete=False)
    result = tbfa.fit(x, (2, 3))
    assert result.log_likelihood == approx(-147013.69, abs=0.005)
    assert result.params.nu == approx(8.59, abs=0.005)
    assert result.log_likelihood == approx(dense_log_prob(result.params, x).sum(), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "axis"), [((7, 3), 0), ((3, 5, 2), 1)])
def test_missing_slices_give_the_e_step_of_as_many_holes(shape, axis, monkeypatch):
    monkeypatch.setattr(slices, "_WORTH_IT", 0)
    monkeypatch.setattr(slices, "_SAVING", 0)
    old, new = (make_params(shape, [1] * len(shape), seed=seed, isotropic=(2,)) for seed in (0, 1))
    x, p = with_holes(simulate(old, 12), 0.04), old.mean.size
    np.moveaxis(x, axis + 1, 1)[np.random.default_rng(1).uniform(size=(12, shape[axis])) < 0.5] = (
        np.nan
    )
    missing_slices = slices.find_slices(np.isnan(x))
    assert missing_slices.axis == axis

    @jax.jit
    def by_slices(x, missing_slices):
        filled, log_det, covariance = slices.complete_slices(
            old.mean, whiteners_of(old.modes), x, missing_slices
        )
        moments = [
            slices.slice_moment(whiteners_of(new.modes), missing_slices, covariance, k)
            for k in range(len(shape))
        ]
        return filled.reshape(12, p), log_det, moments

    sigma, mean, total, filled, log_det = (
        dense_scatter(old),
        np.ravel(old.mean),
        np.zeros((p, p)),
        [],
        [],
    )
    for row in x.reshape(12, p):
        seen = ~np.isnan(row)
        slopes = np.linalg.solve(sigma[np.ix_(seen, seen)], sigma[seen])
        filled.append(mean + (row - mean)[seen] @ slopes)
        total += sigma - sigma[:, seen] @ slopes
        log_det.append(
            np.linalg.slogdet(sigma[np.ix_(seen, seen)])[1] - np.linalg.slogdet(sigma)[1]
        )
    moments = []
    for k, d in enumerate(shape):
        others = [np.linalg.inv(mode.scatter()) for m, mode in enumerate(new.modes) if m != k]
        pairs = np.moveaxis(total.reshape(shape * 2), (k, len(shape) + k), (0, 1))
        moments.append(pairs.reshape(d, d, -1) @ functools.reduce(np.kron, others).ravel())
    close(by_slices(x, missing_slices), (np.array(filled), np.array(log_det), moments), 1e-10)


@pytest.mark.slow
def test_a_panel_with_missing_rows_ends_at_a_maximum(monkeypatch):
    monkeypatch.setattr(slices, "_WORTH_IT", 0)
    x = with_holes(B, 0.01)
    x[:, 1:][np.random.default_rng(0).uniform(size=(200, 5)) < 0.5] = np.nan
    assert slices.find_slices(np.isnan(x)) is not None
    result = tbfa.fit(x, RANKS, tol=1e-10)
    assert result.log_likelihood == approx(dense_log_prob(result.params, x).sum(), rel=1e-11)
    monkeypatch.undo()
    assert result.log_likelihood == approx(tbfa.fit(x, RANKS, tol=1e-10).log_likelihood, abs=1e-4)
