"""Keep a study's finished replicates in a file, and recognise that file later."""

import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tbfa_jax.replicates.agreement import begins_like
from tbfa_jax.runtime.archive import Archive, open_archive, write_archive
from tbfa_jax.runtime.files import Location, remove_partial_files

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
