"""`Model` on constrained models with an AR(1) mode: its error rates, and its speed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from scipy import optimize, stats

import tbfa_jax as tbfa
from benchmarks.measuring import in_turn

REPLICATES, OCCASIONS, SIZE, LEVEL = 400, 4, 200, 0.95
KINDS = ("expected", "observed", "sandwich")
_SAME_MAXIMUM = 1e-3  # in the log-likelihood
_PATTERN = np.kron(np.eye(2), np.ones((3, 1)))  # three items on each of two factors


def _autoregressive(theta, d):
    return jnp.tanh(theta["rho"]) ** np.abs(np.arange(d)[:, None] - np.arange(d))


def _panel(theta):
    """Six items, whose means stay the same. The alternative adds a trend and two cross-loadings."""
    trend, first, second = theta.get("extra", np.zeros(3))
    loadings = (_PATTERN * theta["loadings"][:, None]).at[0, 1].set(first).at[5, 0].set(second)
    occasions = tbfa.Mode.from_scatter(_autoregressive(theta, OCCASIONS))
    items = tbfa.Mode(loadings, jnp.exp(theta["log_psi"]))
    mean = theta["mean"][None] + trend * np.arange(OCCASIONS)[:, None]
    return tbfa.Params(mean, (occasions, items), jnp.exp(theta["log_nu"]))


def _rough_start(truth):
    """Zeros, but for equal loadings and a ν of about 7."""
    start = jax.tree.map(jnp.zeros_like, truth)
    return start | {"loadings": start["loadings"] + 0.5, "log_nu": start["log_nu"] + 2}


def rates():
    truth = {
        "rho": jnp.arctanh(0.6),
        "loadings": jnp.array([1.2, 1.0, 0.8, 0.9, 1.1, 1.3]),
        "log_psi": jnp.log(jnp.linspace(0.5, 1.0, 6)),
        "mean": jnp.linspace(-2.0, 3.0, 6),
        "log_nu": jnp.log(5.0),
    }
    model, start = tbfa.Model(_panel), _rough_start(truth)

    def replicate(key):
        x = model.sample(key, truth, SIZE)
        null, larger = model.fit(start, x), model.fit(start | {"extra": jnp.zeros(3)}, x)
        signs = _PATTERN @ jnp.sign(null.theta["loadings"] @ _PATTERN)  # a factor may come reversed
        theta = null.theta | {"loadings": signs * null.theta["loadings"]}
        gaps = ravel_pytree(theta)[0] - ravel_pytree(truth)[0]
        errors = [ravel_pytree(model.standard_errors(theta, x, kind=kind))[0] for kind in KINDS]
        return null, larger, gaps / jnp.stack(errors)

    keys = jax.random.split(jax.random.key(0), REPLICATES)
    null, larger, z = jax.device_get(jax.jit(jax.vmap(replicate))(keys))
    covered = (np.abs(z) <= stats.norm.ppf((1 + LEVEL) / 2)).mean(0)  # a NaN does not cover
    statistics = 2 * (larger.log_likelihood - null.log_likelihood)
    pvalues = stats.chi2.sf(statistics, larger.n_parameters - null.n_parameters)
    return [
        {
            "Errors": kind,
            "Converged: model, alternative": f"{null.converged.sum()}, {larger.converged.sum()}",
            "Most steps": int(max(null.n_iter.max(), larger.n_iter.max())),
            "Mean coverage": f"{coverage.mean():.1%}",
            "Range over parameters": f"{coverage.min():.1%} to {coverage.max():.1%}",
            "The test rejects": f"{(pvalues < 1 - LEVEL).mean():.2%}",
        }
        for kind, coverage in zip(KINDS, covered, strict=True)
    ]


def _triangle(theta):
    return jnp.zeros((10, 3)).at[np.tril_indices(10, 0, 3)].set(theta["loadings"])


def _wide(theta):
    """10 × 10 with a free mean, an AR(1) mode and three factors: 139 parameters."""
    occasions = tbfa.Mode.from_scatter(_autoregressive(theta, 10))
    items = tbfa.Mode(_triangle(theta), jnp.exp(theta["log_psi"]))
    return tbfa.Params(theta["mean"], (occasions, items), jnp.exp(theta["log_nu"]))


def _dense_log_likelihood(theta, x):
    """Of the same model, as a multivariate t with the Cholesky factor of its whole scatter."""
    loadings, nu, p = _triangle(theta), jnp.exp(theta["log_nu"]), x[0].size
    items = loadings @ loadings.T + jnp.diag(jnp.exp(theta["log_psi"]))
    root = jnp.linalg.cholesky(jnp.kron(_autoregressive(theta, 10), items))
    white = solve_triangular(root, (x - theta["mean"][None]).reshape(-1, p).T, lower=True)
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * jnp.log(jnp.pi * nu)
    kernels = (nu + p) / 2 * jnp.log1p((white**2).sum(0) / nu)
    return len(x) * (constant - jnp.log(jnp.diagonal(root)).sum()) - kernels.sum()


def _quasi_newton(loss, start, x, maximum):
    """L-BFGS is told the maximum, and so spends nothing on finding out that it has arrived."""

    def stop_there(intermediate_result):
        if -len(x) * intermediate_result.fun > maximum - _SAME_MAXIMUM:
            raise StopIteration

    return optimize.minimize(
        lambda vector: jax.device_get(loss(vector, x)),
        start,
        jac=True,
        method="L-BFGS-B",
        callback=stop_there,
        options={"ftol": 0, "gtol": 0},
    )


def speed():
    rng = np.random.default_rng(0)
    truth = {
        "rho": jnp.arctanh(0.6),
        "loadings": jnp.asarray(rng.normal(size=27)),
        "log_psi": jnp.log(jnp.linspace(0.5, 1.0, 10)),
        "mean": jnp.asarray(rng.normal(size=(10, 10))),
        "log_nu": jnp.log(5.0),
    }
    model, start = tbfa.Model(_wide), _rough_start(truth)
    x, (vector, unravel) = model.sample(jax.random.key(0), truth, 1000), ravel_pytree(start)
    loss = jax.jit(jax.value_and_grad(lambda v, x: -_dense_log_likelihood(unravel(v), x) / len(x)))
    ours = functools.partial(model.fit, start, x)
    maximum = float((found := ours()).log_likelihood)
    theirs = functools.partial(_quasi_newton, loss, np.asarray(vector), x, maximum)
    other = theirs()
    seconds, baseline = in_turn([ours, lambda: theirs().x])
    return [
        {
            "Parameters": int(found.n_parameters),
            "`Model.fit`": f"{1e3 * seconds:.0f} ms, {found.n_iter} steps",
            "L-BFGS": f"{1e3 * baseline:.0f} ms, {other.nfev} gradients",
            "Ratio": f"{baseline / seconds:.1f}×",
            "L-BFGS ends lower by": f"{maximum + len(x) * other.fun:.1e}",
        }
    ]


CASES = {"model-rates": rates, "model-speed": speed}
