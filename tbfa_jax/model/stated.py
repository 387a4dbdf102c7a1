"""Read the structure that a user states by the labels of variables, and name what is wrong with it.

A *structure* has an *entry* for each mode. An entry either names a kind of scatter, such as "ar1",
or maps each factor to its variables, such as {"verbal": ["x1", "x2"]}. A factor may instead map its
variables to fixed loadings, with None for a free one, such as {"verbal": {"x1": 1, "x2": None}}.
`confirm` fits such a structure, and `analyze` can rotate towards one.
"""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.data.keys import SortedWords, as_text
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.pickling import stored

SCATTERS = ("unstructured", "ar1", "exchangeable", "diagonal")
LEVELS = ("configural", "metric", "scalar", "strict")  # of invariance between groups
EQUATED = ("loadings", "intercepts", "uniquenesses")  # what each level after the first makes equal


@stored
class StatedMode(NamedTuple):
    """One mode of a structure. Saved files hold these fields."""

    kind: str  # "factors", or one of SCATTERS
    factors: tuple[str, ...]  # their names
    pattern: np.ndarray  # a mask of the loadings that are not zero, (d, q)
    pairs: np.ndarray  # the variables whose residuals correlate, (r, 2)
    exempt: dict[str, np.ndarray]  # for each of EQUATED, the variables that groups need not share
    fixed: np.ndarray | None = None  # the stated values of loadings, with NaN elsewhere, (d, q)
    times: np.ndarray | None = None  # each variable's place in an "ar1", if not the order of labels
    # Whether strict invariance ties the diagonal of a mode without factors. Old files say no.
    ties_diagonal: bool = False

    def fixed_loadings(self) -> np.ndarray:
        """Return the stated values of the loadings, with NaN for all others, (d, q)."""
        return np.full(self.pattern.shape, np.nan) if self.fixed is None else self.fixed

    def has_marker(self) -> np.ndarray:
        """Return a mask, (q,), of the factors whose scale and sign a fixed loading sets."""
        return (np.nan_to_num(self.fixed_loadings()) != 0).any(0)

    def lags(self) -> np.ndarray:
        """Return how many places apart each two variables are, (d, d)."""
        times = np.arange(len(self.pattern)) if self.times is None else self.times
        return np.abs(times[:, None] - times)


Structure = Sequence[StatedMode]


def without_factors(kind: str, d: int) -> StatedMode:
    """Return a mode of d variables that has no factors, correlated pairs or exemptions."""
    exempt = {name: np.zeros(d, bool) for name in EQUATED}
    pattern, pairs = np.zeros((d, 0), bool), np.zeros((0, 2), int)
    return StatedMode(kind, (), pattern, pairs, exempt, ties_diagonal=True)


def factor_axes(structure: Structure) -> list[int]:
    """Return the numbers of the modes that have factors."""
    return [axis for axis, mode in enumerate(structure) if mode.factors]


def carrier_of(structure: Structure) -> int:
    """Return the mode that carries the data's units: the last with factors, or else the last."""
    return max(factor_axes(structure), default=len(structure) - 1)


def _as_labels(labels: Any) -> list[str]:
    """Return one label, or a collection of them, as a list of strings."""
    return [as_text(label) for label in ([labels] if np.isscalar(labels) else labels)]


def _times(dim: str, labels: Sequence[str]) -> np.ndarray | None:
    """Return each label's place in the file, if the reader has sorted them by the alphabet."""
    if not isinstance(labels, SortedWords) or len(labels) <= 2:
        return None
    if labels.in_file is None:
        raise ValueError(
            f'"ar1" needs the order in time of {dim!r}, and the lines of the file have no one '
            f"order of {quote_some(labels, 6)}. Read it with order={{{dim!r}: [...]}}, or with "
            f"--order '{dim}=first,second,...'."
        )
    return np.array(list(map(labels.in_file.index, labels)))


def _stated_values(factor: str, variables: object) -> dict[str, float]:
    """Map a factor's variables to their fixed loadings, and to NaN for free ones."""
    if not isinstance(variables, Mapping):
        return dict.fromkeys(_as_labels(variables), np.nan)
    values = {}
    for label, value in variables.items():
        number = np.nan if value is None else value
        if isinstance(number, bool) or not isinstance(number, numbers.Real) or math.isinf(number):
            raise ValueError(
                f"The loading of {label!r} on {factor!r} must be a number, or None if it is free, "
                f"and not {value!r}."
            )
        values[as_text(label)] = float(number)
    return values


def _stated_mode(entry: object, dim: str, labels: Sequence[str]) -> StatedMode:
    """Read the entry for the axis `dim`, whose variables have these labels."""
    if isinstance(entry, Mapping) and entry:
        return _mode_with_factors(entry, dim, labels)
    if not isinstance(entry, str) or entry not in SCATTERS:
        raise ValueError(
            f"The structure of {dim!r} must map factors to their variables, or be one of "
            f"{quote_some(SCATTERS, 4)}, not {entry!r}."
        )
    times = _times(dim, labels) if entry == "ar1" else None
    return without_factors(entry, len(labels))._replace(times=times)


