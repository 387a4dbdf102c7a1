"""A model that the user writes as a function: `Model`, its fit, its errors and its checks.

Notation
--------
θ        The free parameters. The user has them as a pytree, and we as one vector of D entries.
law      The distribution of an observation at one θ. It is a `Family` if the user's `build(θ)`
         gives this package's parameters, and a `Density` if the user wrote `log_prob` instead.
inputs   Whatever else an observation's law depends on, such as covariates or a group.
N, p     The number of observations, and that of the cells in one of them.
free     A mask of the entries of θ that are estimated. `fixed=` holds the others.
basis    A matrix whose columns are directions in θ. We mostly work in one where the information is
         the identity, so that a unit is one standard error, whatever the units of θ.
bend     The part of minus the Hessian that comes from the user's function not being linear.
         `likelihood/__init__.py` has the formula.
backend  `HOST` runs an algorithm in NumPy, and `TRACED` runs the same code within a program of JAX.
         `backend.xp` is `numpy` or `jax.numpy`.

The path of a fit
-----------------
1. `model.Model.fit` checks the options, and puts its arguments in a `functions.MethodCall`.
2. `setting.in_best_setting` chooses the backend: the host and float64, unless the call is traced.
3. `model_fit.fit` has `binding` trace the user's function and join it to θ and the data, which
   `arguments` checks. The result is a `ModelObjective`.
4. `search.maximise` takes Newton steps in a trust region. `terrain` gives it the quadratic model of
   each step, from the derivatives in `likelihood/`, in the basis that `identification` finds.
   Beyond 2,000 entries, `matrix_free` takes the place of all three.
5. Where the search stops, `examination` decides whether that is a maximum, and what is flat or on a
   boundary there. Where derivatives cannot tell, `probes` moves θ and watches the likelihood.
6. `model_fit` turns the verdict into a `ModelFit`, and `messages` words any warning.

The other methods
-----------------
- `functions`: log-densities, draws, and the states and forecasts of a series.
- `information`: the expected information, and its check.
- `standard_errors`: what covariance a call asks for. `covariance` computes it.
- `intervals`: Wald's confidence limits, and those of the profile likelihood.
- `resampling`: the bootstrap, and the simulated likelihood-ratio test.
- `derivations`: the checks of a user's score, Hessian, EM-type step or sampler.
"""
