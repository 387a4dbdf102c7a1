"""Write interface.json and pickles.pkl. Run it as a script, with a release on PYTHONPATH."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np

import tbfa_jax as tbfa
from tbfa_jax.sklearn import TBFA

HERE = Path(__file__).parent


def record():
    commands = {
        name: {"flags": interface.flags(name), "json": interface.json_keys(name)}
        for name in ("demo", "fit")
    }
    return {"names": interface.public_names(), "commands": commands}


def pickles():
    """Each object, beside plain values that it must give once loaded."""
    x = np.load(interface.SAMPLE)
    fit, model = tbfa.fit(x, (2, 1)), TBFA((2, 1)).fit(x)
    trees = [
        tbfa.load(HERE / f"{name}.npz") for name in ("selection", "trimmed", "mixture", "study")
    ]
    summary, data = tbfa.summary(fit, x), tbfa.io.read(x[:3])
    pairs = [
        (tree, [np.asarray(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (fit, tbfa.rotate(fit.params), *trees)
    ]
    pairs += [
        (summary, str(summary)),
        (data, (data.dims, data.labels)),
        (model, model.transform(x)),
    ]
    return {type(value).__name__: (value, expected) for value, expected in pairs}


if __name__ == "__main__":
    import interface  # beside this script; the name `tests` would find the release's own

    jax.config.update("jax_enable_x64", True)
    (HERE / "interface.json").write_text(json.dumps(record(), indent=1) + "\n")
    (HERE / "pickles.pkl").write_bytes(pickle.dumps(pickles()))
