"""The one form of an estimator that analyses, bootstraps, simulated tests and studies know."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.data.inputs import check_choice, check_count, check_traced_options
from tbfa_jax.fitting.fit import fit
from tbfa_jax.fitting.maximum_likelihood import maximum_likelihood
from tbfa_jax.fitting.outcome import Outcome, outcome_of
from tbfa_jax.fitting.robust.cellwise import CellwiseFit, cellwise_outcome, most_flagged
from tbfa_jax.fitting.robust.trimmed import TrimmedFit, trimmed_outcome
from tbfa_jax.model.params import Params, isotropy_of
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import Fit


class Registration(NamedTuple):
    """What the package needs to know of an estimator."""

    # Of x, the ranks, its own keyword-only options and `**fit_options`, which include any
    # `covariates`. It gives anything that `outcome_of` takes.
    estimate: Callable[..., Any]
    result: type  # what its public function returns, which `save` then takes
    most_flagged: Callable[..., int] | None = None  # cells of an observation, from p and options


ESTIMATORS = {
    "ml": Registration(maximum_likelihood, Fit),
    "trimmed": Registration(trimmed_outcome, TrimmedFit),
    "cellwise": Registration(cellwise_outcome, CellwiseFit, most_flagged),
}
_TRACED = ("nu", "init", "key", "tol", "min_uniqueness")  # a change in these compiles nothing
_HINTS = ("start", "thorough")  # an estimator gets these only if it names them


@functools.cache
def _keywords(function: Callable[..., Any]) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)


def _hashable(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple | range) else value


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["traced"],
    meta_fields=["name", "ranks", "static", "thorough"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """An estimator with its ranks and options. A program may take it as static or as traced."""

    name: str
    ranks: Any
    static: tuple[tuple[str, Any], ...]
    traced: dict[str, Any]  # a key is held as its data, which NumPy can keep
    thorough: bool = False  # whether to look for a better maximum, outside transforms

    def _identity(self) -> Any:
        leaves, structure = jax.tree.flatten(self)
        return structure, *((a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, leaves))

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimator) and self._identity() == other._identity()

    @property
    def options(self) -> dict[str, Any]:
        """All of them, as keywords."""
        options = dict(self.static) | self.traced
        if "key" in options:
            options["key"] = jax.random.wrap_key_data(options["key"])
        return options

    @property
    def fit_options(self) -> dict[str, Any]:
        """Those that `fit` takes too."""
        return {name: value for name, value in self.options.items() if name in _keywords(fit)}

    def most_holes(self, p: int) -> int | None:
        """A `max_missing` for what it keeps of traced observations with p cells."""
        bound, given = ESTIMATORS[self.name].most_flagged, self.options.get("max_missing")
        return given if bound is None else (given or 0) + bound(p, **self.options)

    def __call__(
        self,
        x: Any,
        weights: Any = None,
        covariates: Any = None,
        start: Outcome | None = None,
        *,
        names: Any = None,
    ) -> Outcome:
        """Fit x, (N, d_1, …, d_M). `start` is the outcome on similar data; it may be ignored.

        The `names` of the covariates, (N, k), are for messages.
        """
        estimate, options = ESTIMATORS[self.name].estimate, self.options | {"weights": weights}
        if covariates is not None:
            options |= {"covariates": covariates, "names": names}
        hints = zip(_HINTS, (start, self.thorough), strict=True)
        options |= {name: value for name, value in hints if name in _keywords(estimate)}
        outcome = outcome_of(estimate(x, self.ranks, **options))
        assert outcome is not None
        return outcome


def make_estimator(
    name: str, ranks: Any, options: dict[str, Any], thorough: bool = False
) -> Estimator:
    """From a user's arguments. An option that is None has its default."""
    check_choice(name, "estimator", ESTIMATORS)
    if (joint := options.get("joint")) is not None:
        check_count(joint, "joint, unless 'auto',", 0)
        if "joint" not in _keywords(ESTIMATORS[name].estimate):
            raise ValueError(
                f"joint does not go with estimator={name!r}. Joint factors and scales are fitted "
                "by maximum likelihood, whose heavy tails give outliers a low weight."
            )
    known = {*_keywords(fit), *_keywords(ESTIMATORS[name].estimate)} - {"weights", *_HINTS}
    if unknown := sorted(set(options) - known):
        raise TypeError(
            f"There is no option {unknown[0]!r}. The estimator {name!r} takes "
            f"{', '.join(sorted(known))}."
        )
    given = {option: value for option, value in options.items() if value is not None}
    check_traced_options(given.get("nu"), given.get("tol"), given.get("min_uniqueness"))
    if "key" in given:
        given["key"] = jax.random.key_data(given["key"])
    traced = {option: given.pop(option) for option in _TRACED if option in given}
    static = tuple(sorted((option, _hashable(value)) for option, value in given.items()))
    return Estimator(name, _hashable(ranks), static, traced, thorough)


def estimator_name(result: Any) -> str:
    """That of the estimator that gives this type of result; for any other, maximum likelihood."""
    return next((name for name, own in ESTIMATORS.items() if type(result) is own.result), "ml")


def options_of(params: Params, fixed_nu: Any) -> dict[str, Any]:
    """The options that fit the model of these estimates again. An infinite ν counts as fixed."""
    fixed = is_concrete(params.nu) and (fixed_nu or np.isinf(params.nu))
    return {"isotropic": isotropy_of(params), "nu": float(params.nu) if fixed else None}
