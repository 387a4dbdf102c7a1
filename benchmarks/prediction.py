"""On real data, held-out log-density and imputation, beside methods that flatten the matrix."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import tbfa_jax as tbfa
from benchmarks import data
from benchmarks.peers import PEERS, TOL, Law
from tbfa_jax.fitting.folds import held_out_deviance, make_folds, with_host_weights
from tbfa_jax.fitting.joint.choice import refitter
from tbfa_jax.fitting.joint.fit_extended import extend_solution, separable_start
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.io import read
from tbfa_jax.model.extended import times_scatter

SPLITS, MOST_HELD_OUT = 5, 300
JOINT = (0, 2, 4, 8, 12)
MEASURES = ("Log-density", "Cells", "A row", "A column")


def _sonnblick():
    return read(data.path("sonnblick.csv"), obs="year", row="month", drop="SP")


def _landsat():
    return read(data.path("landsat.csv"), drop="class", shape=(9, 4))


def _anxiety():
    return read(
        data.path("state_anxiety.csv"), obs="person", row="occasion", drop=["study", "drug"]
    )


class Trial(NamedTuple):
    load: Callable
    ranks: tuple[int, int]
    ordered: bool = False
    size: int | None = None  # of the training set, if not three quarters of the observations
    isotropic: tuple[bool, bool] = (False, False)


TRIALS = {
    "Serology": Trial(tbfa.datasets.load_serology, (3, 5)),
    "Serology, 60": Trial(tbfa.datasets.load_serology, (3, 5), size=60),
    "Returns": Trial(data.returns, (2, 3), ordered=True),
    "Returns, 100": Trial(data.returns, (2, 3), ordered=True, size=100),
    "Beijing": Trial(data.air_quality, (3, 2), ordered=True),
    "Beijing, 100": Trial(data.air_quality, (3, 2), ordered=True, size=100),
    "Sonnblick": Trial(_sonnblick, (2, 1), ordered=True),
    "Landsat, 300": Trial(_landsat, (5, 1), size=300),
    "UN death rates": Trial(data.female_death_rates, (2, 3)),
    "State anxiety": Trial(_anxiety, (1, 2), isotropic=(True, False)),
}


def split(trial, number):
    """Training and test sets of complete observations. A series holds out a block of time."""
    x, rng = np.asarray(trial.load(), float), np.random.default_rng(number)
    x = x[~np.isnan(x).any((1, 2))]
    n, held = len(x), min(len(x) // 4, MOST_HELD_OUT)
    first = number * (n - held) // (SPLITS - 1)
    test = np.arange(first, first + held) if trial.ordered else rng.permutation(n)[:held]
    train = np.sort(rng.permutation(np.delete(np.arange(n), test))[: trial.size])
    return x[train], x[test]


def ours(trial, x):
    """tBFA, and the extension shrunk. k grows until its held-out likelihood falls."""
    plan, problem = make_problem(x, trial.ranks, isotropic=trial.isotropic, tol=TOL)
    problem, folds = with_host_weights(problem), make_folds(problem, 5, None, trial.ordered)
    separable, best, least = separable_start(plan, problem, scales=True), None, np.inf
    for k in JOINT:
        params = extend_solution(plan, problem, separable, k, scales=True, width=JOINT[-1]).params
        deviance = held_out_deviance(problem, folds, refitter(plan, params, None))
        if best is not None and deviance >= least:
            break
        best, least = params, deviance
    return {
        "tBFA": separable.fit.params,
        "Shrunk": tbfa.shrink(best, x, ordered=trial.ordered, tol=TOL),
    }


def _as_law(params, centre, unit):
    p = len(unit)
    scatter = np.reshape(times_scatter(params, np.eye(p).reshape(*params.mean.shape, p)), (p, p))
    mean = (np.ravel(params.mean) - centre) / unit
    return Law(mean, np.asarray(scatter) / np.outer(unit, unit), float(params.nu))


def _hidden(shape, rng):
    """In each observation: a tenth of the cells, one row, and one column."""
    n, rows, columns = shape
    row = np.arange(rows)[:, None] == rng.integers(rows, size=(n, 1, 1))
    column = np.arange(columns) == rng.integers(columns, size=(n, 1, 1))
    masks = rng.uniform(size=shape) < 0.1, row, column
    return [np.broadcast_to(mask, shape).reshape(n, -1) for mask in masks]


@functools.cache
def scores(name, number):
    """For each method, its `MEASURES` on one split. Errors are in training standard deviations."""
    trial = TRIALS[name]
    train, test = split(trial, number)
    masks = _hidden(test.shape, np.random.default_rng([1, number]))
    centre, unit = train.mean(0).ravel(), train.std(0).ravel()
    flat, new = ((x.reshape(len(x), -1) - centre) / unit for x in (train, test))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        methods = {label: _as_law(fit, centre, unit) for label, fit in ours(trial, train).items()}
        methods |= {label: peer(flat, trial.ordered) for label, peer in PEERS.items()}

    def measures(method):
        density = method.log_density(new).mean() if isinstance(method, Law) else -np.inf
        errors = [(method.transform(np.where(mask, np.nan, new)) - new)[mask] for mask in masks]
        return [density - np.log(unit).sum(), *(np.sqrt(np.mean(e**2)) for e in errors)]

    return {label: measures(method) for label, method in methods.items()}


def table(measure):
    """Ours against the peer with the best mean. The standard error is of their paired gaps."""
    place, rows = MEASURES.index(measure), []
    sign, digits = (-1, 3) if place else (1, 2)
    for name in TRIALS:
        splits = [scores(name, number) for number in range(SPLITS)]
        values = {label: np.array([each[label][place] for each in splits]) for label in splits[0]}
        peer = max(PEERS, key=lambda label: sign * values[label].mean())
        gains = sign * (values["Shrunk"] - values[peer])
        gain, error = gains.mean(), stats.sem(gains)
        rows.append(
            {
                measure: name,
                **{label: f"{values[label].mean():.{digits}f}" for label in ("tBFA", "Shrunk")},
                "Best peer": f"{values[peer].mean():.{digits}f} ({peer})",
                "Gain ± error": f"{gain:+.{digits}f} ± {error:.{digits}f}",
                "Verdict": "lead" if gain > error else "tie" if gain >= -error else "loss",
            }
        )
    count = sum(row["Verdict"] != "loss" for row in rows)
    total = {measure: "Leads or ties", "Verdict": f"{count} of {len(rows)}"}
    return [*rows, dict.fromkeys(rows[0], "") | total]


def all_tables():
    """As one table, so that one process fits each split once."""
    return [
        {"Measure": measure, "Data": row.pop(measure), **row}
        for measure in MEASURES
        for row in table(measure)
    ]


CASES = {"prediction": all_tables}
