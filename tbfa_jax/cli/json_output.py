"""What `--json` prints. A released key keeps its meaning."""

import json
import math

import numpy as np

from tbfa_jax.analysis.analysis import Analysis
from tbfa_jax.analysis.covariate_tests import joint_tests
from tbfa_jax.analysis.estimates import nu_limits
from tbfa_jax.analysis.misfit import measured_gap
from tbfa_jax.analysis.summary.cells import has_flagged_cells
from tbfa_jax.analysis.summary.error_notes import error_kind
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.solver.result import Status


def _plain(value: object) -> object:
    """Return a value in JSON's types. It has no infinity, which becomes text, or NaN: null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _inference(analysis: Analysis) -> dict[str, object]:
    """Return the keys of the rotated estimates, the tests and what the fit set aside."""
    summary = analysis.summary()
    tables = tables_of(summary)
    fields: dict[str, object] = {
        "estimator": analysis.estimator,
        "rotation": analysis.rotation,
        "errors": error_kind(analysis),
        "nu_limits": nu_limits(analysis),
        "estimates": {
            name: {"labels": parts.estimate.labels}
            | {part: array.values for part, array in parts._asdict().items()}
            for name, parts in analysis.estimates().items()
        },
        "rivals": analysis.rivals,
        "notes": summary.notes,
    }
    if "tests" in tables:
        tests = analysis.goodness_of_fit()
        fields["tests"] = {
            name: {
                "statistic": tests.statistics[name],
                "df": tests.df[name],
                "pvalue": tests.pvalues[name],
                "effect_size": tests.effect_sizes[name],
            }
            for name in tests.df
        }
    if "gap" in tables:
        gap, worst = measured_gap(analysis), tables["pairs"]
        fields["correlation_gap"] = {
            **{name: getattr(gap, name) for name in ("gap", "noise", "n_cells")},
            "worst_pairs": worst.labels,
            **{name: worst.columns[name] for name in ("observed", "fitted")},
        }
    if analysis.design is not None:
        # A fit that is not at a maximum has no tests.
        pairs = zip(analysis.design.levels, joint_tests(analysis), strict=False)
        fields["covariates"] = {name: test._asdict() for name, test in pairs}
    if analysis.inliers is not None:
        fields["set_aside"] = np.array(analysis.data.labels[0])[~analysis.inliers]
    if has_flagged_cells(analysis):
        cells = analysis.flagged_cells()._asdict()
        fields["flagged_cells"] = {name: value for name, value in cells.items() if name != "map"}
    return fields


def as_json(analysis: Analysis, extra: dict[str, object]) -> str:
    """Return the results of an analysis as one line of JSON, with the `extra` keys too."""
    fit, params, data = analysis.fit, analysis.params, analysis.data
    names = ("log_likelihood", "bic", "aic", "n_obs", "n_parameters", "n_iter", "nu_at_bound")
    modes = zip(data.dims[1:], data.labels[1:], analysis.separable.modes, fit.at_floor, strict=True)
    fields: dict[str, object] = {
        "status": Status(int(fit.status)).name,
        "ranks": analysis.ranks,
        "nu": params.nu,
        **{name: getattr(fit, name) for name in names},
        "shape": data.shape,
        "n_missing": np.isnan(data.values).sum(),
        "mean": params.mean,
        "modes": [
            {"name": dim, "labels": labels, **mode._asdict(), "at_floor": at_floor}
            for dim, labels, mode, at_floor in modes
        ],
    }
    if isinstance(fit, ExtendedFit):
        fields |= {
            "scales": fit.params.scales,
            "joint": fit.params.joint,
            "scales_at_floor": fit.scales_at_floor,
        }
    if analysis.joint_choice is not None:
        fields["joint_candidates"] = analysis.joint_choice.table
    return json.dumps(_plain(fields | extra | _inference(analysis)), allow_nan=False)


def tables_as_json(summary: Summary) -> str:
    """Return a summary as JSON: each table's columns by name, and any row labels as "labels"."""
    tables = {
        name: ({"labels": table.labels} if table.labels else {}) | table.columns
        for name, table in tables_of(summary).items()
    }
    fields = {"title": summary.title, "tables": tables, "notes": summary.notes}
    return json.dumps(_plain(fields), allow_nan=False)
