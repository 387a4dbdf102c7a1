"""The cells of an experiment, and the samples of each.

A design has conditions, such as n and ν, and a cell is one combination of their values. A cell's
samples come from the user's generator as a compiled program, or else from ordinary calls of it.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.replicates.runner import Engine
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree

RESERVED = ("method", "replicate", "failure", "output")  # columns of the results
Conditions = Mapping[str, Any]  # of one cell, by name; a value is whatever the generator takes
Label = str | int | float


class Cell(NamedTuple):
    """One combination of the conditions."""

    values: dict[str, Any]  # as the generator gets them
    labels: dict[str, Any]  # as tables show them: numbers, booleans or text

    @property
    def name(self) -> str:
        """The cell's name in a checkpoint, whatever the order of conditions and the other cells."""
        return json.dumps(self.labels, sort_keys=True, ensure_ascii=False)


def is_data(value: Any) -> bool:
    """Return whether a value is made of numbers, text, arrays and parameters, as files are."""
    if type(value) is dict:
        return all(isinstance(key, str) and is_data(item) for key, item in value.items())
    if type(value) in (tuple, list, Params, Mode, ExtendedParams):
        return all(map(is_data, value))
    if isinstance(value, np.ndarray | np.generic | Array):
        return getattr(value.dtype, "kind", "O") in "biufU"
    return value is None or isinstance(value, str | int | float)


def _plain(value: Any) -> Any:
    """Return a scalar of NumPy or JAX as one of Python, and anything else as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def _label(value: Any, condition: str) -> Label:
    """Return what tables show for a value of a condition."""
    if isinstance(value, str | int | float):
        return value
    if value is None or (type(value) in (tuple, list) and all(map(np.isscalar, value))):
        return str(tuple(map(_plain, value)) if value else value)
    if getattr(value, "__name__", "").isidentifier():  # a function or a class, but no lambda
        return value.__name__
    raise ValueError(
        f"A table cannot show a {type(value).__name__} as the condition {condition!r}. Name its "
        f"values, as in {{{condition!r}: {{'weak': ..., 'strong': ...}}}}, or look them up by a "
        "word in the generator."
    )


def _levels(condition: str, values: Any) -> list[tuple[object, Label]]:
    """Return each value of a condition with its label. The user may give one, several or a map."""
    if isinstance(values, Mapping):
        return [(_plain(value), _label(label, condition)) for label, value in values.items()]
    is_named_tuple = hasattr(values, "_fields")  # such as `Params`
    is_single = isinstance(values, str) or not isinstance(values, Iterable) or is_named_tuple
    values = [_plain(value) for value in ([values] if is_single else values)]
    if any(isinstance(value, float) for value in values):  # as the 0 of [0, 0.1]
        values = [float(value) if type(value) is int else value for value in values]
    return [(value, _label(value, condition)) for value in values]


def as_cells(design: Any) -> list[Cell]:
    """Return the cells of a mapping of values to cross, a list of cells, or a frame of them."""
    if hasattr(design, "to_dict"):
        design = design.to_dict("records")
    rows: Iterable[tuple[tuple[object, Label], ...]]  # a value and a label for each condition
    if isinstance(design, Mapping):
        names = list(design)
        rows = itertools.product(*(_levels(name, values) for name, values in design.items()))
    elif isinstance(design, list | tuple) and all(isinstance(cell, Mapping) for cell in design):
        names = list(design[0]) if design else []
        if any(set(cell) != set(names) for cell in design):
            raise ValueError(f"Every cell of the design needs the same conditions: {names}.")
        columns = [_levels(name, [cell[name] for cell in design]) for name in names]
        rows = zip(*columns, strict=True) if names else [()] * len(design)
    else:
        raise ValueError("design must map conditions to their values, or be a list of cells.")
    if bad := [name for name in names if not isinstance(name, str) or name in RESERVED]:
        raise ValueError(f"A condition needs a name of text other than {RESERVED}, not {bad[0]!r}.")
    cells = []
    for row in rows:
        values = {name: value for name, (value, _) in zip(names, row, strict=True)}
        labels = {name: label for name, (_, label) in zip(names, row, strict=True)}
        cells.append(Cell(values, labels))
    if not cells or len({cell.name for cell in cells}) < len(cells):
        raise ValueError("The design needs at least one cell, and no cell twice.")
    return cells


def _signature(sample: PyTree) -> Array:
    """Return two sums over a sample, by which a changed generator and identical replicates show."""
    leaves = [
        leaf
        for leaf in jax.tree.leaves(sample)
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
    ]
    values = jnp.concatenate([jnp.ravel(leaf).real.astype(float) for leaf in leaves])
    values = jnp.nan_to_num(values, posinf=1, neginf=-1)
    values = jnp.sign(values) * jnp.sqrt(jnp.abs(values))  # so that no outlier hides the rest
    return jnp.stack([values.sum(), values @ jnp.linspace(-1, 1, len(values), dtype=values.dtype)])


def _as_sample(result: PyTree) -> PyTree:
    if not jax.tree.leaves(result):
        raise ValueError("generate must return a sample: an array, or a pytree of them.")
    return jax.tree.map(jnp.asarray, result)


def _types(sample: PyTree) -> PyTree:
    """Return the shape and dtype of each array of a sample."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), sample)


