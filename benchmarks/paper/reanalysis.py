"""The returns through `analyze`: with market slopes, missing cells and lags."""

import itertools

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.data import returns
from benchmarks.paper.loadings import as_matrix, match
from benchmarks.paper.returns import LOADINGS, market, normality, read, with_the_code

RANKS = (2, 3)
# The paper's names for its factors, in the order of its table.
NAMES = {"Size": ("small", "big"), "Book-to-equity": ("medium", "high", "low")}
BLOCK = 12  # months that are resampled together


def _match(loadings):
    """Per mode, our factors in the paper's order, and their congruences with its tBFA factors."""
    return [
        match(np.asarray(ours), as_matrix(published["tBFA"]))
        for ours, published in zip(loadings, LOADINGS.values(), strict=True)
    ]


def _join(values, form=".3f"):
    return ", ".join(format(value, form) for value in values)


def _choices(data, covariates, candidates):
    rows, bics = [], {}
    for name, nu in (("tBFA", None), ("BFA", np.inf)):
        selection = tbfa.select(data.values, candidates, covariates=covariates, nu=nu)
        table = selection.table
        bics[name] = bic = dict(zip(map(tuple, table["ranks"].tolist()), table["bic"], strict=True))
        best = sorted(bic, key=bic.get)[:3]
        rows.append(
            {
                "Model": name,
                "BIC at (2, 3)": f"{bic[RANKS]:.1f}",
                "Best ranks: BIC less that": "; ".join(
                    f"{ranks}: {bic[ranks] - bic[RANKS]:.1f}" for ranks in best
                ),
                "Not converged": np.count_nonzero(table["status"]),
            }
        )
    lead = min(bics["BFA"][ranks] - bic for ranks, bic in bics["tBFA"].items())
    return [rows[0] | {"Least lead over BFA": f"{lead:.0f}"}, rows[1] | {"Least lead over BFA": ""}]


def _facts(analysis, gaussian, fixed):
    slopes = analysis.estimates()["coefficients"]
    estimate, low, high = slopes.estimate.values, slopes.low.values, slopes.high.values
    ours, theirs = (tbfa.rotate(a.params).loadings for a in (analysis, gaussian))
    between = [match(np.asarray(a), np.asarray(b))[1] for a, b in zip(ours, theirs, strict=True)]
    facts = {
        "slopes": f"{estimate.min():.2f} to {estimate.max():.2f}",
        "95% limits of slopes that exclude 1": np.count_nonzero((low > 1) | (high < 1)),
        "BIC with the slopes fixed at 1": f"{fixed.bic:.1f}",
        "congruence with the published": _join(abs(np.hstack([c for _, c in _match(ours)]))),
        "congruence of tBFA with BFA": _join(abs(np.hstack(between))),
    }
    return [{"Quantity": name, "Value": value} for name, value in facts.items()]


def _loadings(analysis, resampled, orders):
    """Beside each loading, the share of resamples in which its factor is the decile's largest."""
    rows = []
    for axis, (names, order) in enumerate(zip(NAMES.values(), orders, strict=True)):
        loadings = analysis.estimates()[f"loadings {axis}"]
        largest = abs(np.asarray(resampled.resamples.loadings[axis])).argmax(-1)
        for name, j in zip(names, order, strict=True):
            cells = (
                loadings.estimate.values[:, j],
                loadings.error.values[:, j],
                (largest == j).mean(0),
            )
            rows.append(
                {"Factor": name}
                | {
                    str(decile): "{:.2f} ± {:.2f}, {:.0%}".format(*cell)
                    for decile, cell in enumerate(zip(*cells, strict=True), 1)
                }
            )
    return rows


def _stability(analysis, resampled):
    rows, draws = [], resampled.resamples
    for axis, title in enumerate(NAMES):
        printed, again = (
            a.estimates()[f"loadings {axis}"].error.values for a in (analysis, resampled)
        )
        rows.append(
            {
                "Mode": title,
                "Converged": np.count_nonzero(draws.status == tbfa.Status.CONVERGED),
                "Jumps": f"{draws.jumps[axis]:.0%}",
                "Median of printed / bootstrap error": f"{np.median(printed / again):.2f}",
            }
        )
    return rows


