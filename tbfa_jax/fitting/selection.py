"""Choose the ranks by an information criterion, or by cross-validation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.inputs import as_sampling_weights, as_weights, check_choice, warn_unless_counts
from tbfa_jax.data.messages import Names, warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report
from tbfa_jax.fitting.folds import make_folds, require_a_score, with_weights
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
from tbfa_jax.solver.solve import Solution

_MOST_FACTORS = 10  # per mode, when no candidates are given
_LARGEST_GRID = 200
# At length 3, one factor can give the very same scatter with as many parameters. It then stays.
_CLEAR_GAIN = 0.1
_COLUMNS = (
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
        table: Columns with one entry per fitted candidate. Those of `select` are "ranks" (K, M),
            "log_likelihood", "n_parameters", "bic", "aic", "nu" and "status", and "cv" if that is
            the criterion.
        criterion: The name of the column that was minimised.
    """

    ranks: Ranks
    best: Any
    table: dict[str, np.ndarray]
    criterion: str

    def __str__(self) -> str:
        def column(name: str) -> list[Any]:
            values = self.table[name].tolist()
            if name == "status":
                return [Status(status).name for status in values]
            if name == "ranks":
                return [str(tuple(ranks)) for ranks in values]
            is_float = self.table[name].dtype.kind == "f"
            return Formatted(values, ".4g" if name == "nu" else ".2f") if is_float else values

        scores = np.where(is_sound(self.table["status"]), self.table[self.criterion], np.inf)
        if "n_components" not in self.table:  # an unstructured mode does not win a tie
            scores = np.where((self.table["ranks"] == self.ranks).all(1), -np.inf, scores)
        marks = tuple("*" if k == scores.argmin() else "" for k in range(len(scores)))
        columns = {name: column(name) for name in _COLUMNS if name in self.table}
        return table_as_text(Table("", marks, columns))


def as_ranges(
    candidates: Any, shape: Sequence[int], isotropic: Sequence[bool], unstructured: bool
) -> list[list[int]]:
    """Each mode's ranks in order. If `unstructured`, those of a short mode may end in d − 1."""
    if candidates is None:
        return [
            [*range(min(max_rank(d, same), _MOST_FACTORS) + 1)]
            + [d - 1] * (unstructured and is_short(shape, axis))
            for axis, (d, same) in enumerate(zip(shape, isotropic, strict=True))
        ]
    candidates = [candidates] if np.isscalar(candidates) else list(candidates)
    if len(shape) == 1 and all(np.ndim(rank) == 0 for rank in candidates):
        candidates = [candidates]
    ranges = [sorted(set(np.atleast_1d(options).tolist())) for options in candidates]
    if len(ranges) != len(shape) or not all(ranges):
        raise ValueError(f"candidates needs one non-empty range for each of {len(shape)} modes.")
    for ranks in itertools.zip_longest(*ranges, fillvalue=0):
        as_ranks(ranks, shape, unstructured_at(shape, ranks) if unstructured else isotropic)
    return ranges


def _search_short_modes(
    search: Callable[[list[list[int]], Any], Candidates], ranges: list[list[int]], shape: Any
) -> tuple[Candidates, list[Candidates]]:
    """The search with the winner, and all searches. Each short mode in turn goes unstructured.

    That changes the form of the parameters, so it takes a compiled program of its own.
    """

    def run(own: list[list[int]]) -> Candidates:
        return search(own, unstructured_at(shape, [options[-1] for options in own]))

    offered = unstructured_at(shape, [options[-1] for options in ranges])
    kept = [own[:-1] or own if free else own for own, free in zip(ranges, offered, strict=True)]
    searches = [best := run(kept)]
    for axis, options in enumerate(ranges):
        if options != kept[axis]:
            trial = [*kept[:axis], options[-1:], *kept[axis + 1 :]]
            searches.append(fits := run(trial))
            if fits.score(fits.winner()) < best.score(best.winner()) - _CLEAR_GAIN:
                best, kept = fits, trial
    return best, searches


