"""The model as a scikit-learn transformer. Needs the `sklearn` extra."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from tbfa_jax.data.arrays import TextError, has_masks, host_array
from tbfa_jax.data.frames import column_names, is_frame
from tbfa_jax.data.inputs import as_weights, check_count
from tbfa_jax.data.labelled import LabelledArray, aligned, has_labels, labels_of, observation_keys
from tbfa_jax.data.messages import CollectedWarnings, warn
from tbfa_jax.data.pairing import paired
from tbfa_jax.fitting.fit import fit
from tbfa_jax.fitting.joint.choice import choose_joint
from tbfa_jax.fitting.joint.fit_extended import fit_extended, in_cell_units
from tbfa_jax.fitting.options import as_isotropic
from tbfa_jax.fitting.selection import select
from tbfa_jax.model.density import log_prob
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.observations import expand_scores, factor_scores, joint_scores
from tbfa_jax.model.params import max_rank, ranks_of
from tbfa_jax.runtime.extras import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

__all__ = ["TBFA"]

_LEAST_ROWS = 128  # `_padded` rounds N up to a multiple of at least this
_SEEDS = 2**31 - 1  # RandomState draws 32-bit integers on Windows


def _padded(x: np.ndarray) -> np.ndarray:
    """Repeat the last observation up to a round count, so that folds share a compiled program.

    The copies get a weight of zero in a fit, and are cut from the result of anything else.
    """
    # For a large N, the step is the power of two between an eighth and a quarter of N.
    step = max(_LEAST_ROWS, 2 ** (len(x).bit_length() - 3))
    return np.concatenate([x, np.repeat(x[-1:], -len(x) % step, 0)])


def _ranks_per_mode(
    ranks: Any, shape: tuple[int, ...], isotropic: bool | Sequence[bool]
) -> Sequence[int]:
    """Return a rank for each mode. A single number is cut to what each mode can hold."""
    if np.ndim(ranks):
        return ranks
    limits = map(max_rank, shape, as_isotropic(isotropic, len(shape)))
    allowed = [min(check_count(ranks, "ranks", 0), limit) for limit in limits]
    if min(allowed) < ranks:
        warnings.warn(
            f"Shape {shape} is too small for {ranks} factors; using {allowed}.", stacklevel=3
        )
    return allowed


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _all_scores(params: AnyParams, x: np.ndarray) -> np.ndarray:
    """Return the flat factor scores, then those of k joint factors: (N, q_1·…·q_M + k)."""
    scores = np.reshape(factor_scores(params, x), (len(x), -1))
    if isinstance(params, ExtendedParams):
        return np.hstack([scores, joint_scores(params, x)])
    return scores


def _seed(random_state: int | np.random.RandomState | None) -> int:
    """Return the seed of a JAX key for scikit-learn's `random_state`."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(_SEEDS))
    return check_count(random_state, "random_state, unless None or a RandomState,", 0)


def _weights(sample_weight: Any, X: Any, count: int) -> np.ndarray:
    """Return a checked weight for each observation of X, (count,), or ones if none are given."""
    if sample_weight is not None and np.asarray(sample_weight).ndim == 0:
        sample_weight = np.full(count, sample_weight)
    elif sample_weight is not None and has_labels(X):
        sample_weight = paired(sample_weight, observation_keys(X), "sample_weight")
    with jax.enable_x64(True):
        checked = as_weights(sample_weight, (count,), np.float64)
    weights = np.ones(count) if checked is None else np.asarray(checked)
    if not weights.any():
        raise ValueError("Every sample weight is zero.")
    return weights