def _mode_with_factors(entry: Mapping[str, object], dim: str, labels: Sequence[str]) -> StatedMode:
    """Read an entry that maps factors to their variables."""
    if repeated := [label for label in dict.fromkeys(labels) if labels.count(label) > 1]:
        raise ValueError(f"The axis {dim!r} has the label {repeated[0]!r} more than once.")
    columns, values = [], []
    for factor, variables in entry.items():
        named = _stated_values(factor, variables)
        if not named:
            raise ValueError(f"The factor {factor!r} has no variables.")
        if unknown := [label for label in named if label not in labels]:
            raise ValueError(
                f"The factor {factor!r} names {quote_some(unknown)}, which the axis {dim!r} does "
                f"not have. Its labels are {quote_some(labels, 12)}."
            )
        columns.append([label in named for label in labels])
        values.append([named.get(label, np.nan) for label in labels])
    pattern, fixed = np.array(columns).T, np.array(values).T
    if unused := [label for label, row in zip(labels, pattern, strict=True) if not row.any()]:
        raise ValueError(
            f"No factor of {dim!r} has {quote_some(unused, 8)}. Give each variable a factor, or "
            "leave it out of the data."
        )
    return without_factors("factors", len(labels))._replace(
        factors=tuple(map(as_text, entry)), pattern=pattern & (fixed != 0), fixed=fixed
    )


def _is_entry(value: object) -> bool:
    """Tell a mode's entry from what a factor maps to: its variables, perhaps with loadings."""
    if isinstance(value, Mapping):
        return not all(item is None or isinstance(item, numbers.Real) for item in value.values())
    return isinstance(value, str) and value in SCATTERS


def _entries_in_order(structure: Any, dims: Sequence[str], what: str = "structure") -> list[object]:
    """Return an entry for each of the axes `dims`, from a list or from a mapping by their names.

    For vectors, the one entry may stand alone.
    """
    if isinstance(structure, Mapping):
        if len(dims) == 1 and not all(map(_is_entry, structure.values())):
            return [structure]
        if set(structure) != set(dims):
            raise ValueError(
                f"The {what} must name each of the axes {quote_some(dims, 8)}, but names "
                f"{quote_some(list(map(str, structure)), 8)}. Or list an entry for each, in order."
            )
        return [structure[dim] for dim in dims]
    entries = [structure] if np.isscalar(structure) or structure is None else list(structure)
    if len(entries) != len(dims):
        raise ValueError(
            f"The {what} needs an entry for each of the axes {quote_some(dims, 8)}, but has "
            f"{len(entries)}."
        )
    return entries


def _locate(
    named: list[str], structure: Structure, data: LabelledArray, option: str
) -> tuple[int, list[int]]:
    """Return the one mode with factors that has all these variables, and their places in it."""
    axes = [axis for axis in factor_axes(structure) if set(named) <= set(data.labels[axis + 1])]
    if len(axes) != 1:
        cause = "several modes have. Label them apart" if axes else "no one mode with factors has"
        raise ValueError(f"{option} names {quote_some(named)}, which {cause}.")
    return axes[0], [data.labels[axes[0] + 1].index(label) for label in named]


def read_structure(
    structure: object, data: LabelledArray, free: object, correlated: Iterable[object] | None
) -> tuple[StatedMode, ...]:
    """Return the modes that a user's arguments to `confirm` state.

    Args:
        structure: An entry for each mode, in a list or by the names of the axes.
        data: The data, for the labels of their variables.
        free: The variables that groups need not share, or a mapping from some of `EQUATED` to them.
        correlated: Pairs of variables whose residuals correlate.
    """
    dims, labels = data.dims[1:], data.labels[1:]
    modes = list(map(_stated_mode, _entries_in_order(structure, dims), dims, labels))
    for pair in () if correlated is None else correlated:
        named = _as_labels(pair)
        if len(named) != 2 or named[0] == named[1]:
            raise ValueError(f"correlated must list pairs of two variables, and not {pair!r}.")
        axis, places = _locate(named, modes, data, "correlated")
        pairs = np.unique(np.vstack([modes[axis].pairs, sorted(places)]), axis=0)
        modes[axis] = modes[axis]._replace(pairs=pairs)
    if not isinstance(free, Mapping):
        free = dict.fromkeys(EQUATED, () if free is None else free)
    for name, variables in free.items():
        check_choice(name, "A key of free", EQUATED)
        for label in _as_labels(variables):
            axis, places = _locate([label], modes, data, "free")
            modes[axis].exempt[name][places] = True
    return tuple(modes)


def _target_matrix(entry: Any, dim: str, labels: Sequence[str]) -> np.ndarray | None:
    """Return one mode's target, (d, q), from factors by label, a data frame, a matrix or None."""
    if entry is None:
        return None
    if isinstance(entry, Mapping):
        stated = _stated_mode(entry, dim, labels)
        return np.where(stated.pattern, stated.fixed_loadings(), 0.0)
    has_labelled_rows = hasattr(entry, "columns") and list(entry.index) != list(range(len(entry)))
    if not has_labelled_rows:
        return np.array(entry, float)
    rows = _as_labels(entry.index)
    if sorted(rows) != sorted(labels):
        raise ValueError(f"The target of {dim!r} must have the rows {quote_some(labels, 12)}.")
    return np.array(entry, float)[[rows.index(label) for label in labels]]


def read_targets(target: object, data: LabelledArray) -> tuple[np.ndarray | None, ...]:
    """Return each mode's target for `rotate`, from the `target` that a user gave to `analyze`.

    It is a matrix, (d, q), with NaN where a loading is free, or None for a mode without a target.
    """
    dims, labels = data.dims[1:], data.labels[1:]
    if isinstance(target, Mapping) and set(target) <= set(dims):
        entries = [target.get(dim) for dim in dims]
    elif len(dims) == 1 and not (isinstance(target, list | tuple) and len(target) == 1):
        entries = [target]  # for vectors, the one entry may stand alone
    else:
        entries = _entries_in_order(target, dims, "target")
    return tuple(map(_target_matrix, entries, dims, labels))
