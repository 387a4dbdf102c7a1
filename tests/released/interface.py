"""Describe the public interface of whichever tbfa_jax is imported, in plain JSON values."""

import contextlib
import dataclasses
import enum
import functools
import importlib
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

MODULES = ["tbfa_jax"] + [
    f"tbfa_jax.{name}" for name in ("datasets", "io", "numpyro", "plot", "sklearn")
]
SAMPLE = Path(__file__).with_name("x.npy")


def arguments(function):
    """Each as "KIND name" or "KIND name=default", in order."""
    if isinstance(function, enum.EnumType):  # its signature is Python's own
        return []
    if inspect.isclass(function) and "__init__" in vars(function):  # a metaclass may hide it
        function = function.__init__
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def member(cls, name):
    value = getattr(cls, name)
    return arguments(value) if inspect.isfunction(value) else None


def fields(cls):
    if issubclass(cls, enum.Enum):
        return [f"{item.name}={item.value}" for item in cls]
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


def describe_class(cls):
    # `AnalysisBase` adds the fields, and members that are for the package's use. scikit-learn
    # generates the set_*_request methods, in a form of its own choosing.
    ours = [
        base
        for base in cls.__mro__
        if base.__module__.startswith("tbfa_jax") and base.__name__ != "AnalysisBase"
    ]
    names = {
        name
        for base in ours
        for name, value in vars(base).items()
        if not re.fullmatch(r"_.*|set_\w+_request", name)
        or (name in ("__getitem__", "__len__", "__array__") and inspect.isfunction(value))
    }
    return {
        "arguments": arguments(cls),
        "fields": fields(cls),
        "members": {name: member(cls, name) for name in sorted(names)},
    }


def public_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = (
                describe_class(value) if inspect.isclass(value) else {"arguments": arguments(value)}
            )
    return found


def command(*words):
    """The output of `python -m tbfa_jax`, run in this process to share its compiled programs."""
    output = io.StringIO()
    with mock.patch.object(sys, "argv", ["tbfa", *words]), contextlib.redirect_stdout(output):
        try:
            runpy.run_module("tbfa_jax", run_name="__main__")
        except SystemExit as ending:
            assert not ending.code
    return output.getvalue()


def flags(name):
    """Those of a subcommand. One that takes a value ends in "="."""
    usage = re.sub(r"\x1b\[[\d;]*m", "", command(name, "--help")).split("\n\n")[0]
    return sorted(
        flag + "=" * bool(value) for flag, value in re.findall(r"(--[\w-]+)(\s+[A-Z{])?", usage)
    )


def _keys(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in _keys(item, prefix)}
    if isinstance(value, dict):
        return {k for n, v in value.items() for k in {prefix + n, *_keys(v, f"{prefix}{n}.")}}
    return set()


@functools.cache
def json_keys(name, with_options=False):
    """The keys that a subcommand prints, with dots for those that are nested."""
    with tempfile.TemporaryDirectory() as folder:
        words = [str(SAMPLE)] if name == "fit" else []
        if with_options:  # those that add keys
            about = Path(folder, "about.csv")
            np.savetxt(about, np.sin(np.arange(200)), header="wind", comments="")
            words += ["--ranks=2,1", "--estimator=cellwise", "--covariate=wind", f"--about={about}"]
        return sorted(_keys(json.loads(command(name, *words, "--json"))))
