"""The results of checks, and how they are printed.

`InformationCheck` is the verdict on an information matrix. `DerivationCheck` is that on a score, a
Hessian, an EM-type step or a sampler.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from tbfa_jax.pickling import stored
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.report.text import note_as_text, table_as_text
from tbfa_jax.runtime.trees import PyTree, exportable

ERROR_BARS = 6  # standard errors allowed: many, because the largest of many entries is compared
_MOST_BLOCKS_PRINTED = 28  # as of seven arrays; beyond that, those that passed are only counted
_MOST_FAILURES_PRINTED = 12  # entries of a score, a Hessian, a step or a sampler

Block = tuple[str, str]  # the arrays of parameters that its rows and its columns belong to
# What of an `InformationCheck` is no array: the keys of its dicts, `exact`, `names` and `blocks`.
_StaticPart = tuple[tuple[Block, ...], bool, tuple[str, ...], tuple[str, ...]]


def tolerance_of(dtype: DTypeLike) -> float:
    """Return the relative error that a right formula may have from rounding in this float type."""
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

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], _StaticPart]:
        """Return the arrays and the static part, as JAX's protocol for pytrees asks."""
        # `jax.export` cannot serialise a dict whose keys are pairs, so the keys are static.
        keys = tuple(self.errors)
        tables = (self.errors, self.error_bars, self.limits, self.resolved)
        lists = (None if table is None else [table[key] for key in keys] for table in tables)
        static = keys, self.exact, self.names, self.blocks
        return (self.expected, *lists, self.given, self.scale, self.sampler_z), static

    @classmethod
    def tree_unflatten(
        cls, static: _StaticPart, children: tuple[PyTree, ...]
    ) -> "InformationCheck":
        """Return the check that `tree_flatten` took apart."""
        keys, exact, names, blocks = static
        expected, errors, error_bars, limits, resolved, matrix, scale, sampler_z = children

        def by_block(values: list[Array] | None) -> PyTree:
            return dict(zip(keys, values, strict=True)) if values else values

        return cls(
            expected=expected,
            errors=by_block(errors),
            error_bars=by_block(error_bars),
            exact=exact,
            limits=by_block(limits),
            resolved=by_block(resolved),
            given=matrix,
            scale=scale,
            names=names,
            blocks=blocks,
            sampler_z=sampler_z,
        )

    def _limit(self, key: Block) -> Array:
        if self.limits is None:  # as in the pickles of earlier releases
            return tolerance_of(self.expected.dtype) + ERROR_BARS * self.error_bars[key]
        return self.limits[key]

    def _is_resolved(self, key: Block) -> Array | bool:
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
        good = [
            (error <= self._limit(key)) & self._is_resolved(key)
            for key, error in self.errors.items()
        ]
        return jnp.stack(good).all(0) & ~self.failed

    def _entries_of(self, key: Block) -> np.ndarray:
        """Return a mask, (D, D), of a block's entries on both sides of the diagonal."""
        rows, columns = (np.array(self.blocks) == block for block in key)
        mask = np.outer(rows, columns)
        return mask | mask.T

    def _is_derived(self, key: Block) -> bool:
        """Return whether the user's matrix has a number, and not NaN, anywhere in this block."""
        if self.given is None:
            return True
        return not np.isnan(np.asarray(self.given)[self._entries_of(key)]).all()

    def _verdict(self, key: Block) -> str:
        if float(self.errors[key]) > float(self._limit(key)):
            return "FAILED"
        is_known = self._is_resolved(key) and not np.isnan(float(self.errors[key]))
        return "passed" if is_known else "unresolved"

    def _worst_entry(self, failing: list[Block]) -> str:
        """Return a sentence on the entry with the largest error in these blocks."""
        matrix, expected, scale = map(np.asarray, (self.given, self.expected, self.scale))
        is_failing = np.zeros(matrix.shape, bool)
        for key in failing:
            is_failing |= self._entries_of(key)
        errors = np.abs(matrix - expected) / np.outer(scale, scale)
        errors = np.where(is_failing & ~np.isnan(matrix), errors, -1)
        i, j = np.unravel_index(errors.argmax(), matrix.shape)
        return (
            f"The worst entry is [{i}, {j}], {self.names[i]} × {self.names[j]}: "
            f"{matrix[i, j]:.10g}, where {expected[i, j]:.10g} was expected."
        )

    def _hints(self) -> list[str]:
        """Return a hint if the matrix is right but for a constant factor, or for its order."""
        matrix, expected, scale = map(np.asarray, (self.given, self.expected, self.scale))
        if not np.isfinite(matrix).all():
            return []
        limit = max(float(self._limit(key)) for key in self.errors)
        units = np.outer(scale, scale)
        # The factor is fitted by least squares, to the entries without their units.
        standardised = expected / units
        factor = (matrix / units * standardised).sum() / ((standardised**2).sum() or 1)
        # One number is always a multiple of another.
        is_telling = matrix.size > 1 and factor
        if is_telling and (np.abs(matrix / factor - expected) <= limit * units).all():
            return [f"The matrix is {factor:.6g} times the expected one. Check n, and the sign."]
        misplaced = _misplaced_row(matrix, expected, units, limit) if self.exact else None
        if misplaced is None:
            return []
        row, lookalike = misplaced
        return [
            f"The matrix has the expected entries in another order: row {row} looks like "
            f"{self.names[lookalike]}, not {self.names[row]}. State yours with order=."
        ]

    def _advice(self) -> str:
        """Return what to do about unresolved blocks."""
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
            "another distribution."
        )

    def _table(self, title: str, verdicts: dict[Block, str]) -> Table:
        """Return a table with a row for each of these blocks."""
        columns: dict[str, Formatted | list[str]] = {}
        columns["error"] = Formatted((self.errors[key] for key in verdicts), ".1e")
        if not self.exact:
            bars = (self.error_bars[key] for key in verdicts)
            columns["error" + MONTE_CARLO_ERROR] = Formatted(bars, ".1e")
        columns["limit"] = Formatted(map(self._limit, verdicts), ".1e")
        columns["verdict"] = list(verdicts.values())
        return Table(title, tuple(map(" × ".join, verdicts)), columns)

    def _notes(self, listed: dict[Block, str], n_unlisted: int) -> list[str]:
        """Return the notes below a table of the `listed` blocks. All other blocks have passed."""
        notes = []
        if n_unlisted:
            notes.append(f"{n_unlisted} blocks passed, and are not listed.")
        n_absent = 0 if self.given is None else np.isnan(self.given).sum()
        if n_absent:
            notes.append(f"{n_absent} entries are NaN, and count as not derived.")
        failing = [key for key, verdict in listed.items() if verdict == "FAILED"]
        if failing and self.given is not None:
            notes += [self._worst_entry(failing), *self._hints()]
        if "unresolved" in listed.values() and self.resolved is not None:
            notes.append(self._advice())
        return notes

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
        overall = _overall_verdict(self)
        listed = verdicts
        if len(verdicts) > _MOST_BLOCKS_PRINTED or overall == "FAILED":
            listed = {key: verdict for key, verdict in verdicts.items() if verdict != "passed"}
        method = "exact cubature" if self.exact else "Monte Carlo"
        title = f"Information check by {method}: {overall}"
        head = table_as_text(self._table(title, listed)) if listed else title
        notes = self._notes(listed, len(verdicts) - len(listed))
        return "\n".join([head, *map(note_as_text, notes)])


