"""The t density's special functions, in η = 1/ν, so that the Gaussian is the ordinary point 0.

Differences of log-gamma functions cancel for large ν. Everything here is instead built from
sums of positive terms, and returned with its first two derivatives in η. A function that takes
`xp` computes in NumPy if it is given that module.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from tbfa_jax.numerics.tensor import along, sums
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled


class Jet(NamedTuple):
    """A value, and its derivatives in η."""

    value: Array
    first: Array
    second: Array


_SERIES_BELOW = 0.5
_ATANH_SERIES = [1 / (2 * k + 3) for k in range(11)]
# Stirling's series Σ c_k x^-(2k+1), which reaches float64's precision from x = _SHIFT.
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_POWERS = 2 * np.arange(len(_STIRLING)) + 1
_SHIFT = 8
_GRID = 20


def safe_sqrt(values: Array) -> Array:
    """A square root with the slope 0 at zero, where the usual one makes every gradient NaN."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


def _horner(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def scaled_log1p(delta: Array, eta: Array, xp: ModuleType = jnp) -> Jet:
    """ln(1 + δη)/η, which is δ at η = 0."""
    u = delta * eta
    small = u < _SERIES_BELOW
    # XLA compiles a kernel for each quotient that is used twice, so there are few of them.
    half, after = 1 / (2 + u), (1 + 1 / (1 + u)) / 2
    z = xp.where(small, xp.minimum(u, 1) * half, 1 - 2 * half)  # u/(2 + u); after is 1/(1 + z)
    log = xp.log(1 + u)  # as exact as log1p here, since a small u takes the series
    bounded = 2 * delta * half
    # (atanh z − z)/z³. The divisors are safe in both branches, which keeps all gradients finite.
    excess = xp.where(small, _horner(_ATANH_SERIES, z**2), log / 2 - z) / xp.where(small, 1, z**3)
    value = xp.where(small, bounded * (1 + z**2 * excess), log / xp.where(small, 1, eta))
    return Jet(
        value, -(bounded**2) / 2 * (after + z * excess), bounded**3 / 2 * (after**2 + excess)
    )


def stirling_remainder(eta: Array, offset: Array, xp: ModuleType = jnp) -> Jet:
    """ln Γ(x) minus Stirling's formula, at x = (ν + offset)/2. `offset` has any shape."""
    steps = xp.arange(_SHIFT + 1, dtype=eta.dtype).reshape(-1, *[1] * offset.ndim)
    offsets = offset[None] + 2 * steps
    shrink = 1 / (1 + offsets * eta)
    v = 2 * eta * shrink  # 1/(x + k)
    # The recurrence for Γ gives one term per step, and the series takes over at the last.
    g, g1, g2 = scaled_log1p(xp.ones_like(v), v, xp)
    rungs = ((1 + v / 2) * g - 1, g / 2 + (1 + v / 2) * g1, g1 + (1 + v / 2) * g2)
    tails = (
        v * _horner(_STIRLING.tolist(), v**2),
        _horner((_STIRLING * _POWERS).tolist(), v**2),
        v * _horner((_STIRLING * _POWERS * (_POWERS - 1))[1:].tolist(), v**2),
    )
    t, t1, t2 = (xp.where(steps < _SHIFT, a, b) for a, b in zip(rungs, tails, strict=True))
    v1, v2 = 2 * shrink**2, -4 * offsets * shrink**3
    terms = t, t1 * v1, t2 * v1**2 + t1 * v2
    return Jet(*(sums(*terms) if xp is jnp else (term.sum(0) for term in terms)))


def radial_jet(delta: Array, eta: Array, p: Array, xp: ModuleType = jnp) -> Jet:
    """ln[Γ((ν + p)/2)/Γ(ν/2)] − (p/2) ln(πν) − ((ν + p)/2) ln(1 + δ/ν).

    `p` is a scalar or has the shape of `delta`.
    """
    centre, own = scaled_log1p(p, eta, xp), scaled_log1p(delta, eta, xp)
    remainder = stirling_remainder(eta, xp.stack([p, xp.zeros_like(p)]), xp)
    value, first, second = (
        (c - o) / 2 + (r[0] - r[1]) for c, o, r in zip(centre, own, remainder, strict=True)
    )
    # What is left is (p/2) ln[(1 + pη)/(1 + δη)] − ln(1 + pη)/2. Its derivatives take p − δ
    # first, or in float32 their rounding errors would move ν from one step to the next.
    shrink = 1 / (1 + p * eta)
    rate, gap = p * shrink, (p - delta) * shrink / (1 + delta * eta)
    value += (p * eta * (centre.value - own.value) - eta * centre.value) / 2
    first += (p * gap - rate) / 2
    second += (rate**2 - p * gap * (2 * rate - gap)) / 2
    return Jet(value - p * float(1 + np.log(2 * np.pi)) / 2, first, second)


radial_log_density = jax.jit(radial_jet)  # traced once for all its uses


@jax.custom_jvp
def radial_value(delta: Array, eta: Array, p: Array) -> Array:
    """The value of `radial_log_density`. Autodiff reuses its closed forms, and compiles sooner."""
    return radial_log_density(delta, eta, p).value


@jax.custom_jvp
def radial_slope(delta: Array, eta: Array, p: Array) -> Array:
    """Its derivative in η, likewise."""
    return radial_log_density(delta, eta, p).first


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
    """E[τ | X] = (ν + p)/(ν + δ)."""
    return (1 + p * eta) / (1 + delta * eta)


def log_minus_digamma(eta: Array, offset: Array) -> Array:
    """ln x − ψ(x) at x = (ν + offset)/2."""
    return eta / (1 + offset * eta) + 2 * eta**2 * stirling_remainder(eta, offset).first


def eta_information(eta: Array, p: Array | int, xp: ModuleType = jnp) -> Array:
    """One observation's Fisher information for η. That for ν is η⁴ times it. `p` has any shape."""
    a, b = 1 / (1 + p * eta), 1 / (1 + (p + 2) * eta)
    rational = p * (p + 4 * b) * a**2 / 2
    # What is left is a difference of Stirling remainders' second derivatives. Each term of it
    # has the form f(y)(1 − r), and 1 − r comes from expm1.
    shrink = 1 / (1 + 2 * eta * xp.arange(_SHIFT + 2, dtype=eta.dtype))
    ratio = xp.log1p(shrink[:, None] * eta * xp.reshape(p, (1, -1)))  # a column for each p
    sizes = 2 * (shrink[:-2] * shrink[1:-1])[:, None] ** 2
    rungs = -sizes * xp.expm1(-2 * (ratio[:-2] + ratio[1:-1]))
    powers = xp.asarray(_POWERS, eta.dtype)
    last = shrink[_SHIFT]
    slope = scaled_log1p(p * last, eta, xp).value  # ratio/η, finite at 0
    exponent = (powers + 2)[:, None] * ratio[_SHIFT][None]
    damping = xp.where(exponent > 0, -xp.expm1(-exponent) / xp.maximum(exponent, 1e-37), 1)
    series = xp.asarray(_STIRLING * _POWERS * (_POWERS + 1) * (_POWERS + 2), eta.dtype)
    damped = ((series * (2 * eta * last) ** (powers - 1))[:, None] * damping).sum(0)
    tail = 2 * last**3 * slope * damped.reshape(np.shape(p))
    return rational + rungs.sum(0).reshape(np.shape(p)) + tail


def distance_tail(delta: Array, nu: Array, p: Array, most_cells: int) -> Array:
    """P(δ' ≥ δ) where δ'/p ~ F(p, ν), by DiDonato and Morris's continued fraction.

    JAX's own incomplete beta function loses all digits at large ν.
    """
    nu = jnp.minimum(nu, float(jnp.finfo(nu.dtype).eps) ** -1.25)
    inside = (delta > 0) & jnp.isfinite(delta)
    safe, p = jnp.where(inside, delta, 1), jnp.maximum(p, 1)
    log_density = radial_log_density(safe, 1 / nu, p).value - gammaln(p / 2)
    front = jnp.exp(log_density + p / 2 * jnp.log(float(np.pi) * safe))
    # The fraction converges for the smaller tail.
    upper, near, far = safe >= p, nu / (nu + safe), safe / (nu + safe)
    a, b = jnp.where(upper, nu, p) / 2, jnp.where(upper, p, nu) / 2
    x, y = jnp.where(upper, near, far), jnp.where(upper, far, near)
    lead = jnp.abs(safe - p) * near / 2 + 1

    def fold(rest: Array, m: Array) -> tuple[Array, None]:
        mixed = m * (b - m) * x / (a + 2 * m - 1)
        top = mixed * (a + m - 1) / (a + 2 * m - 1) * (a + b + m - 1) * x
        return top / (m + mixed + (a + m) / (a + 2 * m + 1) * (lead + m * (1 + y)) + rest), None

    depth = jnp.arange(200 + 2 * int(most_cells**0.5), 0, -1, dtype=delta.dtype)
    tail = front / (a / (a + 1) * lead + loops.scan(fold, jnp.zeros_like(safe), depth)[0])
    return jnp.where(inside, jnp.where(upper, tail, 1 - tail), jnp.exp(-delta))


@compiled("p")
def distance_quantile(tail: Array, nu: Array, p: int) -> Array:
    """The δ at which `distance_tail` is `tail`, by ever finer grids over ln δ from −20 to 60."""
    grid = along(jnp.arange(1, _GRID, dtype=tail.dtype), 0, tail.ndim + 1)

    def refine(low: Array, width: Array) -> tuple[Array, None]:
        tails = distance_tail(jnp.exp(low[None] + width * grid), nu, jnp.full_like(nu, p), p)
        return low + width * (tails > tail[None]).sum(0).astype(low.dtype), None

    widths = jnp.asarray(80 / _GRID ** np.arange(1.0, 7), tail.dtype)
    return jnp.exp(loops.scan(refine, jnp.full_like(tail, -20), widths)[0])
