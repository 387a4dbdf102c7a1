"""The work of `tbfa fit`, `tbfa demo` and `tbfa confirm`. Start with `run`, at the end."""

import argparse
import io
import json
import shlex
import tomllib
from pathlib import Path
from typing import Any

import jax

from tbfa_jax.analysis.analysis import Analysis
from tbfa_jax.analysis.analyze import analyze
from tbfa_jax.analysis.export import TABLE_NAMES, export
from tbfa_jax.cli.cache import use_cache
from tbfa_jax.cli.columns import read_with_columns
from tbfa_jax.cli.demo import Demo, analyse_serology
from tbfa_jax.cli.json_output import as_json, tables_as_json
from tbfa_jax.confirmatory.confirm import confirm, invariance
from tbfa_jax.confirmatory.confirmation import Confirmation, Invariance
from tbfa_jax.confirmatory.tables import STRUCTURE_TABLES
from tbfa_jax.data.inputs import check_count
from tbfa_jax.model.stated import LEVELS
from tbfa_jax.report.export import check_writable, destinations, write_files
from tbfa_jax.runtime.extras import require
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.storage import save


def _read_structure(path: Path) -> Any:
    """Return what a JSON or TOML file holds. `confirm` checks that it is a structure."""
    loads = json.loads if path.suffix.lower() == ".json" else tomllib.loads
    try:
        return loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(
            f"{path} is not a structure: {error}. In TOML, a factor is a line like "
            'calm = ["secure", "rested", "content"].'
        ) from error


def _run_confirm(arguments: argparse.Namespace) -> int:
    """Run `tbfa confirm`. With groups and no `--equal`, it tests all four levels of invariance."""
    structure = _read_structure(Path(arguments.structure))
    data, options = read_with_columns(arguments)
    options |= {name: getattr(arguments, name) for name in ("free", "correlated", "nu")}
    result: Confirmation | Invariance
    if arguments.groups and not arguments.equal:
        result = invariance(data, structure, kind=arguments.errors, **options)
        fits = [result[level].fit for level in LEVELS]
    else:
        equal = arguments.equal or "configural"
        result = confirm(data, structure, equal=equal, kind=arguments.errors, **options)
        fits = [result.fit]
    if arguments.save:
        save(arguments.save, result)
    for name in arguments.export:
        result.export(name)
    print(tables_as_json(result.summary()) if arguments.json else str(result).rstrip())
    return 0 if all(fit.converged for fit in fits) else 1


def _same_file(path: Path, other: Path) -> bool:
    """Return whether two paths name one file, as they may where the file system ignores case."""
    return path == other or (path.exists() and other.exists() and path.samefile(other))


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse outputs that cannot be written, or would overwrite another, before any work."""
    inputs = [getattr(arguments, name, None) for name in ("file", "about", "structure")]
    inputs += getattr(arguments, "more", [])
    tables = STRUCTURE_TABLES if arguments.command == "confirm" else TABLE_NAMES
    names = arguments.save, arguments.save_analysis, arguments.plot
    outputs = [Path(name) for name in names if name]
    outputs += [path for name in arguments.export for path in destinations(name, tables)]
    taken = [Path(name).resolve() for name in inputs if name]
    for path in map(Path.resolve, outputs):
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"{path} is named twice, and would be overwritten.")
        check_writable(path)
        taken.append(path)
    if arguments.plot:
        canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
        if Path(arguments.plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"{arguments.plot} must end in an image format, like .png or .pdf.")


def _fit_file(arguments: argparse.Namespace) -> Analysis:
    """Read the data of `tbfa fit`, and analyse them as the flags say."""
    data, options = read_with_columns(arguments)
    modes = range(len(data.shape) - 1)
    if not set(arguments.isotropic) <= set(modes):
        raise ValueError(f"--isotropic takes modes from 0 to {modes[-1]}.")
    if arguments.criterion:
        options["criterion"] = arguments.criterion
    return analyze(
        data,
        arguments.ranks,
        joint=arguments.joint,
        estimator=arguments.estimator,
        nu=arguments.nu,
        isotropic=[axis in arguments.isotropic for axis in modes] if arguments.isotropic else None,
        missing_covariates=arguments.missing_covariates,
        rotation=arguments.rotation,
        kind=arguments.errors,
        lags=arguments.lags,
        **options,
    )


def _write_results(
    analysis: Analysis, drawn: Analysis | Demo, arguments: argparse.Namespace
) -> None:
    """Write the files of `--export` for the analysis, and that of `--plot` for what is drawn."""
    for name in arguments.export:
        export(analysis, name, shlex.join(["tbfa", *arguments.words]))
    if arguments.plot:
        path, image = Path(arguments.plot), io.BytesIO()
        figure = require("matplotlib.figure", "plot").Figure((12, 7), layout="constrained")
        drawn.plot(figure=figure).savefig(image, format=path.suffix[1:].lower(), dpi=120)
        write_files({path: image.getvalue()})


def _run_analysis(arguments: argparse.Namespace) -> int:
    """Run `tbfa fit` or `tbfa demo`."""
    if arguments.bootstrap is not None:
        check_count(arguments.bootstrap, "--bootstrap", 2)
    with heartbeat("reading, compiling and fitting"):
        if arguments.command == "demo":
            demo = analyse_serology(arguments.rotation, arguments.errors, arguments.lags)
            analysis, extra_json = demo.paper, demo.json_fields()
        else:
            demo, analysis = None, _fit_file(arguments)
            extra_json = {"candidates": analysis.selection.table} if analysis.selection else {}
    if arguments.save:
        save(arguments.save, jax.device_put(analysis.fit))
    if arguments.bootstrap and analysis.fit.converged:
        analysis = analysis.bootstrap(jax.random.key(arguments.seed), arguments.bootstrap)
    if arguments.save_analysis:
        save(arguments.save_analysis, analysis)
    shown = demo._replace(paper=analysis) if demo and not arguments.full else analysis
    with heartbeat("summarising"):
        text = as_json(analysis, extra_json) if arguments.json else str(shown.summary())
    try:
        print(text.rstrip())
    finally:  # also if the reader of a pipe has seen enough
        _write_results(analysis, shown, arguments)
    return 0 if analysis.fit.converged else 1


def run(arguments: argparse.Namespace) -> int:
    """Run the command that was parsed, in float64, and return its exit code."""
    _check_outputs(arguments)
    jax.config.update("jax_enable_x64", True)
    use_cache()
    return _run_confirm(arguments) if arguments.command == "confirm" else _run_analysis(arguments)
