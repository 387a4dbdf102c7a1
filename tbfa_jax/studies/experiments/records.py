"""What an experiment keeps of each replicate, and the file that lets it resume."""

import json
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.pickling import stored
from tbfa_jax.replicates.checkpoint import Keeper, begins_like
from tbfa_jax.runtime.files import Location, open_archive

_KIND, _VERSION = "tbfa_jax experiment checkpoint", 1


@stored
class Record(NamedTuple):
    """One method in one cell, over R replicates."""

    outputs: dict[str, np.ndarray]  # each (R, ...), with NaN, 0 or "" where a replicate gave none
    failures: np.ndarray  # the cause of each, or "", (R,)

    def part(self, which: slice | np.ndarray) -> "Record":
        return Record(
            {name: own[which] for name, own in self.outputs.items()}, self.failures[which]
        )

    def differences(self, new: "Record") -> set[str]:
        """Name the outputs that differ in the replicates of both, and "failures" if those do."""
        new, succeeded = new.part(slice(len(self.failures))), self.failures == ""
        good = new.failures == ""
        if (succeeded[: len(good)] != good).any():
            return {"failures"}
        if not good.any():
            return set()
        return (set(self.outputs) ^ set(new.outputs)) | {
            name
            for name in set(self.outputs) & set(new.outputs)
            if not begins_like(self.outputs[name][succeeded], new.outputs[name][good])
        }


def joined(parts: Sequence[Record]) -> Record:
    """One after another. A part that lacks an output, or gives it another shape, has failed."""
    like: dict[str, np.ndarray] = {}
    for part in parts:
        like |= {name: own for name, own in part.outputs.items() if name not in like}

    def fits(part: Record, name: str) -> bool:
        own, first = part.outputs[name], like[name]
        return own.shape[1:] == first.shape[1:] and (own.dtype.kind == "U") == (
            first.dtype.kind == "U"
        )

    def column(part: Record, name: str) -> np.ndarray:
        if name in part.outputs and fits(part, name):
            return part.outputs[name]
        shape, dtype = (len(part.failures), *like[name].shape[1:]), like[name].dtype
        return np.full(shape, np.nan, dtype) if dtype.kind == "f" else np.zeros(shape, dtype)

    def failures(part: Record) -> np.ndarray:
        odd = [name for name in like if name not in part.outputs or not fits(part, name)]
        cause = f"{odd[0]} is missing, or has another shape" if odd else ""
        return np.where(part.failures == "", cause, part.failures)

    outputs = {name: np.concatenate([column(part, name) for part in parts]) for name in like}
    return Record(outputs, np.concatenate(list(map(failures, parts))))


class Records:
    """By the names of the cell and the method. What a call does not ask for stays in the file."""

    def __init__(self, path: Location | None, key: list[int]) -> None:
        self.keeper, self.key = None if path is None else Keeper(path, _KIND, _VERSION), key
        self._parts: dict[tuple[str, str | None], list[Record]] = {}
        if path is not None and os.path.exists(path):
            self._read(path)

    def _read(self, path: Location) -> None:
        with open_archive(path, _KIND, _VERSION) as archive:
            index = json.loads(str(archive["index"]))
            for k, (cell, method, names) in enumerate(index["records"]):
                outputs = {name: archive[f"{k}.{j}"] for j, name in enumerate(names)}
                self._parts[cell, method] = [Record(outputs, archive[f"{k}.failures"])]
        if index["key"] != self.key:
            raise self.foreign("its key differs")

    def foreign(self, reason: str) -> ValueError:
        assert self.keeper is not None
        return self.keeper.foreign(reason)

    def count(self, cell: str, method: str | None) -> int:
        return sum(len(part.failures) for part in self._parts.get((cell, method), ()))

    def whole(self, cell: str, method: str | None) -> Record:
        parts = self._parts[cell, method]
        parts[:] = parts if len(parts) == 1 else [joined(parts)]
        return parts[0]

    def add(self, cell: str, method: str | None, start: int, record: Record) -> None:
        """Of the replicates from `start` on, those that are new."""
        record = record.part(slice(self.count(cell, method) - start, None))
        if len(record.failures):
            self._parts.setdefault((cell, method), []).append(record)

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        listed = []
        for k, names in enumerate(self._parts):
            outputs, arrays[f"{k}.failures"] = self.whole(*names)
            arrays |= {f"{k}.{j}": values for j, values in enumerate(outputs.values())}
            listed.append((*names, list(outputs)))
        return {"index": json.dumps({"key": self.key, "records": listed}), **arrays}

    def write(self, force: bool = False) -> None:
        if self.keeper is not None and self._parts:
            self.keeper.write(self._arrays, force)
