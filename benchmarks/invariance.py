"""The tests of invariance: their level and power under heavy tails."""

import functools

import jax
import numpy as np
import scipy

import tbfa_jax as tbfa
from tbfa_jax.data.alignment import as_labelled
from tbfa_jax.estimation.structures.fitting import Grouped, StructureModel
from tbfa_jax.estimation.structures.stated import read_structure
from tbfa_jax.inference.fit_tests.indices import Maximum, difference
from tbfa_jax.runtime.threads import in_threads

REPLICATES, FOR_POWER, SIZE, NU, LEVEL = 400, 100, 200, 5.0, 0.05
NAMES = ("Metric, true", "Scalar, true", "One loading differs", "One intercept differs")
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
    """As `invariance` makes the tests, without the fits that only its indices need."""
    x = _sample(number)
    configural, metric, scalar = (
        _maximum(x, own, nu) for own in ("configural", "metric", "scalar")
    )
    tests = [difference(metric, configural), difference(scalar, metric)]
    if number < FOR_POWER:
        other = _sample(number, loading=OF_LOADING)
        tests.append(difference(_maximum(other, "metric", nu), _maximum(other, "configural", nu)))
        # A shift of one group's intercept leaves the metric maximum as it is.
        shifted = _maximum(_sample(number, intercept=OF_INTERCEPT), "scalar", nu)
        tests.append(difference(shifted, metric))
    return dict(zip(NAMES, tests, strict=False))


def rates():
    rows = []
    for law, nu in (("t", None), ("Gaussian", np.inf)):
        found = list(in_threads(functools.partial(_tests, nu), range(REPLICATES), True))
        public = tbfa.invariance(_sample(0), STRUCTURE, GROUPS, nu=nu).to_frame()["p-value"]
        ours = [found[0][name].pvalue for name in NAMES[:2]]
        np.testing.assert_allclose(public[["metric", "scalar"]], ours, rtol=1e-6)
        for kind, change in (("scaled", {}), ("unscaled", {"scaling": 1.0})):
            pvalues = {
                name: np.array(
                    [own[name]._replace(**change).pvalue for own in found if name in own]
                )
                for name in NAMES
            }
            shares = {name: f"{(own < LEVEL).mean():.1%}" for name, own in pvalues.items()}
            failed = int(sum(np.isnan(own).sum() for own in pvalues.values()))
            rows.append({"Fit": f"{law}, {kind}", **shares, "Failed": failed})
    return rows


CASES = {"invariance-rates": rates}
