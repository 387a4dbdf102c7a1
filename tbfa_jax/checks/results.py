"""What a check of the information found, and how it is printed.

The verdict on a score, a Hessian, an EM-type step or a sampler.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.pickling import stored
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.report.text import note_as_text, table_as_text
from tbfa_jax.runtime.trees import exportable

ERROR_BARS = 6  # wide, because the largest of many entries is compared
_MOST_PRINTED = 28  # blocks, as of seven arrays; beyond that, those that passed are only counted

Block = tuple[str, str]


def tolerance_of(dtype: Any) -> float:
    """The error that a right formula may have from its own rounding."""
    return 1e-9 if dtype == jnp.float64 else 1e-3


@stored
@exportable
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class InformationCheck:
    """How far an information matrix is from the expectation of minus the Hessian. Print it.

    The error of entry (i, j) is the difference over √(I_ii I_jj), so it has no units. A block
    fails if its error is above its limit. It passes if it is not, and the block is resolved.

    Attributes:
        expected: That expectation, (D, D), in the order of the matrix that was given.
        errors: The largest error in each block, under keys such as ("mean", "modes[0]").
        error_bars: The largest Monte Carlo standard error in each block; zero if `exact`.
        exact: Whether the expectation is exact, and not simulated.
        limits: The largest error that rounding and six error bars explain, in each block.
        resolved: Whether that limit is small beside the block itself, or within `resolution`.
        given: The matrix that was checked. An entry that is NaN was not derived, and is left out.
        scale: The √I_ii that errors are divided by, kept above rounding.
        names: The coordinate of each row.
        blocks: The block of each row.
        sampler_z: After `from_density`, the largest z of the scores' mean, which is zero if the
            draws follow the density. Above 6, the check fails. Otherwise it is None.
    """

    expected: Array
    errors: dict[Block, Array]
    error_bars: dict[Block, Array]
    exact: bool
    limits: dict[Block, Array] | None = None
    resolved: dict[Block, Array] | None = None
    given: Array | None = None
    scale: Array | None = None
    names: tuple[str, ...] = ()
    blocks: tuple[str, ...] = ()
    sampler_z: Array | None = None

    def tree_flatten(self) -> tuple[Any, Any]:
        # `jax.export` cannot serialise a dict whose keys are pairs, so the keys are static.
        keys = tuple(self.errors)
        tables = (self.errors, self.error_bars, self.limits, self.resolved)
        lists = (None if own is None else [own[key] for key in keys] for own in tables)
        static = keys, self.exact, self.names, self.blocks
        return (self.expected, *lists, self.given, self.scale, self.sampler_z), static

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "InformationCheck":
        keys, exact, *rows = static
        tables: Any = [own and dict(zip(keys, own, strict=True)) for own in children[1:5]]
        fields = children[0], *tables[:2], exact, *tables[2:], *children[5:7], *rows, children[7]
        return cls(*fields)

    def _limit(self, key: Block) -> Array:
        if self.limits is None:  # as in the pickles of earlier releases
            return tolerance_of(self.expected.dtype) + ERROR_BARS * self.error_bars[key]
        return self.limits[key]

    def _is_resolved(self, key: Block) -> Any:
        return self.resolved is None or self.resolved[key]

    def _sampler_fails(self) -> Array | bool:
        return self.sampler_z is not None and self.sampler_z > ERROR_BARS

    @property
    def max_error(self) -> Array:
        """The largest error in any block."""
        return jnp.stack(list(self.errors.values())).max(0)

    @property
    def failed(self) -> Array:
        """Whether a block or the sampler is shown to be wrong, and not just unresolved."""
        wrong = [error > self._limit(key) for key, error in self.errors.items()]
        return jnp.stack(wrong).any(0) | self._sampler_fails()

    @property
    def passed(self) -> Array:
        """Whether every block is resolved, and within its limit, by draws that can be trusted."""
        good = [(e <= self._limit(key)) & self._is_resolved(key) for key, e in self.errors.items()]
        return jnp.stack(good).all(0) & ~self.failed

    def _is_derived(self, key: Block) -> bool:
        if self.given is None:
            return True
        first, second = (np.array(self.blocks) == block for block in key)
        among = np.outer(first, second)
        return not np.isnan(np.asarray(self.given)[among | among.T]).all()

    def _verdict(self, key: Block) -> str:
        if float(self.errors[key]) > float(self._limit(key)):
            return "FAILED"
        is_known = self._is_resolved(key) and not np.isnan(float(self.errors[key]))
        return "passed" if is_known else "unresolved"

    def _worst_entry(self, failing: list[Block]) -> str:
        given, expected, scale = map(np.asarray, (self.given, self.expected, self.scale))
        blocks, among = np.array(self.blocks), np.zeros(given.shape, bool)
        for a, b in failing:
            among |= np.outer(blocks == a, blocks == b)
        errors = np.abs(given - expected) / np.outer(scale, scale)
        i, j = np.unravel_index(
            np.where((among | among.T) & ~np.isnan(given), errors, -1).argmax(), given.shape
        )
        return (
            f"The worst entry is [{i}, {j}], {self.names[i]} × {self.names[j]}: "
            f"{given[i, j]:.10g}, where {expected[i, j]:.10g} was expected."
        )

    def _hints(self) -> list[str]:
        """The two slips that make a right derivation fail."""
        given, expected, scale = map(np.asarray, (self.given, self.expected, self.scale))
        limit = max(float(self._limit(key)) for key in self.errors)
        units = np.outer(scale, scale)
        if not np.isfinite(given).all():
            return []
        factor = (given / units * (expected / units)).sum() / (((expected / units) ** 2).sum() or 1)
        if factor and (np.abs(given / factor - expected) <= limit * units).all():
            return [f"The matrix is {factor:.6g} times the expected one. Check n, and the sign."]
        if self.exact and (moved := _as_reordered(given, expected, units, limit)) is not None:
            return [
                f"The matrix has the expected entries in another order: row {moved[0]} looks like "
                f"{self.names[moved[1]]}, not {self.names[moved[0]]}. State yours with order=."
            ]
        return []

    def _advice(self) -> str:
        if not np.isfinite(self.expected).all():
            return (
                "The expectation is not finite. The model must be valid and smooth at this point."
            )
        if self.exact:
            return (
                "Rounding could hide a mistake in an unresolved block. Use float64, and a point "
                "where no scatter is nearly singular."
            )
        widest = max(float(self._limit(key)) for key in self.errors if not self._is_resolved(key))
        return (
            "An unresolved block agrees within its limit, which could hide a mistake. Four times "
            f"the draws halve the limits; resolution={1.06 * widest:.2g} accepts them, as a block "
            "of zeros needs. If they do not shrink, the density has a kink or the draws follow "
            "another law."
        )

    def __str__(self) -> str:
        if self.expected.ndim != 2:  # a batch, from `vmap`
            return f"Information checks: {np.sum(self.passed)} of {self.passed.size} passed"
        if self._sampler_fails():
            cause = (
                "The sampler does not draw from this density: the scores' mean should be zero, and "
                f"is {self.sampler_z:.0f} standard errors from it. So the matrix was not "
                "judged. If the sampler is right, the density lacks a constant that depends on "
                "theta, or its support does."
            )
            return f"Information check by Monte Carlo: FAILED\n{note_as_text(cause)}"
        verdicts = {key: self._verdict(key) for key in self.errors if self._is_derived(key)}
        absent = 0 if self.given is None else np.isnan(self.given).sum()
        overall = "FAILED" if self.failed else "passed" if self.passed else "unresolved"
        is_long = len(verdicts) > _MOST_PRINTED or overall == "FAILED"
        keys = [key for key, own in verdicts.items() if own != "passed" or not is_long]
        columns: dict[str, Any] = {"error": Formatted((self.errors[key] for key in keys), ".1e")}
        if not self.exact:
            bars = (self.error_bars[key] for key in keys)
            columns["error" + MONTE_CARLO_ERROR] = Formatted(bars, ".1e")
        columns["limit"] = Formatted(map(self._limit, keys), ".1e")
        columns["verdict"] = [verdicts[key] for key in keys]
        unlisted = len(verdicts) - len(keys)
        notes = [f"{unlisted} blocks passed, and are not listed."] * bool(unlisted)
        notes += [f"{absent} entries are NaN, and count as not derived."] * bool(absent)
        failing = [key for key in keys if verdicts[key] == "FAILED"]
        if failing and self.given is not None:
            notes += [self._worst_entry(failing), *self._hints()]
        if "unresolved" in verdicts.values() and self.resolved is not None:
            notes.append(self._advice())
        method = "exact cubature" if self.exact else "Monte Carlo"
        title = f"Information check by {method}: {overall}"
        table = Table(title, tuple(map(" × ".join, keys)), columns)
        return "\n".join([table_as_text(table) if keys else title, *map(note_as_text, notes)])


def _as_reordered(given: Any, expected: Any, units: Any, limit: float) -> tuple[int, int] | None:
    """If both have the same entries: a row that is out of place, and the row that it is like."""
    ranks = np.argsort(expected, axis=None)
    gaps = np.abs(np.sort(given, axis=None) - expected.ravel()[ranks])
    if (gaps > limit * np.maximum(units.ravel()[ranks], np.median(units))).any():
        return None
    ours, theirs = expected.diagonal(), given.diagonal()
    moved = np.flatnonzero(np.abs(theirs - ours) > limit * units.diagonal())
    return (int(moved[0]), int(np.abs(ours - theirs[moved[0]]).argmin())) if len(moved) else None


_MOST_PRINTED_2 = 12  # entries that failed, the worst first


@stored
class DerivationCheck(NamedTuple):
    """The printable result of a `Model`'s check of a score, a Hessian, a step or a sampler.

    Attributes:
        subject: What was checked.
        names: Those of the quantities that were compared, such as "loadings[2,0]".
        errors: Each one's error, without units. NaN marks one that was not derived.
        limit: The largest error that rounding or simulation explains.
        given: The values that were found. A Hessian's are sums over the observations, with fixed
            random weights; a score's are those of the observation that is furthest off.
        expected: What they should be.
        notes: What a failure means, or why nothing could be settled.
        resolved: False if the check could not be finished.
    """

    subject: str
    names: tuple[str, ...]
    errors: np.ndarray
    limit: float
    given: np.ndarray
    expected: np.ndarray
    notes: tuple[str, ...] = ()
    resolved: bool = True

    @property
    def failures(self) -> tuple[str, ...]:
        """The names of the quantities that are wrong, the worst first."""
        return tuple(self.names[k] for k in self._wrong())

    @property
    def failed(self) -> bool:
        """Whether anything is shown to be wrong."""
        return bool(self.failures)

    @property
    def passed(self) -> bool:
        """Whether the check was finished, compared something, and found nothing wrong."""
        return self.resolved and not self.failed and not np.isnan(self.errors).all()

    def _wrong(self) -> np.ndarray:
        return np.argsort(-self.errors, kind="stable")[: np.count_nonzero(self.errors > self.limit)]

    def __repr__(self) -> str:
        verdict = "FAILED" if self.failed else "passed" if self.passed else "unresolved"
        title, wrong = f"Check of the {self.subject}: {verdict}", self._wrong()
        shown, skipped = wrong[:_MOST_PRINTED_2], np.count_nonzero(np.isnan(self.errors))
        columns = {
            "found": Formatted(self.given[shown], ".8g"),
            "expected": Formatted(self.expected[shown], ".8g"),
            "error": Formatted(self.errors[shown], ".1e"),
        }
        count = f"{len(wrong)} of {len(self.names)} are beyond the limit of {self.limit:.2g}."
        notes = [count] * self.failed + [f"{skipped} entries were not derived."] * bool(skipped)
        table = table_as_text(Table(title, tuple(self.names[k] for k in shown), columns))
        return "\n".join(
            [table if self.failed else title, *map(note_as_text, [*notes, *self.notes])]
        )
