"""Modification indices: a score test of each entry that a structure fixes or equates.

The likelihood-ratio test of nested structures, whatever the tails of the data.

Under the smaller structure, the statistic is a sum of χ² terms whose weights are the eigenvalues of
UB (Satorra, 2000). B is the scores' covariance, and U the inverse information of the larger model
less that of the smaller. Both are taken at the smaller model's estimates, so no weight is negative.
Their sum scales the statistic, and the sum of their squares adjusts its degrees of freedom.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.confirmatory.entries import params_of
from tbfa_jax.confirmatory.structure_model import StructureModel
from tbfa_jax.custom.covariance import meat_root
from tbfa_jax.custom.examination import identified_directions
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Objective
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.backends import HOST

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


def _score_tests(
    objective: Objective, theta: np.ndarray, free: np.ndarray, dependence: Dependence | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistic for freeing each entry, and the change that it predicts.

    With a `dependence` the information is not the scores' variance, so that comes from the sample.
    """
    likelihood = likelihood_of(objective, theta, HOST)
    here = likelihood.expand(theta)
    basis, padding = identified_directions(likelihood, here, free)[0].resolved
    information = here.information_of_seen(here.identity())
    root = basis @ HOST.inverse_root(basis.T @ information @ basis + padding).T
    slopes, whole = information @ root, information.diagonal()
    left = whole - (slopes**2).sum(1)
    left = variance = np.where(left > _NEW * whole, left, np.nan)
    score = here.gradient - slopes @ (root.T @ here.gradient)
    if dependence is not None:
        scores = here.scores()
        middle = meat_root(scores - slopes @ (root.T @ scores), np.ones_like(here.tau), dependence)
        variance = (np.asarray(middle) ** 2).sum(1) + 0 * left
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
    free = np.arange(len(point.vector)) < model.ties.size
    with np.errstate(all="ignore"):
        tests = _score_tests(
            Objective(law, sample), point.vector, free, None if model.data.is_simple else dependence
        )
    statistics, changes = (point.layout.tree(values)[1] for values in tests)
    return statistics, changes


def share_entries(smaller: StructureModel, larger: StructureModel) -> bool:
    """Whether the two differ only in which entries are fixed or tied, as `scaling` needs."""

    def form(model: StructureModel) -> tuple[object, ...]:
        modes = [(m.kind, m.factors, m.pairs.tolist(), m.ties_diagonal) for m in model.structure]
        return (
            model.nu,
            modes,
            model.data.groups.tolist(),
            jax.tree.map(np.shape, model.ties.places),
        )

    return form(smaller) == form(larger)


def scaling(
    smaller: StructureModel, theta: np.ndarray, larger: StructureModel
) -> tuple[float, float]:
    """Return the mean weight and Satterthwaite's degrees of freedom, at the smaller's θ."""
    at_null = larger.centred_on(smaller.ties.of_all_groups(theta))
    with np.errstate(all="ignore"):
        wide, narrow = at_null.whitened_scores(at_null.start), smaller.whitened_scores(theta)
        total = (wide**2).sum() - (narrow**2).sum()
        products = wide @ wide.T, narrow @ narrow.T, wide @ narrow.T
        squares = np.dot([1, 1, -2], [(product**2).sum() for product in products])
        return float(total / (larger.ties.size - smaller.ties.size)), float(total**2 / squares)
