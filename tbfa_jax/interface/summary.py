"""Everything about one fit, in labelled tables."""

import warnings
from typing import Any

import jax
import numpy as np

from tbfa_jax.estimation.options import as_sample
from tbfa_jax.estimation.selection import Selection
from tbfa_jax.estimation.trimmed import TrimmedFit
from tbfa_jax.inference.errors import standard_errors
from tbfa_jax.inference.rotation import Rotation, rotate
from tbfa_jax.inference.rotation_errors import rotated_standard_errors
from tbfa_jax.interface.labelled import labels_of
from tbfa_jax.interface.report import Section, Summary
from tbfa_jax.model.inputs import check_count
from tbfa_jax.model.observations import robust_weights
from tbfa_jax.model.outliers import outlier_contributions, outlier_pvalues
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.solver.result import Fit, Status


def _model_name(params: Params) -> str:
    name = {1: "FA", 2: "BFA"}.get(len(params.modes), "tensor FA")
    return name if np.isinf(params.nu) else f"t{name}".replace("ttensor", "t tensor")


def _fit_section(result: Fit, x: np.ndarray, errors: Params) -> Section:
    nu = "ν" if result.nu_estimated else "ν (fixed)"
    values = {
        "status": Status(int(result.status)).name,
        "iterations": int(result.n_iter),
        "observations": int(n) if (n := float(result.n_obs)).is_integer() else n,
        "missing cells": int(np.isnan(x).sum()),
        "parameters": int(result.n_parameters),
        "log-likelihood": float(result.log_likelihood),
        "BIC": float(result.bic),
        "AIC": float(result.aic),
        nu: float(result.params.nu),
    }
    if result.nu_estimated:
        values["standard error of ν"] = float(errors.nu)
    return Section("Fit", tuple(values), {"value": list(values.values())})


def _mode_columns(
    axis: int,
    estimates: tuple[Params, Rotation],
    errors: tuple[Params, Rotation],
    standardized: bool,
) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for suffix, (params, rotation) in (("", estimates), (" s.e.", errors)):
        loadings = (rotation.standardized_loadings if standardized else rotation.loadings)[axis]
        columns |= {f"factor {k + 1}{suffix}": column for k, column in enumerate(loadings.T)}
        communalities, psi = rotation.communalities[axis], params.modes[axis].uniquenesses
        if standardized:
            psi = communalities if suffix else 1 - communalities
        columns[f"uniqueness{suffix}"] = np.broadcast_to(psi, communalities.shape)
    if not standardized:
        columns["communality"] = estimates[1].communalities[axis]
    return columns


def _unusual_section(params: Params, x: Any, labels: Any, count: int) -> Section:
    weights, pvalues = np.asarray(robust_weights(params, x)), np.asarray(outlier_pvalues(params, x))
    contributions = np.asarray(outlier_contributions(params, x)).reshape(len(weights), -1)
    order = np.lexsort((-contributions.sum(1), pvalues))[:count]
    cells = zip(*np.unravel_index(contributions[order].argmax(1), params.mean.shape), strict=True)
    columns = {
        "weight": weights[order],
        "p-value": pvalues[order],
        "δ": contributions[order].sum(1),
        "cell with the largest share": [
            ", ".join(names[k] for names, k in zip(labels[1:], cell, strict=True)) for cell in cells
        ],
    }
    return Section("Most unusual observations", tuple(labels[0][k] for k in order), columns)


