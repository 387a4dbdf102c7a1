import functools
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import tbfa_jax as tbfa
from tbfa_jax import plot
from tests.helpers import RANKS, approx, close, dense_log_prob, make_params, simulate, with_holes

KEY = jax.random.key(0)
GROUPS = [make_params((6, 5), RANKS, nu, seed) for seed, nu in enumerate([2.0, 3.0, 5.0])]
LABELS = np.repeat(range(3), [150, 100, 50])
X = np.concatenate(
    [simulate(params, (k == LABELS).sum(), seed=k) for k, params in enumerate(GROUPS)]
)


def dense_log_likelihood(result, x):
    joint = np.stack([dense_log_prob(params, x) for params in result.components], 1)
    return logsumexp(joint + np.log(result.proportions), 1).sum()


@pytest.mark.slow
def test_three_heavy_tailed_groups(tmp_path):
    tbfa.save(tmp_path / "mixture.npz", tbfa.fit_mixture(X, RANKS, 3, key=KEY, tol=1e-9))
    result = pickle.loads(pickle.dumps(tbfa.load(tmp_path / "mixture.npz")))
    assert result.converged and adjusted_rand_score(LABELS, result.labels) > 0.9
    assert np.diff(result.trace).min() > -1e-8 and result.n_parameters == 3 * 57 + 2
    assert result.log_likelihood == approx(dense_log_likelihood(result, X), rel=1e-11)
    close(result.predict_proba(X), result.responsibilities, 1e-10)
    for params, weights in zip(result.components, result.responsibilities.T, strict=True):
        assert np.abs(tbfa.score(params, X, weights=weights)[:30]).max() < 1e-3
    draws, labels = result.sample(KEY, 300)
    assert (result.predict(draws) == labels).mean() > 0.95
    close(np.bincount(labels) / 300, result.proportions, 0.2)


@pytest.mark.slow
def test_choice_of_the_number_and_one_component_equals_fit():
    choice = tbfa.select_mixture(X, RANKS, [1, 3], key=KEY, criterion="icl")
    assert len(choice.best.components) == 3 and "*             3" in str(choice)
    assert choice.table["bic"][0] == approx(tbfa.fit(X, RANKS).bic, abs=1e-3)


@pytest.mark.slow
def test_shared_nu_with_holes_under_vmap():
    x = with_holes(X, 0.02)
    both = jax.vmap(
        lambda x, labels: tbfa.fit_mixture(
            x, RANKS, 3, key=KEY, shared_nu=True, max_missing=5, init_labels=labels, n_starts=1
        )
    )(np.stack([x, np.where(x > 9, np.inf, x), x]), np.stack([LABELS, LABELS, LABELS + 1]))
    result = jax.tree.map(lambda leaf: leaf[0], both)
    assert both.status.tolist() == [0, 3, 3] and result.n_parameters == 3 * 56 + 3
    assert adjusted_rand_score(LABELS, result.labels) > 0.9
    assert len({float(params.nu) for params in result.components}) == 1
    for factor in (0.99, 1.01):
        moved = tuple(params._replace(nu=params.nu * factor) for params in result.components)
        assert dense_log_likelihood(result._replace(components=moved), x) < result.log_likelihood


@pytest.mark.parametrize("nu", [None, np.inf])
@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.slow
def test_a_collapsed_component_is_reported(nu, copies):
    x = X.copy()
    x[:copies] = 1e4
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, starts = tbfa.fit_mixture(x, RANKS, 3, key=KEY, nu=nu, return_starts=True)
    assert all(
        np.isfinite(leaf).all()
        for leaf in jax.tree.leaves(
            result._replace(components=[params[:2] for params in result.components])
        )
    )
    if nu is None and copies == 1:  # a heavy tail takes one outlier in
        assert result.converged and not caught
    elif copies == 1:  # a sound start wins over those that fell onto the outlier
        collapsed = starts.status == tbfa.Status.DEGENERATE
        assert result.converged and collapsed.any() and not starts.at_best[collapsed].any()
    else:
        assert result.status == tbfa.Status.DEGENERATE and result.collapsed.any()
        assert "empty or have collapsed" in str(caught[0].message)


