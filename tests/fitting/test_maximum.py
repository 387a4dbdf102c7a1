"""Saddles, rival maxima, and data that leave something without an estimate."""

import jax
import numpy as np
import pandas as pd
import pytest

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from tbfa_jax.data.messages import Names
from tbfa_jax.fitting import maximum_likelihood
from tbfa_jax.fitting.data_checks import warn_of_unidentified
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.solver.solve import Solution, solve
from tests.helpers import RANKS, TRUTH, B, approx, data_file, fit_of_b, make_params, simulate

RNG = np.random.default_rng(0)
V = RNG.normal(size=(400, 1)) * [0.9, 0.8, 0.7, 0.8, 0.7, 0.6] + 0.5 * RNG.normal(size=(400, 6))


@pytest.mark.slow
def test_blocks_that_are_never_seen_together_reach_the_maximum():
    x = V.copy()
    x[:200, :3] = x[200:, 3:] = np.nan
    with pytest.warns(
        RuntimeWarning, match="'a', 'b', 'c' are never observed together .* The sign"
    ):
        result = tbfa.fit(pd.DataFrame(x, columns=list("abcdef")), 1, nu=np.inf)
    # One factor fits three variables exactly, so each block reaches its own sample covariance.
    logs = [np.linalg.slogdet(np.cov(part.T, bias=True))[1] for part in (V[:200, 3:], V[200:, :3])]
    assert result.converged
    assert result.log_likelihood == approx(-100 * (sum(logs) + 6 + 6 * np.log(2 * np.pi)), abs=1e-3)


@pytest.mark.slow
def test_aecm_leaves_a_start_with_a_column_of_zeros():
    col, row = TRUTH.modes
    start = TRUTH._replace(modes=(col, row._replace(loadings=0 * row.loadings)))
    result = tbfa.fit(B, RANKS, method="px-aecm", init=start, tol=0.01)
    assert result.log_likelihood == approx(fit_of_b().log_likelihood, abs=0.5)


def forms(*observed):
    return np.array([[k not in form for k in range(9)] for form in observed])


@pytest.mark.parametrize(
    ("missing", "rank", "message"),
    [
        (forms(range(5), range(4, 9)), 1, None),
        (forms(range(5), range(4, 9)), 2, "only 4 links them"),
        (forms(range(6), range(4, 9)), 2, None),
        (forms(range(6), range(3, 9), [0, 1, 2, 6, 7, 8]), 2, None),
        (forms(*([k, k + 1] for k in range(8))), 1, "too few others for rank 1"),
    ],
    ids=["one link", "too few links", "enough links", "three forms", "a chain of pairs"],
)
def test_patterns_that_identify_too_little(missing, rank, message, recwarn):
    warn_of_unidentified(missing, [rank], [False], Names())
    assert [message in str(w.message) for w in recwarn] == [True] * (message is not None)


@pytest.mark.parametrize("offset", [0, 1000])
def test_collapse_on_a_rare_item_is_named_and_the_advice_works(offset):
    x = pd.DataFrame(V, columns=list("abcdef")).assign(c=np.arange(400) % 20 == 0) + offset
    with pytest.warns(RuntimeWarning, match="DEGENERATE. Variable 'c' .* 95% .* above 14"):
        assert tbfa.fit(x, 1).status == tbfa.Status.DEGENERATE
    assert tbfa.fit(x, 1, nu=30.0).converged


@pytest.mark.parametrize(
    ("shift", "tolerances"),
    [(0, [0.025]), (-1, [0.025, 1e-4]), (1, [0.025, 1e-4])],
    ids=["the usual maximum", "a higher one", "a lower one"],
)
def test_a_start_is_followed_to_the_end_if_it_finds_another_maximum(monkeypatch, shift, tolerances):
    best, asked = jax.device_get(fit_of_b()), []

    def recorded(plan, problem):
        asked.append(float(problem.controls.tol))
        return solve(plan, problem)

    monkeypatch.setattr(maximum_likelihood, "solve", recorded)
    usual = Solution(best._replace(log_likelihood=best.log_likelihood + shift), None)
    start = Solution(best._replace(params=TRUTH), None)
    maxima = maximum_likelihood.search_maxima(
        *make_problem(B, RANKS), RANKS, first=usual, only=start
    )
    assert asked == tolerances and np.round(maxima.rivals, 3).tolist() == [1] * abs(shift)
    assert maxima.best.fit.log_likelihood == approx(best.log_likelihood + max(shift, 0), abs=1e-4)


@pytest.mark.slow
def test_analyze_reaches_the_best_maximum_of_the_death_rates():
    table = pd.read_csv(data_file("un_wpp2019_mx.csv")).query("sex == 'F'")
    analysis = tbfa.analyze(np.log(table.iloc[:, 4:].to_numpy().reshape(201, 14, 22)), (4, 5))
    assert analysis.fit.log_likelihood == approx(117523.42, abs=0.01)  # as with n_starts=10
    assert analysis.rivals[0] == approx(14.93, abs=0.01)


@pytest.mark.slow
def test_a_rounded_sum_is_noted_and_ends_no_lower_than_select():
    x = simulate(make_params((6, 10), (2, 3), np.inf, seed=1), 200, 1)
    x *= 3 * np.exp(np.random.default_rng(1).normal(size=10) / 2)
    x[:, :, 9] = x[:, :, :3].sum(2).round()
    analysis = tbfa.analyze(x.round(1), (2, 6))
    nested = tbfa.select(x.round(1), [range(3), range(7)]).table["log_likelihood"][-1]
    assert analysis.fit.log_likelihood > nested - 0.01
    assert "variables 0, 1, 2, 9 are nearly linearly dependent" in " ".join(analysis.notes)
    assert not tbfa.analyze(B, RANKS).notes


@pytest.mark.slow
def test_a_uniqueness_on_its_floor_does_not_hold_the_others_back():
    design, gradient = convergence_design(5, 5, nu=3.0), jax.jit(jax.grad(tbfa.log_likelihood))
    for seed in range(200):  # with a factor too few, each is a Heywood case
        x = design.draw(np.random.default_rng(seed), 500)
        params = tbfa.fit(x, (2, 2)).params
        for mode, slopes in zip(params.modes, gradient(params, x).modes, strict=True):
            assert np.abs(np.multiply(mode.uniquenesses, slopes.uniquenesses)).max() < 1, seed
