"""A rough start for a stated structure, from the modes' moments within the groups."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

from tbfa_jax.confirmatory.entries import Entries, ModeEntries, pinned, score_shape
from tbfa_jax.model.stated import StatedMode, Structure, carrier_of

_DAMPING = 0.9  # of correlations and loadings, which keeps the start away from every boundary
_LEAST_UNIQUENESS, _NU = 0.2, 10.0
_OTHER_STARTS = 5


def _centred(x: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's median, (G, d_1, …, d_M), and residuals of the shape of x.

    Long residuals are cut to the upper quartile of the lengths, and missing cells are zero.
    """
    with warnings.catch_warnings(action="ignore"):  # of a cell that a group never has
        medians = [np.nanmedian(x[groups == group], 0) for group in range(groups.max() + 1)]
    centres = np.nan_to_num(medians)
    flat = np.nan_to_num(x - centres[groups]).reshape(len(x), -1)
    typical = np.abs(flat).mean(0)
    lengths = np.linalg.norm(flat / np.where(typical > 0, typical, 1), axis=1)
    longest = np.quantile(lengths, 0.75) or 1
    return centres, (flat * (longest / np.maximum(lengths, longest))[:, None]).reshape(x.shape)


def _below_unit_root(correlations: np.ndarray) -> np.ndarray:
    """Return the entries under the diagonal of a root of the damped correlations, scaled to 1."""
    root = np.linalg.cholesky(_DAMPING * correlations + (1 - _DAMPING) * np.eye(len(correlations)))
    return (root / root.diagonal()[:, None])[np.tril_indices(len(root), -1)]


def _scales_of_markers(mode: StatedMode, loadings: np.ndarray) -> np.ndarray:
    """Return each factor's signed deviation at which its fixed loadings are nearest to these."""
    fixed = np.nan_to_num(mode.fixed_loadings())
    slopes = (fixed * loadings).sum(0) / np.where(mode.has_marker(), (fixed**2).sum(0), 1)
    return np.where(slopes == 0, 1, slopes)


def _principal_loadings(pattern: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return standardised loadings, (d, q), each factor's from its variables' principal axis."""
    loadings = np.zeros(pattern.shape)
    for factor, members in enumerate(pattern.T):
        values, vectors = np.linalg.eigh(correlations[np.ix_(members, members)])
        axis = vectors[:, -1]
        loadings[members, factor] = np.copysign(values[-1] ** 0.5, axis.sum()) * axis
    return _DAMPING * loadings / np.sqrt(pattern.sum(1, keepdims=True))


def _mode_start(mode: StatedMode, scatter: np.ndarray) -> ModeEntries:
    """Return entries that give a mode of this kind roughly this scatter, (d, d)."""
    psi, deviations = scatter.diagonal(), np.sqrt(scatter.diagonal())
    correlations = scatter / np.outer(deviations, deviations)
    loadings, scales = np.zeros(mode.pattern.shape), np.ones(0)
    below, covariances = np.zeros(0), np.zeros(len(mode.pairs))
    if mode.kind == "unstructured":
        below = _below_unit_root(correlations)
    elif mode.factors:
        loadings = _principal_loadings(mode.pattern, correlations)
        scales = _scales_of_markers(mode, loadings * deviations[:, None])
        # The factors start with the correlations of their variables' weighted sums.
        of_sums = (loadings / scales).T @ correlations @ (loadings / scales)
        below = _below_unit_root(
            of_sums / np.sqrt(np.outer(of_sums.diagonal(), of_sums.diagonal()))
        )
        psi = psi * np.maximum(1 - (loadings**2).sum(1), _LEAST_UNIQUENESS)
        loadings = loadings * deviations[:, None] / scales
    elif mode.kind in ("ar1", "exchangeable"):
        neighbours = correlations[mode.lags() == 1].sum() / (2 * len(psi))
        psi, covariances = psi.mean(keepdims=True), np.arctanh([_DAMPING * neighbours])
    return ModeEntries(np.log(psi), loadings, np.log(np.abs(scales)), below, covariances)


def robust_moments(x: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each group's centre, and a pooled scatter of each mode. The first has the units."""
    centres, residuals = _centred(x, groups)
    fibres = [
        np.moveaxis(residuals, axis, 0).reshape(x.shape[axis], -1) for axis in range(1, x.ndim)
    ]
    first, *others = (rows @ rows.T / rows.shape[1] for rows in fibres)
    return centres, [first, *(scatter / (residuals**2).mean() for scatter in others)]


def start_of(structure: Structure, x: np.ndarray, groups: np.ndarray) -> Entries:
    """Return the entries of all groups, which begin with the same scatter."""
    centres, scatters = robust_moments(x, groups)
    carrier = carrier_of(structure)
    for axis, mode in enumerate(structure):
        if axis != carrier:  # only one mode may keep a scale
            unit = np.exp(_mode_start(mode, scatters[axis]).log_psi[pinned(mode)])
            scatters[axis] /= unit
            scatters[carrier] *= unit
    shared = (
        np.zeros(score_shape(structure)),
        tuple(map(_mode_start, structure, scatters)),
        np.log(_NU),
    )
    factor_means, modes, log_nu = jax.tree.map(lambda leaf: np.stack([leaf] * len(centres)), shared)
    return Entries(centres, factor_means, modes, log_nu)


def other_starts(first: Entries) -> Iterator[Entries]:
    """Yield starts with uneven loadings, and with uniquenesses that are up to 400 times larger."""
    rng = np.random.default_rng(0)
    for widening in np.linspace(0, 6, _OTHER_STARTS):
        modes = []
        for mode in first.modes:
            loadings = mode.loadings * rng.lognormal(0, 0.7, mode.loadings.shape[1:])
            log_psi = mode.log_psi + widening if mode.loadings.size else mode.log_psi
            modes.append(mode._replace(loadings=loadings, log_psi=log_psi))
        yield first._replace(modes=tuple(modes))
