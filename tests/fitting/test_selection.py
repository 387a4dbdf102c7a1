import pickle

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.solver import solve
from tests.helpers import (
    RANKS,
    B,
    approx,
    close,
    fit_of_b,
    make_params,
    returns,
    simulate,
    track_records,
)


def assert_nested_order(table):
    ranks, values = table["ranks"], table["log_likelihood"]
    nested = (ranks[:, None] <= ranks[None]).all(2)
    assert (values[:, None] <= values[None])[nested].all()


@pytest.mark.slow
def test_default_range_finds_the_truth_with_one_program(monkeypatch):
    traces, prepare = [], solve.prepare
    monkeypatch.setattr(solve, "prepare", lambda *a: traces.append(1) or prepare(*a))
    selection = tbfa.select(B, max_iter=999)  # a program that no other test has traced
    assert len(traces) == 1
    assert selection.ranks == RANKS and len(selection.table["bic"]) == 4 * 3
    close(selection.best.params, fit_of_b().params, 1e-3)
    assert selection.best.bic == approx(fit_of_b().bic, abs=1e-3)
    assert "*  (2, 1)" in str(pickle.loads(pickle.dumps(jax.tree.map(np.array, selection))))


def test_larger_models_never_end_lower():
    for seed in range(8):
        x = simulate(make_params((6, 5), (0, 0), seed=seed), 200, seed)
        selection = tbfa.select(x, criterion="aic")
        assert_nested_order(selection.table)
        assert selection.best.aic == approx(selection.table["aic"].min(), abs=1e-9)


def test_stepwise_search_fits_fewer_and_agrees():
    selection = tbfa.select(B, search="stepwise")
    assert selection.ranks == RANKS and len(selection.table["bic"]) < 12


def test_a_degenerate_fit_never_wins():
    x = B.copy()
    x[:, 3] = x[:, 1] + 1e-6 * B[::-1, 0]  # one factor can take these rows to the floor
    selection = tbfa.select(x)
    degenerate = selection.table["status"] == tbfa.Status.DEGENERATE
    assert degenerate[selection.table["bic"].argmin()] and selection.best.converged
    with pytest.raises(ValueError, match="No candidate has a sound fit"):
        tbfa.select(B - B.mean(1, keepdims=True))


@pytest.mark.parametrize(("nu", "bic"), [(np.inf, 599.93), (None, 541.76)])
def test_track_records(nu, bic):
    selection = tbfa.select(track_records()[0], range(1, 5), nu=nu)
    assert selection.ranks == (2,) and selection.best.bic == approx(bic, abs=0.005)


@pytest.mark.slow
def test_returns():
    selection = tbfa.select(returns(complete=True), [range(1, 7)] * 2)
    assert selection.ranks == (2, 3) and (selection.table["status"] == 0).all()
    assert_nested_order(selection.table)


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        ([range(5), range(2)], "mode 0 .* limit 3"),
        ([range(2)], "each of 2 modes"),
        ([[], [1]], "non-empty"),
    ],
)
def test_bad_candidates(candidates, message):
    with pytest.raises(ValueError, match=message):
        tbfa.select(B, candidates)
