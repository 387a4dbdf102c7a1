"""The t law's derivatives in closed form, with respect to its mean, its modes' scatters and 1/ν.

A *law* is the distribution of one observation, an array of p cells whose M axes are its *modes*.
Its scatter is the Kronecker product of one Σ_m for each mode, held here as a dense matrix. A
*change* is a derivative of the law along one direction in θ, and K changes are handled at once.
In shapes, n counts observations and h is the most cells that one of them lacks. Their weights in
the log-likelihood are w.

W is the mean, η is 1/ν, and a dot marks a change. Everything is whitened by A, the Kronecker
product of the modes' inverse roots. A residual becomes z = A(x − W). A change has the parts μ = AẆ,
E_m = A_m Σ̇_m A_m' for each mode, and η̇. E is the sum of the E_m, each acting along its own axis,
so no scatter of all p cells is formed.

The missing cells of an observation span the orthonormal rows of U, which z is made orthogonal to.
With Π = I − U'U and y = μ + Ez, the distance δ = z'z and the observed cells' ln det change by

    δ̇ = −2μ'z − z'Ez,        δ̈ = 2y'Πy − z'Ëz,
    ln det: tr ΠE at first order, and tr ΠË − tr ΠEΠE at second,

where Ë = E² − Σ_m E_m² is the second derivative of the Kronecker product. The log-density is
f(δ, η) − ½ ln det, and ∂f/∂δ is −τ/2, where τ = (ν + p)/(ν + δ), with p counting only observed
cells, is the robust weight.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tbfa_jax.custom.likelihood.change import information_weights
from tbfa_jax.numerics.backends import Backend, Tensor
from tbfa_jax.numerics.special import expected_weight, radial_jet

# A weighted product of two arrays of changes: `summed_products` or `products_by_observation`.
Pairing = Callable[[Tensor, Tensor, Tensor], Tensor]


class DenseLaw(NamedTuple):
    """A law, or its gradient. K changes of it have a further leading axis K."""

    mean: Tensor  # (n, d_1, …, d_M), or (1, d_1, …, d_M) if all observations share it
    scatters: tuple[Tensor, ...]  # (d_m, d_m)
    eta: Tensor  # 1/ν


class Cases(NamedTuple):
    """Observations of one law, which have at most h missing cells each."""

    rows: Tensor  # their places in the sample, as an index
    x: Tensor  # (n, d_1, …, d_M)
    weights: Tensor  # (n,)
    missing: Tensor  # a unit array for each missing cell, and zeros as padding, (n, h, d_1, …, d_M)
    seen: Tensor  # a mask like x, or None if every cell is


def along_modes(matrices: Sequence[Tensor], array: Tensor) -> Tensor:
    """Multiply the last axes of an array by one square matrix each."""
    shape = array.shape
    for place, matrix in enumerate(matrices, len(shape) - len(matrices)):
        before, after = math.prod(shape[:place]), math.prod(shape[place + 1 :])
        if after == 1:
            array = array.reshape(before, len(matrix)) @ matrix.T
        else:
            array = matrix[None] @ array.reshape(before, len(matrix), after)
    return array.reshape(shape)


def _flat(array: Tensor, kept: int) -> Tensor:
    """Join all but the first `kept` axes."""
    return array.reshape(*array.shape[:kept], math.prod(array.shape[kept:]))


def _weighted(weights: Tensor, array: Tensor) -> Tensor:
    """Multiply the leading axis of an array by the weights."""
    return weights.reshape(-1, *[1] * (array.ndim - 1)) * array


def summed_products(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """Return Σ_n w_n left_kn·right_ln, (K, K), for arrays (K, n, …), or (K, 1, …) if shared."""
    if left.shape[1] == 1:
        weights = weights.sum(keepdims=True)
    return _flat(_flat(left, 2) * weights[None, :, None], 1) @ _flat(right, 1).T


def products_by_observation(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """Return the terms of the diagonal of `summed_products`, (K, n)."""
    return _flat(left * right, 2).sum(2) * weights[None]


class _AtMissingCells(NamedTuple):
    """What K changes do along the missing cells."""

    mean: Tensor  # Uμ, (K, n, h)
    moved: Tensor  # UE, (K, n, h, p)
    within: Tensor  # UEU', (K, n, h, h)


def _traces(change: DenseLaw, p: int) -> list[Tensor]:
    """Return each mode's part of tr E, (K,)."""
    return [
        p // mode_change.shape[1] * mode_change.diagonal(0, 1, 2).sum(1)
        for mode_change in change.scatters
    ]


