"""Mixtures: how often the starts find the groups, and the clusterings beside scikit-learn's."""

import warnings

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.data import path
from benchmarks.designs import Design, convergence_design

KEY = jax.random.key
SAMPLES = 20


def _design(rng):
    modes = [(rng.normal(size=(d, q)), rng.uniform(0.3, 1.5, d)) for d, q in ((6, 2), (11, 3))]
    return Design(tuple(modes), 5.0)


def _means_differ(spread):
    def draw(rng, truth):
        return _design(rng).draw(rng, len(truth)) + spread * rng.normal(size=(3, 6, 11))[truth]

    return draw


def _far_apart(rng, truth):
    return _design(rng).draw(rng, len(truth)) + 30.0 * truth[:, None, None]


def _scatters_differ(rng, truth):
    return np.concatenate([_design(rng).draw(rng, n) for n in np.bincount(truth)])


UNEQUAL, EQUAL = (358, 50, 30), (146, 146, 146)
SCENARIOS = {
    "means 1.5·N(0, 1) per cell": (_means_differ(1.5), UNEQUAL),
    "means 0.7·N(0, 1) per cell": (_means_differ(0.7), UNEQUAL),
    "means 0, 30 and 60 in every cell": (_far_apart, UNEQUAL),
    "one mean, three scatters": (_scatters_differ, EQUAL),
}


def groups():
    from sklearn.metrics import adjusted_rand_score

    rows = []
    for title, (draw, sizes) in SCENARIOS.items():
        truth, scores, counts = np.repeat(range(3), sizes), [], []
        for seed in range(SAMPLES):
            x = draw(np.random.default_rng(seed), truth)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Only 1 of")
                fit, starts = tbfa.fit_mixture(x, (2, 3), 3, key=KEY(seed), return_starts=True)
            scores.append(adjusted_rand_score(truth, fit.labels))
            counts.append(int(starts.n_at_best))
        rows.append(
            {
                "Groups": title,
                "Sizes": ", ".join(map(str, sizes)),
                "Recovered": f"{np.sum(np.array(scores) > 0.9)} of {SAMPLES}",
                "Least index": f"{min(scores):.3f}",
                "Mean starts at the best": f"{np.mean(counts):.1f}",
            }
        )
    return rows


def clustering():
    import pandas as pd
    from sklearn.metrics import adjusted_rand_score
    from sklearn.mixture import GaussianMixture

    def row(title, x, truth, ranks):
        count, flat = len(set(truth)), x.reshape(len(x), -1)
        labels = {
            name: tbfa.fit_mixture(x, ranks, count, key=KEY(0), nu=nu).labels
            for name, nu in (("tBFA", None), ("BFA", np.inf))
        }
        labels["`GaussianMixture`"] = GaussianMixture(count, n_init=5, random_state=0).fit_predict(
            flat
        )
        scores = {
            name: f"{adjusted_rand_score(truth, groups):.3f}" for name, groups in labels.items()
        }
        return {"Adjusted Rand index": title, **scores}

    rng = np.random.default_rng(0)
    groups = [
        convergence_design(nu=3.0, seed=k).draw(rng, 200) + rng.normal(size=(10, 10))
        for k in range(3)
    ]
    table = pd.read_csv(path("landsat.csv"))
    patches = table.drop(columns="class").to_numpy(float).reshape(-1, 9, 4)
    return [
        row(
            "three groups of 200, 10 × 10, ν = 3",
            np.concatenate(groups),
            np.arange(600) // 200,
            (3, 3),
        ),
        row("Landsat, 6435 × 9 × 4, ranks (3, 1)", patches, table["class"], (3, 1)),
    ]


CASES = {case.__name__: case for case in (groups, clustering)}
