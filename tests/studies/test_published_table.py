"""`Experiment.table`, on a design whose every measure has a closed form."""

import functools
import re

import jax
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa


def z_test(x, claimed_error):
    pvalue = 2 * jax.scipy.stats.norm.sf(abs(x.mean()) / claimed_error)
    return {"mean": x.mean(), "mean_error": claimed_error + 0 * x[0], "pvalue": pvalue}


@functools.cache
def study():
    methods = {"honest": lambda x: z_test(x, 0.25), "50%_bold": lambda x: z_test(x, 0.125)}

    def generate(key, shift):
        return shift + jax.random.normal(key, (16,))

    return tbfa.experiment(0, {"shift": [0.0, 0.5]}, generate, methods, 2000)


def test_width_and_coverage_stand_side_by_side(tmp_path):
    table = study().table(["coverage", "width"], {"mean": "shift"})
    frame = table.to_frame()
    assert list(frame["shift"]) == [0, 0.5]
    np.testing.assert_allclose(frame["width: honest"], 0.5 * stats.norm.ppf(0.975))
    np.testing.assert_allclose(frame["coverage: 50%_bold"], 2 * stats.norm.cdf(0.98) - 1, atol=0.03)
    assert re.search(r"0\.9\d\d ± 0\.005 +0\.\d\d ± 0\.01 ", repr(table))
    (file,) = table.export(tmp_path / "table.tex")
    assert r"50\%\_bold" in file.read_text() and r"\pm" in file.read_text()
    across = study().table("bias", {"mean": "shift"}, columns="shift").to_frame()
    assert list(across["method"]) == ["honest", "50%_bold"] and "shift 0.5" in across


def test_adjusted_power_takes_away_what_a_wrong_size_gave():
    frame = study().table(["rejection", "adjusted power"], null={"shift": 0.0}).to_frame()
    assert frame["rejection: 50%_bold"][1] > frame["rejection: honest"][1] + 0.25
    for method in study().methods:
        size, power = frame[f"adjusted power: {method}"]
        error = frame[f"adjusted power: {method} Monte Carlo error"][1]
        assert size == pytest.approx(0.05) and 0.011 < error < 0.03
        assert abs(power - stats.norm.cdf(2 - 1.96)) < 3 * error


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        ("bias", {}, "what is known of the truth"),
        ("adjusted power", {}, "null's conditions"),
        ("adjusted power", {"null": {"shift": 1.0}}, "no null cell"),
        ("mean", {"columns": "n"}, "columns"),
    ],
)
def test_a_table_that_cannot_be_made_says_why(measure, options, message):
    with pytest.raises(ValueError, match=message):
        study().table(measure, **options)
