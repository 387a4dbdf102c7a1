"""From the vector θ to each group's parameters, in two steps.

A group has `Entries`: numbers that may take any real value, such as ln ψ, from which `params_of`
makes its `Params`. `Ties` says where in θ each entry is, if it is free, and groups share an entry
by having the same place for it.

The ties are arrays of places, and not options. So every level of invariance, and the baseline
model, runs the same compiled programs.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode, Params
from tbfa_jax.model.stated import EQUATED, LEVELS, StatedMode, Structure, carrier_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.tensor import mode_product
from tbfa_jax.runtime.trees import layout_of_tree


class ModeEntries(NamedTuple):
    """The entries of one mode. Those that its kind does not use are empty."""

    log_psi: Tensor  # ln ψ, (d,); if unstructured, the log of the diagonal; or one for all, (1,)
    loadings: Tensor  # Λ, (d, q)
    log_deviations: Tensor  # of the factors, (q,)
    below: Tensor  # under the unit diagonal of a root of the factors' or the variables' scatter
    covariances: Tensor  # of the residual pairs, (r,); or Fisher's z of the one correlation, (1,)


class Entries(NamedTuple):
    """The entries of one group; or of all, with a leading axis of groups on every array."""

    intercepts: Tensor  # (d_1, …, d_M)
    factor_means: Tensor  # the same shape, but with q for d in each mode that has factors
    modes: tuple[ModeEntries, ...]
    log_nu: Tensor


def score_shape(structure: Structure) -> list[int]:
    """Return the shape of the factors' means: q in each mode with factors, and d in any other."""
    return [len(mode.factors) or len(mode.pattern) for mode in structure]


def _unit_triangle(below: Array, size: int) -> Array:
    """Return the lower triangular matrix with ones on its diagonal and these entries below."""
    return jnp.eye(size, dtype=below.dtype).at[np.tril_indices(size, -1)].set(below)


def factor_root(entries: ModeEntries) -> Array:
    """Return a root of the factors' scatter Φ, (q, q), with their deviations as row lengths."""
    root = _unit_triangle(entries.below, len(entries.log_deviations))
    return root * (jnp.exp(entries.log_deviations) / jnp.sqrt((root**2).sum(1)))[:, None]


def _correlations(stated: StatedMode, z: Array) -> Array:
    """Return the correlations, (d, d), of an "ar1" or "exchangeable" mode, from its one entry."""
    d, lags = len(stated.pattern), stated.lags()
    if stated.kind == "ar1":  # by products, as the derivatives of a power fail at ρ = 0
        return jnp.cumprod(jnp.where(np.arange(d) > 0, jnp.tanh(z), 1))[lags]
    # This maps the line onto (−1/(d − 1), 1), where an exchangeable scatter is positive definite.
    return jnp.where(lags > 0, jnp.expm1(2 * z) / (jnp.exp(2 * z) + d - 1), 1)


def mode_of(stated: StatedMode, entries: ModeEntries) -> Mode:
    """Return the `Mode` with the scatter that these entries give to a mode of this kind."""
    d, psi = len(stated.pattern), jnp.exp(entries.log_psi)
    if stated.kind == "diagonal":
        return Mode(entries.loadings, psi)
    if stated.kind == "unstructured":
        root = _unit_triangle(entries.below, d)
        if not stated.ties_diagonal:  # in older files, ψ_i is what the earlier variables leave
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
    """Return one group's parameters. A `nu` that is not None takes the place of its entry.

    The mean is the intercepts, plus the factors' means times Λ along each mode that has factors.
    """
    shift = entries.factor_means
    for axis, (stated, mode) in enumerate(zip(structure, entries.modes, strict=True)):
        if stated.factors:
            shift = mode_product(mode.loadings, shift, axis)
    modes = tuple(map(mode_of, structure, entries.modes))
    tails = jnp.exp(entries.log_nu) if nu is None else jnp.asarray(nu, shift.dtype)
    return Params(entries.intercepts + shift, modes, tails)


# The role of an entry.
_FIXED = 0  # in every group
_PER_GROUP = 1  # free in every group
_SHARED = 2  # free, and the same in all groups
_RELATIVE = 3  # fixed in the first group, and free in the others


class Ties(NamedTuple):
    """The map from θ to the entries. Each is its offset, plus a number of θ unless it is fixed."""

    places: Entries  # in θ, each with a leading axis of groups; −1 for a fixed entry
    size: int  # the number of free parameters
    offsets: Entries  # zero, except for loadings whose values the user states

    def entries(self, theta: Array, group: int | Array) -> Entries:
        """Return one group's entries, for a θ that may be traced."""
        # They are looked up all at once, since each look-up becomes a loop in every derivative.
        template = jax.tree.map(lambda leaf: leaf[0], self.places)
        places, offsets = (
            np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])
            for tree in (self.places, self.offsets)
        )
        padded = jnp.append(theta, jnp.zeros(1, theta.dtype))  # the place −1 reads this zero
        values = padded[jnp.asarray(places)[group]]
        return layout_of_tree(template, "entries").tree(values + jnp.asarray(offsets)[group])

    def of_all_groups(self, theta: np.ndarray) -> Entries:
        """Return the entries of a concrete θ, with a leading axis of groups."""
        padded = np.append(theta, 0)
        return jax.tree.map(lambda place, offset: padded[place] + offset, self.places, self.offsets)

    def nearest(self, entries: Entries) -> np.ndarray:
        """Return θ, (size,), from the entries of all groups: the mean of those that are tied."""
        places, values = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in (self.places, entries)
        )
        bins = places + 1  # the fixed entries go to bin 0, which is dropped
        return (np.bincount(bins, values) / np.maximum(np.bincount(bins), 1))[1:]


