"""Pair weights, covariates and clusters with the observations that they belong to.

If both the data and the values have ids, they are paired by id. Otherwise they are paired by
position, with a warning or an error where their labels cast doubt on that. docs/data.md has the
rule as a table. `paired` applies it to one column, and `pairs_with_x` to a function's arguments.
"""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from tbfa_jax.data.arrays import is_null, quiet
from tbfa_jax.data.frames import columns_of, is_frame, is_series
from tbfa_jax.data.inputs import as_weights
from tbfa_jax.data.keys import Keys, comparable, counted, keys_of
from tbfa_jax.data.labelled import (
    LabelledArray,
    as_labelled,
    has_labels,
    labels_of,
    observation_keys,
    take_observations,
)
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.data.time_order import time_order

Function = TypeVar("Function", bound=Callable[..., Any])
_PER_OBSERVATION = (
    "covariates",
    "weights",
    "sampling_weights",
    "clusters",
    "init_labels",
    "inputs",
)
_TABLE_LIBRARIES = ("polars", "pyarrow")  # their columns have rows, but no index


def _keys_of_values(values: Any, keys: Keys) -> Keys | None:
    """Return the keys that a column of values carries, or None if it is a plain array.

    Of an index of several levels, only those count that the data's `keys` are named after.
    """
    if is_series(values):
        index, wanted = values.index, keys.name or ""
        names = [name for name in index.names if f" {name} " in f" {wanted} "]
        names.sort(key=lambda name: f" {wanted} ".index(f" {name} "))
        if index.nlevels > 1 and names and " ".join(map(str, names)) == wanted:
            index = index.to_frame(index=False).set_index(names).index
        return keys_of(index)
    if has_labels(values) and np.ndim(values) == 1:
        value_keys = observation_keys(values)
        return None if value_keys.origin == "invented" else value_keys
    if type(values).__module__.startswith(_TABLE_LIBRARIES):
        return Keys(counted(len(values)), "row numbers")
    return None


def _as_column(values: Any) -> np.ndarray:
    """Return the values as an array in which every kind of missing value is None or NaN."""
    # NumPy would turn a NaN in a list of words into the word "nan".
    array = np.array(values, object if isinstance(values, list | tuple) else None)
    if np.ma.is_masked(values):
        array = array.astype(object)
        array[values.mask] = None
    elif array.dtype == object and array.ndim == 1:
        array[[v is np.ma.masked or is_null(v) or v != v for v in array]] = None
    return quiet(array)


def is_absent(column: np.ndarray) -> np.ndarray:
    """Return the mask of missing values, (N,), of a column that `paired` returned."""
    if column.dtype == object:
        return np.array([value is None for value in column], bool)
    return column != column


def _by_id(
    column: np.ndarray, value_keys: Keys, keys: Keys, name: str, partial: bool
) -> np.ndarray:
    """Return the column's value for each of the data's `keys`, (N,).

    An id may have many lines, as in a long table, if those that have a value agree.
    """
    wanted, available = comparable(keys, value_keys)
    if wanted == available:
        return column
    line_of: dict[Hashable, int] = {}
    absent, needed = is_absent(column), set(wanted)
    for line, key in enumerate(available):
        if key not in line_of or absent[line_of[key]]:
            line_of[key] = line
        elif key in needed and not absent[line] and column[line] != column[line_of[key]]:
            first, second = column[[line_of[key], line]].tolist()
            raise ValueError(
                f"{name} must be the same throughout an observation, but {value_keys[line]!r} has "
                f"{first!r} and {second!r}."
            )
    lines = np.array([line_of.get(key, -1) for key in wanted])
    if not (lacking := lines < 0).any():
        return column[lines]
    if partial and not lacking.all():
        return np.where(lacking, np.array(None), column[lines].astype(object))
    raise ValueError(
        f"{name} lacks {quote_some(keys.take(np.flatnonzero(lacking)), 5)}. Its own ids are "
        f"{quote_some(value_keys, 3)}. Index it by the data's ids, or if its lines are in the "
        "data's order, pass values.to_numpy()."
    )


def _are_rising_numbers(keys: Keys) -> bool:
    return all(map(str.isdecimal, keys)) and all(
        int(a) < int(b) for a, b in itertools.pairwise(keys)
    )


def _are_consecutive(keys: Keys) -> bool:
    """Return whether the keys count the rows, from 0 as in pandas or from 1 as in R."""
    return keys in (counted(len(keys)), counted(len(keys), 1))


