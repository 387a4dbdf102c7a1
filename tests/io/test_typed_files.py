"""Slips of typing, and formats that are not read, give the clean result or their cause."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import tbfa_jax as tbfa
from tests.helpers import ROOT

PANEL = [f"{k},{region},{k},{k * k}" for k in range(6) for region in ("North", "South")]


def read(tmp_path, lines, **options):
    (path := tmp_path / "panel.csv").write_text("\n".join(["id,region,a,b", *lines]))
    return tbfa.io.read(path, obs="id", row="region", **options)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*PANEL[:4], PANEL[4].lower(), *PANEL[5:]], "'north' and 'North' .* are read as one"),
        ([",,-,-", *PANEL], "Skipped under the header"),
    ],
)
def test_a_slip_gives_the_clean_data_and_a_warning_at_the_users_call(lines, message, tmp_path):
    clean = read(tmp_path, PANEL)
    with pytest.warns(RuntimeWarning, match=message) as caught:
        data = read(tmp_path, lines)
    assert data.labels == clean.labels and np.array_equal(data.values, clean.values)
    assert [warning.filename for warning in caught] == [__file__]


def test_two_spellings_in_one_observation_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'north' and 'North'.*an observation has both"):
        read(tmp_path, [*PANEL, PANEL[4].lower()])


def test_monthly_dates_in_order_get_no_warning(tmp_path):
    lines = [f"{month}/1/{year},{month / 7},1.5" for year in (2000, 2001) for month in range(1, 13)]
    (path := tmp_path / "months.csv").write_text("\n".join(["date,a,b", *lines]))
    with warnings.catch_warnings(action="error"):
        assert tbfa.io.read(path).shape == (24, 2)
    path.write_text("\n".join(["date,a,b", *lines[5:], *lines[:5]]))
    with pytest.warns(RuntimeWarning, match="not in order of time"):
        tbfa.io.read(path)


def test_a_survey_with_one_response_is_read(tmp_path):
    lines = (ROOT / "tests/files/survey_headers.csv").read_text().splitlines()
    (path := tmp_path / "one.csv").write_text("\n".join(lines[:4]))
    with pytest.warns(RuntimeWarning, match="Skipped under the header"):
        data = tbfa.io.read(path, obs="id")
    assert data.values.tolist() == [list(map(float, lines[3].split(",")[1:]))]


def test_formats_that_are_not_read_are_named(tmp_path):
    pd.DataFrame({"a": [1, 2], "b": [3, 5]}).to_excel(usual := io.BytesIO(), index=False)
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(tmp_path / "s.xlsx", "w") as strict:
        for name in source.namelist():
            old, new = b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml"
            strict.writestr(name, source.read(name).replace(old, new))
    (tmp_path / "z.rds").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(20))
    for name, cause in (("s.xlsx", "Strict Open XML"), ("z.rds", "packed with zstd")):
        with pytest.raises(ValueError, match=cause):
            tbfa.io.read(tmp_path / name)
