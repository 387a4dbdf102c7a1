import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import tbfa_jax as tbfa
from tbfa_jax.report.page import as_page
from tbfa_jax.report.spreadsheets import as_csv, as_frame
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import table_as_text

ACCURACY = Table(
    "Accuracy of ν",
    ("<i>", "a\nb"),
    {
        "bias": np.array([-0.012345, np.nan]),
        "bias Monte Carlo error": Formatted([0.0041, 0.5], ".1g"),
        "mean s.e.": [1.0, 2e-7],
        "coverage": Formatted([0.95, 1.0], ".0%"),
    },
)
SUMMARY = Summary("Experiment", (), {"accuracy": ACCURACY})


def words(printed):
    return [" ".join(line.split()) for line in str(printed).splitlines()]


def test_text_puts_an_error_beside_its_value_and_one_without_a_value_apart():
    assert table_as_text(ACCURACY).splitlines() == [
        "Accuracy of ν",
        "                  bias  mean s.e.  coverage",
        "  <i>   -0.012 ± 0.004      1.000       95%",
        r"  a\nb       n/a ± 0.5    2.0e-07      100%",
    ]


def test_columns_stay_aligned_on_a_console_without_greek(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    title, *lines = table_as_text(ACCURACY).splitlines()
    assert title == "Accuracy of nu" and "-0.012 +/- 0.004" in lines[1]
    assert len(set(map(len, lines))) == 1


def test_latex_escapes_what_stands_between_numbers():
    assert r"$-0.012$ $\pm$ $0.004$ & $1.000$ & $95$\% \\" in SUMMARY.to_latex()


@pytest.mark.parametrize("render", [as_page, Summary.to_html])
def test_html_needs_no_fit_and_escapes_labels(render):
    page = render(SUMMARY)
    assert "<td>−0.012 ± 0.004</td>" in page and "&lt;i&gt;" in page
    assert "<i>" not in page and "Options" not in page


def test_spreadsheets_keep_every_digit_and_errors_apart():
    read = pd.read_csv(io.BytesIO(as_csv(ACCURACY)), index_col=0)
    pd.testing.assert_frame_equal(read, as_frame(ACCURACY), check_exact=True)
    assert read.loc["<i>"].tolist() == [-0.012345, 0.0041, 1.0, 0.95]


def test_a_table_needs_no_labels():
    table = Table("Sizes", (), {"N": np.array([50, 100]), "value": [0.5, 0.25]})
    assert words(Summary("", (), {"sizes": table}))[-3:] == ["N value", "50 0.500", "100 0.250"]
    assert as_csv(table).decode("utf-8-sig").split() == ['"N","value"', "50,0.5", "100,0.25"]


@pytest.mark.parametrize("render", [table_as_text, as_csv])
def test_no_row_is_dropped_from_columns_of_unequal_length(render):
    with pytest.raises(ValueError, match=r"shorter|longer"):
        render(Table("", ("a",), {"x": [1, 2]}))


def test_rounding_survives_a_pickle():
    assert table_as_text(tables_of(pickle.loads(pickle.dumps(SUMMARY)))["accuracy"]) == (
        table_as_text(ACCURACY)
    )


def test_tests_of_fit_print_no_number_where_they_do_not_apply():
    fields = [(0.0, 12.34), (0.0, 2.0), (np.nan, 1e-9), (np.nan, 0.25)]
    named = [dict(zip(("mode 0", "tails"), np.array(pair), strict=True)) for pair in fields]
    assert words(tbfa.FitTests(*named, ()))[2:] == [
        "mode 0 0 does not apply",
        "tails 12.3 2 <0.0001 0.250 largest gap",
    ]


def test_a_selection_marks_the_best_sound_candidate():
    statuses = np.array([max(tbfa.Status), tbfa.Status.CONVERGED])
    table = {"ranks": np.array([[1, 1], [2, 1]]), "bic": np.array([1.0, 2.5]), "status": statuses}
    assert words(tbfa.Selection((2, 1), None, table, "bic"))[2] == "* (2, 1) 2.50 CONVERGED"
