"""The names and sentences that several parts of a summary share."""

from collections.abc import Iterable, Sequence

import numpy as np

from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit
from tbfa_jax.fitting.outcome import recomputed
from tbfa_jax.model.params import Params, ranks_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.solver.result import Fit, is_sound

TOO_SMALL = "may be too small"
TEST_LEVEL = 0.05  # at which the notes say that a test rejects


def name_at(labels: Sequence[Sequence[str]], index: Iterable[int | np.integer]) -> str:
    """Join the labels at an index, which has a position for each axis: "S, IgG1"."""
    return ", ".join(names[int(k)] for names, k in zip(labels, index, strict=True))


def cell_name(labels: Sequence[Sequence[str]], number: int | np.integer) -> str:
    """Join the labels of the cell that has this number in row-major order."""
    return name_at(labels, np.unravel_index(number, list(map(len, labels))))


def describe_floor(labels: Sequence[str], at_floor: Tensor) -> str:
    """Return a clause that names a mode's variables whose uniqueness is at its floor.

    `at_floor` is a mask, (d,), or one bool for all variables of an isotropic mode.
    """
    names = np.array(labels)[np.broadcast_to(at_floor, len(labels))]
    if len(names) == 1:
        return f"the uniqueness of {names[0]} is at its floor"
    return f"the uniquenesses of {', '.join(names)} are at their floors"


def with_limits(level: float) -> str:
    """Return the end of a title, such as "(standard errors) with 95% confidence limits"."""
    return f"(standard errors) with {100 * level:g}% confidence limits"


def ranks_and_shape(params: Params, n: int) -> str:
    """Return the end of a title, such as "ranks (2, 1) on 200 observations of 6 × 5"."""
    ranks, shape = ranks_of(params), " × ".join(map(str, params.mean.shape))
    words = f"ranks {ranks}" if len(ranks) > 1 else f"rank {ranks[0]}"
    return f"{words} on {n} observations of {shape}"


def sign_of_other_data(
    fit: Fit | MixtureFit, params: Params, log_densities: Tensor, weights: np.ndarray
) -> str:
    """Return a warning if the log-densities, (N,), do not sum to the log-likelihood, or ""."""
    again = recomputed(fit, params, log_densities, weights)
    if again.agrees or not is_sound(fit.status):
        return ""
    return (
        f"x is not the data that were fitted: its log-likelihood is {again.value:.2f}, and the "
        f"fit's is {fit.log_likelihood:.2f}. If its variables are in another order, the labels "
        "here are wrong."
    )
