import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, TRUTH, approx, close, dense_scatter, make_params, run_python
from tests.studies.designs import DESIGN, KEY, METHODS, generate, mean, median


@functools.cache
def whole():
    return tbfa.experiment(KEY, DESIGN, generate, METHODS, 60)


@pytest.mark.slow
def test_every_method_sees_the_replicates_own_sample_in_any_design():
    frame = whole().to_frame().set_index(["n", "shift", "method", "replicate"])
    sample = generate(jax.random.fold_in(KEY, 33), 40, 0.5)
    assert len(frame) == 480 and list(frame) == [*mean(sample), "failure"]
    for name, method in METHODS.items():
        assert frame["centre"][40, 0.5, name, 33] == approx(method(sample)["centre"], rel=1e-12)
    alone = tbfa.experiment(KEY, [{"shift": 0.5, "n": 40}], generate, METHODS, 60, batch_size=7)
    close(alone.outputs("mean"), whole().outputs("mean", n=40, shift=0.5), 1e-12)


def test_the_measures_follow_their_formulas():
    tables, frame = whole().summary({"centre": "shift"}).to_frames(), whole().to_frame()
    frame = frame.query("n == 10 and shift == 0.5")
    of_mean, of_median = (frame[frame.method == name].reset_index() for name in METHODS)
    values, errors, n = of_mean.centre, of_mean.centre_error, 60
    squares, spread, model = (values - 0.5) ** 2, values.std(), np.sqrt((errors**2).mean())
    covered, rejected = (
        ((values - 0.5).abs() <= 1.959964 * errors).mean(),
        (of_mean.pvalue <= 0.05).mean(),
    )
    gaps, positive = (of_median.centre - 0.5) ** 2 - squares, of_mean.sign.mean()
    of_variance = ((values - values.mean()) ** 2 * n / (n - 1)).sem()
    expected = {
        ("estimates", "bias"): (values.mean() - 0.5, spread / n**0.5),
        ("estimates", "empirical error"): (spread, of_variance / (2 * spread)),
        ("estimates", "width"): (2 * 1.959964 * errors.mean(), 2 * 1.959964 * errors.sem()),
        ("estimates", "model error"): (model, np.sqrt((errors**2).var() / (4 * n * model**2))),
        ("estimates", "RMSE"): (squares.mean() ** 0.5, squares.sem() / 2 / squares.mean() ** 0.5),
        ("estimates", "coverage"): (covered, np.sqrt(covered * (1 - covered) / n)),
        ("tests", "rejection"): (rejected, np.sqrt(rejected * (1 - rejected) / n)),
        ("choices", "frequency"): (positive, np.sqrt(positive * (1 - positive) / n)),
        ("differences", "squared error"): (gaps.mean(), gaps.sem()),
    }
    for (table, name), (value, error) in expected.items():
        row = tables[table].query("n == 10 and shift == 0.5").iloc[0]
        assert [row[name], row[f"{name} Monte Carlo error"]] == pytest.approx([value, error]), name
    row = tables["estimates"].query("n == 10 and shift == 0.5").iloc[0]
    assert row["median"] == approx(values.median())
    assert row["median Monte Carlo error"] == approx(1.2533 * spread / n**0.5, rel=0.5)
    by_function = whole().summary({"centre": lambda n, shift: shift}).to_frames()["estimates"]
    pd.testing.assert_frame_equal(by_function, tables["estimates"])


def test_floats_and_closed_over_values_compile_nothing_and_are_followed(compilations):
    for scale in (2.0, 3.0):
        methods = {"m": lambda sample: {"scaled": scale * sample["truth"]}}  # noqa: B023
        study = tbfa.experiment(KEY, {"n": 3, "shift": [1.0, 2.0, 4.0]}, generate, methods, 2)
        assert study.to_frame()["scaled"][::2].tolist() == [scale, 2 * scale, 4 * scale]
    batches = [name for name in compilations if "_batch" in name]
    assert len(batches) == 2  # the generator's program, and the method's


def test_a_float_may_decide_a_shape_and_objects_go_by_their_names():
    def draw(key, share, law):
        return law(key, (int(10 * share),))

    design = {"share": [0.2, 0.5], "law": {"flat": jax.random.uniform}}
    frame = tbfa.experiment(
        KEY, design, draw, {"m": lambda x: {"share": len(x) + 0 * x[0]}}, 2
    ).to_frame()
    assert frame["share output"].tolist() == [2, 2, 5, 5] and set(frame["law"]) == {"flat"}


