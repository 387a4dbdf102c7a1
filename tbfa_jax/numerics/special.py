"""The t density's special functions, in η = 1/ν, so that the Gaussian is the ordinary point 0.

Differences of log-gamma functions cancel for large ν. Everything here is instead built from
sums of positive terms, and returned with its first two derivatives in η. A function that takes
`xp` computes in NumPy if it is given that module.

δ is an observation's squared Mahalanobis distance, and p its number of observed cells. The *radial*
log-density is the log-density but for the term −½ ln |Σ|, and so depends only on δ, η and p.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from tbfa_jax.numerics.tensor import along
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled


class Jet(NamedTuple):
    """A value, with its first and second derivatives in η."""

    value: Array
    first: Array
    second: Array


# Below this u, ln(1 + u) comes from the series of atanh, where its derivatives do not cancel.
_SERIES_BELOW = 0.5
# (atanh z − z)/z³ = 1/3 + z²/5 + z⁴/7 + …
_ATANH_SERIES = [1 / (2 * k + 3) for k in range(11)]
# Stirling's series Σ c_k x^-(2k+1), which reaches float64's precision from x = _SHIFT.
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_POWERS = 2 * np.arange(len(_STIRLING)) + 1
_SHIFT = 8
_GRID = 20  # the intervals into which each round of `distance_quantile` cuts its range


def safe_sqrt(values: Array) -> Array:
    """Return the square root, with the slope 0 at zero, where the usual one makes gradients NaN."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


def _horner(coefficients: list[float], x: Array) -> Array:
    """Return Σ_k c_k x^k, for coefficients that begin with the constant."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def scaled_log1p(delta: Array, eta: Array, xp: ModuleType = jnp) -> Jet:
    """Return ln(1 + δη)/η, which is δ at η = 0.

    With u = δη and z = u/(2 + u), ln(1 + u) = 2 atanh z. The value and both derivatives follow from
    the `excess` (atanh z − z)/z³ by sums of positive terms.
    """
    u = delta * eta
    small = u < _SERIES_BELOW
    # XLA compiles a kernel for each quotient that is used twice, so there are few of them.
    over_two_plus_u = 1 / (2 + u)
    over_one_plus_z = (1 + 1 / (1 + u)) / 2
    z = xp.where(small, xp.minimum(u, 1) * over_two_plus_u, 1 - 2 * over_two_plus_u)
    log = xp.log(1 + u)  # as exact as log1p here, since a small u takes the series
    bounded = 2 * delta * over_two_plus_u  # 2z/η, which is finite at η = 0
    # The divisors are safe in both branches, which keeps all gradients finite.
    excess = xp.where(small, _horner(_ATANH_SERIES, z**2), log / 2 - z) / xp.where(small, 1, z**3)
    return Jet(
        value=xp.where(small, bounded * (1 + z**2 * excess), log / xp.where(small, 1, eta)),
        first=-(bounded**2) / 2 * (over_one_plus_z + z * excess),
        second=bounded**3 / 2 * (over_one_plus_z**2 + excess),
    )


def stirling_remainder(eta: Array, offset: Array, xp: ModuleType = jnp) -> Jet:
    """Return ln Γ(x) minus Stirling's formula, at x = (ν + offset)/2. `offset` has any shape.

    By Γ(x + 1) = x Γ(x), the remainder at x is that at x + 1 plus (x + ½) ln(1 + 1/x) − 1. So it is
    the sum of `_SHIFT` such terms and of Stirling's series, which is exact enough by then.
    """
    steps = xp.arange(_SHIFT + 1, dtype=eta.dtype).reshape(-1, *[1] * offset.ndim)
    offsets = offset[None] + 2 * steps
    shrink = 1 / (1 + offsets * eta)
    v = 2 * eta * shrink  # 1/(x + k) at step k

    # Each of these holds a term with its first two derivatives in v.
    log = scaled_log1p(xp.ones_like(v), v, xp)  # ln(1 + v)/v
    recurrence = (
        (1 + v / 2) * log.value - 1,
        log.value / 2 + (1 + v / 2) * log.first,
        log.first + (1 + v / 2) * log.second,
    )
    series = (
        v * _horner(_STIRLING.tolist(), v**2),
        _horner((_STIRLING * _POWERS).tolist(), v**2),
        v * _horner((_STIRLING * _POWERS * (_POWERS - 1))[1:].tolist(), v**2),
    )
    terms, by_v, by_v_twice = (
        xp.where(steps < _SHIFT, early, final)
        for early, final in zip(recurrence, series, strict=True)
    )

    v_by_eta = 2 * shrink**2
    v_by_eta_twice = -4 * offsets * shrink**3
    return Jet(
        value=terms.sum(0),
        first=(by_v * v_by_eta).sum(0),
        second=(by_v_twice * v_by_eta**2 + by_v * v_by_eta_twice).sum(0),
    )


def radial_jet(delta: Array, eta: Array, p: Array, xp: ModuleType = jnp) -> Jet:
    """Return the radial log-density, in the shape of `delta`. `p` is a scalar or has that shape.

    It is ln[Γ((ν + p)/2)/Γ(ν/2)] − (p/2) ln(πν) − ((ν + p)/2) ln(1 + δ/ν).
    """
    log_at_p = scaled_log1p(p, eta, xp)
    log_at_delta = scaled_log1p(delta, eta, xp)
    remainders = stirling_remainder(eta, xp.stack([p, xp.zeros_like(p)]), xp)  # of the two ln Γ
    value, first, second = (
        (at_p - at_delta) / 2 + (remainder[0] - remainder[1])
        for at_p, at_delta, remainder in zip(log_at_p, log_at_delta, remainders, strict=True)
    )
    # What is left is (p/2) ln[(1 + pη)/(1 + δη)] − ln(1 + pη)/2. Its derivatives take p − δ
    # first, or in float32 their rounding errors would move ν from one step to the next.
    shrink = 1 / (1 + p * eta)
    rate = p * shrink  # the slope of ln(1 + pη)
    gap = (p - delta) * shrink / (1 + delta * eta)  # that slope, less the one of ln(1 + δη)
    value += (p * eta * (log_at_p.value - log_at_delta.value) - eta * log_at_p.value) / 2
    first += (p * gap - rate) / 2
    second += (rate**2 - p * gap * (2 * rate - gap)) / 2
    return Jet(value - p * float(1 + np.log(2 * np.pi)) / 2, first, second)


radial_log_density = jax.jit(radial_jet)  # traced once for all its uses


@jax.custom_jvp
def radial_value(delta: Array, eta: Array, p: Array) -> Array:
    """Return the value of the radial log-density, for code that will differentiate it.

    Its derivatives in δ and η come from the closed forms, which compile sooner than autodiff's.
    """
    return radial_log_density(delta, eta, p).value


@jax.custom_jvp
def radial_slope(delta: Array, eta: Array, p: Array) -> Array:
    """Return the radial log-density's slope in η, whose derivatives are closed forms too."""
    return radial_log_density(delta, eta, p).first


