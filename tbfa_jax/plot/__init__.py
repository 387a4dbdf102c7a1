"""Plots of a fit. Needs the `plot` extra.

Each function draws on the axes or the figure that it is given, or on a new one, and returns it.
`result` is a fit or its parameters. `labels` is as in `summary`. `result` may also be an
`Analysis`, which brings its own data, labels and rotation: leave out `x`, or pass new data.
For a mixture, each observation is drawn under its most probable component.
"""

# The docstring above is the manual's. The files are:
# - `fits`: the plots of one fit, from its loadings to the overview.
# - `maps`: coefficients and joint loadings over the cells, and the cells' correlations.
# - `searches`: the choice of ranks, and the iterations.
# - `mixtures`: lets the plots of one fit take a mixture.
# - `experiments`: the plots of an `Experiment`.
# - `pictures`: the figures of an HTML report, with their captions.
# - `drawing`: the heat maps, legends and axes that they share.

from tbfa_jax.plot.fits import (
    contributions,
    factor_scores,
    flagged_cells,
    loadings,
    overview,
    qq,
    residual_correlations,
    weights,
)
from tbfa_jax.plot.maps import coefficients, correlation_gap, joint_loadings
from tbfa_jax.plot.searches import bic_grid, convergence

__all__ = [
    "bic_grid",
    "coefficients",
    "contributions",
    "convergence",
    "correlation_gap",
    "factor_scores",
    "flagged_cells",
    "joint_loadings",
    "loadings",
    "overview",
    "qq",
    "residual_correlations",
    "weights",
]