@pytest.mark.slow
def test_failures_are_recorded_with_their_causes():
    def raises(x):
        if x[0, 0, 0] > TRUTH.mean[0, 0]:
            raise np.linalg.LinAlgError("too large")
        return {"rank": 2, "word": "fine"}

    def fitted(x):
        return {
            "nu": tbfa.fit(jnp.where(x[0, 0, 0] > TRUTH.mean[0, 0], jnp.inf, x), RANKS).params.nu
        }

    with pytest.warns(RuntimeWarning, match="failed in . of 8") as caught:
        study = tbfa.experiment(
            KEY, {}, lambda key: tbfa.sample(key, TRUTH, 200), {"host": raises, "fit": fitted}, 8
        )
    frame = study.to_frame()
    host, fit = (frame[frame.method == name].reset_index() for name in study.methods)
    failed = host.failure != ""
    assert len(caught) == 2 and set(host.failure) == {"", "LinAlgError: too large"}
    assert (fit.failure == np.where(failed, "INVALID_INPUT", "")).all()
    assert host["rank"].isna().equals(failed)
    tables = study.summary().to_frames()
    assert tables["estimates"]["mean"].item() == approx(fit.nu[~failed].mean())
    assert tables["failures"]["rate"].tolist() == [failed.mean()] * 2
    assert tables["choices"][["choice", "frequency"]].values.tolist() == [["2", 1], ["fine", 1]]


def test_a_generator_that_draws_with_numpy_is_noticed():
    with pytest.warns(RuntimeWarning, match="identical"):
        tbfa.experiment(
            KEY, {}, lambda key: np.random.default_rng(0).normal(size=4), {"m": jnp.sum}, 3
        )


@pytest.mark.slow
def test_a_checkpoint_survives_a_kill_grows_and_refuses_changes(tmp_path):
    path = tmp_path / "experiment.npz"
    script = f"""
import os, pathlib, tbfa_jax as tbfa
from tbfa_jax.replicates import checkpoint
from tests.studies.designs import *
checkpoint._WORK_PER_WRITE, replace, writes = 0, pathlib.Path.replace, []
def replace_or_die(*paths):
    writes.append(1)
    return replace(*paths) if len(writes) < 3 else os.kill(os.getpid(), 9)
pathlib.Path.replace = replace_or_die
design, methods = {{"n": 10, "shift": 0.5}}, {{"median": median}}
tbfa.experiment(KEY, design, generate, methods, 40, batch_size=10, checkpoint={str(path)!r})
"""
    assert run_python(script, check=False).returncode == -9 and len(list(tmp_path.iterdir())) == 2
    calls = []

    def counted(sample):
        outputs = median(sample)
        calls.append(1)
        return outputs

    def run(key=KEY, generate=generate, **methods):
        return tbfa.experiment(key, DESIGN, generate, METHODS | methods, 60, checkpoint=path)

    pd.testing.assert_frame_equal(run(median=counted).to_frame(), whole().to_frame())
    assert len(calls) == 240 - 20 + 2 and list(tmp_path.iterdir()) == [path]
    saved = path.read_bytes()
    for change, message in [
        ({"key": jax.random.key(1)}, "its key"),
        ({"generate": lambda key, n, shift: generate(key, n, 2 * shift)}, "its generator"),
        ({"mean": lambda sample: mean({"x": sample["x"][1:]})}, "the method 'mean'"),
        ({"median": lambda sample: {"centre": np.max(np.asarray(sample["x"]))}}, "'median'"),
    ]:
        with pytest.raises(ValueError, match=f"another study: .*{message}"):
            run(**change)
    assert path.read_bytes() == saved