# There is a rule for δ, one for η and none for p. Each takes the change, the result and (δ, η, p).
radial_value.defjvps(
    lambda change, _, *point: -change * expected_weight(*point) / 2,
    lambda change, _, *point: change * radial_slope(*point),
    None,
)
radial_slope.defjvps(
    lambda change, _, delta, eta, p: (
        change * ((delta - p) / (1 + delta * eta) / (2 + 2 * delta * eta))
    ),
    lambda change, _, *point: change * radial_log_density(*point).second,
    None,
)


def expected_weight(delta: Array, eta: Array, p: Array | int) -> Array:
    """Return E[τ | X] = (ν + p)/(ν + δ), the weight that EM gives to an observation."""
    return (1 + p * eta) / (1 + delta * eta)


def log_minus_digamma(eta: Array, offset: Array) -> Array:
    """Return ln x − digamma(x), at x = (ν + offset)/2."""
    return eta / (1 + offset * eta) + 2 * eta**2 * stirling_remainder(eta, offset).first


def eta_information(eta: Array, p: Array | int, xp: ModuleType = jnp) -> Array:
    """Return one observation's Fisher information for η, in the shape of `p`.

    The information for ν is η⁴ times this, and equals
    [trigamma(ν/2) − trigamma((ν + p)/2)]/4 − p (ν + p + 4)/(2ν (ν + p)(ν + p + 2)).
    """
    shrink_p = 1 / (1 + p * eta)
    shrink_p_plus_two = 1 / (1 + (p + 2) * eta)
    rational = p * (p + 4 * shrink_p_plus_two) * shrink_p**2 / 2

    # What is left is a difference of the second derivatives of two Stirling remainders, each a sum
    # as in `stirling_remainder`. Term by term it has the form f (1 − r), and expm1 gives 1 − r.
    shrink = 1 / (1 + 2 * eta * xp.arange(_SHIFT + 2, dtype=eta.dtype))
    # ln[(ν + p + 2k)/(ν + 2k)], with a row for each step k and a column for each p.
    log_ratio = xp.log1p(shrink[:, None] * eta * xp.reshape(p, (1, -1)))
    sizes = 2 * (shrink[:-2] * shrink[1:-1])[:, None] ** 2
    recurrence = -sizes * xp.expm1(-2 * (log_ratio[:-2] + log_ratio[1:-1]))

    powers = xp.asarray(_POWERS, eta.dtype)
    final_shrink = shrink[_SHIFT]
    slope = scaled_log1p(p * final_shrink, eta, xp).value  # log_ratio/η, finite at 0
    exponent = (powers + 2)[:, None] * log_ratio[_SHIFT][None]
    damping = xp.where(exponent > 0, -xp.expm1(-exponent) / xp.maximum(exponent, 1e-37), 1)
    coefficients = xp.asarray(_STIRLING * _POWERS * (_POWERS + 1) * (_POWERS + 2), eta.dtype)
    damped = ((coefficients * (2 * eta * final_shrink) ** (powers - 1))[:, None] * damping).sum(0)
    series = 2 * final_shrink**3 * slope * damped.reshape(np.shape(p))
    return rational + recurrence.sum(0).reshape(np.shape(p)) + series