def fisher_information(
    change: DenseLaw,
    eta: Tensor,
    weights: Tensor,
    backend: Backend,
    pairing: Pairing = summed_products,
    missing: tuple[_AtMissingCells, Tensor] | None = None,
) -> Tensor:
    """Return the information of K whitened changes, by the formula in `change.py`.

    `missing` has what they do along the missing cells, and each observation's number of observed
    cells. The result is (K, K), or by `products_by_observation` its diagonal's terms, (K, n).
    """
    xp, p = backend.xp, math.prod(change.mean.shape[2:])
    size = xp.asarray(p, weights.dtype) if missing is None else missing[1]
    factors = information_weights(eta, size, xp)
    of_squares = weights * factors.of_squares
    parts = _traces(change, p)
    trace, eta_change = xp.stack(parts).sum(0)[:, None], change.eta[:, None]

    # The terms μ'μ and tr(EE)/2, with the second split into E's trace and the rest of each mode.
    total = pairing(change.mean, change.mean, of_squares)
    total = total + pairing(trace, trace, of_squares / (2 * p))
    for mode_change, part in zip(change.scatters, parts, strict=True):
        # Scale that moves between two modes then cancels before it is squared.
        d = mode_change.shape[1]
        identity = xp.eye(d, dtype=mode_change.dtype)
        traceless = (mode_change - part[:, None, None] / p * identity[None])[:, None]
        total += pairing(traceless, traceless, of_squares * (p // d / 2))
    if missing is not None:
        (mean, moved, within), _ = missing
        total += pairing(within, within, of_squares / 2)
        total -= pairing(mean, mean, of_squares) + pairing(moved, moved, of_squares)
        trace = trace - within.diagonal(0, 2, 3).sum(2)
        eta_change = xp.broadcast_to(eta_change, trace.shape)

    # The terms in t = tr E and η̇.
    both = weights * factors.of_both
    total += pairing(trace, trace, weights * factors.of_trace) + pairing(trace, eta_change, both)
    return (
        total
        + pairing(eta_change, trace, both)
        + pairing(eta_change, eta_change, weights * factors.of_eta)
    )


class Residuals:
    """Whitened residuals of some cases under one law, and the derivatives that follow from them.

    `roots` holds each mode's A_m, the inverse of the Cholesky factor of Σ_m. The methods take
    whitened changes, with a leading axis K.

    Attributes:
        z: The whitened residuals, (n, p).
        spans: U for each observation, (n, h, p), with rows of zeros as padding.
        size: The number of observed cells, (n,), or a scalar if none is missing.
        delta: The squared distances δ, (n,).
        radial: f(δ, η), with its first and second derivatives in η.
        tau: The robust weights τ, (n,).
        log_densities: Those of the observed cells, (n,).
    """

    def __init__(
        self, cases: Cases, law: DenseLaw, roots: Sequence[Tensor], backend: Backend
    ) -> None:
        xp, self.backend = backend.xp, backend
        self.rows, self.weights, self.eta = cases.rows, cases.weights, law.eta
        self.shape, self.p = cases.x.shape[1:], math.prod(cases.x.shape[1:])
        self.has_missing = cases.missing.shape[1] > 0
        residuals = cases.x - (law.mean if len(law.mean) == 1 else law.mean[cases.rows])
        if cases.seen is not None:
            residuals = xp.where(cases.seen, residuals, 0)
        z, spans = _flat(along_modes(roots, residuals), 1), _flat(cases.missing, 2)
        log_det = sum(-2 * self.p // len(root) * xp.log(root.diagonal()).sum() for root in roots)
        self.size = xp.asarray(self.p, z.dtype)
        if self.has_missing:  # make the whitened unit arrays orthonormal, and project them out of z
            is_cell = spans.sum(2)  # 1 for a missing cell, and 0 for padding
            spans = _flat(along_modes(roots, cases.missing), 2)
            padding = xp.eye(is_cell.shape[1], dtype=z.dtype)[None] * (1 - is_cell)[:, None]
            gram_root = backend.inverse_root(spans @ spans.mT + padding)
            spans = gram_root @ spans
            z = z - (spans * (spans @ z[:, :, None])).sum(1)
            log_det = log_det - 2 * xp.log(gram_root.diagonal(0, 1, 2)).sum(1)
            self.size = self.size - is_cell.sum(1)
        self.z, self.spans, self.delta = z, spans, xp.einsum("np,np->n", z, z)
        self.radial = radial_jet(self.delta, law.eta, self.size, xp)
        self.tau = expected_weight(self.delta, law.eta, self.size)
        self.log_densities = self.radial.value - log_det / 2

    def _fibres(self, vectors: Tensor, *modes: int) -> Tensor:
        """Lay vectors, (…, p), out as (…, cells of these modes, cells of the others)."""
        leading, length = vectors.shape[:-1], math.prod(self.shape[mode] for mode in modes)
        first, array = len(leading), vectors.reshape(*leading, *self.shape)
        places = [first + mode for mode in modes]
        moved = self.backend.xp.moveaxis(array, places, list(range(first, first + len(modes))))
        return moved.reshape(*leading, length, self.p // length)

    def _moment(self, *modes: int) -> Tensor:
        """Return Σ w (τzz' + U'U), summed over the other modes' cells."""
        total: Tensor = 0
        pairs = [(self.z, self.weights * self.tau)]
        if self.has_missing:
            pairs.append((self.spans, self.weights))
        for vectors, weights in pairs:
            fibres = self._fibres(vectors, *modes).swapaxes(-1, -2)
            length = fibres.shape[-1]
            total += _weighted(weights, fibres).reshape(-1, length).T @ fibres.reshape(-1, length)
        return total

    def _expected_moment(self, mode: int) -> Tensor:
        """Return the expectation of `_moment(mode)`, which is a multiple of the identity."""
        d = self.shape[mode]
        return self.weights.sum() * (self.p // d) * self.backend.xp.eye(d, dtype=self.z.dtype)

    def _pulls(self, shared: bool) -> Tensor:
        """Return wτz, (n, p), or its sum, (1, p), for a mean that is shared."""
        weights = self.weights * self.tau
        return weights[None] @ self.z if shared else _weighted(weights, self.z)

    def gradient(self, shared_mean: bool) -> DenseLaw:
        """Return the gradient with respect to whitened changes."""
        modes = range(len(self.shape))
        scatters = tuple((self._moment(m) - self._expected_moment(m)) / 2 for m in modes)
        mean = self._pulls(shared_mean).reshape(-1, *self.shape)
        return DenseLaw(mean, scatters, self.weights @ self.radial.first)

    def for_these_cases(self, change: DenseLaw) -> DenseLaw:
        """Return the changes without the means of observations that are not among these cases."""
        shared = change.mean.shape[1] == 1
        return change if shared else change._replace(mean=change.mean[:, self.rows])

    def _mean_along(self, change: DenseLaw, vectors: Tensor) -> Tensor:
        """Return μ'v, (K, n, h), for each observation's vectors v, (n, h, p)."""
        mean = _flat(change.mean, 2)
        if mean.shape[1] == 1:
            return (mean[:, 0] @ vectors.reshape(-1, self.p).T).reshape(-1, *vectors.shape[:2])
        return (mean.swapaxes(0, 1) @ vectors.mT).swapaxes(0, 1)

    def _scatter_along(self, change: DenseLaw, vectors: Tensor) -> Tensor:
        """Return Σ v'Ev, (K, n), over each observation's vectors v, (n, h, p)."""
        total: Tensor = 0
        for mode, mode_change in enumerate(change.scatters):
            fibres = _flat(self._fibres(vectors, mode).swapaxes(1, 2), 2)
            total += _flat(mode_change, 1) @ _flat(fibres @ fibres.mT, 1).T
        return total

    def _delta_change(self, change: DenseLaw) -> Tensor:
        """Return δ̇ = −2μ'z − z'Ez, (K, n)."""
        z = self.z[:, None]
        return -2 * self._mean_along(change, z)[:, :, 0] - self._scatter_along(change, z)

    def _at_missing_cells(self, change: DenseLaw) -> _AtMissingCells:
        xp, spans = self.backend.xp, self.spans.reshape(*self.spans.shape[:2], *self.shape)
        parts = [
            xp.moveaxis(xp.tensordot(mode_change, spans, (2, 2 + mode)), 1, 3 + mode)
            for mode, mode_change in enumerate(change.scatters)
        ]
        moved = _flat(sum(parts[1:], parts[0]), 3)
        return _AtMissingCells(
            self._mean_along(change, self.spans), moved, moved @ self.spans.mT[None]
        )

    def scores(self, change: DenseLaw) -> Tensor:
        """Return the change in each observation's log-density, (K, n)."""
        change = self.for_these_cases(change)
        log_det_change = self.backend.xp.stack(_traces(change, self.p)).sum(0)[:, None]
        if self.has_missing:
            log_det_change = log_det_change - self._scatter_along(change, self.spans)
        of_tails = change.eta[:, None] * self.radial.first[None]
        return of_tails - (self.tau[None] * self._delta_change(change) + log_det_change) / 2

    def information(self, change: DenseLaw) -> Tensor:
        """Return Fisher's information of the observed cells, (K, K)."""
        change = self.for_these_cases(change)
        missing = (self._at_missing_cells(change), self.size) if self.has_missing else None
        return fisher_information(change, self.eta, self.weights, self.backend, missing=missing)

    def _radial_curvature(self, change: DenseLaw) -> Tensor:
        """Return the terms of minus the Hessian that hold second derivatives of f(δ, η)."""
        delta_change, eta_change = self._delta_change(change), change.eta[:, None]
        shrink = 1 / (1 + self.delta * self.eta)
        of_delta = summed_products(
            delta_change, delta_change, self.weights * self.tau * self.eta * shrink / 2
        )
        mixed = delta_change @ (self.weights * (self.delta - self.size) * shrink**2 / 2)
        of_both = mixed[:, None] * eta_change.T
        of_eta = summed_products(eta_change, eta_change, self.weights * self.radial.second)
        return -(of_delta + of_both + of_both.T + of_eta)

    def _scatter_curvature(self, change: DenseLaw) -> Tensor:
        """Return the terms in EE and Ë, which need the data only through their moments."""
        total: Tensor = 0
        for mode, mode_change in enumerate(change.scatters):
            excess = self._moment(mode) - self._expected_moment(mode) / 2
            times_excess = mode_change.reshape(-1, len(excess)) @ excess
            total += _flat(times_excess.reshape(mode_change.shape), 1) @ _flat(mode_change, 1).T
        for first, second in itertools.combinations(range(len(self.shape)), 2):
            a, b = self.shape[first], self.shape[second]
            moment = self._moment(first, second).reshape(a, b, a, b).swapaxes(1, 2)
            left, right = _flat(change.scatters[first], 1), _flat(change.scatters[second], 1)
            across = left @ moment.reshape(a * a, b * b) @ right.T
            total += (across + across.T) / 2
        return total

    def _mean_curvature(self, change: DenseLaw) -> Tensor:
        """Return Σ wτ (μ'μ + 2μ'Ez)."""
        xp, mean = self.backend.xp, _flat(change.mean, 2)
        pulls, across = self._pulls(mean.shape[1] == 1), []
        for mode, mode_change in enumerate(change.scatters):
            moment = xp.tensordot(
                self._fibres(mean, mode), self._fibres(pulls, mode), ((1, 3), (0, 2))
            )
            across.append(_flat(moment, 1) @ _flat(mode_change, 1).T)
        with_scatter = sum(across[1:], across[0])
        return summed_products(mean, mean, self.weights * self.tau) + with_scatter + with_scatter.T

    def curvature(self, change: DenseLaw) -> Tensor:
        """Return minus the Hessian of the weighted log-densities, (K, K)."""
        change = self.for_these_cases(change)
        total = self._mean_curvature(change) + self._scatter_curvature(change)
        total += self._radial_curvature(change)
        if self.has_missing:
            mean, moved, within = self._at_missing_cells(change)
            lost = mean + (moved @ self.z[None, :, :, None])[..., 0]  # Uy
            total -= summed_products(lost, lost, self.weights * self.tau)
            total -= summed_products(within, within, self.weights / 2)
        return total
