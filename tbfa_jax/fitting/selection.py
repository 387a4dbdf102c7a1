"""Choose the ranks by an information criterion, or by cross-validation.

`search_ranks` fits the candidates, and `RankSearch.selection` reports the winner. `select` does the
two in turn. An analysis also calls `RankSearch.improve_winner` between them.

An analysis also lets a *short* mode, of 2 to 4 variables, be *unstructured*: it may have any
scatter at all, which the rank d − 1 stands for. A fit is *sound* if it converged or only ran out of
iterations.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_sampling_weights, as_weights, check_choice, warn_unless_counts
from tbfa_jax.data.messages import Names, warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.folds import make_folds, require_a_score, with_host_weights
from tbfa_jax.fitting.maximum_likelihood import search_maxima
from tbfa_jax.fitting.options import as_isotropic, as_ranks, as_sample, make_problem
from tbfa_jax.fitting.padding import with_widths
from tbfa_jax.fitting.rank_search import Candidates, Ranks, search_stepwise, table_of
from tbfa_jax.fitting.regression import as_result
from tbfa_jax.model.params import max_rank
from tbfa_jax.model.unstructured import is_short, unstructured_at
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import exportable, is_concrete
from tbfa_jax.solver.result import Status, is_sound

_MOST_FACTORS = 10  # per mode, when no candidates are given
_LARGEST_GRID = 200  # candidates; `search="auto"` goes stepwise beyond this
# An unstructured mode must lower the criterion by this much. At length 3, one factor can give the
# very same scatter with as many parameters, and it then stays.
_CLEAR_GAIN = 0.1
_PRINTED_COLUMNS = (
    "ranks",
    "n_components",
    "log_likelihood",
    "bic",
    "aic",
    "icl",
    "cv",
    "nu",
    "n_at_best",
    "status",
)


@stored
@exportable
@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["best", "table"],
    meta_fields=["ranks", "criterion"],
)
@dataclasses.dataclass(frozen=True)
class Selection:
    """The outcome of `select` or `select_mixture`. Printing it shows the table.

    Attributes:
        ranks: The winning ranks.
        best: The winning fit.
        table: Columns with one entry per fitted candidate. Those of `select` are "ranks", with a
            column per mode, "log_likelihood", "n_parameters", "bic", "aic", "nu" and "status", and
            "cv" if that is the criterion.
        criterion: The name of the column that was minimised.
    """

    ranks: Ranks
    best: Any  # a `Fit`, a `RegressionFit` or a `MixtureFit`, according to the call
    table: dict[str, np.ndarray]
    criterion: str

    def _printed_column(self, name: str) -> list[object]:
        values = self.table[name].tolist()
        if name == "status":
            return [Status(status).name for status in values]
        if name == "ranks":
            return [str(tuple(ranks)) for ranks in values]
        if self.table[name].dtype.kind == "f":
            return Formatted(values, ".4g" if name == "nu" else ".2f")
        return values

    def __str__(self) -> str:
        scores = np.where(is_sound(self.table["status"]), self.table[self.criterion], np.inf)
        if "n_components" not in self.table:
            # The winner need not have the least score: an unstructured mode does not win a tie.
            scores = np.where((self.table["ranks"] == self.ranks).all(1), -np.inf, scores)
        marks = tuple("*" if k == scores.argmin() else "" for k in range(len(scores)))
        names = [name for name in _PRINTED_COLUMNS if name in self.table]
        columns = {name: self._printed_column(name) for name in names}
        return table_as_text(Table("", marks, columns))


class SelectionRule(NamedTuple):
    """Which ranks to try, and how to judge them. The fields are arguments of `select`."""

    candidates: Any = None
    criterion: str = "bic"
    search: str = "auto"
    folds: int = 5
    clusters: ArrayLike | None = None
    ordered: bool | np.ndarray = False  # or the times of the observations, as `make_folds` takes

    def check(self) -> None:
        """Raise if a choice is unknown, or if options of cross-validation come without it."""
        check_choice(self.criterion, "criterion", ("bic", "aic", "cv"))
        if self.criterion != "cv" and (
            self.clusters is not None or self.ordered or self.folds != 5
        ):
            raise ValueError(
                f"folds, clusters and ordered go with criterion='cv', not {self.criterion!r}."
            )
        check_choice(self.search, "search", ("auto", "grid", "stepwise"))

    def fits_whole_grid(self, ranges: list[list[int]]) -> bool:
        """Return whether every combination of these ranks is fitted, and not a stepwise path."""
        if self.search == "auto":
            return math.prod(map(len, ranges)) <= _LARGEST_GRID
        return self.search == "grid"


class RankSearch(NamedTuple):
    """The fitted candidates, and which of them won."""

    rule: SelectionRule
    ranks: Ranks  # the winner
    fits: Candidates  # the group that holds the winner
    groups: list[Candidates]  # all of them: each choice of unstructured modes makes one

    def improve_winner(self) -> tuple[float, ...]:
        """Replace the winner's fit by the best of several starts.

        Return how far the log-likelihoods of any other maxima lie below it.
        """
        fits, ranks = self.fits, self.ranks
        with one_blas_thread():
            maxima = search_maxima(fits.plan, fits.problem, ranks, first=fits.solution(ranks))
        fits[ranks], fits.coefficients[ranks] = maxima.best
        return maxima.rivals

    def selection(self) -> Selection:
        """Return the public result. Raise if no candidate is sound, and warn of a doubtful one."""
        ranks, criterion = self.ranks, self.rule.criterion
        status = self.fits[ranks].status
        table = table_of(self.groups)
        if criterion == "cv" and is_sound(table["status"]).any():
            require_a_score(table["cv"])
        if not is_sound(status):
            ending = Status(int(status))
            raise ValueError(
                f"No candidate has a sound fit; {ranks} is {ending.name}. {ending.advice}"
            )
        report_status(status, self.fits.problem)
        if self.rule.candidates is None and _MOST_FACTORS in ranks:
            warn(f"The ranks {ranks} are at the end of the default range. Pass wider candidates.")
        solution = jax.device_put(with_widths(self.fits.solution(ranks), ranks))
        return Selection(ranks, as_result(solution), table, criterion)


def _default_ranges(
    shape: Sequence[int], isotropic: Sequence[bool], unstructured: bool
) -> list[list[int]]:
    ranges = []
    for axis, (d, is_isotropic) in enumerate(zip(shape, isotropic, strict=True)):
        mode_ranks = list(range(min(max_rank(d, is_isotropic), _MOST_FACTORS) + 1))
        if unstructured and is_short(shape, axis):
            mode_ranks.append(d - 1)
        ranges.append(mode_ranks)
    return ranges


def as_ranges(
    candidates: Any, shape: Sequence[int], isotropic: Sequence[bool], unstructured: bool
) -> list[list[int]]:
    """Return each mode's candidate ranks in rising order, from the user's `candidates` or None.

    If `unstructured`, those of a short mode may end in d − 1, which stands for any scatter at all.
    """
    if candidates is None:
        return _default_ranges(shape, isotropic, unstructured)
    candidates = [candidates] if np.isscalar(candidates) else list(candidates)
    if len(shape) == 1 and all(np.ndim(rank) == 0 for rank in candidates):
        candidates = [candidates]  # for vectors, a flat list is the range of the one mode
    ranges = [sorted(set(np.atleast_1d(mode_ranks).tolist())) for mode_ranks in candidates]
    if len(ranges) != len(shape) or not all(ranges):
        raise ValueError(f"candidates needs one non-empty range for each of {len(shape)} modes.")
    for ranks in itertools.zip_longest(*ranges, fillvalue=0):
        as_ranks(ranks, shape, unstructured_at(shape, ranks) if unstructured else isotropic)
    return ranges


def largest_ranks(ranges: list[list[int]]) -> list[int]:
    """Return each mode's largest candidate. One program fits all, with loadings padded to this."""
    return [mode_ranks[-1] for mode_ranks in ranges]


