"""Tests of what a structure fixes or equates.

`modification_indices` makes a score test of each such entry alone.

`scaling` corrects the likelihood-ratio test of nested structures for the tails of the data. Under
the smaller structure, the statistic is a sum of χ² terms whose weights are the eigenvalues of UB
(Satorra, 2000). B is the scores' covariance, and U the inverse information of the larger model less
that of the smaller. Both are taken at the smaller model's estimates, so no weight is negative.
Their sum scales the statistic, and the sum of their squares adjusts its degrees of freedom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.confirmatory.entries import params_of
from tbfa_jax.confirmatory.structure_model import StructureModel
from tbfa_jax.custom.covariance import meat_root
from tbfa_jax.custom.examination import identified_directions
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import ModelObjective
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.backends import HOST, Tensor

_NEW = 1e-8  # the share of its information without which an entry adds nothing to the model


class Changes(NamedTuple):
    """A number for each entry of each group. A mode without factors has empty arrays."""

    intercepts: Tensor  # (G, d_1, …, d_M)
    loadings: tuple[Tensor, ...]  # (G, d, q)
    residuals: tuple[Tensor, ...]  # the lower triangle of their scatter, (G, d(d + 1)/2)


def _changed(model: StructureModel, theta: Array, changes: Changes, group: int | Array) -> Params:
    """Return a group's parameters at θ, with its share of the changes added."""
    entries = model.ties.entries(theta, group)
    of_group = jax.tree.map(lambda leaf: leaf[group], changes)
    pairs = zip(entries.modes, of_group.loadings, strict=True)
    entries = entries._replace(
        intercepts=entries.intercepts + of_group.intercepts,
        modes=tuple(mode._replace(loadings=mode.loadings + change) for mode, change in pairs),
    )
    params = params_of(model.structure, entries, model.nu)

    def with_residuals(mode: Mode, change: Array) -> Mode:
        if not len(change):
            return mode
        scatter = mode.scatter()
        lower = jnp.zeros_like(scatter).at[np.tril_indices(len(scatter))].set(change)
        return Mode.from_scatter(scatter + lower + jnp.tril(lower, -1).T)

    return params._replace(modes=tuple(map(with_residuals, params.modes, of_group.residuals)))


def _score_tests(
    objective: ModelObjective, theta: np.ndarray, free: np.ndarray, dependence: Dependence | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistic for freeing each entry of θ, and the change that it predicts, (K,).

    `free` marks the entries that were fitted. The statistic is s²/v, for the score s and its
    variance v, after the fitted entries have explained what they can of both. With a `dependence`
    the information is not the scores' variance, so v comes from the sample.
    """
    likelihood = likelihood_of(objective, theta, HOST)
    expansion = likelihood.expand(theta)
    directions, _ = identified_directions(likelihood, expansion, free)
    basis, padding = directions.resolved
    information = expansion.information_of_seen(expansion.identity())
    # root root' is the inverse information of the fitted entries, with zeros for the others.
    root = basis @ HOST.inverse_root(basis.T @ information @ basis + padding).T
    slopes, total = information @ root, information.diagonal()
    unexplained = total - (slopes**2).sum(1)
    unexplained = np.where(unexplained > _NEW * total, unexplained, np.nan)
    score = expansion.gradient - slopes @ (root.T @ expansion.gradient)
    variance = unexplained
    if dependence is not None:
        scores = expansion.scores()
        residual_scores = scores - slopes @ (root.T @ scores)
        meat = np.asarray(meat_root(residual_scores, np.ones_like(expansion.tau), dependence))
        variance = np.where(np.isnan(unexplained), np.nan, (meat**2).sum(1))
    return score**2 / variance, score / unexplained


def modification_indices(model: StructureModel, theta: np.ndarray) -> tuple[Changes, Changes]:
    """Return the statistics and the expected changes. They are NaN where an entry is free already.

    The model is widened by a change in every entry, and tested where all those changes are zero.
    """
    n_groups, shapes = model.data.n_groups, [mode.pattern.shape for mode in model.structure]
    no_changes = Changes(
        np.zeros((n_groups, *model.data.x.shape[1:])),
        tuple(np.zeros((n_groups, d, q)) for d, q in shapes),
        tuple(np.zeros((n_groups, d * (d + 1) // 2 if q else 0)) for d, q in shapes),
    )

    def build(widened: tuple[Array, Changes], group: int | Array = 0) -> Params:
        return _changed(model, *widened, group)

    (law, point, sample), dependence = model.data.bound(build, (theta, no_changes))
    free = np.arange(len(point.vector)) < model.ties.size
    with np.errstate(all="ignore"):
        statistics, changes = _score_tests(
            ModelObjective(law, sample),
            point.vector,
            free,
            None if model.data.is_simple else dependence,
        )
    return point.layout.tree(statistics)[1], point.layout.tree(changes)[1]


def share_entries(smaller: StructureModel, larger: StructureModel) -> bool:
    """Return whether the two differ only in which entries are fixed or tied, as `scaling` needs."""

    def form(model: StructureModel) -> tuple[object, ...]:
        modes = [
            (mode.kind, mode.factors, mode.pairs.tolist(), mode.ties_diagonal)
            for mode in model.structure
        ]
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
        # These are tr UB and tr (UB)², from the roots of each model's part of U.
        total = (wide**2).sum() - (narrow**2).sum()
        products = wide @ wide.T, narrow @ narrow.T, wide @ narrow.T
        squares = np.dot([1, 1, -2], [(product**2).sum() for product in products])
        return float(total / (larger.ties.size - smaller.ties.size)), float(total**2 / squares)
