"""The bootstrap of a user's model, and the simulation of its likelihood-ratio test.

A resample of cases, clusters or blocks is a count for each observation. So the data, their missing
cells and the order of a series stay as they are, and all resamples run one compiled program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.custom import methods
from tbfa_jax.custom.binding import Data
from tbfa_jax.custom.methods import MAX_ITER, Stated, pose, spread_of
from tbfa_jax.custom.model_fit import TOL, ModelFit
from tbfa_jax.custom.setting import Setting, as_given
from tbfa_jax.data.inputs import as_key, check_count, check_number
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.intervals import percentile_limits
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.numerics.backends import HOST
from tbfa_jax.pickling import stored
from tbfa_jax.replicates.runner import make_engine, run_replicates
from tbfa_jax.report.characters import for_console
from tbfa_jax.runtime.trees import PyTree, exportable
from tbfa_jax.solver.result import Status

Draw = Callable[[Array], Data]


@stored
@exportable
class ModelBootstrap(NamedTuple):
    """The result of `Model.bootstrap`, in NumPy arrays with a leading axis of resamples.

    Attributes:
        theta: The estimates of every resample.
        status: The `Status` of each. Those that did not converge are left out of the methods.
        values: `of(theta)` for each, or else θ, with NaN for what the data do not identify.
    """

    theta: PyTree
    status: np.ndarray
    values: PyTree

    def _over_converged(self, function: Callable[[np.ndarray], np.ndarray]) -> PyTree:
        return jax.tree.map(lambda leaf: function(leaf[self.status == 0]), self.values)

    def intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the lower and the upper percentile limits, as pytrees like one of `values`."""
        check_number(level, "level", 0, 1)
        low, high = (
            self._over_converged(lambda leaf, k=k: percentile_limits(leaf, level)[k])  # type: ignore[misc]
            for k in (0, 1)
        )
        return low, high

    def standard_errors(self) -> PyTree:
        """Return the standard deviations over the resamples."""
        return self._over_converged(lambda leaf: leaf.std(0, ddof=1))

    def __str__(self) -> str:
        counts = f"{(self.status == 0).sum()} of {len(self.status)}"
        return for_console(f"Bootstrap of a model: {counts} resamples converged")


def _counts_of_cases(key: Array, counts: np.ndarray) -> Array:
    places = jax.random.choice(key, len(counts), (round(counts.sum()),), p=counts / counts.sum())
    return jnp.bincount(places, length=len(counts))


def _counts_of_clusters(key: Array, counts: np.ndarray, clusters: np.ndarray) -> Array:
    """Draw one cluster fewer than there are, which makes the variance of a mean unbiased."""
    present = np.flatnonzero(np.bincount(clusters, counts))
    drawn = jax.random.choice(key, present, (len(present) - 1,))
    times = jnp.bincount(drawn, length=clusters.max() + 1)[clusters]
    return counts * times * len(present) / (len(present) - 1)


