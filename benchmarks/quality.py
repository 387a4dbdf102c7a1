"""How good the answers are: coverage, and the stopping rule in both float types."""

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design

KEY = jax.random.key


def coverage():
    rng = np.random.default_rng(0)
    modes = [
        tbfa.Mode(np.tril(rng.normal(size=(d, 2))) + 2 * np.eye(d, 2), rng.uniform(0.5, 1.5, d))
        for d in (8, 7)
    ]
    params, rows = tbfa.Params(np.zeros((8, 7)), tuple(modes), 4.0), []
    for kind in ("expected", "observed", "sandwich"):
        summary = tbfa.monte_carlo(KEY(0), params, 2000, 400, errors=kind, progress=False).summary()
        shares = summary["coverage"]
        rows.append(
            {
                "Errors, 8 × 7, N = 2000": kind,
                "Converged": summary.counts["CONVERGED"],
                "Mean coverage": f"{shares.mean():.2%}",
                "Range over parameters": f"{shares.min():.1%} to {shares.max():.1%}",
            }
        )
    return rows


def stopping():
    samples = {
        f"10 × 10, N = 1000, ν = {nu}": [(convergence_design(nu=nu), 1000, (3, 3))] * 10
        for nu in (3.0, np.inf)
    }
    samples["10 × 10, N = 50, too many factors"] = [(convergence_design(nu=3.0), 50, (5, 5))] * 50
    rows = []
    for title, cases in samples.items():
        gaps = []
        for seed, (design, n, ranks) in enumerate(cases):
            x = design.draw(np.random.default_rng(seed), n)
            end = tbfa.fit(x, ranks, tol=0.0).log_likelihood
            fits = [tbfa.fit(y, ranks).params for y in (x, x.astype(np.float32))]
            gaps.append([end - tbfa.log_likelihood(params, x) for params in fits])
        worst = np.max(gaps, 0)
        rows.append(
            {
                "Largest gap to the maximum": title,
                "float64": f"{worst[0]:.1e}",
                "float32": f"{worst[1]:.1e}",
            }
        )
    return rows


CASES = {case.__name__: case for case in (coverage, stopping)}
