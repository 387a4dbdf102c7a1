"""The log-likelihood of a user's model and its derivatives, by a chain rule of two stages.

The log-likelihood is ℓ(φ(θ)). The *first stage* is the user's function φ, from a vector θ of D
entries to a law, with the Jacobian J. The *second stage* is ℓ, which is the package's. With g, I
and H the gradient, the information and the Hessian of ℓ in φ, those in θ are

    J'g,    J'IJ,    J'HJ + ∇²[g·φ].

We call −J'HJ the *law's curvature*, and −∇²[g·φ] the *bend*. A *change* of a law is Jv for some
direction v, and a *slope* is a gradient in φ. Only J and the bend depend on the user's function.

- `expansion`: what the search and the standard errors ask of a likelihood. Start here.
- `choice`: which of the next three answers, and how a penalty wraps any of them.
- `closed_form`: the usual case, where J can be held whole. Its formulas are in `dense_law`.
- `products`: a model that is too large for that, by autodiff along a few directions at a time.
- `any_density`: a law outside the package's family.
- `first_stage`: the derivatives of φ, which are all that is compiled for a new model.
- `change`: the information of one change in a law, which `products` and the sandwich use.
"""
