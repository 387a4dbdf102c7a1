"""What an experiment keeps of each replicate, and the format of its checkpoint."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbfa_jax.pickling import stored
from tbfa_jax.replicates.checkpoint import CheckpointFile, NamedArrays, begins_like
from tbfa_jax.runtime.files import Archive, Location


@stored
class Record(NamedTuple):
    """The results of one method in one cell, over R replicates."""

    outputs: dict[str, np.ndarray]  # each (R, ...), with NaN, 0 or "" where a replicate gave none
    failures: np.ndarray  # the cause of each failure, and "" for a success, (R,)

    def part(self, which: slice | np.ndarray) -> "Record":
        """Return the record of these replicates alone."""
        outputs = {name: values[which] for name, values in self.outputs.items()}
        return Record(outputs, self.failures[which])

    def differences(self, new: "Record") -> set[str]:
        """Name the outputs that differ in the replicates of both, and "failures" if those do."""
        new = new.part(slice(len(self.failures)))
        succeeded, new_succeeded = self.failures == "", new.failures == ""
        if (succeeded[: len(new_succeeded)] != new_succeeded).any():
            return {"failures"}
        if not new_succeeded.any():
            return set()
        changed = {
            name
            for name in set(self.outputs) & set(new.outputs)
            if not begins_like(self.outputs[name][succeeded], new.outputs[name][new_succeeded])
        }
        return changed | (set(self.outputs) ^ set(new.outputs))


def joined(parts: Sequence[Record]) -> Record:
    """Return the parts' replicates, one after another.

    The first part with an output sets its shape. A part that lacks it, or differs, has failed.
    """
    templates: dict[str, np.ndarray] = {}
    for part in parts:
        for name, values in part.outputs.items():
            templates.setdefault(name, values)

    def has_output(part: Record, name: str) -> bool:
        if name not in part.outputs:
            return False
        values, template = part.outputs[name], templates[name]
        same_kind = (values.dtype.kind == "U") == (template.dtype.kind == "U")
        return same_kind and values.shape[1:] == template.shape[1:]

    def output_or_blank(part: Record, name: str) -> np.ndarray:
        if has_output(part, name):
            return part.outputs[name]
        shape, dtype = (len(part.failures), *templates[name].shape[1:]), templates[name].dtype
        return np.full(shape, np.nan, dtype) if dtype.kind == "f" else np.zeros(shape, dtype)

    def failures(part: Record) -> np.ndarray:
        lacking = [name for name in templates if not has_output(part, name)]
        cause = f"{lacking[0]} is missing, or has another shape" if lacking else ""
        return np.where(part.failures == "", cause, part.failures)

    outputs = {
        name: np.concatenate([output_or_blank(part, name) for part in parts]) for name in templates
    }
    return Record(outputs, np.concatenate([failures(part) for part in parts]))


class Records:
    """The records so far, by the names of the cell and of the method.

    With a path they begin as those of that checkpoint, and what a call does not ask for stays in
    it. The file has an "index" in JSON, with the experiment's key and a list of the records. The
    arrays of record k are "k.failures", and "k.j" for its output j.
    """

    def __init__(self, path: Location | None, key: list[int]) -> None:
        self.key = key
        self.file: CheckpointFile | None = None
        self._parts: dict[tuple[str, str | None], list[Record]] = {}
        if path is not None:
            self.file = CheckpointFile(path, "tbfa_jax experiment checkpoint", version=1)
            stored_key = self.file.read(self._load)
            if stored_key is not None and stored_key != key:
                raise self.file.foreign("its key differs")

    def _load(self, archive: Archive) -> list[int]:
        """Take in the archive's records, and return its key."""
        index = json.loads(str(archive["index"]))
        for k, (cell, method, names) in enumerate(index["records"]):
            outputs = {name: archive[f"{k}.{j}"] for j, name in enumerate(names)}
            self._parts[cell, method] = [Record(outputs, archive[f"{k}.failures"])]
        return index["key"]

    def _make_arrays(self) -> NamedArrays:
        arrays, listed = {}, []
        for k, (cell, method) in enumerate(self._parts):
            record = self.whole(cell, method)
            arrays[f"{k}.failures"] = record.failures
            arrays |= {f"{k}.{j}": values for j, values in enumerate(record.outputs.values())}
            listed.append((cell, method, list(record.outputs)))
        return {"index": json.dumps({"key": self.key, "records": listed}), **arrays}

    def write(self, force: bool) -> None:
        """Write the checkpoint, if there is one and a write is due or forced."""
        if self.file is not None and self._parts:
            self.file.write(self._make_arrays, force)

    def count(self, cell: str, method: str | None) -> int:
        """Return the number of replicates that are finished."""
        return sum(len(part.failures) for part in self._parts.get((cell, method), ()))

    def whole(self, cell: str, method: str | None) -> Record:
        """Return all the finished replicates as one record."""
        parts = self._parts[cell, method]
        if len(parts) > 1:
            parts[:] = [joined(parts)]  # so that the next call need not join them again
        return parts[0]

    def add(self, cell: str, method: str | None, start: int, record: Record) -> None:
        """Keep the new replicates of a record whose first has the number `start`."""
        record = record.part(slice(self.count(cell, method) - start, None))
        if len(record.failures):
            self._parts.setdefault((cell, method), []).append(record)
