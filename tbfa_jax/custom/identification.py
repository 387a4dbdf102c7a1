"""The directions in θ that the information resolves, in a basis in which it is the identity.

Such a basis is an inverse root of the information. Offsets and units in θ drop out of all that is
computed in it. Shapes are fixed under `jit`, so a direction that is left out is a column of zeros.

A direction that is not *resolved* is one of three things:

- a *silent* entry, which has no information by itself, as a loading of zero has none;
- an *unresolved* combination of entries whose effects cancel, as in a rotation of the loadings;
- *hidden*, if only cells that are missing would show it.
"""

from typing import NamedTuple

from tbfa_jax.custom.likelihood.expansion import LikelihoodExpansion, ModelObjective
from tbfa_jax.model.laws import Family, ModelSample
from tbfa_jax.numerics.backends import Backend, Tensor

# Powers of the float type's ε. With a unit diagonal, the information's root has singular values σ.
_WELL_CONDITIONED = 0.2  # from this σ on, the information itself keeps enough digits
_RESOLVED = 0.7  # below this σ, a direction cannot be told from one with no information at all
_ROUNDING = 2 / 3  # a ratio of two informations below this is rounding


class Subspace(NamedTuple):
    """Some directions in θ, as the columns of a square matrix that may be singular."""

    basis: Tensor  # B, (D, D)
    padding: Tensor  # the projection onto the vectors that B maps to zero; it makes B'MB regular

    def keep(self, vectors: Tensor, kept: Tensor, backend: Backend) -> "Subspace":
        """Turn the basis by an orthogonal matrix, and keep the columns that a mask chooses."""
        xp = backend.xp
        chosen = xp.where(kept[None], vectors, 0)
        dropped = xp.diag((~kept).astype(vectors.dtype))
        return Subspace(self.basis @ chosen, chosen.T @ self.padding @ chosen + dropped)


class Directions(NamedTuple):
    """What the information says of each direction."""

    resolved: Subspace  # on which the information is the identity
    rank: Tensor  # the number of those directions
    unresolved: Tensor  # (D, D): combinations of entries whose effects cancel, as columns
    silent: Tensor  # a mask of the free entries that have no information to speak of
    scale: Tensor  # each entry's standard error if the others were known; 0 if silent or held
    well_conditioned: Tensor  # whether the basis is simply an inverse Cholesky factor


def resolve(expansion: LikelihoodExpansion, free: Tensor) -> Directions:
    """Find the directions among the `free` entries, as if no cell were missing.

    Where the information is nearly singular, its eigenvectors give only a first basis. The
    information is then computed again in that basis, where it no longer cancels.
    """
    backend, xp = expansion.backend, expansion.backend.xp
    limits = xp.finfo(expansion.theta.dtype)
    eps = float(limits.eps)
    raw = expansion.information(expansion.identity())
    diagonal, bends = xp.abs(raw.diagonal()), xp.abs(expansion.raw_bend.diagonal())
    used = free & (diagonal > xp.maximum(eps**_ROUNDING * bends, float(limits.tiny) ** 0.7))
    scale = xp.where(used, 1 / xp.sqrt(xp.where(used, diagonal, 1)), 0)
    # With a unit diagonal, and the identity in the place of the entries that are silent or held.
    unused = xp.diag((~used).astype(raw.dtype))
    scaled = xp.where(used[:, None] & used[None], raw * scale[:, None] * scale[None], unused)
    root = backend.inverse_root(scaled)
    well_conditioned = xp.abs(root).max() < eps**-_WELL_CONDITIONED

    def by_cholesky() -> tuple[Subspace, Tensor, Tensor]:
        return Subspace(scale[:, None] * root.T, unused), used.sum(), xp.zeros_like(raw)

    def in_two_passes() -> tuple[Subspace, Tensor, Tensor]:
        values, vectors = backend.eigh(scaled)
        rough = vectors / xp.sqrt(xp.maximum(xp.abs(values), eps**_ROUNDING))[None]
        in_rough = expansion.information(scale[:, None] * rough) + rough.T @ unused @ rough
        values, vectors = backend.eigh(in_rough)
        columns = rough @ vectors
        of_unused = ((unused @ columns) * columns).sum(0)
        of_used = expansion.information_along(scale[:, None] * columns, values - of_unused)
        values = of_used + of_unused
        roots = xp.sqrt(xp.abs(values))
        lengths = xp.linalg.norm(columns, axis=0)
        kept = roots > eps**_RESOLVED * lengths
        white = xp.where(kept[None], columns / xp.where(kept, roots, 1)[None], 0)
        padding = white.T @ unused @ white + xp.diag((~kept).astype(raw.dtype))
        unresolved = xp.where(kept[None], 0, scale[:, None] * columns / lengths[None])
        return Subspace(scale[:, None] * white, padding), used.sum() - (~kept).sum(), unresolved

    resolved, rank, unresolved = backend.cond(well_conditioned, by_cholesky, in_two_passes)
    return Directions(resolved, rank, unresolved, free & ~used, scale, well_conditioned)


def missing_cells_may_hide(objective: ModelObjective) -> bool:
    """Return whether missing cells could hide a parameter: not if each law has a complete case."""
    law, sample, _ = objective
    if not isinstance(law, Family) or not sample.missing_cells:
        return False
    if sample.inputs is not None:
        return sample.inputs.complete is None
    n = len(sample.x)
    n_incomplete = sum(
        n if group.rows is None else len(group.rows) for group in sample.missing_cells
    )
    return n_incomplete >= n


def without_hidden(
    expansion: LikelihoodExpansion, directions: Directions
) -> tuple[Directions, Tensor]:
    """Take out the directions that only missing cells would show, and return them as columns."""
    backend, xp, resolved = expansion.backend, expansion.backend.xp, directions.resolved
    shares, vectors = backend.eigh(expansion.information_of_seen(resolved.basis) + resolved.padding)
    hidden = shares < float(xp.finfo(shares.dtype).eps) ** _ROUNDING
    visible = directions._replace(
        resolved=resolved.keep(vectors, ~hidden, backend), rank=directions.rank - hidden.sum()
    )
    return visible, xp.where(hidden[None], resolved.basis @ vectors, 0)


class Rounding(NamedTuple):
    """How finely the float type shows the log-likelihood near one θ."""

    of_theta: Tensor  # the rounding of θ itself, in standard errors
    of_value: Tensor  # that of the log-likelihood


def rounding_at(
    value: Tensor, theta: Tensor, scale: Tensor, sample: ModelSample, backend: Backend
) -> Rounding:
    """Estimate the rounding of a log-likelihood with this value. `scale` is as in `Directions`."""
    xp, eps = backend.xp, float(backend.xp.finfo(theta.dtype).eps)
    terms = xp.asarray(sample.weights).sum() * (sample.n_values // len(sample.weights))
    of_theta = eps * xp.linalg.norm(xp.where(scale > 0, theta / xp.where(scale > 0, scale, 1), 0))
    return Rounding(of_theta, 4 * eps * (xp.abs(value) + terms) + 2 * of_theta)
