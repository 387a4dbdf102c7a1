"""Round the size of a sample up, so that samples of near sizes share a compiled program."""

import math
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.inputs import is_readable
from tbfa_jax.model.missing import find_holes
from tbfa_jax.model.slices import find_slices
from tbfa_jax.runtime.placement import runs_on_cpu, shareable
from tbfa_jax.solver.problem import Problem

# A pass over the first number of cells costs less than an iteration's own overhead. Beyond the
# second, a fit outlasts the compiling that padding might save.
_FREE_CELLS, _MOST_PADDED_CELLS = 2**14, 2**20


def with_rounded_size(problem: Problem) -> Problem:
    """Pad a small concrete sample with weightless observations, so near sizes share a program."""
    x, (n, *shape) = problem.x, problem.x.shape
    p = math.prod(shape)
    if x.size > _MOST_PADDED_CELLS or not is_readable(problem) or not runs_on_cpu(x):
        return problem
    # Powers of two: at least an eighth to a sixteenth of N, and up to half while that costs little.
    cheap = 2 ** max(0, (_FREE_CELLS // p).bit_length() - 1)
    extra = -n % max(2 ** n.bit_length() // 16, min(cheap, 2 ** n.bit_length() // 4), 1)
    weights: Any = np.ones(n, x.dtype) if problem.weights is None else np.asarray(problem.weights)
    if not extra:
        return problem._replace(weights=weights)
    values: Any = shareable((n + extra, *shape), x.dtype)
    values[:n] = np.asarray(x)
    values[n:] = np.where(np.isnan(values[n - 1]), 0, values[n - 1])
    return problem._replace(
        x=jax.device_put(values, x.sharding) if x.committed else values,
        weights=np.concatenate([weights, np.zeros(extra, x.dtype)]),  # type: ignore[arg-type]
        holes=find_holes(values, p, None) if problem.holes else (),
        slices=problem.slices and find_slices(np.isnan(values)),
    )
