"""Verdicts on a user's derivation, above all on an information matrix.

The information is compared with the expectation of minus the Hessian, which comes from autodiff.
That expectation uses none of the package's closed forms, which it is there to check too. A *block*
is the part of the matrix between two arrays of parameters, such as the mean and a mode. D is the
number of coordinates in θ.

- `information`: the check for any model, and `check_information` for the paper's. Start here.
- `exact`: the expected Hessian of a t distribution, by a quadrature that has no error.
- `simulated`: the expected Hessian of any distribution, from draws and with error bars.
- `order`: which coordinate each row of a user's matrix stands for.
- `verdict`: the comparison block by block, and how large an error each block may have.
- `results`: what a check returns and prints, also for a score, a Hessian, a step or a sampler.
"""
