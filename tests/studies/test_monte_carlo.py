import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tests.helpers import RANKS, TRUTH, B, approx, close, run_python, with_holes

KEY = jax.random.key(0)


def study(replicates, key=KEY, **options):
    return tbfa.monte_carlo(key, TRUTH, 200, replicates, **{"batch_size": 20, **options})


@pytest.mark.slow
def test_a_replicate_depends_only_on_the_key_and_its_number():
    whole, few = study(45), study(7, batch_size=3)
    close(jax.tree.map(lambda a: a[:7], whole[1:5]), few[1:5], 1e-10)
    alone = tbfa.fit(tbfa.sample(jax.random.fold_in(KEY, 43), TRUTH, 200), RANKS).params
    close(jax.tree.map(lambda a: a[43], whole.estimates), alone, 1e-8)
    close(whole.standard_errors.nu[43], tbfa.standard_errors(alone, 200).nu, 1e-8)


@pytest.mark.slow
def test_summary_equals_its_definitions():
    result = pickle.loads(pickle.dumps(study(200)))
    summary, nu, error = result.summary(0.9), result.estimates.nu, result.standard_errors.nu
    covered = np.abs(np.log(nu / 4)) < stats.norm.ppf(0.95) * error / nu
    expected = {
        "bias": nu.mean() - 4,
        "bias_error": stats.sem(nu),
        "rmse": np.sqrt(np.mean((nu - 4) ** 2)),
        "spread": nu.std(ddof=1),
        "mean_standard_error": error.mean(),
        "coverage": covered.mean(),
        "coverage_error": stats.sem(covered, ddof=0),
    }
    for name, value in expected.items():
        assert summary[name][-1] == approx(value, rel=1e-9), name
    assert summary["coverage"].mean() == approx(0.9, abs=0.03)
    assert np.median(summary["mean_standard_error"] / summary["spread"]) == approx(1, abs=0.05)
    assert "200 CONVERGED" in str(summary) and summary.names[-1] == "nu"


def sometimes_broken(key, params, n):
    x = tbfa.sample(key, params, n)
    return jnp.where(x[0, 0, 0] > params.mean[0, 0], jnp.inf, x)


def first_cell(result, x):
    return {"cell": x[0, 0, 0], "bic": result.bic}


@pytest.mark.slow
def test_own_functions_and_failures_are_shown(tmp_path):
    options = {"generate": sometimes_broken, "statistic": first_cell, "errors": None}
    with pytest.warns(RuntimeWarning, match="of 20 replicates did not converge .* INVALID_INPUT"):
        result = study(20, ranks=(1, 1), nu=5.0, checkpoint=tmp_path / "own.npz", **options)
    broken = np.isinf(result.statistics["cell"])
    assert ((result.status == tbfa.Status.INVALID_INPUT) == broken).all()
    summary = result.summary()
    assert summary.counts == {"CONVERGED": (~broken).sum(), "INVALID_INPUT": broken.sum()}
    # The mean has a true value, and a model of other ranks has none for its loadings.
    assert np.isfinite(summary["bias"][:30]).all() and np.isnan(summary["bias"][30:]).all()
    assert "nu" not in summary.names


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(tmp_path, capsys):
    path = tmp_path / "study.npz"
    script = f"""
import os, jax, tbfa_jax as tbfa
from tbfa_jax.runtime.progress import Progress
from tests.helpers import TRUTH
Progress.update = lambda self, done: os.kill(os.getpid(), 9)
tbfa.monte_carlo(jax.random.key(0), TRUTH, 200, 100, batch_size=20, checkpoint={str(path)!r})
"""
    assert run_python(script, check=False).returncode == -9
    assert 0 < len(np.load(path)["field_0"]) < 100
    close(study(100, checkpoint=path, progress=True)[1:5], study(100)[1:5], 1e-12)
    assert "100/100 replicates" in capsys.readouterr().err
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="another study: its key"):
        study(100, jax.random.key(1), checkpoint=path)
    assert path.read_bytes() == saved and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_is_read_and_tells_generators_apart(tmp_path):
    path = tmp_path / "study.npz"
    study(40, checkpoint=path)
    arrays = dict(np.load(path))
    arrays["field_0"][30] = 123.0
    np.savez(path, **arrays)
    assert (study(60, checkpoint=path).estimates.mean[30] == 123).all()
    arrays["field_0"][3] += 1  # as if another generator had made it
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="another study: its generator"):
        study(60, checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "x"), [("case", B), ("parametric", with_holes(B, 0.01))])
def test_bootstrap_spread_matches_the_information(kind, x):
    params = tbfa.fit(x, RANKS).params
    result = tbfa.bootstrap(KEY, params, x, 150, kind=kind)
    ratio = result.summary()["spread"] / tbfa.to_vector(tbfa.standard_errors(params, 200))
    assert np.median(ratio) == approx(1, abs=0.1)
    low, high = result.intervals()
    assert ((low.mean < params.mean) & (params.mean < high.mean)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": -1}, "nu must"),
        ({"errors": "robust"}, "errors must"),
        ({"mesh": 2}, "Mesh"),
        ({"ranks": (4, 1)}, "limit 3"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        study(5, **options)


@pytest.mark.slow
def test_a_loop_over_what_the_generator_closes_over_gives_each_cells_own_result():
    def generate(key, params, n):
        return tbfa.sample(key, params, n) + shift

    means = []
    for shift in (0.0, 5.0):  # noqa: B007
        means.append(study(20, generate=generate, errors=None).estimates.mean)
    close(means[1], means[0] + 5, 1e-6)
    with pytest.warns(RuntimeWarning, match="identical"):
        study(2, generate=lambda *_: B, errors=None)


@pytest.mark.slow
@pytest.mark.parametrize("order", [range(9), [8, 0, 1, 3, 6, 2, 4, 5, 7]])
def test_three_factors_with_three_variables_each(order):
    loadings = np.kron(np.eye(3), np.array([[0.8], [0.7], [0.6]]))[list(order)]
    truth = tbfa.Params(np.zeros(9), (tbfa.Mode(loadings, 1 - (loadings**2).sum(1)),), 5.0)
    summary = tbfa.monte_carlo(KEY, truth, 1000, 200).summary()
    assert len(summary.names) == 9 + 24 + 9 + 1
    assert np.abs(summary["bias"][:-1]).max() < 0.02
    assert summary["coverage"].min() > 0.89 and summary["coverage"].mean() == approx(0.95, abs=0.01)


def test_fits_with_nu_at_its_bound_are_counted():
    result = study(20)
    nu = np.where(np.arange(20) < 2, 1e8, result.estimates.nu)
    summary = result._replace(estimates=result.estimates._replace(nu=nu)).summary()
    assert summary["n_at_bound"][-1] == 2 and summary["median"][-1] == np.median(nu)
    assert np.isnan(summary["bias"][-1]) and np.isfinite(summary["bias"][:-1]).all()
    assert "at a bound in 2 fits" in str(summary)
