"""Confidence intervals whose limits stay in the possible range."""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtri

from tbfa_jax.data.inputs import check_number
from tbfa_jax.model.params import NU_MAX, NU_MIN, Mode, Params, default_floor
from tbfa_jax.numerics.backends import Tensor

# The log scale serves a positive parameter up to this relative standard error. Beyond it, the
# likelihood is far from quadratic in the logarithm, and the upper limit would grow without bound.
_WELL_DETERMINED = 0.25
_SCALE_STEPS = 8  # Newton's, from a scale that is already close


def _uniqueness_limit(mode: Mode, error: Array, z: Array) -> Array:
    """Return the uniquenesses' confidence limits at the signed normal quantile z."""
    psi = mode.uniquenesses
    common = (mode.loadings**2).sum(-1)
    if psi.ndim != common.ndim:  # an isotropic uniqueness is bounded by the smallest scatter
        common = common.min(-1)
    scatter = psi + common
    most = jnp.maximum(scatter, psi * jnp.exp(jnp.abs(z) * _WELL_DETERMINED))
    least = jnp.minimum(psi, default_floor(psi.dtype) * scatter)
    linear = jnp.clip(psi + z * error, least, most)
    return jnp.where(error <= _WELL_DETERMINED * psi, psi * jnp.exp(z * error / psi), linear)


def _nu_limit(nu: Array, error: Array, p: int, z: Array) -> Array:
    """Return ν's confidence limit at the signed normal quantile z, for observations of p cells."""
    shifted = 1 / nu + 1 / p
    eta = shifted * jnp.exp(-z * error / nu / nu / shifted) - 1 / p
    if_uncertain = 1 / jnp.clip(eta, 0, 1 / NU_MIN)
    return jnp.where(error <= _WELL_DETERMINED * nu, nu * jnp.exp(z * error / nu), if_uncertain)


def confidence_intervals(
    params: Params, errors: Params, level: float = 0.95
) -> tuple[Params, Params]:
    """Return lower and upper confidence limits for every entry, from its `standard_errors`.

    The mean and the loadings get θ ± z·se. A uniqueness or ν whose standard error is at most a
    quarter of itself gets θ·exp(± z·se/θ). A less certain uniqueness gets ψ ± z·se, kept between
    its floor and its variable's scatter. A less certain ν gets limits in ln(1/ν + 1/p), where its
    profile likelihood is nearly quadratic; the upper one may be infinite. Batches work too.

    Example:
        >>> errors = tbfa.standard_errors(result.params, len(x))
        >>> low, high = tbfa.confidence_intervals(result.params, errors)
        >>> bool(low.nu < 4 < high.nu)
        True
    """
    check_number(level, "level", 0, 1)
    p = math.prod(np.shape(params.mean)[-len(params.modes) :])

    def limit(z: Array) -> Params:
        modes = []
        for (loadings, psi), error in zip(params.modes, errors.modes, strict=True):
            mode = Mode(jnp.asarray(loadings), jnp.asarray(psi))
            psi_limit = _uniqueness_limit(mode, error.uniquenesses, z)
            modes.append(Mode(loadings + z * error.loadings, psi_limit))
        nu = _nu_limit(jnp.asarray(params.nu), errors.nu, p, z)
        return Params(params.mean + z * errors.mean, tuple(modes), nu)

    z = ndtri(jnp.asarray((1 + level) / 2, errors.mean.dtype))
    return limit(-z), limit(z)


def t_quantile(level: float, df: float | Tensor) -> Tensor:
    """Return the t for which P(|T| < t) = level, in the shape of the degrees of freedom `df`."""
    return scipy.special.stdtrit(np.clip(df, 1, NU_MAX), (1 + level) / 2)


def nu_profile_limits(
    delta: np.ndarray, size: np.ndarray, weights: np.ndarray, nu: float, drop: float
) -> tuple[float, float]:
    """Return the two values of ν at which the log-likelihood is `drop` below its maximum at `nu`.

    `delta` holds the squared distances, `size` the numbers of observed cells and `weights` the
    weights, each (N,). At each ν the scatter's scale is fitted again. The information ties ν to the
    other parameters through that scale alone, so this is the profile likelihood to first order.
    """
    used = (weights > 0) & (size > 0)
    delta, size, weights = (np.asarray(array, float)[used] for array in (delta, size, weights))

    def profile(nu: float) -> float:
        scaled = delta
        for _ in range(_SCALE_STEPS):
            tau_delta = (nu + size) * scaled / (nu + scaled)
            step = weights @ (tau_delta - size) / (weights @ (tau_delta * nu / (nu + scaled)))
            scaled = scaled * math.exp(-np.clip(step, -1, 1))
        log_scale = math.log(delta.max() / scaled.max())
        gammas = scipy.special.gammaln((nu + size) / 2) - math.lgamma(nu / 2)
        terms = size * (math.log(nu) + log_scale) + (nu + size) * np.log1p(scaled / nu)
        return weights @ (gammas - terms / 2)

    cutoff = profile(nu) - drop

    def above_cutoff(log_nu: float) -> float:
        return profile(math.exp(log_nu)) - cutoff

    def crossing(bound: float, otherwise: float) -> float:
        """Return where the profile falls to the cutoff on the way to this bound, if it does."""
        if not profile(bound) < cutoff:
            return otherwise
        return math.exp(scipy.optimize.brentq(above_cutoff, math.log(nu), math.log(bound)))

    return crossing(NU_MIN, NU_MIN), crossing(NU_MAX, math.inf)


def wald_limits(
    value: np.ndarray, margin: np.ndarray, bounds: tuple[int, int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the confidence limits value ± margin, kept within any `bounds`.

    Between bounds the margin is applied on the scale of Fisher's z, which for (0, 1) is the logit.
    """
    if bounds is None:
        return value - margin, value + margin
    middle, half = np.mean(bounds), np.ptp(bounds) / 2
    r = np.clip((value - middle) / half, -1, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        z, step = np.arctanh(r), np.where(margin == 0, 0, margin / half / (1 - r**2))
        return middle + half * np.tanh(z - step), middle + half * np.tanh(z + step)


def share_limits(
    share: np.ndarray, error: np.ndarray, z: float, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return confidence limits in [0, 1] for a share that is a sum of `terms` squared loadings.

    `error` is its standard error, and z the quantile. The share's root is about normal. At a true
    share of zero it is a χ with that many degrees of freedom, so the lower limit takes off what
    noise alone adds, and both limits can reach their bounds.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(np.clip(share, 0, 1))
        is_firm = error <= _WELL_DETERMINED * (1 - share)  # Fisher's z then serves better near 1
        centre = np.where(is_firm, np.arctanh(root), root)
        spread = np.where(error == 0, 0, error / (2 * root) / np.where(is_firm, 1 - share, 1))
        lowest = np.maximum(centre - z * spread, 0) ** 2 - max(terms - 1, 0) * spread**2

        def as_share(end: np.ndarray) -> np.ndarray:
            return np.where(is_firm, np.tanh(end), np.minimum(end, 1)) ** 2

        return as_share(np.sqrt(np.maximum(lowest, 0))), as_share(centre + z * spread)


def percentile_limits(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the percentile confidence limits, (2, ...), of bootstrap draws, (replicates, ...)."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
