"""The likelihood of a model whose Jacobian J can be held whole, by the closed forms of `dense_law`.

Observations may fall into a few groups with a law each, or have a mean each. On the host the second
stage runs in NumPy, so a new model compiles nothing but the derivatives of its own function.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.dense_law import (
    Cases,
    DenseLaw,
    Residuals,
    along_modes,
    fisher_information,
    products_by_observation,
)
from tbfa_jax.custom.likelihood.expansion import (
    MEAN,
    SCATTER,
    TAILS,
    Likelihood,
    LikelihoodExpansion,
    ModelObjective,
    symmetric,
)
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.laws import Family, Inputs, ModelSample, count_laws, only_mean_varies
from tbfa_jax.model.missing import find_missing_cells, padded_cells, widest
from tbfa_jax.numerics.backends import HOST, Backend, Tensor
from tbfa_jax.runtime.trees import take

_MOST_ENTRIES = 2**25  # in the arrays that are held at once
_MOST_IN_A_CLASS = 2**22  # entries, for observations with missing cells that go together
# Operations on the modes' dense changes in one step. Past that, their form of low rank is faster.
_MOST_OPERATIONS = 4e9


def _dense(params: AnyParams) -> DenseLaw:
    """Return the law with each mode's scatter formed. Its η is NaN if the parameters are invalid.

    Joint factors leave no Kronecker product, so their law has one mode of all the cells.
    """
    modes = separable_of(params).modes
    mean, scatters = params.mean, tuple(mode.scatter() for mode in modes)
    positive = [params.nu, *(mode.uniquenesses for mode in modes)]
    if isinstance(params, ExtendedParams):
        mean, scales = mean.ravel(), params.scales.ravel()
        joint = params.joint.reshape(-1, mean.size)
        scatters = (
            functools.reduce(jnp.kron, scatters) * jnp.outer(scales, scales) + joint.T @ joint,
        )
        positive.append(scales)
    # A scatter can be definite beside a negative uniqueness, where `log_prob` has no value.
    valid = jnp.stack([(leaf > 0).all() for leaf in positive]).all()
    return DenseLaw(mean[None], scatters, jnp.where(valid, 1 / params.nu, jnp.nan))


def _dense_laws(law: Family, inputs: Inputs | None, theta: Array) -> DenseLaw:
    """Return φ(θ), with a leading axis of groups."""
    parameters = law.each(theta, inputs)
    laws = parameters.map(_dense, count_laws(inputs))
    if inputs is None or inputs.places is not None:
        return laws
    # Each observation has an input, on which at most its mean depends. So all are one group.
    shared = jax.tree.map(lambda leaf: leaf[:1], laws)
    if parameters.axes.mean is None:
        return shared
    return shared._replace(mean=laws.mean.swapaxes(0, 1))


def _cell_shape(law: Family) -> tuple[int, ...]:
    """Return the shape of an observation as its dense law sees it: flat, with joint factors."""
    params = law.build.result
    return (params.mean.size,) if isinstance(params, ExtendedParams) else params.mean.shape


def _count_groups(inputs: Inputs | None) -> int:
    return 1 if inputs is None or inputs.places is None else count_laws(inputs)


def has_closed_form(law: Family, theta: Tensor, sample: ModelSample, backend: Backend) -> bool:
    """Return whether the closed forms cover this model, and its changes are small enough."""
    inputs, shape, size = sample.inputs, _cell_shape(law), len(theta)
    n, p, groups = len(sample.x), math.prod(shape), _count_groups(inputs)
    varies_by_observation = inputs is not None and inputs.places is None
    if varies_by_observation and not only_mean_varies(law.axes(theta, inputs)):
        return False

    # Count the entries of the arrays that an expansion holds.
    most_missing = widest(sample.missing_cells)
    if backend is HOST and most_missing:  # there a few observations go at a time
        for_missing_cells = p * (2 * int(np.isnan(sample.x).sum()) + size * most_missing)
    else:
        for_missing_cells = size * p * n * most_missing
    in_scatters = sum(d**2 for d in shape)
    per_change = groups * in_scatters + (p * n if varies_by_observation else 0)
    for_moments = n * in_scatters + (p**2 if len(shape) > 1 else 0)
    entries = size * per_change + for_missing_cells + for_moments
    operations = groups * size * (size * in_scatters + sum(d**3 for d in shape))
    is_dense_anyway = isinstance(law.build.result, ExtendedParams)
    return entries <= _MOST_ENTRIES and (operations <= _MOST_OPERATIONS or is_dense_anyway)


class _Division(NamedTuple):
    """The sample, divided into cases that are computed together."""

    groups: list[list[Cases]]  # for each law, its classes by the number of missing cells
    order: Tensor  # each observation's place among all cases


def _cases(rows: Tensor, x: Tensor, weights: Tensor, cells: Tensor, backend: Backend) -> Cases:
    """Return these observations as `Cases`.

    `cells`, (n, h), numbers the missing cells with p as padding, or is None without any.
    """
    xp, shape = backend.xp, x.shape[1:]
    if cells is None:
        return Cases(rows, x, weights, xp.zeros((len(x), 0, *shape), x.dtype), None)
    units = cells[:, :, None] == xp.arange(math.prod(shape), dtype=cells.dtype)[None, None]
    is_empty = xp.isnan(x).reshape(len(x), -1).all(1, keepdims=True)
    seen = ~(units.any(1) | is_empty).reshape(x.shape)
    return Cases(rows, x, weights, units.astype(x.dtype).reshape(*cells.shape, *shape), seen)


def rows_by_missing_cells(missing: np.ndarray, changes: int) -> list[np.ndarray]:
    """Sort the rows of a mask, (n, p), into classes that lack about equally many cells.

    A class is split until what so many changes do along its missing cells is small enough to hold.
    """
    counts = missing.sum(1) % missing.shape[1]  # an empty observation has no weight
    levels = np.ceil(np.log(np.maximum(counts, 0.25)) / np.log(4))  # 0, 1, 2–4, 5–16, … cells
    classes = []
    for level in np.unique(levels):
        rows = np.flatnonzero(levels == level)
        entries = changes * len(rows) * int(counts[rows].max()) * missing.shape[1]
        classes += np.array_split(rows, min(len(rows), 1 + entries // _MOST_IN_A_CLASS))
    return classes


def cases_of(rows: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Cases:
    """Return these rows of a concrete sample."""
    missing = np.isnan(x[rows]).reshape(len(rows), -1)
    width = (missing.sum(1) % missing.shape[1]).max()
    cells = padded_cells(missing, width) if missing.any() else None
    return _cases(rows, x[rows], weights[rows], cells, HOST)


def _divide_on_host(x: np.ndarray, weights: np.ndarray, places: np.ndarray, size: int) -> _Division:
    """Put observations together that share a law, and have about as many missing cells."""
    missing, groups = np.isnan(x).reshape(len(x), -1), []
    for group in range(places.max() + 1):
        members = np.flatnonzero(places == group)
        classes = rows_by_missing_cells(missing[members], size)
        groups.append([cases_of(members[rows], x, weights) for rows in classes])
    order = np.argsort(np.concatenate([cases.rows for group in groups for cases in group]))
    return _Division(groups, order)


def _divide(law: Family, size: int, sample: ModelSample, backend: Backend) -> _Division:
    """Divide the sample into cases, for a θ of `size` entries."""
    xp, n, count = backend.xp, len(sample.x), _count_groups(sample.inputs)
    x = xp.asarray(sample.x).reshape(n, *_cell_shape(law))
    places = xp.asarray(sample.inputs.places if sample.inputs and count > 1 else xp.zeros(n, int))
    if backend is HOST:
        return _divide_on_host(x, np.asarray(sample.weights), places, size)
    # Shapes cannot depend on traced values, so each group reads all the data, with its own weights.
    cells = (
        find_missing_cells(x, x[0].size, widest(sample.missing_cells))[0].cells
        if sample.missing_cells
        else None
    )
    weights = (xp.where(places == group, sample.weights, 0) for group in range(count))
    groups = [[_cases(slice(None), x, of_group, cells, backend)] for of_group in weights]
    return _Division(groups, places * n + xp.arange(n, dtype=places.dtype))


class _Group(NamedTuple):
    """The observations of one law, under that law."""

    roots: list[Tensor]  # each mode's inverse root A_m
    eta: Tensor
    parts: list[Residuals]


class ClosedForm(Likelihood):
    """The likelihood of a `Family`, from its whole Jacobian and the formulas of `dense_law`."""

    def __init__(self, objective: ModelObjective, size: int, backend: Backend) -> None:
        super().__init__(objective, backend)
        assert isinstance(objective.law, Family)
        self.stage = Partial(_dense_laws, objective.law, self.sample.inputs)
        self.division = _divide(objective.law, size, self.sample, backend)

    def groups(self, laws: DenseLaw) -> list[_Group]:
        """Return each group's residuals under its law. `laws` has a leading axis of groups."""
        groups = []
        for number, classes in enumerate(self.division.groups):
            law = take(laws, number)
            roots = [self.backend.inverse_root(scatter) for scatter in law.scatters]
            parts = [Residuals(cases, law, roots, self.backend) for cases in classes]
            groups.append(_Group(roots, law.eta, parts))
        return groups

    def value(self, theta: Tensor) -> Tensor:
        laws = self.backend.receive(first_stage.evaluate(self.stage, theta))
        return _log_likelihood(self.groups(laws))

    def jacobian(self, theta: Tensor) -> tuple[DenseLaw, DenseLaw]:
        """Return φ(θ), and its change with each entry of θ, along leading axes (D, groups)."""
        identity = self.backend.xp.eye(len(theta), dtype=theta.dtype)
        return self.backend.receive(first_stage.push(self.stage, theta, identity))

    def expand(self, theta: Tensor) -> LikelihoodExpansion:
        return _ClosedExpansion(self, theta)

    def roles(self, theta: Tensor) -> Tensor:
        xp = self.backend.xp
        _, changes = self.jacobian(theta)
        of_modes = [(change != 0).any((1, 2, 3)) for change in changes.scatters]
        of_scatters = xp.stack(of_modes).any(0)
        roles = xp.where((changes.eta != 0).any(1), TAILS, xp.where(of_scatters, SCATTER, MEAN))
        return roles.astype("int32")


