"""Run the benchmarks: `python -m benchmarks [CASE ...]`. Each case gets a fresh process."""

import argparse
import json
import os
import platform
import subprocess
import sys

import jax

from benchmarks import (
    accelerator,
    cells,
    checking,
    covariates,
    coverage,
    experiments,
    extension,
    fit_tests,
    gradients,
    invariance,
    kernels,
    missing_cells,
    mixtures,
    model_inference,
    model_waits,
    own_models,
    prediction,
    quality,
    real_errors,
    scaling,
    speed,
    trimming,
    whole_jobs,
    wide,
)
from benchmarks.measuring import markdown

CASES = {
    **{name: lambda build=build: [speed.compare(build)] for name, build in speed.CASES.items()},
    "vectors": speed.vectors,
    **whole_jobs.CASES,
    **gradients.CASES,
    **experiments.CASES,
    **missing_cells.CASES,
    **scaling.CASES,
    **wide.CASES,
    **accelerator.CASES,
    **kernels.CASES,
    **quality.CASES,
    **trimming.CASES,
    **cells.CASES,
    **checking.CASES,
    **coverage.CASES,
    **covariates.CASES,
    **mixtures.CASES,
    **own_models.CASES,
    **model_waits.CASES,
    **model_inference.CASES,
    **fit_tests.CASES,
    **real_errors.CASES,
    **extension.CASES,
    **prediction.CASES,
    **invariance.CASES,
}


def _rows(name):
    # A cache on disk would hide the cost of the first call.
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks", "--alone", name]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    if arguments.alone:
        try:
            print(json.dumps(CASES[arguments.alone]()))
        except FileNotFoundError as error:
            print(json.dumps([{"Skipped": arguments.alone, "Because": str(error)}]))
        return
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave a GPU to the cases
    device = jax.devices()[0].device_kind
    print(f"Device: {device}; {os.cpu_count()} {platform.machine()} cores; JAX {jax.__version__}")
    columns = None
    for name in arguments.cases or CASES:
        rows = _rows(name)
        table = markdown(rows)
        print(table.split("\n", 2)[2] if list(rows[0]) == columns else f"\n{table}", flush=True)
        columns = list(rows[0])


if __name__ == "__main__":
    main()
