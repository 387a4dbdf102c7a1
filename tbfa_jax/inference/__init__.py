"""Standard errors, confidence limits and tests for the paper's model. Start with `errors`.

The files share this notation. An observation has the shape (d_1, …, d_M) and p cells, and there are
N observations and k covariates. Σ is the scatter, K = Σ⁻¹ the precision, and Σ̇ = ∂Σ/∂θ for one
parameter θ. A residual r has the squared distance δ = r'Kr and the robust weight
τ = (ν + p)/(ν + δ). Parameters are in the order of `flatten`: the mean, the P loadings and
uniquenesses of the modes, and ν. An entry is *pinned* if it is held only to identify the model.

The information:
- `forms`: traces and quadratic forms in Σ̇, from which the rest is built.
- `information`: the expected information.
- `curvature`: each observation's score, and the observed information.
- `missing_information`: what missing cells take from the observed information.
- `derivatives`: the public `score` and `hessian`.

From there to standard errors:
- `error_inputs`: the checked arguments of every kind of standard error.
- `dependence`: the middle of the sandwich, for clusters, time series and sampling weights.
- `leverages`: the degrees of freedom of each regression coefficient.
- `covariance`: a root of the estimates' covariance.
- `errors`: the public `standard_errors` and `covariance`.
- `intervals`: confidence limits.
- `rotations/`: the search for a simple structure, and its standard errors.
- `uncertainty`: all the standard errors and limits of a summary, at once.

Tests:
- `term_tests`: the joint test that a covariate has no effect on any cell.
- `fit_tests/`: the tests of fit.
"""