@pytest.mark.parametrize(("count", "message"), [(0, "n_components"), (200, "too few")])
def test_bad_counts(count, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit_mixture(X, RANKS, count, key=KEY)


@functools.cache
def small_groups():
    """One scatter with strong factors, and groups of 246, 34 and 20 that differ in their means."""
    truth, rng = np.repeat(range(3), [246, 34, 20]), np.random.default_rng(0)
    modes = tuple(tbfa.Mode(3 * mode.loadings, mode.uniquenesses) for mode in GROUPS[2].modes)
    x = simulate(GROUPS[2]._replace(modes=modes), 300) + 2 * rng.normal(size=(3, 6, 5))[truth]
    return x, truth, *tbfa.fit_mixture(x, RANKS, 3, key=KEY, return_starts=True)


def test_small_groups_beside_a_large_one(tmp_path):
    x, truth, result, starts = small_groups()
    assert adjusted_rand_score(truth, result.labels) > 0.9
    from_truth = tbfa.fit_mixture(x, RANKS, 3, key=KEY, init_labels=truth, return_starts=True)[1]
    assert result.log_likelihood > from_truth.log_likelihood[0] - 0.01
    tbfa.save(tmp_path / "starts.npz", starts)
    starts = tbfa.load(tmp_path / "starts.npz")
    assert starts.log_likelihood.max() == result.log_likelihood and 1 < starts.n_at_best < 5
    same = [adjusted_rand_score(start_labels, result.labels) == 1 for start_labels in starts.labels]
    assert starts.at_best.tolist() == same


def test_labels_of_any_kind_are_the_first_start():
    x, truth, _, _ = small_groups()
    # Other groups than the means would give, so that only the labels can lead there.
    other = np.arange(300) % 3
    words = np.array(["a", "b", "c"], object)[other]

    def first_labels(labels):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            starts = tbfa.fit_mixture(
                x, RANKS, 3, key=KEY, init_labels=labels, return_starts=True, tol=1e9
            )[1]
        return starts.labels[0]

    expected = first_labels(other + 7)
    assert adjusted_rand_score(truth, expected) < 0.5
    for labels in (words, list(words), pd.Series(words, dtype="category")):
        assert (first_labels(labels) == expected).all()
    hidden = np.arange(300) % 4 == 0
    expected = first_labels(np.where(hidden, -1, other))
    assert adjusted_rand_score(truth, expected) < 0.5
    for labels in (
        np.where(hidden, np.nan, other),
        np.ma.array(other, mask=hidden),
        pd.Series(other, dtype="Int64").mask(hidden),
    ):
        assert (first_labels(labels) == expected).all()
    assert adjusted_rand_score(truth, first_labels(np.where(truth == 2, "rare", None))) > 0.9


def test_a_maximum_that_one_start_reached_warns():
    truth = small_groups()[1]
    # Only the start that does not bound the points tells these two distant groups apart.
    with pytest.warns(RuntimeWarning, match="Only 1 of 5 starts"):
        result = tbfa.fit_mixture(
            simulate(GROUPS[2], 300) + 100 * truth[:, None, None], RANKS, 3, key=KEY
        )
    assert (result.labels == truth).all()


@pytest.mark.parametrize(
    ("labels", "message"),
    [(LABELS[1:], "each of 300"), (np.arange(300), "300 groups"), (LABELS > 0, "leaves none")],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit_mixture(X, RANKS, 3, key=KEY, init_labels=labels)


@pytest.mark.slow
def test_summary_of_a_mixture():
    x, _, result, _ = small_groups()
    summary = tbfa.summary(result, x, [list("abcdef"), list("vwxyz")], standardized=True)
    frames, small = summary.to_frames(), result.components[2]
    assert "Component 2, row" in str(summary)
    assert frames["fit"].value["ICL"] == approx(result.icl)
    assert frames["components"].members.tolist() == np.bincount(result.labels).tolist()
    assert frames["means"]["component 2"]["b, z"] == small.mean[1, 4]
    scatter, table = np.asarray(small.modes[0].scatter()), frames["component 2 mode 0"].to_numpy()
    correlations = scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
    close(table[:, :2] @ table[:, :2].T + np.diag(table[:, 2]), correlations, 1e-8)
    worst = frames["unusual"].iloc[0]
    params = result.components[result.labels[int(worst.name.split()[0])]]
    assert worst["p-value"] == approx(stats.f.sf(worst["δ"] / 30, 30, params.nu), rel=1e-6)
    with pytest.warns(RuntimeWarning, match="not the data"):
        tbfa.summary(result, x[:, ::-1], standardized=True)


def test_plots_of_a_mixture():
    x, _, result, _ = small_groups()
    assert len(plot.loadings(result, figure=Figure()).axes) == 3 * 2
    lines = plot.weights(result, x, ax=Figure().subplots()).lines
    for k, line in enumerate(lines):
        members = np.asarray(result.labels) == k
        close(
            line.get_ydata(),
            np.asarray(tbfa.robust_weights(result.components[k], x))[members],
            1e-12,
        )
    title = plot.contributions(result, x, 299, ax=Figure().subplots()).get_title()
    assert len(lines) == 3 and title.endswith("299, component 2")