class TBFA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Robust factor analysis of vectors, matrices or tensors. It computes in float64.

    X has shape (N, d_1, …, d_M), or (N, p) with `shape`. NaN marks a missing cell. `transform`
    gives the `factor_scores`, flattened to (N, q_1·…·q_M). If the fitted X had labels, later
    labelled data are aligned with them, and a label that differs is named.

    Args:
        ranks: One number per mode, or "auto" to choose by BIC. A single number serves every
            mode, and is cut with a warning to what the mode can hold.
        joint: None for the separable model. Otherwise each cell gets a scale, and there are this
            many joint factors, as in `fit_extended`; "auto" chooses by BIC, after the ranks. Their
            k scores follow the others in `transform`.
        shape: Fold each line of X to this shape, in row-major order.
        nu: The degrees of freedom, or None to estimate them. It is passed to `tbfa_jax.fit`, as
            are `method`, `isotropic`, `n_starts`, `tol`, `max_iter` and `min_uniqueness`.
        random_state: For the random starts: an integer seed, a `RandomState`, or None for NumPy's
            global one.

    Attributes:
        result_: The `Fit` or `ExtendedFit`, in NumPy arrays.
        params_: Its parameters.
        ranks_: Its ranks.
        joint_: Its number of joint factors, or None.

    Example:
        >>> from tbfa_jax.sklearn import TBFA
        >>> TBFA(ranks=(2, 1)).fit_transform(x).shape
        (200, 2)
    """

    joint: int | str | None = None  # an older pickle has none

    def __init__(
        self,
        ranks: int | Sequence[int] | str = 1,
        *,
        joint: int | str | None = None,
        shape: Sequence[int] | None = None,
        nu: float | None = None,
        method: str = "auto",
        isotropic: bool | Sequence[bool] = False,
        n_starts: int = 1,
        tol: float | None = None,
        max_iter: int = 1000,
        min_uniqueness: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.ranks = ranks
        self.joint = joint
        self.shape = shape
        self.nu = nu
        self.method = method
        self.isotropic = isotropic
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.min_uniqueness = min_uniqueness
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "params_")

    def _in_fitted_order(self, X: Any, reset: bool) -> Any:
        """Return labelled X in the order of the fitted labels. With `reset`, record its labels."""
        if reset:
            dims, labels = labels_of(X, None) if has_labels(X) and np.ndim(X) > 1 else ((), ())
            self._axes = (dims, labels[1:]) if dims else None
        axes = getattr(self, "_axes", None)  # an older pickle has none
        if reset or axes is None or not has_labels(X) or np.ndim(X) != len(axes[0]):
            return X
        if not hasattr(self, "feature_names_in_") or not is_frame(X):
            return aligned(X, *axes).values
        # scikit-learn checks a frame's names itself, and says what differs.
        names, new_names = list(self.feature_names_in_), list(column_names(X))
        if len(new_names) != len(names) or set(new_names) != set(names):
            return X
        return X.select(names) if hasattr(type(X), "select") else X[names]

    def _observations(self, X: Any, reset: bool) -> np.ndarray:
        """Check X, and return it in float64, (N, d_1, …, d_M). `reset` is true in `fit`."""
        X = self._in_fitted_order(X, reset)
        if is_frame(X):  # for its checks; scikit-learn converts it, and numbers as text too
            with contextlib.suppress(TextError):
                host_array(X, "X")
        elif has_masks(X) or has_labels(X):
            X = host_array(X, "X")
        input_shape = tuple(X.shape[1:]) if hasattr(X, "shape") else np.asarray(X).shape[1:]
        if len(input_shape) > 1:
            X = np.asarray(X).reshape(len(X), math.prod(input_shape))
        flat = validate_data(
            self,
            X,
            reset=reset,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=2 if reset else 1,
        )
        shape = input_shape if self.shape is None else tuple(self.shape)
        shape = shape if reset else self.params_.mean.shape
        if math.prod(shape) != flat.shape[1] or (len(input_shape) > 1 and input_shape != shape):
            raise ValueError(
                f"X holds observations of shape {input_shape}, which do not fit {shape}."
            )
        return flat.reshape(-1, *shape)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Maximise the likelihood. `sample_weight` counts how often each observation occurs."""
        self.__dict__.pop("params_", None)  # so that a failed fit leaves no earlier one in use
        values, options = self._observations(X, True), self.get_params()
        ranks, joint, seed, _ = map(options.pop, ("ranks", "joint", "random_state", "shape"))
        weights = _weights(sample_weight, X, len(values))
        notes: list[str] = []  # held back, so that one can become a ConvergenceWarning
        with jax.enable_x64(True), CollectedWarnings(notes, quiet=True):
            x: Any = _padded(values)
            if self._axes is not None and self.shape is None:  # for the messages
                dims, (keys, *mode_labels) = labels_of(X, None)
                x = LabelledArray(x, dims, (keys + keys[-1:] * (len(x) - len(keys)), *mode_labels))
            options["weights"] = np.pad(weights, (0, len(x) - len(weights)))
            options["key"] = jax.random.key(_seed(seed))
            if _is_auto(ranks):
                cells = x
                if joint is not None:  # that model scales each cell, so units must not matter
                    cells = in_cell_units(_padded(values), options["weights"])[0]
                selection = select(cells, **options)
                ranks, result = selection.ranks, selection.best
            else:
                ranks = _ranks_per_mode(ranks, x.shape[1:], self.isotropic)
                result = fit(x, ranks, **options) if joint is None else None
            if _is_auto(joint):
                result, _ = choose_joint(x, ranks, **options)
            elif joint is not None:
                result = fit_extended(x, ranks, joint, **options)
        for note in notes:
            if note.startswith("The fit did not converge"):
                warnings.warn(note, ConvergenceWarning, stacklevel=2)
            else:
                warn(note)
        self.result_ = jax.tree.map(np.array, result)
        self.params_, self.n_iter_ = self.result_.params, int(result.n_iter)
        self.ranks_ = ranks_of(separable_of(self.params_))
        self.joint_ = None if joint is None else len(self.params_.joint)
        self._n_features_out = math.prod(self.ranks_) + (self.joint_ or 0)
        return self

    def _apply(
        self, function: Callable[[AnyParams, np.ndarray], ArrayLike], X: object
    ) -> np.ndarray:
        """Return `function(params, x)` of the fitted model, with a row for each observation."""
        check_is_fitted(self)
        x = self._observations(X, False)
        with jax.enable_x64(True):
            return np.array(function(self.params_, _padded(x)))[: len(x)]

    def transform(self, X: Any) -> np.ndarray:
        """Return the flat factor scores, then those of k joint factors: (N, q_1·…·q_M + k)."""
        return self._apply(_all_scores, X)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the observations that flat scores Z stand for, (N, d_1, …, d_M).

        They are W + C Z R', for the mean W and the two modes' loadings C and R. With `joint` they
        are W + D∘(C Z R') + Σ f_j G_j, for the cells' scales D, and joint factor j's score f_j and
        loadings G_j. If `shape` was given, they are flattened to (N, p).
        """
        check_is_fitted(self)
        scores = check_array(X, dtype=np.float64, ensure_min_features=0)
        if scores.shape[1] != self._n_features_out:
            raise ValueError(f"X must have {self._n_features_out} scores, not {scores.shape[1]}.")
        params, count = self.params_, math.prod(self.ranks_)
        separable_scores, joint = scores[:, :count], scores[:, count:]
        with jax.enable_x64(True):
            x = np.array(
                expand_scores(
                    separable_of(params),
                    separable_scores.reshape(len(separable_scores), *self.ranks_),
                )
            )
        if isinstance(params, ExtendedParams):
            x = (
                params.mean
                + params.scales * (x - params.mean)
                + np.tensordot(joint, params.joint, 1)
            )
        return x if self.shape is None else x.reshape(len(x), -1)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return each observation's log-density, (N,)."""
        return self._apply(log_prob, X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log-density. `sample_weight` counts how often each observation occurs."""
        values = self.score_samples(X)
        return float(np.average(values, weights=_weights(sample_weight, X, len(values))))
