"""Modification indices: a score test of each entry that a structure fixes or equates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.estimation.structures.entries import params_of
from tbfa_jax.estimation.structures.fitting import StructureModel
from tbfa_jax.inference.dependence import Dependence, meat
from tbfa_jax.inference.models.identification import directions_of, root_within
from tbfa_jax.inference.models.information import information_matrix, scores
from tbfa_jax.model.laws import Law, Observed
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.runtime.compiling import compiled

_NEW = 1e-8  # the share of its information without which an entry adds nothing to the model


class Changes(NamedTuple):
    """A number for each entry of each group. A mode without factors has empty arrays."""

    intercepts: Any  # (G, d_1, …, d_M)
    loadings: tuple[Any, ...]  # (G, d, q)
    residuals: tuple[Any, ...]  # the lower triangle of their scatter, (G, d(d + 1)/2)


def _changed(model: StructureModel, theta: Array, changes: Changes, group: Any) -> Params:
    entries, own = model.ties.entries(theta, group), jax.tree.map(lambda a: a[group], changes)
    pairs = zip(entries.modes, own.loadings, strict=True)
    entries = entries._replace(
        intercepts=entries.intercepts + own.intercepts,
        modes=tuple(mode._replace(loadings=mode.loadings + more) for mode, more in pairs),
    )
    params = params_of(model.structure, entries, model.nu)

    def with_residuals(mode: Mode, more: Array) -> Mode:
        if not len(more):
            return mode
        scatter = mode.scatter()
        lower = jnp.zeros_like(scatter).at[np.tril_indices(len(scatter))].set(more)
        return Mode.from_scatter(scatter + lower + jnp.tril(lower, -1).T)

    return params._replace(modes=tuple(map(with_residuals, params.modes, own.residuals)))


@compiled("size", "simple")
def _score_tests(
    size: int, simple: bool, law: Law, theta: Array, sample: Observed, dependence: Dependence
) -> tuple[Array, Array]:
    """For each entry after the first `size`: the statistic, and the change that it predicts."""
    information = information_matrix(law, theta, sample)
    root = root_within(directions_of(information[:size, :size]), information[:size, :size])
    slopes, whole = information[size:, :size] @ root, jnp.diagonal(information)[size:]
    left = whole - (slopes**2).sum(1)
    left = variance = jnp.where(left > _NEW * whole, left, jnp.nan)
    if simple:
        gradient = jax.grad(law.log_likelihood)(theta, sample)
        score = gradient[size:] - slopes @ (root.T @ gradient[:size])
    else:  # the information is not the scores' variance, so that is taken from the sample
        each, ones = scores(law, theta, sample), jnp.ones_like(sample.weights)
        each = each[size:] - slopes @ (root.T @ each[:size])
        middle = meat(each, ones[:, None], ones, dependence, np.ones(len(each), bool)).root
        score, variance = each @ sample.weights, (middle**2).sum(1) + 0 * left
    return score**2 / variance, score / left


def modification_indices(model: StructureModel, theta: np.ndarray) -> tuple[Changes, Changes]:
    """The statistics and the expected changes. They are NaN where an entry is free already."""
    count, shapes = model.data.n_groups, [mode.pattern.shape for mode in model.structure]
    none = Changes(
        np.zeros((count, *model.data.x.shape[1:])),
        tuple(np.zeros((count, d, q)) for d, q in shapes),
        tuple(np.zeros((count, d * (d + 1) // 2 if q else 0)) for d, q in shapes),
    )
    (law, point, sample), dependence = model.data.bound(
        lambda both, group=0: _changed(model, both[0], both[1], group), (theta, none)
    )
    found = _score_tests(len(theta), model.data.is_simple, law, point.vector, sample, dependence)
    statistics, changes = (point.layout.tree(np.concatenate([theta, own]))[1] for own in found)
    return statistics, changes
