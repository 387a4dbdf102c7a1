"""The notes on errors and tests that rest on few clusters or observations."""

import numpy as np

from tbfa_jax.data.messages import quote_some
from tbfa_jax.inference.dependence import cluster_df
from tbfa_jax.results.findings import Findings

_FEW_DF = 9  # that of ten equal clusters; an error is then itself uncertain by about a quarter


def _coefficient_notes(findings: Findings) -> list[str]:
    if (support := findings.support) is None or findings.design is None:
        return []
    names, notes = np.array(["the intercept", *findings.design.names]), []
    clustered, lost = findings.dataset.clusters is not None, np.isnan(support.df)
    unit = "cluster" if clustered else "window" if findings.dataset.lags else "observation"
    if lost.any() and findings.errors.kind == "sandwich":
        notes.append(
            f"There are no errors for {quote_some(names[lost].tolist())}: each rests on one "
            f"{unit}{', or hardly more' * clustered}, so an effect cannot be told from that "
            f"{unit}'s own variation. That takes more {unit}s of each kind; a bootstrap does "
            "not help."
        )
    if (cells := np.isnan(support.cell_df[~lost]).any(0)).any():
        notes.append(
            f"In {cells.sum()} of the cells some coefficients have no errors: too few of the "
            "clusters that they rest on have that cell."
        )
    if clustered and (few := support.df < _FEW_DF).any():
        how = (
            "Their intervals allow for that, and are wider than two errors."
            if findings.resamples is None
            else "Their bootstrap intervals are too short; use those from before the bootstrap."
        )
        notes.append(
            f"Few clusters inform {quote_some(names[few].tolist())}: the errors have as few as "
            f"{support.df[few].min():.1f} degrees of freedom. {how}"
        )
    return notes


def _test_notes(findings: Findings) -> list[str]:
    if findings.design is None or findings.support is None:
        return []
    unit = "observation" if findings.dataset.clusters is None else "cluster"
    terms = zip(findings.design.levels, findings.design.terms, findings.term_tests, strict=True)
    return [
        f"There is no joint test of {name!r}: "
        + (
            "the fit without it failed."
            if findings.is_testable(columns)
            else f"its coefficients rest on too few {unit}s."
        )
        for name, columns, test in terms
        if np.isnan(test.pvalue)
    ]


def support_notes(findings: Findings) -> list[str]:
    notes = _coefficient_notes(findings) + _test_notes(findings)
    if findings.dataset.clusters is None or findings.errors.kind is None:
        return notes
    if (df := cluster_df(findings.dependence)) < _FEW_DF - 1e-6:
        notes.append(
            f"There are very few clusters: by their weights they count as {df + 1:.1f}. The errors "
            "are themselves rough, so go by the intervals"
            f"{'' if findings.resamples is None else ' from before the bootstrap'}."
        )
    return notes
