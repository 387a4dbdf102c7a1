"""The check of an information matrix: it passes what is right, and only that."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import tbfa_jax as tbfa
from tests.helpers import TRUTH, both_floats, cast, close, make_params
from tests.inference.cubature import cubature
from tests.own_models import SERIES, THETA, dense_information, series

WIDE = make_params((11, 10), (2, 2))


def failing(check):
    return [key for key, error in check.errors.items() if error > check.limits[key]]


def text_of(check):
    return " ".join(str(check).split())


def papers_theorem(params, n):
    """Ma et al.'s information, with vec by columns, in the order (μ, θ_c, θ_r, ν)."""
    (c, psi_c), (r, psi_r) = jax.device_get(params.modes)
    nu, (d_c, d_r) = float(params.nu), params.mean.shape

    def solved_changes(loadings, psi, pinned):
        unit, (d, q) = np.eye(len(psi)), loadings.shape
        halves = [np.outer(unit[i], loadings[:, j]) for j in range(q) for i in range(j, d)]
        changes = [a + a.T for a in halves] + [np.diag(e) for e in unit[pinned:]]
        precision = np.linalg.inv(loadings @ loadings.T + np.diag(psi))
        return precision, precision @ np.array(changes)

    (k_c, of_c), (k_r, of_r) = solved_changes(c, psi_c, 1), solved_changes(r, psi_r, 0)
    t_c, t_r, s = np.einsum("aii->a", of_c), np.einsum("aii->a", of_r), nu + d_c * d_r
    cc = d_r * (s * np.einsum("aij,bji->ab", of_c, of_c) - d_r * np.outer(t_c, t_c)) / (2 * s + 4)
    rr = d_c * (s * np.einsum("aij,bji->ab", of_r, of_r) - d_c * np.outer(t_r, t_r)) / (2 * s + 4)
    krons = np.array([[np.trace(np.kron(b, a)) for b in of_r] for a in of_c])
    cr = (s * krons - d_c * d_r * np.outer(t_c, t_r)) / (2 * s + 4)
    cn, rn = (-d * t[:, None] / (s * (s + 2)) for d, t in ((d_r, t_c), (d_c, t_r)))
    nn = (special.polygamma(1, nu / 2) - special.polygamma(1, s / 2)) / 4
    nn -= d_c * d_r * (s + 4) / (2 * nu * s * (s + 2))
    rest = np.block([[cc, cr, cn], [cr.T, rr, rn], [cn.T, rn.T, np.array([[nn]])]])
    zeros = np.zeros((d_c * d_r, len(rest)))
    return n * np.block([[s / (s + 2) * np.kron(k_r, k_c), zeros], [zeros.T, rest]])


def test_the_papers_theorem_passes_in_its_own_order():
    theorem = papers_theorem(TRUTH, 200)
    check = functools.partial(tbfa.check_information, TRUTH, n=200)
    assert check(theorem, order="column-major").passed
    assert check(theorem[:-1, :-1], order="column-major").passed
    cells = [f"mean[{i},{j}]" for j in range(5) for i in range(6)]
    assert check(theorem, order=[*cells, "modes", "nu"]).passed
    unordered = check(theorem)
    assert failing(unordered) == [("mean", "mean")]
    assert "row 1 looks like mean[1,0], not mean[0,1]" in text_of(unordered)
    assert "is 200 times" in text_of(check(theorem, n=1, order="column-major"))


@pytest.mark.slow
def test_the_expectation_is_that_of_the_whole_hessian_by_brute_force():
    params = make_params((3, 2), (1, 1), 2.5)
    points, weights = cubature(params)
    x, weights = params.mean + np.vstack([points, -points]), np.tile(weights, 2) / 2
    hessian = jax.hessian(lambda t: -weights @ tbfa.log_prob(tbfa.from_vector(t, params), x))
    close(tbfa.check_information(params).expected, jax.jit(hessian)(tbfa.to_vector(params)), 1e-12)


