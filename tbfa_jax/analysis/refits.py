"""Fit the model of an analysis again, to the same observations with other weights."""

import dataclasses
import functools
from collections.abc import Callable

from tbfa_jax.analysis.base import AnalysisBase, computed_once
from tbfa_jax.analysis.statistics import rotate_replicate, rotated_factors
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.estimator import make_estimator
from tbfa_jax.fitting.maximum_likelihood import wants_search
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.whole_data import estimate
from tbfa_jax.model.params import ranks_of
from tbfa_jax.runtime.statuses import watching_statuses
from tbfa_jax.studies.resampling import Resampler, draw_for

Refit = Callable[[Dataset], Outcome]

_SAME_MAXIMUM = 0.05  # two fits whose log-likelihoods are this close have found the same maximum


@computed_once
def likelihood_refit(analysis: AnalysisBase) -> Refit:
    """Return a function that fits the same model by maximum likelihood, whatever the estimator.

    Where it can, it runs the program of the first fit, so that nothing more is compiled.
    """
    original = analysis.fitted_by
    options = original.fit_options | {"n_starts": None, "key": None, "init": None}
    options["joint"] = analysis.n_joint if analysis.extended else None
    searched = original.name == "ml" and wants_search(original.options)
    thorough = searched and not analysis.extended
    estimator = make_estimator("ml", ranks_of(analysis.separable), options, thorough)

    start: Outcome | None = analysis.outcome
    if not searched and not analysis.extended:
        # If the default start reaches the same maximum, the refits need no start of ours.
        with CollectedWarnings([], quiet=True), watching_statuses():
            from_default = estimate(estimator, analysis.kept).fit
        if abs(from_default.log_likelihood - analysis.fit.log_likelihood) < _SAME_MAXIMUM:
            start = None
    return lambda dataset: estimate(estimator, dataset, start)


def make_resampler(
    analysis: AnalysisBase, dataset: Dataset, block: int | None, refit: Refit
) -> Resampler:
    """Return what draws resamples of `dataset`, refits them, and rotates them like the estimates.

    It draws clusters if there are any, blocks of length `block` if that is given, or else cases.
    """
    unweighted = dataclasses.replace(dataset, weights=None)  # a draw includes the frequencies
    draw, scheme = draw_for(dataset, block)
    return Resampler(
        dataset.data.values,
        draw,
        scheme,
        lambda counts: refit(unweighted.times(counts)),
        rotated_factors(analysis),
        functools.partial(rotate_replicate, analysis),
    )