def pinned(mode: StatedMode) -> int:
    """Return the variable whose ψ is 1 in a mode without the data's units, like the paper's ψ_c1.

    It is the first whose uniqueness the user has not freed from equality across groups.
    """
    return int(np.argmin(mode.exempt["uniquenesses"]))


def _mode_roles(mode: StatedMode, equated: Collection[str], has_units: bool) -> ModeEntries:
    """Return the role of each entry of a mode, where the groups share what `equated` names."""
    d, q = mode.pattern.shape
    has_one_correlation = mode.kind in ("ar1", "exchangeable")

    def of_variables(name: str) -> np.ndarray:
        is_equated = name in equated and (q > 0 or mode.ties_diagonal)
        return np.where(is_equated & ~mode.exempt[name], _SHARED, _PER_GROUP)

    log_psi = np.full(1, _PER_GROUP) if has_one_correlation else of_variables("uniquenesses")
    if not has_units:
        log_psi[pinned(mode)] = _FIXED
    is_free = mode.pattern & np.isnan(mode.fixed_loadings())
    # Without a fixed loading, a factor has the scatter 1. Shared loadings carry that scale from the
    # first group to the others.
    without_marker = _RELATIVE if equated else _FIXED
    triangle = d if mode.kind == "unstructured" else q
    return ModeEntries(
        log_psi=log_psi,
        loadings=np.where(is_free, of_variables("loadings")[:, None], _FIXED),
        log_deviations=np.where(mode.has_marker(), _PER_GROUP, without_marker),
        below=np.full(triangle * (triangle - 1) // 2, _PER_GROUP),
        covariances=np.full(len(mode.pairs) + int(has_one_correlation), _PER_GROUP),
    )


def _only_uniquenesses(roles: ModeEntries) -> ModeEntries:
    """Return a mode's roles in the baseline model, which fixes all its other entries."""
    fixed = jax.tree.map(lambda leaf: np.full_like(leaf, _FIXED), roles)
    return fixed._replace(log_psi=roles.log_psi)


def _roles(structure: Structure, level: str, free_nu: bool) -> Entries:
    """Return the role of each of a group's entries."""
    equated = () if level == "baseline" else EQUATED[: LEVELS.index(level)]
    modes = [
        _mode_roles(mode, equated, has_units=axis == carrier_of(structure))
        for axis, mode in enumerate(structure)
    ]
    if level == "baseline":
        modes = [_only_uniquenesses(roles) for roles in modes]
    # A cell's intercept is exempt if that of any of its variables is.
    exempt = functools.reduce(
        np.logical_or,
        np.meshgrid(*(mode.exempt["intercepts"] for mode in structure), indexing="ij"),
    )
    shares_intercepts = "intercepts" in equated
    return Entries(
        intercepts=np.where(shares_intercepts & ~exempt, _SHARED, _PER_GROUP),
        factor_means=np.full(score_shape(structure), _RELATIVE if shares_intercepts else _FIXED),
        modes=tuple(modes),
        log_nu=np.array(_PER_GROUP if free_nu else _FIXED),
    )


def ties_of(structure: Structure, level: str, n_groups: int, free_nu: bool) -> Ties:
    """Return the ties at one of `LEVELS`, or at "baseline", with no loading and no correlation."""
    roles, tree = jax.tree.flatten(_roles(structure, level, free_nu))
    all_places, size = [], 0
    for role in roles:
        places = np.full((n_groups, *role.shape), -1, np.int32)
        for group in range(n_groups):
            # A shared entry gets its place in the first group, and a relative one in each other.
            is_new = (role == _PER_GROUP) | (role == (_RELATIVE if group else _SHARED))
            numbers = size + np.cumsum(is_new).reshape(is_new.shape) - 1
            places[group] = np.where(is_new, numbers, np.where(role == _SHARED, places[0], -1))
            size += int(is_new.sum())
        all_places.append(places)
    offsets = jax.tree.unflatten(tree, [np.zeros(places.shape) for places in all_places])
    if level != "baseline":
        for stated, mode in zip(structure, offsets.modes, strict=True):
            mode.loadings[:] = np.nan_to_num(stated.fixed_loadings())
    return Ties(jax.tree.unflatten(tree, all_places), size, offsets)
