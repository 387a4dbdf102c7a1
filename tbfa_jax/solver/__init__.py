"""The compiled fit. It checks no shapes or options, and issues no warnings.

docs/algorithm.md derives the method, and "eq. 2.4" in the code is an equation of that page. Start
with `solve`, which is the whole fit, and then `auto`, which is one iteration of the default method.

- `problem`, `result`: what goes in, and what comes out.
- `start`: the robust diagonal model that every fit begins with, other starts, and saddles.
- `e_step`: the distances δ and the weights τ, and the state that one iteration hands to the next.
- `moments`: the weighted mean, and each mode's weighted scatter S.
- `mode/`: the factor analysis of one mode for a given S.
- `tails`: the step for ν and the overall scale.
- `auto`, `paper`: one iteration of the default method, and of the paper's four.
- `bundle/`: the default method again, for many small fits at once.
- `regression`: the step for the coefficients of covariates, before any of those.
- `convergence`: the loop, when it stops, and the signs that there is no maximum.
- `chart`, `implicit`: coordinates without units, and the derivative of a fit in them.

A sample has N observations of shape (d_1, …, d_M), and so of p = d_1 ⋯ d_M cells. Each axis of an
observation is a *mode*, with d variables, q factors and the scatter LL' + Ψ. A *fibre* is a vector
along a mode, and a *pass* reads the sample once. A *whitener* applies a root of one mode's
precision. The *floor* is the least uniqueness, as a fraction of its variable's scatter. `active`
marks the columns of the loadings that are in use, and `missing_cells` says where cells are missing.
"""
