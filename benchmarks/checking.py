"""A first exact check of the information, in a new process: tracing and compiling included."""

import functools
import time

import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from benchmarks.measuring import timed


def first_check(d, missing=0.0):
    params = tbfa.identify(convergence_design(d, d, nu=3.0).params())
    if missing:
        seen = np.random.default_rng(0).uniform(size=(d, d)) > missing
        model, theta = tbfa.Model(tbfa.from_unconstrained), tbfa.to_unconstrained(params)
        check = functools.partial(model.check_information, theta, observed=seen)
    else:
        check = functools.partial(tbfa.check_information, params)
    start = time.process_time()
    seconds, result = timed(check)
    processor = time.process_time() - start
    assert result.exact and result.passed
    return [
        {
            "Case": f"{d} × {d}" + f", with {missing:.0%} missing" * bool(missing),
            "Parameters": len(result.expected),
            "Largest error": f"{result.max_error:.0e}",
            "Time": f"{seconds:.1f} s",
            "CPU time": f"{processor:.1f} s",
        }
    ]


CASES = {
    "check-16": functools.partial(first_check, 16),
    "check-16-missing": functools.partial(first_check, 16, 0.1),
}