def _search_short_modes(
    fit_candidates: Callable[[list[list[int]], Sequence[bool]], Candidates],
    ranges: list[list[int]],
    shape: Sequence[int],
) -> tuple[Candidates, list[Candidates]]:
    """Search the factor models, and then let each short mode in turn go unstructured.

    That changes the form of the parameters, so it takes another compiled program and another group
    of candidates. Return the group with the winner, and all groups.
    """

    def fit_group(group_ranges: list[list[int]]) -> Candidates:
        return fit_candidates(group_ranges, unstructured_at(shape, largest_ranks(group_ranges)))

    offered = unstructured_at(shape, largest_ranks(ranges))
    kept = [
        mode_ranks[:-1] if is_offered and len(mode_ranks) > 1 else mode_ranks
        for mode_ranks, is_offered in zip(ranges, offered, strict=True)
    ]
    best = fit_group(kept)
    groups = [best]
    for axis, mode_ranks in enumerate(ranges):
        if mode_ranks == kept[axis]:
            continue
        trial = [*kept[:axis], mode_ranks[-1:], *kept[axis + 1 :]]
        fits = fit_group(trial)
        groups.append(fits)
        if fits.score(fits.winner()) < best.score(best.winner()) - _CLEAR_GAIN:
            best, kept = fits, trial
    return best, groups


