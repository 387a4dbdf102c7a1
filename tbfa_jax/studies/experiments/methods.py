"""A user's method as a program, or else on the host, and its outputs by name."""

import collections
import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.data.messages import Noting
from tbfa_jax.estimation.watching import watching_statuses
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import take
from tbfa_jax.runtime.vectors import layout_of_tree
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.experiments.records import Record, joined
from tbfa_jax.studies.runner import Engine

Method = Callable[[Any], Any]
_LONGEST_CAUSE = 200  # characters


def _named(result: Any) -> dict[str, Any]:
    """Any pytree, with each array under its path. A mapping keeps its order."""
    if isinstance(result, Mapping):
        result = collections.OrderedDict((str(name), own) for name, own in result.items())
    paths = layout_of_tree(result, "value").paths
    pairs = zip(paths, jax.tree.leaves(result), strict=True)
    is_fit = not isinstance(result, Mapping)  # whose trace is long, and no result
    return {path: own for path, own in pairs if not (is_fit and path.rsplit(".", 1)[-1] == "trace")}


def _outputs(method: Method, sample: Any) -> tuple[dict[str, Any], list[Any]]:
    """The outputs, and the statuses that count: the method's own, or those of its fits."""
    with watching_statuses() as statuses:
        outputs = _named(method(sample))
    if not outputs:
        raise ValueError("A method must return a mapping of named arrays, and not nothing.")
    return outputs, [outputs["status"]] if "status" in outputs else statuses


def as_program(method: Method, engine: Engine, sample: Any) -> Closure | None:
    """None for a method that JAX cannot trace. Any true error in it shows again on the host."""

    def traced(sample: Any) -> Any:
        outputs, statuses = _outputs(method, sample)
        worst = jnp.stack([jnp.max(own).astype(int) for own in (0, *statuses)]).max()
        return collections.OrderedDict(
            (name, jnp.asarray(own)) for name, own in outputs.items()
        ), worst

    try:
        program = engine.trace(traced, sample)
    except Exception:  # another library may turn JAX's complaint into anything
        return None
    return program if program.reads_arguments else None  # it may have caught that complaint


def _with_causes(outputs: dict[str, np.ndarray], statuses: np.ndarray) -> Record:
    words = {status.value: status.name for status in Status} | {0: ""}
    causes = np.array([words.get(status, f"status {status}") for status in statuses.tolist()])
    floats = [
        own.reshape(len(own), -1) for own in outputs.values() if own.dtype.kind == "f" and own.size
    ]
    if floats:
        causes = np.where((causes == "") & np.isnan(np.hstack(floats)).all(1), "NaN", causes)
    return Record(outputs, causes)


def run_program(program: Closure, engine: Engine, samples: Any) -> Record:
    outputs, statuses = engine.run(program, samples)
    return _with_causes(
        {name: np.asarray(own) for name, own in outputs.items()}, np.asarray(statuses)
    )


def _run_once(method: Method, sample: Any) -> Record:
    try:
        with Noting([], quiet=True):  # a fit's warning becomes its status
            outputs, statuses = _outputs(method, sample)
        arrays = {name: np.array(own)[None] for name, own in outputs.items()}
        if odd := [name for name, own in arrays.items() if own.dtype.kind not in "biufU"]:
            raise ValueError(f"The output {odd[0]!r} is neither real numbers nor text.")
        return _with_causes(
            arrays, np.array([max((int(np.max(own)) for own in statuses), default=0)])
        )
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return Record({}, np.array([cause[:_LONGEST_CAUSE]]))


def run_on_host(method: Method, samples: Any, lanes: range) -> Record:
    """Each replicate gets a copy in NumPy, so that a method that changes it harms no other."""
    samples = jax.device_get(samples)
    return joined(
        [_run_once(method, jax.tree.map(copy.copy, take(samples, lane))) for lane in lanes]
    )
