"""Joint factors and cell scales: the maxima on real data, the choice of k, coverage and speed."""

import functools

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks import data
from benchmarks.measuring import in_turn
from tbfa_jax.inference.rotations.joint import rotate_any

SIZE, RANKS, CHOICES, REPLICATES, IDLE = 500, (1, 1), 20, 100, 10
# The data, the ranks and k.
REAL = {
    "Serology": (tbfa.datasets.load_serology, (2, 3), 5),
    "Returns": (functools.partial(data.returns, complete=True), (2, 3), 3),
    "Beijing": (data.air_quality, (3, 2), 8),
}


def maxima():
    rows = []
    for name, (load, ranks, k) in REAL.items():
        x = np.asarray(load())
        x = x[~np.isnan(x).any((1, 2))]
        fits = [tbfa.fit(x, ranks), *(tbfa.fit_extended(x, ranks, joint) for joint in (0, k))]
        cells = [
            f"{fit.log_likelihood:.2f}, {tbfa.correlation_gap(fit.params, x).gap:.3f}"
            for fit in fits
        ]
        units = np.random.default_rng(0).lognormal(0, 3, x.shape[1:])
        rescaled = tbfa.fit_extended(x * units, ranks, k).log_likelihood
        cells.append(f"{rescaled + len(x) * np.log(units).sum():.2f}")
        names = "tBFA: ln L, gap", "Scales alone", "With joint factors", "Each cell rescaled"
        rows.append(
            {"Data": name, "Ranks": str(ranks), "k": k, **dict(zip(names, cells, strict=True))}
        )
    return rows


def _truth(k, idle=0):
    """6 × 5 with ν = 5. Each joint factor has scattered cells of its own; `idle` ones have none."""
    rng = np.random.default_rng(0)
    modes = tuple(tbfa.Mode(rng.uniform(0.6, 1.2, (d, 1)), np.ones(d)) for d in (6, 5))
    separable = tbfa.Params(np.zeros((6, 5)), modes, np.array(5.0))
    if not k:
        return separable
    counts = [17 - idle // 2, 13 - idle // 2, idle]
    owners = rng.permutation(np.repeat([0, 1, 2], counts)).reshape(6, 5)
    joint = np.stack([(owners == j) * rng.uniform(1.2, 2.0, (6, 5)) for j in range(k)])
    return tbfa.ExtendedParams(separable, rng.lognormal(0, 0.3, (6, 5)), joint)


def _samples(truth, count):
    return (np.asarray(tbfa.sample(jax.random.key(i), truth, SIZE)) for i in range(count))


def choice():
    rows = []
    for k in (2, 0):
        chosen = [
            tbfa.analyze(x, RANKS, joint="auto").joint_choice.joint
            for x in _samples(_truth(k, IDLE), CHOICES)
        ]
        rows.append({"True k": k, "BIC finds it": f"{chosen.count(k)} of {CHOICES}"})
    return rows


def _coverage(idle):
    rotated = rotate_any(_truth(2, idle), "varimax")
    *of_modes, joint = rotated.standardized_loadings
    truths = {
        "joint loadings": joint.T.reshape(2, 6, 5),
        "joint communalities": rotated.communalities[-1].reshape(6, 5),
        **{f"loadings {axis}": loadings for axis, loadings in enumerate(of_modes)},
        "mean": np.zeros((6, 5)),
    }
    covered = {name: [] for name in truths}
    for x in _samples(_truth(2, idle), REPLICATES):
        found = tbfa.analyze(x, RANKS, joint=2).estimates()
        for name, truth in truths.items():  # a NaN does not cover
            covered[name].append(
                (found[name].low.values <= truth) & (truth <= found[name].high.values)
            )
    of_zeros = np.array(covered["joint communalities"])[:, truths["joint communalities"] == 0]
    rates = {name: f"{np.mean(hits):.1%}" for name, hits in covered.items()}
    return {"Idle cells": idle, **rates, "Shares of zero": f"{of_zeros.mean():.1%}" if idle else ""}


def coverage():
    """An idle cell's communality lies on a boundary, and its normalised loadings are noise."""
    return [_coverage(idle) for idle in (0, IDLE)]


def speed():
    """The larger sample is the serology ten times over, so that it needs the same iterations."""
    x = np.asarray(tbfa.datasets.load_serology())
    runs = [
        functools.partial(tbfa.fit, x, (2, 3)),
        functools.partial(tbfa.fit_extended, x, (2, 3), 5),
        functools.partial(tbfa.fit_extended, np.tile(x, (10, 1, 1)), (2, 3), 5),
    ]
    assert all(run().converged for run in runs)
    plain, extended, larger = in_turn(runs)
    return [
        {
            "`fit`": f"{1e3 * plain:.1f} ms",
            "Five joint factors": f"{1e3 * extended:.0f} ms, {extended / plain:.1f}× that",
            "Ten times N": f"{1e3 * larger:.0f} ms, {larger / extended:.1f}× that",
        }
    ]


CASES = {f"extended-{case.__name__}": case for case in (maxima, choice, coverage, speed)}
