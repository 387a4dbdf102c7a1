"""The fit of a user's model: its result, its status and its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.estimation.models.newton import Objective, diagonal_of_information, maximise
from tbfa_jax.inference.models.identification import (
    at_boundary,
    directions_of,
    identifying,
    root_within,
)
from tbfa_jax.inference.models.information import information_matrix
from tbfa_jax.model.extended import cell_variances, separable_of
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.model.params import Params, at_floor, default_floor, whiteners_of
from tbfa_jax.numerics.columns import images_of_basis
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import exportable
from tbfa_jax.solver.collapse import DEPENDENT_NOISE_FRACTION, has_collapsed
from tbfa_jax.solver.result import Status, log_size, penalised

TOL = 1e-6  # the last step is Newton's, and ends far nearer than this
_DIGITS_LEFT = 100  # a cell's deviation must be this many roundings of its mean


@exportable
class ModelFit(NamedTuple):
    """The result of `Model.fit`. Under `vmap`, every field gains a leading axis.

    Attributes:
        theta: The estimates, a pytree like the start. Unidentified entries hold any of the values
            that fit alike.
        log_likelihood: At those, constants included and without the penalty.
        status: A `Status`, as an integer array.
        n_iter: The number of steps taken.
        n_obs: The sum of the weights, leaving out empty observations.
        n_parameters: The rank of the information. Beyond 2,000 entries, the number of those that
            have any effect, which overcounts if some are not identified.
        penalty: Its value at the estimates, or zero.
        at_boundary: Whether a uniqueness has gone to zero, or ν to infinity.
        checksum: A sum over the data, by which `compare` knows that two fits are of one sample.

    Example:
        >>> found = tbfa.Model(tbfa.from_unconstrained).fit(tbfa.to_unconstrained(params), x)
        >>> bool(found.converged), int(found.n_parameters)
        (True, 57)
    """

    theta: Any
    log_likelihood: Array
    status: Array
    n_iter: Array
    n_obs: Array
    n_parameters: Array
    penalty: Array
    at_boundary: Array
    checksum: Array

    @property
    def bic(self) -> Array:
        """−2 log_likelihood + n_parameters · ln n_obs."""
        return penalised(self.log_likelihood, self.n_parameters, log_size(self.n_obs))

    @property
    def aic(self) -> Array:
        """−2 log_likelihood + 2 n_parameters."""
        return penalised(self.log_likelihood, self.n_parameters, 2)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)


def checksum(x: Array, weights: Any) -> Array:
    """Σ ln(1 + |x|) per observation, which does not depend on the order of anything."""
    return weights @ jnp.nansum(jnp.log1p(jnp.abs(x)).reshape(len(x), -1), 1) / weights.sum()


def _is_degenerate(law: Family, theta: Array, sample: Observed) -> Array:
    """The signs of `solver.collapse`, for parameters that may differ between observations."""
    eps = float(jnp.finfo(theta.dtype).eps)

    def is_singular(params: Params) -> Array:
        cells = cell_variances(params)
        signs = [
            (
                cells < (_DIGITS_LEFT * eps * params.mean) ** 2 + jnp.finfo(cells.dtype).tiny ** 0.5
            ).any()
        ]
        modes = separable_of(params).modes
        for mode, whitener in zip(modes, whiteners_of(modes), strict=True):
            dependent = whitener.noise_fraction() > DEPENDENT_NOISE_FRACTION
            signs.append((at_floor(mode, default_floor(theta.dtype)) & dependent).any())
        return jnp.stack(signs).any()

    each, (distances, nu) = law.each(theta, sample.inputs), law.distances(theta, sample)
    count = 1 if sample.inputs is None else len(jax.tree.leaves(sample.inputs.values)[0])
    return each.map(is_singular, count).any() | has_collapsed(distances, sample.weights, nu.min())


def _fit(objective: Objective, start: Array, tol: Array, max_iter: Array) -> ModelFit:
    (law, sample, _), end = objective, maximise(objective, start, tol, max_iter)
    information, diagonal = end.information, diagonal_of_information(end.information)
    theta = jnp.where((diagonal == 0) & (end.gradient == 0), start, end.theta)  # undo their nudge
    counted = diagonal > 0
    if information.ndim == 2:
        if identifying(law, sample).holes:
            information = information_matrix(law, theta, sample)
        counted = directions_of(information).identified
    valid = jnp.isfinite(end.value) & (sample.weights >= 0).all() & sample.weights.any()
    valid &= ~end.stuck | (end.n_iter > 0)
    degenerate = _is_degenerate(law, theta, sample) if isinstance(law, Family) else jnp.array(False)
    endings = [Status.INVALID_INPUT, Status.DEGENERATE, Status.CONVERGED, Status.NUMERICAL_ERROR]
    signs = [~valid, degenerate, end.converged, end.stuck]
    status = jnp.select(signs, list(map(int, endings)), int(Status.MAX_ITER))
    return ModelFit(
        theta=jnp.where(valid, theta, start),
        log_likelihood=jnp.where(valid, end.value + objective.cost(theta), jnp.nan),
        status=status.astype(jnp.int32),
        n_iter=end.n_iter,
        n_obs=sample.weights.sum(),
        n_parameters=counted.sum(dtype=jnp.int32),
        penalty=objective.cost(theta),
        at_boundary=at_boundary(end.pull, diagonal, end.gradient).any(),
        checksum=checksum(sample.x, sample.weights),
    )


@jax.custom_jvp
def _differentiable_fit(
    objective: Objective, start: Array, tol: Array, max_iter: Array
) -> ModelFit:
    return lane_by_lane(_fit)(objective, start, tol, max_iter)


@_differentiable_fit.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[ModelFit, ModelFit]:
    """The gradient stays zero, so θ moves by H⁻¹ times the gradient's change with all else."""
    objective, found = primals[0], _differentiable_fit(*primals)
    theta, change = found.theta, tangents[0]
    _, moved = jax.jvp(lambda own: jax.grad(own.value)(theta), (objective,), (change,))
    _, hessian = jax.linearize(jax.grad(objective.value), theta)
    matrix = -images_of_basis(hessian, theta, objective.sample.x.size)
    metric = information_matrix(objective.law, theta, objective.sample) + jax.hessian(
        objective.cost
    )(theta)
    root = root_within(directions_of(metric), (matrix + matrix.T) / 2)
    root *= jnp.where(found.converged, 1, jnp.nan)

    def reported(objective: Objective, theta: Array) -> dict[str, Array]:
        law, sample, _ = objective
        value, cost = law.log_likelihood(theta, sample), objective.cost(theta)
        return {
            "theta": theta,
            "log_likelihood": value,
            "penalty": cost,
            "n_obs": sample.weights.sum(),
        }

    _, changes = jax.jvp(reported, (objective, theta), (change, root @ (root.T @ moved)))
    return found, jax.tree.map(_no_change, found)._replace(**changes)


def _no_change(leaf: Array) -> Any:
    return (
        jnp.zeros_like(leaf) if leaf.dtype.kind == "f" else np.zeros(leaf.shape, jax.dtypes.float0)
    )


@compiled()
def fit_model(objective: Objective, start: Array, tol: Array, max_iter: Array) -> ModelFit:
    """With θ as one vector."""
    return _differentiable_fit(objective, start, tol, max_iter)
