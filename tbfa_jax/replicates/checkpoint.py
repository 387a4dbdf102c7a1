"""Keep a study's finished replicates in a file, and recognise that file later.

Whether results are those of one function: stored and new ones, or traced and ordinary ones.
"""

import hashlib
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tbfa_jax.runtime.files import (
    Archive,
    Location,
    open_archive,
    remove_partial_files,
    write_archive,
)
from tbfa_jax.runtime.trees import PyTree

CHECKED = 2  # replicates, for which an ordinary call is made
_MOST_FOR_A_SPREAD = 25  # replicates
# Of an entry's spread over the replicates. A fit stops within about this many standard errors of
# its maximum, so another device or batch size may move it as far.
_SHARE_IN_FLOAT64, _SHARE_IN_FLOAT32 = 3e-3, 5e-2
_ROUNDINGS = 8


def begins_like(known: np.ndarray, new: np.ndarray) -> bool:
    """Whether the replicates that both hold agree in every entry, on that entry's own scale.

    The scale is the spread over the known replicates, so neither an offset nor one huge value
    hides a change. A value that lies far out is judged by its distance from the others.
    """
    if known.shape[1:] != new.shape[1:] or (known.dtype.kind == "U") != (new.dtype.kind == "U"):
        return False
    first, new = known[: len(new)], new[: len(known)]
    if known.dtype.kind != "f" or not known.size:
        return bool((first == new).all())
    eps = float(np.finfo(known.dtype).eps)
    share = _SHARE_IN_FLOAT64 if known.dtype == np.float64 else _SHARE_IN_FLOAT32
    some = known[:_MOST_FOR_A_SPREAD].astype(float)
    some[~np.isfinite(some)] = np.nan
    with warnings.catch_warnings(action="ignore"):  # of entries that are never finite
        centre = np.nanmedian(some, 0)
        spread = np.fmax(np.nanmedian(np.abs(some - centre), 0), np.abs(first - centre))
        # An entry that should be zero holds the rounding of its neighbours.
        rounding = _ROUNDINGS * eps * (np.abs(first) + np.nanmean(np.abs(centre)))
        near = np.abs(new - first) <= np.nan_to_num(share * spread + rounding, posinf=0)
    return bool((near | (new == first) | (np.isnan(new) & np.isnan(first))).all())


def _on_host(leaf: PyTree) -> np.ndarray:
    """Return an array in NumPy, and a random key as its numbers."""
    is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", np.float64), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def trees_begin_alike(known: PyTree, ordinary: list[PyTree]) -> bool:
    """Whether a pytree with a leading axis of replicates begins with these separate ones."""
    leaves, each = jax.tree.leaves(known), list(map(jax.tree.leaves, ordinary))
    return all(len(one) == len(leaves) for one in each) and all(
        begins_like(_on_host(leaf), np.stack([_on_host(one[k]) for one in each]))
        for k, leaf in enumerate(leaves)
    )


_KIND, _VERSION = "tbfa_jax checkpoint", 1
_WORK_PER_WRITE = 20  # writing takes at most one part in this many of the time


def _fingerprint(settings: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(settings.items()):
        digest.update(name.encode())
        for leaf in map(np.asarray, jax.tree.leaves(value)):
            digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


def _fields(archive: Archive) -> list[np.ndarray]:
    # Other entries may be there: under NumPy 2.1, release 0.1.0 also stored "allow_pickle".
    count = sum(name.startswith("field_") for name in archive.names)
    fields = [archive[f"field_{i}"] for i in range(count)]
    if len({len(field) for field in fields}) != 1:
        raise ValueError("its fields are missing, or differ in their number of replicates")
    return fields


class Keeper:
    """Writes one file again and again, as often as that costs little."""

    def __init__(self, path: Location, kind: str, version: int) -> None:
        self.path, self.kind, self.version, self.due = path, kind, version, 0.0
        if jax.process_index() == 0:
            remove_partial_files(Path(path))

    def write(self, arrays: Callable[[], dict[str, Any]], force: bool) -> None:
        start = time.monotonic()
        if jax.process_index() == 0 and (force or start >= self.due):
            write_archive(self.path, self.kind, self.version, arrays())
            self.due = start + _WORK_PER_WRITE * (time.monotonic() - start)

    def foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of another study: {reason}. Name a new file."
        )


class Checkpoint:
    """Holds lists of arrays whose leading axis counts the replicates.

    Stored results under the name `renewed` may be of an earlier release's kind, and then become
    NaN.
    """

    def __init__(
        self, path: Location, settings: dict[str, Any], renewed: str | None = None
    ) -> None:
        self.keeper, self.renewed = Keeper(path, _KIND, _VERSION), renewed
        self.fingerprint = _fingerprint(settings)
        self.stored: list[np.ndarray] = []
        if os.path.exists(path):
            with open_archive(path, _KIND, _VERSION) as archive:
                ours = str(archive["fingerprint"]) == self.fingerprint
                self.stored = _fields(archive) if ours else []
            if not ours:
                raise self.keeper.foreign("its key, parameters, data, size or options differ")

    def resume(self, first: list[np.ndarray], result: Any) -> list[np.ndarray]:
        """The stored replicates, if they begin like this batch, whose leaves are those of `result`.

        Python cannot tell whether two functions are the same, so their results are compared.
        """
        paths = [path for path, _ in jax.tree.leaves_with_path(result)]
        foreign = self.keeper.foreign("its generator or statistic gave other results")
        if [field.dtype for field in self.stored] != [field.dtype for field in first]:
            raise foreign
        kept = []
        for path, stored, new in zip(paths, self.stored, first, strict=True):
            if not begins_like(stored, new):
                if path[0].key != self.renewed:
                    raise foreign
                stored = np.concatenate([new, np.full_like(stored[len(new) :], np.nan)])
            kept.append(stored)
        return kept if len(kept[0]) > len(first[0]) else first

    def write(self, parts: list[list[np.ndarray]], force: bool = False) -> None:
        def arrays() -> dict[str, Any]:
            fields = map(np.concatenate, zip(*parts, strict=True))
            return {"fingerprint": self.fingerprint} | {
                f"field_{i}": f for i, f in enumerate(fields)
            }

        self.keeper.write(arrays, force)
