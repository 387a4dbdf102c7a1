"""`tbfa demo`: the paper's model of the serology data, what it misses, and what mends that."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from tbfa_jax import datasets, plot
from tbfa_jax.analysis.analysis import Analysis
from tbfa_jax.analysis.analyze import analyze
from tbfa_jax.analysis.summary.error_notes import error_kind
from tbfa_jax.analysis.summary.gap import pair_names
from tbfa_jax.analysis.summary.sections import mode_sections
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Formatted, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANKS = (2, 3)  # few enough to read; a third factor for the antigens is a Heywood case
_JOINT = 5  # enough to bring the gap near its noise
# The data name no patients, so there are no clusters. But neighbours are alike, for longer than
# lags="auto" sees, so the standard errors reach over about √N of them.
_LAGS = 20
_TEST_LEVEL, _WORST_PAIRS = 0.05, 3
_SOURCE = "The data are by Zohar et al. (2020) and Tan et al. (2021)."


class Demo(NamedTuple):
    """Three analyses of one data set, with the same covariates and ranks."""

    gaussian: Analysis
    paper: Analysis
    extended: Analysis

    def _models(self) -> Table:
        gaps = [analysis.correlation_gap() for analysis in self]
        columns = {
            "ν": Formatted((analysis.params.nu for analysis in self), ".1f"),
            "parameters": [analysis.fit.n_parameters for analysis in self],
            "BIC": Formatted((analysis.fit.bic for analysis in self), ".0f"),
            "gap": [measured.gap for measured in gaps],
            "noise": [measured.noise for measured in gaps],
        }
        names = (
            "BFA, the Gaussian model",
            "tBFA, the paper's",
            f"With scales and {_JOINT} joint factors",
        )
        return Table("3. Joint factors cross the two modes. Lower BIC is better", names, columns)

    def _worst_pairs(self) -> Table:
        """Return the paper's worst pairs of cells, with what joint factors make of the same."""
        before, after = self.paper.correlation_gap(), self.extended.correlation_gap()
        pairs = before.pairs[:_WORST_PAIRS]
        places = [(after.pairs == pair).all((1, 2)).argmax() for pair in pairs]
        columns = {
            "observed": before.observed[:_WORST_PAIRS],
            "tBFA": before.fitted[:_WORST_PAIRS],
            "with joint factors": after.fitted[places],
        }
        return Table(
            "2. What it misses: the pairs of cells whose correlations it fits worst",
            tuple(pair_names(self.paper.data.labels[1:], pairs)),
            {name: Formatted(values, ".2f") for name, values in columns.items()},
        )

    def _notes(self) -> tuple[str, ...]:
        pvalues = self.paper.goodness_of_fit().pvalues
        rejected = [name for name in ("tails", "independence") if pvalues[name] < _TEST_LEVEL]
        notes = [
            "The gap is the root mean square of observed less fitted correlations, over all pairs "
            "of cells. The true model would show about the noise."
        ]
        if rejected:
            notes.append(
                f"The tests of tBFA also reject its {' and '.join(rejected)}, which joint factors "
                "do not address."
            )
        notes.append(
            f"Standard errors: {error_kind(self.paper)}. --full prints all of tBFA's summary."
        )
        return (*notes, _SOURCE)

    def summary(self) -> Summary:
        """Return what the demo prints: the paper's loadings, its misfit, and the three models."""
        estimates, shape = self.paper.estimates(), self.paper.data.shape
        first, second = (
            mode_sections(self.paper, estimates, axis)[f"mode {axis}"] for axis in (0, 1)
        )
        tables = {
            "mode 0": first._replace(title=f"1. The paper's model, tBFA. {first.title}"),
            "mode 1": second,
            "pairs": self._worst_pairs(),
            "models": self._models(),
        }
        title = (
            f"COVID-19 serology: {shape[0]} samples of {shape[1]} antigens × {shape[2]} receptors, "
            "given the patients' status"
        )
        return Summary(title, self._notes(), tables)

    def json_fields(self) -> dict[str, object]:
        """Return the keys that `--json` adds for the two other models."""
        fit, gap = self.extended.fit, self.extended.correlation_gap().gap
        extended = {"joint": _JOINT, "log_likelihood": fit.log_likelihood, "bic": fit.bic}
        return {"gaussian_bic": self.gaussian.fit.bic, "extended": extended | {"gap": gap}}

    def plot(self, *, figure: Figure) -> Figure:
        """Draw observed against fitted correlations, without joint factors and with them."""
        figure.set_size_inches(11, 6)
        panels = {"The paper's model": self.paper, "With joint factors": self.extended}
        axes = figure.subplots(1, 2, sharex=True, sharey=True)
        for ax, (name, analysis) in zip(axes, panels.items(), strict=True):
            plot.correlation_gap(analysis, ax=ax)
            ax.set_title(f"{name}: gap {analysis.correlation_gap().gap:.2f}")
        return figure


def analyse_serology(rotation: str, kind: str | None, lags: int | str | None) -> Demo:
    """Fit the three models to the serology data, given the patients' status."""
    data, covariates = datasets.load_serology(), {"status": datasets.load_serology_status()}
    if lags is None and kind in (None, "sandwich"):
        lags = _LAGS
    options: dict[str, Any] = {
        "covariates": covariates,
        "rotation": rotation,
        "kind": kind,
        "lags": lags,
    }
    # Choosing the lags takes standard errors, which the two other models otherwise do without.
    others: dict[str, Any] = options | {"lags": _LAGS if lags == "auto" else lags}
    return Demo(
        gaussian=analyze(data, _RANKS, nu=math.inf, n_starts=1, **others),
        paper=analyze(data, _RANKS, **options),
        extended=analyze(data, _RANKS, joint=_JOINT, **others),
    )
