"""A whole study in a new process, imports included, beside NumPy and beside earlier releases."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.releases import ROOT, unpack

RELEASES = {"0.2.0": "567b8b1", "0.3.0": "e05a826"}
_MOST_BY_NUMPY = 1000  # replicates; its time is then scaled, as it has nothing to compile
_OURS = """
import jax, tbfa_jax as tbfa
from benchmarks.designs import accuracy_design
study = tbfa.monte_carlo(jax.random.key(0), accuracy_design().params(), 500, {}, progress=False)
assert not study.status.any()
"""
_NUMPY = """
import numpy as np
from benchmarks import baseline
from benchmarks.designs import accuracy_design
rng = np.random.default_rng(0)
for _ in range({}):
    baseline.standard_errors(baseline.fit(accuracy_design().draw(rng, 500), (2, 2)), 500)
"""


def _seconds(script, replicates, folder):
    environment = {**os.environ, "PYTHONPATH": str(folder), "JAX_ENABLE_X64": "1"}
    began = time.perf_counter()
    command = [sys.executable, "-c", script.format(replicates)]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    return time.perf_counter() - began


def whole_studies():
    rows, of_numpy = [], _seconds(_NUMPY, _MOST_BY_NUMPY, ROOT)
    for replicates in (100, 1000, 10_000, 100_000):
        release = "0.2.0" if replicates <= 1000 else "0.3.0"  # the faster of the two
        with tempfile.TemporaryDirectory() as folder:
            unpack(RELEASES[release], folder)
            runs = [
                [_seconds(_OURS, replicates, place) for place in (ROOT, folder)]
                for _ in range(3 if replicates <= 1000 else 1)
            ]
        ours, theirs = (sorted(times)[len(times) // 2] for times in zip(*runs, strict=True))
        numpy = of_numpy * replicates / _MOST_BY_NUMPY
        if replicates < _MOST_BY_NUMPY:
            numpy = _seconds(_NUMPY, replicates, ROOT)
        rows.append(
            {
                "Replicates": replicates,
                "Ours": f"{ours:.1f} s",
                "NumPy": f"{numpy:.1f} s",
                "The release": f"{theirs:.1f} s, {release}",
            }
        )
    return rows


CASES = {"whole-studies": whole_studies}
