import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import TRUTH, B, close, dense_scatter, make_params

TENSOR = make_params((5, 3, 4), (2, 0, 3), isotropic=(2,))


def test_identify_keeps_the_distribution_and_removes_the_freedom():
    identified = tbfa.identify(TENSOR)
    close(dense_scatter(identified), dense_scatter(TENSOR), 1e-13)
    for mode in identified.modes:
        assert (np.triu(mode.loadings, 1) == 0).all() and (np.diag(mode.loadings) > 0).all()
    assert [mode.uniquenesses[0] for mode in identified.modes[:2]] == [1, 1]
    (a, psi), second, (c, omega) = TENSOR.modes
    turn = np.array([[0.6, 0.8], [0.8, -0.6]])
    modes = (tbfa.Mode(3 * a @ turn, 9 * psi), second, tbfa.Mode(c / 3, omega / 9))
    close(tbfa.identify(TENSOR._replace(modes=modes)), identified, 1e-13)


def test_names_say_where_each_entry_is():
    theta, names = tbfa.to_vector(TENSOR), tbfa.parameter_names(TENSOR)
    assert len(names) == 60 + (9 + 4) + 2 + (9 + 1) + 1
    assert names[60:62] == ["modes[0].loadings[0,0]", "modes[0].loadings[1,0]"]
    places = jax.tree.map(np.asarray, TENSOR)._asdict()
    assert [eval(name, places) for name in names] == theta.tolist()


def test_pinned_entries_come_from_like():
    moved = tbfa.from_vector(tbfa.to_vector(TRUTH) + 1, TRUTH)
    col, before = moved.modes[0], TRUTH.modes[0]
    assert col.loadings[0, 1] == before.loadings[0, 1]
    assert col.uniquenesses[0] == before.uniquenesses[0]
    close(tbfa.to_vector(moved), tbfa.to_vector(TRUTH) + 1, 0)
    with pytest.raises(ValueError, match=r"theta must have shape \(57,\)"):
        tbfa.from_vector(np.ones(3), TRUTH)


@pytest.mark.parametrize("nu", [4.0, np.inf])
def test_unconstrained_round_trip(nu):
    params = TRUTH._replace(nu=nu)
    tree = tbfa.to_unconstrained(params)
    close(tbfa.from_unconstrained(tree), params, 1e-15)
    gradient = jax.grad(lambda t: tbfa.log_likelihood(tbfa.from_unconstrained(t), B))(tree)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize("turned", [False, True])
def test_the_gradient_of_a_scatter_passes_through_identify_at_simple_structure(turned):
    rng = np.random.default_rng(0)
    loadings = np.kron(np.eye(3), [[0.9], [0.8], [0.7]])
    loadings = loadings @ np.linalg.qr(rng.normal(size=(3, 3)))[0] if turned else loadings
    mix = rng.normal(size=(9, 9))

    def total(loadings):
        params = tbfa.Params(np.zeros(9), (tbfa.Mode(loadings, np.ones(9)),), 4.0)
        return (mix * tbfa.identify(params).modes[0].scatter()).sum()

    close(jax.jit(jax.grad(total))(loadings), (mix + mix.T) @ loadings, 1e-12)
