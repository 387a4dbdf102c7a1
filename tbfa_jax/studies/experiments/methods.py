"""A user's method as a program, or else on the host, and its outputs by name."""

import collections
import copy
import enum
import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.data.messages import Noting
from tbfa_jax.replicates.checkpoint import CHECKED
from tbfa_jax.replicates.runner import Engine
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.programs import interpreting
from tbfa_jax.runtime.statuses import (
    STATUS_MARK,
    call_with_marks,
    watching_all_statuses,
    watching_statuses,
)
from tbfa_jax.runtime.trees import layout_of_tree, take
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.experiments.records import Record, joined

Method = Callable[[Any], Any]
_LONGEST_CAUSE = 200  # characters


class OnHost(enum.Enum):
    """The arrays that a method gets if it is called for each replicate."""

    WITH_NUMPY = enum.auto()  # JAX cannot trace it
    WITH_JAX = enum.auto()  # JAX can, but the program would not do what a call does


def _named(result: Any) -> dict[str, Any]:
    """Any pytree, with each array under its path. A mapping keeps its order."""
    if isinstance(result, Mapping):
        result = collections.OrderedDict((str(name), own) for name, own in result.items())
    paths = layout_of_tree(result, "value").paths
    pairs = zip(paths, jax.tree.leaves(result), strict=True)
    is_fit = not isinstance(result, Mapping)  # whose trace is long, and no result
    return {path: own for path, own in pairs if not (is_fit and path.rsplit(".", 1)[-1] == "trace")}


def _outputs(method: Method, sample: Any) -> dict[str, Any]:
    if not (outputs := _named(method(sample))):
        raise ValueError("A method must return a mapping of named arrays, and not nothing.")
    return outputs


def _first_failure(statuses: list[Any], xp: ModuleType) -> Any:
    """Return the first status that is not zero, or zero. One that is no whole number is −1."""
    every = xp.concatenate(
        [xp.ravel(xp.asarray(status)).astype(float) for status in (*statuses, 0)]
    )
    first = every[(every != 0).argmax()]
    return xp.where(first == xp.round(first), first, -1).astype(int)


def as_program(method: Method, engine: Engine, sample: Any) -> Closure | OnHost:
    """Return the method with the status that counts: its own output, or that of its fits.

    A method without such a program runs on the host, where any true error in it shows again.
    """

    def outputs_of(sample: Any) -> dict[str, Any]:
        pairs = _outputs(method, sample).items()
        return collections.OrderedDict((name, jnp.asarray(values)) for name, values in pairs)

    def with_status(function: Closure, sample: Any) -> Any:
        if "status" in function.result:
            outputs = function(sample)
            return outputs, _first_failure([outputs["status"]], jnp)
        outputs, statuses = call_with_marks(function, STATUS_MARK, sample)
        return outputs, _first_failure(statuses, jnp)

    try:
        function = engine.repeatable_trace(outputs_of, sample)
    except Exception:  # another library may turn JAX's complaint into anything
        return OnHost.WITH_NUMPY
    if function is None:
        return OnHost.WITH_JAX
    try:
        return engine.trace(functools.partial(with_status, function), sample)
    except NotImplementedError:  # a fit within a loop or a branch
        return OnHost.WITH_JAX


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


def _run_once(method: Method, sample: Any, watch: Callable[[], Any]) -> Record:
    try:
        with Noting([], quiet=True), watch() as statuses:  # a fit's warning becomes its status
            arrays = {name: np.array(a)[None] for name, a in _outputs(method, sample).items()}
        if odd := [name for name, values in arrays.items() if values.dtype.kind not in "biufU"]:
            raise ValueError(f"The output {odd[0]!r} is neither real numbers nor text.")
        status = _first_failure([arrays["status"]] if "status" in arrays else statuses, np)
        return _with_causes(arrays, status[None])
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return Record({}, np.array([cause[:_LONGEST_CAUSE]]))


def run_on_host(method: Method, way: OnHost, samples: Any, lanes: range) -> Record:
    """Call the method for each replicate, on a copy, so that a change in it harms no other."""
    samples = jax.device_get(samples)
    copy_of = copy.copy if way is OnHost.WITH_NUMPY else jax.device_put
    each = (jax.tree.map(copy_of, take(samples, lane)) for lane in lanes)
    return joined([_run_once(method, sample, watching_all_statuses) for sample in each])


def keeps_to_ordinary_calls(method: Method, traced: Record, samples: Any) -> bool:
    """Whether ordinary calls give the first results of the program that did not fail.

    They do not if the method has caught JAX's complaint about a traced array, and fallen back.
    """
    good = np.flatnonzero(traced.failures == "")
    samples, lanes = jax.device_get(samples), (good if len(good) else [0])[:CHECKED]
    with interpreting():
        each = (jax.device_put(take(samples, lane)) for lane in lanes)
        ordinary = joined([_run_once(method, sample, watching_statuses) for sample in each])
    return not (traced.part(good) if len(good) else traced).differences(ordinary)
