"""The warnings and errors of a user's model. They name the entries of θ by their paths."""

import jax
import numpy as np

from tbfa_jax.custom.covariance import MOST_GAIN, CovarianceRoot
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.inference.dependence import Dependence, warn_of_few_clusters
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.laws import Family, Law, ModelSample
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.statuses import record_status
from tbfa_jax.runtime.trees import PyTree, TreeLayout, as_vector, is_concrete, take
from tbfa_jax.solver.result import Status

NAN_IN_A_STATE = (
    "update gets missing cells as NaN, and must keep them out of the state. It can fill them by "
    "tbfa.impute(the distribution of that step, x, max_missing=...)."
)
ADVICE = {
    Status.MAX_ITER: "Continue from its theta, or raise max_iter.",
    Status.DEGENERATE: (
        "The likelihood has no proper maximum: the mean fell onto one observation, or a scatter "
        "became singular. Fix ν higher, and drop variables that are constant or dependent."
    ),
    Status.NUMERICAL_ERROR: (
        "No step gains any more, although this is no maximum; theta is the last good one. The "
        "model and the penalty must be smooth, and valid for every theta. Or the float type cannot "
        "tell some parameters apart: centre the inputs and the data."
    ),
}


def warn_of_status(status: Tensor) -> None:
    """Warn, with advice, if a fit did not converge. A traced status is only recorded."""
    record_status(status)
    if not is_concrete(status):
        return
    ending = Status(int(status))
    if ending in ADVICE:
        warn(f"The fit did not converge: {ending.name}. {ADVICE[ending]}")


def require_a_maximum(spread: CovarianceRoot) -> None:
    """Refuse a θ that is more than a standard error from a maximum, unless it is traced."""
    if is_concrete(spread) and spread.gain > MOST_GAIN and not spread.imprecise:
        raise ValueError(
            f"theta is no maximum of the likelihood: it is about {np.sqrt(2 * spread.gain):.3g} "
            "standard errors from one. Pass the theta of a fit that converged, with the data, "
            "weights, fixed values and penalty of that fit."
        )


def explain_errors(spread: CovarianceRoot, layout: TreeLayout, dependence: Dependence) -> None:
    """Refuse a θ that is no maximum, and name the entries that have no standard errors."""
    warn_of_few_clusters(dependence)
    require_a_maximum(spread)
    if not is_concrete(spread):
        return
    spread = jax.device_get(spread._replace(root=None))
    unit = "observation" if dependence.clusters is None else "cluster"
    reasons = {
        "are not identified by the data": spread.unidentified,
        "lie on a boundary, and are held there": spread.at_boundary,
        f"rest on one {unit}": spread.alone & ~spread.unidentified,
    }
    notes = [
        f"These {why}: {layout.describe(mask)}." for why, mask in reasons.items() if mask.any()
    ]
    if spread.imprecise:
        notes.append(
            "The float type cannot tell some parameters apart. Centre the inputs and data."
        )
    elif spread.indefinite:
        notes.append("The curvature is not positive definite, so theta is not at a maximum.")
    if notes:
        warn(" ".join(["Some standard errors are NaN.", *notes]))


def explain_invalid(
    log_densities: np.ndarray, law: Law, theta: Tensor, sample: ModelSample, names: Names
) -> str:
    """Return why the start has no likelihood, from the observations' log-densities there, (N,)."""
    weights = np.asarray(sample.weights)
    if not weights.any():
        return "A fit needs observations with a positive weight and data."
    is_invalid = ~np.isfinite(log_densities)
    if not is_invalid.any():
        return "The penalty, or a derivative at the start, is not finite. Try another start."
    is_counted = is_invalid & (weights > 0)
    (row,) = first_index(is_counted if is_counted.any() else is_invalid)
    name = names.observation(row)

    its_inputs = _inputs_of(row, law, theta, sample)
    if isinstance(law, Family) and law.recursion is not None:
        state, _ = its_inputs
        if np.isnan(_numbers_in(state)).any():
            return f"The state before step {name} is NaN. {NAN_IN_A_STATE}"
    if not np.isfinite(_numbers_in(its_inputs)).all():
        return f"The inputs of observation {name} are not finite."
    cause = "Try another start."
    if isinstance(law, Family):
        try:
            as_any_params(law.build(theta, its_inputs))
        except ValueError as error:
            cause = f"There, {error} Is each scatter positive definite?"
    return f"At the start, observation {name} has no finite density. {cause}"


def _inputs_of(row: int, law: Law, theta: Tensor, sample: ModelSample) -> PyTree:
    """Return one observation's inputs, or None. In a series they are the pair (state, inputs)."""
    inputs = sample.inputs
    if inputs is None:
        return None
    values = law.arguments(theta, inputs) if isinstance(law, Family) else inputs.values
    return take(values, row if inputs.places is None else inputs.places[row])


def _numbers_in(tree: PyTree) -> Tensor:
    """Return the leaves as one vector, after a zero that lets the pytree be empty."""
    return as_vector((0.0, tree))
