"""One mode's profile against a calculation in 40 digits that shares none of its formulas."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from tbfa_jax.model.params import Mode
from tbfa_jax.solver.mode.dense import solve_dense
from tbfa_jax.solver.mode.long import Operator, solve_long
from tbfa_jax.solver.mode.profile import profile_at, profile_hessian
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tests.helpers import close

RNG = np.random.default_rng(0)


def sample_scatter(d, q):
    return np.cov(RNG.normal(size=(d, q)) @ RNG.normal(size=(q, 300)) + RNG.normal(size=(d, 300)))


def discrepancy(scatter, psi, rank, changes):
    """ln |Σ| + tr(Σ⁻¹S) at the best loadings for ψ (1 + changes), from Σ itself."""
    root = mpmath.diag([mpmath.sqrt(a * (1 + s)) for a, s in zip(psi, changes, strict=True)])
    scatter = mpmath.matrix(scatter.tolist())
    values, vectors = mpmath.eigsy(root**-1 * scatter * root**-1)
    sigma = root * root
    for k in range(len(psi) - rank, len(psi)):
        sigma += max(values[k] - 1, 0) * root * vectors[:, k] * vectors[:, k].T * root
    return mpmath.log(mpmath.det(sigma)) + sum((sigma**-1 * scatter)[i, i] for i in range(len(psi)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi", "active"),
    [
        ([0.7, 1.2, 0.9, 1.5, 0.6], [True, True]),
        ([0.7, 1e-5, 0.9, 1.5, 0.6], [True, False]),
        ([4.0, 5.0, 3.0, 6.0, 5.0], [True, True]),
    ],
    ids=["ordinary", "near the floor, with a padded column", "a factor too weak to keep"],
)
def test_value_gradient_and_hessian(psi, active):
    scatter, units = sample_scatter(5, 1), np.eye(5, dtype=int)
    with mpmath.workdps(40):
        exact, h = functools.partial(discrepancy, scatter, psi, sum(active)), mpmath.mpf("1e-12")
        value = float(exact([0] * 5)) - np.log(np.diag(scatter)).sum()
        gradient = [float((exact(e * h) - exact(-e * h)) / (2 * h)) for e in units]

        def second(a, b):
            corners = (i * j * exact((i * a + j * b) * h) for i in (1, -1) for j in (1, -1))
            return float(sum(corners) / (4 * h * h))

        hessian = [[second(a, b) for b in units] for a in units]
    profile = profile_at(jnp.asarray(scatter), jnp.array(psi), jnp.array(active))
    close((profile.value, profile.gradient), (value, np.array(gradient)), 1e-9)
    close(profile_hessian(profile.spectrum, jnp.array(active)), np.array(hessian), 1e-8)


def test_the_long_solver_reaches_the_dense_ones_minimum():
    scatter, yes = jnp.asarray(sample_scatter(30, 2)), jnp.array(True)
    start = Mode(jnp.zeros((30, 2)), jnp.ones(30))
    diagnostics = ModeDiagnostics(unexplained=jnp.ones(30), has_rivals=~yes)
    options = jnp.ones(2, bool), jnp.array(1e-8), jnp.array(1e-14)

    def improve(_, modes):
        dense, _ = solve_dense(
            scatter, modes[0], *options, diagnostics, first_pass=yes, restart=~yes
        )
        operator = Operator(jnp.diagonal(scatter), lambda vectors: scatter @ vectors)
        return dense, solve_long(operator, modes[1], *options)

    dense, long = jax.lax.fori_loop(0, 8, improve, (start, start))
    close(long.scatter(), dense.scatter(), 1e-6)
    close(jnp.diagonal(dense.scatter()), jnp.diagonal(scatter), 1e-7)  # as at any interior minimum