def wrong_matrices():
    right = np.asarray(tbfa.fisher_information(WIDE, 1))
    names = np.array(tbfa.parameter_names(WIDE))
    mean, col, row = (np.char.startswith(names, a) for a in ("mean", "modes[0]", "modes[1]"))
    between = np.outer(col, row) | np.outer(row, col)
    halved = np.asarray(tbfa.fisher_information(WIDE._replace(nu=WIDE.nu / 2), 1))
    for factor in (0, 2, -1):
        yield ("modes[0]", "modes[1]"), np.where(between, factor * right, right)
    yield ("modes[0]", "modes[0]"), np.where(np.outer(col, col), halved, right)
    yield ("mean", "mean"), np.where(np.outer(mean, mean), right * 116 / 114, right)


def test_each_slip_fails_in_its_own_block():
    assert tbfa.check_information(WIDE).passed
    for block, wrong in wrong_matrices():
        check = tbfa.check_information(WIDE, wrong)
        assert check.exact and check.failed and not check.passed and failing(check) == [block]
        assert "another order" not in text_of(check)


@pytest.mark.slow
def test_neither_simulation_nor_float32_passes_a_block_that_was_left_out():
    block, wrong = next(wrong_matrices())
    check = tbfa.check_information(WIDE, wrong, method="monte-carlo", draws=400)
    assert not check.passed and not check.resolved[block] and "unresolved" in str(check)
    assert failing(tbfa.check_information(cast(WIDE, np.float32), wrong)) == [block]


@pytest.mark.parametrize(
    ("psi", "nu"),
    [(psi, 4.0) for psi in (1e-3, 1e-4, 1e-6)]
    + [(1.0, nu) for nu in (0.01, 29, 31, 49, 51, 999, 1001, 1e8, 1e15, np.inf)],
)
@both_floats
@pytest.mark.slow
def test_the_right_matrix_passes_at_the_edges(psi, nu, dtype):
    col, row = TRUTH.modes
    col = col._replace(uniquenesses=col.uniquenesses.at[2].set(psi))
    params = tbfa.Params(TRUTH.mean, (col, row), jnp.asarray(nu, float))
    right = tbfa.fisher_information(params, 1)
    check = tbfa.check_information(cast(params, dtype), right)
    # At the least ν the block between the modes is below float32's rounding.
    assert check.passed or (dtype == np.float32 and nu == 0.01 and not check.failed), str(check)
    assert not tbfa.check_information(cast(params, dtype)).failed
    assert tbfa.check_information(cast(params, dtype), 1.01 * right).failed


def test_a_nearly_singular_scatter_is_unresolved_in_float32():
    col, row = TRUTH.modes
    params = TRUTH._replace(modes=(col._replace(uniquenesses=jnp.full(6, 1e-4)), row))
    right = tbfa.fisher_information(params, 1)
    assert tbfa.check_information(params, right).passed
    check = tbfa.check_information(cast(params, np.float32), right)
    assert not check.passed and not check.failed and "Use float64" in text_of(check)


