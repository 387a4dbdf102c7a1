"""Whether results are those of one function: stored and new ones, or traced and ordinary ones."""

import warnings

import jax
import numpy as np

from tbfa_jax.runtime.trees import PyTree

CHECKED = 2  # replicates, for which an ordinary call is made
_MOST_FOR_A_SPREAD = 25  # replicates
# Of an entry's spread over the replicates. A fit stops within about this many standard errors of
# its maximum, so another device or batch size may move it as far.
_SHARE_IN_FLOAT64, _SHARE_IN_FLOAT32 = 3e-3, 5e-2
_ROUNDINGS = 8


def begins_like(known: np.ndarray, new: np.ndarray) -> bool:
    """Whether the replicates that both hold agree in every entry, on that entry's own scale.

    The scale is the spread over the known replicates, so neither an offset nor one huge value
    hides a change. A value that lies far out is judged by its distance from the others.
    """
    if known.shape[1:] != new.shape[1:] or (known.dtype.kind == "U") != (new.dtype.kind == "U"):
        return False
    first, new = known[: len(new)], new[: len(known)]
    if known.dtype.kind != "f" or not known.size:
        return bool((first == new).all())
    eps = float(np.finfo(known.dtype).eps)
    share = _SHARE_IN_FLOAT64 if known.dtype == np.float64 else _SHARE_IN_FLOAT32
    some = known[:_MOST_FOR_A_SPREAD].astype(float)
    some[~np.isfinite(some)] = np.nan
    with warnings.catch_warnings(action="ignore"):  # of entries that are never finite
        centre = np.nanmedian(some, 0)
        spread = np.fmax(np.nanmedian(np.abs(some - centre), 0), np.abs(first - centre))
        # An entry that should be zero holds the rounding of its neighbours.
        rounding = _ROUNDINGS * eps * (np.abs(first) + np.nanmean(np.abs(centre)))
        near = np.abs(new - first) <= np.nan_to_num(share * spread + rounding, posinf=0)
    return bool((near | (new == first) | (np.isnan(new) & np.isnan(first))).all())


def _on_host(leaf: PyTree) -> np.ndarray:
    """Return an array in NumPy, and a random key as its numbers."""
    is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", np.float64), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def trees_begin_alike(known: PyTree, ordinary: list[PyTree]) -> bool:
    """Whether a pytree with a leading axis of replicates begins with these separate ones."""
    leaves, each = jax.tree.leaves(known), list(map(jax.tree.leaves, ordinary))
    return all(len(one) == len(leaves) for one in each) and all(
        begins_like(_on_host(leaf), np.stack([_on_host(one[k]) for one in each]))
        for k, leaf in enumerate(leaves)
    )
