"""The tests of `invariance` and `confirm`: level and power, with heavy tails or short scales."""

import functools
import warnings

import jax
import numpy as np
import scipy

import tbfa_jax as tbfa
from tbfa_jax.confirmatory import restrictions
from tbfa_jax.confirmatory.indices import Difference
from tbfa_jax.confirmatory.structure_model import Grouped, StructureModel
from tbfa_jax.data.labelled import as_labelled
from tbfa_jax.model.stated import read_structure
from tbfa_jax.runtime.threads import one_blas_thread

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


def _fitted(x, level, nu):
    model = StructureModel(_structure(), level, nu, Grouped(x, GROUPS, None, None))
    return model, model.fit()


def _test(smaller, larger):
    (null, of_null), (alternative, of_alternative) = smaller, larger
    gain = of_alternative.log_likelihood - of_null.log_likelihood
    statistic = 2 * gain if of_null.converged and of_alternative.converged else np.nan
    df = alternative.ties.size - null.ties.size
    return Difference(float(statistic), df, *restrictions.scaling(null, of_null.theta, alternative))


def _tests(nu, number):
    """Make the tests as `invariance` does, without the fits that only its indices need."""
    x = _sample(number)
    configural, metric, scalar = (_fitted(x, k, nu) for k in ("configural", "metric", "scalar"))
    tests = [_test(metric, configural), _test(scalar, metric)]
    if number < FOR_POWER:
        other, shifted = _sample(number, OF_LOADING), _sample(number, intercept=OF_INTERCEPT)
        tests.append(_test(_fitted(other, "metric", nu), _fitted(other, "configural", nu)))
        tests.append(_test(_fitted(shifted, "scalar", nu), _fitted(shifted, "metric", nu)))
    return dict(zip(NAMES, tests, strict=False))


def rates():
    rows = []
    for law, nu in (("t", None), ("Gaussian", np.inf)):
        with one_blas_thread():
            found = [_tests(nu, number) for number in range(REPLICATES)]
        public = tbfa.invariance(_sample(0), STRUCTURE, GROUPS, nu=nu).to_frame()["p-value"]
        ours = [found[0][name].pvalue for name in NAMES[:2]]
        np.testing.assert_allclose(public[["metric", "scalar"]], ours, rtol=1e-6)
        for kind, change in (("scaled", {}), ("unscaled", {"scaling": 1.0, "adjusted_df": None})):
            pvalues = {
                name: np.array(
                    [tests[name]._replace(**change).pvalue for tests in found if name in tests]
                )
                for name in NAMES
            }
            shares = {name: f"{(p < LEVEL).mean():.1%}" for name, p in pvalues.items()}
            failed = int(sum(np.isnan(p).sum() for p in pvalues.values()))
            rows.append({"Fit": f"{law}, {kind}", **shares, "Failed": failed})
    return rows


def _short_scale(name, cuts, size):
    """Two factors of four items each. Items that are alike keep the structure when they are cut."""
    loadings = np.kron(np.eye(2), np.full((4, 1), 0.75))
    latent = loadings @ [[1, 0.4], [0.4, 1]] @ loadings.T
    np.fill_diagonal(latent, 1)
    structure, indices, held = {"f": range(4), "g": range(4, 8)}, [], 0
    for number in range(REPLICATES):
        normal = np.random.default_rng(number).multivariate_normal(np.zeros(8), latent, size)
        with warnings.catch_warnings(action="ignore"):
            found = tbfa.confirm(np.digitize(normal, cuts), structure)
        indices.append(found.indices)
        held += "ν is held" in " ".join(found.summary().notes)
    scaled = np.array([fit.pvalue for fit in indices])
    plain = np.array([scipy.stats.chi2.sf(fit.chi_square, fit.df) for fit in indices])
    return {
        "Four-point items": f"{name}, N = {size}",
        "ν held at ∞": held,
        "The default rejects": f"{(scaled < LEVEL).mean():.1%}",
        "Unscaled": f"{(plain < LEVEL).mean():.1%}",
        "No test": int(np.isnan(scaled).sum()),
    }


def short_scales():
    strong, mild = [0.6, 1.2, 1.8], [0.0, 0.8, 1.5]
    designs = [("73% in the lowest", strong, 300), ("73% in the lowest", strong, 1000)]
    return [_short_scale(*design) for design in (*designs, ("50% in the lowest", mild, 300))]


CASES = {"invariance-rates": rates, "confirm-rates": short_scales}
