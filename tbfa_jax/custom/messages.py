"""What a model's fit and errors say on the host."""

from typing import Any

import jax
import numpy as np

from tbfa_jax.custom.covariance import MOST_GAIN, Spread
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.inference.dependence import Dependence, warn_of_few_clusters
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.laws import Family, Law, Observed
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import note_as_text, table_as_text
from tbfa_jax.runtime.statuses import record_status
from tbfa_jax.runtime.trees import Layout, as_vector, is_concrete, layout_of_tree
from tbfa_jax.solver.result import Status

_MOST_PRINTED = 20  # entries of θ
NAN_IN_A_STATE = (
    "update gets missing cells as NaN, and must keep them out of the state. It can fill them by "
    "tbfa.impute(the law of that step, x, max_missing=...)."
)
_ADVICE = {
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
    record_status(status)
    if is_concrete(status) and (ended := Status(int(status))) in _ADVICE:
        warn(f"The fit did not converge: {ended.name}. {_ADVICE[ended]}")


def describe_fit(fit: Any) -> str:
    """Return a `ModelFit` of NumPy's arrays as two short tables."""
    status, count = Status(int(fit.status)), int(fit.n_parameters)
    figures = {"log-likelihood": float(fit.log_likelihood), "observations": f"{fit.n_obs:g}"}
    figures |= {"penalty": float(fit.penalty)} if fit.penalty else {}
    figures |= {"parameters": count, "BIC": float(fit.bic)} if count >= 0 else {}
    title = f"Fit of a model: {status.name} after {int(fit.n_iter)} steps"
    names, values = layout_of_tree(fit.theta, "theta").names(), as_vector(fit.theta)
    estimates = {"estimate": Formatted(values[:_MOST_PRINTED].tolist(), ".5g")}
    tables = (
        Table(title, tuple(figures), {"value": list(figures.values())}),
        Table("", tuple(names[:_MOST_PRINTED]), estimates),
    )
    notes = [f"{len(names) - _MOST_PRINTED} more entries are in theta."] * (
        len(names) > _MOST_PRINTED
    )
    notes += ["An entry lies on a boundary. standard_errors names it."] * bool(fit.at_boundary)
    notes += [_ADVICE[status]] if status in _ADVICE else []
    return "\n".join([*map(table_as_text, tables), *map(note_as_text, notes)])


def require_a_maximum(spread: Spread) -> None:
    if is_concrete(spread) and spread.gain > MOST_GAIN and not spread.imprecise:
        raise ValueError(
            f"theta is no maximum of the likelihood: it is about {np.sqrt(2 * spread.gain):.3g} "
            "standard errors from one. Pass the theta of a fit that converged, with the data, "
            "weights, fixed values and penalty of that fit."
        )


def explain_errors(spread: Spread, layout: Layout, dependence: Dependence) -> None:
    """Refuse a θ that is no maximum, and name by their paths the entries that have no errors."""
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
    values: np.ndarray, law: Law, theta: Tensor, sample: Observed, names: Names
) -> str:
    """Say why the start has no likelihood, from the observations' log-densities there."""
    if not np.asarray(sample.weights).any():
        return "A fit needs observations with a positive weight and data."
    if np.isfinite(values).all():
        return "The penalty, or a derivative at the start, is not finite. Try another start."
    lacking = ~np.isfinite(values)
    counted = lacking & (np.asarray(sample.weights) > 0)
    (first,), its_inputs = first_index(counted if counted.any() else lacking), None
    if sample.inputs is not None:
        place = first if sample.inputs.places is None else sample.inputs.places[first]
        every = (
            law.arguments(theta, sample.inputs) if isinstance(law, Family) else sample.inputs.values
        )
        its_inputs = jax.tree.map(lambda leaf: leaf[place], every)
        if (
            isinstance(law, Family)
            and law.recursion
            and np.isnan(as_vector((0.0, its_inputs[0]))).any()
        ):
            return f"The state before step {names.observation(first)} is NaN. {NAN_IN_A_STATE}"
        if not np.isfinite(as_vector((0.0, its_inputs))).all():
            return f"The inputs of observation {names.observation(first)} are not finite."
    cause = "Try another start."
    if isinstance(law, Family):
        try:
            as_any_params(law.build(theta, its_inputs))
        except ValueError as error:
            cause = f"There, {error} Is each scatter positive definite?"
    return f"At the start, observation {names.observation(first)} has no finite density. {cause}"
