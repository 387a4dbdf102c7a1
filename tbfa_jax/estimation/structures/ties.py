"""Which entries are free, and which of those the groups share.

The ties are arrays of places in θ, and not options. So every level of invariance, and the baseline
model, runs the same compiled programs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.estimation.structures.entries import Entries, ModeEntries
from tbfa_jax.estimation.structures.stated import (
    EQUATED,
    LEVELS,
    StatedMode,
    Structure,
    carrier_of,
)
from tbfa_jax.runtime.vectors import layout_of_tree

# What an entry is. A `_RELATIVE` one is fixed in the first group and free in the others.
_FIXED, _OWN, _SHARED, _RELATIVE = range(4)


class Ties(NamedTuple):
    """Each entry is its offset, plus an entry of θ unless it is fixed."""

    places: Entries  # in θ, each with a leading axis of groups; −1 for a fixed entry
    size: int  # the number of free parameters
    offsets: Entries

    def entries(self, theta: Array, group: Any) -> Entries:
        """Return one group's entries, by one look-up: each becomes a loop in every derivative."""
        first = jax.tree.map(lambda leaf: leaf[0], self.places)
        places, offsets = (
            np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])
            for tree in (self.places, self.offsets)
        )
        values = jnp.append(theta, jnp.zeros(1, theta.dtype))[jnp.asarray(places)[group]]
        return layout_of_tree(first, "entries").tree(values + jnp.asarray(offsets)[group])

    def of_all_groups(self, theta: np.ndarray) -> Entries:
        """Return the entries of a concrete θ, with a leading axis of groups."""
        padded = np.append(theta, 0)
        return jax.tree.map(lambda place, offset: padded[place] + offset, self.places, self.offsets)

    def nearest(self, entries: Entries) -> np.ndarray:
        """θ from the entries of all groups: the mean of those that are tied."""
        places, values = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(own)])
            for own in (self.places, entries)
        )
        return (np.bincount(places + 1, values) / np.maximum(np.bincount(places + 1), 1))[1:]


def pinned(mode: StatedMode) -> int:
    """The variable whose ψ is 1 in a mode without the data's units, as ψ_c1 is in the paper."""
    return int(np.argmin(mode.exempt["uniquenesses"]))


def _mode_roles(mode: StatedMode, equated: Any, has_units: bool) -> ModeEntries:
    (d, q), patterned = mode.pattern.shape, mode.kind in ("ar1", "exchangeable")

    def of_variables(name: str) -> np.ndarray:
        is_equated = name in equated and (q > 0 or mode.ties_diagonal)
        return np.where(is_equated & ~mode.exempt[name], _SHARED, _OWN)

    log_psi = np.full(1, _OWN) if patterned else of_variables("uniquenesses")
    log_psi[pinned(mode)] = log_psi[pinned(mode)] if has_units else _FIXED
    triangle = d if mode.kind == "unstructured" else q
    roles: Any = (
        log_psi,
        np.where(
            mode.pattern & np.isnan(mode.fixed_loadings()),
            of_variables("loadings")[:, None],
            _FIXED,
        ),
        np.where(mode.has_marker(), _OWN, _RELATIVE if equated else _FIXED),
        np.full(triangle * (triangle - 1) // 2, _OWN),
        np.full(len(mode.pairs) + patterned, _OWN),
    )
    return ModeEntries(*roles)


def _roles(structure: Structure, level: str, free_nu: bool) -> Entries:
    equated = () if level == "baseline" else EQUATED[: LEVELS.index(level)]
    modes = [
        _mode_roles(mode, equated, axis == carrier_of(structure))
        for axis, mode in enumerate(structure)
    ]
    if level == "baseline":
        modes = [jax.tree.map(np.zeros_like, own)._replace(log_psi=own.log_psi) for own in modes]
    exempt = functools.reduce(
        np.logical_or,
        np.meshgrid(*(mode.exempt["intercepts"] for mode in structure), indexing="ij"),
    )
    scalar = "intercepts" in equated
    roles: Any = (
        np.where(scalar & ~exempt, _SHARED, _OWN),
        np.full([len(m.factors or m.pattern) for m in structure], _RELATIVE if scalar else _FIXED),
        tuple(modes),
        np.array(_OWN if free_nu else _FIXED),
    )
    return Entries(*roles)


def ties_of(structure: Structure, level: str, n_groups: int, free_nu: bool) -> Ties:
    """For one of `LEVELS`, or for "baseline", where every loading and correlation is zero."""
    roles, tree = jax.tree.flatten(_roles(structure, level, free_nu))
    places, size = [], 0
    for role in roles:
        own = np.full((n_groups, *role.shape), -1, np.int32)
        for group in range(n_groups):
            new = (role == _OWN) | (role == (_RELATIVE if group else _SHARED))
            numbers = size + np.cumsum(new).reshape(new.shape) - 1
            own[group] = np.where(new, numbers, np.where(role == _SHARED, own[0], -1))
            size += int(new.sum())
        places.append(own)
    offsets = jax.tree.unflatten(tree, [np.zeros(place.shape) for place in places])
    for mode, of_mode in zip(structure, offsets.modes, strict=True):
        of_mode.loadings[:] = np.nan_to_num(mode.fixed_loadings()) * (level != "baseline")
    return Ties(jax.tree.unflatten(tree, places), size, offsets)
