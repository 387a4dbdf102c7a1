"""Inference for a user's own model, on the vector θ. Start with `information`.

- `change`: the information of one change in the parameters, from which the rest is autodiff.
- `identification`: the directions that the data do not determine, and values on a boundary.
- `leverage`: what a few clusters hold of the information.
- `covariance`: the three kinds of covariance, and the delta method.
"""
