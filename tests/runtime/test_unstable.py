import re

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.runtime import xla_options
from tests.helpers import ROOT, B, approx, run_python


def test_an_unknown_compiler_option_costs_only_itself(monkeypatch):
    options = {"xla_cpu_no_such_option": True, "xla_cpu_parallel_codegen_split_count": 4}
    monkeypatch.setattr(xla_options, "_CPU_OPTIONS", options)
    assert xla_options.cpu_options.__wrapped__() == {"xla_cpu_parallel_codegen_split_count": 4}


def test_a_function_that_is_the_first_to_name_the_package_is_traced_once():
    script = """
import jax, numpy as np
import tbfa_jax as tbfa
traces = []
@jax.jit
def mine(x):
    traces.append((tbfa.fit, tbfa.Model, tbfa.experiment))
    return x.sum()
mine(np.ones(3)), mine(np.ones(3))
print(len(traces))
"""
    assert run_python(script).stdout.split() == ["1"]


def test_only_one_module_leaves_the_stable_api():
    unstable = re.compile(r"jax\.(core|extend|experimental|custom_batching|_src|interpreters)\b")
    users = [p.name for p in (ROOT / "tbfa_jax").rglob("*.py") if unstable.search(p.read_text())]
    assert users == ["unstable.py"]


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["jax_scan3", "jax_custom_jvp3"])
def test_jaxs_trial_primitives_change_nothing(flag, compilations):
    if not hasattr(jax.config, flag):
        pytest.skip("this JAX has no such flag")

    def build(theta):
        _, means = jax.lax.scan(lambda mean, _: (mean / 2, mean), theta[0], length=5)
        return tbfa.Params(means, (tbfa.Mode(np.zeros((5, 0)), jax.nn.softplus(theta[1])),), 5.0)

    expected = tbfa.Model(build).fit(np.ones(2), B[:, 0]).log_likelihood
    jax.config.update(flag, True)
    try:
        assert tbfa.fit(B, (2, 1)).converged
        for _ in range(2):
            compilations.clear()
            assert tbfa.Model(build).fit(np.ones(2), B[:, 0]).log_likelihood == approx(
                expected, rel=1e-12
            )
        assert not compilations
    finally:
        jax.config.update(flag, False)
