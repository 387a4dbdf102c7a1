"""Turn covariates into the columns of a regression, and check that it is identified.

`as_design` takes named covariates, which may be categories. `as_covariates` takes a plain array of
numbers, which may be traced. `check_identified` serves both.
"""

import dataclasses
import datetime
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from tbfa_jax.data.arrays import REAL
from tbfa_jax.data.codes import looks_like_key, warn_of_codes, warn_of_levels
from tbfa_jax.data.frames import is_categorical, is_frame, stored_levels
from tbfa_jax.data.inputs import as_floats, is_readable
from tbfa_jax.data.keys import Keys, Labels, comparable, in_natural_order
from tbfa_jax.data.messages import Names, first_index, quote_some, warn
from tbfa_jax.data.pairing import paired, require_all, table_columns
from tbfa_jax.pickling import stored

_TIMES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
# A covariate is collinear when the ones before it leave less of its variance than ε to this power:
# its coefficient would keep under a third of the digits.
_COLLINEAR = 2 / 3
_INVOLVED = 1e-3  # the least standardised coefficient for which another covariate is named with it


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Covariates as numbers. A category has an indicator for each level but its first.

    Attributes:
        values: The columns, (N, k).
        levels: For each covariate, its levels, or None if it is a number.
    """

    values: np.ndarray
    levels: dict[str, Labels | None]

    def _names(self) -> list[list[str]]:
        """Return, for each covariate, the names of its columns."""
        return [
            [name] if levels is None else [f"{name}: {level}" for level in levels[1:]]
            for name, levels in self.levels.items()
        ]

    @property
    def names(self) -> Labels:
        """The name of each column: the covariate's, followed by the level for an indicator."""
        return tuple(name for term in self._names() for name in term)

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """For each covariate, the positions of its columns."""
        ends = np.cumsum([0, *map(len, self._names())]).tolist()
        return tuple(tuple(range(a, b)) for a, b in itertools.pairwise(ends))

    def relative_leverages(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return Σw · z'(Z'WZ)⁻¹z for each row z of `columns`, (n, k), as shape (n,).

        Z holds the design's columns and an intercept, and W the design's `weights`, (N,).
        """
        centre = np.average(self.values, 0, weights)
        rows = (self.values - centre) * np.sqrt(weights / weights.sum())[:, None]
        whitened = np.linalg.solve(np.linalg.qr(rows).R.T, (columns - centre).T)
        return 1 + (whitened**2).sum(0)

    def leverages(self, weights: np.ndarray) -> np.ndarray:
        """Return each observation's share in its fitted value, w z'(Z'WZ)⁻¹z, (N,)."""
        return self.relative_leverages(self.values, weights) * weights / weights.sum()


def _columns(covariates: Any) -> tuple[dict[str, Any], bool]:
    """Return each covariate's column by name, and whether the user gave those names."""
    pairs: list[tuple[Any, Any]]
    if isinstance(covariates, Mapping):
        pairs = list(covariates.items())
    elif is_frame(covariates) or (hasattr(covariates, "dims") and np.ndim(covariates) == 2):
        pairs = table_columns(covariates)
    elif np.ndim(covariates) == 1:
        if getattr(covariates, "name", None) in (None, ""):
            return {"covariate": covariates}, False
        pairs = [(covariates.name, covariates)]
    elif np.ndim(covariates) == 2:
        table = np.array(covariates, object) if isinstance(covariates, list) else covariates
        return {f"covariate {k}": column for k, column in enumerate(table.T)}, False
    else:
        raise ValueError("covariates must be a frame, a mapping of columns, or of shape (N, k).")
    named = {str(name): column for name, column in pairs}
    if not named or len(named) < len(pairs):
        raise ValueError("covariates needs at least one column, and no two of one name.")
    return named, True


class Covariate(NamedTuple):
    """One covariate, in the order of the observations.

    Attributes:
        values: A number or a word for each observation, (N,). Some may be missing.
        categorical: Whether its column had a categorical type.
        order: Its levels in the order in which that column stored them, if it did.
    """

    values: np.ndarray
    categorical: bool
    order: list[str] | None

    def take(self, positions: np.ndarray) -> "Covariate":
        """Return the covariate of the observations at these positions."""
        return self._replace(values=self.values[positions])


def _is_time(value: object) -> bool:
    return isinstance(value, _TIMES) or type(value).__name__ == "Period"


def _levels(name: str, covariate: Covariate) -> Labels | None:
    """Return the levels of a category, with the reference first, or None for a number."""
    values, categorical, order = covariate
    if values.dtype.kind == "c" or (not categorical and any(map(_is_time, values))):
        kind = type(values[0]).__name__ if values.dtype == object else values.dtype
        raise ValueError(f"The covariate {name!r} has type {kind}. Make it a number.")
    numeric = [isinstance(value, REAL) for value in values]
    if not categorical and all(numeric):
        if looks_like_key(name, numbers := values.astype(float)) and len(set(numbers)) > 2:
            warn(
                f"The covariate {name!r} gets one slope, but looks like a code. If it is no "
                "measurement, make it a category, with astype('category') (--category)."
            )
        return None
    if not categorical and any(numeric):
        word = values[numeric.index(False)]
        raise ValueError(f"The covariate {name!r} has {word!r} among its numbers.")
    seen = list(set(map(str, values)))
    if order is not None:  # a column of integers with a missing value gives them as floats
        seen_keys, stored_keys = comparable(seen, order)
        place = {key: k for k, key in enumerate(stored_keys)}
        levels = tuple(order[k] for k in sorted(place[key] for key in seen_keys))
    else:
        levels = tuple(in_natural_order(seen))
    if not 1 < len(levels) < len(values):
        raise ValueError(
            f"The covariate {name!r} has {len(levels)} levels in {len(values)} observations, "
            "so its effect cannot be estimated."
        )
    warn_of_levels(name, levels)
    return levels


def _encoded(name: str, values: np.ndarray, levels: Labels | None) -> np.ndarray:
    """Return a number as one column, (N, 1), or a category as indicators, (N, levels − 1)."""
    if levels is None:
        if not all(isinstance(v, REAL) and math.isfinite(v) for v in values):
            raise ValueError(f"The covariate {name!r} must hold finite numbers.")
        return values.astype(float)[:, None]
    words = list(map(str, values))
    word_keys, level_keys = comparable(words, levels)
    place = {key: k for k, key in enumerate(level_keys)}
    unknown = sorted({word for word, key in zip(words, word_keys, strict=True) if key not in place})
    if unknown:
        raise ValueError(
            f"The covariate {name!r} was fitted without the level {quote_some(unknown)}."
        )
    codes = np.array([place[key] for key in word_keys])
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)