def _volatility(version, scores, orders):
    """Each score's standard deviation, and ratios with limits that hold the loadings fixed."""
    scores, n = np.asarray(scores)[:, orders[0]][:, :, orders[1]], len(scores)
    starts = np.random.default_rng(0).integers(n, size=(1000, n // BLOCK, 1))
    draws = scores[(starts + np.arange(BLOCK)).reshape(len(starts), -1) % n].std(1)
    spread, (sizes, values) = scores.std(0), NAMES.values()
    place = dict(zip(itertools.product(sizes, values), np.ndindex(RANKS), strict=True))
    pairs = [((size, "low"), (size, other)) for size in sizes for other in ("medium", "high")]
    pairs += [(("big", value), ("small", value)) for value in values]
    rows = []
    for a, b in pairs:
        low, high = np.quantile(draws[:, *place[a]] / draws[:, *place[b]], [0.025, 0.975])
        ratio = spread[place[a]] / spread[place[b]]
        rows.append(
            {
                "Scores": f"{', '.join(a)} / {', '.join(b)}",
                version: f"{ratio:.2f} ({low:.2f} to {high:.2f})",
            }
        )
    return rows


def _joint(separable, extended):
    """What joint factors change, with the same covariate, ranks and lags."""
    rows = []
    for name, analysis in (("tBFA", separable), ("With joint factors", extended)):
        found, gap = analysis.estimates(), analysis.correlation_gap()
        matched = _match(found[f"loadings {axis}"].estimate.values for axis in (0, 1))
        rows.append(
            {
                "Model": name,
                "BIC": f"{analysis.fit.bic:.0f}",
                "ν": f"{analysis.params.nu:.2f}",
                "Gap (noise)": f"{gap.gap:.3f} ({gap.noise:.3f})",
                "Mean uniqueness": _join(
                    (found[f"uniquenesses {axis}"].estimate.values.mean() for axis in (0, 1)), ".2f"
                ),
                "Congruence with the published": _join(
                    abs(np.hstack([loadings for _, loadings in matched])), ".2f"
                ),
            }
        )
    return rows


def run(quick):
    data, covariates = read("100_Portfolios_10x10.CSV"), {"market": market()}
    candidates = [[2], [3]] if quick else [range(1, 7)] * 2
    yield "BIC's choice", _choices(data, covariates["market"], candidates)
    analysis, gaussian = (
        tbfa.analyze(data, RANKS, covariates=covariates, lags="auto", nu=nu)
        for nu in (None, np.inf)
    )
    yield "The summary, with the tests of fit", str(analysis.summary())
    adjusted = returns().values
    yield "tBFA at ranks (2, 3)", _facts(analysis, gaussian, tbfa.fit(adjusted, RANKS))
    residuals = data.values - covariates["market"][:, None, None] * analysis.coefficients.values
    yield "Jarque–Bera tests: ours (published)", [normality("residuals", residuals)]

    estimates = analysis.estimates()
    orders = [o for o, _ in _match(estimates[f"loadings {m}"].estimate.values for m in (0, 1))]
    resampled = analysis.bootstrap(
        jax.random.key(0), 4 if quick else 100, block=BLOCK, progress=False
    )
    yield (
        "Standardised varimax loadings ± errors, and how often each is its decile's largest",
        _loadings(analysis, resampled, orders),
    )
    yield f"Resamples in blocks of {BLOCK} months", _stability(analysis, resampled)

    coded = with_the_code(adjusted)
    params = tbfa.fit(coded, RANKS).params
    rotation = tbfa.rotate(params)
    then = _volatility(
        "−99.99 left in",
        rotation.factor_scores(params, coded),
        [order for order, _ in _match(rotation.loadings)],
    )
    now = _volatility("This analysis", analysis.factor_scores().values, orders)
    yield (
        "Ratios of the scores' standard deviations (95% limits)",
        [a | b for a, b in zip(then, now, strict=True)],
    )
    extended = tbfa.analyze(
        data, RANKS, joint=1 if quick else "auto", covariates=covariates, lags="auto"
    )
    yield "Joint factors", _joint(analysis, extended)
    yield "Their summary", str(extended.summary())
    yield "returns-joint", tbfa.plot.joint_loadings(extended)
