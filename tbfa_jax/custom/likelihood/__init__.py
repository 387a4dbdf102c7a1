"""The derivatives of a user's own model, and the inference that follows from them.

The log-likelihood is ℓ(φ(θ)). The user's function φ maps a vector θ of D entries to a law, and J is
its Jacobian. With g, I and H the law's gradient, information and Hessian in φ, those in θ are

    J'g,    J'IJ,    J'HJ + ∇²[g·φ].

Only J and the last term depend on the user's function. Start with `expansion`.

- `expansion`: what is asked of a likelihood. `likelihood` chooses who answers:
  `closed_form` with the formulas of `dense_law`, `products` for large models, or `any_density`.
  `penalty` wraps any of them.
- `first_stage`: the derivatives of φ, which are all that is compiled for a new model.
- `change`: the information of one change in a law.
- `identification`: the directions that the information resolves, and a root of it.
- `examination`: whether θ is a maximum, and what is flat or on a boundary there. It uses `probes`.
- `covariance`: the three kinds of covariance, and the delta method.
- `leverage`: what a few clusters hold of the information.
"""
