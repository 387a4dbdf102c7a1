"""The cells of an experiment."""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import Mode, Params

RESERVED = ("method", "replicate", "failure", "output")  # columns of the results


class Cell(NamedTuple):
    values: dict[str, Any]  # as the generator gets them
    labels: dict[str, Any]  # as tables show them: numbers, booleans or text

    @property
    def name(self) -> str:
        return cell_name(self.labels)


def cell_name(labels: Mapping[str, Any]) -> str:
    """It does not depend on the order of the conditions, nor on the other cells."""
    return json.dumps(dict(labels), sort_keys=True, ensure_ascii=False)


def is_data(value: Any) -> bool:
    """Whether a value is made of numbers, text, arrays and parameters, which a file can hold."""
    if type(value) is dict:
        return all(isinstance(key, str) and is_data(item) for key, item in value.items())
    if type(value) in (tuple, list, Params, Mode, ExtendedParams):
        return all(map(is_data, value))
    if isinstance(value, np.ndarray | np.generic | Array):
        return getattr(value.dtype, "kind", "O") in "biufU"
    return value is None or isinstance(value, str | int | float)


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _label(value: Any, condition: str) -> Any:
    if isinstance(value, str | int | float):
        return value
    if value is None or (type(value) in (tuple, list) and all(map(np.isscalar, value))):
        return str(value and tuple(map(_plain, value)))
    if getattr(value, "__name__", "<").isidentifier():
        return value.__name__
    raise ValueError(
        f"A table cannot show a {type(value).__name__} as the condition {condition!r}. Name its "
        f"values, as in {{{condition!r}: {{'weak': ..., 'strong': ...}}}}, or look them up by a "
        "word in the generator."
    )


def _levels(condition: str, values: Any) -> list[tuple[Any, Any]]:
    """Each value with its label."""
    if isinstance(values, Mapping):
        return [(_plain(value), _label(label, condition)) for label, value in values.items()]
    one = isinstance(values, str) or not isinstance(values, Iterable) or hasattr(values, "_fields")
    values = list(map(_plain, [values] if one else values))
    if any(isinstance(value, float) for value in values):  # as the 0 of [0, 0.1]
        values = [float(value) if type(value) is int else value for value in values]
    return [(value, _label(value, condition)) for value in values]


def as_cells(design: Any) -> list[Cell]:
    """From a mapping of values to cross, a list of cells, or a data frame with a line for each."""
    if hasattr(design, "to_dict"):
        design = design.to_dict("records")
    rows: Iterable[Any]
    if isinstance(design, Mapping):
        names, rows = list(design), itertools.product(*itertools.starmap(_levels, design.items()))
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
    cells = [
        Cell(*({name: pair[k] for name, pair in zip(names, row, strict=True)} for k in (0, 1)))
        for row in rows
    ]
    if not cells or len({cell.name for cell in cells}) < len(cells):
        raise ValueError("The design needs at least one cell, and no cell twice.")
    return cells
