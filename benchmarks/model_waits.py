"""Whole jobs with `Model`, `confirm` and `invariance`, each in a new process, in CPU-seconds.

Each job stands beside what a user would do instead: plain JAX with SciPy, lavaan, or a script that
is written for one model. `python -m benchmarks.model_waits JOB` runs one job.
"""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

import tbfa_jax as tbfa
from benchmarks import data

RUNS = 3  # of each job, whose median is reported
LAGS = np.abs(np.arange(4)[:, None] - np.arange(4))
START = {"rho": 0.0, "loadings": np.ones((5, 1)), "log_psi": np.zeros(5), "log_nu": 1.5}
# The rows' scatter in the README's model, and after two edits.
ROWS = (
    lambda rho: jnp.tanh(rho) ** LAGS,
    lambda rho: jax.nn.sigmoid(rho) ** (LAGS > 0),
    lambda rho: jnp.exp(-jnp.exp(rho) * LAGS**1.5),
)
FACTORS = {
    "visual": ["x1", "x2", "x3"],
    "textual": ["x4", "x5", "x6"],
    "speed": ["x7", "x8", "x9"],
}
_LAVAAN = """
suppressMessages(library(lavaan))
model <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
pupils <- read.csv("%s")
"""
_IN_LAVAAN = {
    "confirm": """
last <- cfa(model, pupils, estimator = "MLR", meanstructure = TRUE)
invisible(capture.output(summary(last, fit.measures = TRUE)))""",
    "invariance": """
tied <- c("loadings", "intercepts", "residuals")
fits <- lapply(list("", tied[1], tied[1:2], tied), function(equal)
  cfa(model, pupils, estimator = "MLR", group = "school", group.equal = equal))
invisible(lapply(fits, fitMeasures)); last <- fits[[4]]
invisible(lavTestLRT(fits[[1]], fits[[2]], fits[[3]], last))""",
}


def _clocked(jobs):
    """Return the CPU time and the result of each job, in turn."""
    rows = []
    for job in jobs:
        began = time.process_time()
        result = job()
        rows.append({"seconds": time.process_time() - began, "result": result})
    return rows


def readme_sample():
    rng = np.random.default_rng(0)
    rows, columns = np.linalg.cholesky(0.5**LAGS), np.linalg.cholesky(1 + np.eye(5))
    normal = rows @ rng.normal(size=(200, 4, 5)) @ columns.T
    return normal / np.sqrt(rng.chisquare(4, (200, 1, 1)) / 4)


def readme_model(rows=ROWS[0]):
    def build(theta):
        columns = tbfa.Mode(theta["loadings"], jnp.exp(theta["log_psi"]))
        modes = tbfa.Mode.from_scatter(rows(theta["rho"])), columns
        return tbfa.Params(jnp.zeros((4, 5)), modes, jnp.exp(theta["log_nu"]))

    return tbfa.Model(build)


def _with_model(rows, x):
    fit = (model := readme_model(rows)).fit(START, x)
    return float(fit.log_likelihood), float(model.standard_errors(fit.theta, x)["rho"])


def _by_hand(rows, x):
    """Maximise a dense likelihood by BFGS, and form the sandwich by autodiff."""
    from scipy.optimize import minimize

    (start, unravel), p = ravel_pytree(START), x[0].size

    def log_densities(vector):
        theta = unravel(vector)
        columns = theta["loadings"] @ theta["loadings"].T + jnp.diag(jnp.exp(theta["log_psi"]))
        root = jnp.linalg.cholesky(jnp.kron(rows(theta["rho"]), columns))
        white = jax.scipy.linalg.solve_triangular(root, x.reshape(-1, p).T, lower=True)
        nu = jnp.exp(theta["log_nu"])
        constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * jnp.log(np.pi * nu)
        kernel = (nu + p) / 2 * jnp.log1p((white**2).sum(0) / nu)
        return constant - jnp.log(root.diagonal()).sum() - kernel

    def loss(vector):
        return -log_densities(vector).sum()

    with_gradient = jax.jit(jax.value_and_grad(loss))
    best = minimize(lambda vector: jax.device_get(with_gradient(vector)), start, jac=True)
    derivatives = jax.jit(lambda at: (jax.hessian(loss)(at), jax.jacfwd(log_densities)(at)))
    hessian, scores = jax.device_get(derivatives(best.x))
    return float(-best.fun), float(np.linalg.norm(np.linalg.solve(hessian, scores.T)[-1]))


def _edits(method):
    x = readme_sample()
    return _clocked(lambda rows=rows: method(rows, x) for rows in ROWS)


def _experiment():
    model, truth = readme_model(ROWS[0]), START | {"rho": 0.5}

    def method(x):
        theta = model.fit(START, x).theta
        return {"rho": theta["rho"], "rho_error": model.standard_errors(theta, x)["rho"]}

    def run():
        found = tbfa.experiment(
            jax.random.key(0), {}, lambda key: model.sample(key, truth, 200), {"t": method}, 200
        )
        return float(np.mean(found.outputs("t")["rho"]))

    return _clocked([run, run])


