"""The samples of one cell: from the generator as a program, or else from ordinary calls of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.replicates.runner import Engine
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.studies.experiments.design import Cell


def _signature(sample: PyTree) -> Array:
    """Return two sums over a sample, by which a changed generator and identical replicates show."""
    leaves = [
        leaf
        for leaf in jax.tree.leaves(sample)
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
    ]
    values = jnp.concatenate([jnp.ravel(leaf).real.astype(float) for leaf in leaves])
    values = jnp.nan_to_num(values, posinf=1, neginf=-1)
    values = jnp.sign(values) * jnp.sqrt(jnp.abs(values))  # so that no outlier hides the rest
    return jnp.stack([values.sum(), values @ jnp.linspace(-1, 1, len(values), dtype=values.dtype)])


def _as_sample(result: PyTree) -> PyTree:
    if not jax.tree.leaves(result):
        raise ValueError("generate must return a sample: an array, or a pytree of them.")
    return jax.tree.map(jnp.asarray, result)


def _types(sample: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), sample)


class Sampler(NamedTuple):
    """The generator in one cell."""

    generate: Callable[..., PyTree]
    cell: Cell
    key: Array
    engine: Engine
    program: Closure | None = None  # None if the generator is called for each replicate
    floats: dict[str, float] | None = None  # the conditions that are the program's arguments

    def traced(self) -> "Sampler":
        """Return the sampler with a program, unless the generator has none that it keeps to."""

        def draw(key: Array, floats: dict[str, Array]) -> tuple[PyTree, Array]:
            sample = _as_sample(self.generate(key, **self.cell.values | floats))
            return sample, _signature(sample)

        every = {name: v for name, v in self.cell.values.items() if isinstance(v, float)}
        for floats in [every, {}] if every else [{}]:  # a float may decide a shape or a branch
            try:
                program = self.engine.repeatable_trace(draw, self.key, floats)
            except Exception:  # a true error shows again in an ordinary call
                continue
            return self._replace(program=program, floats=floats)
        return self

    def ordinary(self, replicate: int) -> PyTree:
        """Return the sample of an ordinary call."""
        key = jax.random.fold_in(self.key, replicate)
        return _as_sample(self.generate(key, **self.cell.values))

    def sample_type(self) -> PyTree:
        return _types(self.ordinary(0)) if self.program is None else self.program.result[0]

    def batch(self, start: int, size: int) -> tuple[PyTree, np.ndarray]:
        """Return these replicates' samples along a leading axis, and their signatures."""
        if self.program is not None:
            keys = self.engine.keys(self.key, start, size)
            samples, signatures = self.engine.run(self.program, keys, self.floats)
            return samples, np.asarray(signatures)
        each = list(map(self.ordinary, range(start, start + size)))
        if any(_types(sample) != _types(each[0]) for sample in each):
            raise ValueError(f"The samples of the cell {self.cell.name} differ in their shapes.")
        samples = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        signatures = self.engine.run(self.engine.trace(_signature, each[0]), samples)
        return samples, np.asarray(signatures)


def count_values(sample: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(sample))
