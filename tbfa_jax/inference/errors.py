"""The standard errors and the covariance matrix of the estimates of the paper's model.

The model is identified as in `identify`: the loadings are lower triangular, and every mode but the
last has its first uniqueness *pinned* at 1. A pinned entry has a standard error of zero. An
estimate at a bound of its range is *held* there, and its standard error is withheld as NaN. For a
uniqueness, that bound is called its floor.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.covariance import Covariance, expected_covariance, observed_covariance
from tbfa_jax.inference.dependence import warn_of_few_clusters
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.information import free_part, require_memory_for_matrix
from tbfa_jax.model import params as model
from tbfa_jax.model.coordinates import flatten, free_mask, lower_triangle, unflatten
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import PyTree, is_concrete

# A standard error is withheld when about this fraction of its variance is owed to the ridge that
# lets a singular information be factorised.
_MOST_FROM_RIDGE = 0.05


def _flat_mask(params: Params, modes: Sequence[Mode], nu: Array) -> Array:
    """Join masks for the modes, which may be broadcast, and for ν into one vector, (P + 1,)."""
    full = jax.tree.map(
        lambda mask, leaf: jnp.broadcast_to(mask, leaf.shape), tuple(modes), params.modes
    )
    return flatten(Params(jnp.zeros(0, bool), full, jnp.asarray(nu)))


def scale_is_lost(inputs: ErrorInputs) -> list[Tensor]:
    """Return for each mode whether its scale rests on a first uniqueness that is at its floor.

    The last mode takes up the scales of all others, so it loses its scale with any of theirs.
    """
    leading = [mask.ravel()[0] for mask in inputs.at_floor[:-1]]
    return [*leading, functools.reduce(operator.or_, leading, np.False_)]


def pinned_covariance(
    kind: str,
    inputs: ErrorInputs,
    free_loadings: Sequence[Tensor],
    *,
    pin_any: bool,
    whole: bool = False,
) -> Covariance:
    """Return the covariance with boundary values held, and one uniqueness pinned per leading mode.

    Args:
        kind: "expected", "observed" or "sandwich".
        inputs: The checked estimates and data.
        free_loadings: Per mode, the mask of the loadings that are not pinned, (d, q).
        pin_any: Pin the uniqueness that is the largest share of its variable's scatter. Otherwise
            the first is pinned, unless it is at its floor.
        whole: Whether to give the mean's rows of the matrix too.
    """
    params, free_modes = inputs.params, []
    for axis, (mode, held) in enumerate(zip(params.modes, inputs.at_floor, strict=True)):
        free_uniquenesses = ~held
        if axis < len(params.modes) - 1:
            largest = jnp.argmax(mode.uniquenesses / model.variances(mode)) if held.ndim else 0
            pinned = jnp.where(held.ravel()[0] | pin_any, largest, 0)
            free_uniquenesses &= (jnp.arange(held.size) != pinned).reshape(held.shape)
        free_modes.append(Mode(free_loadings[axis], free_uniquenesses))
    free = _flat_mask(params, free_modes, ~inputs.fixed_nu & ~model.nu_at_bound(params.nu))
    sample = inputs.sample
    if sample is None:
        return expected_covariance(params, inputs.n.reshape(1, 1), free, whole=whole)
    if kind == "expected":
        moments = (sample.design.T * sample.weights[None]) @ sample.design
        return expected_covariance(params, moments, free, sample.contrasts, whole=whole)
    return observed_covariance(params, sample, free, inputs.dependence, whole=whole)


def errors_from_roots(root: Array, ridge_root: Array) -> Array:
    """Return standard errors from the roots of a `Covariance`, or from a Jacobian times them.

    They are the lengths of the rows of `root`, and NaN where the information is singular.
    """
    variance = (root**2).sum(-1)
    is_singular = (ridge_root**2).sum(-1) > _MOST_FROM_RIDGE * variance
    return jnp.where(is_singular, jnp.nan, safe_sqrt(variance))


def _triangular_covariance(kind: str, inputs: ErrorInputs, *, whole: bool = False) -> Covariance:
    """Return the covariance of the estimates in the lower triangular form of `identify`."""
    triangles = [lower_triangle(mode.loadings) for mode in inputs.params.modes]
    return pinned_covariance(kind, inputs, triangles, pin_any=False, whole=whole)


def _errors_as_params(covariance: Covariance, inputs: ErrorInputs) -> Params:
    """Return the standard errors of `_triangular_covariance`, with NaN for those withheld."""
    params = inputs.params
    withheld_modes = [
        Mode(no_scale, no_scale | at_floor)
        for no_scale, at_floor in zip(scale_is_lost(inputs), inputs.at_floor, strict=True)
    ]
    withheld = _flat_mask(params, withheld_modes, model.nu_at_bound(params.nu))
    rest = jnp.where(withheld, jnp.nan, errors_from_roots(covariance.root, covariance.ridge_root))
    errors = jnp.where(free_mask(params), jnp.concatenate([jnp.sqrt(covariance.mean), rest]), 0)
    errors = errors.at[-1].set(jnp.where(inputs.fixed_nu, 0, errors[-1]))
    return unflatten(errors, params)


@compiled("kind")
def _compiled_errors(kind: str, inputs: ErrorInputs) -> Params:
    def of_one_fit(inputs: ErrorInputs) -> Params:
        return _errors_as_params(_triangular_covariance(kind, inputs), inputs)

    # Under `vmap` the fits take turns, because batched LAPACK calls can hang jaxlib.
    return lane_by_lane(of_one_fit)(inputs)


def reasons_for_nan(inputs: ErrorInputs, errors: PyTree) -> list[str]:
    """Return sentences that say why some of these standard errors are NaN, or none if none is."""
    inputs = jax.device_get(inputs._replace(sample=None, dependence=None))
    lost_scales = scale_is_lost(inputs)
    notes, n_at_bounds = [], 0
    for axis, (held, no_scale) in enumerate(zip(inputs.at_floor, lost_scales, strict=True)):
        if held.any():
            where = np.flatnonzero(held).tolist()
            notes.append(
                f"Uniquenesses {where} of mode {axis} are at their floor (a Heywood case)."
            )
        if no_scale:
            notes.append(
                f"The scale of mode {axis} is set by a first uniqueness at its floor; put another "
                "variable first, or use standardised loadings."
            )
        n_at_bounds += int(held.sum())
    if model.nu_at_bound(inputs.params.nu) and not inputs.fixed_nu:
        notes.append("ν is at a bound of its range.")
        n_at_bounds += 1
    n_nan = sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(errors))
    if n_nan > n_at_bounds and not any(lost_scales):
        notes.append(
            "The information is singular or not positive definite: the parameters are not at a "
            "maximum, a factor is not identified, or float32 is too coarse."
        )
    return notes if n_nan else []


def warn_of_unusable_errors(inputs: ErrorInputs, errors: PyTree) -> None:
    """Warn if the clusters are too few, and if some standard errors are NaN."""
    warn_of_few_clusters(inputs.dependence)
    if is_concrete(errors) and (notes := reasons_for_nan(inputs, errors)):
        warn(" ".join(["Some standard errors are NaN.", *notes]))


@pairs_with_x
def standard_errors(
    params: Params,
    n: ArrayLike,
    kind: str | None = None,
    x: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    fixed_nu: ArrayLike = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: ArrayLike | None = None,
    lags: int | str | None = None,
    sampling_weights: ArrayLike | None = None,
) -> Params:
    """Return the standard error of each entry of `params`, as a `Params` of the same shapes.

    They are the roots of the diagonal of I⁻¹, or of H⁻¹(Σ ss')H⁻¹ for the sandwich, in the
    coordinates of `to_vector`; pinned entries get zero. A value at a boundary is held there.
    Its standard error is NaN, as is any that a singular information affects; a warning says why.

    They are for the paper's model, in which every other entry was estimated. For an estimate under
    a constraint, such as a loading fixed at zero, they are wrong: write that model as a `Model`,
    and use its `standard_errors`. If x is given, a free loading of exactly zero gets a warning.

    Args:
        params: The estimates, in the form of `identify`.
        n: The number of observations.
        kind: "expected", "observed" or "sandwich". The default is "expected", or "observed" if
            x has missing cells, or "sandwich" with any of the last three arguments.
        x: The data, (N, d_1, …, d_M), for the last two kinds.
        weights: The frequency weights of the fit, (N,).
        fixed_nu: Whether ν was fixed. An infinite ν always counts as fixed.
        at_floor: The fit's masks of the uniquenesses at their floor. They are needed only if the
            fit was given a `min_uniqueness`.
        max_missing: The most NaN cells in one observation. Needed only when x is traced.
        clusters: Each observation's group, (N,). Observations of one group may be dependent.
        lags: For x in order of time: how many neighbours may be dependent, or "auto".
        sampling_weights: Shape (N,), in any unit, if the fit had them as its `weights`. Pass them
            here alone.

    Example:
        >>> errors = tbfa.standard_errors(result.params, len(x))
        >>> round(float(errors.nu), 1)
        0.5
    """
    kind, inputs = error_inputs(
        params,
        n,
        kind,
        x,
        weights=weights,
        fixed_nu=fixed_nu,
        at_floor=at_floor,
        max_missing=max_missing,
        clusters=clusters,
        lags=lags,
        sampling_weights=sampling_weights,
    )
    errors = _compiled_errors(kind, inputs)
    warn_of_unusable_errors(inputs, errors)
    return errors


def _matrix_and_errors(kind: str, inputs: ErrorInputs) -> tuple[Array, Params]:
    """Return the whole covariance matrix, (D, D), and the standard errors on its diagonal."""
    parts = _triangular_covariance(kind, inputs, whole=True)
    mean_rows, errors = parts.mean_rows, _errors_as_params(parts, inputs)
    assert mean_rows is not None
    rest_with_mean = mean_rows[:, len(mean_rows) :].T
    matrix = jnp.block([[mean_rows], [rest_with_mean, parts.root @ parts.root.T]])
    pinned, withheld = flatten(errors) == 0, jnp.isnan(flatten(errors))
    matrix = jnp.where(pinned[:, None] | pinned[None], 0, matrix)
    matrix = jnp.where(withheld[:, None] | withheld[None], jnp.nan, matrix)
    return free_part(inputs.params, matrix), errors


@compiled("kind")
def _compiled_matrix(kind: str, inputs: ErrorInputs) -> tuple[Array, Params]:
    return lane_by_lane(functools.partial(_matrix_and_errors, kind))(inputs)


@pairs_with_x
def covariance(
    params: Params,
    n: ArrayLike,
    kind: str | None = None,
    x: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    fixed_nu: ArrayLike = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: ArrayLike | None = None,
    lags: int | str | None = None,
    sampling_weights: ArrayLike | None = None,
) -> Array:
    """Return the covariance of the estimates, in the coordinates of `to_vector`: (D, D).

    It is I⁻¹, H⁻¹ or the sandwich H⁻¹(Σ ss')H⁻¹. The arguments are those of `standard_errors`, and
    the diagonal holds the squares of its result. An entry whose standard error is NaN has a row and
    a column of NaN, and a fixed ν has zeros. Under a constraint, use `Model.covariance`.

    Example:
        >>> matrix = tbfa.covariance(result.params, len(x))
        >>> matrix.shape, round(float(matrix[-1, -1] ** 0.5), 1)
        ((57, 57), 0.5)
    """
    kind, inputs = error_inputs(
        params,
        n,
        kind,
        x,
        weights=weights,
        fixed_nu=fixed_nu,
        at_floor=at_floor,
        max_missing=max_missing,
        clusters=clusters,
        lags=lags,
        sampling_weights=sampling_weights,
    )
    require_memory_for_matrix(inputs.params, "The covariance")
    matrix, errors = _compiled_matrix(kind, inputs)
    warn_of_unusable_errors(inputs, errors)
    return matrix