@pairs_with_x
def select(
    x: Any,
    candidates: Any = None,
    *,
    criterion: str = "bic",
    search: str = "auto",
    sampling_weights: Any = None,
    folds: int = 5,
    clusters: Any = None,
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
    options = {"criterion": criterion, "search": search, "sampling_weights": sampling_weights}
    fit_options |= {"folds": folds, "clusters": clusters, "ordered": ordered}
    selection, _ = select_thoroughly(x, candidates, thorough=False, **options, **fit_options)
    return selection


def select_thoroughly(
    x: Any,
    candidates: Any = None,
    *,
    thorough: bool,
    unstructured: bool = False,
    criterion: str = "bic",
    search: str = "auto",
    sampling_weights: Any = None,
    folds: int = 5,
    clusters: Any = None,
    ordered: bool = False,
    **fit_options: Any,
) -> tuple[Selection, tuple[float, ...]]:
    """`select`, and the `rivals` of the winner. If `thorough`, it looks for a better maximum.

    If `unstructured`, a short mode is also offered any scatter at all, as the rank d − 1.
    """
    check_choice(criterion, "criterion", ("bic", "aic", "cv"))
    if criterion != "cv" and (clusters is not None or ordered or folds != 5):
        raise ValueError(f"folds, clusters and ordered go with criterion='cv', not {criterion!r}.")
    check_choice(search, "search", ("auto", "grid", "stepwise"))
    if "init" in fit_options:
        raise ValueError("select takes no init, because its candidates differ in shape.")
    given, x = x, as_sample(x)
    if not is_concrete(x):
        raise ValueError(
            "select cannot run under jit or vmap: its result's shape depends on x. "
            "Use select_ranks there."
        )
    if sampling_weights is None:
        warn_unless_counts(as_weights(fit_options.get("weights"), x.shape[:1], x.dtype))
    elif fit_options.get("weights") is None:
        fit_options["weights"] = as_sampling_weights(sampling_weights, len(x), x.dtype)
    else:
        raise ValueError("Give weights, which count observations, or sampling_weights; not both.")
    isotropic = as_isotropic(fit_options.pop("isotropic", False), x.ndim - 1)
    ranges = as_ranges(candidates, x.shape[1:], isotropic, unstructured)

    def run(own: list[list[int]], isotropic: Any) -> Candidates:
        widths = [options[-1] for options in own]
        plan, problem = make_problem(
            x, widths, labels=Names(given), isotropic=isotropic, **fit_options
        )
        held = None
        if criterion == "cv":
            problem, held = with_weights(problem), make_folds(problem, folds, clusters, ordered)
        fits = Candidates(plan, problem, criterion, held)
        if search == "grid" or (search == "auto" and math.prod(map(len, own)) <= _LARGEST_GRID):
            fits.add(list(itertools.product(*own)))
        else:
            search_stepwise(fits, own)
        return fits

    with one_blas_thread():
        if unstructured:
            fits, searches = _search_short_modes(run, ranges, x.shape[1:])
        else:
            searches = [fits := run(ranges, isotropic)]
        ranks = fits.winner()
        rivals: tuple[float, ...] = ()
        if thorough:
            first = Solution(fits[ranks], fits.coefficients[ranks])
            found, rivals = search_maxima(fits.plan, fits.problem, ranks, first=first)
            fits[ranks], fits.coefficients[ranks] = found
    best, table = fits[ranks], table_of(searches)
    if criterion == "cv" and is_sound(table["status"]).any():
        require_a_score(table["cv"])
    if not is_sound(best.status):
        ended = Status(int(best.status))
        raise ValueError(f"No candidate has a sound fit; {ranks} is {ended.name}. {ended.advice}")
    report(best.status, fits.problem)
    if candidates is None and _MOST_FACTORS in ranks:
        warn(f"The ranks {ranks} are at the end of the default range. Pass wider candidates.")
    solution = jax.device_put(with_widths(Solution(best, fits.coefficients[ranks]), ranks))
    return Selection(ranks, as_result(solution), table, criterion), rivals
