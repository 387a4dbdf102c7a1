"""Cases beside an earlier release, which is unpacked from git and runs in turn with us.

Each run is a new process, with no compilation cache, and is timed after the imports.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import loops, waiting

ROOT = Path(__file__).parents[1]
_SAME_MAXIMA = 1e-3  # in a case's sum of log-likelihoods


def unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise FileNotFoundError(f"This needs a clone that holds the commit {commit}.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def _run(module, name, folder):
    """The package and the benchmarks' helpers come from this folder."""
    environment = {**os.environ, "PYTHONPATH": str(folder), "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-P", module.__file__, name]
    return json.loads(subprocess.check_output(command, env=environment))


def _beside(module, name, runs):
    with tempfile.TemporaryDirectory() as folder:
        unpack(module.RELEASE, folder)
        pairs = [(_run(module, name, folder), _run(module, name, ROOT)) for _ in range(runs)]
    for theirs, ours in pairs:
        assert ours.pop("ln L", 0) > theirs.get("ln L", 0) - _SAME_MAXIMA
    rows = []
    for kind in pairs[0][1]:
        theirs, ours = np.array([[own[kind] for own in pair] for pair in pairs]).T
        rows.append(
            {
                "Case": f"{module.CASES[name][0]}, {kind}",
                "The release": f"{np.median(theirs):.3g} s",
                "Ours": f"{np.median(ours):.3g} s",
                "Ratio": f"{np.median(theirs / ours):.2f}×",
            }
        )
    return rows


CASES = {
    name: functools.partial(_beside, module, name, runs)
    for module, runs in ((waiting, 1), (loops, 3))
    for name in module.CASES
}
