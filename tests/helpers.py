"""Samples and dense oracles that share no code with the package.

Each new shape compiles a new program, so most tests use the shape of B.
"""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa

ROOT = Path(__file__).parents[1]
RANKS = (2, 1)
both_floats = pytest.mark.parametrize("dtype", [np.float64, np.float32])

SOURCES = {
    "track_men": "Dawkins (1989); GitHub EricBrownTTU/ISQS6350 and QuantLet/SMS2",
    "ff100": "Kenneth R. French's data library; docs/reproduction.md gives the layout",
    ".CSV": "Kenneth R. French's data library",
    "sonnblick": "the R package robustmatrix",
    "robustmatrix": "matrixShapley in the R package robustmatrix",
    "beijing": "UCI Beijing Multi-Site Air Quality; docs/recipes.md gives the layout",
    "state_anxiety": "sai and msqR in the R package psychTools",
    "landsat": "UCI Statlog, or the R package mlbench",
    "un_wpp": "the R package wpp2019",
    "rfpca": "GitHub xfph/RFPCA, run on returns from the R package TensorPreAve",
    "mixmatrix": "the R package MixMatrix, run on returns from the R package TensorPreAve",
}


def data_file(name):
    path = Path(os.environ.get("TBFA_DATA", "")) / name
    if "TBFA_DATA" not in os.environ or not path.exists():
        source = next(source for part, source in SOURCES.items() if part in name)
        pytest.skip(f"Put {name} in the folder named by TBFA_DATA. It comes from {source}.")
    return path


def run(command, check=True, cwd=ROOT, **variables):
    environment = {**os.environ, "JAX_ENABLE_X64": "1", **variables}
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done


def run_python(script, **options):
    return run([sys.executable, "-c", script], **options)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def returns(complete):
    table = np.genfromtxt(data_file("ff100_1964_2015.csv"), delimiter=",", skip_header=1)
    x = (table[:, 2:] - table[:, 1:2]).reshape(-1, 10, 10)
    return x[np.isfinite(x).all((1, 2))] if complete else x


def track_records(name="track_men_1984.csv"):
    table = np.genfromtxt(data_file(name), delimiter=",", skip_header=1, dtype=str)
    x = table[:, 1:].astype(float)
    return (x - x.mean(0)) / x.std(0, ddof=1), table[:, 0]


def make_params(shape, ranks, nu=4.0, seed=0, isotropic=()):
    rng = np.random.default_rng(seed)
    modes = tuple(
        tbfa.Mode(
            jnp.asarray(rng.normal(size=(d, q))),
            jnp.asarray(rng.uniform(0.3, 1.5, () if axis in isotropic else d)),
        )
        for axis, (d, q) in enumerate(zip(shape, ranks, strict=True))
    )
    return tbfa.Params(jnp.asarray(rng.normal(size=shape)), modes, jnp.asarray(nu, float))


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def dense_scatter(params):
    if isinstance(params, tbfa.ExtendedParams):
        scales, joint = np.ravel(params.scales), np.reshape(params.joint, (-1, params.mean.size))
        return dense_scatter(params.separable) * np.outer(scales, scales) + joint.T @ joint
    modes = jax.tree.map(lambda leaf: np.asarray(leaf, float), params.modes)
    return functools.reduce(np.kron, [a @ a.T + psi * np.eye(len(a)) for a, psi in modes])


def dense_log_prob(params, x):
    """SciPy's density of each observation's observed cells."""
    mean, scatter, nu = np.ravel(params.mean), dense_scatter(params), float(params.nu)
    rows = np.reshape(x, (-1, mean.size))
    values, patterns = np.zeros(len(rows)), ~np.isnan(rows)
    for seen in np.unique(patterns[patterns.any(1)], axis=0):
        law = stats.multivariate_t(mean[seen], scatter[np.ix_(seen, seen)], df=nu)
        same = (patterns == seen).all(1)
        values[same] = law.logpdf(rows[same][:, seen])
    return values


def simulate(params, n, seed=1):
    rng, nu = np.random.default_rng(seed), float(params.nu)
    x = rng.standard_normal((n, params.mean.size)) @ np.linalg.cholesky(dense_scatter(params)).T
    if np.isfinite(nu):
        x /= np.sqrt(rng.gamma(nu / 2, 2 / nu, (n, 1)))
    return x.reshape(n, *params.mean.shape) + np.asarray(params.mean)


def with_holes(x, share=0.05, seed=0):
    return np.where(np.random.default_rng(seed).uniform(size=x.shape) < share, np.nan, x)


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **{name: float(t) for name, t in tolerances.items()})


def close(actual, expected, tol, **options):
    """Every leaf agrees to `tol`, relative to the largest entry of the expected one."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(a, b, rtol=0, atol=tol * size, equal_nan=False, **options)


def largest_gradient(params, x, **options):
    """The largest entry of the autodiff gradient, per observation."""
    gradient = jax.grad(lambda p: tbfa.log_likelihood(p, x, **options))(params)
    return max(np.max(np.abs(leaf), initial=0) for leaf in jax.tree.leaves(gradient)) / len(x)


def balanced(params):
    """The same model with scale spread evenly over its modes, so that gradients compare."""
    sizes = np.array([np.mean(np.diag(mode.scatter())) for mode in params.modes])
    factors = stats.gmean(sizes) / sizes
    modes = [
        tbfa.Mode(a * f**0.5, psi * f) for (a, psi), f in zip(params.modes, factors, strict=True)
    ]
    return params._replace(modes=tuple(modes))


def extended(params, k, seed=0):
    rng, shape = np.random.default_rng(seed), params.mean.shape
    return tbfa.ExtendedParams(params, rng.lognormal(0, 0.3, shape), rng.normal(size=(k, *shape)))


TRUTH = make_params((6, 5), RANKS)
B = simulate(TRUTH, 200)


@functools.cache
def fit_of_b():
    return tbfa.fit(B, RANKS, tol=1e-14)


@functools.cache
def heywood_sample():
    """A sample whose row 2, and no other, has its maximum at a uniqueness of zero."""
    col, row = TRUTH.modes
    col = tbfa.Mode(col.loadings.at[2].set(jnp.array([2.0, 1.0])), col.uniquenesses.at[2].set(1e-9))
    return simulate(TRUTH._replace(modes=(col, row)), 200, seed=3)
