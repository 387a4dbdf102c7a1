"""What a model's fit and errors say on the host, where something is amiss."""

from typing import Any

import jax
import numpy as np
from jax import Array

from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.estimation.watching import record_status
from tbfa_jax.inference.dependence import Dependence, warn_of_few_clusters
from tbfa_jax.inference.models.covariance import Spread
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.runtime.vectors import Layout, as_vector
from tbfa_jax.solver.result import Status

_ADVICE = {
    Status.MAX_ITER: "Continue from its theta, or raise max_iter.",
    Status.DEGENERATE: (
        "The likelihood has no proper maximum: the mean fell onto one observation, or a scatter "
        "became singular. Fix ν higher, and drop variables that are constant or dependent."
    ),
    Status.NUMERICAL_ERROR: (
        "No step gains any more, although this is no maximum; theta is the last good one. The "
        "model and the penalty must be smooth, and valid for every theta. Or use float64."
    ),
}


def warn_of_status(status: Array) -> None:
    record_status(status)
    if is_concrete(status) and (ended := Status(int(status))) in _ADVICE:
        warn(f"The fit did not converge: {ended.name}. {_ADVICE[ended]}")


def explain_errors(spread: Spread, layout: Layout, dependence: Dependence) -> None:
    """Name, by their paths, the entries whose errors are withheld."""
    warn_of_few_clusters(dependence)
    clustered = dependence.clusters is not None
    if not is_concrete(spread):
        return
    spread = jax.device_get(spread)
    reasons = {
        "are not identified by the data": spread.unidentified,
        "lie on a boundary, and are held there": spread.at_boundary,
        f"rest on one {'cluster' if clustered else 'observation'}": spread.alone
        & ~spread.unidentified,
    }
    notes = [
        f"These {why}: {layout.describe(np.asarray(mask))}."
        for why, mask in reasons.items()
        if mask.any()
    ]
    if spread.indefinite.any():
        notes.append("The curvature is not positive definite, so theta is not at a maximum.")
    if notes:
        warn(" ".join(["Some standard errors are NaN.", *notes]))


def explain_invalid(
    values: np.ndarray, law: Any, theta: Array, sample: Observed, names: Names
) -> str:
    """Why the start has no likelihood, from the observations' log-densities there."""
    if not np.asarray(sample.weights).any():
        return "A fit needs observations with a positive weight and data."
    if np.isfinite(values).all():
        return "The penalty, or the gradient at the start, is not finite. Try another start."
    lacking = ~np.isfinite(values)
    counted = lacking & (np.asarray(sample.weights) > 0)
    (first,), own = first_index(counted if counted.any() else lacking), None
    if sample.inputs is not None:
        place = first if sample.inputs.places is None else sample.inputs.places[first]
        own = jax.tree.map(lambda leaf: leaf[place], sample.inputs.values)
        if not np.isfinite(as_vector(own)).all():
            return f"The inputs of observation {names.observation(first)} are not finite."
    cause = "Try another start."
    if isinstance(law, Family):
        try:
            as_any_params(law.build(theta, own))
        except ValueError as error:
            cause = f"There, {error} Is each scatter positive definite?"
    return f"At the start, observation {names.observation(first)} has no finite density. {cause}"