def test_a_matrix_for_a_fixed_nu_and_one_with_blocks_that_were_not_derived():
    right = np.array(tbfa.fisher_information(TRUTH, 1))
    check = tbfa.check_information(TRUTH, right[:-1, :-1])
    assert check.passed and check.expected.shape == (56, 56) and ("nu", "nu") not in check.errors
    right[30:, :30] = right[:30, 30:] = right[-1, -1] = np.nan
    check = tbfa.check_information(TRUTH, right)
    assert check.passed and "not derived" in str(check)
    right[3, 3] *= 1.01
    check = tbfa.check_information(TRUTH, right)
    assert failing(check) == [("mean", "mean")] and "modes[0]" not in str(check)
    assert not tbfa.check_information(TRUTH, np.nan * right).passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"information": np.eye(5)}, r"shape \(57, 57\)"),
        ({"order": "F"}, "'column-major', or a list"),
        ({"order": ["mu"]}, "'mu', which is no coordinate"),
        ({"order": ["mean", 3]}, r"mean\[0,3\] 2 times"),
        ({"order": np.arange(1, 58)}, "from 0 to 56"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.check_information(TRUTH, **options)


def test_a_pickle_without_the_newer_fields_keeps_its_verdict():
    old = object.__new__(tbfa.InformationCheck)
    errors, bars = ({("nu", "nu"): np.float64(value)} for value in (0.1, 0))
    vars(old).update(expected=np.eye(1), errors=errors, error_bars=bars, exact=True)
    data = pickle.dumps(old, 0).replace(b"checking.result", b"check")
    check = jax.tree.map(np.asarray, pickle.loads(data))
    assert not check.passed and "FAILED" in str(check)


@pytest.mark.slow
def test_a_models_blocks_go_by_its_own_paths():
    right = 7 * dense_information(series, THETA)
    assert SERIES.check_information(THETA, right, 7).passed
    right[9, 10] = right[10, 9] = 0  # as if the mean were orthogonal to the scatter
    check = SERIES.check_information(THETA, right, 7)
    assert failing(check) == [("mean", "rho")]
    assert f"[9, 10], mean × rho: 0, where {check.expected[9, 10]:.10g} was" in text_of(check)


@pytest.mark.slow
@pytest.mark.parametrize("holes", [False, True])
def test_inputs_and_holes(holes):
    values = np.array([0.5, -1.0, 0.5])
    inputs = dict.fromkeys(["mean", "scale", "nu"], values)
    seen = np.random.default_rng(0).uniform(size=(3, 3, 4)) > 0.3 * holes
    seen[0] = True
    right = sum(
        dense_information(functools.partial(series, inputs=dict.fromkeys(inputs, a)), THETA, mask)
        for a, mask in zip(values, seen, strict=True)
    )
    check = SERIES.check_information(THETA, right, 1, inputs, seen if holes else None)
    assert check.passed and check.max_error < 1e-11


@pytest.mark.slow
def test_a_model_whose_every_entry_moves_is_checked_under_jit_and_vmap():
    def build(theta):  # `shared` moves scale between the modes, and has no information
        (a, psi), (b, phi) = (params := tbfa.from_unconstrained(theta)).modes
        s = jnp.exp(theta["shared"])
        return params._replace(modes=(tbfa.Mode(a * s, psi * s**2), tbfa.Mode(b / s, phi / s**2)))

    model, theta = tbfa.Model(build), tbfa.to_unconstrained(TRUTH) | {"shared": 0.3}

    def check(theta, factor):
        return model.check_information(theta, factor * model.information(theta))

    checks = jax.jit(jax.vmap(check, (None, 0)))(theta, jnp.array([1, 1 + 1e-7]))
    assert checks.passed.tolist() == [True, False] and "1 of 2 passed" in str(checks)


def _location_scale(log_kernel, draw):
    return tbfa.Model.from_density(
        lambda theta, y: log_kernel((y - theta["at"]) / theta["scale"]) - jnp.log(theta["scale"]),
        lambda key, theta, n: theta["at"] + theta["scale"] * draw(key, (n,)),
    )


def test_any_law_is_checked_by_simulation():
    model = _location_scale(lambda z: -(z**2) / 2, jax.random.normal)
    theta, right = {"at": 1.0, "scale": 2.0}, np.diag([0.25, 0.5])
    check = model.check_information(theta, right)
    assert not (check.exact or check.failed or check.passed)
    assert [key for key, known in check.resolved.items() if not known] == [("at", "scale")]
    advised = float(text_of(check).split("resolution=")[1].split()[0])
    assert advised < 0.05 and model.check_information(theta, right, resolution=advised).passed
    assert not model.check_information(theta).failed
    assert failing(model.check_information(theta, np.diag([0.25, 0.55]))) == [("scale", "scale")]


def test_a_kink_leaves_the_right_matrix_unresolved():
    model = _location_scale(lambda z: -jnp.abs(z), jax.random.laplace)
    check = model.check_information({"at": 1.0, "scale": 2.0}, np.eye(2) / 4, resolution=0.1)
    assert not check.failed and not check.resolved["at", "at"]
