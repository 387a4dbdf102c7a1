"""Keep finished replicates in a file, and recognise that file later.

`CheckpointFile` does all the handling of the file. Two released formats lie on top of it, and only
turn their results into named arrays and back: `Checkpoint` here, for `monte_carlo` and `bootstrap`,
and `Records` in `studies.experiments`.

Python cannot tell whether two functions are the same. So before a run goes on from a file, it
computes its first replicates again, and `begins_like` compares them with the stored ones.
"""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from tbfa_jax.runtime.files import (
    Archive,
    Location,
    open_archive,
    remove_partial_files,
    write_archive,
)
from tbfa_jax.runtime.trees import PyTree

Contents = TypeVar("Contents")
NamedArrays = Mapping[str, np.ndarray | str]
Leaves = list[np.ndarray]  # those of a pytree of results, each with a leading axis of replicates

# `studies.experiments` compares a compiled function with ordinary calls on this many replicates.
CHECKED = 2
_MOST_FOR_A_SPREAD = 25  # an entry's spread is measured on at most this many replicates
# The share of an entry's spread over the replicates by which two results may differ. A fit stops
# within about this many standard errors of its maximum, so another device or batch size may move it
# as far.
_SHARE_IN_FLOAT64, _SHARE_IN_FLOAT32 = 3e-3, 5e-2
_ROUNDINGS = 8  # they may also differ by this many ε times the entry's size
_WORK_PER_WRITE = 20  # writing takes at most one part in this many of the time


def begins_like(known: np.ndarray, new: np.ndarray) -> bool:
    """Return whether two arrays of replicates, (R, ...) and (R', ...), agree in those they share.

    Each entry is judged on the scale of its spread over the known replicates, so neither an offset
    nor one huge value hides a change. A value far out is judged by its distance from the others.
    """
    if known.shape[1:] != new.shape[1:] or (known.dtype.kind == "U") != (new.dtype.kind == "U"):
        return False
    old, new = known[: len(new)], new[: len(known)]
    if known.dtype.kind != "f" or not known.size:
        return bool((old == new).all())
    eps = float(np.finfo(known.dtype).eps)
    share = _SHARE_IN_FLOAT64 if known.dtype == np.float64 else _SHARE_IN_FLOAT32
    reference = known[:_MOST_FOR_A_SPREAD].astype(float)
    reference[~np.isfinite(reference)] = np.nan
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of entries that are never finite
        centre = np.nanmedian(reference, 0)
        spread = np.fmax(np.nanmedian(np.abs(reference - centre), 0), np.abs(old - centre))
        # An entry that should be zero holds the rounding of its neighbours.
        rounding = _ROUNDINGS * eps * (np.abs(old) + np.nanmean(np.abs(centre)))
        near = np.abs(new - old) <= np.nan_to_num(share * spread + rounding, posinf=0)
    return bool((near | (new == old) | (np.isnan(new) & np.isnan(old))).all())


def _on_host(leaf: Array | np.ndarray) -> np.ndarray:
    """Return an array in NumPy, and a random key as its numbers."""
    is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", np.float64), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def trees_begin_alike(stacked: PyTree, separate: list[PyTree]) -> bool:
    """Return whether a pytree with a leading axis of replicates begins with the separate ones."""
    stacked_leaves = jax.tree.leaves(stacked)
    replicates = [jax.tree.leaves(tree) for tree in separate]
    if any(len(leaves) != len(stacked_leaves) for leaves in replicates):
        return False
    return all(
        begins_like(_on_host(leaf), np.stack([_on_host(leaves[k]) for leaves in replicates]))
        for k, leaf in enumerate(stacked_leaves)
    )


