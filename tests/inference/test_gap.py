"""The gap between the cells' fitted and observed correlations."""

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.report.summary import tables_of
from tests.helpers import RANKS, TRUTH, B, approx, close, dense_scatter, simulate, with_holes

X = np.asarray(B)
JOINT = tbfa.ExtendedParams(
    TRUTH,
    np.random.default_rng(0).uniform(0.5, 2, X.shape[1:]),
    3 * np.random.default_rng(1).normal(size=(2, *X.shape[1:])),
)


def cell_numbers(comparison):
    """Return the row-major numbers of each pair's two cells, (2, pairs)."""
    return np.ravel_multi_index(tuple(comparison.pairs.T), X.shape[1:])


@pytest.mark.parametrize("params", [TRUTH, JOINT])
def test_it_matches_a_loop_over_the_pairs_that_imputes_nothing(params):
    x, scatter, nu = with_holes(X), dense_scatter(params), float(params.nu)
    y = (x - np.asarray(params.mean)).reshape(len(x), -1)
    for row in y:
        o = ~np.isnan(row)
        row *= np.sqrt((nu + o.sum()) / (nu + row[o] @ np.linalg.solve(scatter[o][:, o], row[o])))
    comparison, expected = tbfa.correlation_gap(params, x), []
    for i, j in cell_numbers(comparison).T:
        u, v = y[~np.isnan(y[:, i] + y[:, j])][:, [i, j]].T
        fitted = scatter[i, j] / np.sqrt(scatter[i, i] * scatter[j, j])
        expected.append((u @ v / np.sqrt((u @ u) * (v @ v)), fitted))
    close(np.c_[comparison.observed, comparison.fitted], np.array(expected), 1e-9)
    gaps = np.abs(np.subtract(*np.transpose(expected)))
    assert len(gaps) == 435 and (np.diff(gaps) < 1e-12).all()
    assert comparison.gap == approx(np.sqrt(np.mean(gaps**2)))


def test_weights_count_observations_and_zero_leaves_out_a_wild_one():
    counts = np.resize([0, 2, 1, 1], len(X))
    wild = np.where(counts[:, None, None] == 0, 1e100, X)
    weighted = tbfa.correlation_gap(TRUTH, wild, weights=counts)
    close(weighted, tbfa.correlation_gap(TRUTH, np.repeat(X, counts, 0)), 1e-9)


def test_a_subset_of_the_cells_keeps_their_correlations():
    whole, part = (tbfa.correlation_gap(JOINT, X, max_cells=m) for m in (30, 8))
    shared = np.isin(cell_numbers(whole), cell_numbers(part)).all(0)
    assert part.n_cells == 8 and shared.sum() == 28
    close((part.observed, part.fitted), (whole.observed[shared], whole.fitted[shared]), 1e-12)


@pytest.mark.parametrize("design", ["few", "all", "sampling", "clusters", "lags"])
def test_the_noise_is_the_gap_of_the_true_parameters(design):
    n = len(X)
    options = {
        "few": {"weights": np.arange(n) < 15},
        "sampling": {"sampling_weights": np.resize([1.0, 1, 1, 9], n)},
        "clusters": {"clusters": np.arange(n) // 4},
        "lags": {"lags": 15},
    }.get(design, {})
    rows = np.arange(n) // (4 if design in ("clusters", "lags") else 1)
    samples = [simulate(TRUTH, n, seed)[rows] for seed in range(30)]
    replicates = [tbfa.correlation_gap(TRUTH, x, **options) for x in samples]
    gap, noise = np.sqrt(np.mean([(result.gap**2, result.noise**2) for result in replicates], 0))
    assert noise == approx(gap, rel=0.12)


def test_bad_input_is_named():
    for options, words in [
        ({"weights": np.full(len(X), 1 / len(X))}, "sampling_weights"),
        ({"lags": "auto"}, "must be a number"),
        ({"max_cells": 1}, "max_cells"),
    ]:
        with pytest.raises(ValueError, match=words):
            tbfa.correlation_gap(TRUTH, X, **options)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(tbfa.correlation_gap)(TRUTH, X)


def test_a_summary_tells_misfit_from_noise():
    right, wrong = (tbfa.analyze(x, RANKS, n_starts=1) for x in (X, simulate(JOINT, len(X))))
    assert not any("misses the cells'" in note for note in right.summary().notes)
    summary, comparison = wrong.summary(), tbfa.correlation_gap(wrong.params, wrong.data.values)
    close(wrong.correlation_gap(), comparison, 1e-9)
    (note,) = (note for note in summary.notes if "misses the cells'" in note)
    worst = tables_of(summary)["pairs"].labels[0]
    assert f"by {comparison.gap:.2f}" in note and worst in note and "joint='auto'" in note
    labels = wrong.data.labels[1:]
    assert all(f"{labels[0][a]}, {labels[1][b]}" in worst for a, b in comparison.pairs[0])
    ax = tbfa.plot.correlation_gap(wrong)
    close(ax.lines[0].get_xydata(), np.c_[comparison.fitted, comparison.observed], 1e-9)
    assert ax.get_legend().texts[0].get_text() == worst
