"""The error of the fitted scatter as outliers are added to 1000 observations of Data1."""

import itertools

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import SITUATIONS, convergence_design

SHARES = (0, 0.005, 0.01, 0.02, 0.05, 0.09, 0.2, 0.4)
# Without outliers, then at 0.5% to 9% in situation I, then in situation III.
PUBLISHED = {
    ("fc", "tBFA"): "0.0  0.0 0.1 0.1 0.4 0.8  0.1 0.1 0.2 1.2 14.5",
    ("fc", "BFA"): "0.0  4.7 8.7 16.4 40.0 69.5  13.5 25.5 48.2 116.2 196.9",
    ("fc", "tFA"): "0.2  0.3 0.3 0.4 1.4 21.8  0.5 55.3 240.3 774.2 1442.9",
    ("fc", "FA"): "0.2  18.5 29.5 52.7 127.1 219.9  113.8 225.4 442.0 1099.1 1884.7",
    ("oc", "tBFA"): "0.0  0.0 0.0 0.1 0.1 0.1  0.0 0.0 0.1 0.1 0.5",
    ("oc", "BFA"): "0.0  0.9 1.4 2.3 5.5 9.8  11.9 22.6 40.8 83.7 125.3",
    ("oc", "tFA"): "0.2  0.2 0.2 0.2 0.2 0.2  0.2 0.2 0.2 71.5 133.3",
    ("oc", "FA"): "0.2  2.3 3.3 4.6 8.2 12.3  15.3 30.3 59.5 148.0 253.8",
    ("both", "tBFA"): "0.0  0.0 0.0 0.0 0.0 0.1  0.0 0.1 0.1 0.3 2.1",
    ("both", "BFA"): "0.0  14.3 26.2 50.5 128.1 228.1  29.4 53.5 96.6 226.5 379.7",
    ("both", "tFA"): "0.2  0.2 0.2 0.2 0.2 0.2  0.2 0.3 73.9 253.7 491.8",
    ("both", "FA"): "0.2  32.6 48.9 74.3 150.8 244.6  217.8 431.2 846.5 2103.6 3609.4",
}
VECTOR_RANK = 9  # the paper gives none; this is the number of entries of Z


def _method(fitter, ranks, **options):
    def method(x):
        result = fitter(x if len(ranks) == 2 else x.reshape(len(x), -1), ranks, **options)
        error = tbfa.scatter_error(result.params, convergence_design().params())
        return {"error": error, "stopped": result.status != 0, "status": 0}  # all fits count

    return method


# A model that has broken down crawls to its maximum. To save time, the three that the paper
# compares with have tol = 1, and the vector ones skip the search for other maxima.
MATRICES = {
    "tBFA": _method(tbfa.fit, (3, 3)),
    "BFA": _method(tbfa.fit, (3, 3), nu=np.inf, tol=1.0),
    "trimmed": _method(tbfa.fit_trimmed, (3, 3)),
}
VECTORS = {
    "tFA": _method(tbfa.fit, (VECTOR_RANK,), method="px-ecme", tol=1.0),
    "FA": _method(tbfa.fit, (VECTOR_RANK,), nu=np.inf, method="px-ecme", tol=1.0),
}


def repetition_keys(repetitions):
    """Those of the clean samples, which `experiment` makes of key 0, and those of the outliers."""
    return jax.random.split(jax.random.key(0), (2, repetitions))


def _errors(cells, methods, repetitions):
    """The mean error by cell and method, with the number of fits that did not converge."""
    truth, (clean_keys, keys) = convergence_design().params(), repetition_keys(repetitions)

    def generate(key, kind, situation, share):
        x, second = tbfa.sample(key, truth, 1000), keys[(clean_keys == key).argmax()]
        return tbfa.contaminate(second, truth, x, share, kind, *SITUATIONS[situation])

    design = [dict(zip(("kind", "situation", "share"), cell, strict=True)) for cell in cells]
    found = tbfa.experiment(jax.random.key(0), design, generate, methods, repetitions)
    for cell, rows in found.to_frame().groupby(["kind", "situation", "share", "method"]):
        mean, stopped = rows["error"].mean(), rows["stopped"].sum()
        text = f"{mean:.2f}" if mean < 10 else f"{mean:.0f}" if mean < 1e4 else f"{mean:.1e}"
        yield cell, text + (f" [{stopped}]" if stopped else "")


def _published(kind, situation, method, share):
    if (kind, method) not in PUBLISHED or share > 0.09 or situation not in ("I", "III"):
        return ""
    place = SHARES.index(share) + 5 * (situation == "III" and share > 0)
    return f" ({PUBLISHED[kind, method].split()[place]})"


def run(quick):
    kinds, shares = (["fc"], [0.09]) if quick else (["fc", "oc", "both"], SHARES)
    cells, methods = list(itertools.product(kinds, SITUATIONS, shares)), MATRICES | VECTORS
    parts = [
        (cells, MATRICES),
        # The vector models have broken down long before the shares that the paper leaves out.
        ([cell for cell in cells if cell[2] <= 0.09], VECTORS),
        # Here tol = 1 can end far below the maximum, at a fraction of its error.
        ([("oc", "III", s) for s in shares], {"BFA": _method(tbfa.fit, (3, 3), nu=np.inf)}),
    ]
    if quick:
        parts = [(cells, methods := {"tBFA": MATRICES["tBFA"]})]
    errors = dict(pair for part in parts for pair in _errors(*part, 2 if quick else 50))
    for situation, limits in SITUATIONS.items():
        rows = [
            {"Kind": kind, "Method": method}
            | {
                f"{100 * share:g}%": errors.get((kind, situation, share, method), "")
                + _published(kind, situation, method, share)
                for share in shares
            }
            for kind, method in itertools.product(kinds, methods)
        ]
        yield f"Situation {situation}, U{limits}: ours [not converged] (published)", rows
