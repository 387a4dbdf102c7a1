"""RMSE, empirical spread (ESTD) and standard error (IMSE) on the 5 × 5 design."""

import functools

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import accuracy_design, corrected_accuracy_design

# The paper pins c_11 where we pin the first row's second entry, so its columns are ours swapped.
PARAMETERS = {
    **{f"c{i + 1}1": f"modes[0].loadings[{i},1]" for i in range(1, 5)},
    **{f"c{i + 1}2": f"modes[0].loadings[{i},0]" for i in range(5)},
    "ν": "nu",
    **{f"ψc{i + 1}": f"modes[0].uniquenesses[{i}]" for i in range(1, 5)},
    **{f"ψr{i + 1}": f"modes[1].uniquenesses[{i}]" for i in range(5)},
}
# In thousandths, in the order above.
PUBLISHED = {
    100: {
        "RMSE": "122 110 111 148 211 241 392 192 170 548 29 157 48 72 37 118 122 114 81",
        "ESTD": "122 110 111 149 212 242 394 192 171 538 29 156 48 72 37 118 120 113 82",
        "IMSE": "124 113 118 159 199 229 369 184 175 444 29 154 49 74 35 110 105 109 83",
    },
    500: {
        "RMSE": "54 53 51 68 95 103 177 82 71 220 12 67 22 33 14 44 47 48 35",
        "ESTD": "54 54 51 68 95 102 176 81 71 218 12 67 22 33 14 44 47 48 35",
        "IMSE": "55 50 53 71 89 102 165 82 78 192 13 69 22 33 16 48 46 48 37",
    },
    5000: {
        "RMSE": "18 17 17 23 27 32 51 25 23 61 5 19 7 10 5 14 13 14 10",
        "ESTD": "18 16 17 23 27 33 52 25 23 62 5 19 7 10 5 14 13 14 10",
        "IMSE": "18 16 17 23 28 32 52 26 25 60 4 22 7 11 5 15 14 15 12",
    },
}
TITLES = {"RMSE": "RMSE", "empirical error": "ESTD", "model error": "IMSE"}


def published(n, title):
    return np.array(PUBLISHED[n][title].split(), float) / 1000


def information_errors(design, n):
    """The standard errors at the true values, in the order of PARAMETERS."""
    truth = tbfa.identify(design.params())
    errors = np.asarray(tbfa.to_vector(tbfa.standard_errors(truth, n)))
    names = tbfa.parameter_names(truth)
    return errors[[names.index(name) for name in PARAMETERS.values()]]


def _each_change():
    printed, corrected = accuracy_design(), corrected_accuracy_design()
    designs = {
        "As printed, rescaled to ψc1 = 1": printed,
        "ψc1 replaced by 1": printed._replace(modes=(corrected.modes[0], printed.modes[1])),
        "And r12 = +2.15": corrected,
    }
    columns = {title: information_errors(design, 5000) for title, design in designs.items()}
    return [
        {"Parameter": name, "Published": f"{published(5000, 'IMSE')[k]:.3f}"}
        | {title: f"{errors[k]:.4f}" for title, errors in columns.items()}
        for k, name in enumerate(PARAMETERS)
    ]


def _estimates(x):
    params = tbfa.fit(x, (2, 2)).params
    errors = tbfa.standard_errors(params, len(x))
    parts = map(tbfa.to_vector, (params, errors, *tbfa.confidence_intervals(params, errors)))
    return dict(zip(("θ", "θ_error", "θ_low", "θ_high"), parts, strict=True))


def run(quick):
    if not quick:
        yield "Errors from the information at the true values, N = 5000", _each_change()
    truth, overall = tbfa.identify(corrected_accuracy_design().params()), []
    design, replicates = ({"n": 500}, 25) if quick else ({"n": list(PUBLISHED)}, 100)
    generate = functools.partial(tbfa.sample, params=truth)
    found = tbfa.experiment(jax.random.key(0), design, generate, {"ML": _estimates}, replicates)
    for n, table in found.summary(tbfa.to_vector(truth)).to_frames()["estimates"].groupby("n"):
        table = table.rename(columns=TITLES).set_axis(tbfa.parameter_names(truth))
        rows, ours = [{"Parameter": name} for name in PARAMETERS], table.loc[[*PARAMETERS.values()]]
        total = {"N": n, "Converged": table["replicates"].max()}
        for title in TITLES.values():
            for row, a, b in zip(rows, ours[title], published(n, title), strict=True):
                row[title] = f"{a:.3f} ({b:.3f})"
            ratios = np.quantile(ours[title] / published(n, title), [0.5, 0, 1])
            total[f"{title} / published"] = "{:.2f} ({:.2f} to {:.2f})".format(*ratios)
        pairs = zip(rows, ours["coverage"], strict=True)
        yield f"N = {n}: ours (published)", [row | {"Coverage": f"{c:.2f}"} for row, c in pairs]
        total["At a boundary"] = np.isnan(found.outputs("ML", n=n)["θ_error"]).any(1).sum()
        total["Median IMSE/ESTD"] = f"{(table['IMSE'] / table['ESTD']).median():.2f}"
        overall.append(total | {"Mean coverage": f"{table['coverage'].mean():.3f}"})
    yield "Ratios to the 19 published values, as median (range); the rest over all", overall
