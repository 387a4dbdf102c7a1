"""An experiment gives what ordinary calls of its generator and methods would give."""

import pickle
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tbfa_jax as tbfa
from tests.helpers import RANKS, TRUTH, approx, close

KEY = jax.random.key(0)
MEAN = tbfa.Model.from_density(lambda mean, y: norm.logpdf(y, mean))


def normal(key):
    return jax.random.normal(key, (9,))


def samples(count):
    return np.stack([normal(jax.random.fold_in(KEY, k)) for k in range(count)])


def fails_if_positive(x):
    return {"mean": MEAN.fit(0.0, jnp.where(x[0] > 0, jnp.inf, x)).theta, "first": x[0]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method")
def test_failed_fits_count_under_any_transform():
    jitted = jax.jit(fails_if_positive)
    jitted(samples(1)[0])  # JAX now answers from its cache
    methods = {
        "plain": fails_if_positive,
        "jit": jitted,
        "vmap": lambda x: jax.vmap(jitted)(x[None]),
        "scan": lambda x: jax.lax.map(jitted, x[None]),
        "helper on the host": lambda x: jitted(np.asarray(x)),
    }
    frame = tbfa.experiment(KEY, {}, normal, methods, 8).to_frame()
    expected = np.where(samples(8)[:, 0] > 0, "INVALID_INPUT", "")
    for name, rows in frame.groupby("method"):
        assert rows["failure"].tolist() == expected.tolist(), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method")
def test_a_jitted_fit_of_ten_observations_fails_as_often():
    def tails(x):
        return {"nu": tbfa.fit(x, RANKS).params.nu}

    methods = {"plain": tails, "jit": jax.jit(tails)}
    study = tbfa.experiment(KEY, {}, lambda key: tbfa.sample(key, TRUTH, 10), methods, 40)
    plain, jitted = (rows["failure"].tolist() for _, rows in study.to_frame().groupby("method"))
    assert plain == jitted and plain.count("DEGENERATE") > 4


@pytest.mark.parametrize("convert", [jnp.asarray, np.asarray])
def test_a_negative_status_is_a_failure(convert):
    def method(x):
        return {"mean": x.mean(), "status": convert(jnp.stack([0, jnp.where(x[0] > 0, -1, 0)]))}

    with pytest.warns(RuntimeWarning, match="status -1"):
        frame = tbfa.experiment(KEY, {}, normal, {"m": method}, 8).to_frame()
    assert (frame["failure"] != "").tolist() == (samples(8)[:, 0] > 0).tolist()


def test_a_fallback_is_not_taken_for_the_trace():
    def method(x):
        try:
            return np.median(np.asarray(x))
        except Exception:
            return x.mean()

    (values,) = tbfa.experiment(KEY, {}, normal, {"m": method}, 8).outputs("m").values()
    close(values, np.median(samples(8), 1), 1e-12)


def test_a_method_may_read_a_clock_and_still_resume(tmp_path):
    def method(x):
        return {"clock": time.perf_counter_ns() % 10**12, "total": x.at[0].set(0).sum()}

    for count in (4, 8):
        study = tbfa.experiment(KEY, {}, normal, {"m": method}, count, checkpoint=tmp_path / "c")
    assert len(set(study.outputs("m")["clock"])) == 8
    close(study.outputs("m")["total"], samples(8)[:, 1:].sum(1), 1e-12)


def test_numpys_noise_is_fresh_in_an_experiment_and_refused_in_a_study():
    rng = np.random.default_rng(0)

    def generate(key):
        return 0.2 * jax.random.normal(key) + rng.normal()

    study = tbfa.experiment(KEY, {}, generate, {"m": lambda x: {"x": x}}, 200)
    assert study.outputs("m")["x"].std() == approx(1.02, abs=0.15)
    with pytest.raises(ValueError, match="NumPy's random numbers"):
        tbfa.monte_carlo(
            KEY,
            TRUTH,
            50,
            2,
            generate=lambda key, truth, n: generate(key) + tbfa.sample(key, truth, n),
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "hide", [lambda value, x: value + 5000, lambda value, x: jnp.where(x[0] > 0.5, 1e8, value)]
)
def test_a_checkpoint_refuses_a_change_beside_large_values(hide, dtype, tmp_path):
    def run(centre):
        methods = {"m": lambda x: {"centre": hide(centre(x), x).astype(dtype)}}
        return tbfa.experiment(KEY, {}, normal, methods, 20, checkpoint=tmp_path / "c")

    run(jnp.mean), run(jnp.mean)
    with pytest.raises(ValueError, match="the method 'm' gave other results"):
        run(jnp.median)


def test_a_truth_gets_the_conditions_as_the_generator_did(tmp_path):
    design = {
        "pair": [(1, 2)],
        "none": [None],
        "vector": {"ramp": np.arange(3.0)},
        "law": {"flat": lambda key: jax.random.uniform(key)},
    }

    def truth(pair, none, vector, law):
        return pair[1] + vector[2] + (none is None) + (law == "flat")

    study = tbfa.experiment(42, design, lambda key, law, **_: law(key), {"m": jnp.sum}, 3)
    (values,) = study.outputs("m").values()
    assert values[1] == jax.random.uniform(jax.random.fold_in(jax.random.key(42), 1))
    tbfa.save(tmp_path / "kept", study)
    stored = tbfa.load(tmp_path / "kept"), pickle.loads(pickle.dumps(study))
    for result, expected in zip((study, *stored), (5, 6, 6), strict=True):
        bias = result.summary(truth).to_frames()["estimates"]["bias"].item()
        assert bias == approx(values.mean() - expected)


def test_pairs_are_shown_and_can_be_parted_and_effort_gets_a_mean():
    def method(x):
        return {
            **{"forecast": x[0], "forecast_error": abs(x[0] - x[1])},
            **{"level": x[0], "level_error": x[0] - x[1]},
            "n_iter": (x > 0).sum(),
        }

    study = tbfa.experiment(KEY, {}, normal, {"m": method}, 30)
    paired = study.summary({"forecast": 0})
    assert "forecast_error is the standard error of forecast" in " ".join(paired.notes)
    assert "level_error" not in " ".join(paired.notes)
    apart = study.summary({"forecast": 0}, separate=["forecast_error"]).to_frames()
    table = apart["estimates"].set_index("output")
    assert "coverage" not in table and len(table) == 5 and not len(apart.get("choices", ()))
    assert table["mean"]["n_iter"] == approx((samples(30) > 0).sum(1).mean())


def test_every_part_of_a_wide_table_repeats_its_keys(tmp_path):
    def method(x):
        return {"a": x.mean(), "a_error": x.std() / 3}

    study = tbfa.experiment(
        KEY, {"size": [7.0]}, lambda key, size: normal(key), {"mine": method}, 5
    )
    parts = study.export(tmp_path / "t.tex", {"a": 0})[0].read_text("utf-8").split(r"\begin{table}")
    assert len(parts) > 2 and all("a & $7$ & mine & " in part for part in parts[1:])
