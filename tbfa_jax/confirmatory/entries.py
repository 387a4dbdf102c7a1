"""One group's parameters, from entries that may take any value.

Which entries are free, and which of those the groups share.

The ties are arrays of places in θ, and not options. So every level of invariance, and the baseline
model, runs the same compiled programs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode, Params
from tbfa_jax.model.stated import EQUATED, LEVELS, StatedMode, Structure, carrier_of
from tbfa_jax.numerics.tensor import mode_product
from tbfa_jax.runtime.trees import layout_of_tree


class ModeEntries(NamedTuple):
    """Those that a kind of mode does not use are empty."""

    log_psi: Array  # ln ψ, (d,); if unstructured, the log of the diagonal; or one for all, (1,)
    loadings: Array  # Λ, (d, q)
    log_deviations: Array  # of the factors, (q,)
    below: Array  # under a unit diagonal: a root of the factors' scatter, or of an unstructured one
    covariances: Array  # of the residual pairs, (r,); or Fisher's z of the one correlation, (1,)


class Entries(NamedTuple):
    intercepts: Array  # (d_1, …, d_M)
    factor_means: Array  # the same shape, but with q for d in each mode that has factors
    modes: tuple[ModeEntries, ...]
    log_nu: Array


def _unit_triangle(below: Array, size: int) -> Array:
    return jnp.eye(size, dtype=below.dtype).at[np.tril_indices(size, -1)].set(below)


def factor_root(entries: ModeEntries) -> Array:
    """A root of the factors' scatter Φ, (q, q). Rows of length 1 give their correlations."""
    root = _unit_triangle(entries.below, len(entries.log_deviations))
    return root * (jnp.exp(entries.log_deviations) / jnp.sqrt((root**2).sum(1)))[:, None]


def _correlations(stated: StatedMode, z: Array) -> Array:
    d, lags = len(stated.pattern), stated.lags()
    if stated.kind == "ar1":  # by products, as the derivatives of a power fail at ρ = 0
        return jnp.cumprod(jnp.where(np.arange(d) > 0, jnp.tanh(z), 1))[lags]
    # This maps the line onto (−1/(d − 1), 1), where an exchangeable scatter is positive definite.
    return jnp.where(lags > 0, jnp.expm1(2 * z) / (jnp.exp(2 * z) + d - 1), 1)


def mode_of(stated: StatedMode, entries: ModeEntries) -> Mode:
    d, psi = len(stated.pattern), jnp.exp(entries.log_psi)
    if stated.kind == "diagonal":
        return Mode(entries.loadings, psi)
    if stated.kind == "unstructured":
        root = _unit_triangle(entries.below, d)
        if not stated.ties_diagonal:  # in a stored θ, ψ is then given the variables before
            return Mode.from_scatter((root * psi[None]) @ root.T)
        root *= jnp.sqrt(psi / (root**2).sum(1))[:, None]
        return Mode.from_scatter(root @ root.T)
    if stated.kind != "factors":
        return Mode.from_scatter(psi[0] * _correlations(stated, entries.covariances[0]))
    mode = Mode(entries.loadings @ factor_root(entries), psi)
    if not len(stated.pairs):
        return mode
    above = jnp.zeros((d, d), psi.dtype).at[tuple(stated.pairs.T)].set(entries.covariances)
    return Mode.from_scatter(mode.scatter() + above + above.T)


def params_of(structure: Structure, entries: Entries, nu: float | None) -> Params:
    """The mean is the intercepts plus the factors' means, times Λ along each mode that has one."""
    shift = entries.factor_means
    for axis, (stated, own) in enumerate(zip(structure, entries.modes, strict=True)):
        shift = mode_product(own.loadings, shift, axis) if stated.factors else shift
    modes = tuple(map(mode_of, structure, entries.modes))
    tails = jnp.exp(entries.log_nu) if nu is None else jnp.asarray(nu, shift.dtype)
    return Params(entries.intercepts + shift, modes, tails)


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
