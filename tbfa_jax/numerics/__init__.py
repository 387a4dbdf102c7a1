"""Mathematics that knows nothing of the model. Start with `lowrank`, the inverse of LL' + Ψ.

- `lowrank`: the whitener, which applies a root of that inverse without forming it.
- `tensor`: products and sums along one axis of an array.
- `blocks`: passes through a sample, in blocks that stay in a CPU's cache.
- `fused`: passes through a sample of small matrices, for an accelerator.
- `factorisations`: inverses, roots and rotations of small matrices, with their derivatives.
- `lanes_last`: elimination and leading eigenvectors for many small matrices at once.
- `descent`: a safeguarded Newton iteration.
- `conjugate_gradients`: a linear solver, and Newton's step within a trust region.
- `special`: the t density's special functions, and the distribution of its distances.
- `backends`: what lets one algorithm run both in NumPy and in a JAX program.

A *fibre* is a vector along one axis of an array: a column or a row, if the array is a matrix. A
*pass* reads all observations once. A *lane* is one member of a batch that `jax.vmap` makes.
"""