def paired_covariates(
    covariates: object, keys: Keys, like: Design | None = None
) -> dict[str, Covariate]:
    """Return each covariate by name, in the order of the observations with these keys.

    With `like`, a fitted design, only its covariates are taken, and all of them must be there.
    """
    columns, named = _columns(covariates)
    if like is not None:
        if not named and len(columns) == len(like.levels):
            columns = dict(zip(like.levels, columns.values(), strict=True))
        if missing := [name for name in like.levels if name not in columns]:
            raise ValueError(f"The covariates lack {quote_some(missing)}.")
        columns = {name: columns[name] for name in like.levels}
    return {
        name: Covariate(
            paired(column, keys, f"The covariate {name!r}", partial=True),
            is_categorical(column),
            stored_levels(column),
        )
        for name, column in columns.items()
    }


def design_of(
    covariates: dict[str, Covariate], keys: Keys, like: Design | None = None, advice: str = ""
) -> Design:
    """Return the design of covariates that are already paired with the observations.

    With `like`, a fitted design, they get its columns. `advice` ends the error for a missing value.
    """
    levels, parts = {}, []
    for name, covariate in covariates.items():
        hint = ""
        if any(isinstance(value, str) for value in covariate.values):
            hint = " pandas reads a level 'None' as missing, unless keep_default_na=False."
        require_all(covariate.values, keys, f"The covariate {name!r}", advice + hint)
        levels[name] = _levels(name, covariate) if like is None else like.levels[name]
        parts.append(_encoded(name, covariate.values, levels[name]))
    return Design(np.hstack(parts), levels)


