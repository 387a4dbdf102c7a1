"""Turn covariates, with their categories, into the columns of a regression."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tbfa_jax.data.alignment import Labels, one_per_observation
from tbfa_jax.data.arrays import REAL
from tbfa_jax.data.frames import categories_of, columns_of, is_frame
from tbfa_jax.data.labelled import LabelledArray, axis_labels, has_labels
from tbfa_jax.data.messages import quote_some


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
        return [
            [name] if levels is None else [f"{name}: {level}" for level in levels[1:]]
            for name, levels in self.levels.items()
        ]

    @property
    def names(self) -> Labels:
        """Those of the columns."""
        return tuple(name for term in self._names() for name in term)

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """The columns of each covariate."""
        ends = np.cumsum([0, *map(len, self._names())]).tolist()
        return tuple(tuple(range(a, b)) for a, b in itertools.pairwise(ends))

    def relative_leverages(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σw · z'(Z'WZ)⁻¹z for these covariates, where Z holds the design's and an intercept."""
        centre = np.average(self.values, 0, weights)
        rows = (self.values - centre) * np.sqrt(weights / weights.sum())[:, None]
        white = np.linalg.solve(np.linalg.qr(rows).R.T, (columns - centre).T)
        return 1 + (white**2).sum(0)

    def leverages(self, weights: np.ndarray) -> np.ndarray:
        """Each observation's share in its own fitted value, w z'(Z'WZ)⁻¹z."""
        return self.relative_leverages(self.values, weights) * weights / weights.sum()


def _columns(covariates: Any) -> tuple[dict[str, Any], bool]:
    """The covariates one by one, and whether the names are their own."""
    pairs: list[tuple[Any, Any]]
    if isinstance(covariates, Mapping):
        pairs = list(covariates.items())
    elif is_frame(covariates):
        pairs = columns_of(covariates)
    elif has_labels(covariates) and np.ndim(covariates) == 2:
        dims, (rows, names) = axis_labels(np.shape(covariates), covariates)
        columns = (LabelledArray(column, dims[:1], (rows,)) for column in np.asarray(covariates).T)
        pairs = list(zip(names, columns, strict=True))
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


def _levels(name: str, column: Any, values: np.ndarray) -> Labels | None:
    categories = categories_of(column)
    numeric = [isinstance(value, REAL) for value in values]
    if values.dtype.kind in "mMc":
        raise ValueError(f"The covariate {name!r} has type {values.dtype}. Make it a number.")
    if categories is None and all(numeric):
        return None
    if categories is None and any(numeric):
        word = values[numeric.index(False)]
        raise ValueError(f"The covariate {name!r} has {word!r} among its numbers.")
    seen = set(map(str, values))
    order = sorted(seen) if categories is None else categories
    levels = tuple(level for level in order if level in seen)
    if not 1 < len(levels) < len(values):
        raise ValueError(
            f"The covariate {name!r} has {len(levels)} levels in {len(values)} observations, "
            "so its effect cannot be estimated."
        )
    return levels


def _encoded(name: str, values: np.ndarray, levels: Labels | None) -> np.ndarray:
    if levels is None:
        if not all(isinstance(v, REAL) and math.isfinite(v) for v in values):
            raise ValueError(f"The covariate {name!r} must hold finite numbers.")
        return values.astype(float)[:, None]
    words = np.array(list(map(str, values)))
    if unknown := sorted(set(words.tolist()) - set(levels)):
        raise ValueError(
            f"The covariate {name!r} was fitted without the level {quote_some(unknown)}."
        )
    return (words[:, None] == np.array(levels[1:])).astype(float)


def as_design(covariates: Any, n: int, labels: Labels | None, like: Design | None = None) -> Design:
    """The design for n observations. New ones get the columns of `like`, the fitted design."""
    columns, named = _columns(covariates)
    if like is not None:
        if not named and len(columns) == len(like.levels):
            columns = dict(zip(like.levels, columns.values(), strict=True))
        if missing := [name for name in like.levels if name not in columns]:
            raise ValueError(f"The covariates lack {quote_some(missing)}.")
        columns = {name: columns[name] for name in like.levels}
    levels, parts = {}, []
    for name, column in columns.items():
        values = one_per_observation(column, n, labels, f"The covariate {name!r}")
        levels[name] = _levels(name, column, values) if like is None else like.levels[name]
        parts.append(_encoded(name, values, levels[name]))
    return Design(np.hstack(parts), levels)
