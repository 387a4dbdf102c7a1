"""From a call of `Model.covariance` or its kin to the request that `covariance` answers.

The standard errors, the confidence intervals and the bootstrap all start here.
"""

from typing import NamedTuple

import numpy as np

from tbfa_jax.custom.binding import (
    ModelData,
    as_penalty,
    as_vector_function,
    under_design,
    with_fixed,
)
from tbfa_jax.custom.covariance import CovarianceRequest, CovarianceRoot, model_covariance
from tbfa_jax.custom.functions import MethodCall
from tbfa_jax.custom.information import TypicalDesign, simulated_sample
from tbfa_jax.custom.likelihood.expansion import ModelObjective
from tbfa_jax.custom.messages import explain_errors
from tbfa_jax.custom.setting import Setting
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import HOST
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import TreeLayout


class CovarianceProblem(NamedTuple):
    """The covariance that is asked for, of θ or of a function of it, and the form to give it in."""

    kind: str  # "expected", "observed" or "sandwich"
    request: CovarianceRequest
    layout: TreeLayout  # that of θ, or of `of(theta)`
    result_type: np.dtype


def covariance_problem(call: MethodCall, kind: str, setting: Setting) -> CovarianceProblem:
    """Check and trace all that a covariance needs, without computing it yet."""
    law, point, sample = call.bind(setting)
    point, free = with_fixed(point, call.fixed)
    sample, dependence = under_design(sample, call.data)
    size, n = len(free), len(sample.weights)
    columns = size + n if kind == "sandwich" else size  # a sandwich holds the scores too
    on_host = setting.backend is HOST
    require_memory("The covariance", size, columns, point.vector.dtype, on_host=on_host)

    simulated = None
    if not isinstance(law, Family) and kind == "expected":
        inputs = None if sample.inputs is None else sample.inputs.values
        like = ModelData(sample.x, inputs, sample.weights)
        theta = point.layout.tree(point.vector) if call.fixed else call.theta
        simulated = simulated_sample(call.functions, theta, like, TypicalDesign(), setting).sample
    elif not isinstance(law, Family) and kind == "sandwich" and n <= free.sum():
        # The scores of so few observations cannot show how the estimates vary.
        if call.data.needs_a_sandwich:
            raise ValueError(
                f"A sandwich needs more observations than theta's {size} entries, and x has {n}."
            )
        kind = "observed"

    function, layout = None, point.layout
    if call.of is not None:
        function, layout = as_vector_function(call.of, point)
    objective = ModelObjective(law, sample, as_penalty(call.penalty, point))
    request = CovarianceRequest(objective, point.vector, free, dependence, function, simulated)
    return CovarianceProblem(kind, request, layout, setting.result_type(point.input_type))


def spread_of(problem: CovarianceProblem, setting: Setting) -> CovarianceRoot:
    """Compute the covariance, with a sign of life if that takes long."""
    with heartbeat("computing standard errors", show=setting.backend is HOST):
        return model_covariance(problem.kind, problem.request, setting.backend)


def estimate_covariance(
    call: MethodCall, kind: str, setting: Setting
) -> tuple[CovarianceProblem, CovarianceRoot]:
    """Return the covariance with its problem, and warn of entries that have no standard error."""
    problem = covariance_problem(call, kind, setting)
    spread = spread_of(problem, setting)
    explain_errors(spread, problem.layout, problem.request.dependence)
    return problem, spread
