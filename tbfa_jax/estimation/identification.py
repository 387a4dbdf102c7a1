"""Patterns of holes that leave a part of the model without an estimate.

The data inform Σ_ij of a mode only if variables i and j are seen in one observation. The factors
fill in the other entries, but only if enough variables tie the groups together.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tbfa_jax.data.messages import Names, warn

_MOST_PARAMETERS = 2000  # of a mode whose Jacobian is examined, which takes about a second
# At generic loadings, the Jacobian's null space has eigenvalues of rounding size, and moves what is
# not identified by far more than the second of these.
_NULL, _MOVED = 1e-10, 1e-4


def _reachable(together: np.ndarray, start: int, allowed: np.ndarray) -> np.ndarray:
    found = new = np.arange(len(together)) == start
    while new.any():
        new = together[new].any(0) & allowed & ~found
        found = found | new
    return found


def _separated(together: np.ndarray, rank: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups that fewer than `rank` variables link to the rest, with those variables."""
    _, kinds = np.unique(together, axis=0, return_index=True)
    rows = together[kinds].astype(np.float32)
    for a, b in np.argwhere(np.triu(~together[np.ix_(kinds, kinds)] & (rows @ rows.T < rank))):
        first, second = sorted((kinds[a], kinds[b]))
        links = together[first] & together[second]
        if not (group := _reachable(together, first, ~links))[second]:
            yield group, links


def _undetermined(together: np.ndarray, rank: int, isotropic: bool) -> np.ndarray:
    """The variables whose uniqueness or scatter can change while the informed entries stay."""
    d = len(together)
    loadings = np.random.default_rng(0).standard_normal((d, rank))
    # J'J for the Jacobian J of the informed entries of LL'. The uniquenesses absorb the diagonal.
    pairs = (together & ~np.eye(d, dtype=bool)).astype(float)
    gram = np.einsum("ij,jk,il->ikjl", pairs, loadings, loadings)
    gram[np.arange(d), :, np.arange(d)] = np.einsum("ij,jk,jl->ikl", pairs, loadings, loadings)
    if isotropic:  # one uniqueness absorbs only the diagonal's mean
        gram += np.einsum("ij,ik,jl->ikjl", np.eye(d) - 1 / d, loadings, loadings)
    values, vectors = np.linalg.eigh(gram.reshape(d * rank, -1))
    change = vectors[:, values < _NULL * max(values[-1], 1)].sum(1).reshape(d, rank) @ loadings.T
    moved = np.abs(change + change.T) > _MOVED
    return np.diagonal(moved) if np.diagonal(moved).any() else moved.any(1)


def warn_of_unidentified(
    missing: np.ndarray, ranks: Sequence[int], isotropic: Sequence[bool], names: Names
) -> None:
    """`missing` is the mask of the holes, (N, d_1, …, d_M)."""
    for axis, (rank, same) in enumerate(zip(ranks, isotropic, strict=True)):
        seen = np.asarray(~missing.all(tuple(k for k in range(1, missing.ndim) if k != axis + 1)))
        if not rank or seen.all(1).any():
            continue
        together = seen.T.astype(np.float32) @ seen.astype(np.float32) > 0
        if together.all():
            continue
        if separated := next(_separated(together, rank), None):
            group, links = separated
            one, other = (
                names.variables(axis, np.flatnonzero(a)) for a in (group, ~group & ~links)
            )
            linked = f", and only {names.variables(axis, np.flatnonzero(links))} links them"
            warn(
                f"In mode {axis}, variables {one} are never observed together with {other}"
                f"{linked * bool(links.any())}. The {'sign' if rank == 1 else 'sign or rotation'} "
                "of the loadings between these groups is not identified, and nor are their "
                "correlations or the values imputed from one to the other."
            )
            continue
        small = len(together) * rank <= _MOST_PARAMETERS
        if small and (loose := _undetermined(together, rank, same)).any():
            warn(
                f"In mode {axis}, variables {names.variables(axis, np.flatnonzero(loose))} are "
                f"observed together with too few others for rank {rank}, so their loadings are "
                "not identified. Lower the rank, or drop them."
            )
