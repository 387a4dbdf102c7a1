"""Models of a user's own that several tests share, and a dense oracle for any such model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import special

import tbfa_jax as tbfa
from tests.helpers import TRUTH, cast

# The paper's model, with its loadings free to turn and its scale free to move between the modes.
PAPERS = tbfa.Model(tbfa.from_unconstrained)


def rough_start(loading=0.5, dtype=np.float64):
    """Return a start for `PAPERS` that knows nothing of the truth but its shapes."""
    start = jax.tree.map(np.zeros_like, tbfa.to_unconstrained(TRUTH))
    start["loadings"] = tuple(a + loading for a in start["loadings"])
    return cast(start | {"log_nu": 2.0}, dtype)


def series(theta, inputs=None):
    """Return a 3 × 4 law with an AR(1) mode. The inputs "mean", "scale" and "nu" move those."""
    inputs = inputs or {}
    lags = np.abs(np.arange(3)[:, None] - np.arange(3))
    scale = jnp.exp(theta["slopes"][0] * inputs.get("scale", 0.0))
    times = tbfa.Mode.from_scatter(scale * jnp.tanh(theta["rho"]) ** lags)
    items = tbfa.Mode(theta["loadings"], jnp.exp(theta["log_psi"]))
    mean = theta["mean"] + jnp.full((3, 4), theta["slopes"][1] * inputs.get("mean", 0.0))
    mean += 0.3 * theta["rho"]  # so the mean is not orthogonal to the scatter
    nu = jnp.exp(theta["log_nu"] + theta["slopes"][2] * inputs.get("nu", 0.0))
    return tbfa.Params(mean, (times, items), nu)


SERIES = tbfa.Model(series)
THETA = {
    "rho": np.float64(0.6),
    "loadings": np.array([[1.0], [0.8], [-0.6], [0.9]]),
    "log_psi": np.array([-0.5, -0.2, 0.0, -0.7]),
    "mean": np.float64(1.0),
    "log_nu": np.log(5.0),
    "slopes": np.array([0.4, 1.5, 0.3]),
}


def dense_information(build, theta, seen=None):
    """Return Lange, Little and Taylor's information of a multivariate t, on the cells seen."""
    vector, unravel = ravel_pytree(theta)

    def law(vector):
        params = build(unravel(vector))
        cells = np.arange(params.mean.size) if seen is None else np.flatnonzero(seen)
        modes = getattr(params, "separable", params).modes
        scatter = functools.reduce(jnp.kron, [mode.scatter() for mode in modes])
        if isinstance(params, tbfa.ExtendedParams):
            scales, joint = params.scales.ravel(), params.joint.reshape(-1, len(scatter))
            scatter = scatter * jnp.outer(scales, scales) + joint.T @ joint
        return params.mean.ravel()[cells], scatter[np.ix_(cells, cells)], jnp.asarray(params.nu)

    (_, scatter, nu), (mean, change, tail) = jax.device_get(
        jax.jit(lambda v: (law(v), jax.jacfwd(law)(v)))(vector)
    )
    p, solved = len(scatter), np.einsum("ij,jka->ika", np.linalg.inv(scatter), change)
    c, traces = (nu + p) / (nu + p + 2), np.einsum("iia->a", solved)
    corner = (special.polygamma(1, nu / 2) - special.polygamma(1, (nu + p) / 2)) / 4
    corner -= p * (nu + p + 4) / (2 * nu * (nu + p) * (nu + p + 2))
    edge = -np.outer(traces, tail) / (nu + p) / (nu + p + 2)
    return (
        c * mean.T @ np.linalg.solve(scatter, mean)
        + c / 2 * np.einsum("ija,jib->ab", solved, solved)
        - np.outer(traces, traces) / (2 * (nu + p + 2))
        + edge
        + edge.T
        + corner * np.outer(tail, tail)
    )
