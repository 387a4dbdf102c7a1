import json
import re
import sys

import numpy as np
import pandas as pd
import pytest

import tbfa_jax as tbfa
from tbfa_jax.cli.demo import Demo
from tbfa_jax.cli.main import main
from tests.helpers import B, approx, close, data_file, fit_of_b, run


@pytest.fixture
def file(tmp_path):
    np.savetxt(tmp_path / "b.csv", B.reshape(200, 30), delimiter=",")
    return str(tmp_path / "b.csv")


def test_fit_prints_json_and_writes_its_files(file, tmp_path, capsys):
    outputs = ["--save", str(tmp_path / "fit.npz"), "--plot", str(tmp_path / "fit.svg")]
    assert main(["fit", file, "--shape", "6,5", "--json", *outputs]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["status"], printed["ranks"]) == ("CONVERGED", [2, 1])
    assert printed["log_likelihood"] == approx(fit_of_b().log_likelihood, abs=1e-4)
    saved = tbfa.load(tmp_path / "fit.npz")
    assert type(saved) is tbfa.Fit and saved.bic == approx(printed["bic"], rel=1e-14)
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    assert main(["fit", file, "--shape", "6,5", "--ranks", "2,1", "--nu", "inf", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nu"] == "inf"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--shape", "6,5", "--ranks", "5,1"], "limit 3"),
        (["--shape", "6,6"], "needs 36 values"),
        (["--nu", "-1"], "nu must be"),
        (["--save", "FILE"], "overwritten"),
        (["--plot", "figure.txt"], "image format"),
    ],
)
def test_bad_input_gets_one_line(file, arguments, message, capsys):
    assert main(["fit", file, *(file if a == "FILE" else a for a in arguments)]) == 2
    output, error = capsys.readouterr()
    assert not output and message in error and error.count("\n") == 1


def test_help_does_not_import_jax():
    done = run([sys.executable, "-X", "importtime", "-m", "tbfa_jax", "fit", "--help"])
    assert "--ranks" in done.stdout and not re.search(r"\| +(jax|numpy)$", done.stderr, re.M)


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.svg")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert all(part in text for part in ("FcR2A", "20 lags", "reject its tails and independence"))
    rows = re.findall(r"(?:model|paper's|factors) (?:inf|[\d.]+) \d+ (\d+) (0\.\d+)", text)
    (_, paper, extended) = rows = np.array(rows, float)
    assert (np.diff(rows[:, 0]) < 0).all() and paper[1] > 0.3 and extended[1] < 0.05
    assert "With joint factors: gap" in (tmp_path / "demo.svg").read_text()
    assert main(["demo", "--full"]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("-24816.4", "against control", "separability"))


def test_the_demos_notes_follow_its_results():
    analysis = tbfa.analyze(B, (2, 1))
    assert "reject" not in str(Demo(analysis, analysis, analysis).summary())


@pytest.mark.slow
def test_sonnblick_as_it_is(capsys):
    path = str(data_file("sonnblick.csv"))
    assert main(["fit", path, "--obs", "year", "--row", "month", "--ranks", "2,2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["shape"], printed["n_missing"]) == ([136, 12, 5], 101)


@pytest.mark.slow
def test_frenchs_factor_file_gives_a_covariate(tmp_path, capsys):
    files = [data_file(name) for name in ("25_Portfolios_5x5.CSV", "F-F_Research_Data_Factors.CSV")]
    portfolios, factors = map(tbfa.io.read_french, files)
    market = pd.Series(factors.sel(variable="Mkt-RF"), factors.labels[0], name="Mkt-RF")
    expected = tbfa.analyze(portfolios, (1, 1), covariates=market)
    command = ["fit", str(files[0]), "--ranks=1,1", "--covariate=Mkt-RF", "--errors=expected"]
    assert main([*command, f"--about={files[1]}", "--json"]) == 0
    slopes = json.loads(capsys.readouterr().out)["estimates"]["coefficients"]["estimate"]
    close(np.array(slopes), expected.coefficients.values, 1e-6)
    (tmp_path / "ragged.csv").write_text("date,Mkt-RF\n192607,1\n192608,1,2,3\n")
    assert main([*command, f"--about={tmp_path / 'ragged.csv'}"]) == 2
    assert "ragged.csv: Line 3" in capsys.readouterr().err


@pytest.mark.slow
def test_columns_become_covariates_and_clusters(tmp_path, capsys):
    rng, weeks = np.random.default_rng(0), [f"w{n}" for n in range(200)]
    about = pd.DataFrame(
        {"wind": rng.normal(size=200), "season": rng.choice([1, 2, 3], 200)}, weeks
    )
    about = about.assign(town=[f"t{n // 2}" for n in range(200)]).rename_axis("week")
    index = pd.MultiIndex.from_product([weeks, list("ABCDEF")], names=["week", "site"])
    panel = pd.DataFrame(B.reshape(-1, 5), index)
    panel.join(about).sample(frac=1, random_state=0).to_csv(tmp_path / "all.csv")
    panel.to_csv(tmp_path / "panel.csv")
    about[::-1].to_csv(tmp_path / "about.csv")
    covariates = about[["wind", "season"]].astype({"season": str})
    expected = tbfa.analyze(B, (2, 1), covariates=covariates, clusters=about["town"])
    flags = "--obs week --row site --ranks 2,1 --covariate wind --category season --clusters town"
    flags = [*flags.split(), "--json", "--save-analysis", str(tmp_path / "whole.npz")]
    for files in (["all.csv"], ["panel.csv", "--about", "about.csv"]):
        assert main(["fit", *(f if f[0] == "-" else str(tmp_path / f) for f in files), *flags]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["errors"] == "sandwich, 100 clusters, rotated draws for site"
        errors = np.array(printed["estimates"]["coefficients"]["error"])
        close(errors, expected.estimates()["coefficients"].error.values, 1e-6)
    assert tbfa.load(tmp_path / "whole.npz").data.labels[1] == tuple("ABCDEF")
    assert main(["fit", str(tmp_path / "all.csv"), *flags, "--covariate", "0"]) == 2
    assert "same throughout an observation" in capsys.readouterr().err