def distance_tail(delta: Array, nu: Array, p: Array, most_cells: int) -> Array:
    """Return the probability of a distance of at least δ, where δ/p ~ F(p, ν), in the shape of δ.

    That is an incomplete beta function I_x(a, b), by DiDonato and Morris's continued fraction.
    JAX's version loses all digits at large ν. `most_cells` bounds p, and sets the fraction's depth.
    """
    nu = jnp.minimum(nu, float(jnp.finfo(nu.dtype).eps) ** -1.25)
    inside = (delta > 0) & jnp.isfinite(delta)
    safe_delta = jnp.where(inside, delta, 1)
    p = jnp.maximum(p, 1)
    log_density = radial_log_density(safe_delta, 1 / nu, p).value - gammaln(p / 2)
    front = jnp.exp(log_density + p / 2 * jnp.log(float(np.pi) * safe_delta))  # x^a y^b/B(a, b)

    # The fraction converges for the smaller tail. The other has a and b swapped, and x and 1 − x.
    is_upper = safe_delta >= p
    share_of_nu = nu / (nu + safe_delta)
    share_of_delta = safe_delta / (nu + safe_delta)
    a = jnp.where(is_upper, nu, p) / 2
    b = jnp.where(is_upper, p, nu) / 2
    x = jnp.where(is_upper, share_of_nu, share_of_delta)
    y = jnp.where(is_upper, share_of_delta, share_of_nu)
    lead = jnp.abs(safe_delta - p) * share_of_nu / 2 + 1  # ay − bx + 1

    def add_level(deeper: Array, m: Array) -> tuple[Array, None]:
        mixed = m * (b - m) * x / (a + 2 * m - 1)
        numerator = mixed * (a + m - 1) / (a + 2 * m - 1) * (a + b + m - 1) * x
        denominator = m + mixed + (a + m) / (a + 2 * m + 1) * (lead + m * (1 + y))
        return numerator / (denominator + deeper), None

    levels = jnp.arange(200 + 2 * int(most_cells**0.5), 0, -1, dtype=delta.dtype)
    fraction, _ = loops.scan(add_level, jnp.zeros_like(safe_delta), levels)
    tail = front / (a / (a + 1) * lead + fraction)
    at_ends = jnp.exp(-delta)  # 1 at zero, 0 at infinity, and NaN for NaN
    return jnp.where(inside, jnp.where(is_upper, tail, 1 - tail), at_ends)


@compiled("p")
def distance_quantile(tail: Array, nu: Array, p: int) -> Array:
    """Return the δ that is exceeded with the probability `tail`, in the shape of `tail`.

    It is found on six ever finer grids over ln δ, of which the first runs from −20 to 60.
    """
    grid = along(jnp.arange(1, _GRID, dtype=tail.dtype), 0, tail.ndim + 1)

    def refine(low: Array, width: Array) -> tuple[Array, None]:
        tails = distance_tail(jnp.exp(low[None] + width * grid), nu, jnp.full_like(nu, p), p)
        points_below = (tails > tail[None]).sum(0).astype(low.dtype)
        return low + width * points_below, None

    widths = jnp.asarray(80 / _GRID ** np.arange(1.0, 7), tail.dtype)
    log_delta, _ = loops.scan(refine, jnp.full_like(tail, -20), widths)
    return jnp.exp(log_delta)
