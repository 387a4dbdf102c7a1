import jax
import numpy as np

from tbfa_jax.numerics.lanes_last import leading_projector, solve_definite
from tests.helpers import close

RNG = np.random.default_rng(0)
TURNS = np.linalg.qr(RNG.normal(size=(4, 3, 3)))[0]


def matrices(values):
    """Return four symmetric matrices with these eigenvalues, (4, 3, 3)."""
    return (TURNS * np.array(values)[:, None]) @ TURNS.mT


def test_elimination_solves_and_tells_what_is_definite():
    a, b = (
        matrices([[3, 2, 1], [1e4, 1, 1e-2], [3, 2, -0.1], [-1, 2, 3]]),
        RNG.normal(size=(4, 3, 2)),
    )
    solutions, definite = jax.jit(solve_definite)(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))
    assert definite.tolist() == [True, True, False, False]
    close(np.moveaxis(solutions, -1, 0)[:2], np.linalg.solve(a, b)[:2], 1e-9)


def test_squaring_finds_the_leading_vector_or_gives_nan():
    a = matrices([[1e6, 2, 1], [1, 0.99, 0.98], [5, 0, 0], [2, 2, 1]])
    projectors = np.moveaxis(jax.jit(leading_projector)(np.moveaxis(a, 0, -1)), -1, 0)
    close(projectors[:3], matrices([[1, 0, 0]] * 4)[:3], 1e-12)
    assert np.isnan(projectors[3]).all()
