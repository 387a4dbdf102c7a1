"""The default method for a *bundle*: many small fits of one `vmap`, which are solved together.

A small fit on its own spends half of its time in starting kernels and LAPACK calls. Here each
kernel serves all *lanes* of a bundle, which are its separate fits. Once compiled, a batch of fits
of 5 × 5 matrices is 2.1 times as fast that way. The step is `auto_step` itself, so a lane ends
where its separate fit does, to rounding. Section 11 of docs/algorithm.md has the formulas.

- `iteration`: which problems suit a bundle, and its routines for the step. Start here.
- `mode`: Newton's method on the profile, without an eigendecomposition.

Only a *plain* lane is finished here: one that converges in a few iterations, with no uniqueness
near zero and no restart. Any other turns to NaN, and `runtime/bundles.py` then solves it alone.
"""
