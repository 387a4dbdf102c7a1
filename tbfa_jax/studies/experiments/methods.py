"""Run a user's method on a batch of samples, and record its outputs and its failures.

A method runs as a compiled program if it can. Otherwise it runs on the host, which is to say that
Python calls it for each replicate.
"""

import collections
import copy
import enum
import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.numerics.backends import Tensor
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
from tbfa_jax.runtime.trees import PyTree, layout_of_tree, take
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.experiments.records import Record, joined

Method = Callable[[PyTree], PyTree]  # from a sample to its outputs
_LONGEST_CAUSE = 200  # characters


class OnHost(enum.Enum):
    """The arrays that a method gets if it is called for each replicate."""

    WITH_NUMPY = enum.auto()  # JAX cannot trace it
    WITH_JAX = enum.auto()  # JAX can, but the program would not do what a call does


def _named(result: PyTree) -> dict[str, Tensor]:
    """Return each array of a pytree under its path. A mapping keeps its order."""
    is_mapping = isinstance(result, Mapping)
    if is_mapping:  # JAX would sort the keys of a plain dict
        result = collections.OrderedDict((str(name), value) for name, value in result.items())
    paths = layout_of_tree(result, "value").paths
    named = dict(zip(paths, jax.tree.leaves(result), strict=True))
    if is_mapping:
        return named
    # A method may return a whole fit, whose trace of the log-likelihood is long and is no result.
    return {path: leaf for path, leaf in named.items() if path.rsplit(".", 1)[-1] != "trace"}


def _outputs(method: Method, sample: PyTree) -> dict[str, Tensor]:
    if not (outputs := _named(method(sample))):
        raise ValueError("A method must return a mapping of named arrays, and not nothing.")
    return outputs


def _first_failure(statuses: list[Tensor], xp: ModuleType) -> Tensor:
    """Return the first status that is not zero, or zero. One that is no whole number gives −1.

    `xp` is `numpy` or `jax.numpy`.
    """
    codes = xp.concatenate(
        [xp.ravel(xp.asarray(status)).astype(float) for status in (*statuses, 0)]
    )
    first = codes[(codes != 0).argmax()]
    return xp.where(first == xp.round(first), first, -1).astype(int)


def as_program(method: Method, engine: Engine, sample: PyTree) -> Closure | OnHost:
    """Return a program that gives the method's outputs and a status, or else how to call it.

    The status is the output of that name, or else that of the first fit within it that failed.
    A method without such a program runs on the host, where any true error in it shows again.
    """

    def outputs_of(sample: PyTree) -> dict[str, Array]:
        pairs = _outputs(method, sample).items()
        return collections.OrderedDict((name, jnp.asarray(values)) for name, values in pairs)

    def with_status(function: Closure, sample: PyTree) -> tuple[dict[str, Array], Array]:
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
    """Return a record in which a replicate fails by its status, or by giving only NaN."""
    words = {status.value: status.name for status in Status} | {0: ""}
    causes = np.array([words.get(status, f"status {status}") for status in statuses.tolist()])
    floats = [
        values.reshape(len(values), -1)
        for values in outputs.values()
        if values.dtype.kind == "f" and values.size
    ]
    if floats:
        causes = np.where((causes == "") & np.isnan(np.hstack(floats)).all(1), "NaN", causes)
    return Record(outputs, causes)


def run_program(program: Closure, engine: Engine, samples: PyTree) -> Record:
    """Return the record of a compiled method on samples with a leading axis of replicates."""
    outputs, statuses = engine.run(program, samples)
    arrays = {name: np.asarray(values) for name, values in outputs.items()}
    return _with_causes(arrays, np.asarray(statuses))


def _run_once(
    method: Method, sample: PyTree, watch: Callable[[], AbstractContextManager[list[Array]]]
) -> Record:
    """Return the record of one ordinary call, in which `watch` collects the fits' statuses."""
    try:
        with (
            CollectedWarnings([], quiet=True),
            watch() as statuses,
        ):  # a fit's warning becomes its status
            outputs = _outputs(method, sample)
            arrays = {name: np.array(value)[None] for name, value in outputs.items()}
        if odd := [name for name, values in arrays.items() if values.dtype.kind not in "biufU"]:
            raise ValueError(f"The output {odd[0]!r} is neither real numbers nor text.")
        status = _first_failure([arrays["status"]] if "status" in arrays else statuses, np)
        return _with_causes(arrays, status[None])
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return Record({}, np.array([cause[:_LONGEST_CAUSE]]))


def run_on_host(method: Method, way: OnHost, samples: PyTree, lanes: range) -> Record:
    """Call the method for each replicate, on a copy, so that a change in it harms no other."""
    samples = jax.device_get(samples)
    copy_of = copy.copy if way is OnHost.WITH_NUMPY else jax.device_put
    copies = (jax.tree.map(copy_of, take(samples, lane)) for lane in lanes)
    return joined([_run_once(method, sample, watching_all_statuses) for sample in copies])


def keeps_to_ordinary_calls(method: Method, traced: Record, samples: PyTree) -> bool:
    """Return whether ordinary calls repeat the first replicates in which the program succeeded.

    They do not if the method has caught JAX's complaint about a traced array, and fallen back.
    """
    succeeded = np.flatnonzero(traced.failures == "")
    if len(succeeded):
        lanes, expected = succeeded[:CHECKED].tolist(), traced.part(succeeded)
    else:  # an ordinary call must then fail too
        lanes, expected = [0], traced
    samples = jax.device_get(samples)
    with interpreting():
        copies = (jax.device_put(take(samples, lane)) for lane in lanes)
        ordinary = joined([_run_once(method, sample, watching_statuses) for sample in copies])
    return not expected.differences(ordinary)
