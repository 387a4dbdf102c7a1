"""Write an analysis in the format that a path's suffix names."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from tbfa_jax.plot.pictures import pictures
from tbfa_jax.report.export import destinations, write_tables
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.results.advice import error_kind
from tbfa_jax.results.findings import Findings
from tbfa_jax.results.frames import NAMES, tables
from tbfa_jax.results.summary import summarise, title
from tbfa_jax.runtime.files import Location
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.solver.result import Status
from tbfa_jax.version import __version__


def _option(value: Any) -> str:
    if hasattr(value, "_fields") or callable(value):  # such as the parameters to start from
        return "given"
    return str(np.asarray(value).tolist())


def _options(findings: Findings, command: str | None = None) -> dict[str, str]:
    """What produced the results. Options that were not given are left out."""
    selection, design, estimator = findings.selection, findings.design, findings.estimator
    assert estimator is not None
    options = {
        "tbfa_jax": __version__,
        "jax": jax.__version__,
        "command": command,
        "model": title(findings),
        "axes": ", ".join(findings.data.dims),
        "ranks": "given" if selection is None else f"chosen by {selection.criterion.upper()}",
        "estimator": estimator.name,
        "rotation": findings.rotation,
        "standard errors": error_kind(findings),
        "confidence": findings.level,
        "covariates": None if design is None else ", ".join(design.levels),
        **{
            name: None if getattr(findings.dataset, name) is None else "given"
            for name in ("weights", "sampling_weights", "clusters")
        },
        "lags": findings.dataset.lags,
        **dict(estimator.static),
        **estimator.traced,
    }
    if (choice := findings.joint_choice) is not None:
        options["joint"] = f"{choice.joint}, chosen by {choice.criterion.upper()}"
    return {name: _option(value) for name, value in options.items() if value is not None}


def to_frames(findings: Findings) -> dict[str, Any]:
    found = tables(findings, summarise(findings), _options(findings))
    return {name: as_frame(table) for name, table in found.items()}


@heartbeat("exporting")
def export(findings: Findings, location: Location, command: str | None = None) -> list[Path]:
    destinations(location, NAMES)  # before the work
    summary, options = summarise(findings), _options(findings, command)
    status = Status(int(findings.fit.status)).name
    alarm = f"The fit did not converge ({status}). Read the notes before using these numbers."
    return write_tables(
        location,
        summary,
        tables(findings, summary, options),
        lambda: pictures(findings, summary),
        options=options,
        alarm=None if findings.fit.converged else alarm,
    )
