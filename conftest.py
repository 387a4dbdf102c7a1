"""Settings for the tests, and the names that every docstring example may use."""

import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# The tests spend most of their time compiling, which these flags cut to a third.
# Only jaxlib 0.10 knows the second, and an unknown flag ends the process.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Workers and subprocesses of one run share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", tempfile.mkdtemp(prefix="tbfa-tests-"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")

import jax
import pytest

from tbfa_jax.runtime import progress

jax.config.update("jax_enable_x64", True)
# What a test finds on standard error must not depend on timing.
progress._HEARTBEAT_SECONDS = progress._QUIET_SECONDS = 1e6


# Docstrings cannot carry a mark. These compile large programs that no quick test shares.
_SLOW_EXAMPLES = (
    "confirm.confirm",
    "confirm.invariance",
    "confirmation.Confirmation",
    "maps.coefficients",
    "calibration.simulate_goodness_of_fit",
    "fit_mixture.select_mixture",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.endswith(_SLOW_EXAMPLES):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace, tmp_path, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        import tbfa_jax as tbfa
        from tests.helpers import TRUTH, B, fit_of_b

        monkeypatch.chdir(tmp_path)
        doctest_namespace.update(
            jax=jax,
            jnp=jax.numpy,
            tbfa=tbfa,
            params=TRUTH,
            x=jax.numpy.asarray(B),
            result=fit_of_b(),
        )


@pytest.fixture
def compilations():
    """A list that gains an item whenever JAX lowers a program, cached on disk or not."""
    events = []

    def listen(event, _seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _room_for_more_programs():
    """Linux limits the memory mappings. The package drops its own programs, but not the tests'."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
