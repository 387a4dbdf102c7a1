"""What missing cells cost the standard errors."""

import json
import subprocess
import sys

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from benchmarks.measuring import peak_memory, timed


def panel_data():
    rng = np.random.default_rng(0)
    modes = tuple(tbfa.Mode(rng.normal(size=(d, 2)), rng.uniform(0.5, 1, d)) for d in (15, 5))
    x = np.array(tbfa.sample(jax.random.key(0), tbfa.Params(np.zeros((15, 5)), modes, 5.0), 2000))
    rows = rng.uniform(size=(2000, 15)) < 0.6
    rows &= ~rows.all(1, keepdims=True)
    return np.where(rows[:, :, None] | (rng.uniform(size=x.shape) < 0.01), np.nan, x)


def _large(n_missing):
    x = convergence_design(64, 256, nu=200.0).draw(np.random.default_rng(0), 120)
    x[:n_missing, 3, 5] = np.nan
    analysis = tbfa.analyze(x, (3, 3), nu=200.0, n_starts=1)
    seconds, estimates = timed(analysis.estimates)
    assert np.isfinite(estimates["loadings 1"].error.values).all()
    return seconds, seconds + timed(analysis.summary)[0], peak_memory()


def one_cell():
    """Each gets a process of its own, for its peak."""
    rows = []
    for n_missing in (0, 1):
        printed = subprocess.check_output([sys.executable, "-m", __name__, str(n_missing)])
        errors, summary, peak = json.loads(printed)
        times = {"Errors, cold": f"{errors:.1f} s", "The whole summary": f"{summary:.1f} s"}
        rows.append(
            {"Missing cells in 120 × 64 × 256": n_missing, **times, "Peak": f"{peak:.2f} GB"}
        )
    return rows


def panel():
    x = panel_data()
    params = tbfa.fit(x, (2, 2)).params
    fit = timed(lambda: tbfa.fit(x, (2, 2)))[0]
    cold, warm = (
        timed(lambda: tbfa.standard_errors(params, len(x), "sandwich", x))[0] for _ in "12"
    )
    times = {"Sandwich, cold": cold, "Sandwich, warm": warm}
    times = {name: f"{seconds:.1f} s, {seconds / fit:.1f} fits" for name, seconds in times.items()}
    return [{"The panel's warm fit": f"{fit:.2f} s", **times}]


CASES = {"errors-one-missing": one_cell, "errors-panel": panel}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_large(int(sys.argv[1]))))
