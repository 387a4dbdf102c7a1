"""What can be said of estimates. Start with `errors`.

- `traces`, `information`: the expected information.
- `forms`, `missing_information`, `curvature`, `derivatives`: the score and the Hessian.
- `checking/`: the check of an information matrix by autodiff.
- `covariance`, `dependence`: the estimates' covariance, and the sandwich's middle for each design.
- `leverages`: how many clusters or observations each regression coefficient rests on.
- `error_inputs`: the checked arguments of every kind of error.
- `errors`, `intervals`, `term_tests`: standard errors, limits, and joint tests of covariates.
- `covariance_matrix`: the whole covariance, of which those errors are the diagonal's roots.
- `rotations/`: the search for a simple structure, and its errors.
- `uncertainty`: all the errors at once, for a summary.
- `models/`: the information and the errors of a user's own model.
- `fit_tests/`: the tests of fit.
"""
