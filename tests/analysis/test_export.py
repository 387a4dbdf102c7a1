import base64
import csv
import dataclasses
import functools
import os
import re
import sys
from html.parser import HTMLParser

import jax
import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.mathtext import MathTextParser
from openpyxl.utils.escape import unescape
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax.cli.main import main
from tbfa_jax.report import spreadsheets
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.solver.result import Status
from tests.helpers import RANKS, B, close, dense_scatter

ROWS = ("=1+1", "+a", "-b", "@c", "\td", "\re")
COLUMNS = ("<script>x</script>", r"$\bad$", "[a]_%&#{~^", "*\x01_x0041_", "#N/A")
WEEKS = tuple(f"=w{n}" for n in range(200))
LABELS = {"=week": WEEKS, "<b>$\\bad$": ROWS, "estimate": COLUMNS}


@functools.cache
def hostile():
    analysis = tbfa.analyze(B, RANKS, labels=LABELS, tol=1e-12)
    return dataclasses.replace(analysis, notes=("=note <i>",))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def figures(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]


def test_frames_put_each_number_beside_its_labels():
    analysis = hostile()
    frames, loadings = analysis.to_frames(), analysis.estimates()["loadings 0"]
    row = frames["loadings"].set_index(["variable", "factor"]).loc["-b", "factor 2"]
    assert [row[name] for name in loadings._fields] == [part.values[2, 1] for part in loadings]
    mean = frames["mean"].set_index(["<b>$\\bad$", "estimate label"])["estimate"]
    assert mean["@c", "#N/A"] == analysis.params.mean[3, 4]
    close(frames["scores"].iloc[:, 1:].values, analysis.factor_scores().values[:, :, 0], 1e-14)
    centred, nu = (B - analysis.params.mean).reshape(200, 30), analysis.params.nu
    delta = (centred * np.linalg.solve(dense_scatter(analysis.params), centred.T).T).sum(1)
    observations = frames["observations"]
    close(observations["weight"].values, (nu + 30) / (nu + delta), 1e-9)
    close(observations["p-value"].values, stats.f.sf(delta / 30, 30, nu), 1e-8)
    assert frames["cells"].empty and frames["correlations"].empty and observations["kept"].all()


def test_csv_keeps_every_digit_and_holds_no_formula(tmp_path):
    frames, paths = hostile().to_frames(), hostile().export(tmp_path / "r.csv")
    assert sorted(paths) == sorted(tmp_path.iterdir())
    for path, frame in zip(paths, frames.values(), strict=True):
        numbers = frame.select_dtypes("number")
        back = pd.read_csv(path, dtype=str)
        places = list(map(frame.columns.get_loc, numbers))
        np.testing.assert_array_equal(back.iloc[:, places].map(float).values, numbers.values)
        with path.open(encoding="utf-8-sig", newline="") as file:
            fields = [field for row in csv.reader(file) for field in row]
        assert not [f for f in fields if re.match(r"[=+@\t\r]|-\D", f)]
    back = pd.read_csv(tmp_path / "r-uniquenesses.csv", keep_default_na=False)
    assert list(back["variable"]) == [*(f"'{label}" for label in ROWS), *COLUMNS]


def test_a_workbook_holds_the_same_labels_and_numbers(tmp_path):
    book = openpyxl.load_workbook(*hostile().export(tmp_path / "r.XLSX"))
    for sheet, (name, frame) in zip(book, hostile().to_frames().items(), strict=True):
        assert sheet.title == name
        for row, wanted in zip(sheet.rows, [frame.columns, *frame.values], strict=True):
            for cell, value in zip(row, wanted, strict=True):
                if isinstance(value, str):
                    assert (cell.data_type, unescape(cell.value)) == ("s", value)
                else:
                    assert cell.value == (None if np.isnan(value) else value)


