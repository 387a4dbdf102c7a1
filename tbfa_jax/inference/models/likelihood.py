"""The choice among the ways to compute a model's likelihood."""

import numpy as np
from jax import Array

from tbfa_jax.inference.models.any_density import AnyDensity
from tbfa_jax.inference.models.closed_form import ClosedForm, has_closed_form
from tbfa_jax.inference.models.expansion import Likelihood, Objective
from tbfa_jax.inference.models.penalty import Penalised
from tbfa_jax.inference.models.products import ByProducts
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import TRACED, Backend, Tensor
from tbfa_jax.runtime.compiling import compiled


def likelihood_of(objective: Objective, theta: Tensor, backend: Backend) -> Likelihood:
    """Return the objective as a function of vectors like θ."""
    law, sample, penalty = objective
    plain: Likelihood
    if not isinstance(law, Family):
        plain = AnyDensity(objective, backend)
    elif has_closed_form(law, theta, sample, backend):
        plain = ClosedForm(objective, len(theta), backend)
    else:
        plain = ByProducts(objective, len(theta), backend)
    return plain if penalty is None else Penalised(plain, penalty)


def _information(objective: Objective, theta: Tensor, backend: Backend) -> Tensor:
    here = likelihood_of(objective, theta, backend).expand(theta)
    return here.information_of_seen(here.identity())


@compiled()
def _traced_information(objective: Objective, theta: Array) -> Array:
    return _information(objective, theta, TRACED)


def information_matrix(objective: Objective, theta: Tensor, backend: Backend) -> Tensor:
    """Return Fisher's information of a sample; for a `Density`, its scores' outer products."""
    if backend is TRACED:
        return _traced_information(objective, theta)
    with np.errstate(all="ignore"):
        return _information(objective, theta, backend)
