"""The parameters as one vector of free entries, and as an unconstrained pytree.

`identify` *pins* some entries: the loadings above the diagonal are 0, and the first uniqueness of
each mode but the last is 1. The other entries are *free*.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.params import Mode, Params, identified
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.trees import PyTree, names_of_entries


def identify(params: Params) -> Params:
    """Return the same distribution in the form that fits are reported in.

    Loadings can be turned by any orthogonal matrix, and scale can move between modes. Here the
    loadings are lower triangular with a positive diagonal, and the first uniqueness is 1 in
    every mode but the last.

    Where a mode's first q variables do not span its q factors, as in a simple structure, that form
    may jump. The gradient is then still right for any function of the scatters.

    Example:
        >>> col, row = tbfa.identify(params).modes
        >>> float(col.uniquenesses[0]), abs(float(col.loadings[0, 1]))
        (1.0, 0.0)
    """
    return identified(as_params(params))


def flatten(params: Params, xp: ModuleType = jnp) -> Tensor:
    """Return every entry, pinned or not, as one vector of `xp` in the order of `to_vector`."""
    modes = [part for mode in params.modes for part in (mode.loadings.T, mode.uniquenesses)]
    return xp.concatenate([xp.ravel(part) for part in (params.mean, *modes, params.nu)])


def unflatten(vector: Array, like: Params) -> Params:
    """Return parameters in the shapes of `like`, from a vector that `flatten` made."""
    start, modes = like.mean.size, []
    for loadings, psi in like.modes:
        middle = start + loadings.size
        end = middle + psi.size
        columns = vector[start:middle].reshape(loadings.shape[::-1])
        modes.append(Mode(columns.T, vector[middle:end].reshape(psi.shape)))
        start = end
    return Params(vector[: like.mean.size].reshape(like.mean.shape), tuple(modes), vector[start])


def lower_triangle(loadings: Array) -> Tensor:
    """Return a NumPy mask of the loadings on and below the diagonal, (d, q)."""
    return np.tril(np.ones(loadings.shape, bool))


def free_mask(params: Params) -> np.ndarray:
    """Return a mask of the entries of `flatten` that `identify` leaves free."""
    masks = [np.ones(params.mean.size, bool)]
    for axis, (loadings, psi) in enumerate(params.modes):
        is_last = axis == len(params.modes) - 1
        masks.append(lower_triangle(loadings).T.ravel())
        masks.append((np.arange(psi.size) > 0) | is_last)
    masks.append(np.ones(1, bool))  # ν
    return np.concatenate(masks)


def to_vector(params: Params) -> Array:
    """Return the free entries θ, as one vector.

    The order is: the mean, row-major; per mode, the lower triangle of the loadings by columns,
    then the free uniquenesses; ν. It also flattens a `Params` of standard errors.

    Example:
        >>> tbfa.to_vector(result.params).shape
        (57,)
    """
    params = as_params(params, check_values=False)
    return flatten(params)[np.flatnonzero(free_mask(params))]


def from_vector(theta: ArrayLike, like: Params) -> Params:
    """Return the parameters whose free entries are θ, which undoes `to_vector`.

    Entries that `identify` pins keep their values in `like`.

    Example:
        >>> theta = tbfa.to_vector(params)
        >>> loss = lambda theta: -tbfa.log_likelihood(tbfa.from_vector(theta, params), x)
        >>> jax.grad(loss)(theta).shape
        (57,)
    """
    theta = as_floats(theta, "theta")
    like = as_params(like, theta.dtype, check_values=False)
    free = np.flatnonzero(free_mask(like))
    if theta.shape != free.shape:
        raise ValueError(f"theta must have shape {free.shape} for this model, not {theta.shape}.")
    return unflatten(flatten(like).at[free].set(theta.astype(like.mean.dtype)), like)


def parameter_names(params: Params) -> list[str]:
    """Return the name of each entry of `to_vector`, written as its place in `params`.

    Example:
        >>> names = tbfa.parameter_names(params)
        >>> names[0], names[30], names[-1]
        ('mean[0,0]', 'modes[0].loadings[0,0]', 'nu')
    """
    params = as_params(params, check_values=False)
    return entry_names(params)[free_mask(params)].tolist()


def entry_names(params: Params) -> np.ndarray:
    """Return the name of each entry of `flatten`, pinned or not, such as "mean[0,1]"."""

    def names(path: str, leaf: Array) -> Tensor:
        return np.array(names_of_entries(path, np.shape(leaf)), str).reshape(np.shape(leaf))

    modes = tuple(
        Mode(names(f"modes[{axis}].loadings", loadings), names(f"modes[{axis}].uniquenesses", psi))
        for axis, (loadings, psi) in enumerate(params.modes)
    )
    return flatten(Params(names("mean", params.mean), modes, names("nu", params.nu)), np)


def to_unconstrained(params: Params) -> dict[str, PyTree]:
    """Return a pytree in which every real value gives a valid model, for optimisers and samplers.

    Its keys are "mean", "loadings", "log_uniquenesses" (both with one array per mode) and
    "log_nu". Nothing is pinned. An infinite ν stays infinite and has a zero gradient.

    Example:
        >>> sorted(tbfa.to_unconstrained(params))
        ['loadings', 'log_nu', 'log_uniquenesses', 'mean']
    """
    mean, modes, nu = as_params(params)
    return {
        "mean": mean,
        "loadings": tuple(mode.loadings for mode in modes),
        "log_uniquenesses": tuple(jnp.log(mode.uniquenesses) for mode in modes),
        "log_nu": jnp.log(nu),
    }


def from_unconstrained(tree: dict[str, PyTree]) -> Params:
    """Return the parameters that an unconstrained pytree stands for. See `to_unconstrained`.

    Example:
        >>> round(float(tbfa.from_unconstrained(tbfa.to_unconstrained(params)).nu), 6)
        4.0
    """
    pairs = zip(tree["loadings"], tree["log_uniquenesses"], strict=True)
    # From here on ν is infinite for every purpose, and exp would only spoil the gradient.
    huge = tree["log_nu"] > 80
    nu = jnp.where(huge, jnp.inf, jnp.exp(jnp.where(huge, 0, tree["log_nu"])))
    modes = tuple(Mode(loadings, jnp.exp(log_psi)) for loadings, log_psi in pairs)
    return Params(tree["mean"], modes, nu)
