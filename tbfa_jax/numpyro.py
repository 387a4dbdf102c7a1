"""The model as a NumPyro distribution. Needs the `numpyro` extra."""

import copy
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.model.density import log_prob, log_prob_for_sums
from tbfa_jax.model.extended import (
    AnyParams,
    ExtendedParams,
    cell_variances,
    separable_of,
    with_separable,
)
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.model.sampling import sample
from tbfa_jax.runtime.extras import require
from tbfa_jax.runtime.trees import PyTree, is_concrete

if not TYPE_CHECKING:
    require("numpyro", "numpyro")
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.transforms import IdentityTransform, biject_to
from numpyro.distributions.util import validate_sample

__all__ = ["TBFA"]


class _RealOrMissing(type(constraints.real)):  # type: ignore[misc]
    """The support of a cell that may be missing: any real number, or NaN.

    A NumPyro mixture checks values against its components' support, so that must admit NaN.
    """

    def __call__(self, x: ArrayLike) -> Array:
        return ~jnp.isinf(x)


biject_to.register(_RealOrMissing, lambda _: IdentityTransform())


class TBFA(Distribution):
    """The distribution of `log_prob` and `sample`, with events of shape (d_1, …, d_M).

    Leading axes of the parameters broadcast to the batch shape. An isotropic mode has a scalar
    uniqueness, or shape (..., 1) in a batch.

    Args:
        params: `Params` or `ExtendedParams`. The mean broadcasts, so it may be a scalar or have
            a leading axis of observations.
        max_missing: The most NaN cells in an observed value. They are integrated out.

    Example:
        >>> from tbfa_jax.numpyro import TBFA
        >>> law = TBFA(params._replace(nu=jnp.array([3.0, 30.0])))
        >>> law.batch_shape, law.event_shape
        ((2,), (6, 5))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "loc": constraints.real,
        "loadings": constraints.real,
        "uniquenesses": constraints.positive,
        "nu": constraints.positive,
        "scales": constraints.positive,
        "joint": constraints.real,
    }
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)
    pytree_data_fields = ("loc", "modes", "nu", "extension")
    pytree_aux_fields = ("max_missing", "_given_axes")
    extension: tuple[Array, ...] = ()  # the scales and the joint loadings, if there are any
    # For each array, its number of axes when given, and the axes that it lacks of a full batch.
    _given_axes: tuple[tuple[int, int], ...] | None = None

    def __init__(
        self,
        params: AnyParams,
        *,
        max_missing: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(params, ExtendedParams):
            self.extension = as_floats(params.scales, "params"), as_floats(params.joint, "params")
        params = separable_of(params)
        self.modes = tuple(Mode(*(as_floats(a, "params") for a in mode)) for mode in params.modes)
        self.loc, self.nu = as_floats(params.mean, "params"), as_floats(params.nu, "params")
        event = tuple(mode.loadings.shape[-2] for mode in self.modes)
        if self.loc.shape[-len(event) :] != event:
            self.loc = jnp.broadcast_to(self.loc, jnp.broadcast_shapes(self.loc.shape, event))
        self.max_missing = max_missing
        batch = self._broadcast_batch()
        full = self._core_dimensions(isotropic_in_batch=True)
        self._given_axes = tuple(
            (a.ndim, len(batch) + core - a.ndim)
            for a, core in zip(jax.tree.leaves(self.params), jax.tree.leaves(full), strict=True)
        )
        super().__init__(batch, event, validate_args=validate_args)

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return cls.pytree_data_fields

    @property
    def params(self) -> AnyParams:
        """The parameters as given. Axes that `scan` or `vmap` put in front lead their batch."""
        separable = Params(self.loc, self.modes, self.nu)
        params = ExtendedParams(separable, *self.extension) if self.extension else separable
        if self._given_axes is None:
            return params

        def aligned(a: Array, original_ndim: int, lacking: int) -> Array:
            added = jnp.ndim(a) - original_ndim
            return jnp.expand_dims(a, range(added, added + lacking)) if added > 0 else a

        leaves, structure = jax.tree.flatten(params)
        pairs = zip(leaves, self._given_axes, strict=True)
        return jax.tree.unflatten(structure, [aligned(a, *axes) for a, axes in pairs])

    @property
    def loadings(self) -> Array:
        """All modes' loadings in one vector, for NumPyro's validation."""
        return jnp.concatenate([mode.loadings.ravel() for mode in self.modes])

    @property
    def uniquenesses(self) -> Array:
        """All modes' uniquenesses in one vector, for NumPyro's validation."""
        return jnp.concatenate([mode.uniquenesses.ravel() for mode in self.modes])

    @property
    def scales(self) -> Array:
        """The cells' scales in one vector, for NumPyro's validation. `Params` have none."""
        return self.extension[0].ravel() if self.extension else jnp.zeros(0, self.loc.dtype)

    @property
    def joint(self) -> Array:
        """The joint loadings in one vector, for NumPyro's validation. `Params` have none."""
        return self.extension[1].ravel() if self.extension else jnp.zeros(0, self.loc.dtype)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        """Any real array of the event shape; with `max_missing`, it may hold NaN."""
        cell = _RealOrMissing() if self.max_missing else constraints.real
        return constraints.independent(cell, len(self.modes))

    def _core_dimensions(self, isotropic_in_batch: bool = False) -> PyTree:
        """Return how many axes each array has without a batch, in the order of the leaves.

        An isotropic mode's uniqueness has none, but in a batch it has one, of length 1.
        """
        n_modes = len(self.modes)
        of_modes = []
        for mode in separable_of(self.params).modes:
            of_uniquenesses = 1 if isotropic_in_batch else min(1, mode.uniquenesses.ndim)
            of_modes.append((2, of_uniquenesses))
        of_mean, of_nu = n_modes, 0
        of_extension = (n_modes, n_modes + 1) if self.extension else ()
        return of_mean, of_modes, of_nu, of_extension

    def _broadcast_batch(self) -> tuple[int, ...]:
        """Return the batch shape: the broadcast of all axes before the core dimensions."""
        leaves, cores = jax.tree.leaves(self.params), jax.tree.leaves(self._core_dimensions())
        return jnp.broadcast_shapes(
            *(a.shape[: a.ndim - k] for a, k in zip(leaves, cores, strict=True))
        )

    def _over_batch(
        self, function: Callable[..., Array], output: int, *extra: tuple[Array, int]
    ) -> Array:
        """Apply `function(params, *arrays)` to each member of the batch, and stack the results.

        `output` is the number of axes of one result. Each `extra` array comes with its number of
        core dimensions, the axes that it has without a batch.
        """
        leaves, structure = jax.tree.flatten(self.params)
        cores = [*jax.tree.leaves(self._core_dimensions()), *(core for _, core in extra)]

        def single(*arrays: Array) -> Array:
            params = jax.tree.unflatten(structure, arrays[: len(leaves)])
            modes = separable_of(params).modes
            modes = tuple(Mode(a, psi.reshape(()) if psi.size == 1 else psi) for a, psi in modes)
            return function(with_separable(params, modes=modes), *arrays[len(leaves) :])

        # A signature such as "(a0_0,a0_1),()->(a2_0)", in which no two arrays share an axis.
        *inputs, result = (
            f"({','.join(f'a{i}_{k}' for k in range(core))})"
            for i, core in enumerate([*cores, output])
        )
        vectorized = jnp.vectorize(single, signature=f"{','.join(inputs)}->{result}")
        # Batches of equal rank need no promotion, which a user may have forbidden.
        pairs = list(zip([*leaves, *(array for array, _ in extra)], cores, strict=True))
        rank = max(jnp.ndim(a) - core for a, core in pairs)
        return vectorized(*(jnp.expand_dims(a, range(rank + k - jnp.ndim(a))) for a, k in pairs))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws of shape sample_shape + batch_shape + event_shape."""
        keys, count = jax.random.split(key, self.batch_shape), math.prod(sample_shape)

        def draw(params: AnyParams, bits: Array) -> Array:
            return sample(
                jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key)), params, count
            )

        draws = self._over_batch(draw, 1 + len(self.modes), (jax.random.key_data(keys), 1))
        return jnp.moveaxis(draws, len(self.batch_shape), 0).reshape(self.shape(sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Return the log-density, in the broadcast of the batch shape and the value's leading axes.

        It is −∞ outside the support: for an infinite cell, and without `max_missing` for NaN.
        """
        value = as_floats(value)
        xp = np if is_concrete(value) else jnp
        outside = xp.isinf(value) if self.max_missing else ~xp.isfinite(value)
        if xp is np and not outside.any():
            return self._log_prob_within(value)
        densities = self._log_prob_within(xp.where(outside, 0, value))
        return jnp.where(outside.any(tuple(range(-len(self.modes), 0))), -jnp.inf, densities)

    def _log_prob_within(self, value: Array) -> Array:
        """Return the log-density of a value that lies within the support."""

        def density(params: AnyParams, x: Array) -> Array:
            return log_prob(params, x, max_missing=self.max_missing)

        if not self.batch_shape and value.shape[-len(self.modes) :] == self.event_shape:
            return self._over_batch(
                lambda params: log_prob_for_sums(params, value, self.max_missing),
                value.ndim - len(self.modes),
            )
        return self._over_batch(density, 0, (value, len(self.modes)))

    @property
    def mean(self) -> Array:
        """The mean W, of shape batch_shape + event_shape. It is NaN where ν ≤ 1."""
        return self._over_batch(lambda p: jnp.where(p.nu > 1, p.mean, jnp.nan), len(self.modes))

    @property
    def variance(self) -> Array:
        """Each cell's variance, which is its scatter times ν/(ν − 2).

        It is infinite for 1 < ν ≤ 2, and NaN for ν ≤ 1.
        """

        def of_cells(params: AnyParams) -> Array:
            without_variance = jnp.where(params.nu > 1, jnp.inf, jnp.nan)
            factor = jnp.where(params.nu > 2, 1 + 2 / (params.nu - 2), without_variance)
            return factor * cell_variances(params)

        return self._over_batch(of_cells, len(self.modes))


@promote_batch_shape.register(TBFA)
def _with_scanned_axes(law: TBFA) -> TBFA:
    """Return the distribution with its new batch shape, after NumPyro's `scan` has stacked it."""
    promoted = copy.copy(law)
    promoted._batch_shape = law._broadcast_batch()
    return promoted
