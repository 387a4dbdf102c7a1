"""Batches on an accelerator's path, executed by the CPU: narrowing, gathering and memory."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.fitting.padding import with_rounded_size
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.tensor import with_blocks_added
from tbfa_jax.replicates.runner import Engine
from tbfa_jax.runtime import gathering, memory, programs
from tbfa_jax.runtime.batching import narrowing_loop
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import ACCELERATOR, lane_by_lane, on_path
from tbfa_jax.runtime.unstable import opened
from tests.helpers import RANKS, B, close


def test_a_batch_goes_on_with_only_its_unfinished_replicates():
    lengths, widths = np.random.default_rng(0).integers(4, size=2048), []
    lengths[:100], lengths[:5] = 20, 300

    def count_up(length, increment):
        def seen(counts):
            widths.append(counts.size)
            return counts

        def step(state):
            count = jax.pure_callback(seen, state[0], state[0], vmap_method="expand_dims")
            return count + 1, state[1] + increment

        return narrowing_loop(lambda state: state[0] < length, step, (np.int32(0), 0.0))[1]

    with on_path(ACCELERATOR):
        batch = jax.vmap(count_up, (0, None))
        np.testing.assert_array_equal(jax.jit(batch)(lengths, 0.5), lengths / 2)
        assert widths == [2048] * 3 + [256] * 17 + [32] * 280
        nested = jax.vmap(batch, (None, 0))(lengths, np.array([1.0, 2.0]))
        np.testing.assert_array_equal(nested, [lengths, 2 * lengths])
        assert count_up(7, 1.0) == 7


@gathering.gathered(1)
@compiled("power")
def _raised(power, value):
    return value**power


def test_jobs_share_batches_whatever_calls_they_make(monkeypatch):
    batches, batch = [], gathering._batch
    monkeypatch.setattr(
        gathering, "_batch", lambda *arguments: batches.append(1) or batch(*arguments)
    )

    def job(item):
        if item < 0:
            raise ValueError("no such item")
        square = _raised(2, float(item))
        return _raised(3, square) if item % 2 else square

    with on_path(ACCELERATOR):
        results = list(gathering.side_by_side(job, range(70), B))
        assert results == [k**6 if k % 2 else k**2 for k in range(70)] and len(batches) == 4
        with pytest.raises(ValueError, match="no such item"):
            list(gathering.side_by_side(job, [1, -1, 2], B))
        with pytest.raises(TypeError):  # from the batch itself
            list(gathering.side_by_side(lambda k: _raised(None, k), [1.0, 2.0], B))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rotation of row jumps")
def test_a_search_and_its_resamples_are_the_same_in_batches(monkeypatch):
    def analysis():
        return tbfa.analyze(B, candidates=[[1, 2], [1]], kind="sandwich").bootstrap(0, 6)

    monkeypatch.setattr(gathering, "_MOST_JOBS", 8)
    expected = analysis()
    with on_path(ACCELERATOR):
        batched = analysis()
    assert batched.ranks == expected.ranks == RANKS
    close(batched.selection.table["bic"], expected.selection.table["bic"], 1e-8)
    close(batched.resamples.loadings, expected.resamples.loadings, 1e-3)


@pytest.mark.slow
def test_random_starts_are_the_same_in_a_batch():
    expected = tbfa.fit(B, (1, 1), n_starts=3, tol=1e-9)
    with on_path(ACCELERATOR):
        batched = tbfa.fit(B, (1, 1), n_starts=3, tol=1e-9)
    close((batched.params, batched.bic), (expected.params, expected.bic), 1e-5)


def test_blocks_are_added_without_atomic_additions():
    rng = np.random.default_rng(0)
    index, blocks, expected = rng.integers(5, size=(9, 3)), rng.normal(size=(9, 3, 3)), np.eye(5)
    np.add.at(expected, (index[:, :, None], index[:, None, :]), blocks)
    with on_path(ACCELERATOR):  # the last row is padding
        close(with_blocks_added(jnp.eye(4), index, blocks), expected[:4, :4], 1e-14)
        assert "scatter" not in str(jax.make_jaxpr(with_blocks_added)(jnp.eye(4), index, blocks))


def test_a_cards_memory_is_judged_by_the_card(monkeypatch):
    card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 64e9})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    monkeypatch.setattr(memory, "_host_limit", lambda: 8e9)
    memory.require_bytes("A job", 30e9, on_host=False)
    for size, on_host in ((30e9, True), (70e9, False)):
        with pytest.raises(memory.TooLargeError):
            memory.require_bytes("A job", size, on_host)
    assert Engine(None, on_cpu=False).size(None, 90_000, 500 * 25) == 18_000


def test_near_sample_sizes_share_a_program_on_an_accelerator():
    x = np.random.default_rng(0).normal(size=(2000, 40, 40))
    with on_path(ACCELERATOR):
        padded = [with_rounded_size(make_problem(x[:n], (1, 1))[1]) for n in (1990, 1995, 2000)]
    assert len({problem.x.shape for problem in padded}) == 1


def test_dropping_programs_asks_for_no_cpu(monkeypatch):
    monkeypatch.setattr(programs, "cpu_options", lambda: pytest.fail("The CPU was asked for."))
    held = programs.Programs(lambda path, fixed, traced: traced + 1, once=False)
    assert held.run(ACCELERATOR, (), 1.0, on_cpu=False) == 2
    held.forget()
    assert not held.records


def test_a_derivative_that_was_first_traced_for_a_cpu_has_no_loop_on_a_card():
    stack = np.tile(np.eye(3), (5, 1, 1))
    traced = jax.make_jaxpr(inverse_root)(stack[0])  # as a model's function is, once for both

    def through_the_trace(matrix):
        return jax.jvp(lambda a: jax.core.eval_jaxpr(*opened(traced), a)[0], (matrix,), (matrix,))[
            1
        ]

    batch = jax.jit(jax.vmap(lane_by_lane(through_the_trace))).trace(stack)
    assert "while" not in batch.lower(lowering_platforms=("cuda",)).as_text()
