"""The tests of invariance: their level and power under heavy tails, and the wait on real data."""

import functools

import jax
import numpy as np
import scipy

import tbfa_jax as tbfa
from benchmarks import data
from benchmarks.measuring import timed
from tbfa_jax.data.alignment import as_labelled
from tbfa_jax.estimation.structures.fitting import Grouped, StructureModel
from tbfa_jax.estimation.structures.stated import read_structure
from tbfa_jax.inference.fit_tests.indices import Maximum, difference
from tbfa_jax.runtime.threads import in_threads

REPLICATES, SIZE, NU, LEVEL = 400, 200, 5.0, 0.05
STRUCTURE = ["ar1", {"f": range(6), "g": range(6, 12)}]
GROUPS = np.repeat(np.arange(2, dtype=np.int32), SIZE)
LOADINGS = np.kron(np.eye(2), np.linspace(0.6, 1.1, 6)[:, None])
# What the third item of the second group has more. Its deviation is about 1.1.
OF_LOADING, OF_INTERCEPT = 0.25, 0.3


def _law(group, loadings):
    """The groups differ in the factors' scatter and means, which every level allows."""
    factors = np.array([[1, 0.4], [0.4, 1]]) * (1.3 if group else 1)
    items = tbfa.Mode(loadings @ np.linalg.cholesky(factors), np.full(12, 0.5))
    occasions = tbfa.Mode.from_scatter(scipy.linalg.toeplitz(0.5 ** np.arange(3)))
    mean = group * np.outer([0.1, 0.2, 0.3], LOADINGS.sum(1))
    return tbfa.Params(mean, (occasions, items), NU)


def _sample(number, loading=0.0, intercept=0.0):
    keys, third = jax.random.split(jax.random.key(number)), np.arange(12) == 2
    second = _law(1, LOADINGS + loading * np.outer(third, [1, 0]))
    parts = [
        tbfa.sample(k, law, SIZE) for k, law in zip(keys, (_law(0, LOADINGS), second), strict=True)
    ]
    return np.concatenate([parts[0], np.asarray(parts[1]) + intercept * third])


@functools.cache
def _structure():
    return read_structure(STRUCTURE, as_labelled(_sample(0)), None, None)


def _maximum(x, level, nu):
    model = StructureModel(_structure(), level, nu, Grouped(x, GROUPS, None, None))
    fit = model.fit()
    value = float(fit.log_likelihood) if fit.converged else np.nan
    return Maximum(value, model.ties.size, float(model.trace(fit.theta)))


def _tests(nu, number):
    """As `invariance` makes them, without the fits that only its indices need."""
    true, other = _sample(number), _sample(number, loading=OF_LOADING)
    configural, metric, scalar = (
        _maximum(true, own, nu) for own in ("configural", "metric", "scalar")
    )
    # A shift of one group's intercept leaves the metric maximum as it is.
    shifted = _maximum(_sample(number, intercept=OF_INTERCEPT), "scalar", nu)
    pairs = (
        (metric, configural),
        (scalar, metric),
        (_maximum(other, "metric", nu), _maximum(other, "configural", nu)),
        (shifted, metric),
    )
    tests = [difference(*pair) for pair in pairs]
    return [[own.pvalue for own in tests], [own._replace(scaling=1.0).pvalue for own in tests]]


def rates():
    rows, names = (
        [],
        ("Metric, true", "Scalar, true", "One loading differs", "One intercept differs"),
    )
    for law, nu in (("t", None), ("Gaussian", np.inf)):
        first = _tests(nu, 0)
        public = tbfa.invariance(_sample(0), STRUCTURE, GROUPS, nu=nu).to_frame()["p-value"]
        np.testing.assert_allclose(public[["metric", "scalar"]], first[0][:2], rtol=1e-6)
        rest = in_threads(functools.partial(_tests, nu), range(1, REPLICATES), True)
        for kind, pvalues in zip(
            ("scaled", "unscaled"), np.swapaxes([first, *rest], 0, 1), strict=True
        ):
            shares = (f"{share:.1%}" for share in (pvalues < LEVEL).mean(0))
            failed = int(np.isnan(pvalues).any(1).sum())
            rows.append(
                {"Fit": f"{law}, {kind}", **dict(zip(names, shares, strict=True)), "Failed": failed}
            )
    return rows


def wait():
    import pandas as pd

    frame = pd.read_csv(data.path("state_anxiety.csv"))
    answers = tbfa.io.read(frame.drop(columns=["study", "drug"]), obs="person", row="occasion")
    items, drug = answers.labels[2], frame.groupby("person")["drug"].first()
    structure = ["unstructured", {"calm": items[:10], "tense": items[10:]}]
    seconds, _ = timed(lambda: str(tbfa.invariance(answers, structure, drug)))
    return [{"`invariance`, cold": "State anxiety, all persons", "Time": f"{seconds:.0f} s"}]


CASES = {"invariance-rates": rates, "invariance-wait": wait}