def _check_against_ids(row_numbers: Keys, keys: Keys, name: str) -> None:
    """Refuse, or warn of, pairing values that have only row numbers with data that have ids.

    Row numbers say nothing of whose the values are, so only the position can pair them.
    """
    key = keys.name or "id"
    advice = (
        f"Index it by the ids, as in frame.set_index({key!r}); if its index holds them already, "
        f"name it, as in frame.rename_axis({key!r})."
    )
    by_position = "If its lines are in the data's order, pass values.to_numpy()."
    if keys.origin == "sorted ids":
        raise ValueError(
            f"{name} has row numbers and no ids, but the reader has sorted the observations into "
            f"another order than their source's: {quote_some(keys, 3)}. {advice}"
        )
    if row_numbers == keys:
        return
    if len(row_numbers) != len(keys):
        raise ValueError(
            f"{name} has {len(row_numbers)} lines for {len(keys)} observations, and row numbers "
            f"are no ids. {advice}"
        )
    if not _are_rising_numbers(row_numbers) or set(row_numbers) == set(keys):
        raise ValueError(
            f"{name} has the row numbers {quote_some(row_numbers, 3)}, and the data have the ids "
            f"{quote_some(keys, 3)}, so the order is in doubt. {advice} {by_position}"
        )
    warn(f"{name} has no ids, so it is paired with the data by position. {advice} {by_position}")


def _check_against_row_numbers(value_keys: Keys, keys: Keys, name: str) -> None:
    """Refuse to pair by position if the two indexes show that lines were moved or removed."""
    if value_keys == keys or (value_keys.are_ids and set(value_keys).isdisjoint(keys)):
        return
    if len(value_keys) == len(keys) and _are_consecutive(keys):
        is_in_order = _are_rising_numbers if value_keys.are_ids else _are_consecutive
        if is_in_order(value_keys):
            return
    raise ValueError(
        f"{name} has the index {quote_some(value_keys, 3)}, and the data have the row numbers "
        f"{quote_some(keys, 3)}, so the order is in doubt. If both come from one frame, pass "
        "values.loc[data.index]. If the lines are in the data's order, pass values.to_numpy()."
    )


def paired(values: object, keys: Keys, name: str, *, partial: bool = False) -> np.ndarray:
    """Return a value for each observation, (N,): by id if both sides have ids, else by position.

    Args:
        values: A column of any library, a list or an array.
        keys: The keys of the observations, from `observation_keys`.
        name: What messages call the values.
        partial: Give None or NaN for an observation that has no value, in place of an error.
    """
    value_keys, column = _keys_of_values(values, keys), _as_column(values)
    if value_keys is None:
        if keys.origin == "sorted ids":
            warn(
                f"{name} is paired by position, but the reader has sorted the observations into "
                f"another order than their source's: {quote_some(keys, 3)}. Say whose the values "
                "are, with pandas.Series(values, pandas.Index(ids, name='id')); for values in the "
                "sorted order, the ids are data.labels[0]."
            )
    elif keys.are_ids and value_keys.are_ids:
        column = _by_id(column, value_keys, keys, name, partial)
    elif keys.are_ids:
        _check_against_ids(value_keys, keys, name)
    elif keys.origin == "row numbers":
        _check_against_row_numbers(value_keys, keys, name)
    if column.shape != (len(keys),):
        raise ValueError(
            f"{name} needs a value for each of {len(keys)} observations, not {column.shape}."
        )
    if not partial:
        require_all(column, keys, name)
    return column


def require_all(column: np.ndarray, keys: Keys, name: str, advice: str = "") -> None:
    """Raise a ValueError that names the first observation for which a paired column is missing."""
    if (absent := np.flatnonzero(is_absent(column))).size:
        more = f" and {absent.size - 1} more" * (absent.size > 1)
        first = keys[absent[0]]
        shown = repr(first) if keys.are_ids else first
        raise ValueError(f"{name} is missing for observation {shown}{more}.{advice}")


def as_cluster_numbers(clusters: np.ndarray | None) -> np.ndarray | None:
    """Number a paired column of clusters from 0, in order of appearance. None stays None."""
    if clusters is None:
        return None
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(cluster, len(numbers)) for cluster in clusters.tolist()])


def as_host_weights(weights: np.ndarray | None) -> np.ndarray | None:
    """Check a paired column of weights, and return it in NumPy's float64. None stays None."""
    if weights is None:
        return None
    with jax.enable_x64(True):
        return np.array(as_weights(weights, weights.shape, np.float64))


