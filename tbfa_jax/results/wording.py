"""What the summaries of a fit and of a mixture say of the data that they are given."""

from typing import Any

import numpy as np

from tbfa_jax.model.params import Params, ranks_of
from tbfa_jax.solver.result import is_sound

# Of the mean log-density. Far above rounding, and far below what reordering a variable does.
_SAME_DATA = {"float32": 2e-4, "float64": 1e-7}


def ranks_and_shape(params: Params, n: int) -> str:
    """The end of a title, such as "ranks (2, 1) on 200 observations of 6 × 5"."""
    ranks = ranks_of(params)
    return (
        f"{f'ranks {ranks}' if len(ranks) > 1 else f'rank {ranks[0]}'} "
        f"on {n} observations of {' × '.join(map(str, params.mean.shape))}"
    )


def sign_of_other_data(fit: Any, params: Params, log_densities: Any, weights: np.ndarray) -> str:
    """Words for log-densities that do not add up to the fit's log-likelihood; else empty."""
    terms = weights * np.where(weights > 0, np.asarray(log_densities, float), 0)
    size = np.abs(terms).sum() + fit.n_obs * params.mean.size
    same = abs(terms.sum() - fit.log_likelihood) <= _SAME_DATA[params.mean.dtype.name] * size
    if same or not is_sound(fit.status):
        return ""
    return (
        f"x is not the data that were fitted: its log-likelihood is {terms.sum():.2f}, and the "
        f"fit's is {fit.log_likelihood:.2f}. If its variables are in another order, the labels "
        "here are wrong."
    )
