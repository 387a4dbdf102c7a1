"""On real data, how the errors that a summary prints compare with the bootstrap's."""

import warnings

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks import data
from tbfa_jax.io import read
from tbfa_jax.results.advice import TOO_SMALL, error_kind

RESAMPLES = 100


# The data, their ranks, and what a user would say of their dependence.
SETS = {
    "Serology": (tbfa.datasets.load_serology, (2, 3), {}),
    "Returns, complete months": (lambda: data.returns(complete=True), (2, 3), {"lags": 11}),
    "UN female log death rates": (data.female_death_rates, (2, 3), {}),
    "Landsat": (lambda: read(data.path("landsat.csv"), drop="class", shape=(9, 4)), (3, 1), {}),
    "Sonnblick": (
        lambda: read(data.path("sonnblick.csv"), obs="year", row="month"),
        (2, 2),
        {"lags": "auto"},
    ),
}


def _loading_errors(analysis):
    found = analysis.estimates()
    return np.concatenate([np.ravel(found[f"loadings {axis}"].error) for axis in (0, 1)])


def row(name):
    load, ranks, options = SETS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        analysis = tbfa.analyze(load(), ranks, **options)
        resampled = analysis.bootstrap(jax.random.key(0), RESAMPLES, progress=False)
    ratios = _loading_errors(analysis) / _loading_errors(resampled)
    low, median, high = np.nanquantile(ratios, [0.25, 0.5, 0.75])
    return {
        "Data": name,
        "Ranks": str(ranks),
        "Printed errors": error_kind(analysis),
        "Resamples": f"{len(resampled.resamples.nu)} of {resampled.resamples.scheme}",
        "Printed / bootstrap: median (quartiles)": f"{median:.2f} ({low:.2f} to {high:.2f})",
        "Warned": "yes" if any(TOO_SMALL in note for note in analysis.summary().notes) else "no",
        "Jumps by mode": ", ".join(f"{share:.0%}" for share in resampled.resamples.jumps),
    }


CASES = {"real-errors": lambda: list(map(row, SETS))}
