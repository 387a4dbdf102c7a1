"""The saturated model, in which every mode of every group is unstructured.

The groups share nothing, so each is a `fit` with isotropic modes of full rank.
"""

import math
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.messages import Noting
from tbfa_jax.estimation.fit import fit
from tbfa_jax.estimation.structures.fitting import Grouped, StructureModel
from tbfa_jax.estimation.structures.start import entries_of_laws
from tbfa_jax.estimation.structures.stated import without_factors
from tbfa_jax.inference.fit_tests.indices import Maximum
from tbfa_jax.model.params import Params

_TOL = 1e-9  # χ² is a difference from this maximum, and is printed to many digits


def fit_saturated(
    data: Grouped, weights: Any, nu: float | None
) -> tuple[Maximum, tuple[Params, ...] | None]:
    """The maximum and each group's law; or NaN and None, if there is none."""
    shape, none = data.x.shape[1:], (Maximum(math.nan, 0, math.nan), None)
    if any((np.bincount(data.groups).min() - 1) * math.prod(shape) / d < d for d in shape):
        return none  # a mode is longer than its fibres are many
    options: Any = {"nu": nu, "isotropic": True, "tol": _TOL}
    try:
        with Noting([], quiet=True):
            fits = [
                jax.device_get(fit(data.x, [d - 1 for d in shape], weights=own, **options))
                for own in np.asarray(weights) * np.eye(data.n_groups)[data.groups].T
            ]
    except ValueError:  # as when a group never has some cell
        return none
    if not all(own.converged for own in fits):
        return none
    laws, count = tuple(own.params for own in fits), int(sum(own.n_parameters for own in fits))
    trace = float(count)
    if not data.is_simple:  # only then does the design distort χ²
        structure = [without_factors("unstructured", d) for d in shape]
        model = StructureModel(structure, "configural", nu, data, entries_of_laws(structure, laws))
        trace = float(model.trace(model.start))
    return Maximum(float(sum(own.log_likelihood for own in fits)), count, trace), laws