def as_design(covariates: object, keys: Keys, like: Design | None = None) -> Design:
    """Pair a user's covariates with the observations that have these keys, and encode them."""
    return design_of(paired_covariates(covariates, keys, like), keys, like)


def collinearity_limit(dtype: DTypeLike) -> float:
    """Return the share of unexplained variance below which a covariate counts as collinear."""
    return float(np.finfo(dtype).eps) ** _COLLINEAR


def as_covariates(covariates: Any, n: int, dtype: DTypeLike) -> Array:
    """Return the covariates as a finite array of shape (n, k). A vector is one covariate."""
    labels, z = Names(covariates), as_floats(covariates, "covariates")
    z = z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or len(z) != n or not z.size:
        raise ValueError(f"covariates must have shape ({n}, k), one line each, not {z.shape}.")
    if is_readable(z) and (bad := ~np.isfinite(np.asarray(z))).any():
        line, column = first_index(bad)
        raise ValueError(
            f"Covariate {labels.variables(0, [column]) if np.ndim(covariates) > 1 else 0} is "
            f"{np.asarray(z)[line, column]} in observation {labels.observation(line)}. "
            "Covariates must be finite: fill it in, or drop the observation."
        )
    return z if z.dtype == dtype else z.astype(np.dtype(dtype))


def _dependence(z: np.ndarray, names: Sequence[str]) -> str | None:
    """Describe the first column of z, (N, k), that the intercept and earlier columns explain.

    Return None if there is no such column.
    """
    for name, column in zip(names, z.T, strict=True):
        if (column == column[0]).all():
            return f"the covariate {name} is constant, like the intercept"
    centred = z - z.mean(0, dtype=float)
    unit = centred / np.linalg.norm(centred, axis=0)
    correlations = unit.T @ unit
    for j in range(1, len(names)):
        slopes = np.linalg.solve(correlations[:j, :j], correlations[:j, j])
        if 1 - slopes @ correlations[:j, j] < collinearity_limit(z.dtype):
            others = ", ".join(
                names[i] for i in np.flatnonzero(np.abs(slopes) > _INVOLVED).tolist()
            )
            return f"the covariate {names[j]} is collinear with {others} and the intercept"
    return None


def check_identified(z: np.ndarray, missing: np.ndarray | None, names: Any, labels: Names) -> None:
    """Refuse covariates whose coefficients the observations in use do not determine.

    It also warns of values among them that look like codes for a missing value.

    Args:
        z: The covariates, (N, k).
        missing: The mask of missing cells, (N, d_1, …, d_M), or None. Each cell has a regression on
            the observations in which it is present, so each is checked.
        names: The k names of the covariates, or None to number them.
        labels: The names of the cells, for messages.
    """
    if names is not None and len(names) != z.shape[1]:
        raise ValueError(f"There are {z.shape[1]} covariates, but {len(names)} names.")
    names = list(map(str, range(z.shape[1])) if names is None else (repr(str(n)) for n in names))
    for name, column in zip(names, z.T, strict=True):
        warn_of_codes(column, name)
    if len(z) < z.shape[1] + 2:
        raise ValueError(f"{len(z)} observations are too few for {z.shape[1]} covariates.")
    if fault := _dependence(z, names):
        raise ValueError(f"The coefficients are not identified: {fault}. Drop it.")
    if missing is None:
        return
    for cell in np.argwhere(missing.any(0)).tolist():
        observed = ~np.moveaxis(missing, 0, -1)[tuple(cell)]
        if fault := _dependence(z[observed], names):
            raise ValueError(
                f"The coefficients of cell {labels.cell(cell)} are not identified: where it is "
                f"observed, {fault}."
            )