def search_ranks(
    x: ArrayLike,
    rule: SelectionRule,
    fit_options: dict[str, Any],
    sampling_weights: ArrayLike | None,
    *,
    unstructured: bool = False,
) -> RankSearch:
    """Check the arguments of `select`, and fit the candidates to x, (N, d_1, …, d_M).

    If `unstructured`, a short mode is also offered any scatter at all, as the rank d − 1.
    """
    rule.check()
    if "init" in fit_options:
        raise ValueError("select takes no init, because its candidates differ in shape.")
    labels, sample = Names(x), as_sample(x)
    n, shape = len(sample), sample.shape[1:]
    if not is_concrete(sample):
        raise ValueError(
            "select cannot run under jit or vmap: its result's shape depends on x. "
            "Use select_ranks there."
        )
    options = dict(fit_options)
    if sampling_weights is None:
        warn_unless_counts(as_weights(options.get("weights"), (n,), sample.dtype))
    elif options.get("weights") is None:
        options["weights"] = as_sampling_weights(sampling_weights, n, sample.dtype)
    else:
        raise ValueError("Give weights, which count observations, or sampling_weights; not both.")
    isotropic = as_isotropic(options.pop("isotropic", False), len(shape))
    all_ranges = as_ranges(rule.candidates, shape, isotropic, unstructured)

    def fit_candidates(ranges: list[list[int]], isotropic: Sequence[bool]) -> Candidates:
        plan, problem = make_problem(
            sample, largest_ranks(ranges), labels=labels, isotropic=isotropic, **options
        )
        folds = None
        if rule.criterion == "cv":
            folds = make_folds(problem, rule.folds, rule.clusters, rule.ordered)
            problem = with_host_weights(problem)
        fits = Candidates(plan, problem, rule.criterion, folds)
        if rule.fits_whole_grid(ranges):
            fits.add(list(itertools.product(*ranges)))
        else:
            search_stepwise(fits, ranges)
        return fits

    with one_blas_thread():
        if unstructured:
            best, groups = _search_short_modes(fit_candidates, all_ranges, shape)
        else:
            best = fit_candidates(all_ranges, isotropic)
            groups = [best]
    return RankSearch(rule, best.winner(), best, groups)


@pairs_with_x
def select(
    x: ArrayLike,
    candidates: int | Iterable[int | Iterable[int]] | None = None,
    *,
    criterion: str = "bic",
    search: str = "auto",
    sampling_weights: ArrayLike | None = None,
    folds: int = 5,
    clusters: ArrayLike | None = None,
    ordered: bool = False,
    **fit_options: Any,
) -> Selection:
    """Fit a grid of ranks and choose the one with the least −2 ln L + penalty.

    Only fits that converged or ran out of iterations can win. One program is compiled for all
    candidates. The result's shapes depend on the data, so `select` cannot run under `jit`;
    `select_ranks` can.

    Args:
        x: Shape (N, d_1, …, d_M).
        candidates: One range of ranks per mode. The default is 0 up to each mode's limit, or
            up to 10 if that is less.
        criterion: "bic" or "aic"; or "cv", which is −2 Σ_n ln f(x_n) with each observation under
            the fit without its fold. It is infinite if one of those fits is not sound.
        search: "grid" fits every combination. "stepwise" changes one mode's rank at a time
            while the criterion falls. "auto" takes the grid up to 200 combinations.
        sampling_weights: Shape (N,), in any unit. They are scaled to sum to Kish's effective size,
            (Σ s)²/Σ s², and used as `weights`.
        folds: For "cv", how many; or as many as there are clusters, if those are fewer.
        clusters: For "cv", shape (N,). Observations with the same label are held out together.
        ordered: For "cv", whether the observations are in order of time. A fold is then a block.
        **fit_options: Any option of `fit` but `init`. With the `covariates` of `fit_regression`,
            `best` is a `RegressionFit`.

    Example:
        >>> tbfa.select(x, [range(1, 4), range(1, 3)]).ranks
        (2, 1)
    """
    rule = SelectionRule(candidates, criterion, search, folds, clusters, ordered)
    return search_ranks(x, rule, fit_options, sampling_weights).selection()
