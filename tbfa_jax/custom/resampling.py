"""The bootstrap of a user's model, and the simulation of its likelihood-ratio test.

A resample of cases, clusters or blocks is a count for each observation. So the data, their missing
cells and the order of a series stay as they are, and all resamples run one compiled program.

A `MethodCall` holds the user's model with its θ, its data and `of`, the function of θ to report. A
`Setting` holds the precision and the backend, which is `HOST` outside `jit` and `vmap`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.custom import model_fit
from tbfa_jax.custom.binding import ModelData
from tbfa_jax.custom.functions import MethodCall, with_missing_cells_of
from tbfa_jax.custom.model_fit import MAX_ITER, TOL, ModelFit
from tbfa_jax.custom.setting import Setting, traced_setting
from tbfa_jax.custom.standard_errors import covariance_problem, spread_of
from tbfa_jax.data.inputs import as_key, check_count, check_number
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.intervals import percentile_limits
from tbfa_jax.model.laws import Family, Law, ModelSample
from tbfa_jax.numerics.backends import HOST
from tbfa_jax.pickling import stored
from tbfa_jax.replicates.runner import make_engine, run_replicates
from tbfa_jax.report.characters import for_console
from tbfa_jax.runtime.trees import PyTree, exportable
from tbfa_jax.solver.result import Status

Resampler = Callable[[Array], ModelData]  # from a random key to the data of one replicate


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
        """Apply a function to each leaf of `values`, without the refits that did not converge."""
        converged = self.status == Status.CONVERGED
        return jax.tree.map(lambda leaf: function(leaf[converged]), self.values)

    def intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the lower and the upper percentile limits, as pytrees like one of `values`."""
        check_number(level, "level", 0, 1)
        low = self._over_converged(lambda leaf: percentile_limits(leaf, level)[0])
        high = self._over_converged(lambda leaf: percentile_limits(leaf, level)[1])
        return low, high

    def standard_errors(self) -> PyTree:
        """Return the standard deviations over the resamples, as a pytree like one of `values`."""
        return self._over_converged(lambda leaf: leaf.std(0, ddof=1))

    def __str__(self) -> str:
        counts = f"{(self.status == Status.CONVERGED).sum()} of {len(self.status)}"
        return for_console(f"Bootstrap of a model: {counts} resamples converged")


def _counts_of_cases(key: Array, counts: np.ndarray) -> Array:
    """Return how often each observation is drawn, (N,), where each stands for `counts` cases."""
    places = jax.random.choice(key, len(counts), (round(counts.sum()),), p=counts / counts.sum())
    return jnp.bincount(places, length=len(counts))


def _counts_of_clusters(key: Array, counts: np.ndarray, clusters: np.ndarray) -> Array:
    """Return each observation's weight, (N,), after drawing whole clusters with replacement.

    Drawing one cluster fewer than there are makes the variance of a mean unbiased. The weights are
    scaled up to make good the one left out.
    """
    present = np.flatnonzero(np.bincount(clusters, counts))
    drawn = jax.random.choice(key, present, (len(present) - 1,))
    times = jnp.bincount(drawn, length=clusters.max() + 1)[clusters]
    return counts * times * len(present) / (len(present) - 1)


def _counts_of_blocks(key: Array, counts: np.ndarray, length: int) -> Array:
    """Return each observation's weight, (N,), after drawing runs of `length` neighbours.

    The runs lie on a circle, so that the ends are drawn as often as the middle.
    """
    n = len(counts)
    starts = jax.random.randint(key, (math.ceil(n / length), 1), 0, n)
    places = (starts + np.arange(length)[None]).ravel()[:n] % n
    return counts * jnp.bincount(places, length=n)


def _case_resampler(
    data: ModelData, counts: np.ndarray, clusters: np.ndarray | None, block: int | None
) -> Resampler:
    """Return a function that gives the data new weights, by drawing cases, clusters or blocks."""
    if block is not None and clusters is not None:
        raise ValueError("Give clusters or block, not both.")
    if block is not None and check_count(block, "block") > len(counts) // 2:
        raise ValueError(f"A block of {block} is more than half of the observations.")

    def resample(key: Array) -> ModelData:
        if clusters is not None:
            return data._replace(weights=_counts_of_clusters(key, counts, clusters))
        if block is not None:
            return data._replace(weights=_counts_of_blocks(key, counts, block))
        return data._replace(weights=_counts_of_cases(key, counts))

    return resample


