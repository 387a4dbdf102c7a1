"""What the summaries of a fit and of a mixture say of the data that they are given."""

from typing import Any

import numpy as np

from tbfa_jax.estimation.outcome import recomputed
from tbfa_jax.model.params import Params, ranks_of
from tbfa_jax.solver.result import is_sound


def ranks_and_shape(params: Params, n: int) -> str:
    """The end of a title, such as "ranks (2, 1) on 200 observations of 6 × 5"."""
    ranks = ranks_of(params)
    return (
        f"{f'ranks {ranks}' if len(ranks) > 1 else f'rank {ranks[0]}'} "
        f"on {n} observations of {' × '.join(map(str, params.mean.shape))}"
    )


def sign_of_other_data(fit: Any, params: Params, log_densities: Any, weights: np.ndarray) -> str:
    """Words for log-densities that do not add up to the fit's log-likelihood; else empty."""
    again = recomputed(fit, params, log_densities, weights)
    if again.agrees or not is_sound(fit.status):
        return ""
    return (
        f"x is not the data that were fitted: its log-likelihood is {again.value:.2f}, and the "
        f"fit's is {fit.log_likelihood:.2f}. If its variables are in another order, the labels "
        "here are wrong."
    )
