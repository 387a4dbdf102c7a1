"""The gradient of the log-likelihood, beside a dense one that is written by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from benchmarks.measuring import in_turn

RNG = np.random.default_rng(0)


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


CASES = {"gradients": gradients}
