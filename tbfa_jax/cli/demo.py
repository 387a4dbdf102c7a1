"""`tbfa demo`: an analysis of the serology data, and a verdict that is read off its results."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np

from tbfa_jax import datasets
from tbfa_jax.analysis.analyze import analyze
from tbfa_jax.analysis.result import Analysis
from tbfa_jax.results.findings import findings_of

_RANKS = (2, 3)  # few enough to read; a third factor for the antigens is a Heywood case
# The data name no patients, so there are no clusters. But neighbours are alike, for longer than
# lags="auto" sees, so the errors reach over about √N of them.
_LAGS = 20
_TEST_LEVEL = 0.05
_WIDTH = 100  # that of a summary's notes


def analyse_serology(
    rotation: str, kind: str | None, lags: int | str | None
) -> tuple[Analysis, dict[str, Any]]:
    """The analysis, and the BIC of the Gaussian model with the same covariate and ranks."""
    data, covariates = datasets.load_serology(), {"status": datasets.load_serology_status()}
    if lags is None and kind in (None, "sandwich"):
        lags = _LAGS
    analysis = analyze(data, _RANKS, covariates=covariates, rotation=rotation, kind=kind, lags=lags)
    gaussian = analyze(data, _RANKS, covariates=covariates, nu=math.inf, n_starts=1)
    return analysis, {"gaussian_bic": gaussian.fit.bic}


def _tails(analysis: Analysis, gaussian_bic: float) -> str:
    verb = "beats" if analysis.fit.bic < gaussian_bic else "does not beat"
    return (
        f"By BIC, tBFA {verb} the Gaussian model, BFA: {analysis.fit.bic:.1f} against "
        f"{gaussian_bic:.1f}."
    )


def _factors(analysis: Analysis) -> str:
    matrices = analysis.goodness_of_fit().residual_correlations
    parts = [
        f"{np.abs(np.triu(matrix, 1)).max():.3f} among the {dim}s"
        for dim, matrix in zip(analysis.data.dims[1:], matrices, strict=True)
    ]
    found = analysis.correlation_gap()
    return (
        f"Within a mode, the factors leave correlations of at most {' and '.join(parts)}. But the "
        f"cells' fitted correlations are {found.gap:.2f} from the observed ones (root mean "
        f"square), where noise would give {found.noise:.2f}."
    )


def _status(analysis: Analysis) -> str:
    errors = findings_of(analysis).errors.values
    pvalue = findings_of(analysis).term_tests[0].pvalue
    finding = "differ" if pvalue < _TEST_LEVEL else "are not shown to differ"
    text = f"The status groups {finding}: p = {pvalue:.2g}"
    if not errors.lags:
        text += ", if the samples are independent"
    else:
        pvalue = findings_of(dataclasses.replace(analysis, lags=None)).term_tests[0].pvalue
        text += f" with {errors.lags} lags, and {pvalue:.2g} if the samples were independent"
        runs = 1 + np.diff(findings_of(analysis).dataset.covariates, axis=0).any(1).sum()
        text += f". The groups lie in {runs} runs, so status is hard to tell from a slow drift"
    return f"{text}. The data name no patients, so repeated samples cannot be clustered."


def _tests(analysis: Analysis) -> list[str]:
    names = {f"mode {m}": f"the rank of {dim}" for m, dim in enumerate(analysis.data.dims[1:])}
    pvalues = {names.get(name, name): p for name, p in analysis.goodness_of_fit().pvalues.items()}
    rejected = [name for name, p in pvalues.items() if p < _TEST_LEVEL]
    kept = [name for name, p in pvalues.items() if p >= _TEST_LEVEL]
    lines = [f"Not rejected at {_TEST_LEVEL:.0%}: {', '.join(kept)}."] if kept else []
    if rejected:
        lines.append(
            f"Rejected at {_TEST_LEVEL:.0%}: {', '.join(rejected)}. So the loadings do not "
            "describe the process that made the data."
        )
    if "tails" in rejected:
        values = analysis.data.values
        lines.append(
            f"{np.mean(values == values.min(0)):.0%} of the values are tied at their variable's "
            "minimum, which no t distribution allows for. The smallest p-value of any sample is "
            f"{analysis.outliers().pvalues.min():.2g}; use the weights only to rank them."
        )
    return lines


def verdict(analysis: Analysis, gaussian_bic: float) -> str:
    """What fits and what does not. Every finding is computed, so it holds under any flags."""
    lines = ["The fit did not converge, so nothing follows from it."]
    if analysis.fit.converged:
        lines = [_tails(analysis, gaussian_bic), _factors(analysis), _status(analysis)]
        lines += _tests(analysis)
    items = [
        textwrap.fill(line, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for line in lines
    ]
    source = "COVID-19 serology data: Zohar et al. (2020) and Tan et al. (2021)."
    return "\n".join(["What fits, and what does not", *items, "", source])
