"""Record a release: `make.py VERSION`, as a script, with that release on PYTHONPATH."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import tbfa_jax as tbfa

HERE = Path(__file__).parent


def record():
    commands = {
        name: {"flags": interface.flags(name), "json": interface.json_keys(name)}
        for name in ("demo", "fit")
    }
    commands["fit"]["json with options"] = interface.json_keys("fit", with_options=True)
    return {"names": interface.public_names(), "commands": commands}


if __name__ == "__main__":
    import draws  # beside this script; the name `tests` would find the release's own
    import interface

    assert tbfa.__version__ == sys.argv[1]
    jax.config.update("jax_enable_x64", True)
    folder = HERE / sys.argv[1]
    (folder / "interface.json").write_text(json.dumps(record(), indent=1) + "\n")
    np.savez(folder / "draws.npz", **{name: draw() for name, draw in draws.DRAWS.items()})
    draws.trimmed_bootstrap(checkpoint=folder / "checkpoint.npz")
