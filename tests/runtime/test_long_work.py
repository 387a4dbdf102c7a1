"""Long-lived processes and long jobs: memory mappings, Ctrl-C, progress and refusals."""

import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.runtime import memory, programs, progress
from tbfa_jax.runtime.compiling import compiled
from tests.helpers import TRUTH, B, run, run_python

on_linux = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="The limit is Linux's.")

MANY_SHAPES = """
import jax, numpy as np, tbfa_jax as tbfa
from tbfa_jax.runtime import programs
from tests.helpers import TRUTH, B

def mappings():
    return open("/proc/self/maps").read().count("\\n")

traces = []
users_program = jax.jit(lambda x: traces.append(None) or tbfa.log_prob(TRUTH, x))
first, counts = users_program(B), []
tbfa.log_prob(TRUTH, B[:1])
start = mappings()
tbfa.log_prob(TRUTH, B[:2])
per_program = mappings() - start
limit = 8 * per_program
programs.free_mappings = lambda: 1 - (mappings() - start) / limit
for n in range(3, 19):
    tbfa.log_prob(TRUTH, B[:n])
    counts.append(mappings() - start)
assert per_program > 0 and max(counts) < limit, (per_program, counts)
assert (users_program(B) == first).all() and len(traces) == 1
"""


@pytest.mark.slow
@on_linux
def test_ever_new_shapes_drop_our_programs_and_not_the_users():
    run_python(MANY_SHAPES, JAX_ENABLE_COMPILATION_CACHE="0")


ENDLESS = """
import os, signal, threading, jax, jax.numpy as jnp, numpy as np
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.threads import in_threads

spin = compiled()(lambda a: jax.lax.while_loop(lambda b: b.sum() > 0, jnp.cos, a))
spin(-np.ones((300, 300)))
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", ["spin(np.ones((300, 301)))", "list(in_threads(spin, np.ones((9, 300, 301)), True))"]
)
def test_ctrl_c_ends_a_program_that_would_never_end(call):
    done = run_python(ENDLESS + call, check=False)
    assert done.returncode and "KeyboardInterrupt" in done.stderr


def test_long_work_shows_itself_unless_that_is_refused():
    script = """
import time
from tbfa_jax.runtime import progress
progress._HEARTBEAT_SECONDS = 0.01
for show, name in ((False, "hidden"), (None, "shown")):
    with progress.unless_refused(show), progress.heartbeat(name):
        time.sleep(0.5)
"""
    printed = run_python(script).stderr
    assert "tbfa: shown" in printed and "hidden" not in printed


def test_a_program_that_cannot_fit_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(memory, "_host_limit", lambda: 1e9)
    with pytest.raises(
        memory.TooLargeError, match=r"needs 80\.0 GB, and this process may use 1\.0"
    ):
        compiled()(lambda a: jnp.outer(a, a))(np.ones(10**5))


@on_linux
def test_the_limit_is_that_of_the_process():
    script = """
import resource, jax
from tbfa_jax.runtime.memory import _host_limit
before = _host_limit()
reserved = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (reserved + 10**9, resource.RLIM_INFINITY))
assert 0.8e9 < _host_limit() < 1.1e9 < before
"""
    run_python(script)


def test_a_first_call_compiles_once():
    # The `compilations` fixture counts lowerings, and would miss one that is compiled twice.
    counts = []

    def count(event, *_, **__):
        counts.append(event.endswith("backend_compile_duration"))

    programs.cpu_options()
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        compiled()(lambda a: a.T @ a)(B[0])
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert sum(counts) == 1


@pytest.mark.slow
def test_the_command_replaces_a_program_that_was_cut_short(tmp_path):
    np.save(tmp_path / "x.npy", B[:, 0])
    script = (
        "import os, sys; del os.environ['JAX_COMPILATION_CACHE_DIR']; "
        "from tbfa_jax.cli.main import main; sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", script, "fit", tmp_path / "x.npy", "--ranks", "1"]
    first = run(command, XDG_CACHE_HOME=str(tmp_path))
    (entry,) = (tmp_path / "tbfa_jax").glob("jit_solve-*-cache")
    size = entry.write_bytes(entry.read_bytes()[:1000])
    again = run(command, XDG_CACHE_HOME=str(tmp_path))
    assert again.stdout == first.stdout and "cache" not in again.stderr
    assert entry.stat().st_size > 2 * size


def test_one_missing_cell_needs_no_matrix_of_all_cells():
    x = jax.ShapeDtypeStruct((2, 64, 256), float)
    modes = tuple(tbfa.Mode(np.ones((d, 1)), np.ones(d)) for d in x.shape[1:])
    params = TRUTH._replace(mean=np.zeros(x.shape[1:]), modes=modes)
    errors = jax.jit(lambda x: tbfa.standard_errors(params, 2, "sandwich", x, max_missing=1))
    assert "16384x16384" not in errors.lower(x).as_text()


@pytest.fixture
def clock(monkeypatch):
    """The time in seconds that progress bars see, which a test sets as `clock.now`."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 5.0)  # conftest.py puts it out of reach
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr("tqdm.std.time", lambda: clock.now)
    return clock


def test_the_time_left_does_not_count_the_compiling(clock, capsys):
    bar = progress.Progress("fits", 10, True)
    for clock.now, done in ((100, 1), (110, 3), (200, 10)):
        bar.update(done)
    printed = capsys.readouterr().err
    first, second, *_, final = printed.strip().split("\r")
    assert first.startswith("1/10 fits") and first.endswith("? left")
    assert second.startswith("3/10 fits") and second.endswith("00:35 left")
    assert final.startswith("10/10 fits") and printed.endswith("\n")


@pytest.mark.parametrize("total", [10, None])
@pytest.mark.parametrize("show", [None, False])
def test_a_bar_appears_after_five_seconds_unless_it_is_refused(show, total, clock, capsys):
    bar = progress.Progress("fits", total, show)
    clock.now = 4.9
    bar.update(1)
    assert not capsys.readouterr().err
    clock.now = 5.1
    bar.update(2)
    del bar  # which ends its line
    printed = capsys.readouterr().err
    if show is False:
        assert not printed
    else:
        assert ("2/10 fits" if total else "2 fits") in printed and printed.endswith("\n")
