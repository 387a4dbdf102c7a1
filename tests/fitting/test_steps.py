import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, special

import tbfa_jax as tbfa
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    balanced,
    close,
    dense_log_prob,
    dense_scatter,
    fit_of_b,
    largest_gradient,
    make_params,
    simulate,
)

STEPS = {
    "ecme": tbfa.ecme_step,
    "px-ecme": tbfa.px_ecme_step,
    "aecm": tbfa.aecm_step,
    "px-aecm": tbfa.px_aecm_step,
}


def paper_step(params, method):
    """One iteration as the paper writes it, with α kept apart to the end."""
    w, modes, nu = jax.tree.map(np.array, params)
    modes, nu, expanded = [list(mode) for mode in modes], float(nu), method.startswith("px")

    def sigma(m):
        return modes[m][0] @ modes[m][0].T + np.diag(modes[m][1])

    def delta():
        solved = np.linalg.inv(sigma(0)) @ (B - w) @ np.linalg.inv(sigma(1))
        return (solved * (B - w)).sum((1, 2))

    def scatter(m, tau, total):
        r = B - w if m == 0 else (B - w).mT
        return (
            np.einsum("n,nij->ij", tau, r @ np.linalg.inv(sigma(1 - m)) @ r.mT) / total / r.shape[2]
        )

    def gap(v):
        return np.log(v / 2) - special.digamma(v / 2)

    tau = (nu + 30) / (nu + delta())
    w = np.einsum("n,nij->ij", tau, B) / tau.sum()
    if method.endswith("ecme"):
        for m, q in enumerate(RANKS):
            psi = modes[m][1]
            s = scatter(m, tau, tau.sum() if expanded else 200) / np.sqrt(np.outer(psi, psi))
            values, vectors = np.linalg.eigh(s)
            star = vectors[:, -q:] * np.sqrt(np.maximum(values[-q:] - 1, 0))
            omega = np.zeros(len(psi))
            for i in range(len(psi)):
                b = np.linalg.inv(np.diag(1 + omega) + star @ star.T)[i]
                omega[i] = (b @ s @ b - b[i]) / b[i] ** 2
            modes[m] = [np.sqrt(psi)[:, None] * star, psi * (1 + omega)]

        def slope(v):
            t = (v + 30) / (v + delta())
            return gap(v) - gap(v + 30) + 1 + np.mean(np.log(t) - t)

        return w, np.kron(sigma(0), sigma(1)), optimize.brentq(slope, 0.01, 1e3, xtol=1e-13)
    alpha = tau.mean() if expanded else 1
    shift = 1 - gap(nu + 30) + np.mean(np.log(tau / alpha) - tau / alpha)
    nu = optimize.brentq(lambda v: gap(v) + shift, 0.01, 1e3, xtol=1e-13)
    for m, (c, psi) in enumerate(modes):
        s = scatter(m, alpha * (nu + 30) / (nu + alpha * delta()), 200)
        m_inverse = np.linalg.inv(np.eye(c.shape[1]) + c.T @ (c / psi[:, None]))
        beta = m_inverse @ c.T / psi
        new = s @ beta.T @ np.linalg.inv(m_inverse + beta @ s @ beta.T)
        modes[m] = [new, np.diag(s - s @ beta.T @ new.T)]
    return w, np.kron(sigma(0), sigma(1)) / alpha, nu


@pytest.mark.slow
@pytest.mark.parametrize("method", STEPS)
def test_step_is_the_papers(method):
    params = tbfa.initialize(B, RANKS, jax.random.key(1))
    stepped = STEPS[method](params, B)
    close((stepped.mean, dense_scatter(stepped), stepped.nu), paper_step(params, method), 1e-7)


@pytest.mark.parametrize("method", STEPS)
@pytest.mark.parametrize("nu", [None, np.inf])
def test_step_is_monotone_from_random_starts(method, nu):
    for seed in range(3):
        params = tbfa.initialize(B, RANKS, jax.random.key(seed), nu=nu)
        values = []
        for _ in range(25):
            values.append(dense_log_prob(params, B).sum())
            params = STEPS[method](params, B)
        assert np.diff(values).min() > -1e-8 and values[-1] > values[0] + 100
        assert np.isinf(params.nu) == (nu is not None)


@pytest.mark.slow
@pytest.mark.parametrize("method", STEPS)
def test_every_method_reaches_the_maximum_of_the_default(method):
    result, best = tbfa.fit(B, RANKS, method=method, tol=1e-10, max_iter=20_000), fit_of_b()
    assert result.log_likelihood == approx(best.log_likelihood, abs=1e-7)
    close(result.params, best.params, 1e-4)
    assert largest_gradient(balanced(result.params), B) < 1e-5
    one_step = STEPS[method](tbfa.initialize(B, RANKS), B)
    assert result.trace[1] == approx(tbfa.log_likelihood(one_step, B), abs=1e-6)


@pytest.mark.slow
def test_steps_take_weights_and_keep_float32_under_vmap():
    params = jax.tree.map(lambda leaf: leaf.astype(np.float32), tbfa.initialize(B, RANKS))
    x, weights = B.astype(np.float32), np.float32([np.arange(200) < 100, np.ones(200)])
    stepped = jax.vmap(lambda w: tbfa.px_aecm_step(params, x, weights=w))(weights)
    assert stepped.mean.dtype == np.float32
    twice = tbfa.px_aecm_step(params, np.concatenate([B[:100], B[:100]]))
    close(jax.tree.map(lambda leaf: leaf[0], stepped), twice, 1e-4)


def slopes(function, point, seed=0):
    """Along one random direction: by reverse mode, and by central differences."""
    vector, unravel = ravel_pytree(point)
    direction = np.random.default_rng(seed).normal(size=vector.shape) * (vector != 0)
    ends = [function(unravel(vector + h * direction)) for h in (1e-5, -1e-5)]
    return ravel_pytree(jax.grad(function)(point))[0] @ direction, (ends[0] - ends[1]) / 2e-5


def everything(params):
    scatters = sum(jnp.sin(mode.scatter()).sum() for mode in params.modes)
    return scatters + jnp.sin(params.mean).sum() + 10 / params.nu


@pytest.mark.slow
@pytest.mark.parametrize("method", STEPS)
def test_the_gradient_of_a_step_is_that_of_finite_differences(method):
    start = make_params((6, 5), RANKS, isotropic=(1,) * method.startswith("px"))
    point = start, B, np.arange(200.0) % 3
    derivative, expected = slopes(lambda p: everything(STEPS[method](*p[:2], weights=p[2])), point)
    assert derivative == approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [4.0, np.inf])
def test_the_gradient_of_ecme_where_eigenvalues_tie(nu):
    """Three observations leave the long mode a scatter of rank 4, and so four zero eigenvalues."""
    start = make_params((8, 2), (2, 0))
    x = simulate(start, 3)

    def after(free):
        params = tbfa.Params(*free[:2], nu * free[2] if np.isfinite(nu) else nu)
        return everything(tbfa.ecme_step(params, x, fixed_nu=True))

    derivative, expected = slopes(after, start._replace(nu=1.0))
    assert derivative == approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", STEPS)
def test_a_step_without_weight_is_refused(method):
    with pytest.raises(ValueError, match="weight zero"):
        STEPS[method](TRUTH, B, weights=np.zeros(200))
