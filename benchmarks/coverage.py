"""How often the intervals that a summary prints hold the truth."""

import jax
import numpy as np
from scipy import signal, stats

import tbfa_jax as tbfa
from tbfa_jax.inference.uncertainty import uncertainty

REPLICATES, RANKS, SHAPE, NU = 400, (2, 2), (6, 6), 5.0
_LOADINGS = np.array([[0.9, 0.8, 0.7, 0.2, 0.1, 0.3], [0.1, 0.3, 0.2, 0.8, 0.9, 0.7]]).T


def mode_scatter(d):
    """Six variables' loadings, repeated to fill d."""
    loadings = np.resize(_LOADINGS, (d, 2))
    return loadings @ loadings.T + np.diag(np.linspace(0.4, 0.7, d))


SCATTER = np.kron(mode_scatter(6), mode_scatter(6))


def _observations(normals, uniforms, scatter=SCATTER):
    """Each is t, whatever the dependence among the normals and among the uniforms."""
    tau = stats.gamma.ppf(uniforms, NU / 2, scale=2 / NU)
    return (normals @ np.linalg.cholesky(scatter).T / np.sqrt(tau)[:, None]).reshape(-1, *SHAPE)


def _from_normals(normals, scatter=SCATTER):
    return _observations(normals[:, 1:], stats.norm.cdf(normals[:, 0]), scatter)


def under_the_model(rng, n):
    return _from_normals(rng.standard_normal((n, 37))), {}


def not_separable(rng, n):
    extra = np.random.default_rng(0).standard_normal((36, 3)) * 0.45
    return _from_normals(rng.standard_normal((n, 37)), SCATTER + extra @ extra.T), {}


def clustered(rng, n):
    shared = np.repeat(rng.standard_normal((n // 5, 37)), 5, 0)
    normals = (shared + rng.standard_normal((n, 37))) / np.sqrt(2)
    return _from_normals(normals), {"clusters": np.arange(n) // 5}


def sampled(rng, n):
    return under_the_model(rng, n)[0], {"sampling_weights": rng.lognormal(size=n)}


def autoregressive(rng, n):
    series = signal.lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal((n + 50, 37)), axis=0)
    return _from_normals(series[50:]), {"lags": "auto"}


DESIGNS = {
    "the model, N = 100": (under_the_model, 100),
    "the model, N = 500": (under_the_model, 500),
    "a scatter that is not separable, N = 500": (not_separable, 500),
    "clusters of five, N = 500": (clustered, 500),
    "log-normal sampling weights, N = 500": (sampled, 500),
    "AR(1) of 0.5, N = 1000": (autoregressive, 1000),
}


def _covered(rotation, errors, quantile, truth):
    hits = []
    for own, error, target in zip(
        rotation.standardized_loadings, errors.standardized_loadings, truth, strict=True
    ):
        order = np.abs(own.T @ target).argmax(0)  # factors of equal strength may swap places
        hits.append(np.abs(own[:, order] - target) <= quantile * error[:, order])
    return np.mean(hits)


def intervals():
    rows = []
    for title, (generate, n) in DESIGNS.items():
        # Without a true model, the target is what the fit tends to.
        limit = tbfa.fit(generate(np.random.default_rng(1), 500_000)[0], RANKS).params
        truth = jax.device_get(tbfa.rotate(limit, standardize=True).standardized_loadings)
        rng, shares = np.random.default_rng(0), []
        for _ in range(REPLICATES):
            x, design = generate(rng, n)
            params = tbfa.fit(x, RANKS, weights=design.get("sampling_weights")).params
            both = uncertainty(params, x, **design), uncertainty(params, x, kind="expected")
            shares.append(
                [_covered(u.rotation, u.rotation_errors, u.quantile, truth) for u in both]
            )
        printed, expected = np.mean(shares, 0)
        rows.append(
            {
                "Data": title,
                "Printed errors": f"{printed:.1%}",
                "The information's": f"{expected:.1%}",
            }
        )
    return rows


CASES = {"intervals": intervals}
