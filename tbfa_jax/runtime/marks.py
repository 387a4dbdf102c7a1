"""Read the values that a traced function has marked with `jax.ad_checkpoint.checkpoint_name`."""

import itertools
from typing import Any

import jax
from jax import Array

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import Jaxpr


def _holds_mark(equation: Any, mark: str) -> bool:
    if equation.primitive.name == "name":
        return bool(equation.params["name"] == mark)
    inner = (unstable.opened(traced)[0] for traced in unstable.inner_jaxprs(equation))
    return any(_holds_mark(step, mark) for jaxpr in inner for step in jaxpr.eqns)


def call_with_marks(function: Closure, mark: str, *arguments: PyTree) -> tuple[PyTree, list[Array]]:
    """Return the function's result and its marked values, also those within jitted functions.

    A mark within a loop or a branch cannot leave it, and raises `NotImplementedError`.
    """
    marked = []

    def evaluate(traced: Jaxpr, *operands: Array) -> list[Array]:
        jaxpr, constants = unstable.opened(traced)
        holders = {id(step) for step in jaxpr.eqns if _holds_mark(step, mark)}
        runs = itertools.groupby(jaxpr.eqns, lambda step: id(step) in holders and id(step))
        stages = [list(steps) for _, steps in runs]

        def run(stage: Jaxpr, *values: Array) -> list[Array]:
            step = stage.eqns[0]
            if id(step) not in holders:
                return unstable.evaluate(stage, *values)
            known = dict(zip(stage.invars, values, strict=True))
            results = [a.val if unstable.is_literal(a) else known[a] for a in step.invars]
            if step.primitive.name == "name":
                marked.extend(results)
            elif step.primitive.name == "jit":
                results = evaluate(step.params["jaxpr"], *results)
            else:
                raise NotImplementedError(f"A marked value cannot leave a {step.primitive.name}.")
            known = dict(zip(step.outvars, results, strict=True))
            return [known[variable] for variable in stage.outvars]

        return unstable.evaluate_in_stages(jaxpr, stages, run, (*constants, *operands))

    flat = evaluate(function.program.jaxpr, *function.values, *jax.tree.leaves(arguments))
    return function.program.structure.unflatten(flat), marked
