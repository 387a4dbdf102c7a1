import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.numerics.conjugate_gradients import conjugate_gradients, solve_precisely
from tests.helpers import close

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(6, 20)) * np.logspace(0, 1, 6)[:, None]
MATRIX = ROOT @ ROOT.T
RIGHT_SIDE = jnp.asarray(RNG.normal(size=(2, 3)))
DIAGONAL = jnp.asarray(np.diag(MATRIX).reshape(2, 3))
SOLUTION = np.linalg.solve(MATRIX, RIGHT_SIDE.ravel()).reshape(2, 3)


def product(x):
    return (MATRIX @ x.ravel()).reshape(x.shape)


def test_a_preconditioned_solve_of_any_shape_reaches_the_solution():
    end = conjugate_gradients(product, RIGHT_SIDE, goal=1e-24, max_steps=20, diagonal=DIAGONAL)
    assert end.converged
    close(end.solution, SOLUTION, 1e-10)


def test_a_solve_that_is_cut_short_says_so_and_has_the_iterate_of_jax():
    end = conjugate_gradients(product, RIGHT_SIDE, goal=0.0, max_steps=2, diagonal=DIAGONAL)
    expected, _ = jax.scipy.sparse.linalg.cg(
        product, RIGHT_SIDE, maxiter=2, M=lambda residual: residual / DIAGONAL
    )
    assert not end.converged
    close(end.solution, expected, 1e-12)


def test_a_precise_solve_takes_any_scale_and_gives_nan_if_it_fails():
    close(solve_precisely(product, 1e-200 * RIGHT_SIDE), 1e-200 * SOLUTION, 1e-9)
    assert not solve_precisely(product, 0 * RIGHT_SIDE).any()
    assert np.isnan(solve_precisely(jnp.zeros_like, RIGHT_SIDE)).all()
