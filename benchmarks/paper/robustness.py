"""The error of the fitted scatter as outliers are added to 1000 observations of Data1."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import SITUATIONS, convergence_design, scatter_error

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


@functools.partial(jax.jit, static_argnames=("fitter", "ranks", "method"))
def _fits(xs, fitter, ranks, nu, method="auto", tol=None):
    def one(x):
        result = fitter(
            x if len(ranks) == 2 else x.reshape(len(x), -1), ranks, nu=nu, method=method, tol=tol
        )
        return result.params, result.status

    return jax.vmap(one)(xs)


# A model that has broken down crawls to its maximum. To save time, the three that the paper
# compares with have tol = 1, and the vector ones skip the search for other maxima.
METHODS = {
    "tBFA": (tbfa.fit, (3, 3), None),
    "BFA": (tbfa.fit, (3, 3), np.inf, "auto", 1.0),
    "tFA": (tbfa.fit, (VECTOR_RANK,), None, "px-ecme", 1.0),
    "FA": (tbfa.fit, (VECTOR_RANK,), np.inf, "px-ecme", 1.0),
    "trimmed": (tbfa.fit_trimmed, (3, 3), None),
}


def _cell(xs, truth, method, kind, situation):
    """The mean error, with the number of fits that did not converge."""
    if (method, kind, situation) == ("BFA", "oc", "III"):
        # Here tol = 1 can end far below the maximum, at a fraction of its error. The samples go
        # one by one, because a batch would wait for its slowest.
        fits = [tbfa.fit(x, (3, 3), nu=np.inf) for x in xs]
        each, status = [fit.params for fit in fits], np.array([fit.status for fit in fits])
    else:
        params, status = jax.device_get(_fits(xs, *METHODS[method]))
        each = [jax.tree.map(lambda leaf, i=i: leaf[i], params) for i in range(len(xs))]
    mean = np.mean([scatter_error(own, truth) for own in each])
    text = f"{mean:.2f}" if mean < 10 else f"{mean:.0f}" if mean < 1e4 else f"{mean:.1e}"
    return text + (f" [{np.count_nonzero(status)}]" if status.any() else "")


def _published(kind, situation, method, share):
    if (kind, method) not in PUBLISHED or share > 0.09 or situation not in ("I", "III"):
        return ""
    place = SHARES.index(share) + 5 * (situation == "III" and share > 0)
    return f" ({PUBLISHED[kind, method].split()[place]})"


def clean_samples(truth, repetitions):
    """The keys for each repetition's outliers, and its sample without them."""
    keys = jax.random.split(jax.random.key(0), (2, repetitions))
    return keys[1], [tbfa.sample(key, truth, 1000) for key in keys[0]]


def run(quick):
    truth, repetitions = convergence_design().params(), 2 if quick else 50
    shares, methods = ([0.09], ["tBFA"]) if quick else (SHARES, list(METHODS))
    keys, clean = clean_samples(truth, repetitions)
    scenarios = list(itertools.product(("fc",) if quick else ("fc", "oc", "both"), SITUATIONS))

    def measure(kind, situation, share):
        pairs = zip(keys, clean, strict=True)
        xs = jnp.stack(
            [tbfa.contaminate(k, truth, x, share, kind, *SITUATIONS[situation]) for k, x in pairs]
        )
        # The vector models have broken down long before the shares that the paper leaves out.
        fitted = (m for m in methods if share <= 0.09 or m not in ("tFA", "FA"))
        return {method: _cell(xs, truth, method, kind, situation) for method in fitted}

    tasks = {
        (*s, share): (*(s if share else scenarios[0]), share) for share in shares for s in scenarios
    }
    distinct = list(dict.fromkeys(tasks.values()))
    with ThreadPoolExecutor(2) as pool:
        results = dict(zip(distinct, pool.map(measure, *zip(*distinct, strict=True)), strict=True))
    for situation, limits in SITUATIONS.items():
        rows = [
            {"Kind": kind, "Method": method}
            | {
                f"{100 * share:g}%": results[tasks[kind, situation, share]].get(method, "")
                + _published(kind, situation, method, share)
                for share in shares
            }
            for kind in dict(scenarios)
            for method in methods
        ]
        yield (
            f"Situation {situation}, U{limits}: ours [fits that did not converge] (published)",
            rows,
        )
