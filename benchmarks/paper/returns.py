"""The Fama–French 10 × 10 returns, with the code −99.99 left in and with those cells missing."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import tbfa_jax as tbfa
from benchmarks.data import path, returns
from benchmarks.paper.loadings import beside

CHOICES = {"tBFA": (None, "311422.78", "6.29"), "BFA": (np.inf, "325912.98", "inf")}
LOADINGS = {
    "Size": {
        "tBFA": ("-26 -28 -23 -21 -18 -14 -10 -8 -4 3", "1 -1 -9 -10 -12 -15 -15 -17 -15 -11"),
        "BFA": ("-29 -29 -24 -20 -17 -14 -10 -8 -4 4", "-1 2 10 11 14 17 17 18 16 9"),
        "MFM": ("-13 -14 -13 -13 -10 -5 -2 1 6 7", "0 0 -2 3 5 12 12 18 15 5"),
    },
    "Book-to-equity": {
        "tBFA": (
            "7 11 18 20 23 23 24 16 11 9",
            "-5 -7 -8 -10 -10 -13 -15 -31 -36 -43",
            "-39 -35 -25 -21 -16 -13 -8 -5 -7 -9",
        ),
        "BFA": (
            "9 17 29 29 32 31 35 20 19 10",
            "-6 -7 -8 -13 -12 -15 -15 -47 -43 -61",
            "48 41 29 24 17 12 7 6 8 10",
        ),
        "MFM": ("-21 -14 -11 -9 -4 -1 -1 -4 1 3", "-9 2 3 7 9 10 10 10 13 14"),
    },
}


def matrix_factor_model(x, ranks):
    """Wang, Liu and Chen's loadings: eigenvectors of the squared autocovariances at lag 1.

    Series are standardised, and a missing cell counts as its series' mean.
    """
    z = np.nan_to_num((x - np.nanmean(x, 0)) / np.nanstd(x, 0))
    lagged, modes = np.einsum("tai,tbj->aibj", z[:-1], z[1:]) / (len(z) - 1), []
    for axis, q in enumerate(ranks):
        unfolded = np.moveaxis(lagged, axis, 0).reshape(lagged.shape[axis], -1)
        vectors = np.linalg.eigh(unfolded @ unfolded.T)[1][:, -q:]
        modes.append(tbfa.Mode(vectors, np.ones(len(vectors))))
    return tbfa.Params(np.zeros(x.shape[1:]), tuple(modes), np.inf)


def normality(name, x):
    series = x.reshape(len(x), -1).T
    pvalues = np.array(
        [stats.jarque_bera(returns[~np.isnan(returns)]).pvalue for returns in series]
    )
    counts = np.bincount(np.searchsorted([0.001, 0.05], pvalues), minlength=3)
    titles = ("p ≤ 0.001", "up to 0.05", "above")
    return {"Cells": name} | {
        t: f"{n} ({m})" for t, n, m in zip(titles, counts, (94, 5, 1), strict=True)
    }


def read(name):
    return tbfa.io.read_french(path(name), start=1964, end=2015)


def market():
    """The market's excess return in each month."""
    return read("F-F_Research_Data_Factors.CSV").sel(variable="Mkt-RF")


def with_the_code(x):
    """The returns less the market, as if −99.99 in the file had been taken for a return."""
    return np.where(np.isnan(x), -99.99 - market()[:, None, None], x)


def run(quick):
    data = returns()
    coded = with_the_code(data.values)
    versions = {"left in": coded} if quick else {"left in": coded, "missing": data.values}
    yield (
        "Jarque–Bera tests of the 100 series: ours (published)",
        [normality(*v) for v in versions.items()],
    )
    grids, choices = Figure((9, 3.5 * len(versions)), layout="constrained"), []
    panels, tables = grids.subplots(len(versions), 2, squeeze=False), []
    for (version, x), axes in zip(versions.items(), panels, strict=True):
        models = {}
        for (name, (nu, bic, published_nu)), ax in zip(CHOICES.items(), axes, strict=True):
            selection = tbfa.select(x, [[2], [3]] if quick else [range(1, 7)] * 2, nu=nu)
            tbfa.plot.bic_grid(selection, ax=ax).set_title(f"{name}, {version}: BIC above the best")
            result = selection.best if selection.ranks == (2, 3) else tbfa.fit(x, (2, 3), nu=nu)
            models[name] = result.params
            choices.append(
                {
                    "Cells": version,
                    "Model": name,
                    "Ranks": "{}, {} (2, 3)".format(*selection.ranks),
                    "BIC at (2, 3)": f"{result.bic:.2f} ({bic})",
                    "Above the best": f"{result.bic - selection.best.bic:.1f}",
                    "ν at (2, 3)": f"{result.params.nu:.2f} ({published_nu})",
                }
            )
        if not quick:
            models["MFM"] = matrix_factor_model(x, (2, 2))
        for axis, (title, published) in enumerate(LOADINGS.items()):
            rows = [
                row
                for name, params in models.items()
                for row in beside(
                    name, tbfa.rotate(params).loadings[axis], published[name], range(1, 11), True
                )
            ]
            tables.append((f"{title} loadings at (2, 3), cells {version}: ours (published)", rows))
        labels = {"month": data.labels[0], "size": None, "book-to-equity": None}
        figure = Figure((11, 4.2), layout="constrained")
        tbfa.plot.factor_scores(models["tBFA"], x, labels, figure=figure)
        tables.append((f"returns-scores-{version.replace(' ', '-')}", figure))
    yield "BIC's choice: ours (published)", choices
    yield from tables
    yield "returns-bic", grids
