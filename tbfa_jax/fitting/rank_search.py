"""Fit candidate ranks, all by one compiled program, and find the best of them."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from tbfa_jax.fitting.folds import FoldFit, held_out_deviance
from tbfa_jax.fitting.options import with_ranks, with_start
from tbfa_jax.runtime.gathering import side_by_side
from tbfa_jax.runtime.progress import Progress
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Fit, is_sound
from tbfa_jax.solver.solve import Solution, solve

Ranks = tuple[int, ...]


def _is_nested(smaller: Ranks, larger: Ranks) -> bool:
    return all(a <= b for a, b in zip(smaller, larger, strict=True))


class Candidates(dict[Ranks, Fit]):
    """The fits of the candidates tried so far, by their ranks.

    All run the one program of the largest ranks, with the columns that they do not use masked.
    The criterion "cv" needs the `folds` of `make_folds`.
    """

    def __init__(
        self, plan: Plan, problem: Problem, criterion: str, folds: np.ndarray | None = None
    ) -> None:
        self.plan = plan
        self.problem = problem
        self.criterion = criterion
        self.folds = folds
        self.deviances: dict[Ranks, float] = {}  # of the held-out folds
        self.coefficients: dict[Ranks, Array | None] = {}  # of any covariates
        self.progress = Progress("of the candidates fitted", None, None)

    def solution(self, ranks: Ranks) -> Solution:
        """Return a candidate's fit together with its coefficients."""
        return Solution(self[ranks], self.coefficients[ranks])

    def score(self, ranks: Ranks) -> float:
        """Return a candidate's criterion, which is infinite unless its fit is sound."""
        if self.criterion == "cv":
            return self.deviances[ranks]
        fit = self[ranks]
        price = math.log(fit.n_obs) if self.criterion == "bic" else 2
        value = -2 * float(fit.log_likelihood) + price * int(fit.n_parameters)
        return value if is_sound(fit.status) else math.inf

    def winner(self) -> Ranks:
        """Return the ranks with the least criterion. A tie goes to the first in sorted order."""
        return min(sorted(self), key=self.score)

    def add(self, candidates: Sequence[Ranks]) -> None:
        """Fit and score those of the candidates that are new."""
        x = self.problem.x
        new = [ranks for ranks in candidates if ranks not in self]
        for ranks, solution in zip(new, side_by_side(self._fit, new, x), strict=True):
            self[ranks], self.coefficients[ranks] = solution
            self.progress.update(len(self))
        self.progress.close()
        for ranks in sorted(self):
            self._refit_if_beaten(ranks)
        if self.criterion == "cv":
            unscored = [ranks for ranks in self if ranks not in self.deviances]
            deviances = side_by_side(self._cross_validate, unscored, x)
            self.deviances |= zip(unscored, deviances, strict=True)

    def _fit(
        self, ranks: Ranks, start: Ranks | None = None, problem: Problem | None = None
    ) -> Solution:
        """Fit these ranks, from the candidate `start` if one is named.

        A `problem` takes the place of the whole sample's, as that of a fold does.
        """
        problem = with_ranks(self.plan, problem or self.problem, ranks)
        warm = None if start is None else self.solution(start)
        return jax.device_get(solve(self.plan, with_start(self.plan, problem, warm)))

    def _refit_if_beaten(self, ranks: Ranks) -> None:
        """Refit a model that ended below one nested in it, and so missed its maximum, from that."""
        nested = [
            other
            for other, fit in self.items()
            if is_sound(fit.status) and _is_nested(other, ranks)
        ]
        leader = max(nested, key=lambda other: float(self[other].log_likelihood), default=ranks)
        is_beaten = self[leader].log_likelihood > self[ranks].log_likelihood
        if not is_beaten:
            return
        (solution,) = side_by_side(functools.partial(self._fit, ranks), [leader], self.problem.x)
        refitted, coefficients = solution
        if refitted.log_likelihood < self[leader].log_likelihood:  # the same fit, to rounding
            refitted = self[leader]._replace(n_parameters=refitted.n_parameters)
            coefficients = self.coefficients[leader]
        self[ranks], self.coefficients[ranks] = refitted, coefficients
        self.deviances.pop(ranks, None)

    def _cross_validate(self, ranks: Ranks) -> float:
        """Return a candidate's held-out deviance. Each fold starts from its fit to all the data."""

        def refit(training: Problem) -> FoldFit:
            fit, coefficients = self._fit(ranks, start=ranks, problem=training)
            return FoldFit(fit.params, coefficients, fit.status)

        if not is_sound(self[ranks].status):
            return math.inf
        assert self.folds is not None
        return held_out_deviance(self.problem, self.folds, refit)


def search_stepwise(fits: Candidates, ranges: list[list[int]]) -> None:
    """Add candidates to `fits`, moving from the smallest ranks to the best that differ in one mode.

    Each move looks one candidate down that mode's range, and two up.
    """
    current = tuple(mode_ranks[0] for mode_ranks in ranges)
    visited = set()
    while current not in visited:
        visited.add(current)
        for axis, mode_ranks in enumerate(ranges):
            place = mode_ranks.index(current[axis])
            neighbours = mode_ranks[max(0, place - 1) : place + 3]
            fits.add([(*current[:axis], rank, *current[axis + 1 :]) for rank in neighbours])
            current = fits.winner()


def table_of(groups: Sequence[Candidates]) -> dict[str, np.ndarray]:
    """Return the columns of `Selection.table`, with the candidates of all groups in order."""
    fits = {ranks: fit for group in groups for ranks, fit in group.items()}
    deviances = {ranks: value for group in groups for ranks, value in group.deviances.items()}
    order = sorted(fits)
    table = {"ranks": np.array(order)}
    for name in ("log_likelihood", "n_parameters", "bic", "aic", "status"):
        table[name] = np.array([getattr(fits[ranks], name) for ranks in order])
    if deviances:
        table["cv"] = np.array([deviances[ranks] for ranks in order])
    table["nu"] = np.array([fits[ranks].params.nu for ranks in order])
    return table
