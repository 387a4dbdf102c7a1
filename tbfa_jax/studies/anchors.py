"""The form in which a Monte Carlo study compares estimates with the truth.

`identify` makes the loadings triangular on a mode's first q variables. If those do not span the
factors, as when the first three all load on one, that form is not identified. The study then takes
q well-separated variables as its anchors, and puts them first while it identifies.
"""

import numpy as np
import scipy

from tbfa_jax.model.params import Mode, Params, identified, variances

Orders = tuple[tuple[int, ...], ...]  # of each mode's variables, anchors first
# A standardised loading has an error of about 1/√fibres. A pivot that is so few of these from zero
# lets the later factors swing.
_FIRM_PIVOT = 4


def _order(mode: Mode, fibres: int) -> tuple[int, ...]:
    (d, q), standardized = mode.loadings.shape, mode.loadings / np.sqrt(variances(mode))[:, None]
    if q > 1:  # the last pivot sets only a sign, which the summary takes from the truth
        pivots = np.abs(np.diagonal(np.linalg.qr(standardized[:q].T).R))[:-1]
        if pivots.min() * fibres**0.5 < _FIRM_PIVOT:
            anchors = scipy.linalg.qr(standardized.T, pivoting=True)[2][:q].tolist()
            return tuple(dict.fromkeys([*anchors, *range(d)]))
    return tuple(range(d))


def anchor_orders(truth: Params, n: int) -> Orders | None:
    """For NumPy parameters and samples of n. None where the usual form serves."""
    orders = tuple(_order(mode, n * truth.mean.size // len(mode.loadings)) for mode in truth.modes)
    return None if all(list(order) == sorted(order) for order in orders) else orders


def permuted(params: Params, orders: Orders) -> Params:
    pairs = zip(params.modes, map(np.array, orders), strict=True)
    modes = tuple(Mode(a[order], psi[order] if psi.ndim else psi) for (a, psi), order in pairs)
    return Params(params.mean[np.ix_(*orders)], modes, params.nu)


def restored(params: Params, orders: Orders) -> Params:
    """Undo `permuted`."""
    return permuted(params, tuple(tuple(np.argsort(order)) for order in orders))


def anchored(params: Params, orders: Orders) -> Params:
    """The form of `identify`, with the anchors in the place of the first variables."""
    return restored(identified(permuted(params, orders)), orders)
