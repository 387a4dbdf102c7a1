"""Keep a study's finished replicates in a file, and recognise that file later."""

import hashlib
import os
import time
from typing import Any

import jax
import numpy as np

from tbfa_jax.runtime.archive import Archive, open_archive, write_archive
from tbfa_jax.runtime.files import Location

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


class Checkpoint:
    """Holds lists of arrays whose leading axis counts the replicates."""

    def __init__(self, path: Location, settings: dict[str, Any]) -> None:
        self.path, self.fingerprint, self.due = path, _fingerprint(settings), 0.0
        self.stored: list[np.ndarray] = []
        if os.path.exists(path):
            with open_archive(path, _KIND, _VERSION) as archive:
                ours = str(archive["fingerprint"]) == self.fingerprint
                self.stored = _fields(archive) if ours else []
            if not ours:
                raise self._foreign("its key, parameters, data, size or options differ")

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of another study: {reason}. Name a new file."
        )

    def resume(self, first: list[np.ndarray]) -> list[np.ndarray]:
        """The stored replicates, if they begin like this batch.

        Python cannot tell whether two functions are the same, so their results are compared.
        """

        def same(old: np.ndarray, new: np.ndarray) -> bool:
            if (old.shape[1:], old.dtype) != (new.shape[1:], new.dtype):
                return False
            old, new = old[: len(new)].astype(float), new[: len(old)].astype(float)
            size = np.max(np.abs(old), initial=0, where=np.isfinite(old))
            return np.allclose(old, new, rtol=0, atol=1e-4 * size, equal_nan=True)

        if len(self.stored) != len(first) or not all(map(same, self.stored, first)):
            raise self._foreign("its generator or statistic gave other results")
        return self.stored if len(self.stored[0]) > len(first[0]) else first

    def write(self, parts: list[list[np.ndarray]], force: bool = False) -> None:
        start = time.monotonic()
        if jax.process_index() == 0 and (force or start >= self.due):
            fields = {
                f"field_{i}": np.concatenate(f) for i, f in enumerate(zip(*parts, strict=True))
            }
            write_archive(self.path, _KIND, _VERSION, {"fingerprint": self.fingerprint, **fields})
            self.due = start + _WORK_PER_WRITE * (time.monotonic() - start)