class Sampler(NamedTuple):
    """The source of one cell's samples: the generator, with the cell's conditions."""

    generate: Callable[..., PyTree]
    cell: Cell
    key: Array
    engine: Engine
    program: Closure | None = None  # None if the generator is called for each replicate
    floats: dict[str, float] | None = None  # the conditions that are the program's arguments

    def traced(self) -> "Sampler":
        """Return the sampler with a program, unless the generator cannot be traced repeatably."""

        def draw(key: Array, floats: dict[str, Array]) -> tuple[PyTree, Array]:
            sample = _as_sample(self.generate(key, **self.cell.values | floats))
            return sample, _signature(sample)

        # As arguments, floats let cells share one program. But a float may decide a shape or a
        # branch, so the second attempt keeps them all static.
        all_floats = {
            name: value for name, value in self.cell.values.items() if isinstance(value, float)
        }
        attempts = [all_floats, {}] if all_floats else [{}]
        for floats in attempts:
            try:
                program = self.engine.repeatable_trace(draw, self.key, floats)
            except Exception:  # a true error shows again in an ordinary call
                continue
            return self._replace(program=program, floats=floats)
        return self

    def ordinary(self, replicate: int) -> PyTree:
        """Return the sample of an ordinary call."""
        key = jax.random.fold_in(self.key, replicate)
        return _as_sample(self.generate(key, **self.cell.values))

    def sample_type(self) -> PyTree:
        """Return the shape and dtype of each array of a sample."""
        return _types(self.ordinary(0)) if self.program is None else self.program.result[0]

    def batch(self, start: int, size: int) -> tuple[PyTree, np.ndarray]:
        """Return these replicates' samples along a leading axis, and their signatures."""
        if self.program is not None:
            keys = self.engine.keys(self.key, start, size)
            samples, signatures = self.engine.run(self.program, keys, self.floats)
            return samples, np.asarray(signatures)
        drawn = [self.ordinary(number) for number in range(start, start + size)]
        if any(_types(sample) != _types(drawn[0]) for sample in drawn):
            raise ValueError(f"The samples of the cell {self.cell.name} differ in their shapes.")
        samples = jax.tree.map(lambda *leaves: jnp.stack(leaves), *drawn)
        signatures = self.engine.run(self.engine.trace(_signature, drawn[0]), samples)
        return samples, np.asarray(signatures)


def count_values(sample: PyTree) -> int:
    """Return the number of values in all the arrays of a sample."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(sample))
