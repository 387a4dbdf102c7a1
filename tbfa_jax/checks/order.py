"""Which coordinate each row of a user's matrix stands for."""

import collections
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_ENTRY = re.compile(r"(.*?)(?:\[([\d,]+)\])?", re.DOTALL)  # an array's path, and an index in it


def _column_major(names: Sequence[str]) -> list[int]:
    arrays: dict[str, int] = {}

    def place(row: int) -> tuple[int, list[int]]:
        match = _ENTRY.fullmatch(names[row])
        assert match is not None
        index = [int(i) for i in match[2].split(",")] if match[2] else []
        return arrays.setdefault(match[1], len(arrays)), index[::-1]

    return sorted(range(len(names)), key=place)


def _rows_of(item: Any, names: Sequence[str], places: dict[str, int], option: str) -> list[int]:
    if not isinstance(item, str):
        if isinstance(item, bool) or not isinstance(item, int) or not 0 <= item < len(names):
            raise ValueError(
                f"{option} must hold names, or positions from 0 to {len(names) - 1}, not {item!r}."
            )
        return [item]
    if item in places:
        return [places[item]]
    if rows := [row for row, name in enumerate(names) if name.startswith((item + "[", item + "."))]:
        return rows
    raise ValueError(
        f"{option} names {item!r}, which is no coordinate. They go from {names[0]!r} to "
        f"{names[-1]!r}."
    )


def rows_in_order(order: Any, names: Sequence[str], option: str = "order") -> list[int]:
    """The position among `names` of each row. A path such as "mean" gives all its entries."""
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
    rows = [row for item in items for row in _rows_of(item, names, places, option)]
    row, count = collections.Counter(rows).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{option} has {names[row]} {count} times.")
    return rows
