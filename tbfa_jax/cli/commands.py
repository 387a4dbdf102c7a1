"""What `tbfa fit` and `tbfa demo` do."""

import argparse
import contextlib
import json
import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tbfa_jax import datasets, io, plot
from tbfa_jax.estimation.fit import fit
from tbfa_jax.estimation.selection import select
from tbfa_jax.interface.extras import require
from tbfa_jax.interface.labelled import LabelledArray
from tbfa_jax.interface.storage import save
from tbfa_jax.interface.summary import summary
from tbfa_jax.solver.result import Fit, Status

_READING = "obs row col value shape drop missing obs_axis variable sheet header decimal encoding"
_DEMO_RANKS = (2, 3)
_HEARTBEAT_SECONDS = 10


def _use_compilation_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # without a home, compile each time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tbfa_jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@contextlib.contextmanager
def _stage(doing: str) -> Iterator[None]:
    """Show that long work goes on. A compiled fit cannot report from inside."""
    start, done = time.monotonic(), threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            print(f"tbfa: {doing}, {time.monotonic() - start:.0f} s so far", file=sys.stderr)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before any work, so that none is lost."""
    taken = [Path(arguments.file).resolve()] if arguments.command == "fit" else []
    for path in (Path(name).resolve() for name in (arguments.save, arguments.plot) if name):
        if path in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
        taken.append(path)
    if arguments.plot:
        canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
        if Path(arguments.plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"{arguments.plot} must end in an image format, like .png or .pdf.")


def _plain(value: Any) -> Any:
    """JSON has no infinity, so it is written as text, and NaN as null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _as_json(result: Fit, data: LabelledArray, extra: dict[str, Any]) -> str:
    names = ("log_likelihood", "bic", "aic", "n_obs", "n_parameters", "n_iter", "nu_at_bound")
    modes = zip(data.dims[1:], data.labels[1:], result.params.modes, result.at_floor, strict=True)
    fields = {
        "status": Status(int(result.status)).name,
        "ranks": [mode.loadings.shape[1] for mode in result.params.modes],
        "nu": result.params.nu,
        **{name: getattr(result, name) for name in names},
        "shape": data.shape,
        "n_missing": np.isnan(data.values).sum(),
        "mean": result.params.mean,
        "modes": [
            {"name": dim, "labels": labels, **mode._asdict(), "at_floor": held}
            for dim, labels, mode, held in modes
        ],
    }
    return json.dumps(_plain(fields | extra), allow_nan=False)


def _demo() -> tuple[LabelledArray, Fit, dict[str, Any], str]:
    data = datasets.load_serology()
    result, gaussian = (fit(data, _DEMO_RANKS, nu=nu) for nu in (None, math.inf))
    closing = (
        f"BIC is {result.bic:.1f} for tBFA and {gaussian.bic:.1f} for the Gaussian model, BFA; "
        "lower is better.\nCOVID-19 serology data: Zohar et al. (2020) and Tan et al. (2021)."
    )
    return data, result, {"gaussian_bic": gaussian.bic}, closing


def _fit_file(arguments: argparse.Namespace) -> tuple[LabelledArray, Fit, dict[str, Any], str]:
    data = io.read(arguments.file, **{name: getattr(arguments, name) for name in _READING.split()})
    modes = range(len(data.shape) - 1)
    if not set(arguments.isotropic) <= set(modes):
        raise ValueError(f"--isotropic takes modes from 0 to {modes[-1]}.")
    options = {"nu": arguments.nu, "isotropic": [axis in arguments.isotropic for axis in modes]}
    if arguments.ranks is not None:
        return data, fit(data, arguments.ranks, **options), {}, ""
    selection = select(data, **options)
    closing = f"BIC chose these ranks among {len(selection.table['bic'])} candidates."
    return data, selection.best, {"candidates": selection.table}, closing


def run(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    jax.config.update("jax_enable_x64", True)
    _use_compilation_cache()
    with _stage("reading, compiling and fitting"):
        data, result, extra, closing = (
            _demo() if arguments.command == "demo" else _fit_file(arguments)
        )
    if arguments.save:
        save(arguments.save, result)
    if arguments.json:
        print(_as_json(result, data, extra))
    else:
        with _stage("computing standard errors"):
            print(f"{summary(result, data, standardized=True)}\n\n{closing}".rstrip())
    if arguments.plot:
        figure = require("matplotlib.figure", "plot").Figure((12, 7), layout="constrained")
        plot.overview(result, data, figure=figure).savefig(arguments.plot, dpi=120)
    return 0 if result.converged else 1
