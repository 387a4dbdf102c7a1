"""`Estimator`, the one form of an estimator that analyses, bootstraps and studies know.

It holds a name, ranks and options, and calling it on data gives an `Outcome`. A new estimator needs
one line in `ESTIMATORS`. If it gives observations a weight of zero, its result must say so in
`inliers`, or the standard errors count them.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice, check_count, check_traced_options
from tbfa_jax.fitting.fit import fit
from tbfa_jax.fitting.maximum_likelihood import maximum_likelihood
from tbfa_jax.fitting.outcome import Outcome, outcome_of
from tbfa_jax.fitting.robust.cellwise import CellwiseFit, cellwise_outcome, most_flagged
from tbfa_jax.fitting.robust.trimmed import TrimmedFit, trimmed_outcome
from tbfa_jax.model.params import Params, isotropy_of
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.solver.result import Fit


class Registration(NamedTuple):
    """What the package needs to know of an estimator.

    Attributes:
        estimate: A function of x, the ranks, its own keyword-only options and `**fit_options`,
            which include `weights` and any `covariates`. It returns what `outcome_of` takes.
        result: The type that its public function returns, which `save` then takes.
        most_flagged: If it flags cells, the most that it flags in an observation that it keeps, as
            a function of the number of cells and of its options.
    """

    estimate: Callable[..., object]
    result: type
    most_flagged: Callable[..., int] | None = None


ESTIMATORS = {
    "ml": Registration(maximum_likelihood, Fit),
    "trimmed": Registration(trimmed_outcome, TrimmedFit),
    "cellwise": Registration(cellwise_outcome, CellwiseFit, most_flagged),
}
_TRACED = ("nu", "init", "key", "tol", "min_uniqueness")  # a change in these compiles nothing
# An estimator gets these only if they are among its keyword-only arguments.
_HINTS = ("start", "thorough")


@functools.cache
def _keywords(function: Callable[..., object]) -> tuple[str, ...]:
    """Return the names of a function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)


def _hashable(value: object) -> Hashable:
    """Return the value with its arrays, lists and ranges as tuples."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple | range) else value


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["traced"],
    meta_fields=["name", "ranks", "static", "thorough"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """An estimator with its ranks and options. Make one with `make_estimator`.

    It is both hashable and a pytree, so a compiled program may take it as static or as traced.

    Attributes:
        name: Its key in `ESTIMATORS`.
        ranks: As the user gave them, which only a fit can check; None if they are to be chosen.
        static: The options of which each value compiles a program, as pairs of name and value.
        traced: The other options. A random key is held as its data, which NumPy can keep.
        thorough: Whether to try several starts for a better maximum. `jit` and `vmap` ignore it.
    """

    name: str
    ranks: Any
    static: tuple[tuple[str, Hashable], ...]
    traced: dict[str, PyTree]
    thorough: bool = False

    def _identity(self) -> Hashable:
        """Return a value that is equal for estimators with the same options, arrays included."""
        leaves, structure = jax.tree.flatten(self)
        arrays = map(np.asarray, leaves)
        return structure, *((array.dtype, array.shape, array.tobytes()) for array in arrays)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimator) and self._identity() == other._identity()

    @property
    def options(self) -> dict[str, Any]:
        """All options, static and traced, in a new dictionary of keywords."""
        options: dict[str, Any] = dict(self.static) | self.traced
        if "key" in options:
            options["key"] = jax.random.wrap_key_data(options["key"])
        return options

    @property
    def fit_options(self) -> dict[str, Any]:
        """The options that `fit` takes too, in a new dictionary of keywords."""
        return {name: value for name, value in self.options.items() if name in _keywords(fit)}

    def max_missing_after_flags(self, p: int) -> int | None:
        """Return the most cells, of p, that an observation can lack once its flagged cells are NaN.

        It is the option `max_missing` of `fit`, plus the most that this estimator flags.
        """
        max_missing = self.options.get("max_missing")
        bound_on_flags = ESTIMATORS[self.name].most_flagged
        if bound_on_flags is None:
            return max_missing
        return (max_missing or 0) + bound_on_flags(p, **self.options)

    def __call__(
        self,
        x: ArrayLike,
        weights: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        start: Outcome | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> Outcome:
        """Fit x, (N, d_1, …, d_M). `start` is the outcome on similar data; it may be ignored.

        The `names` of the covariates, (N, k), are for messages.
        """
        estimate = ESTIMATORS[self.name].estimate
        options = self.options | {"weights": weights}
        if covariates is not None:
            options |= {"covariates": covariates, "names": names}
        for hint, value in zip(_HINTS, (start, self.thorough), strict=True):
            if hint in _keywords(estimate):
                options[hint] = value
        outcome = outcome_of(estimate(x, self.ranks, **options))
        assert outcome is not None
        return outcome


def _check_option_names(name: str, options: dict[str, Any]) -> None:
    """Raise if an option is not one that this estimator takes."""
    keywords = _keywords(ESTIMATORS[name].estimate)
    if options.get("joint") is not None:
        check_count(options["joint"], "joint, unless 'auto',", 0)
        if "joint" not in keywords:
            raise ValueError(
                f"joint does not go with estimator={name!r}. Joint factors and scales are fitted "
                "by maximum likelihood, whose heavy tails give outliers a low weight."
            )
    known = {*_keywords(fit), *keywords} - {"weights", *_HINTS}
    if unknown := sorted(set(options) - known):
        raise TypeError(
            f"There is no option {unknown[0]!r}. The estimator {name!r} takes "
            f"{', '.join(sorted(known))}."
        )


def make_estimator(
    name: str, ranks: object, options: dict[str, Any], thorough: bool = False
) -> Estimator:
    """Check a user's arguments, and return their estimator. An option of None has its default."""
    check_choice(name, "estimator", ESTIMATORS)
    _check_option_names(name, options)
    chosen = {option: value for option, value in options.items() if value is not None}
    check_traced_options(chosen.get("nu"), chosen.get("tol"), chosen.get("min_uniqueness"))
    if "key" in chosen:
        chosen["key"] = jax.random.key_data(chosen["key"])
    traced = {option: chosen[option] for option in _TRACED if option in chosen}
    static = tuple(
        (option, _hashable(chosen[option])) for option in sorted(chosen) if option not in _TRACED
    )
    return Estimator(name, _hashable(ranks), static, traced, thorough)


def estimator_name(result: object) -> str:
    """Return the name of the estimator that gives this type of result, or else "ml"."""
    for name, registration in ESTIMATORS.items():
        if type(result) is registration.result:
            return name
    return "ml"


def options_of(params: Params, fixed_nu: ArrayLike) -> dict[str, Any]:
    """Return the options that fit the model of these estimates again. An infinite ν stays fixed."""
    is_fixed = is_concrete(params.nu) and (fixed_nu or np.isinf(params.nu))
    return {"isotropic": isotropy_of(params), "nu": float(params.nu) if is_fixed else None}
