"""Every traceable function inside `jax.shard_map`, with its check of varying axes on."""

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, TRUTH, B, fit_of_b, make_params

KEY = jax.random.key(0)
SMALL = make_params((3,), (1,))
PER_OBSERVATION = (
    "log_prob log_likelihood squared_distances robust_weights factor_scores reconstruct impute "
    "outlier_pvalues outlier_contributions score hessian ecme_step px_aecm_step"
)


def per_observation(params, x):
    names = PER_OBSERVATION.split()
    return [getattr(tbfa, name)(params, x, max_missing=h) for name in names for h in (None, 2)]


def of_parameters(params, x):
    return (
        tbfa.identify(params),
        tbfa.from_vector(tbfa.to_vector(params), params),
        tbfa.fisher_information(params, 9),
        tbfa.standard_errors(params, 200, "sandwich", x),
        tbfa.goodness_of_fit(params, x, max_missing=2),
        tbfa.standard_errors(params, 200, x=x, lags="auto", max_missing=2),
        tbfa.rotate(params, "promax").factor_scores(params, x),
        tbfa.rotated_standard_errors(params, 200, "oblimin"),
        tbfa.contaminate(KEY, params, x, 0.1, "both", 0.0, 1.0),
        tbfa.check_information(SMALL._replace(nu=params.nu)),
        tbfa.check_information(SMALL._replace(nu=params.nu), method="monte-carlo"),
        jax.grad(tbfa.log_likelihood)(params, x),
    )


USES = {
    "per observation": per_observation,
    "of parameters": of_parameters,
    "fit": lambda params, x: tbfa.fit(x, RANKS, init=params, n_starts=2, max_missing=2),
    "long mode": lambda params, x: tbfa.fit((x + params.nu).reshape(20, 300), 2, method="aecm"),
    "gradient of a fit": lambda params, x: jax.grad(
        lambda x: tbfa.fit(x, RANKS, nu=params.nu).params.mean.sum()
    )(x),
    "regression": lambda params, x: tbfa.fit_regression(x, x[:, 0, 0], RANKS, nu=params.nu),
    "cellwise": lambda params, x: tbfa.fit_cellwise(x, RANKS, nu=params.nu, max_missing=1),
    "trimmed": lambda params, x: tbfa.fit_trimmed(x, RANKS, nu=params.nu),
    "mixture": lambda params, x: tbfa.fit_mixture(x, RANKS, 2, key=KEY, nu=params.nu),
    "L-BFGS": lambda params, x: tbfa.fit_gradient(x, RANKS, init=params),
    "Adam": lambda params, x: tbfa.fit_gradient(
        x, RANKS, optax.adam(0.1), batch_size=50, init=params
    ),
}


def on_each_device(function, *in_specs):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("lanes",))

    def lane(*arguments):
        pairs = zip(arguments, in_specs, strict=True)
        local = [jax.tree.map(lambda a: a[0], tree) if split else tree for tree, split in pairs]
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*local))

    specs = tuple(jax.P("lanes") if split else jax.P() for split in in_specs)
    return jax.jit(jax.shard_map(lane, mesh=mesh, in_specs=specs, out_specs=jax.P("lanes")))


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("split_params", [False, True], ids=["data vary", "parameters vary"])
def test_the_types_agree(name, split_params):
    params = jax.tree.map(lambda leaf: leaf[None], TRUTH) if split_params else TRUTH
    program = on_each_device(USES[name], split_params, not split_params)
    shapes = jax.eval_shape(program, params, B if split_params else B[None])
    chex.assert_tree_shape_prefix(shapes, (1,))


@pytest.mark.slow
def test_the_values_agree():
    def both(key, x):
        return tbfa.sample(key, TRUTH, 5), tbfa.fit(x, RANKS, tol=1e-14).params

    results = on_each_device(both, True, True)(KEY[None], B[None])
    expected = tbfa.sample(KEY, TRUTH, 5), fit_of_b().params
    chex.assert_trees_all_close(jax.tree.map(lambda a: a[0], results), expected, atol=1e-7)