def _parametric_resampler(
    call: MethodCall, theta: PyTree, law: Law, sample: ModelSample
) -> Resampler:
    """Return a function that draws from the model, with the data's inputs and missing cells."""
    data, n = call.data, len(sample.weights)
    if not np.isin(sample.weights, (0, 1)).all():
        raise ValueError("A simulated sample has one draw for each row, so weights must be 0 or 1.")
    most_missing = 0
    if isinstance(law, Family):  # a fit of the package's own law cannot count traced NaNs
        most_missing = int(np.isnan(sample.x).reshape(n, -1).sum(1).max())

    def resample(key: Array) -> ModelData:
        x = with_missing_cells_of(call.functions.draw(key, theta, n, data.inputs), sample.x)
        return data._replace(x=x, max_missing=most_missing or None)

    return resample


def _refit(call: MethodCall, start: PyTree, data: ModelData) -> ModelFit:
    """Fit one replicate, within the program that runs a batch of them."""
    call = call._replace(theta=start, data=data._replace(clusters=None))
    return model_fit.fit(call, TOL, MAX_ITER, traced_setting())


def _run_refits(
    replicate: Callable[[Array], PyTree], key: Array, count: int, cells: int, progress: bool | None
) -> PyTree:
    """Run `replicate(key)` so many times, and warn of those whose "status" is a failure.

    `cells` is the count of numbers in one sample, which sets how many run together.
    """
    key = as_key(key)
    engine = make_engine(None, key)
    count = check_count(count, "replicates", 2)
    batch_size = engine.size(None, count, cells)
    results = run_replicates(
        lambda key, _: replicate(key), key, (), count, engine, batch_size, None, progress
    )
    failed = results["status"] != Status.CONVERGED
    if failed.any():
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
    call: MethodCall,
    key: Array,
    replicates: int,
    kind: str,
    block: int | None,
    progress: bool | None,
    setting: Setting,
) -> ModelBootstrap:
    """Fit "case" or "parametric" resamples from the estimates, for `Model.bootstrap`."""
    _require_host(setting)
    # This checks the arguments, and its covariance later shows what the data do not identify.
    problem = covariance_problem(call, "observed", setting)
    law, sample, _ = problem.request.objective
    dependence = problem.request.dependence
    theta_layout = call.bind(setting).point.layout  # the problem's layout is that of `of(theta)`
    theta = theta_layout.tree(problem.request.theta)
    if kind == "case":
        clusters = None if dependence.clusters is None else np.asarray(dependence.clusters)
        resample = _case_resampler(call.data, np.asarray(sample.weights), clusters, block)
    elif block is not None or dependence.clusters is not None:
        raise ValueError('clusters and block are for kind="case".')
    else:
        resample = _parametric_resampler(call, theta, law, sample)

    def replicate(key: Array) -> PyTree:
        fit = _refit(call, theta, resample(key))
        values = fit.theta if call.of is None else call.of(fit.theta)
        return {"theta": fit.theta, "status": fit.status, "values": values}

    results = _run_refits(replicate, key, replicates, sample.n_values, progress)
    # Refits from the estimate hardly move along what is not identified, which would look precise.
    unidentified = problem.layout.tree(spread_of(problem, setting).unidentified)
    values = jax.tree.map(
        lambda leaf, mask: np.where(mask, np.nan, leaf), results["values"], unidentified
    )
    estimates, values = jax.tree.map(
        lambda leaf: leaf.astype(problem.result_type), (results["theta"], values)
    )
    return ModelBootstrap(estimates, results["status"], values)


def require_same_maximum(fit: ModelFit, refit: ModelFit) -> None:
    """Refuse a fit that a refit from its estimates does not repeat: it was of something else."""
    gap = abs(refit.log_likelihood - fit.log_likelihood)
    if refit.n_parameters != fit.n_parameters or gap > 0.01 + 1e-6 * abs(fit.log_likelihood):
        raise ValueError(
            "A fit is not the maximum of its model on x. Pass the models in the order of the "
            "fits, with the inputs, weights and fixed values that they had."
        )


def simulated_ratios(
    null: MethodCall,
    alternative: MethodCall,
    key: Array,
    replicates: int,
    progress: bool | None,
    setting: Setting,
) -> np.ndarray:
    """Return 2(ℓ_alternative − ℓ_null) for the samples from the null whose refits converged."""
    _require_host(setting)
    law, null_point, sample = null.bind(setting)
    alternative_point = alternative.bind(setting).point
    null_start = null_point.layout.tree(null_point.vector)
    alternative_start = alternative_point.layout.tree(alternative_point.vector)
    resample = _parametric_resampler(null, null_start, law, sample)

    def replicate(key: Array) -> PyTree:
        data = resample(key)
        smaller = _refit(null, null_start, data)
        larger = _refit(alternative, alternative_start, data)
        ratio = 2 * (larger.log_likelihood - smaller.log_likelihood)
        return {"ratio": ratio, "status": jnp.maximum(smaller.status, larger.status)}

    results = _run_refits(replicate, key, replicates, sample.n_values, progress)
    return np.maximum(results["ratio"][results["status"] == Status.CONVERGED], 0)