def table_columns(table: Any) -> list[tuple[Any, Any]]:
    """Return (name, column) for each column of a frame or a labelled matrix.

    Each column keeps the keys of the lines, so that it can be paired.
    """
    if is_frame(table):
        return columns_of(table)
    (dim, _), (_, names) = labels_of(table, None)
    lines = observation_keys(table)
    columns = (LabelledArray(column, (dim,), (lines,)) for column in np.asarray(table).T)
    return list(zip(names, columns, strict=True))


def marked_as_paired(x: Any) -> Any:
    """Return the same data, no longer marked as reordered by the reader.

    Call it once everything has been paired with them, so that no later step warns of the order.
    """
    if not isinstance(x, LabelledArray) or (keys := observation_keys(x)).origin != "sorted ids":
        return x
    return dataclasses.replace(x, labels=(Keys(keys, "ids", keys.name), *x.labels[1:]))


def _paired_argument(values: Any, keys: Keys, name: str) -> Any:
    """Pair a column or a table of them. A plain array, which may be traced, stays as it is."""
    if has_labels(values) and (is_frame(values) or np.ndim(values) == 2):
        names, columns = zip(*table_columns(values), strict=True)
        table = np.column_stack([paired(column, keys, name) for column in columns])
        lines = Keys(keys, "invented")  # they are in place, and serve only messages
        return LabelledArray(table, ("observation", name), (lines, tuple(map(str, names))))
    if _keys_of_values(values, keys) is not None:
        return paired(values, keys, name)
    if keys.origin == "sorted ids":
        paired(np.zeros(len(keys)), keys, name)  # for its warning: the values may be traced
    return values


def is_field(values: object) -> bool:
    """Return whether this is a plain sequence of numbers, which in a pytree is one array."""
    return isinstance(values, list | tuple) and bool(values) and all(map(np.isscalar, values))


def _is_keyed(values: object) -> bool:
    return has_labels(values) or is_series(values)


def _keys_of_data(x: Any) -> Keys:
    return keys_of(x.index) if is_series(x) else observation_keys(x)


def _map_arguments(
    function: Callable[[Any, str], Any], arguments: dict[str, Any], names: list[str]
) -> dict[str, Any]:
    """Return the arguments, with `function(array, name)` in place of each array of those named."""

    def mapped(name: str) -> Any:
        if name not in ("inputs", "x"):  # only those are pytrees
            return function(arguments[name], name)
        return jax.tree.map(lambda leaf: function(leaf, name), arguments[name], is_leaf=is_field)

    return arguments | {name: mapped(name) for name in names}


def paired_arguments(arguments: dict[str, Any], x_has_fields: bool = False) -> dict[str, Any]:
    """Return a call's arguments with the weights, covariates, inputs and clusters in x's order.

    Nothing changes unless `arguments["x"]` has labels. With `lags`, x and all of these are put in
    order of time. With `x_has_fields`, x may be a tuple or a dict of arrays, and the first that
    has labels sets the order of the others too.
    """
    x = arguments["x"]
    names = [name for name in _PER_OBSERVATION if arguments.get(name) is not None]
    x_has_fields = x_has_fields and isinstance(x, tuple | dict)
    if x_has_fields:
        x = next(filter(_is_keyed, jax.tree.leaves(x)), None)
        names.append("x")
    has_lags = arguments.get("lags") is not None
    if not _is_keyed(x) or not (names or has_lags):
        return arguments
    keys = _keys_of_data(x)

    def pair(values: Any, name: str) -> Any:
        return values if values is x else _paired_argument(values, keys, name)

    arguments = _map_arguments(pair, arguments, names)
    arguments["x"] = marked_as_paired(arguments["x"])
    if has_lags and (order := time_order(keys)) is not None:
        arguments = _map_arguments(lambda values, _: np.asarray(values)[order], arguments, names)
        if is_series(arguments["x"]):
            arguments["x"] = x.iloc[order]
        elif not x_has_fields:
            arguments["x"] = take_observations(as_labelled(arguments["x"]), order)
    return arguments


def pairs_with_x(function: Function) -> Function:
    """Decorate a function of `x`, so that its arguments pass through `paired_arguments`.

    With `lags` the observations may change their order, so a function that takes `lags` must not
    return a value per observation.
    """
    names = list(inspect.signature(function).parameters)
    place = names.index("x")

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        x: Any = args[place] if place < len(args) else options.get("x")
        if not _is_keyed(x) or len(args) > len(names):
            return function(*args, **options)
        arguments = paired_arguments(dict(zip(names, args, strict=False)) | options)
        positional = [arguments[name] for name in names[: len(args)]]
        return function(*positional, **{name: arguments[name] for name in options})

    return cast(Function, wrapper)
