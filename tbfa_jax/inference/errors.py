"""Standard errors.

The whole covariance matrix of the paper's estimates.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.covariance import Covariance, expected_covariance, observed_covariance
from tbfa_jax.inference.dependence import warn_of_few_clusters
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.information import free_part, require_square
from tbfa_jax.model import params as model
from tbfa_jax.model.coordinates import flatten, free_mask, lower_triangle, unflatten
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import is_concrete

# An error is withheld when about this fraction of its variance is an artefact of the ridge.
_MOST_FROM_RIDGE = 0.05


def _mask(params: Params, modes: Sequence[Mode], nu: Any) -> Array:
    """A mask over the entries of `flatten` after the mean."""
    full = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), tuple(modes), params.modes)
    return flatten(Params(jnp.zeros(0, bool), full, jnp.asarray(nu)))


def unscaled(inputs: ErrorInputs) -> list[Any]:
    """Per mode, whether its scale rests on a first uniqueness that is at its floor."""
    leading = [mask.ravel()[0] for mask in inputs.at_floor[:-1]]
    return [*leading, functools.reduce(operator.or_, leading, np.False_)]


def pinned_covariance(
    kind: str,
    inputs: ErrorInputs,
    free_loadings: Sequence[Any],
    *,
    pin_any: bool,
    whole: bool = False,
) -> Covariance:
    """The covariance with boundary values held, and one uniqueness pinned per leading mode.

    The pinned one is the first, unless that is at its floor or the caller accepts any.
    """
    params, modes = inputs.params, []
    for axis, (mode, held) in enumerate(zip(params.modes, inputs.at_floor, strict=True)):
        free = ~held
        if axis < len(params.modes) - 1:
            best = jnp.argmax(mode.uniquenesses / model.variances(mode)) if held.ndim else 0
            pinned = jnp.where(held.ravel()[0] | pin_any, best, 0)
            free &= (jnp.arange(held.size) != pinned).reshape(held.shape)
        modes.append(Mode(free_loadings[axis], free))
    free = _mask(params, modes, ~inputs.fixed_nu & ~model.nu_at_bound(params.nu))
    sample = inputs.sample
    if sample is None:
        return expected_covariance(params, inputs.n.reshape(1, 1), free, whole=whole)
    if kind == "expected":
        moments = (sample.design.T * sample.weights[None]) @ sample.design
        return expected_covariance(params, moments, free, sample.contrasts, whole=whole)
    return observed_covariance(params, sample, free, inputs.dependence, whole=whole)


def row_norms(root: Array, ridge_root: Array) -> Array:
    """Standard errors from rows of a `Covariance`, or from their images under a Jacobian."""
    variance = (root**2).sum(-1)
    return jnp.where(
        (ridge_root**2).sum(-1) > _MOST_FROM_RIDGE * variance, jnp.nan, safe_sqrt(variance)
    )


def triangular_covariance(kind: str, inputs: ErrorInputs, *, whole: bool = False) -> Covariance:
    """That in the form of `identify`."""
    triangles = [lower_triangle(mode.loadings) for mode in inputs.params.modes]
    return pinned_covariance(kind, inputs, triangles, pin_any=False, whole=whole)


def errors_from(covariance: Covariance, inputs: ErrorInputs) -> Params:
    """The errors of `triangular_covariance`, with NaN for those that are withheld."""
    params, (of_mean, root, ridge_root, *_) = inputs.params, covariance
    lost = [Mode(a, a | b) for a, b in zip(unscaled(inputs), inputs.at_floor, strict=True)]
    rest = jnp.where(
        _mask(params, lost, model.nu_at_bound(params.nu)), jnp.nan, row_norms(root, ridge_root)
    )
    errors = jnp.where(free_mask(params), jnp.concatenate([jnp.sqrt(of_mean), rest]), 0)
    return unflatten(errors.at[-1].set(jnp.where(inputs.fixed_nu, 0, errors[-1])), params)


@compiled("kind")
def _compiled_errors(kind: str, inputs: ErrorInputs) -> Params:
    return lane_by_lane(lambda own: errors_from(triangular_covariance(kind, own), own))(inputs)


def reasons(inputs: ErrorInputs, errors: Any) -> list[str]:
    """Why some of these errors are NaN."""
    inputs = jax.device_get(inputs._replace(sample=None, dependence=None))
    notes, params, count = [], inputs.params, 0
    for axis, (held, lost) in enumerate(zip(inputs.at_floor, unscaled(inputs), strict=True)):
        if held.any():
            where = np.flatnonzero(held).tolist()
            notes.append(
                f"Uniquenesses {where} of mode {axis} are at their floor (a Heywood case)."
            )
        if lost:
            notes.append(
                f"The scale of mode {axis} is set by a first uniqueness at its floor; put another "
                "variable first, or use standardised loadings."
            )
        count += int(held.sum())
    if model.nu_at_bound(params.nu) and not inputs.fixed_nu:
        notes.append("ν is at a bound of its range.")
        count += 1
    missing = sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(errors))
    if missing > count and not any(unscaled(inputs)):
        notes.append(
            "The information is singular or not positive definite: the parameters are not at a "
            "maximum, a factor is not identified, or float32 is too coarse."
        )
    return notes if missing else []


def explain(inputs: ErrorInputs, errors: Any) -> None:
    warn_of_few_clusters(inputs.dependence)
    if is_concrete(errors) and (notes := reasons(inputs, errors)):
        warn(" ".join(["Some standard errors are NaN.", *notes]))


@pairs_with_x
def standard_errors(
    params: Params,
    n: Any,
    kind: str | None = None,
    x: Any = None,
    *,
    weights: Any = None,
    fixed_nu: Any = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: Any = None,
    lags: int | str | None = None,
    sampling_weights: Any = None,
) -> Params:
    """The standard error of each entry of `params`, as a `Params` of the same shapes.

    They are the roots of the diagonal of I⁻¹, or of H⁻¹(Σ ss')H⁻¹ for the sandwich, in the
    coordinates of `to_vector`; pinned entries get zero. A value at a boundary is held there.
    Its error is NaN, as is any that a singular information affects, and a warning says why.

    They are for the paper's model, in which every other entry was estimated. For an estimate under
    a constraint, such as a loading fixed at zero, they are wrong: write that model as a `Model`,
    and use its `standard_errors`. If x is given, a free loading of exactly zero gets a warning.

    Args:
        params: The estimates, in the form of `identify`.
        n: The number of observations.
        kind: "expected", "observed" or "sandwich". The default is "expected", or "observed" if
            x has missing cells, or "sandwich" with any of the last three arguments.
        x: The data, (N, d_1, …, d_M), for the last two kinds.
        weights: Those of the fit.
        fixed_nu: Whether ν was fixed. An infinite ν always counts as fixed.
        at_floor: The fit's masks; needed only if it had its own `min_uniqueness`.
        max_missing: As in `fit`.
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
    explain(inputs, errors)
    return errors


def _matrix(kind: str, inputs: ErrorInputs) -> tuple[Array, Params]:
    found = triangular_covariance(kind, inputs, whole=True)
    rows, errors = found.mean_rows, errors_from(found, inputs)
    assert rows is not None
    matrix = jnp.block([[rows], [rows[:, len(rows) :].T, found.root @ found.root.T]])
    held, lost = flatten(errors) == 0, jnp.isnan(flatten(errors))
    matrix = jnp.where(held[:, None] | held[None], 0, matrix)
    return free_part(inputs.params, jnp.where(lost[:, None] | lost[None], jnp.nan, matrix)), errors


@compiled("kind")
def _compiled_matrix(kind: str, inputs: ErrorInputs) -> tuple[Array, Params]:
    return lane_by_lane(functools.partial(_matrix, kind))(inputs)


@pairs_with_x
def covariance(
    params: Params,
    n: Any,
    kind: str | None = None,
    x: Any = None,
    *,
    weights: Any = None,
    fixed_nu: Any = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: Any = None,
    lags: int | str | None = None,
    sampling_weights: Any = None,
) -> Array:
    """The covariance of the estimates, in the coordinates of `to_vector`: (D, D).

    It is I⁻¹, H⁻¹ or the sandwich H⁻¹(Σ ss')H⁻¹. The arguments are those of `standard_errors`, and
    the diagonal holds the squares of its result. An entry whose error is NaN has a row and a column
    of NaN, and a fixed ν has zeros. For an estimate under a constraint, use `Model.covariance`.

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
    require_square(inputs.params, "The covariance")
    matrix, errors = _compiled_matrix(kind, inputs)
    explain(inputs, errors)
    return matrix