def _counts_of_blocks(key: Array, counts: np.ndarray, length: int) -> Array:
    """Draw runs of neighbours on a circle, so that the ends are drawn as often as the middle."""
    n = len(counts)
    starts = jax.random.randint(key, (-(-n // length), 1), 0, n)
    return counts * jnp.bincount((starts + np.arange(length)[None]).ravel()[:n] % n, length=n)


def _by_counts(
    data: Data, counts: np.ndarray, clusters: np.ndarray | None, block: int | None
) -> Draw:
    if block is not None and clusters is not None:
        raise ValueError("Give clusters or block, not both.")
    if block is not None and check_count(block, "block") > len(counts) // 2:
        raise ValueError(f"A block of {block} is more than half of the observations.")

    def draw(key: Array) -> Data:
        if clusters is not None:
            return data._replace(weights=_counts_of_clusters(key, counts, clusters))
        if block is not None:
            return data._replace(weights=_counts_of_blocks(key, counts, block))
        return data._replace(weights=_counts_of_cases(key, counts))

    return draw


def _from_the_model(stated: Stated, theta: PyTree, sample: Observed, is_family: bool) -> Draw:
    """Each sample has the inputs and the missing cells of the data."""
    data, n = stated.data, len(sample.weights)
    if not np.isin(sample.weights, (0, 1)).all():
        raise ValueError("A simulated sample has one draw for each row, so weights must be 0 or 1.")
    most = int(np.isnan(sample.x).reshape(n, -1).sum(1).max()) if is_family else 0

    def draw(key: Array) -> Data:
        x = methods.with_holes_of(stated.functions.draw(key, theta, n, data.inputs), sample.x)
        return data._replace(x=x, max_missing=most or None)

    return draw


def _refit(stated: Stated, start: PyTree, data: Data) -> ModelFit:
    problem = stated._replace(theta=start, data=data._replace(clusters=None))
    return methods.fit(problem, TOL, MAX_ITER, as_given())


def _run(
    replicate: Callable[[Array], PyTree], key: Array, count: int, cells: int, progress: bool | None
) -> PyTree:
    engine = make_engine(None, key := as_key(key))
    size = engine.size(None, count := check_count(count, "replicates", 2), cells)
    results = run_replicates(
        lambda key, _: replicate(key), key, (), count, engine, size, None, progress
    )
    if (failed := results["status"] != 0).any():
        worst = Status(results["status"].max()).name
        cause = f"{failed.sum()} of {count} refits failed, as with {worst}."
        if (~failed).sum() < 2:
            raise ValueError(cause)
        warn(f"{cause} They are left out.")
    return results


def _require_host(setting: Setting) -> None:
    if setting.backend is not HOST:
        raise ValueError("Resampling cannot run under jit or vmap.")


def bootstrap(
    stated: Stated,
    key: Array,
    replicates: int,
    kind: str,
    block: int | None,
    progress: bool | None,
    setting: Setting,
) -> ModelBootstrap:
    """Do the work of `Model.bootstrap`."""
    _require_host(setting)
    question = pose(stated, setting)
    (law, sample, _), dependence = question.request.objective, question.request.dependence
    point = stated.functions.bind(stated.theta, stated.data, setting).point
    theta = point.layout.tree(question.request.theta)
    if kind == "case":
        clusters = None if dependence.clusters is None else np.asarray(dependence.clusters)
        draw = _by_counts(stated.data, np.asarray(sample.weights), clusters, block)
    elif block is not None or dependence.clusters is not None:
        raise ValueError('clusters and block are for kind="case".')
    else:
        draw = _from_the_model(stated, theta, sample, isinstance(law, Family))

    def replicate(key: Array) -> PyTree:
        fit = _refit(stated, theta, draw(key))
        values = fit.theta if stated.of is None else stated.of(fit.theta)
        return {"theta": fit.theta, "status": fit.status, "values": values}

    results = _run(replicate, key, replicates, sample.n_values, progress)
    # Refits from the estimate hardly move along what is not identified, which would look precise.
    lost = question.layout.tree(spread_of(question._replace(kind="observed"), setting).unidentified)
    values = jax.tree.map(lambda leaf, mask: np.where(mask, np.nan, leaf), results["values"], lost)
    estimates, values = jax.tree.map(lambda a: a.astype(question.dtype), (results["theta"], values))
    return ModelBootstrap(estimates, results["status"], values)


def simulated_ratios(
    null: Stated,
    alternative: Stated,
    key: Array,
    replicates: int,
    progress: bool | None,
    setting: Setting,
) -> np.ndarray:
    """Return 2(ℓ_alternative − ℓ_null) for the samples from the null whose refits converged."""
    _require_host(setting)
    law, point, sample = null.functions.bind(null.theta, null.data, setting)
    other = alternative.functions.bind(alternative.theta, alternative.data, setting).point
    starts = [at.layout.tree(at.vector) for at in (point, other)]
    draw = _from_the_model(null, starts[0], sample, isinstance(law, Family))

    def replicate(key: Array) -> PyTree:
        data = draw(key)
        small, large = _refit(null, starts[0], data), _refit(alternative, starts[1], data)
        ratio = 2 * (large.log_likelihood - small.log_likelihood)
        return {"ratio": ratio, "status": jnp.maximum(small.status, large.status)}

    results = _run(replicate, key, replicates, sample.n_values, progress)
    return np.maximum(results["ratio"][results["status"] == 0], 0)
