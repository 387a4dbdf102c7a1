"""What the solver is given: static options in a `Plan`, and traced inputs in a `Problem`."""

from typing import Any, NamedTuple

from jax import Array

from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Params
from tbfa_jax.model.slices import Slices


class Plan(NamedTuple):
    """The static options of a fit. Each value compiles its own program."""

    widths: tuple[int, ...]  # columns of the loadings, which may be more than the ranks
    isotropic: tuple[bool, ...]
    method: str = "auto"
    max_iter: int = 1000
    n_starts: int = 1
    bundled: bool = False  # whether a batch should go in bundles, however small it is


class Controls(NamedTuple):
    """The traced options of a fit. A change in them compiles nothing."""

    nu: Array  # the fixed value, or the start
    free_nu: Array
    floor: Array  # the least ψ_i/Σ_ii
    tol: Array
    active: tuple[Array, ...]  # per mode, which columns of the loadings are factors


class Problem(NamedTuple):
    """The traced inputs of a fit."""

    x: Array
    weights: Array | None
    holes: tuple[Holes, ...]
    controls: Controls
    init: Params | None = None
    key: Array | None = None
    use_init: Any = True  # lets one program serve both cold and warm starts
    covariates: Array | None = None  # (N, k)
    init_coefficients: Array | None = None  # those that go with `init`; the default is zero
    slices: Slices | None = None  # the same holes, where the E-step is faster by whole slices
    use_restarts: Any = True  # whether a fit with an `init` looks for its modes' other minima
    use_nudges: Any = True  # whether it runs again from what may be a saddle
