"""The distribution: its parameters, its density, and what it says about an observation.

An observation X has the shape (d_1, …, d_M), and each of its M axes is a *mode*. Its p cells are
multivariate t with mean W, ν degrees of freedom and scatter Σ = Σ_1 ⊗ … ⊗ Σ_M. Each mode's scatter
is a factor model, Σ_m = LL' + Ψ, with q_m factors. A sample has N observations. δ is the squared
Mahalanobis distance, τ is an observation's latent gamma weight, and η is 1/ν. A *whitener* applies
a square root of one mode's precision.

Start with `params`, then `density`.

- `params`: `Mode` and `Params`, and the form in which they are reported.
- `checks`: the check of the parameters that a user passes.
- `coordinates`: the parameters as one vector, or unconstrained.
- `alignment`: their form that is nearest to a target, and their distance from the truth.
- `extended`: cell scales and joint factors, and the inverse of either kind of scatter.
- `density`: the log-density and the log-likelihood.
- `gradient`: the log-likelihood's gradient in one pass over the data.
- `missing`: missing cells, and their distribution given the observed ones.
- `slices`: the same for whole missing rows, which cost much less.
- `observations`: each observation's distance, weight, factor scores and imputed cells.
- `outliers`: its p-value, each cell's share of its distance, and its bad cells.
- `unstructured`: the correlations and scores of a short mode with any scatter.
- `sampling`: random draws.
- `laws`: a user's model, as a function of one vector θ.
- `stated`: a confirmatory structure, read from the labels of the variables.
"""
