"""Which coordinate each row of a user's matrix stands for."""

import collections
import re
from collections.abc import Sequence

import numpy as np
from jax import Array

# None for the order of θ, "column-major", or a list of coordinates' names, paths and positions.
Order = str | Sequence[str | int] | np.ndarray | Array | None

_ENTRY = re.compile(r"(.*?)(?:\[([\d,]+)\])?", re.DOTALL)  # an array's path, and an index in it


def _column_major(names: Sequence[str]) -> list[int]:
    """Return the positions of the names when each array's entries are stacked by columns."""
    array_numbers: dict[str, int] = {}  # the arrays keep the order in which they first come

    def sort_key(position: int) -> tuple[int, list[int]]:
        match = _ENTRY.fullmatch(names[position])
        assert match is not None
        path, subscripts = match.groups()
        index = [int(i) for i in subscripts.split(",")] if subscripts else []
        return array_numbers.setdefault(path, len(array_numbers)), index[::-1]

    return sorted(range(len(names)), key=sort_key)


def _positions_of(
    item: object, names: Sequence[str], places: dict[str, int], option: str
) -> list[int]:
    """Return the positions that one item of an order stands for: a position, a name or a path."""
    if not isinstance(item, str):
        if isinstance(item, bool) or not isinstance(item, int) or not 0 <= item < len(names):
            raise ValueError(
                f"{option} must hold names, or positions from 0 to {len(names) - 1}, not {item!r}."
            )
        return [item]
    if item in places:
        return [places[item]]
    within = [
        place for place, name in enumerate(names) if name.startswith((item + "[", item + "."))
    ]
    if within:
        return within
    raise ValueError(
        f"{option} names {item!r}, which is no coordinate. They go from {names[0]!r} to "
        f"{names[-1]!r}."
    )


def rows_in_order(order: Order, names: Sequence[str], option: str = "order") -> list[int]:
    """Return the position among the coordinates' `names` of each row that `order` lists.

    A path such as "mean" stands for all its entries. `option` is the argument's name in messages.
    """
    if order is None:
        return list(range(len(names)))
    if isinstance(order, str) and order == "column-major":
        return _column_major(names)
    items = np.asarray(order).tolist() if hasattr(order, "shape") else order
    if isinstance(items, str) or not isinstance(items, Sequence) or not items:
        raise ValueError(
            f"{option} must be 'column-major', or a list of names or positions, not {order!r}."
        )
    places = {name: row for row, name in enumerate(names)}
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    rows = [row for item in items for row in _positions_of(item, names, places, option)]
    row, count = collections.Counter(rows).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{option} has {names[row]} {count} times.")
    return rows
