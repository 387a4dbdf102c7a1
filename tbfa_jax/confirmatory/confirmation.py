"""The results of `confirm` and `invariance`."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.confirmatory.indices import Difference, FitIndices, difference
from tbfa_jax.confirmatory.restrictions import modification_indices, scaling, share_entries
from tbfa_jax.confirmatory.tables import (
    Confirmed,
    modification_table,
    score_labels,
    structure_scores,
    summarise_invariance,
    summarise_structure,
)
from tbfa_jax.custom.model_fit import ModelFit
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.keys import as_text
from tbfa_jax.data.labelled import LabelledArray, aligned, observation_keys
from tbfa_jax.data.messages import quote_some
from tbfa_jax.data.pairing import paired
from tbfa_jax.model.params import Params
from tbfa_jax.pickling import stored
from tbfa_jax.report.export import write_tables
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.runtime.files import Location
from tbfa_jax.studies.comparison import Comparison, compare


class _Summarised:
    """A result that prints as its summary, and exports that."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def to_frames(self) -> dict[str, Any]:
        """Return the summary's tables as unrounded data frames. It needs the `io` extra."""
        return self.summary().to_frames()

    def export(self, path: Location) -> list[Path]:
        """Write the tables as .xlsx, .tex, .html, or .csv with a file each. Return the files."""
        summary = self.summary()
        tables = {name: table for name, table in tables_of(summary).items() if table.n_rows}
        return write_tables(path, summary, tables)


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Confirmation(_Summarised):
    """The result of `confirm`. It keeps its data, and `save` keeps it whole.

    Example:
        >>> confirmation = tbfa.confirm(x[:, 0], {"general": range(5)})
        >>> list(confirmation.to_frames()["loadings"])[:5]
        ['variable', 'factor', 'estimate', 'error', 'standardized']
    """

    _found: Confirmed

    @property
    def fit(self) -> ModelFit:
        """The log-likelihood, status and criteria. Its `theta` is a vector of free entries."""
        return self._found.fit

    @property
    def indices(self) -> FitIndices:
        """χ², CFI, TLI, RMSEA and SRMR."""
        return self._found.indices

    @property
    def params(self) -> tuple[Params, ...]:
        """Each group's law, for `log_prob`, `sample` and the like."""
        return jax.tree.map(np.copy, self._found.params)

    def summary(self) -> Summary:
        """Return the fit, and raw and standardised estimates with their standard errors.

        Its tables are "fit", "groups", "loadings", "factors", "correlations", "means", "residual
        pairs" and "deviations", and "uniquenesses" and "intercepts", which are not printed. A
        factor without a fixed loading has scatter 1 in the first group, or if configural in all.
        """
        return summarise_structure(self._found)

    def modification_indices(self, *, equalities: bool = False) -> Any:
        """Return a frame of score tests, largest `statistic` first, with each `expected change`.

        A statistic is about the fall in χ² if that one entry were freed, in that one group. With
        clusters or sampling weights it is divided by the score's own variance.

        Args:
            equalities: Test the loadings, intercepts and uniquenesses that groups share, for
                `free`. The default tests the loadings and residual pairs that are zero.
        """
        confirmed = self._found
        with jax.enable_x64(True):
            statistics, changes = modification_indices(
                confirmed.model(), np.asarray(confirmed.fit.theta)
            )
        return as_frame(modification_table(confirmed, statistics, changes, equalities))

    def compare(self, other: "Confirmation") -> Comparison:
        """Return the likelihood-ratio test against a nested structure, in either order.

        With sandwich errors, the statistic is scaled and the p-value has adjusted degrees of
        freedom, as in `invariance`. If the two differ in their factors, pairs or kinds of mode, it
        is only scaled, as by Satorra and Bentler (2001). That the structures are nested is for you
        to know.
        """
        if not isinstance(other, Confirmation):
            raise ValueError(f"compare takes another Confirmation, not a {type(other).__name__}.")
        small, large = self._found, other._found
        if small.fit.n_parameters > large.fit.n_parameters:
            small, large = large, small
        if small.kind != large.kind or not np.array_equal(small.clusters, large.clusters):  # type: ignore[arg-type]
            raise ValueError(
                "The two must have the same kind of standard errors, and the same clusters."
            )
        reason = compare(small.fit, large.fit).reason  # this also checks that the data are the same
        test = difference(small.maximum(), large.maximum())
        with jax.enable_x64(True):
            null, alternative = small.model(), large.model()
            if small.kind == "sandwich" and share_entries(null, alternative):
                scale, adjusted_df = scaling(null, np.asarray(small.fit.theta), alternative)
                test = Difference(test.chi_square, test.df, scale, adjusted_df)
        if not reason and np.isnan(test.scaling):
            reason = "the scaling is not positive"
        if small.nu == np.inf and large.nu is None:
            reason = "the Gaussian lies on the boundary of the t models"
        return Comparison(test.chi_square / test.scaling, test.df, test.pvalue, 0, reason)

    def factor_scores(
        self, x: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> LabelledArray:
        """Return E[factors | X], of the data or of new data with their `groups`.

        A mode without factors keeps its variables, so each occasion has its scores. From "scalar"
        on they hold the groups' differences in the means.
        """
        confirmed = self._found
        data, numbers = confirmed.data, confirmed.groups
        needs_groups = x is not None and bool(confirmed.group_labels)
        if (groups is not None) != needs_groups:
            raise ValueError("Give groups with new data, if and only if the model has groups.")
        if x is not None:
            data = aligned(x, confirmed.data.dims, confirmed.data.labels[1:])
            warn_of_codes(data.values)
            numbers = np.zeros(len(data), int)
        if groups is not None:
            labels = list(map(as_text, paired(groups, observation_keys(data), "groups")))
            if unknown := sorted(set(labels) - set(confirmed.group_labels)):
                raise ValueError(f"The model has no group {quote_some(unknown)}.")
            numbers = np.array([confirmed.group_labels.index(label) for label in labels])
        with jax.enable_x64(True):
            scores = structure_scores(confirmed.params, confirmed.estimates, data.values, numbers)
        return LabelledArray(scores, data.dims, (data.labels[0], *score_labels(confirmed)))


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Invariance(_Summarised):
    """The result of `invariance`. `table["metric"]` is that level's `Confirmation`."""

    _levels: dict[str, Confirmed]

    def __getitem__(self, level: str) -> Confirmation:
        return Confirmation(self._levels[level])

    def summary(self) -> Summary:
        """Return a line for each level, with its scaled test against the one before."""
        tests = []
        for larger, smaller in itertools.pairwise(self._levels.values()):
            test = difference(smaller.maximum(), larger.maximum())
            if smaller.against_previous is not None:
                test = Difference(test.chi_square, test.df, *smaller.against_previous)
            tests.append(test)
        return summarise_invariance(self._levels, tests)

    def to_frame(self) -> Any:
        """Return the summary's table, indexed by level. It needs the `io` extra."""
        return self.to_frames()["invariance"]