def _errors(
    result: Fit, rotation: Rotation, options: dict[str, Any], style: dict[str, Any]
) -> tuple[Any, list[str]]:
    """Standard errors of the parameters and of the rotation, and why any are NaN."""
    blank = jax.tree.map(lambda a: np.full(a.shape, np.nan), (result.params, rotation))
    if result.status > Status.MAX_ITER:
        return blank, ["There are no standard errors, because the fit is not at a maximum."]
    options = {"fixed_nu": ~result.nu_estimated, "at_floor": result.at_floor, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            plain = standard_errors(result.params, result.n_obs, **options)
            rotated = rotated_standard_errors(result.params, result.n_obs, **style, **options)
        except TooLargeError as error:
            return blank, [f"There are no standard errors. {error}"]
    notes = [str(w.message) for w in caught if w.category is RuntimeWarning]
    return jax.device_get((plain, rotated)), list(dict.fromkeys(notes))


def summary(
    result: Fit | Selection | TrimmedFit,
    x: Any,
    labels: Any = None,
    *,
    rotation: str = "varimax",
    standardized: bool = False,
    kind: str | None = None,
    weights: Any = None,
    n_unusual: int = 5,
) -> Summary:
    """The fit, its rotated loadings with standard errors, warnings and unusual observations.

    Args:
        result: One fit, or the result of `select` or `fit_trimmed`.
        x: The data that were fitted, (N, d_1, …, d_M).
        labels: One list per mode, or a mapping from the modes' names to such lists; a first one
            for the observations is optional. The default is the labels of x.
        rotation: The `method` of `rotate`.
        standardized: Show loadings and uniquenesses for variables scaled to a scatter of 1.
        kind: That of `standard_errors`.
        weights: Those of the fit.
        n_unusual: How many observations to list.

    Example:
        >>> print(tbfa.summary(result, x).title)
        tBFA with ranks (2, 1) on 200 observations of 6 × 5
    """
    notes = []
    if isinstance(result, TrimmedFit):
        weights = np.asarray(result.inliers) * (1.0 if weights is None else np.asarray(weights))
        notes.append("The tables are of the fit to the inliers, and ignore how they were chosen.")
    fit = result.best if isinstance(result, Selection) else getattr(result, "fit", result)
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        raise ValueError("summary takes one Fit, a Selection of ranks or a TrimmedFit.")
    if fit.status == Status.INVALID_INPUT:
        raise ValueError(f"There is no fit to summarise. {Status.INVALID_INPUT.advice}")
    data, fit = as_sample(x), jax.device_get(fit)
    params = fit.params
    if data.shape[1:] != params.mean.shape:
        raise ValueError(
            f"x must hold observations of shape {params.mean.shape}, not {data.shape[1:]}."
        )
    dims, names = labels_of(x, labels)
    rotated = jax.device_get(rotate(params, rotation))
    errors, reasons = _errors(
        fit, rotated, {"kind": kind, "x": data, "weights": weights}, {"method": rotation}
    )
    sections = {"fit": _fit_section(fit, np.asarray(data), errors[0])}
    for axis, (dim, own, held) in enumerate(zip(dims[1:], names[1:], fit.at_floor, strict=True)):
        title = f"{dim}: {'standardised ' * standardized}{rotation} loadings (standard errors)"
        columns = _mode_columns(axis, (params, rotated), errors, standardized)
        sections[f"mode {axis}"] = Section(title, own, columns)
        factors = tuple(f"factor {k + 1}" for k in range(len(rotated.correlations[axis])))
        if (rotated.correlations[axis] != np.eye(len(factors))).any():
            columns = dict(zip(factors, rotated.correlations[axis], strict=True))
            sections[f"correlations {axis}"] = Section(
                f"{dim}: factor correlations", factors, columns
            )
        if held.any():
            which = ", ".join(np.array(own)[np.broadcast_to(held, len(own))])
            notes.append(f"In {dim}, the uniqueness of {which} is at its floor.")
    sections["unusual"] = _unusual_section(params, data, names, check_count(n_unusual, "n_unusual"))
    if not fit.converged:
        notes.insert(0, Status(int(fit.status)).advice)
    if fit.nu_at_bound and params.nu > 1:
        notes.append("The tails are no heavier than the Gaussian's, so ν is at its upper bound.")
    ranks = tuple(mode.loadings.shape[1] for mode in params.modes)
    title = (
        f"{_model_name(params)} with {f'ranks {ranks}' if len(ranks) > 1 else f'rank {ranks[0]}'} "
        f"on {len(data)} observations of {' × '.join(map(str, params.mean.shape))}"
    )
    return Summary(title, (*notes, *reasons), sections)