def _overall_verdict(check: "InformationCheck | DerivationCheck") -> str:
    if check.failed:
        return "FAILED"
    return "passed" if check.passed else "unresolved"


def _misplaced_row(
    matrix: np.ndarray, expected: np.ndarray, units: np.ndarray, limit: float
) -> tuple[int, int] | None:
    """Return a row of `matrix` that is out of place, and the row of `expected` that it is like.

    The result is None unless both have the same entries, to within `limit` times their `units`.
    """
    ranks = np.argsort(expected, axis=None)
    gaps = np.abs(np.sort(matrix, axis=None) - expected.ravel()[ranks])
    if (gaps > limit * np.maximum(units.ravel()[ranks], np.median(units))).any():
        return None
    diagonal, expected_diagonal = matrix.diagonal(), expected.diagonal()
    moved = np.flatnonzero(np.abs(diagonal - expected_diagonal) > limit * units.diagonal())
    if not len(moved):
        return None
    row = int(moved[0])
    return row, int(np.abs(expected_diagonal - diagonal[row]).argmin())


@stored
class DerivationCheck(NamedTuple):
    """The printable result of a `Model`'s check of a score, a Hessian, a step or a sampler.

    Attributes:
        subject: What was checked.
        names: The names of the quantities that were compared, such as "loadings[2,0]".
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
        """Return the positions of the errors that are beyond the limit, the largest first."""
        return np.argsort(-self.errors, kind="stable")[: np.count_nonzero(self.errors > self.limit)]

    def _table(self, title: str, shown: np.ndarray) -> Table:
        """Return a table with a row for the quantity at each of these positions."""
        columns = {
            "found": Formatted(self.given[shown], ".8g"),
            "expected": Formatted(self.expected[shown], ".8g"),
            "error": Formatted(self.errors[shown], ".1e"),
        }
        return Table(title, tuple(self.names[k] for k in shown), columns)

    def __repr__(self) -> str:
        head = f"Check of the {self.subject}: {_overall_verdict(self)}"
        notes = []
        if self.failed:
            wrong = self._wrong()
            head = table_as_text(self._table(head, wrong[:_MOST_FAILURES_PRINTED]))
            notes.append(
                f"{len(wrong)} of {len(self.names)} are beyond the limit of {self.limit:.2g}."
            )
        n_absent = np.count_nonzero(np.isnan(self.errors))
        if n_absent:
            notes.append(f"{n_absent} entries were not derived.")
        return "\n".join([head, *map(note_as_text, [*notes, *self.notes])])
