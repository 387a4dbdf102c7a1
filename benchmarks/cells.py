"""`fit_cellwise` on simulated bad cells, and on real ones."""

import itertools

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.data import path, returns
from benchmarks.designs import convergence_design
from tbfa_jax.io import read
from tbfa_jax.runtime.threads import in_threads

SAMPLES, N, RANKS = 20, 500, (3, 3)


def _spoiled(design, seed, fraction, size, kind):
    """A sample, its bad cells, and its bad observations."""
    rng = np.random.default_rng(seed)
    x, bad = design.draw(rng, N), rng.uniform(size=(N, 10, 10)) < fraction
    deviations = np.sqrt(np.outer(*((a**2).sum(1) + psi for a, psi in design.modes)))
    whole = np.arange(N) < N // 10 * (kind == "observations")
    if kind == "row":  # one row, in a fifth of the observations
        bad[: N // 5, 2] = True
    x = np.where(bad, size * deviations, x)
    shifts = 10 * deviations * rng.standard_normal(x.shape)
    return x + whole[:, None, None] * shifts, bad, whole


def _row(title, design, *spoiling):
    def one(seed):
        x, bad, whole = _spoiled(design, seed, *spoiling)
        found, plain = jax.device_get((tbfa.fit_cellwise(x, RANKS), tbfa.fit(x, RANKS)))
        errors = [tbfa.scatter_error(fit.params, design.params()) for fit in (plain, found)]
        bad, flagged = bad[~whole], found.flagged[~whole]
        return *errors, flagged[bad].sum() / max(1, bad.sum()), flagged[~bad].mean()

    plain, cellwise, hits, false_alarms = np.mean(list(in_threads(one, range(SAMPLES), True)), 0)
    return {
        "ν": f"{design.nu:g}",
        "Bad": title,
        "`fit`": f"{plain:.3g}",
        "`fit_cellwise`": f"{cellwise:.4f}",
        "Bad cells found": f"{hits:.1%}" if hits else "",
        "Good cells flagged": f"{false_alarms:.2%}",
    }


def simulated():
    rows = []
    for nu in (np.inf, 4.0):
        design = convergence_design(nu=nu)
        rows.append(_row("nothing", design, 0, 0, "cells"))
        for fraction, size in itertools.product((0.01, 0.05, 0.1), (6, 50)):
            rows.append(
                _row(f"{fraction:.0%} of cells, at {size}", design, fraction, size, "cells")
            )
        rows.append(_row("5% at 6, and 10% of observations", design, 0.05, 6, "observations"))
        rows.append(_row("a row of 20% of observations, at 6", design, 0, 6, "row"))
    return rows


def real():
    track = read(path("track_men_1984_with_typos.csv"), obs="country")
    cells = tbfa.analyze(track, 2, estimator="cellwise").flagged_cells()
    pairs = zip(cells.labels, cells.residuals, strict=True)
    x = returns().values
    market = read(path("ff100_1964_2015.csv"), value="Mkt-RF").values[:, :, None]
    coded = tbfa.fit_cellwise(np.where(np.isnan(x), -99.99 - market, x), (2, 3))
    gap = tbfa.scatter_error(coded.params, tbfa.fit_cellwise(x, (2, 3)).params)
    found = f"{np.asarray(coded.flagged)[np.isnan(x)].sum()} of {np.isnan(x).sum()} codes flagged"
    return [
        {"Data": "track", "Result": "; ".join(f"{' '.join(cell)} {z:.0f}" for cell, z in pairs)},
        {"Data": "returns", "Result": f"{found}; the scatter differs by {gap:.1%}"},
    ]


CASES = {"cells": simulated, "real-cells": real}