def _log_likelihood(groups: list[_Group]) -> Tensor:
    return sum(
        (part.weights * part.log_densities).sum() for group in groups for part in group.parts
    )


def _transformed(matrices: list[Tensor], law: DenseLaw) -> DenseLaw:
    """Return the law of the data times these matrices, one along each mode."""
    pairs = zip(matrices, law.scatters, strict=True)
    scatters = (along_modes([matrix, matrix], scatter) for matrix, scatter in pairs)
    return DenseLaw(along_modes(matrices, law.mean), tuple(scatters), law.eta)


class _ClosedExpansion(LikelihoodExpansion):
    def __init__(self, likelihood: ClosedForm, theta: Tensor) -> None:
        self.likelihood, self.backend, self.theta = likelihood, likelihood.backend, theta
        laws, jacobian = likelihood.jacobian(theta)
        self.groups = likelihood.groups(laws)
        self.value = _log_likelihood(self.groups)
        self.tau = self._in_order([part.tau for group in self.groups for part in group.parts])
        self.changes = [  # each group's whitened changes, with each entry of θ
            _transformed(group.roots, take(jacobian, np.s_[:, number]))
            for number, group in enumerate(self.groups)
        ]
        shared_mean = laws.mean.shape[1] == 1
        slopes = [self._slope(group, shared_mean) for group in self.groups]
        self.slope = jax.tree.map(lambda *leaves: self.backend.xp.stack(leaves), *slopes)
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(self.slope), strict=True)
        self.gradient = sum(
            change.reshape(len(theta), -1) @ slope.ravel() for change, slope in pairs
        )

    def _in_order(self, pieces: list[Tensor], axis: int = -1) -> Tensor:
        """Join the values of all parts, and put them in the order of the sample."""
        xp = self.backend.xp
        return xp.take(xp.concatenate(pieces, axis), self.likelihood.division.order, axis)

    def _slope(self, group: _Group, shared_mean: bool) -> DenseLaw:
        """Return the gradient with respect to one group's law."""
        means, scatters, etas = zip(
            *(part.gradient(shared_mean) for part in group.parts), strict=True
        )
        mean = sum(means) if shared_mean else self._in_order(list(means), 0)
        white = DenseLaw(mean, tuple(map(sum, zip(*scatters, strict=True))), sum(etas))
        return _transformed([root.T for root in group.roots], white)

    def _along(self, basis: Tensor) -> list[tuple[_Group, DenseLaw]]:
        """Pair each group with its whitened changes along the columns of the basis."""

        def turned(leaf: Tensor) -> Tensor:
            return (basis.T @ leaf.reshape(len(leaf), -1)).reshape(-1, *leaf.shape[1:])

        return list(zip(self.groups, jax.tree.map(turned, self.changes), strict=True))

    def information(self, basis: Tensor) -> Tensor:
        total: Tensor = 0
        for group, change in self._along(basis):
            weights = self.backend.xp.concatenate([part.weights for part in group.parts])
            if change.mean.shape[1] > 1:  # a mean for each observation, in the sample's order
                weights = self.likelihood.sample.weights
            total += fisher_information(change, group.eta, weights, self.backend)
        return symmetric(total)

    def information_of_seen(self, basis: Tensor) -> Tensor:
        pairs = self._along(basis)
        return symmetric(
            sum(part.information(change) for group, change in pairs for part in group.parts)
        )

    def information_by_observation(self, basis: Tensor) -> Tensor:
        pieces = [
            fisher_information(
                part.for_these_cases(change),
                group.eta,
                part.weights,
                self.backend,
                products_by_observation,
            )
            for group, change in self._along(basis)
            for part in group.parts
        ]
        return self._in_order(pieces)

    def bend(self, basis: Tensor) -> Tensor:
        stage = self.likelihood.stage
        images = first_stage.second_derivative(stage, self.theta, self.slope, basis.T, 1)
        return -symmetric(self.backend.receive(images) @ basis)

    def law_curvature(self, basis: Tensor) -> Tensor:
        pairs = self._along(basis)
        return symmetric(
            sum(part.curvature(change) for group, change in pairs for part in group.parts)
        )

    def scores(self) -> Tensor:
        pairs = zip(self.groups, self.changes, strict=True)
        return self._in_order(
            [part.scores(change) for group, change in pairs for part in group.parts]
        )