def test_latex_escapes_labels_and_sets_numbers_as_mathematics():
    text = hostile().summary().to_latex()
    for wanted in (r"\$\textbackslash{}bad\$", r"{[}a{]}\_\%\&\#\{\textascii", "\n{*}", r"$\nu$"):
        assert wanted in text
    assert text.isascii() and r"$\delta$" in text and "<script" not in text
    columns = {"a": [-0.5, np.inf, np.nan, 2e-7] * 20, "p-value": [0.0] * 80}
    summary = Summary("", ("a note",), {"long": Table("", ("1e-05",) * 80, columns)})
    text = summary.to_latex("long")
    for cell in ("$-0.500$", r"$\infty$", "n/a", r"$2.0\times10^{-7}$"):
        assert text.count(f"1e-05 & {cell} & ${{<}}10^{{-300}}$") == 20
    assert r"\endhead" in text and "a note" not in text
    with pytest.raises(ValueError, match="no table 'short'"):
        summary.to_latex("short")


def test_the_report_is_self_contained_and_its_labels_are_text(tmp_path, monkeypatch):
    parsed, parse = [], MathTextParser.parse
    monkeypatch.setattr(
        MathTextParser, "parse", lambda _, s, *a, **k: parsed.append(s) or parse(_, s, *a, **k)
    )
    with matplotlib.rc_context({"text.usetex": True}):
        page = Page(*hostile().export(tmp_path / "r.html"))
    assert not [text for text in parsed if "bad" in text]
    assert {COLUMNS[0], "=note <i>", tbfa.__version__, "1e-12"} <= set(page.texts)
    assert page.figures() == ["Overview", "Correlations of the cells", "Residual correlations"]
    for tag, attributes in page.tags:
        assert tag not in ("script", "link", "i") and attributes.get("href", "#")[0] == "#"
        if "src" in attributes:
            image = attributes["src"].removeprefix("data:image/png;base64,")
            assert base64.b64decode(image).startswith(b"\x89PNG")


def test_a_failed_fit_says_so_and_judges_no_observation(tmp_path):
    fit = jax.tree.map(np.copy, hostile().fit)
    fit.status[...] = max(Status)
    failed = dataclasses.replace(hostile(), fit=fit)
    frames = failed.to_frames()
    assert frames["loadings"]["error"].isna().all()
    assert all(frames[name].empty for name in ("tests", "scores", "observations"))
    page = Page(*failed.export(tmp_path / "r.html"))
    assert not page.figures() and any("did not converge" in text for text in page.texts)


def test_flagged_cells_are_named(tmp_path):
    flagged, inliers = np.zeros(B.shape, bool), np.arange(200) != 3
    flagged[7, 2, 4] = True
    frames = dataclasses.replace(hostile(), flagged=flagged, inliers=inliers).to_frames()
    assert frames["cells"].values[:, :4].tolist() == [["=w7", "-b", "#N/A", B[7, 2, 4]]]
    assert list(frames["observations"].query("not kept")["=week"]) == ["=w3"]


def test_a_failed_export_leaves_the_earlier_files(tmp_path, monkeypatch):
    (tmp_path / "r-fit.csv").write_text("old")
    calls = iter(range(4))

    def fill_the_disk(_):
        if next(calls) == 3:
            raise OSError("full")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    monkeypatch.setattr(spreadsheets, "_MOST_ROWS", 200)
    with pytest.raises(OSError, match="full"):
        hostile().export(tmp_path / "r.csv")
    with pytest.raises(ValueError, match="'scores' is too large"):
        hostile().export(tmp_path / "r.xlsx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (["r.csv"], "overwritten"),
        (["a.tex", "./a.tex"], "overwritten"),
        (["a.doc"], "must end in"),
        (["nowhere/a.tex"], "does not exist"),
        (["a.xlsx"], "'io' extra"),
    ],
)
def test_the_command_checks_its_exports_first(paths, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "r-scores.csv").write_text("not even a table")
    assert main(["fit", "r-scores.csv", *(f"--export={path}" for path in paths)]) == 2
    assert message in capsys.readouterr().err and len(os.listdir()) == 1


@pytest.mark.slow
def test_the_command_exports_the_choice_of_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", B)
    words = ["fit", "b.npy", "--export", "r.html", "--export", "r.csv"]
    assert main(words) == 0
    page = Page(tmp_path / "r.html")
    assert "Choice of ranks" in page.figures() and " ".join(["tbfa", *words]) in page.texts
    best = pd.read_csv("r-candidates.csv").sort_values("bic").iloc[0]
    assert (best["rank of row"], best["rank of column"]) == RANKS
