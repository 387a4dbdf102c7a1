"""Statistics of the groups that a fitted mixture finds."""

import functools
from typing import Any

import numpy as np

from tbfa_jax.estimation.mixtures.result import MixtureFit
from tbfa_jax.model.params import variances


def under_own_component(
    measure: Any, mixture: MixtureFit, x: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """`measure(params, x)` of each observation, at the parameters of its group."""
    return np.stack([measure(own, x) for own in mixture.components])[groups, np.arange(len(x))]


def membership(chances: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's weighted number of members, and their mean responsibility, both (K,)."""
    groups, count = chances.argmax(1), chances.shape[1]
    members = np.bincount(groups, weights, count)
    certainty = np.bincount(groups, weights * chances.max(1), count)
    return members, certainty / np.where(members > 0, members, np.nan)


def separation(mixture: MixtureFit) -> tuple[np.ndarray, np.ndarray]:
    """The means, (K, p), and each cell's scatter between the components over that within, (p,)."""
    means = np.stack([np.asarray(own.mean, float).ravel() for own in mixture.components])
    proportions = np.asarray(mixture.proportions, float)
    diagonals = [[np.asarray(variances(mode)) for mode in own.modes] for own in mixture.components]
    within = np.stack([functools.reduce(np.kron, own) for own in diagonals])
    between = proportions @ (means - proportions @ means) ** 2
    return means, between / (proportions @ within)
