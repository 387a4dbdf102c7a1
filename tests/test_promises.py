"""What a release wrote still opens, and code written for it still runs."""

import dataclasses
import importlib
import json
import pickle
import pkgutil
import re
import shutil
import zipfile

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax import pickling
from tbfa_jax.analysis.standard_errors import formula_errors
from tests.helpers import ROOT, close, run_python
from tests.released import draws, interface

RELEASED = ROOT / "tests" / "released"
RECORDS = {
    path.parent.name: json.loads(path.read_text()) for path in RELEASED.glob("*/interface.json")
}
RESULTS = {
    "0.1.0/fit": "Fit",
    "0.1.0/params": "Params",
    "0.1.0/selection": "Selection",
    "0.1.0/trimmed": "TrimmedFit",
    "0.1.0/mixture": "MixtureFit",
    "0.1.0/study": "Study",
    "0.2.0/analysis": "Analysis",
    "0.2.0/analysis_cellwise": "Analysis",
    "0.2.0/analysis_trimmed": "Analysis",
    "0.2.0/cellwise": "CellwiseFit",
    "0.2.0/regression": "RegressionFit",
    "0.3.0/extended": "ExtendedFit",
    "0.3.0/analysis_joint": "Analysis",
    "0.3.0/model": "ModelFit",
    "0.3.0/confirmation": "Confirmation",
    "0.3.0/invariance": "Invariance",
    "0.3.0/experiment": "Experiment",
    "0.4.0/analysis": "Analysis",
    "0.4.0/model": "ModelFit",
    "0.4.0/model_bootstrap": "ModelBootstrap",
    "0.4.0/confirmation": "Confirmation",
    "0.4.0/invariance": "Invariance",
    "0.4.0/experiment": "Experiment",
}


def recorded(kind):
    return [(version, name) for version in sorted(RECORDS) for name in RECORDS[version][kind]]


def assert_holds(value, node, arrays):
    """Follow the stored structure, and take each array that it names out of `arrays`."""
    if node["type"] == "value":
        assert value == node["value"]
    elif "name" in node:
        np.testing.assert_array_equal(np.asarray(value), arrays.pop(node["name"]), strict=True)
    else:
        if "keys" in node:  # a tuple of labels that remembers where they came from
            assert [value.origin, value.name] == node["keys"]
        else:
            assert type(value).__name__ == node["type"]
        if not dataclasses.is_dataclass(value):  # a result may have gained fields with defaults
            gained = getattr(value, "_field_defaults", {}).keys() - node["fields"].keys()
            assert len(value) == len(node["fields"]) + len(gained)
        for name, child in node["fields"].items():
            if node["type"] in ("tuple", "list", "dict"):
                part = value[name if node["type"] == "dict" else int(name)]
            else:
                part = getattr(value, name)
            assert_holds(part, child, arrays)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", RESULTS)
def test_a_released_file_opens_whole(name, x64):
    with jax.enable_x64(x64):
        result = tbfa.load(RELEASED / f"{name}.npz")
    with np.load(RELEASED / f"{name}.npz") as file:
        arrays = dict(file)
    assert type(result) is getattr(tbfa, RESULTS[name])
    assert_holds(result, json.loads(str(arrays.pop("structure"))), arrays)
    assert set(arrays) == {"format", "version"}


@pytest.mark.slow
@pytest.mark.parametrize("stray_entry", [False, True])
def test_the_released_checkpoint_resumes(stray_entry, tmp_path):
    path = shutil.copyfile(RELEASED / "0.1.0/checkpoint.npz", tmp_path / "checkpoint.npz")
    if stray_entry:  # as the release wrote it under NumPy 2.1
        with zipfile.ZipFile(path, "a") as zipped, zipped.open("allow_pickle.npy", "w") as entry:
            np.save(entry, False)
    key, params = jax.random.key(0), draws.params()
    resumed = tbfa.monte_carlo(key, params, 200, 12, batch_size=4, checkpoint=path)
    with np.load(RELEASED / "0.1.0/checkpoint.npz") as old, np.load(path) as new:
        assert (resumed.estimates.mean[:8] == old["field_0"]).all()
        for name in (name for name in old if name.startswith("field_")):
            assert len(new[name]) == 12 and (new[name][:8] == old[name]).all()
    close(resumed[1:5], tbfa.monte_carlo(key, params, 200, 12, batch_size=4)[1:5], 1e-4)


