"""`tbfa confirm`: a structure from a small file, tested on the data of another."""

import argparse
import json
import tomllib
from pathlib import Path
from typing import Any

from tbfa_jax.analysis.confirm import confirm, invariance
from tbfa_jax.analysis.storage import save
from tbfa_jax.cli.columns import read_with_columns
from tbfa_jax.cli.json_output import tables_as_json
from tbfa_jax.estimation.structures.stated import LEVELS


def _read_structure(path: Path) -> Any:
    loads = json.loads if path.suffix.lower() == ".json" else tomllib.loads
    try:
        return loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(
            f"{path} is not a structure: {error}. In TOML, a factor is a line like "
            'calm = ["secure", "rested", "content"].'
        ) from error


def run_confirm(arguments: argparse.Namespace) -> int:
    """With groups and no level, it gives the table of all four."""
    structure = _read_structure(Path(arguments.structure))
    data, about = read_with_columns(arguments)
    about |= {name: getattr(arguments, name) for name in ("free", "correlated", "nu")}
    result: Any
    if arguments.groups and not arguments.equal:
        result = invariance(data, structure, kind=arguments.errors, **about)
        fits = [result[level].fit for level in LEVELS]
    else:
        equal = arguments.equal or "configural"
        result = confirm(data, structure, equal=equal, kind=arguments.errors, **about)
        fits = [result.fit]
    if arguments.save:
        save(arguments.save, result)
    for name in arguments.export:
        result.export(name)
    print(tables_as_json(result.summary()) if arguments.json else str(result).rstrip())
    return 0 if all(fit.converged for fit in fits) else 1
