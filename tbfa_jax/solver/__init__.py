"""The compiled fit. It checks no shapes or options, and issues no warnings.

docs/algorithm.md derives the method, and "eq. 2.4" in the code is an equation of that page. Start
with `solve`, which is the whole fit, and then `auto`, which is one iteration of the default method.

- `problem`, `result`: what goes in, and what comes out.
- `data`, `state`: the sample as a pass reads it, and what one iteration hands to the next.
- `start`: the robust diagonal model that every fit begins with.
- `e_step`, `moments`: the distances and weights τ; the weighted mean and each mode's scatter S.
- `mode/`: the factor analysis of one mode for a given S.
- `tails`: the step for ν and the overall scale.
- `auto`, `paper`: one iteration of the default method, and of the paper's four.
- `bundle/`: the default method again, for many small fits at once.
- `regression`: the step for the coefficients of covariates, before any of those.
- `convergence`, `collapse`: when to stop, and the signs that there is no maximum.
- `saddles`: the signs of a saddle that holds the iteration, and the way off it.
- `chart`, `implicit`: coordinates without units, and the derivative of a fit in them.
- `expansion`: the log-likelihood to second order, which that derivative needs.
"""