def test_plots_exports_and_the_saved_file(tmp_path):
    study, truth = whole(), {"centre": "shift"}
    table = study.summary(truth).to_frames()["tests"].query("n == 40")
    curve = study.plot("pvalue", over="shift").axes[1].lines[-1]
    np.testing.assert_allclose(curve.get_xydata(), table[["shift", "rejection"]])
    coverage = study.summary(truth).to_frames()["estimates"]["coverage"].dropna()
    for ax, share in zip(study.plot("centre", "zip", truth=truth).axes, coverage, strict=True):
        covers = [low <= 0 <= high for (low, _), (high, _) in ax.collections[0].get_segments()]
        assert np.mean(covers) == approx(share) and covers == sorted(covers, reverse=True)
    plt.close("all")
    files = study.export(tmp_path / "study.csv", truth)
    close(pd.read_csv(files[0])["centre"].to_numpy(), study.to_frame()["centre"].to_numpy(), 1e-14)
    assert r"\pm" in study.export(tmp_path / "study.tex", truth)[0].read_text("utf-8")
    assert study.export(tmp_path / "study.html", truth)[0].read_text("utf-8").count("<img") == 2
    tbfa.save(tmp_path / "study.npz", study)
    assert str(tbfa.load(tmp_path / "study.npz").summary(truth)) == str(study.summary(truth))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tbfa.experiment(KEY, {"n": [1, 1]}, generate, METHODS, 2), "no cell twice"),
        (lambda: tbfa.experiment(KEY, {"method": [1]}, generate, METHODS, 2), "other than"),
        (lambda: tbfa.experiment(KEY, {"truth": [TRUTH]}, generate, METHODS, 2), "Name its values"),
        (lambda: tbfa.experiment(KEY, DESIGN, generate, [mean], 2), "must map names"),
        (lambda: whole().summary({"center": 0}), "key of truth must be one of 'centre'"),
        (lambda: whole().summary({"centre": [0, 1]}), "but its truth"),
        (lambda: whole().plot("centre", "bias"), "known of the truth"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_outliers_replace_observations_for_a_traced_fraction():
    x = tbfa.sample(KEY, TRUTH, 200)
    dirty, mask = jax.jit(
        lambda share: tbfa.contaminate(
            KEY, TRUTH, x, share, "oc", 100, 110, replace=True, return_mask=True
        )
    )(0.145)
    assert mask.tolist() == [False] * 171 + [True] * 29 and (dirty[:171] == x[:171]).all()
    assert tbfa.squared_distances(TRUTH, dirty)[171:].min() > 1e4


def test_the_distances_from_the_truth():
    other = make_params((6, 5), (1, 2), seed=3)
    true, fitted = dense_scatter(TRUTH), dense_scatter(other)
    assert tbfa.scatter_error(other, TRUTH) == approx(
        np.linalg.norm(fitted - true) / np.linalg.norm(true)
    )
    assert tbfa.scatter_error(tbfa.identify(TRUTH), TRUTH) < 1e-14
    a, b = TRUTH.modes[0].loadings, other.modes[0].loadings
    overlap = np.trace(a @ np.linalg.pinv(a) @ b @ np.linalg.pinv(b))
    assert (
        tbfa.subspace_distance(a, b)
        == tbfa.subspace_distance(b, a)
        == approx((1 - overlap / 2) ** 0.5)
    )
    assert tbfa.subspace_distance(a, a @ np.array([[1.0, 2], [3, 4]])) < 1e-14


@pytest.mark.slow
def test_the_traced_choice_of_ranks_is_selects():
    candidates, x = [range(1, 4), range(1, 3)], tbfa.sample(KEY, TRUTH, 200)
    choice, selection = tbfa.select_ranks(x, candidates), tbfa.select(x, candidates)
    assert tuple(choice.ranks) == selection.ranks
    close(choice.criteria, selection.table["bic"], 1e-6)
    shapes = jax.eval_shape(jax.vmap(lambda x: tbfa.select_ranks(x, candidates)), x[None])
    assert shapes.ranks.shape == (1, 2)


def test_the_scatter_of_a_vector_model_is_compared_with_a_kronecker_product():
    vector = make_params((30,), (2,), seed=3)
    true, fitted = dense_scatter(TRUTH), dense_scatter(vector)
    gap = np.linalg.norm(fitted - true)
    assert tbfa.scatter_error(vector, TRUTH) == approx(gap / np.linalg.norm(true))
    assert tbfa.scatter_error(TRUTH, vector) == approx(gap / np.linalg.norm(fitted))
    with pytest.raises(ValueError, match="shapes differ"):
        tbfa.scatter_error(make_params((5, 6), (1, 1)), TRUTH)


def test_the_summary_counts_missing_intervals_and_gives_a_boolean_only_its_rate():
    def method(x):
        return {"a": x, "a_error": jnp.where(x > 0, 1.0, jnp.nan), "up": x > 0}

    with jax.enable_x64(False):
        study = tbfa.experiment(KEY, {}, jax.random.normal, {"m": method}, 30)
    summary, values = study.summary({"a": 0}), study.outputs("m")["a"]
    table = summary.to_frames()["estimates"].set_index("output")
    assert values.dtype == np.float32 and table["intervals"]["a"] == (values > 0).sum() < 30
    assert table["mean"]["up"] == approx((values > 0).mean()) and np.isnan(table["median"]["up"])
    assert "gave no interval" in str(summary) and "n/a ±" not in str(summary)


def test_plots_name_the_rate_and_put_rival_intervals_on_one_scale():
    panel = whole().plot("pvalue", over="shift").axes[0]
    assert panel.get_ylabel() == "rejection rate (pvalue)"
    assert [label.get_text() for label in panel.get_xticklabels()] == ["0", "0.5"]
    panels = whole().plot("centre", "zip", truth={"centre": "shift"}).axes
    assert len({panel.get_xlim() for panel in panels}) == 1
    plt.close("all")
