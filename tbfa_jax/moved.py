"""The modules that released pickles name, and where their classes live now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# "module:Name" is a class that has changed its name too.
_MOVED: dict[str, dict[str, str]] = {
    "analysis.outliers": {"Outliers": "results.outliers"},
    "estimation.mixture_result": dict.fromkeys(
        ["MixtureFit", "MixtureStarts"], "estimation.mixtures.result"
    ),
    "estimation.result": dict.fromkeys(["Fit", "Status"], "solver.result"),
    "estimation.trimmed": {"TrimmedFit": "estimation.trimming.fit"},
    "inference.check": {"InformationCheck": "inference.checking.result"},
    "inference.goodness": {"FitTests": "inference.fit_tests.goodness"},
    "inference.rotation": {"Rotation": "inference.rotations.rotate"},
    "interface": {},
    "interface.cells": {"FlaggedCells": "results.cells"},
    "interface.covariates": {"Design": "data.design"},
    "interface.estimates": {"Estimates": "results.estimates"},
    "interface.fitted": {"Errors": "results.findings"},
    "interface.labelled": {"LabelledArray": "data.labelled"},
    "interface.report": {"Section": "report.table:Table", "Summary": "report.summary"},
}


class _Importer:
    """Python asks it last, so it sees only modules that have no file."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != "tbfa_jax" or old not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks for an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _MOVED[module.__name__.removeprefix("tbfa_jax.")].items():
            path, _colon, renamed = home.partition(":")
            found = getattr(importlib.import_module(f"tbfa_jax.{path}"), renamed or name)
            setattr(module, name, found)


def serve_old_paths() -> None:
    sys.meta_path.append(_Importer())
