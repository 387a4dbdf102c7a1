"""The trimmed fit: its breakdown, what it drops from clean samples, and the bias of its ν."""

import itertools

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import SITUATIONS, convergence_design

SAMPLES = 20
RANKS = (3, 3)


def draws(design, n, count=SAMPLES):
    return [design.draw(np.random.default_rng(seed), n) for seed in range(count)]


def leading_axis(design):
    """One deviation along the scatter's first principal axis, as a matrix."""
    spectra = [np.linalg.eigh(a @ a.T + np.diag(psi)) for a, psi in design.modes]
    return np.outer(*(np.sqrt(values[-1]) * vectors[:, -1] for values, vectors in spectra))


def _errors(title, samples, clean):
    """A row for samples whose first `clean` observations are from Data1."""
    truth, records = convergence_design().params(), []
    for x in samples:
        good = np.arange(len(x)) < clean
        trimmed = tbfa.fit_trimmed(x, RANKS)
        fits = tbfa.fit(x, RANKS), tbfa.fit(x, RANKS, weights=1.0 * good), trimmed
        kept = np.asarray(trimmed.inliers)
        errors = [tbfa.scatter_error(fit.params, truth) for fit in fits]
        records.append([*errors, 1 - kept[good].mean(), kept[~good].sum() / max(1, (~good).sum())])
    plain, ideal, ours, dropped, missed = np.mean(records, 0)
    return {
        "Data": title,
        "`fit`": f"{plain:.3g}",
        "`fit`, clean part": f"{ideal:.3f}",
        "`fit_trimmed`": f"{ours:.3f}",
        "Its worst": f"{np.max(records, 0)[2]:.3f}",
        "Clean dropped": f"{dropped:.2%}",
        "Outliers kept": f"{missed:.2%}" if clean < len(x) else "",
    }


def breakdown():
    design, clean, n = convergence_design(), 1000, 1667
    rows = [
        _errors(f"clean, ν = {nu}", draws(design._replace(nu=nu), clean), clean)
        for nu in (np.inf, 3.0)
    ]
    scenarios = list(itertools.product(("fc", "oc", "both"), SITUATIONS.values()))
    samples = (
        tbfa.contaminate(jax.random.key(seed), design.params(), x, 0.4, kind, *limits)
        for seed, (x, (kind, limits)) in enumerate(
            zip(draws(design, clean, 3 * len(scenarios)), 3 * scenarios, strict=True)
        )
    )
    rows.append(_errors("40% outliers, all twelve scenarios", samples, clean))
    clusters, cells, rng = draws(design, n), draws(design, n), np.random.default_rng(0)
    for x, y in zip(clusters, cells, strict=True):
        x[clean:] = 3 * x[-1] + 0.01 * x[clean:]
        y.reshape(n, -1)[np.arange(clean, n), rng.integers(100, size=n - clean)] += 30
    rows.append(_errors("40% in a tight cluster", clusters, clean))
    return [*rows, _errors("40% with one bad cell", cells, clean)]


def distant_clusters():
    rows, n = [], 500
    for nu, share, shift in [
        (6, 0.2, 30),
        (3, 0.4, 100),
        (3, 0.02, 30),
        (3, 0.2, 15),
        (3, 0.2, 10),
        (3, 0.2, 5),
    ]:
        design, clean = convergence_design(nu=nu), round(n * (1 - share))
        samples = draws(design, n)
        for x in samples:
            x[clean:] += shift * leading_axis(design)
        rows.append(_errors(f"ν = {nu}, {share:.0%} shifted by {shift}", samples, clean))
    return rows


def small_samples():
    rows = []
    for d, n in [(30, 40), (10, 30)]:
        for nu in (np.inf, 4.0):
            samples = draws(convergence_design(d, d, nu), n, 50)
            dropped = [n - np.sum(np.asarray(tbfa.fit_trimmed(x, RANKS).inliers)) for x in samples]
            rows.append(
                {
                    "Clean data": f"{d} × {d}, N = {n}, ν = {nu}",
                    "Dropped": f"{np.mean(dropped) / n:.2%}",
                    "Most in one sample": str(max(dropped)),
                }
            )
    return rows


def trimmed_tails():
    rows = []
    for nu in (3.0, 6.0, 20.0):
        samples = draws(convergence_design(nu=nu), 500)
        plain = np.array([tbfa.fit(x, RANKS).params.nu for x in samples])
        row = {"ν": f"{nu:g}", "`fit`": f"{plain.mean():.2f} ± {plain.std(ddof=1):.2f}"}
        for level in (0.999, 0.99):
            nus = np.array([tbfa.fit_trimmed(x, RANKS, level=level).params.nu for x in samples])
            row[f"`level={level}`"] = f"{nus.mean():.2f} ({nus.mean() / plain.mean() - 1:+.1%})"
        rows.append(row)
    return rows


CASES = {
    case.__name__: case for case in (breakdown, distant_clusters, small_samples, trimmed_tails)
}
