"""Pair whatever comes with each observation with the data. docs/data.md states the rule."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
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


def _own_keys(values: Any, keys: Keys) -> Keys | None:
    """Those of the values. Of an index of several levels, the levels that the data are keyed by."""
    if is_series(values):
        index, wanted = values.index, keys.name or ""
        names = [name for name in index.names if f" {name} " in f" {wanted} "]
        names.sort(key=lambda name: f" {wanted} ".index(f" {name} "))
        if index.nlevels > 1 and names and " ".join(map(str, names)) == wanted:
            index = index.to_frame(index=False).set_index(names).index
        return keys_of(index)
    if has_labels(values) and np.ndim(values) == 1:
        own = observation_keys(values)
        return None if own.origin == "invented" else own
    if type(values).__module__.startswith(_TABLE_LIBRARIES):
        return Keys(counted(len(values)), "row numbers")
    return None


def _as_column(values: Any) -> np.ndarray:
    """An array in which every kind of missing value is None or NaN."""
    # NumPy would turn a NaN in a list of words into the word "nan".
    array = np.array(values, object if isinstance(values, list | tuple) else None)
    if np.ma.is_masked(values):
        array = array.astype(object)
        array[values.mask] = None
    elif array.dtype == object and array.ndim == 1:
        array[[v is np.ma.masked or is_null(v) or v != v for v in array]] = None
    return quiet(array)


def is_absent(column: np.ndarray) -> np.ndarray:
    if column.dtype == object:
        return np.array([value is None for value in column], bool)
    return column != column


def _by_id(column: np.ndarray, own: Keys, keys: Keys, name: str, partial: bool) -> np.ndarray:
    """An id may have many lines, as in a long table, if those that have a value agree."""
    ours, theirs = comparable(keys, own)
    if ours == theirs:
        return column
    where: dict[Any, int] = {}
    absent, needed = is_absent(column), set(ours)
    for line, key in enumerate(theirs):
        if key not in where or absent[where[key]]:
            where[key] = line
        elif key in needed and not absent[line] and column[line] != column[where[key]]:
            first, second = column[[where[key], line]].tolist()
            raise ValueError(
                f"{name} must be the same throughout an observation, but {own[line]!r} has "
                f"{first!r} and {second!r}."
            )
    lines = np.array([where.get(key, -1) for key in ours])
    if not (lacking := lines < 0).any():
        return column[lines]
    if partial and not lacking.all():
        return np.where(lacking, np.array(None), column[lines].astype(object))
    raise ValueError(
        f"{name} lacks {quote_some(keys.take(np.flatnonzero(lacking)), 5)}. Its own ids are "
        f"{quote_some(own, 3)}. Index it by the data's ids, or if its lines are in the data's "
        "order, pass values.to_numpy()."
    )


def _rise(keys: Keys) -> bool:
    return all(map(str.isdecimal, keys)) and all(
        int(a) < int(b) for a, b in itertools.pairwise(keys)
    )


def _count(keys: Keys) -> bool:
    """From 0 as in pandas, or from 1 as in R."""
    return keys in (counted(len(keys)), counted(len(keys), 1))


def _check_against_ids(own: Keys, keys: Keys, name: str) -> None:
    """Row numbers say nothing of whose values they are, so only the position can pair them."""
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
    if own == keys:
        return
    if len(own) != len(keys):
        raise ValueError(
            f"{name} has {len(own)} lines for {len(keys)} observations, and row numbers are no "
            f"ids. {advice}"
        )
    if not _rise(own) or set(own) == set(keys):
        raise ValueError(
            f"{name} has the row numbers {quote_some(own, 3)}, and the data have the ids "
            f"{quote_some(keys, 3)}, so the order is in doubt. {advice} {by_position}"
        )
    warn(f"{name} has no ids, so it is paired with the data by position. {advice} {by_position}")


def _check_against_row_numbers(own: Keys, keys: Keys, name: str) -> None:
    """The position stands unless the two indexes show that lines were moved or removed."""
    if own == keys or (own.are_ids and set(own).isdisjoint(keys)):
        return
    if len(own) == len(keys) and _count(keys) and (_rise(own) if own.are_ids else _count(own)):
        return
    raise ValueError(
        f"{name} has the index {quote_some(own, 3)}, and the data have the row numbers "
        f"{quote_some(keys, 3)}, so the order is in doubt. If both come from one frame, pass "
        "values.loc[data.index]. If the lines are in the data's order, pass values.to_numpy()."
    )


def paired(values: Any, keys: Keys, name: str, *, partial: bool = False) -> np.ndarray:
    """A value for each observation, (N,): by id if both sides have ids, and else by position.

    Args:
        values: A column of any library, a list or an array.
        keys: Those of the observations, from `observation_keys`.
        name: Of the values, for messages.
        partial: Give None or NaN for an observation that has no value, in place of an error.
    """
    own, column = _own_keys(values, keys), _as_column(values)
    if own is None:
        if keys.origin == "sorted ids":
            warn(
                f"{name} is paired by position, but the reader has sorted the observations into "
                f"another order than their source's: {quote_some(keys, 3)}. Say whose the values "
                "are, with pandas.Series(values, pandas.Index(ids, name='id')); for values in the "
                "sorted order, the ids are data.labels[0]."
            )
    elif keys.are_ids and own.are_ids:
        column = _by_id(column, own, keys, name, partial)
    elif keys.are_ids:
        _check_against_ids(own, keys, name)
    elif keys.origin == "row numbers":
        _check_against_row_numbers(own, keys, name)
    if column.shape != (len(keys),):
        raise ValueError(
            f"{name} needs a value for each of {len(keys)} observations, not {column.shape}."
        )
    if not partial:
        require_all(column, keys, name)
    return column


def require_all(column: np.ndarray, keys: Keys, name: str, advice: str = "") -> None:
    if (absent := np.flatnonzero(is_absent(column))).size:
        more = f" and {absent.size - 1} more" * (absent.size > 1)
        first = keys[absent[0]]
        shown = repr(first) if keys.are_ids else first
        raise ValueError(f"{name} is missing for observation {shown}{more}.{advice}")


def as_cluster_numbers(clusters: np.ndarray | None) -> np.ndarray | None:
    """Of a paired column."""
    if clusters is None:
        return None
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(cluster, len(numbers)) for cluster in clusters.tolist()])


def as_host_weights(weights: np.ndarray | None) -> np.ndarray | None:
    """Of a paired column."""
    if weights is None:
        return None
    with jax.enable_x64(True):
        return np.array(as_weights(weights, weights.shape, np.float64))


def table_columns(table: Any) -> list[tuple[Any, Any]]:
    """Each column of a frame or a labelled matrix, with its name and the keys of its lines."""
    if is_frame(table):
        return columns_of(table)
    (dim, _), (_, names) = labels_of(table, None)
    lines = observation_keys(table)
    columns = (LabelledArray(column, (dim,), (lines,)) for column in np.asarray(table).T)
    return list(zip(names, columns, strict=True))


def settled(x: Any) -> Any:
    """The same data, for use with values that have been put in their order."""
    if not isinstance(x, LabelledArray) or (keys := observation_keys(x)).origin != "sorted ids":
        return x
    return dataclasses.replace(x, labels=(Keys(keys, "ids", keys.name), *x.labels[1:]))


def _paired_argument(values: Any, keys: Keys, name: str) -> Any:
    if has_labels(values) and (is_frame(values) or np.ndim(values) == 2):
        names, columns = zip(*table_columns(values), strict=True)
        table = np.column_stack([paired(column, keys, name) for column in columns])
        lines = Keys(keys, "invented")  # they are in place, and serve only messages
        return LabelledArray(table, ("observation", name), (lines, tuple(map(str, names))))
    if _own_keys(values, keys) is not None:
        return paired(values, keys, name)
    if keys.origin == "sorted ids":
        paired(np.zeros(len(keys)), keys, name)  # for its warning: the values may be traced
    return values


def is_field(values: Any) -> bool:
    """Whether this is a plain sequence of numbers, which in a pytree stands for one array."""
    return isinstance(values, list | tuple) and bool(values) and all(map(np.isscalar, values))


def _is_keyed(values: Any) -> bool:
    return has_labels(values) or is_series(values)


def _keys_of_data(x: Any) -> Keys:
    return keys_of(x.index) if is_series(x) else observation_keys(x)


def paired_arguments(given: dict[str, Any], x_has_fields: bool = False) -> dict[str, Any]:
    """If `given["x"]` has labels, put the weights, covariates, inputs and clusters in its order.

    With `lags`, all of them are put in order of time. If x has fields, as in a tuple or a dict, the
    first that has labels sets the order of the others too.
    """
    x = given["x"]
    names = [name for name in _PER_OBSERVATION if given.get(name) is not None]
    if x_has_fields := x_has_fields and isinstance(x, tuple | dict):
        x, names = next(filter(_is_keyed, jax.tree.leaves(x)), None), [*names, "x"]
    if not _is_keyed(x) or (not names and given.get("lags") is None):
        return given

    def each_array(function: Callable[[Any, str], Any]) -> dict[str, Any]:
        def applied(name: str) -> Any:
            if name not in ("inputs", "x"):  # only those are pytrees
                return function(given[name], name)
            return jax.tree.map(lambda leaf: function(leaf, name), given[name], is_leaf=is_field)

        return given | {name: applied(name) for name in names}

    keys = _keys_of_data(x)
    given = each_array(
        lambda values, name: values if values is x else _paired_argument(values, keys, name)
    )
    given["x"] = settled(given["x"])
    if given.get("lags") is not None and (order := time_order(keys)) is not None:
        given = each_array(lambda values, _: np.asarray(values)[order])
        if is_series(given["x"]):
            given["x"] = x.iloc[order]
        elif not x_has_fields:
            given["x"] = take_observations(as_labelled(given["x"]), order)
    return given


def pairs_with_x(function: Function) -> Function:
    """Apply `paired_arguments` to a function's arguments.

    With `lags` the observations may change their order, so the result must be none per observation.
    """
    names = list(inspect.signature(function).parameters)
    place = names.index("x")

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        x: Any = args[place] if place < len(args) else options.get("x")
        if not _is_keyed(x) or len(args) > len(names):
            return function(*args, **options)
        given = paired_arguments(dict(zip(names, args, strict=False)) | options)
        return function(*map(given.get, names[: len(args)]), **{n: given[n] for n in options})

    return cast(Function, wrapper)
