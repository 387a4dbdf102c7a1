"""The level and power of a covariate's joint test, and the coverage of its coefficients."""

import functools

import numpy as np
from scipy import signal, stats

import tbfa_jax as tbfa
from benchmarks.coverage import NU, RANKS, mode_scatter
from tbfa_jax.analysis.base import fields_of_bare_fit
from tbfa_jax.analysis.covariate_tests import joint_tests
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.design import Design
from tbfa_jax.data.labelled import LabelledArray, labels_of
from tbfa_jax.fitting.outcome import outcome_of

REPLICATES = 400
# The steps of its summary that give the joint test.


def _draw(rng, n, d=6, clusters=None, rho=0.0):
    """t observations of d × d. Clusters and time share their normals, and with them their τ."""
    normals = rng.standard_normal((n + 50, d * d + 1))
    normals = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], normals, axis=0)[50:]
    if clusters is not None:
        shared = rng.standard_normal((clusters.max() + 1, d * d + 1))
        normals = (normals + shared[clusters]) / np.sqrt(2)
    root = np.linalg.cholesky(mode_scatter(d))
    tau = stats.gamma.ppf(stats.norm.cdf(normals[:, 0]), NU / 2, scale=2 / NU)
    return root @ normals[:, 1:].reshape(n, d, d) @ root.T / np.sqrt(tau)[:, None, None]


def trend(rng, n, d=6):
    return _draw(rng, n, d), np.linspace(0, 1, n), {}


def group(rng, n, d=6, share=0.1):
    return _draw(rng, n, d), 1.0 * (np.arange(n) < share * n), {}


def treated(rng, count, sizes=(5,) * 20, d=6):
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    return _draw(rng, len(clusters), d, clusters), 1.0 * (clusters < count), {"clusters": clusters}


def in_time(rng, n, d=6, lags="auto"):
    return _draw(rng, n, d, rho=0.5), np.linspace(0, 1, n), {"lags": lags}


def sampled(rng, n):
    return *trend(rng, n)[:2], {"sampling_weights": rng.lognormal(size=n)}


def _of(generate, *args, **options):
    return lambda rng: generate(rng, *args, **options)


_UNEQUAL = (2, 8) * 5 + (1, 2, 3, 4, 15) * 2
LEVELS = {
    "N = 100, a trend": _of(trend, 100),
    "N = 100, a group of a tenth": _of(group, 100),
    "N = 500, a trend": _of(trend, 500),
    "N = 500, a group of a tenth": _of(group, 500),
    "32 × 32, N = 60, a group of a half": _of(group, 60, 32, 0.5),
    "10 of 20 clusters of five treated": _of(treated, 10),
    "3 of 20 clusters of five treated": _of(treated, 3),
    "10 of 20 clusters of 1 to 15 treated": _of(treated, 10, _UNEQUAL),
    "AR(1) of 0.5, N = 500, a trend, automatic lags": _of(in_time, 500),
    "AR(1) of 0.5, N = 100, a trend, 4 lags": _of(in_time, 100, lags=4),
    "AR(1) of 0.5, 32 × 32, N = 60, a trend, 3 lags": _of(in_time, 60, 32, 3),
    "Log-normal sampling weights, N = 500, a trend": _of(sampled, 500),
}
# With the effect on the first row's cells. Their scatters are about 1.6.
ALTERNATIVES = {
    "N = 100, a group of a tenth": (_of(group, 100), 1.0),
    "32 × 32, N = 60, a group of a half": (_of(group, 60, 32, 0.5), 0.7),
    "10 of 20 clusters of five treated": (_of(treated, 10), 1.0),
}


def _analysis(x, z, design):
    """Return what `analyze` would, but without its search for rival maxima."""
    data = LabelledArray(x, *labels_of(x, None))
    dataset = Dataset(data, Design(z[:, None], {"z": None}), **design)
    result = tbfa.fit_regression(x, z, RANKS, weights=dataset.fit_weights())
    return tbfa.Analysis(**fields_of_bare_fit(dataset, outcome_of(result)))


def _samples(generate):
    rng = np.random.default_rng(0)
    return (generate(rng) for _ in range(REPLICATES))


def _pvalues(samples):
    by_sample = (joint_tests(_analysis(*sample)) for sample in samples)
    return np.array([tests[0].pvalue if tests else np.nan for tests in by_sample])


def _rejected(pvalues, level=0.05):
    return f"{np.mean(pvalues[np.isfinite(pvalues)] <= level):.1%}"


def level(title):
    pvalues = _pvalues(_samples(LEVELS[title]))
    rates = {"At 5%": _rejected(pvalues), "At 1%": _rejected(pvalues, 0.01)}
    return {"No effect": title, **rates, "Withheld": int(np.isnan(pvalues).sum())}


def power(title):
    generate, effect = ALTERNATIVES[title]
    samples = list(_samples(generate))
    for x, z, _ in samples:
        x[:, 0] += effect * z[:, None]
    return {"Alternative": title, "Effect": effect, "Rejected": _rejected(_pvalues(samples))}


def coverage(title):
    shares = []
    for sample in _samples(LEVELS[title]):
        _, _, low, high = (part.values for part in _analysis(*sample).estimates()["coefficients"])
        if np.isfinite(low).all():
            shares.append(np.mean((low <= 0) & (high >= 0)))
    return {
        "Data": title,
        "Covered": f"{np.mean(shares):.1%}",
        "Withheld": REPLICATES - len(shares),
    }


def _rows(measure, titles):
    return list(map(measure, titles))


COVERED = ("3 of 20 clusters of five treated",)
CASES = {
    "joint-tests": functools.partial(_rows, level, LEVELS),
    "joint-power": functools.partial(_rows, power, ALTERNATIVES),
    "coefficients": functools.partial(_rows, coverage, COVERED),
}
