"""`align`, against SciPy's Procrustes rotation and the invariances that it promises."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import linalg

import tbfa_jax as tbfa
from tests.helpers import TRUTH, both_floats, cast


def draw(seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: a * rng.lognormal(0, 0.4, np.shape(a)), cast(TRUTH, np.float64))


def disguised(params):
    (a, psi), (b, phi) = params.modes
    turn = np.array([[0.6, 0.8], [0.8, -0.6]])
    return params._replace(modes=(tbfa.Mode(3 * a @ turn, 9 * psi), tbfa.Mode(-b / 3, phi / 9)))


def standardised(mode):
    return np.asarray(mode.loadings) / np.sqrt(np.diag(mode.scatter()))[:, None]


def assert_same(first, second, tol=1e-12):
    jax.tree.map(lambda a, b: assert_allclose(a, b, tol, tol), first, second)


@both_floats
def test_it_undoes_a_reflection_and_a_move_of_scale(dtype):
    aligned = tbfa.align(cast(disguised(draw(0)), dtype), draw(0))
    assert {leaf.dtype for leaf in jax.tree.leaves(aligned)} == {np.dtype(dtype)}
    assert_same(aligned, draw(0), 100 * np.finfo(dtype).eps)


def test_it_keeps_the_law_and_turns_as_scipy_does():
    params, target = disguised(draw(0)), draw(1)
    aligned = tbfa.align(params, target)
    assert_same(*(np.kron(*(mode.scatter() for mode in p.modes)) for p in (aligned, params)))
    for modes in zip(aligned.modes, params.modes, target.modes, strict=True):
        after, before, aim = map(standardised, modes)
        assert_same(after, before @ linalg.orthogonal_procrustes(before, aim)[0])
    assert_same(*(np.diag(p.modes[0].scatter()).prod() for p in (aligned, target)))


def test_units_do_not_matter():
    def in_units(params):
        (loadings, psi), units = params.modes[0], 10.0 ** np.arange(-2, 4)
        mode = tbfa.Mode(loadings * units[:, None], psi * units**2)
        return params._replace(modes=(mode, params.modes[1]))

    expected = in_units(tbfa.align(draw(0), draw(1)))
    assert_same(tbfa.align(in_units(draw(0)), in_units(draw(1))), expected, 1e-10)


def test_a_batch_is_aligned_one_by_one_and_a_failed_member_stays_apart():
    members = [draw(2), disguised(draw(3)), draw(4), jax.tree.map(lambda a: a * np.nan, draw(5))]
    batch = jax.tree.map(lambda *leaves: np.reshape(leaves, (2, 2, *np.shape(leaves[0]))), *members)
    aligned = jax.device_get(tbfa.align(batch, draw(1)))
    assert_same(jax.tree.map(lambda a: a[0, 1], aligned), tbfa.align(draw(3), draw(1)))
    assert np.isnan(aligned.modes[0].loadings[1, 1]).all()
    with pytest.raises(ValueError, match=r"leading axes \(2, 2\), so all of its arrays"):
        tbfa.align(batch._replace(nu=4.0), draw(1))


def test_the_derivative_holds_at_equal_singular_values():
    target = tbfa.Params(np.zeros(4), (tbfa.Mode(np.tile(np.eye(2), (2, 1)), np.ones(4)),), 4.0)

    def aligned(loadings):
        params = target._replace(modes=(tbfa.Mode(loadings, np.ones(4)),))
        return tbfa.align(params, target).modes[0].loadings

    check_grads(jax.jit(aligned), (target.modes[0].loadings,), order=1)


def test_isotropic_modes_and_no_factors():
    def build(size):
        modes = tbfa.Mode(np.zeros((2, 0)), size), tbfa.Mode(np.zeros((3, 0)), 1 / size)
        return tbfa.Params(np.zeros((2, 3)), modes, np.inf)

    assert_same(tbfa.align(build(4.0), build(1.0)), build(1.0))


def test_a_target_of_other_ranks_is_refused():
    col, row = TRUTH.modes
    target = TRUTH._replace(modes=(col._replace(loadings=col.loadings[:, :1]), row))
    with pytest.raises(ValueError, match=r"ranks \(2, 1\), but target .* ranks \(1, 1\)"):
        tbfa.align(TRUTH, target)
