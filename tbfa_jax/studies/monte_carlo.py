"""`monte_carlo`: simulate, fit and compute standard errors, many times.

Estimates are compared with the truth in the form of `identify`, which makes the loadings triangular
on a mode's first q variables. If those do not span the factors, as when the first three all load on
one, that form is not identified. The study then takes q well-separated variables in their place. It
calls them anchors, and puts them first while it identifies.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_key, check_choice, check_count
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.estimator import Estimator, make_estimator
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.inference.error_inputs import ERROR_KINDS
from tbfa_jax.inference.errors import standard_errors
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.coordinates import identify
from tbfa_jax.model.params import Mode, Params, identified, isotropy_of, ranks_of, variances
from tbfa_jax.model.sampling import sample
from tbfa_jax.replicates.checkpoint import Checkpoint
from tbfa_jax.replicates.runner import make_engine, run_replicates, warn_if_identical
from tbfa_jax.runtime.bundles import bundles_are_preferred, preferring_bundles
from tbfa_jax.runtime.closures import Closure, closure_of
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.files import Location
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.solver.result import Fit
from tbfa_jax.studies.study import Study, describe_failures

Orders = tuple[tuple[int, ...], ...]  # of each mode's variables, anchors first
Generate = Callable[[Array, PyTree, int], ArrayLike]  # a sample, from a key, a source and a size
# A fibre is a vector along one mode, and a standardised loading has a standard error of about
# 1/√fibres. A pivot is a diagonal entry of the triangular loadings. One that is fewer than so many
# standard errors from zero lets the later factors turn widely from sample to sample.
_FIRM_PIVOT = 4


def _anchors_first(mode: Mode, fibres: int) -> tuple[int, ...]:
    """Return the order of a mode's variables, for a sample with so many fibres along the mode."""
    d, q = mode.loadings.shape
    standardized = mode.loadings / np.sqrt(variances(mode))[:, None]
    if q > 1:  # the last pivot sets only a sign, which the summary takes from the truth
        pivots = np.abs(np.diagonal(np.linalg.qr(standardized[:q].T).R))[:-1]
        if pivots.min() * fibres**0.5 < _FIRM_PIVOT:
            _, _, by_separation = scipy.linalg.qr(standardized.T, pivoting=True)
            anchors = by_separation[:q].tolist()
            return (*anchors, *(i for i in range(d) if i not in anchors))
    return tuple(range(d))


