"""Let released pickles load, though the modules that they name have since moved.

A pickle names each class with its module. The importer here makes up any old module that Python
cannot find, and fills it with today's classes.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# These are from 0.3.0 and earlier. A new pickle names no module: see `pickling`.
# A key is an old "module:class".
# A value is the class's module today, followed by its new name if that has changed too.
_MOVED = {
    "analysis.confirmation:Confirmation": "confirmatory.confirmation",
    "analysis.confirmation:Invariance": "confirmatory.confirmation",
    "analysis.experiment:Experiment": "studies.experiments.experiment",
    "analysis.outliers:Outliers": "analysis.summary.outliers",
    "analysis.result:Analysis": "analysis.analysis",
    "estimation.cellwise:CellwiseFit": "fitting.robust.cellwise",
    "estimation.extension.choice:JointChoice": "fitting.joint.choice",
    "estimation.extension.result:ExtendedFit": "fitting.joint.extended_result",
    "estimation.mixture_result:MixtureFit": "fitting.mixtures.mixture_result",
    "estimation.mixture_result:MixtureStarts": "fitting.mixtures.mixture_result",
    "estimation.mixtures.result:MixtureFit": "fitting.mixtures.mixture_result",
    "estimation.mixtures.result:MixtureStarts": "fitting.mixtures.mixture_result",
    "estimation.models.fit:ModelFit": "custom.model_fit",
    "estimation.models.model:Model": "custom.model",
    "estimation.regression:RegressionFit": "fitting.regression",
    "estimation.result:Fit": "solver.result",
    "estimation.result:Status": "solver.result",
    "estimation.selection:Selection": "fitting.selection",
    "estimation.structures.stated:StatedMode": "model.stated",
    "estimation.traced_selection:RankChoice": "fitting.traced_selection",
    "estimation.trimmed:TrimmedFit": "fitting.robust.trimmed",
    "estimation.trimming.fit:TrimmedFit": "fitting.robust.trimmed",
    "inference.check:InformationCheck": "checks.results",
    "inference.checking.result:InformationCheck": "checks.results",
    "inference.fit_tests.indices:FitIndices": "confirmatory.indices",
    "inference.goodness:FitTests": "inference.fit_tests.goodness",
    "inference.rotation:Rotation": "inference.rotations.rotate",
    "interface.cells:FlaggedCells": "analysis.summary.cells",
    "interface.covariates:Design": "data.design",
    "interface.estimates:Estimates": "analysis.estimates",
    "interface.fitted:Errors": "analysis.standard_errors",
    "interface.labelled:LabelledArray": "data.labelled",
    "interface.report:Section": "report.table:Table",
    "interface.report:Summary": "report.summary",
    "results.cells:FlaggedCells": "analysis.summary.cells",
    "results.estimates:Estimates": "analysis.estimates",
    "results.outliers:Outliers": "analysis.summary.outliers",
    "results.structures:Confirmed": "confirmatory.tables",
}


class _OldModuleImporter:
    """An importer of the old modules. Python asks it last, so it sees only those without a file."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Claim the module if it held a moved class, or was a package above one that did."""
        package, _dot, old_module = name.partition(".")
        prefixes = f"{old_module}.", f"{old_module}:"
        if package != "tbfa_jax" or not any(key.startswith(prefixes) for key in _MOVED):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Return None, which asks for an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        """Give the old module each of its classes, under the old name."""
        for old_place, new_place in _MOVED.items():
            old_module, old_name = old_place.split(":")
            if module.__name__ == f"tbfa_jax.{old_module}":
                new_module, _colon, new_name = new_place.partition(":")
                home = importlib.import_module(f"tbfa_jax.{new_module}")
                setattr(module, old_name, getattr(home, new_name or old_name))


def serve_old_paths() -> None:
    """Install the importer of the old modules. Importing the package does this."""
    sys.meta_path.append(_OldModuleImporter())
