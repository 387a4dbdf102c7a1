"""The verdict on a score, a Hessian, an EM-type step or a sampler."""

from typing import NamedTuple

import numpy as np

from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import note_as_text, table_as_text

_MOST_PRINTED = 12  # entries that failed, the worst first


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
        shown, skipped = wrong[:_MOST_PRINTED], np.count_nonzero(np.isnan(self.errors))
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
