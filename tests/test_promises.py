"""What the release wrote still opens, and code written for it still runs."""

import dataclasses
import importlib
import json
import pickle
import shutil
import zipfile

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import ROOT, close
from tests.released import interface

RELEASED = ROOT / "tests" / "released"
RECORD = json.loads((RELEASED / "interface.json").read_text())
RESULTS = {
    "fit": "Fit",
    "params": "Params",
    "selection": "Selection",
    "trimmed": "TrimmedFit",
    "mixture": "MixtureFit",
    "study": "Study",
}


def assert_holds(value, node, arrays):
    """Follow the stored structure, and take each array that it names out of `arrays`."""
    if node["type"] == "value":
        assert value == node["value"]
    elif "name" in node:
        np.testing.assert_array_equal(np.asarray(value), arrays.pop(node["name"]), strict=True)
    else:
        assert type(value).__name__ == node["type"]
        assert dataclasses.is_dataclass(value) or len(value) == len(node["fields"])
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


@pytest.mark.parametrize("stray_entry", [False, True])
def test_the_released_checkpoint_resumes(stray_entry, tmp_path):
    path = shutil.copyfile(RELEASED / "checkpoint.npz", tmp_path / "checkpoint.npz")
    if stray_entry:  # as the release wrote it under NumPy 2.1
        with zipfile.ZipFile(path, "a") as zipped, zipped.open("allow_pickle.npy", "w") as entry:
            np.save(entry, False)
    rng, key = np.random.default_rng(0), jax.random.key(0)
    modes = tuple(tbfa.Mode(rng.normal(size=(d, q)), np.ones(d)) for d, q in ((6, 2), (5, 1)))
    params = tbfa.Params(np.zeros((6, 5)), modes, 4.0)
    resumed = tbfa.monte_carlo(key, params, 200, 12, batch_size=4, checkpoint=path)
    with np.load(RELEASED / "checkpoint.npz") as old, np.load(path) as new:
        assert (resumed.estimates.mean[:8] == old["field_0"]).all()
        for name in (name for name in old if name.startswith("field_")):
            assert len(new[name]) == 12 and (new[name][:8] == old[name]).all()
    close(resumed[1:5], tbfa.monte_carlo(key, params, 200, 12, batch_size=4)[1:5], 1e-4)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_released_pickles_load():
    pickles = pickle.loads((RELEASED / "pickles.pkl").read_bytes())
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
    """Arguments may be added if they are optional, and come after those passed by position."""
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


@pytest.mark.parametrize("path", RECORD["names"])
def test_a_released_name_holds(path):
    home, name = path.rsplit(".", 1)
    module, old = importlib.import_module(home), RECORD["names"][path]
    assert name in module.__all__
    value = getattr(module, name)
    assert accepts_the_same_calls(old["arguments"], interface.arguments(value))
    if "module" not in old:
        return
    assert getattr(importlib.import_module(old["module"]), name) is value
    # A tuple with one more field breaks code that unpacks it.
    count = None if issubclass(value, tuple) else len(old["fields"])
    assert interface.fields(value)[:count] == old["fields"]
    for member, arguments in old["members"].items():
        new = interface.member(value, member)
        assert new is None if arguments is None else accepts_the_same_calls(arguments, new), member


@pytest.mark.parametrize("name", RECORD["commands"])
def test_a_released_command_holds(name):
    old = RECORD["commands"][name]
    assert set(old["flags"]) <= set(interface.flags(name))
    assert set(old["json"]) <= set(interface.json_keys(name))
