"""What users wait for, beside 0.1.0. That release runs this same file."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from benchmarks.measuring import in_turn, timed

RELEASE = "4e92050"
RNG = np.random.default_rng(0)
_RELEASE_WINDOWS = 3  # each compiles anew there, so a few give the time of a hundred


def _first_answer(fraction):
    x = tbfa.datasets.load_serology().values
    x = np.where(RNG.uniform(size=x.shape) < fraction, np.nan, x)
    seconds, result = timed(lambda: tbfa.fit(x, (2, 3)))
    return {"cold": seconds + timed(lambda: str(tbfa.summary(result, x)))[0]}


def windows():
    x = convergence_design(nu=3.0).draw(RNG, 400)
    if hasattr(tbfa, "analyze"):
        return {"cold": timed(lambda: [tbfa.fit(x[:n], (3, 3)) for n in range(300, 400)])[0]}
    times = [
        timed(lambda n=n: tbfa.fit(x[:n], (3, 3)))[0] for n in range(300, 300 + _RELEASE_WINDOWS)
    ]
    return {"cold": times[0] + 99 * np.mean(times[1:])}


def panel_data():
    modes = tuple(tbfa.Mode(RNG.normal(size=(d, 2)), RNG.uniform(0.5, 1, d)) for d in (15, 5))
    x = np.array(tbfa.sample(jax.random.key(0), tbfa.Params(np.zeros((15, 5)), modes, 5.0), 2000))
    rows = RNG.uniform(size=(2000, 15)) < 0.6
    rows &= ~rows.all(1, keepdims=True)
    return np.where(rows[:, :, None] | (RNG.uniform(size=x.shape) < 0.01), np.nan, x)


def panel():
    x = panel_data()
    value = float(tbfa.fit(x, (2, 2)).log_likelihood)
    return {"warm": timed(lambda: tbfa.fit(x, (2, 2)))[0], "ln L": value}


def through_fit():
    x = jnp.asarray(convergence_design(nu=3.0).draw(RNG, 1000))
    gradient = jax.grad(lambda x: tbfa.fit(x, (3, 3)).params.nu)
    return {"cold": timed(lambda: gradient(x))[0], "warm": in_turn([lambda: gradient(x)], 3)[0]}


def check():
    params = tbfa.identify(convergence_design(nu=3.0).params())
    seconds, result = timed(lambda: tbfa.check_information(params))
    assert result.exact and result.passed
    return {"cold": seconds}


CASES = {
    "first-answer": ("`fit` and `summary`, serology", lambda: _first_answer(0)),
    "first-answer-holes": ("The same with 5% holes", lambda: _first_answer(0.05)),
    "windows": ("100 growing windows, N = 300 to 399", windows),
    "panel": ("Panel of 2000 × 15 × 5, 60% of rows and 1% of cells missing", panel),
    "through-fit": ("`grad` through `fit`, 10 × 10, N = 1000", through_fit),
    "check": ("Exact `check_information`, 10 × 10", check),
}


def _whiten_by_solving(col, row, residuals):
    n, d_c, d_r = residuals.shape
    white = solve_triangular(row, residuals.reshape(-1, d_r).T, lower=True)
    white = solve_triangular(col, white.reshape(-1, d_c).T, lower=True)
    return white.reshape(d_c, d_r, n).transpose(2, 0, 1)


def _whiten_by_products(col, row, residuals):
    left, right = (solve_triangular(a, jnp.eye(len(a)), lower=True) for a in (col, row))
    return left @ residuals @ right.T


def _dense_log_likelihood(whiten, params, x):
    """What one would write first: a Cholesky factor of each mode's scatter."""
    col, row = (jnp.linalg.cholesky(a @ a.T + jnp.diag(psi)) for a, psi in params.modes)
    (n, d_c, d_r), nu = x.shape, params.nu
    delta, p = (whiten(col, row, x - params.mean) ** 2).sum((1, 2)), d_c * d_r
    half_log_det = d_r * jnp.log(jnp.diag(col)).sum() + d_c * jnp.log(jnp.diag(row)).sum()
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * jnp.log(jnp.pi * nu)
    return n * (constant - half_log_det) - (nu + p) / 2 * jnp.log1p(delta / nu).sum()


def _through_numpyro(params, x):
    from tbfa_jax.numpyro import TBFA

    return TBFA(params).log_prob(x).sum()


def gradients():
    rows = []
    for d, n in ((10, 1000), (64, 500)):
        design = convergence_design(d, d, nu=3.0)
        arguments = design.params(), jnp.asarray(design.draw(RNG, n))
        ways = [
            functools.partial(_dense_log_likelihood, w)
            for w in (_whiten_by_solving, _whiten_by_products)
        ]
        ways = tbfa.log_likelihood, *ways, _through_numpyro
        programs = [jax.jit(jax.value_and_grad(f)) for f in ways]
        for a, b, *_ in zip(*(jax.tree.leaves(f(*arguments)) for f in programs), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)
        ours, *times, numpyro = in_turn([functools.partial(f, *arguments) for f in programs], 3)
        dense = min(times)  # the baseline gets the faster of its two forms
        rows.append(
            {
                "`value_and_grad(log_likelihood)`": f"{d} × {d}, N = {n}",
                "Dense Cholesky": f"{1e3 * dense:.2f} ms",
                "Ours": f"{1e3 * ours:.2f} ms",
                "Ratio": f"{dense / ours:.1f}×",
                "NumPyro's distribution": f"{1e3 * numpyro:.2f} ms, {dense / numpyro:.1f}×",
            }
        )
    return rows


if __name__ == "__main__":
    for attribute in tbfa.__all__:  # the package imports its parts on first use
        getattr(tbfa, attribute)
    print(json.dumps(CASES[sys.argv[1]][1]()))
