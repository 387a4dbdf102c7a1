"""A covariate's codes, levels and missing values, in Python and in the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tbfa_jax as tbfa
from tbfa_jax.cli.main import main
from tbfa_jax.data.design import as_design
from tbfa_jax.data.keys import counted
from tests.helpers import RANKS, B, approx, close

FILES = Path(__file__).parents[1] / "files"
WIDE = ["--obs", "id", "--shape", "6,4", "--ranks", "2,1"]


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """Runs `tbfa fit`, and gives its analysis, or its error."""

    def run(file, *flags):
        saved = tmp_path / "saved.npz"
        monkeypatch.setattr("tbfa_jax.cli.commands.as_json", lambda *_: json.dumps({}))
        code = main(["fit", str(FILES / file), *flags, "--json", "--save-analysis", str(saved)])
        return capsys.readouterr().err if code == 2 else tbfa.load(saved)

    return run


@pytest.mark.slow
def test_a_code_in_a_covariate_is_warned_of_and_the_advice_works(command):
    frame = pd.read_csv(FILES / "age999.csv", index_col="id")
    data = tbfa.io.read(frame.drop(columns="age"), shape=(6, 4))
    code = "-999 occurs .* in the covariate 'age'"
    with pytest.warns(RuntimeWarning, match=code):
        tbfa.analyze(data, RANKS, covariates=frame[["age"]])
    with pytest.warns(RuntimeWarning, match=code):
        tbfa.fit_regression(data, frame["age"], RANKS, names=["age"])
    ages = frame[["age"]].replace(-999, np.nan)
    with pytest.raises(ValueError, match="missing_covariates='drop'"):
        tbfa.analyze(data, RANKS, covariates=ages)
    with pytest.warns(RuntimeWarning, match="Dropped .* of 120 observations"):
        analysis = tbfa.analyze(data, RANKS, covariates=ages, missing_covariates="drop")
    assert analysis.slopes.mean() == approx(0.1, abs=0.02) and "Dropped" in analysis.notes[0]
    assert analysis.data.labels[0] == tuple(map(str, ages.dropna().index))

    flags = ["age999.csv", *WIDE, "--covariate", "age"]
    assert sum("-999" in note for note in command(*flags).notes) == 1
    assert "--missing-covariates drop" in command(*flags, "--missing=-999")
    dropped = command(*flags, "--missing=-999", "--missing-covariates", "drop")
    close(dropped.slopes, analysis.slopes, 1e-9)


def test_dropping_is_deleting():
    group = np.array(["a", "b"] * 100, object)
    group[:2], weights = ["lone", None], np.r_[np.nan, np.nan, np.arange(198) % 3 + 1]
    about = {"group": group, "age": np.r_[np.nan, np.arange(199) % 7]}
    with pytest.warns(RuntimeWarning, match=r"Dropped 2 of 200 .*\('group', 'age'\): '0', '1'"):
        dropped = tbfa.analyze(
            B, RANKS, covariates=about, weights=weights, missing_covariates="drop"
        )
    rest = {name: column[2:] for name, column in about.items()}
    deleted = tbfa.analyze(B[2:], RANKS, covariates=rest, weights=weights[2:])
    close(dropped.slopes, deleted.slopes, 1e-12)
    assert dropped.design.names == ("group: b", "age") and dropped.data.labels[0][0] == "2"


def test_factors_keep_their_order_as_in_lm(command):
    flags = ["--obs", "id", "--ranks", "1", "--nu", "inf", "--covariate", "dose"]
    analysis = command("factors.rds", *flags, "--covariate", "site")
    assert analysis.design.names == ("dose: low", "dose: high", "site: 2", "site: 10")
    assert analysis.slopes[:, 0] == pytest.approx([0.399, -0.2915, -0.4607, 0.0773], abs=1e-4)


@pytest.mark.parametrize(
    ("file", "flag", "name", "levels"),
    [
        ("arm.sav", "--covariate", "arm", ("Placebo", "Low", "High")),
        ("arm.sav", "--category", "arm", ("Placebo", "Low", "High")),
        ("dose.csv", "--category", "dose", ("5", "10", "20")),
        ("none.csv", "--covariate", "therapy", ("Drug", "None", "Talk")),
    ],
)
def test_levels_in_the_command(command, file, flag, name, levels):
    assert command(file, *WIDE, flag, name).design.levels == {name: levels}


def test_levels_in_python():
    ordered = pa.DictionaryArray.from_arrays([1, 0, 1, 0], ["low", "high"], ordered=True)
    columns = {"a": ["10 mg", "5 mg"] * 2, "b": ["0.25", "0.5"] * 2, "c": ordered}
    assert as_design(columns, counted(4)).names == ("a: 10 mg", "b: 0.5", "c: high")
    for values, said in (
        (["Drug", "drug ", "Talk", "Talk"], "taken to differ"),
        (["a", "NA", "a", "NA"], "'NA' is taken as a level"),
        ([3, 7, 9, 3], "looks like a code"),
    ):
        with pytest.warns(RuntimeWarning, match=said):
            as_design({"site_id": values}, counted(4))
    with pytest.raises(ValueError, match="keep_default_na=False"):
        as_design(pd.read_csv(FILES / "none.csv")["therapy"], counted(120))
    kept = pd.read_csv(FILES / "none.csv", keep_default_na=False)["therapy"]
    assert as_design(kept, counted(120)).names == ("therapy: None", "therapy: Talk")


def test_times_are_no_categories(command, tmp_path):
    days = pd.date_range("2020-01-01", periods=20).repeat(6)
    for times in (days, days.date, days.tz_localize("UTC"), days.to_period("D"), days - days[0]):
        with pytest.raises(ValueError, match="Make it a number"):
            as_design({"day": times}, counted(120))
    pd.read_csv(FILES / "dose.csv").assign(dose=days).to_csv(tmp_path / "days.csv", index=False)
    assert "holds dates" in command(tmp_path / "days.csv", *WIDE, "--covariate", "dose")


@pytest.mark.slow
def test_the_na_of_r_leaves_no_note():
    values = B[:, 0].copy()
    values.view(np.uint64)[3, 1] = 0x7FF00000000007A2  # a signalling NaN, as rdata hands it on
    for data in (pd.DataFrame(values), pd.DataFrame(values).to_xarray().to_dataarray().T, values):
        analysis = tbfa.analyze(data, 1)
        assert not analysis.notes and np.isnan(analysis.data.values[3, 1])
