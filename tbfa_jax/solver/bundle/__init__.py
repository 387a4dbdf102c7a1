"""The default method for a bundle: many small fits of one `vmap`, with the replicates last.

A small fit on its own spends half of its time in starting kernels and LAPACK calls. Here each
kernel serves all lanes of a bundle. The step is `auto_step` itself, so a lane ends where its
separate fit does, to rounding. Section 11 of docs/algorithm.md has the formulas. Start with `fit`.

- `fit`: which problems suit a bundle, and its routines for the step.
- `moment`: in float64, one moment of all cells, from which each mode's scatter S follows.
- `mode`: Newton's method on the profile, without an eigendecomposition.

Only a *plain* lane is finished here: one that converges in a few iterations, with no uniqueness
near zero and no restart. Any other turns to NaN, and is then solved on its own.
"""