def _anchor_orders(truth: Params, n: int) -> Orders | None:
    """Return each mode's order for samples of n, or None if the usual form serves in all."""
    cells = n * truth.mean.size
    orders = tuple(_anchors_first(mode, cells // len(mode.loadings)) for mode in truth.modes)
    return None if all(list(order) == sorted(order) for order in orders) else orders


def _permuted(params: Params, orders: Orders) -> Params:
    """Return the parameters with each mode's variables in these orders."""
    modes = []
    for (loadings, psi), order in zip(params.modes, map(np.array, orders), strict=True):
        modes.append(Mode(loadings[order], psi[order] if psi.ndim else psi))
    return Params(params.mean[np.ix_(*orders)], tuple(modes), params.nu)


def _restored(params: Params, orders: Orders) -> Params:
    """Undo `_permuted`."""
    return _permuted(params, tuple(tuple(np.argsort(order)) for order in orders))


def _anchored(params: Params, orders: Orders) -> Params:
    """Return the form of `identify`, with the anchors in the place of the first variables."""
    return _restored(identified(_permuted(params, orders)), orders)


@dataclasses.dataclass(frozen=True)
class _StudyReplicate:
    """One replicate of a study: it draws a sample, fits it, and gives fields of `Study`."""

    generate: Generate
    statistic: Callable[[Fit, Array], PyTree] | None
    n: int
    errors: str | None  # the kind of standard errors
    orders: Orders | None

    def __call__(
        self, key: Array, operands: tuple[PyTree, Estimator, Array | None]
    ) -> dict[str, PyTree]:
        source, estimator, weights = operands
        x = _in_turn(lambda key, source: as_sample(self.generate(key, source, self.n)), key, source)
        bundled = bundles_are_preferred()
        result, errors = _fit_with_errors(estimator, x, weights, self.errors, self.orders, bundled)
        return {
            "estimates": result.params,
            "standard_errors": errors,
            "status": result.status,
            "log_likelihood": result.log_likelihood,
            "statistics": None if self.statistic is None else _in_turn(self.statistic, result, x),
        }


@compiled()
def _call_in_turn(function: Closure, arguments: tuple[PyTree, ...]) -> PyTree:
    def call(function: Closure, arguments: tuple[PyTree, ...]) -> PyTree:
        return function(*arguments)

    return lane_by_lane(call)(function, arguments)


def _in_turn(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a user's function, which takes one replicate after another even if the fits do not.

    A study may solve several replicates' fits together, as a *bundle* of the members of a `vmap`.
    A user's function may call LAPACK, and batched calls of that can hang jaxlib.
    """
    if not bundles_are_preferred():
        return function(*arguments)
    with preferring_bundles(False):
        return _call_in_turn(closure_of(function, *arguments), arguments)


# The user's functions are traced anew for every study. As a program, this part is traced once.
@compiled("kind", "orders", "bundled")
def _fit_with_errors(
    estimator: Estimator,
    x: Array,
    weights: Array | None,
    kind: str | None,
    orders: Orders | None,
    bundled: bool,
) -> tuple[Fit, Params | None]:
    """Return the fit of x, (N, d_1, …, d_M), and its standard errors unless `kind` is None."""
    with preferring_bundles(bundled):
        outcome = estimator(x, weights)
    result = outcome.fit._replace(params=outcome.params)
    if kind is None:
        return result, None
    assess = lane_by_lane(functools.partial(_standard_errors, kind, orders))
    return result, assess(estimator, outcome, x, weights)


def _standard_errors(
    kind: str,
    orders: Orders | None,
    estimator: Estimator,
    outcome: Outcome,
    x: Array,
    weights: Array | None,
) -> Params:
    """Return a fit's standard errors, in the form that the anchors identify if there are any."""
    result = outcome.fit
    params, x, at_floor = outcome.params, outcome.kept_cells(x), result.at_floor
    if orders is not None:
        params, x = identify(_permuted(params, orders)), x[:, *np.ix_(*orders)]
        pairs = zip(at_floor, map(np.array, orders), strict=True)
        at_floor = tuple(mask[order] if mask.ndim else mask for mask, order in pairs)
    errors = standard_errors(
        params,
        result.n_obs,
        kind,
        x,
        weights=outcome.kept_weights(weights),
        fixed_nu=~result.nu_estimated,
        at_floor=at_floor,
        max_missing=estimator.max_missing_after_flags(x[0].size),
    )
    return errors if orders is None else _restored(errors, orders)


def run_study(
    key: Array,
    params: Params,
    source: PyTree,
    n: int,
    replicates: int,
    generate: Generate,
    anchor: bool = False,
    /,
    *,
    estimator: str = "ml",
    ranks: int | Sequence[int] | None = None,
    statistic: Callable[[Fit, Array], PyTree] | None = None,
    errors: str | None = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: Location | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Check the options of `monte_carlo` or `bootstrap`, and run the study.

    Replicate i fits `generate(fold_in(key, i), source, n)`, and `params` becomes the study's truth.
    With `anchor`, a mode whose first variables do not span its factors gets other anchors. The
    keywords are those of `monte_carlo`. `source` is what samples are drawn from, such as `params`.
    """
    if not is_concrete(key, params, source):
        raise ValueError("A study cannot run under jit or vmap. Use jax.vmap over fit there.")
    key = as_key(key)
    n, replicates = check_count(n, "n", 2), check_count(replicates, "replicates")
    if ranks is None:
        ranks = ranks_of(params)
        options.setdefault("isotropic", isotropy_of(params))
    if options.get("joint") is not None:
        raise ValueError(
            "A Study is of separable parameters, so it takes no joint. Use experiment with "
            "fit_extended, or the bootstrap of an Analysis."
        )
    weights = options.pop("weights", None)
    method = make_estimator(estimator, ranks, options)
    if errors == "auto":
        errors = "observed" if method.max_missing_after_flags(params.mean.size) else "expected"
    if errors is not None:
        check_choice(errors, "errors", ERROR_KINDS)
    cells, truth = n * params.mean.size, jax.device_get(identify(params))
    engine = make_engine(mesh, key, source).for_small_fits(replicates, cells)
    orders = None
    if anchor and np.array_equal(np.ravel(ranks), ranks_of(params)):
        orders = _anchor_orders(truth, n)
    # Released checkpoints are recognised by these names and values.
    arguments = dict(options, ranks=ranks, weights=weights, key=jax.random.key_data(key))
    settings = {name: value for name, value in arguments.items() if value is not None}
    settings |= {"source": source, "n": n}
    if estimator != "ml":
        settings[estimator] = True
    # A file from a release without anchors has the standard errors of the usual form.
    stale_field = None if orders is None else "standard_errors"
    with one_blas_thread():
        fields = run_replicates(
            _StudyReplicate(generate, statistic, n, errors, orders),
            key,
            (source, method, weights),
            replicates,
            engine,
            engine.size(batch_size, replicates, cells),
            None if checkpoint is None else Checkpoint(checkpoint, settings, stale_field),
            progress,
        )
    if orders is not None:
        in_form = functools.partial(_anchored, orders=orders)
        truth, fields["estimates"] = jax.device_get(
            (in_form(truth), jax.vmap(in_form)(fields["estimates"]))
        )
    study = Study(truth, nu_estimated=np.bool_("nu" not in method.options), **fields)
    warn_if_identical(study.estimates.mean[study.status == 0])
    if study.status.any():
        warn(describe_failures(study.status))
    return study


def monte_carlo(
    key: Array,
    params: Params,
    n: int,
    replicates: int,
    *,
    ranks: int | Sequence[int] | None = None,
    generate: Callable[[Array, Params, int], ArrayLike] | None = None,
    statistic: Callable[[Fit, Array], PyTree] | None = None,
    errors: str | None = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: Location | None = None,
    progress: bool | None = None,
    estimator: str = "ml",
    **fit_options: Any,
) -> Study:
    """Simulate, fit and compute standard errors, many times.

    Replicate i fits `generate(jax.random.fold_in(key, i), params, n)`, whatever the batch size
    and the devices. Replicates that fail are kept, with their status, and a warning counts them.

    Args:
        key: The study's random key, or a seed.
        params: The truth.
        n: Observations per replicate.
        replicates: The number of samples.
        ranks: The ranks to fit. The default is the truth's ranks and isotropy.
        generate: A traceable function (key, params, n) → x. The default is `sample`.
        statistic: A traceable function (fit, x) → any pytree, kept for every replicate.
        errors: The `kind` of `standard_errors`, or None to skip them. "auto" is "expected", or
            "observed" if `max_missing` or an estimator that flags cells allows missing ones.
        batch_size: Replicates per compiled call, which sets the memory.
        mesh: Devices to spread each batch over. Every process gets the whole result.
        checkpoint: A file that keeps finished replicates. The same call resumes from it, and a
            larger `replicates` extends it.
        progress: Whether to report on standard error. The default does so after five seconds.
        estimator: As in `analyze`.
        **fit_options: Any option of the estimator but `key`.

    Example:
        >>> study = tbfa.monte_carlo(jax.random.key(0), params, 200, 20)
        >>> study.estimates.mean.shape, study.summary().counts
        ((20, 6, 5), {'CONVERGED': 20})
    """
    params = as_params(params)
    return run_study(
        key,
        params,
        params,
        n,
        replicates,
        sample if generate is None else generate,
        True,  # take other anchors where the truth needs them
        estimator=estimator,
        ranks=ranks,
        statistic=statistic,
        errors=errors,
        batch_size=batch_size,
        mesh=mesh,
        checkpoint=checkpoint,
        progress=progress,
        **fit_options,
    )
