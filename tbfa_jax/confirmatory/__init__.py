"""Confirmatory factor analysis: a structure that the user states, and its invariance over groups.

`model.stated` reads the structure from labels. Here it becomes a function from a vector θ to each
group's `Params`, which is fitted as any user's model is. Start with `confirm`.

- `confirm`: the public functions, which check the arguments and fit every model that is needed.
- `confirmation`: their results.
- `entries`: a group's `Params` from unconstrained entries, and which entries are free or shared.
- `start`: the entries at which a fit begins.
- `structure_model`: the fit, and the reported quantities with their standard errors.
- `saturated`: the unstructured model that a structure is tested against.
- `indices`: χ², CFI, TLI, RMSEA and SRMR.
- `restrictions`: modification indices, and the scaling of a test between nested structures.
- `tables`: all that is kept of a fit, its tables, and the factor scores.
- `notes`: the warnings and conventions that a summary states.
"""
