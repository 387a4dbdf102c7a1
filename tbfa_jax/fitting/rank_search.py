"""Fit candidate ranks, all by one compiled program, and find the best of them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.fitting.folds import held_out_deviance
from tbfa_jax.fitting.options import with_ranks, with_start
from tbfa_jax.runtime.gathering import side_by_side
from tbfa_jax.runtime.progress import Progress
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Fit, is_sound
from tbfa_jax.solver.solve import Solution, solve

Ranks = tuple[int, ...]


class Candidates(dict[Ranks, Fit]):
    """The candidates fitted so far, and the coefficients of any covariates.

    All run the one program of the largest ranks, with the columns that they do not use masked.
    The criterion "cv" needs the `folds` of `make_folds`.
    """

    def __init__(self, plan: Plan, problem: Problem, criterion: str, folds: Any = None) -> None:
        self.plan, self.problem, self.criterion, self.folds = plan, problem, criterion, folds
        self.held_out: dict[Ranks, float] = {}
        self.coefficients: dict[Ranks, Any] = {}
        self.progress = Progress("of the candidates fitted", None, None)

    def run(
        self, ranks: Ranks, start: Ranks | None = None, problem: Problem | None = None
    ) -> Solution:
        """Fit these ranks, from the fit of a smaller candidate if one is named."""
        problem = with_ranks(self.plan, problem or self.problem, ranks)
        warm = None if start is None else Solution(self[start], self.coefficients[start])
        return jax.device_get(solve(self.plan, with_start(self.plan, problem, warm)))

    def cross_validate(self, ranks: Ranks) -> float:
        def refit(rest: Problem) -> tuple[Any, Any, Any]:
            fit, coefficients = self.run(ranks, ranks, rest)
            return fit.params, coefficients, fit.status

        sound = is_sound(self[ranks].status)
        return held_out_deviance(self.problem, self.folds, refit) if sound else math.inf

    def score(self, ranks: Ranks) -> float:
        if self.criterion == "cv":
            return self.held_out[ranks]
        fit = self[ranks]
        price = math.log(fit.n_obs) if self.criterion == "bic" else 2
        value = -2 * float(fit.log_likelihood) + price * int(fit.n_parameters)
        return value if is_sound(fit.status) else math.inf

    def add(self, candidates: Sequence[Ranks]) -> None:
        """Fit these. A model that ends below one nested in it is refitted from that one."""
        new = [ranks for ranks in candidates if ranks not in self]
        x = self.problem.x
        for ranks, solution in zip(new, side_by_side(self.run, new, x), strict=True):
            self[ranks], self.coefficients[ranks] = solution
            self.progress.update(len(self))
        for ranks in sorted(self):
            nested = [
                other
                for other, fit in self.items()
                if is_sound(fit.status) and all(map(int.__le__, other, ranks))
            ]
            leader = max(nested, key=lambda other: float(self[other].log_likelihood), default=ranks)
            if self[leader].log_likelihood > self[ranks].log_likelihood:
                ((again, coefficients),) = side_by_side(
                    functools.partial(self.run, ranks), [leader], x
                )
                if again.log_likelihood < self[leader].log_likelihood:  # the same fit, to rounding
                    again = self[leader]._replace(n_parameters=again.n_parameters)
                    coefficients = self.coefficients[leader]
                self[ranks], self.coefficients[ranks] = again, coefficients
                self.held_out.pop(ranks, None)
        if self.criterion == "cv":
            new = [ranks for ranks in self if ranks not in self.held_out]
            self.held_out |= zip(new, side_by_side(self.cross_validate, new, x), strict=True)

    def winner(self) -> Ranks:
        return min(sorted(self), key=self.score)


def search_stepwise(fits: Candidates, ranges: list[list[int]]) -> None:
    """From the smallest ranks, move to the best candidate that differs in one mode."""
    here, visited = tuple(options[0] for options in ranges), set()
    while here not in visited:
        visited.add(here)
        for axis, options in enumerate(ranges):
            place = options.index(here[axis])
            near = options[max(0, place - 1) : place + 3]
            fits.add([(*here[:axis], rank, *here[axis + 1 :]) for rank in near])
            here = fits.winner()


def table_of(searches: Sequence[Candidates]) -> dict[str, np.ndarray]:
    fits = {ranks: fit for search in searches for ranks, fit in search.items()}
    order = sorted(fits)
    names = ("log_likelihood", "n_parameters", "bic", "aic", "status")
    columns = {name: np.array([getattr(fits[ranks], name) for ranks in order]) for name in names}
    if held_out := {ranks: cv for search in searches for ranks, cv in search.held_out.items()}:
        columns["cv"] = np.array([held_out[ranks] for ranks in order])
    nu = np.array([fits[ranks].params.nu for ranks in order])
    return {"ranks": np.array(order), **columns, "nu": nu}