@pytest.mark.slow
def test_the_released_checkpoint_of_a_trimmed_bootstrap_resumes(tmp_path):
    path = shutil.copyfile(RELEASED / "0.2.0/checkpoint.npz", tmp_path / "checkpoint.npz")
    means = draws.trimmed_bootstrap(8, checkpoint=path)
    assert len(means) == 8
    close(means[:4], np.load(RELEASED / "0.2.0/draws.npz")["trimmed bootstrap"], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", draws.DRAWS)
def test_a_key_gives_the_released_draws(name):
    close(draws.DRAWS[name](), np.load(RELEASED / "0.2.0/draws.npz")[name], 1e-4)


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
def test_the_pickles_of_a_release_equal_its_files(version):
    pickles = pickle.loads((RELEASED / version / "pickles.pkl").read_bytes())
    for name, result in pickles.items():
        with np.load(RELEASED / version / f"{name}.npz") as file:
            assert_holds(result, json.loads(str(file["structure"])), dict(file))
    assert len(pickles) == 6 and "scalar" in str(pickles["invariance"])


def test_every_class_that_a_pickle_of_0_3_0_may_name_is_found():
    for name in json.loads((RELEASED / "0.3.0/classes.json").read_text()):
        assert isinstance(pkgutil.resolve_name(name), type), name


def test_every_class_that_a_pickle_of_0_4_0_may_name_is_found():
    for public in tbfa.__all__:  # as `pickling.restored` does
        getattr(tbfa, public)
    names = json.loads((RELEASED / "0.4.0/classes.json").read_text())
    assert "ModelBootstrap" in names and set(names) <= set(pickling._BY_NAME)


def test_a_new_pickle_names_no_module_that_may_move(tmp_path):
    results = pickle.loads((RELEASED / "0.3.0/pickles.pkl").read_bytes())
    results["more"] = tbfa.Status.MAX_ITER, results["invariance"].summary()
    (tmp_path / "new.pkl").write_bytes(written := pickle.dumps(results))
    assert set(re.findall(rb"tbfa_jax\.[a-z_.]+", written)) == {b"tbfa_jax.pickling"}
    script = "import pickle; print(*pickle.load(open('new.pkl', 'rb'))['more'])"
    assert run_python(script, cwd=tmp_path).stdout == "{} {}\n".format(*results["more"])


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
def test_a_released_experiment_resumes(version, tmp_path):
    path = shutil.copyfile(RELEASED / version / "experiment_checkpoint.npz", tmp_path / "runs.npz")
    resumed, fresh = draws.experiment(6, checkpoint=path), draws.experiment(6)
    close(*(experiment.outputs("first cell", nu=9.0) for experiment in (resumed, fresh)), 1e-10)


def test_the_pickles_of_0_2_0_load_in_a_new_process():
    script = "import pickle; print(len(pickle.load(open('0.2.0/pickles.pkl', 'rb'))))"
    assert run_python(script, cwd=RELEASED).stdout == "10\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["analysis", "analysis_cellwise", "analysis_trimmed"])
def test_a_released_analysis_gives_its_estimates(name):
    expected = json.loads((RELEASED / "0.2.0/estimates.json").read_text())[name]
    pickled = pickle.loads((RELEASED / "0.2.0/pickles.pkl").read_bytes())[name]
    saved = tbfa.load(RELEASED / f"0.2.0/{name}.npz")
    for analysis in (saved, pickled):
        loadings = analysis.estimates()["loadings 0"]
        close(loadings.estimate.values, np.array(expected["loadings"]), 1e-6)
        errors = loadings.error.values
        if analysis.resamples is None:  # the release printed the sandwich's, unchecked
            sandwich = formula_errors(analysis).values.rotation_errors
            errors = sandwich.standardized_loadings[0]
        close(errors, np.array(expected["errors"]), 1e-6)
    assert str(saved.summary()) == str(pickled.summary())


def test_the_other_pickles_of_0_2_0_hold_their_values():
    pickles = pickle.loads((RELEASED / "0.2.0/pickles.pkl").read_bytes())
    for name in ("cellwise", "regression"):
        saved = tbfa.load(RELEASED / f"0.2.0/{name}.npz")
        assert type(pickles[name]) is type(saved)
        jax.tree.map(np.testing.assert_array_equal, pickles[name], saved)
    analysis, summary = pickles["analysis"], pickles["summary"]
    assert type(summary) is tbfa.Summary and summary.title in summary.to_html()
    assert f"{summary.to_frames()['fit'].loc['BIC', 'value']:.3f}" in str(summary)
    assert type(pickles["tests"]) is tbfa.FitTests
    close(pickles["tests"].statistics, analysis.goodness_of_fit().statistics, 1e-8)
    assert type(pickles["outliers"]) is tbfa.Outliers and "p < 0.01" in str(pickles["outliers"])
    close(pickles["outliers"].distances, analysis.outliers().distances, 1e-8)
    for name, old in pickles["estimates"].items():
        assert type(old) is tbfa.Estimates
        close(old.estimate.values, analysis.estimates()[name].estimate.values, 1e-8)
    flagged = pickles["analysis_cellwise"].flagged_cells()
    assert type(pickles["flagged"]) is tbfa.FlaggedCells
    assert pickles["flagged"].labels == flagged.labels
    close(pickles["flagged"].expected, flagged.expected, 1e-8)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_the_pickles_of_0_1_0_hold_their_values():
    pickles = pickle.loads((RELEASED / "0.1.0/pickles.pkl").read_bytes())
    model, scores = pickles.pop("TBFA")
    x = np.load(interface.SAMPLE)
    close(model.transform(x), scores, 1e-10)
    assert model.get_params()["ranks"] == (2, 1) and np.isfinite(model.score(x))
    summary, text = pickles.pop("Summary")
    assert summary.title in str(summary) and summary.title in text
    assert f"{summary.to_frames()['fit'].loc['BIC', 'value']:.3f}" in text
    data, labels = pickles.pop("LabelledArray")
    assert (data.dims, data.labels) == labels and (np.asarray(data) == x[:3]).all()
    assert set(pickles) == {"Fit", "Rotation", "Selection", "TrimmedFit", "MixtureFit", "Study"}
    for name, (result, leaves) in pickles.items():
        assert type(result) is getattr(tbfa, name)
        for actual, expected in zip(jax.tree.leaves(result), leaves, strict=True):
            np.testing.assert_array_equal(np.asarray(actual), expected, strict=True)


def accepts_the_same_calls(old, new):
    """Arguments may be added if they are optional, and come after those passed by position.

    One that was required may gain a default.
    """
    new = [bare if (bare := argument.split("=")[0]) in old else argument for argument in new]
    by_position = [argument for argument in old if "POSITIONAL" in argument.split()[0]]
    added = [argument for argument in new if argument not in old]
    return (
        new[: len(by_position)] == by_position
        and set(old) <= set(new)
        and all("=" in argument or argument.startswith("VAR_") for argument in added)
    )


@pytest.mark.parametrize(
    ("changed", "accepted"),
    [
        (lambda x, n=1, more=2, *, tol=0, extra=None, **rest: None, True),
        (lambda x=None, n=1, *, tol=0: None, True),
        (lambda x, more=2, n=1, *, tol=0: None, False),
        (lambda x, n=2, *, tol=0: None, False),
        (lambda x, *, n=1, tol=0: None, False),
        (lambda x, n=1, *, tolerance=0: None, False),
        (lambda x, n=1, *, tol=0, key: None, False),
    ],
)
def test_only_additions_count_as_compatible(changed, accepted):
    old = interface.arguments(lambda x, n=1, *, tol=0: None)
    assert accepts_the_same_calls(old, interface.arguments(changed)) == accepted


@pytest.mark.parametrize(("version", "path"), recorded("names"))
def test_a_released_name_holds(version, path):
    home, name = path.rsplit(".", 1)
    module, old = importlib.import_module(home), RECORDS[version]["names"][path]
    assert name in module.__all__
    value = getattr(module, name)
    assert accepts_the_same_calls(old["arguments"], interface.arguments(value))
    if "fields" not in old:  # it is a function
        return
    if "module" in old:  # pickles up to 0.3.0 name it
        assert getattr(importlib.import_module(old["module"]), name) is value
    # A tuple with one more field breaks code that unpacks it.
    count = None if issubclass(value, tuple) else len(old["fields"])
    assert interface.fields(value)[:count] == old["fields"]
    for member, arguments in old["members"].items():
        new = interface.member(value, member)
        assert new is None if arguments is None else accepts_the_same_calls(arguments, new), member


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), recorded("commands"))
def test_a_released_command_holds(version, name):
    old = RECORDS[version]["commands"][name]
    assert set(old["flags"]) <= set(interface.flags(name))
    if old["json"]:
        assert set(old["json"]) <= set(interface.json_keys(name))
    if "json with options" in old:
        assert set(old["json with options"]) <= set(interface.json_keys(name, with_options=True))
