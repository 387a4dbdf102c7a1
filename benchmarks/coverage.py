"""How often the intervals that a summary prints hold the truth."""

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import autoregression
from tbfa_jax.inference.uncertainty import uncertainty

REPLICATES, RANKS, NU = 100, (2, 2), 5
_LOADINGS = np.array([[0.9, 0.8, 0.7, 0.2, 0.1, 0.3], [0.1, 0.3, 0.2, 0.8, 0.9, 0.7]]).T
CELLS = [
    {"data": "the model", "n": 100},
    *({"data": data, "n": 500} for data in ("the model", "not separable", "clusters", "weights")),
    {"data": "AR(1)", "n": 1000},
]


def mode_scatter(d):
    """Six variables' loadings, repeated to fill d."""
    loadings = np.resize(_LOADINGS, (d, 2))
    return loadings @ loadings.T + np.diag(np.linspace(0.4, 0.7, d))


def _draw(key, data, n):
    """Each observation is t, whatever the dependence among the normals: ν of them make its τ."""
    (normals, other), design = jax.random.normal(key, (2, n, 36 + NU)), {}
    scatter = np.kron(mode_scatter(6), mode_scatter(6))
    if data == "not separable":
        extra = np.random.default_rng(0).standard_normal((36, 3)) * 0.45
        scatter += extra @ extra.T
    elif data == "clusters":
        design = {"clusters": np.arange(n) // 5}
        normals = (normals + other[design["clusters"]]) / np.sqrt(2)
    elif data == "weights":
        design = {"sampling_weights": np.e ** other[:, 0]}
    elif data == "AR(1)":
        normals, design = autoregression(normals, 0.5), {"lags": True}
    tau = (normals[:, 36:] ** 2).mean(1, keepdims=True)
    return (normals[:, :36] @ np.linalg.cholesky(scatter).T / tau**0.5).reshape(n, 6, 6), design


def _covered(found, truth):
    hits = []
    pairs = found.rotation.standardized_loadings, found.rotation_errors.standardized_loadings
    for loadings, error, target in zip(*pairs, truth, strict=True):
        order = np.abs(loadings.T @ target).argmax(0)  # factors of equal strength may swap places
        hits.append(np.abs(loadings[:, order] - target) <= found.quantile * error[:, order])
    return np.mean(hits)


def _coverages(sample):
    """On the host, as a summary is."""
    x, design, truth = sample
    design = {"lags": "auto"} if "lags" in design else design
    params = tbfa.fit(np.asarray(x), RANKS, weights=design.get("sampling_weights")).params
    return {
        "Printed errors": _covered(uncertainty(params, x, **design), truth),
        "The information's": _covered(uncertainty(params, x, kind="expected"), truth),
    }


def intervals():
    mode = tbfa.Mode(_LOADINGS, np.linspace(0.4, 0.7, 6))
    model = tbfa.Params(np.zeros((6, 6)), (mode, mode), float(NU))
    # Without a true model, the target is what the fit tends to.
    limit = tbfa.fit(_draw(jax.random.key(1), "not separable", 500_000)[0], RANKS).params
    targets = [
        tbfa.rotate(params, standardize=True).standardized_loadings for params in (model, limit)
    ]

    def generate(key, data, n):
        return *_draw(key, data, n), targets[data == "not separable"]

    found = tbfa.experiment(jax.random.key(0), CELLS, generate, {"fit": _coverages}, REPLICATES)
    rows = {(cell["data"], cell["n"]): dict(cell) for cell in CELLS}
    for line in found.summary().to_frames()["estimates"].to_dict("records"):
        share = f"{line['mean']:.1%} ± {100 * line['mean Monte Carlo error']:.1f}"
        rows[line["data"], line["n"]] |= {"Converged": line["replicates"], line["output"]: share}
    return list(rows.values())


CASES = {"intervals": intervals}
