"""What holds for the traced programs: retracing, strict promotion, and lowering for a GPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.fitting import single_steps
from tbfa_jax.inference import errors
from tbfa_jax.model import density
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.solver import solve
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    both_floats,
    cast,
    dense_log_prob,
    make_params,
    run_python,
    simulate,
)


def everything(x, params):
    results = [tbfa.fit(x, RANKS, method=method) for method in ("auto", "px-ecme", "px-aecm")]
    results.append(
        tbfa.fit(
            x, RANKS, weights=x[:, 0, 0] ** 2, n_starts=2, max_missing=3, isotropic=(True, False)
        )
    )
    for name in [
        "log_prob",
        "robust_weights",
        "reconstruct",
        "outlier_pvalues",
        "outlier_contributions",
    ]:
        results.append(getattr(tbfa, name)(params, x, max_missing=2))
    results += [tbfa.score(params, x), tbfa.hessian(params, x), tbfa.fisher_information(params, 9)]
    results += [tbfa.standard_errors(params, 200, kind, x) for kind in ("expected", "sandwich")]
    results += [tbfa.sample(jax.random.key(0), params, 3), tbfa.rotate(params, "oblimin")]
    return results, jax.grad(tbfa.log_likelihood)(params, x)


@pytest.mark.slow
@both_floats
def test_strict_promotion_and_the_input_type(dtype):
    arguments = cast((B, TRUTH), dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        leaves = jax.tree.leaves(jax.eval_shape(everything, *arguments))
    assert {leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"} == {np.dtype(dtype)}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 6, 5), (50, 300, 40)])
def test_the_fit_lowers_for_cuda_with_full_precision(shape):
    fits = jax.jit(jax.vmap(lambda x: tbfa.fit(x, RANKS, max_iter=77)))
    exported = jax.export.export(fits, platforms=["cuda"])(
        jax.ShapeDtypeStruct((3, *shape), np.float32)
    )
    lines = exported.mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert any("eigh" in line or "syev" in line for line in lines if "tensor<3x" in line)  # wide
    assert not any("callback" in line for line in lines if "custom_call" in line)


def test_a_cpu_gives_full_precision_unasked_whatever_the_users_default():
    a, b = np.random.default_rng(0).standard_normal((2, 200, 200)).astype(np.float32)
    products = compiled()(lambda a, b: (a @ b, a @ b[0]))
    with jax.default_matmul_precision("BF16_BF16_F32"):
        matrix, vector = products(a, b)
    exact = a.astype(float)  # with 16 bits, the errors would be about 0.05
    np.testing.assert_allclose(matrix, exact @ b, rtol=0, atol=1e-4)
    np.testing.assert_allclose(vector, exact @ b[0], rtol=0, atol=1e-4)


@pytest.mark.slow
def test_new_data_and_options_compile_nothing(monkeypatch):
    # Each of these runs once in its program, and only while that is traced.
    once = [(solve, "make_fit"), (errors, "expected_covariance"), (single_steps, "prepare")]
    for module, name in once:
        monkeypatch.setattr(module, name, chex.assert_max_traces(getattr(module, name), n=1))
    monkeypatch.setattr(density, "distances_of", chex.assert_max_traces(density.distances_of, n=1))
    generate = chex.assert_max_traces(tbfa.sample, n=4)  # twice a study, to see that it repeats
    chex.clear_trace_counter()
    truth = make_params((7, 3), (2, 0))  # a shape that no other test has traced

    def analyse(seed):
        x = simulate(truth, 57, seed)
        options = {"nu": seed if seed > 3 else None, "tol": seed * 1e-6}
        result = tbfa.fit(x, (2, 0), min_uniqueness=seed * 1e-9, **options)
        tbfa.standard_errors(result.params, seed * 100)
        return tbfa.log_likelihood(tbfa.px_ecme_step(result.params, x), x)

    assert analyse(2) != analyse(5)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        tbfa.fit(simulate(truth, 99), (2, 0))
    monkeypatch.undo()
    for seed in (2, 3):
        tbfa.monte_carlo(
            jax.random.key(seed), TRUTH, 200, 20 * seed, batch_size=20, generate=generate
        )


def total(tree):
    return sum(leaf.sum() for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f")


USES = {
    "log_likelihood": lambda params: tbfa.log_likelihood(params, B),
    "many holes": lambda params: tbfa.log_prob(
        params._replace(mean=jnp.zeros((6, 6)), modes=params.modes[:1] * 2),
        params.nu * jnp.ones((6, 6)),
        max_missing=34,
    ),
    "sample": lambda params: tbfa.sample(jax.random.key(0), params, 3),
    "identify": tbfa.identify,
    "rotate": lambda params: tbfa.rotate(params, "promax"),
    "errors": lambda params: tbfa.standard_errors(params, 200, "sandwich", B),
    "fit": lambda params: tbfa.fit(B + params.mean, RANKS).params,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
def test_no_gradient_under_vmap_gives_lapack_a_batch(name):
    batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (777, *leaf.shape)), TRUTH)
    both = jax.vmap(jax.value_and_grad(lambda params: total(USES[name](params))))
    text = jax.jit(both).lower(batch).as_text()
    assert "tensor<777x" in text
    assert not [line for line in text.splitlines() if "lapack" in line and "tensor<777x" in line]


@pytest.mark.slow
def test_gradients_at_thousands_of_parameter_values_return():
    script = """
