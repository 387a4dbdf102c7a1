import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tbfa_jax as tbfa
from tbfa_jax.inference.uncertainty import uncertainty
from tbfa_jax.runtime import compiling, programs
from tbfa_jax.runtime.interpreter import rules
from tbfa_jax.runtime.interpreter.evaluate import interpret
from tests.helpers import B, fit_of_b

RNG = np.random.default_rng(0)
CUBE, SQUARE = RNG.normal(size=(4, 5, 3)), RNG.normal(size=(2, 4, 4)) + 4 * np.eye(4)
PLACES = np.array([[0, 7, 2], [-1, 2, 2], [4, -9, 1], [3, 5, 0]])  # repeated, and out of range
ODD = np.array([np.nan, np.inf, -np.inf, 0.0, -2.5, 3.5, 1e30])


def indexing(a, i):
    gathered = [a.at[:, i].get(mode=mode) for mode in ("fill", "clip")]
    added = [a.at[:, i].add(a[:, i] + 1, mode=mode) for mode in ("drop", "clip")]
    by_row = jax.vmap(lambda row, own: (row[own], row.at[own].add(1, mode="drop")))(a, i)
    window = jax.vmap(lambda k: lax.dynamic_slice_in_dim(a, k, 2, 1))(i[0])
    single = a[i[0, 0], i[0, 2]], lax.dynamic_slice_in_dim(a, i[0, 1], 2, 1)
    return gathered, added, by_row, window, single, a.at[i[3], :, 1].set(9, mode="drop")


def shapes(a):
    products = jnp.einsum("abc,dbc->cad", a, a[::2]), jnp.einsum("abc,abd->dc", a, a[..., :0])
    running = jnp.cumsum(a, 1), lax.cummax(a, 0, reverse=True), a.argmin(1), a.max((0, 2))
    parts = jnp.split(a, [1, 3], 1), jnp.unstack(a, axis=2), jnp.stack([a, a], 1)
    return (
        (a.sum(0), (a**2).sum(0)),
        products,
        running,
        parts,
        jnp.pad(a, ((0, 1), (2, 0), (0, 0)), constant_values=7),
    )


def odd_values(a, i):
    comparisons = jnp.maximum(a, 0), jnp.sign(a), a.argmax(), (a > 0).all(), a.max()
    return (
        a.astype(jnp.int32),
        comparisons,
        lax.lgamma(a[:-1].at[2].set(-3)),
        lax.erfc(a),
        jnp.log(a),
        a**-2,
        i // 2,
        i % 3,
        lax.div(i, 2),
    )


def solving(a):
    b, flags = a[..., :3], itertools.product([False, True], repeat=4)
    solved = [
        lax.linalg.triangular_solve(
            a, b if left else b.mT, left_side=left, lower=low, transpose_a=t, unit_diagonal=unit
        )
        for left, low, t, unit in flags
    ]
    positive = a[0] @ a[0].T
    (values, vectors), (left, singular, right) = jnp.linalg.eigh(positive), jnp.linalg.svd(b, False)
    spectra = values, vectors**2, singular, left @ right, jnp.linalg.qr(b)  # free of signs
    return (
        spectra,
        solved,
        jnp.linalg.cholesky(positive),
        jnp.linalg.cholesky(-positive),
        jnp.linalg.inv(a),
    )


def looping(a):
    def step(total, row):
        return total / 2 + row * a[0], lax.cond(row.sum() > 0, lambda: row, lambda: total)

    scans = [lax.scan(step, a[1], a, reverse=reverse) for reverse in (False, True)]
    return scans, lax.while_loop(lambda s: s.sum() < 99 * a.max(), lambda s: s + a**2, a)


@pytest.mark.parametrize(
    "function, arguments",
    [
        (indexing, (CUBE, PLACES)),
        (shapes, (CUBE.astype(np.float32),)),
        (odd_values, (ODD, PLACES)),
        (solving, (SQUARE,)),
        (looping, (CUBE,)),
        (jax.vmap(lambda a: lax.while_loop(lambda b: abs(b).max() < 99, jnp.sinh, a)), (CUBE,)),
    ],
)
def test_numpy_gives_what_xla_gives(function, arguments):
    ours, theirs = interpret(function, *arguments), jax.jit(function)(*arguments)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        tolerance = 1e-5 if a.dtype == np.float32 else 1e-12
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, strict=True)


@pytest.fixture
def compiled_names(monkeypatch):
    """Those of the programs that XLA is asked for from here on, whatever other tests have run."""
    names, original = [], programs._compile

    def record(lowered, on_cpu):
        names.append(re.search(r"module @jit_(\w+)", lowered.as_text())[1])
        original(lowered, on_cpu)

    for holder in programs._MAPPINGS.holders:
        if holder.once:
            monkeypatch.setattr(holder, "records", {})
    monkeypatch.setattr(programs, "_compile", record)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("holes", [False, True])
def test_a_summary_is_interpreted_and_equals_the_compiled_one(holes, compiled_names, monkeypatch):
    x = np.where(holes & (np.random.default_rng(1).uniform(size=B.shape) < 0.02), np.nan, B)
    params = (tbfa.fit(x, (2, 1)) if holes else fit_of_b()).params

    def numbers():
        errors = uncertainty(params, x, lags=2 if holes else None)
        return jax.tree.leaves((errors._replace(notes=()), tbfa.goodness_of_fit(params, x)))

    compiled_names.clear()
    interpreted = numbers()
    assert compiled_names == []
    monkeypatch.setattr(programs, "_LARGE_DATA", 0)
    for a, b in zip(interpreted, numbers(), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-10)
    assert {"_covariance", "_tests"} <= set(compiled_names)


@pytest.mark.slow
def test_a_first_gradient_through_the_fit_is_interpreted(compiled_names):
    gradient = jax.grad(lambda x: tbfa.fit(x, (2, 1)).params.mean[0, 0])(jnp.asarray(B))
    assert not {"_tangents", "_cotangents"} & set(compiled_names)
    assert gradient[:, 0, 0].sum() == pytest.approx(1, abs=1e-3)  # a shift moves the mean alike


def test_a_program_is_compiled_after_a_fixed_amount_of_work(compiled_names):
    def runs_until_compiled(steps):
        function = compiling.compiled(once=True)(
            lambda a, n: lax.fori_loop(0, n, lambda _, b: jnp.sqrt(b + 2), a)
        )
        compiled_names.clear()
        for count in range(1, 10_000):
            assert function(np.float64(2), np.int32(steps)) == 2
            if compiled_names:
                return count

    short, longer, longest = map(runs_until_compiled, (1, 10, 10**6))
    assert short == runs_until_compiled(1) and short > longer > longest == 1


def test_a_parameter_that_a_rule_does_not_know_sends_the_program_to_xla(monkeypatch):
    monkeypatch.setitem(rules.RULES, "transpose", lambda a: a)
    turned = compiling.compiled(once=True)(lambda a: a.T)(SQUARE[0])
    np.testing.assert_array_equal(turned, SQUARE[0].T)
