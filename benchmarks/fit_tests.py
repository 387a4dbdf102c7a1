"""How often the 5% tests of fit reject: under the model, and under each kind of misfit."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import random

import tbfa_jax as tbfa
from benchmarks.designs import autoregression

REPLICATES, NU = 400, 5
MOST_MISSING = 8  # the rare observation with more is left out, so that one program serves all
TESTS = ("mode 0", "mode 1", "separability", "tails", "independence")
RANKS = {(6, 5): (2, 1), (10,): (2,), (30, 30): (2, 2), (60,): (2,)}
SMALL, SOME_MISSING = (6, 5), "t, 10% missing"
DATA = ("t", "Gaussian", "Gaussian, `nu=inf`", SOME_MISSING, "t, a row missing in half")
LEVELS = [
    *((SMALL, n, data) for n in (50, 500) for data in DATA),
    (SMALL, 500, "t, sampling weights"),
    *(((10,), n, data) for data in ("t", SOME_MISSING) for n in (50, 500)),
    ((30, 30), 40, "t"),
    ((60,), 50, "t"),
]


def _coloured(noise, ranks=(2, 1)):
    """Each mode has standard normal loadings, and uniquenesses from 0.5 to 1.5."""
    for axis, (d, q) in enumerate(zip(noise.shape[1:], ranks, strict=True), 1):
        rng = np.random.default_rng([d, q])
        loadings = rng.normal(size=(d, q))
        root = np.linalg.cholesky(loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, d)))
        noise = jnp.moveaxis(jnp.tensordot(noise, root, (axis, 1)), -1, axis)
    return noise


def _t_scales(key, n):
    return (random.normal(key, (n, NU)) ** 2).mean(1) ** -0.5


def _under_the_model(key, shape, n, data):
    first, second, third = random.split(key, 3)
    x = _coloured(random.normal(first, (n, *shape)), RANKS[shape])
    sample = {"x": x if "Gaussian" in data else (x.T * _t_scales(second, n)).T}
    if data == SOME_MISSING:
        missing = random.bernoulli(third, 0.1, x.shape)
        sample["missing"] = (missing.T | (missing.reshape(n, -1).sum(1) > MOST_MISSING)).T
    if "a row missing" in data:
        sample["missing"] = jnp.zeros(x.shape, bool).at[: n // 2, 0].set(True)
    if "weights" in data:
        sample["weights"] = random.lognormal(third, 0.5, (n,))
    return sample | ({"nu": np.inf} if "nu=inf" in data else {})


def _misfits(key, n=500):
    """Each is a Gaussian sample, and the scales of its observations."""
    keys = random.split(key, 4)
    z, other = random.normal(keys[0], (2, n, *SMALL))
    t, u, x = _t_scales(keys[1], n), random.uniform(keys[2], (n,)), _coloured(z)
    signs = 0.5 * (-1.0) ** np.arange(6)
    tied = z.at[:, 0, 0].set(0.5 * z[:, 1, 1] + 0.75**0.5 * z[:, 0, 0])
    clustered = 0.95**0.5 * z + 0.05**0.5 * other[::5].repeat(5, 0)
    places = autoregression(random.normal(keys[3], (n,)), 0.3).argsort().argsort()
    return {
        "One more factor in mode 0": (x + signs[:, None] * _coloured(other, (0, 1))[:, :1], t),
        "One more factor in mode 1": (x + signs[:5] * _coloured(other, (2, 0))[:, :, :1], t),
        "Two whitened cells correlate 0.5": (_coloured(tied), t),
        "t data, `nu=inf`": (x, t),
        "Gaussian, a fifth 3 times as wide": (x, 1 + 2 * (u < 0.2)),
        "Laplace: an exponential variance": (x, (-jnp.log1p(-u)) ** 0.5),
        "AR(1) of 0.05": (_coloured(autoregression(z, 0.05)), t),
        "Sorted clusters of 5, correlation 0.05": (_coloured(clustered), t),
        "Volatility with AR(1) of 0.3": (x, t.sort()[places]),
    }


def _with_misfit(key, misfit):
    x, scales = _misfits(key)[misfit]
    return {"x": (x.T * scales).T} | ({"nu": np.inf} if "nu=inf" in misfit else {})


def _tests(sample):
    x, weights, options = sample["x"], sample.get("weights"), {}
    if "missing" in sample:
        x, options = jnp.where(sample["missing"], np.nan, x), {"max_missing": MOST_MISSING}
    fit = tbfa.fit(x, RANKS[x.shape[1:]], nu=sample.get("nu"), weights=weights, **options)
    tests = tbfa.goodness_of_fit(fit.params, x, sampling_weights=weights, **options)
    # Fits that stop early count as they are.
    return {f"{name} pvalue": p for name, p in tests.pvalues.items()} | {"status": 0}


def _rates(cells, generate):
    """Percentages of rejections, with the number of p-values in brackets if some are NaN."""
    found = tbfa.experiment(random.key(0), cells, generate, {"tests": _tests}, REPLICATES)
    rows = {tuple(cell.values()): cell | dict.fromkeys(TESTS, "") for cell in found.cells}
    for line in found.summary().to_frames()["tests"].query("replicates > 0").to_dict("records"):
        count = f" [{line['replicates']}]" * (line["replicates"] < REPLICATES)
        row = rows[tuple(line[name] for name in cells[0])]
        row[line["output"].removesuffix(" pvalue")] = f"{100 * line['rejection']:.1f}{count}"
    return list(rows.values())


def power():
    return _rates([{"misfit": name} for name in _misfits(random.key(0))], _with_misfit)


_CELLS = [{"shape": shape, "n": n, "data": data} for shape, n, data in LEVELS]
CASES = {"test-levels": functools.partial(_rates, _CELLS, _under_the_model), "test-power": power}
