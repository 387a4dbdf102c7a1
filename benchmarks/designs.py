"""The paper's simulation designs, and what other designs share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa


class Design(NamedTuple):
    """True parameters: a (loadings, uniquenesses) pair per mode, and ν. The mean is zero."""

    modes: tuple[tuple[np.ndarray, np.ndarray], ...]
    nu: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(psi) for _, psi in self.modes)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(loadings.shape[1] for loadings, _ in self.modes)

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw n matrices."""
        col, row = (np.linalg.cholesky(a @ a.T + np.diag(psi)) for a, psi in self.modes)
        x = col @ rng.standard_normal((n, *self.shape)) @ row.T
        if np.isfinite(self.nu):
            x /= np.sqrt(rng.gamma(self.nu / 2, 2 / self.nu, n))[:, None, None]
        return x

    def params(self):
        """The same design as a `tbfa_jax.Params`."""
        modes = tuple(tbfa.Mode(jnp.asarray(a), jnp.asarray(psi)) for a, psi in self.modes)
        return tbfa.Params(jnp.zeros(self.shape), modes, jnp.asarray(self.nu, float))


def convergence_design(d_c=10, d_r=10, nu=np.inf, noise=1.0, seed=0) -> Design:
    """Data1 by default; Data2 with noise=0.1; Data3 with d_c=2000."""
    rng = np.random.default_rng(seed)

    def mode(d, variances, low, high):
        basis = np.linalg.qr(rng.standard_normal((d, 3)))[0]
        return basis * np.sqrt(variances), noise * np.linspace(low, high, d)

    return Design((mode(d_c, [5, 4.5, 4], 0.5, 1), mode(d_r, [10, 9, 8], 1, 2)), nu)


def accuracy_design() -> Design:
    """The 5 × 5 design with two factors per mode and ν = 3, as printed."""
    col = np.array([[-1.03, -0.78, -1.35, -1.05, -2.10], [3.47, -4.39, 6.99, -3.44, -2.83]]).T
    row = np.array([[-1.12, -1.40, -1.45, -1.54, -1.15], [-2.15, -5.44, -4.71, 6.28, 2.04]]).T
    return Design(((col, np.linspace(0.1, 0.5, 5)), (row, np.linspace(0.2, 0.6, 5))), 3.0)


def corrected_accuracy_design() -> Design:
    """The design that gives the paper's accuracy tables: the printed one with two changes."""
    design = accuracy_design()
    (_, psi_c), (row, _) = design.modes
    psi_c[0] = 1.0  # the paper's own constraint; nothing else is rescaled
    row[0, 1] = 2.15  # our inference from the published errors of Ψ_r; it is printed as −2.15
    return design


SITUATIONS = {"I": (-100, 100), "II": (-10_000, 10_000), "III": (100, 110), "IV": (10_000, 11_000)}


def autoregression(noise, rho):
    """A stationary AR(1) along the first axis, with the variance of the noise."""

    def step(last, new):
        return rho * last + (1 - rho**2) ** 0.5 * new, last

    return jax.lax.scan(step, noise[0], jnp.roll(noise, -1, 0))[1]
