"""RMSE, empirical spread (ESTD) and mean standard error (IMSE) on the 5 × 5 design."""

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
TITLES = {"rmse": "RMSE", "spread": "ESTD", "mean_standard_error": "IMSE"}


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


def run(quick):
    if not quick:
        yield "Errors from the information at the true values, N = 5000", _each_change()
    truth, overall = corrected_accuracy_design().params(), []
    for n in [500] if quick else PUBLISHED:
        study = tbfa.monte_carlo(jax.random.key(n), truth, n, 25 if quick else 100, progress=False)
        summary = study.summary()
        places = [summary.names.index(name) for name in PARAMETERS.values()]
        rows, ratios = [{"Parameter": name} for name in PARAMETERS], {}
        for measure, title in TITLES.items():
            ours, theirs = summary[measure][places], published(n, title)
            for row, a, b in zip(rows, ours, theirs, strict=True):
                row[title] = f"{a:.3f} ({b:.3f})"
            ratios[f"{title} / published"] = "{:.2f} ({:.2f} to {:.2f})".format(
                *np.quantile(ours / theirs, [0.5, 0, 1])
            )
        for row, coverage in zip(rows, summary["coverage"][places], strict=True):
            row["Coverage"] = f"{coverage:.2f}"
        yield f"N = {n}: ours (published)", rows
        ratio = np.nanmedian(summary["mean_standard_error"] / summary["spread"])
        overall.append(
            {
                "N": n,
                "Converged": summary.counts["CONVERGED"],
                "With an error at a boundary": int(
                    (summary["n_intervals"].max() - summary["n_intervals"]).max()
                ),
                **ratios,
                "Median IMSE/ESTD": f"{ratio:.2f}",
                "Mean coverage of 95% intervals": f"{np.nanmean(summary['coverage']):.3f}",
            }
        )
    yield "Ratios to the 19 published values, as median (range); the rest over all", overall