def _anxiety():
    import pandas as pd

    frame = pd.read_csv(data.path("state_anxiety.csv"))
    answers = tbfa.io.read(frame.drop(columns=["study", "drug"]), obs="person", row="occasion")
    items, drug = answers.labels[2], frame.groupby("person")["drug"].first()
    structure = ["unstructured", {"calm": items[:10], "tense": items[10:]}]
    return _clocked([lambda: str(tbfa.invariance(answers, structure, drug))] * 2)


def _pupils(job, path):
    import pandas as pd

    frame = pd.read_csv(path)
    scores = frame[[f"x{k}" for k in range(1, 10)]]
    if job == "confirm":
        str(last := tbfa.confirm(scores, FACTORS, nu=np.inf))
    else:
        str(table := tbfa.invariance(scores, FACTORS, frame["school"], nu=np.inf))
        last = table["strict"]
    return float(last.fit.log_likelihood)


_JOBS = {
    "model": lambda: _edits(_with_model),
    "by-hand": lambda: _edits(_by_hand),
    "experiment": _experiment,
    "anxiety": _anxiety,
    "pupils": _pupils,
}


def _in_new_process(*command):
    """Return the whole CPU time of a command, and what it prints as JSON."""
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    printed = subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, json.loads(printed)


def _job(*arguments):
    return _in_new_process(sys.executable, "-m", __name__, *arguments)


def _medians(*names):
    """Run the jobs in turn. Return each one's median times of its steps, and its results."""
    runs = [[_job(name)[1] for name in names] for _ in range(RUNS)]
    seconds = np.median([[[step["seconds"] for step in job] for job in run] for run in runs], 0)
    return seconds, [[step["result"] for step in job] for job in runs[0]]


def _row(job, ours, other, theirs):
    times = {"Ours": f"{ours:.1f}", "Beside": other, "Its time": f"{theirs:.1f}"}
    return {"CPU-seconds": job, **times, "Ratio": f"{ours / theirs:.2f}"}


def edits():
    (ours, theirs), results = _medians("model", "by-hand")
    np.testing.assert_allclose(*results, rtol=1e-4)
    return [
        _row("The README's model with its errors", ours[0], "JAX and SciPy", theirs[0]),
        _row("After an edit of `build`", ours[1:].mean(), "JAX and SciPy", theirs[1:].mean()),
    ]


def experiment():
    ((cold, warm),), _ = _medians("experiment")
    job = "200 replicates of the README's model, with errors"
    return [{"CPU-seconds": job, "Cold": f"{cold:.1f}", "Warm": f"{warm:.1f}"}]


def anxiety():
    """If TBFA_PEER names a script that prints its cold and warm CPU-seconds, stand beside it."""
    data.path("state_anxiety.csv")
    (ours,), _ = _medians("anxiety")
    theirs = [np.nan, np.nan]
    if script := os.environ.get("TBFA_PEER"):
        printed = (
            subprocess.check_output([sys.executable, script], text=True) for _ in range(RUNS)
        )
        times = [re.findall(r"([\d.]+) CPU-seconds", text) for text in printed]
        theirs = np.median(np.array(times, float), 0)
    return [
        _row(f"`invariance`, state anxiety, {run}", ours[k], "A script for this model", theirs[k])
        for k, run in enumerate(("cold", "warm"))
    ]


def beside_lavaan():
    """Time whole processes on Holzinger and Swineford's pupils, with robust errors."""
    if not shutil.which("Rscript"):
        raise FileNotFoundError("R with lavaan is needed.")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = (Path(folder) / "pupils.csv").as_posix()
        export = f'write.csv(lavaan::HolzingerSwineford1939, "{path}", row.names = FALSE)'
        subprocess.run(["Rscript", "-e", export], check=True)
        for job, calls in _IN_LAVAAN.items():
            script = f'{_LAVAAN % path}{calls}\ncat(sprintf("%.6f", logLik(last)))'
            runs = [
                [_job("pupils", job, path), _in_new_process("Rscript", "-e", script)]
                for _ in range(RUNS)
            ]
            (ours, our_maximum), (theirs, their_maximum) = np.median(runs, 0)
            np.testing.assert_allclose(our_maximum, their_maximum, atol=1e-3, rtol=0)
            rows.append(_row(f"`{job}`, nine tests of 301 pupils", ours, "lavaan", theirs))
    return rows


CASES = {
    "model-edits": edits,
    "model-experiment": experiment,
    "invariance-wait": anxiety,
    "beside-lavaan": beside_lavaan,
}

if __name__ == "__main__":
    print(json.dumps(_JOBS[sys.argv[1]](*sys.argv[2:])))