import jax, jax.numpy as jnp, tbfa_jax as tbfa
from tests.helpers import TRUTH, B, close
batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (8000, *leaf.shape)), TRUTH)
gradient = jax.grad(lambda params: tbfa.log_likelihood(params, B[:20]))
gradients = jax.jit(jax.vmap(gradient))(batch)
close(jax.tree.map(lambda leaf: leaf[-1], gradients), gradient(TRUTH), 1e-9)
"""
    run_python(script)  # a hang ends in its time limit


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_per_observation_values(self):
        values = self.variant(tbfa.log_prob)(TRUTH, B)
        chex.assert_trees_all_close(values, dense_log_prob(TRUTH, B), rtol=1e-11)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_step_keeps_the_parameters_structure(self):
        after = self.variant(tbfa.px_ecme_step)(TRUTH, B)
        chex.assert_trees_all_equal_shapes_and_dtypes(after, TRUTH)
        assert dense_log_prob(after, B).sum() > dense_log_prob(TRUTH, B).sum()


@pytest.mark.slow
def test_exported_programs_survive_serialisation():
    def program(params, x):
        results = tbfa.fit(x, RANKS), tbfa.rotate(params)
        return *results, tbfa.check_information(make_params((3,), (1,))._replace(nu=params.nu))

    exported = jax.export.export(jax.jit(program))(TRUTH, B)
    result, rotation, check = jax.export.deserialize(exported.serialize()).call(TRUTH, B)
    chex.assert_trees_all_close(result.params, tbfa.fit(B, RANKS).params, atol=1e-9)
    chex.assert_trees_all_close(rotation, tbfa.rotate(TRUTH), atol=1e-9)
    assert check.passed and ("mean", "nu") in check.errors


@pytest.mark.parametrize("kind", [tbfa.TrimmedFit, tbfa.MixtureFit, tbfa.Study])
def test_the_other_results_serialise(kind):
    value = kind(*[jnp.ones(2)] * len(kind._fields))
    exported = jax.export.export(jax.jit(lambda value: value))(value)
    chex.assert_trees_all_equal(jax.export.deserialize(exported.serialize()).call(value), value)


def test_growing_windows_share_a_program(monkeypatch):
    tbfa.fit(B, RANKS)
    monkeypatch.setattr(solve, "prepare", chex.assert_max_traces(solve.prepare, n=0))
    for n in (193, 199):
        result = tbfa.fit(B[:n], RANKS)
        assert result.n_obs == n
        chex.assert_trees_all_close(
            result.log_likelihood, dense_log_prob(result.params, B[:n]).sum()
        )


def test_analyses_at_lower_ranks_and_near_sizes_share_a_program(monkeypatch):
    tbfa.analyze(B, (3, 2))
    expected = tbfa.fit(B, RANKS)
    monkeypatch.setattr(solve, "prepare", chex.assert_max_traces(solve.prepare, n=0))
    found = tbfa.analyze(B, RANKS).fit
    chex.assert_trees_all_close(found.params, expected.params, atol=1e-8)
    assert found.n_parameters == expected.n_parameters
    assert tbfa.analyze(B[:193], (1, 1)).fit.n_obs == 193
