"""Notes say what is so, belong to their call, and give advice that works."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.data.messages import CollectedWarnings, warn
from tbfa_jax.runtime.threads import in_threads
from tests.helpers import RANKS, TRUTH, B, approx, dense_scatter, make_params, simulate

DEVIATIONS = np.sqrt(np.diag(dense_scatter(TRUTH))).reshape(6, 5)
ANSWERS = 1.0 + np.digitize((B - np.asarray(TRUTH.mean)) / DEVIATIONS, [0.8, 1.5, 2.5])


def test_notes_belong_to_their_call():
    together = threading.Barrier(4, timeout=60)

    def call(name):
        with CollectedWarnings(notes := [], quiet=True):
            together.wait()
            list(in_threads(warn, [name] * 2, allowed=True))
            together.wait()
        return notes

    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, "abcd")) == [["a"], ["b"], ["c"], ["d"]]
    assert warnings.filters == filters


@pytest.mark.slow
def test_analyses_in_four_threads_keep_their_own_notes():
    def call(k):
        x = B.copy()
        x[k] = np.nan
        return tbfa.analyze(x, RANKS, n_starts=1).notes

    with pytest.warns(RuntimeWarning, match="Ignoring") as issued, ThreadPoolExecutor(4) as pool:
        notes = list(pool.map(call, range(4)))
    assert notes == [(f"Ignoring 1 empty observations; the first is {k}.",) for k in range(4)]
    assert len(issued) == 4


def test_criteria_keep_their_digits_while_jax_is_in_float32():
    with jax.enable_x64(False):
        fit = tbfa.analyze(B, RANKS).fit
        bic, aic = fit.bic, fit.aic
    assert bic.dtype == aic.dtype == np.float64
    assert bic == approx(-2 * float(fit.log_likelihood) + 57 * np.log(200), rel=1e-14)
    assert aic == approx(-2 * float(fit.log_likelihood) + 57 * 2, rel=1e-14)


def test_answers_on_a_scale_get_their_own_note_and_no_advice_to_set_them_aside():
    notes = " ".join(tbfa.analyze(ANSWERS, RANKS, nu=8).summary().notes)
    assert "30 of the 30 cells take only a few values" in notes
    assert "cellwise" not in notes and "trimmed" not in notes
    assert "few values" not in str(tbfa.analyze(B, RANKS).summary())


@pytest.mark.parametrize("nu", [None, 8])
def test_a_cellwise_fit_that_fails_on_tied_answers_says_so(nu):
    x = B.copy()
    x[:, 2] = 1.0 + np.random.default_rng(0).binomial(3, 0.02, (200, 5))
    with pytest.raises(ValueError, match=r"tied answers. Cell \(2, \d\)"):
        tbfa.fit_cellwise(x, RANKS, nu=nu)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "cells", "size"),
    [("cellwise", np.s_[2, 3], 8), ("cellwise", np.s_[:], 50), ("trimmed", np.s_[:], 50)],
)
def test_robust_fits_judge_the_data_after_the_covariates(estimator, cells, size):
    group, effect = (np.arange(200) < 40).astype(float), np.zeros((6, 5))
    effect[cells] = size * DEVIATIONS[cells]
    plain, shifted = (
        tbfa.analyze(x, RANKS, estimator=estimator, covariates=group)
        for x in (B, B + group[:, None, None] * effect)
    )
    assert shifted.fit.converged and shifted.inliers[:40].sum() >= 38
    assert np.abs((shifted.slopes[0] - plain.slopes[0] - effect) / DEVIATIONS).max() < 0.02


@pytest.mark.slow
def test_a_local_maximum_of_an_unbounded_likelihood_is_called_so():
    x = simulate(make_params((12, 12), (1, 1), nu=3.0), 30)
    analysis = tbfa.analyze(x, (1, 1), n_starts=1)
    assert analysis.fit.converged and analysis.params.nu < 144 / 29
    (note,) = (note for note in analysis.summary().notes if "local maximum" in note)
    assert "p/(N − 1) = 4.97" in note and "fix nu above 36" in note
    fixed = tbfa.analyze(x, (1, 1), n_starts=1, nu=37).bootstrap(jax.random.key(0), 20)
    assert not fixed.resamples.status.any() and "local maximum" not in str(fixed.summary())