class CheckpointFile:
    """An archive that is read once, and then written again and again, as often as costs little.

    `kind` and `version` name the format. Of several processes, all read and only the first writes.
    """

    def __init__(self, path: Location, kind: str, version: int) -> None:
        self.path, self.kind, self.version = path, kind, version
        self.next_write = 0.0  # on the clock of `time.monotonic`
        if jax.process_index() == 0:
            remove_partial_files(Path(path))  # a killed run may have left one

    def read(self, parse: Callable[[Archive], Contents]) -> Contents | None:
        """Return what `parse` makes of the archive, or None if there is no file yet."""
        if not os.path.exists(self.path):
            return None
        with open_archive(self.path, self.kind, self.version) as archive:
            return parse(archive)

    def write(self, make_arrays: Callable[[], NamedArrays], force: bool) -> None:
        """Replace the file if a write is due or forced. Only then are the arrays made."""
        start = time.monotonic()
        if jax.process_index() == 0 and (force or start >= self.next_write):
            write_archive(self.path, self.kind, self.version, make_arrays())
            self.next_write = start + _WORK_PER_WRITE * (time.monotonic() - start)

    def foreign(self, reason: str) -> ValueError:
        """Return the error for a file that another study wrote."""
        return ValueError(
            f"{self.path} is the checkpoint of another study: {reason}. Name a new file."
        )


def _fingerprint(settings: Mapping[str, PyTree]) -> str:
    """Return a hash of the settings. Released files hold it, so its recipe must stay."""
    digest = hashlib.sha256()
    for name, value in sorted(settings.items()):
        digest.update(name.encode())
        for leaf in map(np.asarray, jax.tree.leaves(value)):
            digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """The format of a `Study`: a hash of its settings, and the leaves of its replicates' results.

    Attributes:
        stored: The leaves that the file held at the start, or an empty list.
        renewed: The name of a result that an earlier release may have defined otherwise. If its
            stored values differ they become NaN, and the file is not refused for that.
    """

    def __init__(
        self, path: Location, settings: Mapping[str, PyTree], renewed: str | None = None
    ) -> None:
        self.file = CheckpointFile(path, "tbfa_jax checkpoint", version=1)
        self.renewed = renewed
        self.fingerprint = _fingerprint(settings)
        fingerprint, self.stored = self.file.read(self._parse) or (self.fingerprint, [])
        if fingerprint != self.fingerprint:
            raise self.file.foreign("its key, parameters, data, size or options differ")

    def _parse(self, archive: Archive) -> tuple[str, Leaves]:
        """Return the file's fingerprint, and its leaves if that is this study's."""
        fingerprint = str(archive["fingerprint"])
        if fingerprint != self.fingerprint:
            return fingerprint, []
        # Other entries may be there: under NumPy 2.1, release 0.1.0 also stored "allow_pickle".
        count = sum(name.startswith("field_") for name in archive.names)
        leaves = [archive[f"field_{i}"] for i in range(count)]
        if len({len(leaf) for leaf in leaves}) != 1:
            raise ValueError("its fields are missing, or differ in their number of replicates")
        return fingerprint, leaves

    def resume(self, first_batch: Leaves, result_type: PyTree) -> Leaves:
        """Return the replicates to go on from, or raise if the stored ones begin otherwise.

        Args:
            first_batch: The first replicates, computed anew.
            result_type: A dictionary like one replicate's results, whose keys name the leaves.
        """
        paths = [path for path, _ in jax.tree.leaves_with_path(result_type)]
        foreign = self.file.foreign("its generator or statistic gave other results")
        if [leaf.dtype for leaf in self.stored] != [leaf.dtype for leaf in first_batch]:
            raise foreign
        kept = []
        for path, stored, new in zip(paths, self.stored, first_batch, strict=True):
            if not begins_like(stored, new):
                if path[0].key != self.renewed:
                    raise foreign
                stored = np.concatenate([new, np.full_like(stored[len(new) :], np.nan)])
            kept.append(stored)
        return kept if len(kept[0]) > len(first_batch[0]) else first_batch

    def write(self, batches: list[Leaves], force: bool = False) -> None:
        """Keep all these batches, one after another, if a write is due or forced."""

        def make_arrays() -> NamedArrays:
            leaves = map(np.concatenate, zip(*batches, strict=True))
            fields = {f"field_{i}": leaf for i, leaf in enumerate(leaves)}
            return {"fingerprint": self.fingerprint, **fields}

        self.file.write(make_arrays, force)
