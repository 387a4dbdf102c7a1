"""Record a release: `make.py VERSION`, as a script, with that release on PYTHONPATH."""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import tbfa_jax as tbfa
from tbfa_jax import pickling

HERE = Path(__file__).parent


def record():
    commands = {
        name: {"flags": interface.flags(name), "json": interface.json_keys(name)}
        for name in ("demo", "fit")
    }
    commands["confirm"] = {"flags": interface.flags("confirm"), "json": []}
    commands["fit"]["json with options"] = interface.json_keys("fit", with_options=True)
    return {"names": interface.public_names(), "commands": commands}


def results():
    """One of each kind that this release added or changed."""
    x = np.load(interface.SAMPLE)
    structure, groups = {"general": range(5)}, np.arange(len(x)) % 2
    params = tbfa.fit(x, (2, 1)).params
    model = tbfa.Model(lambda theta: params._replace(nu=jax.numpy.exp(theta["log_nu"])))
    found = model.fit({"log_nu": 1.0}, x)
    return {
        "analysis": tbfa.analyze(x, (2, 1)),
        "model": found,
        "model_bootstrap": model.bootstrap(jax.random.key(0), found.theta, x, 20),
        "confirmation": tbfa.confirm(x[:, 0], structure, groups=groups, equal="scalar"),
        "invariance": tbfa.invariance(x[:, 0], structure, groups),
        "experiment": draws.experiment(4, checkpoint=folder / "experiment_checkpoint.npz"),
    }


if __name__ == "__main__":
    import draws  # beside this script; the name `tests` would find the release's own
    import interface

    assert tbfa.__version__ == sys.argv[1]
    jax.config.update("jax_enable_x64", True)
    (folder := HERE / sys.argv[1]).mkdir()
    (folder / "interface.json").write_text(json.dumps(record(), indent=1) + "\n")
    (folder / "pickles.pkl").write_bytes(pickle.dumps(found := results()))
    (folder / "classes.json").write_text(json.dumps(sorted(pickling._BY_NAME), indent=1) + "\n")
    for name, result in found.items():
        tbfa.save(folder / f"{name}.npz", result)
