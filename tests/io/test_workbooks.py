import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from tbfa_jax.io import read

DAYS = [datetime.datetime(2020, 12, 30) + datetime.timedelta(k) for k in range(3)]
VALUES = np.arange(12).reshape(3, 2, 2) + 1.125
KEYS = {"obs": "day", "row": "site"}


@pytest.fixture
def sheet():
    sheet = openpyxl.Workbook().active
    sheet.append(["day", "site", "a", "b"])
    for i, j in np.ndindex(3, 2):
        sheet.append([DAYS[i], "pq"[j], *VALUES[i, j]])
    return sheet


@pytest.fixture
def load(sheet, tmp_path):
    def load(edit=None, **options):
        sheet.parent.save(path := tmp_path / "a.xlsx")
        if edit:
            with zipfile.ZipFile(path) as archive:
                members = {name: archive.read(name).decode() for name in archive.namelist()}
            name = "xl/worksheets/sheet1.xml"
            members[name], count = re.subn(*edit, members[name])
            assert count
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in members.items():
                    archive.writestr(name, content)
        return read(path, **KEYS, **options)

    return load


def assert_panel(data, missing=None):
    assert data.labels == (("2020-12-30", "2020-12-31", "2021-01-01"), ("p", "q"), ("a", "b"))
    np.testing.assert_array_equal(data, np.where(np.equal(VALUES, missing), np.nan, VALUES))


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#VALUE!", "=1/3"])
def test_an_error_cell_or_a_formula_with_no_value_is_no_missing_value(error, sheet, load):
    sheet["C3"] = error
    shown = "no stored value" if error[0] == "=" else error
    with pytest.raises(ValueError, match=f"Line 3, column 'a': .*{shown}' is not a number"):
        load()


@pytest.mark.parametrize("error", ["#DIV/0!", "=1/3"])
def test_a_whole_column_of_them_is_no_column_of_remarks(error, sheet, load):
    for row in range(2, 8):
        sheet.cell(row, 4, error)
    with pytest.raises(ValueError, match="Line 2, column 'b'"):
        load()


def test_stored_results_of_formulas(sheet, load):
    sheet["C3"] = "=X1"
    cell = '<c r="C3".*?</c>'
    assert_panel(load((cell, '<c r="C3"><f>X1</f><v>3.125</v></c>')))
    assert_panel(load((cell, '<c r="C3" t="str"><f>X1</f><v></v></c>')), 3.125)
    assert_panel(load((cell, '<c r="C3" t="e"><f>X1</f><v>#N/A</v></c>')), 3.125)
    sheet["C4"] = "=X2"
    with pytest.warns(RuntimeWarning, match="All 2 formulas .* stored value 0"):
        load((r"</f><v ?/>|</f><v></v>", "</f><v>0</v>"))


def test_merged_keys_are_repeated_and_merged_values_are_not(sheet, load):
    for cells in ("A2:A3", "A4:A5", "A6:A7", "C2:C3"):
        sheet.merge_cells(cells)
    assert_panel(load(), 3.125)


def test_a_title_an_offset_formats_and_a_wrong_dimension(sheet, load):
    sheet["C2"].number_format, sheet["D2"] = "0%", " 2.125"
    sheet["A2"].number_format = "d mmm yy"
    sheet.parent.epoch = datetime.datetime(1904, 1, 1)
    sheet.move_range("A1:D7", 3, 2)
    sheet["C1"] = "Rainfall"
    sheet.merge_cells("C1:F1")
    sheet["XFD900"].number_format = "0.0"
    with pytest.warns(RuntimeWarning, match="above the table.*Rainfall"):
        assert_panel(load(('<dimension ref=".*?"', '<dimension ref="A1:B2"')))


def test_true_numbers_beside_text_with_a_decimal_comma(sheet, load):
    sheet["C2"] = "1,125"
    assert_panel(load(decimal=","))
    sheet["C2"] = "1,5"
    with pytest.raises(ValueError, match="decimal mark"):  # and 2.125 is never 2125
        load()


def test_the_choice_of_a_sheet(sheet, load):
    sheet.parent.create_sheet("Notes", 0)["A1"] = "Source: made up"
    copy = sheet.parent.copy_worksheet(sheet)
    copy["C2"] = 0.5
    with pytest.raises(ValueError, match="Choose one"):
        load()
    copy.sheet_state = "hidden"
    with pytest.warns(RuntimeWarning, match="'Sheet' is read, and not .*Notes"):
        assert_panel(load())
    assert load(sheet="Sheet Copy").values[0, 0, 0] == load(sheet=-1).values[0, 0, 0] == 0.5
    with pytest.raises(ValueError, match="has the sheets"):
        load(sheet=3)


@pytest.mark.parametrize(
    "edit", [("</sheetData>", ""), ('<row r="3"', '<row r="1"'), ('<row r="7"', '<row r="9999999"')]
)
def test_a_damaged_sheet(edit, load):
    with pytest.raises(ValueError, match="not a readable"):
        load(edit)


def test_max_cells_counts_the_empty_cells_of_a_sparse_sheet(sheet, load):
    for row in range(1, 30):
        sheet.cell(row, 16384, 1)
    with pytest.raises(ValueError, match="max_cells"):
        load(max_cells=1000)
