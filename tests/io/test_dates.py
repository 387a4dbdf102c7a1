"""Observations keyed by dates come in order of time."""

import numpy as np
import pandas as pd
import pytest

from tbfa_jax.io import read

DAYS = pd.date_range("1998-11-20", periods=60, freq="17D")
MONTHS = pd.date_range("1998-11-01", periods=30, freq="MS")
QUARTERS = pd.period_range("1998Q3", periods=12, freq="Q")
HOURS = pd.date_range("2021-10-30 20:00", periods=40, freq="30min", tz="Europe/Berlin")
KEYS = {
    **{
        form: DAYS.strftime(form)
        for form in (
            *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y"),
            *("%m/%d/%y", "%y-%m-%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y"),
            *("%a, %d %b %Y", "%G-W%V", "%Gw%V"),
        )
    },
    **{
        form: MONTHS.strftime(form)
        for form in ("%YM%m", "%b-%y", "%y-%b", "%B %Y", "%m/%Y", "%m.%Y", "%m/%y", "%Y %b")
    },
    **{form: QUARTERS.strftime(form) for form in ("%YQ%q", "Q%q %Y", "%qQ%y", "%Y-Q%q")},
    **{
        form: HOURS.strftime(form)
        for form in ("%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z", "%m/%d/%Y %I:%M %p %z")
    },
    "datetimes": DAYS,
    "zones": HOURS,
    "periods": QUARTERS,
    "categories": pd.Categorical(DAYS.strftime("%d/%m/%Y")),
    "days of no year": pd.date_range("2021-01-20", periods=30).strftime("%d-%b"),
    "French": ["1er déc. 2020", "3 févr. 2021", "2 août 2021"],
    "German": ["Dez 2020", "März 2021", "Mai 2021", "Okt 2021"],
}


def order_read(keys, **options):
    frame = pd.DataFrame({"t": keys, "y": np.arange(len(keys))}).sample(frac=1, random_state=0)
    return read(frame, obs="t", **options).values[:, 0].tolist()


@pytest.mark.parametrize("name", KEYS)
def test_spellings(name):
    assert order_read(KEYS[name]) == list(range(len(KEYS[name])))


@pytest.mark.parametrize(
    ("form", "reading"), [("%d/%m/%Y", "day first"), ("%m/%d/%Y", "month first")]
)
def test_day_and_month_that_cannot_be_told_apart(form, reading):
    keys = pd.to_datetime(["2021-01-05", "2021-02-03", "2021-03-04"]).strftime(form)
    with pytest.warns(RuntimeWarning, match="day first or month first"):
        order_read(keys)
    assert order_read(keys, order={"t": reading}) == [0, 1, 2]


def test_what_spoils_the_order_is_said():
    with pytest.warns(RuntimeWarning, match="'31/02/2021' in 't' is no date"):
        order_read(["25/01/2021", "31/02/2021", "14/03/2021"])
    with pytest.warns(RuntimeWarning, match="are one date"):
        order_read(["25/01/2021", "2021-01-25", "14/03/2021"])
    with pytest.warns(RuntimeWarning, match="not in order of time"):
        read(pd.DataFrame({"t": sorted(DAYS.strftime("%d/%m/%Y")), "y": 1.0}))


@pytest.mark.parametrize(
    "keys",
    [
        ["1.1.2", "1.2.1", "2.1.1"],
        ["April", "Bob", "Jan", "May"],
        ["-1", "0.25", "0.5"],
        ["Q1", "S1"],
        ["S1-01", "S1-02", "S2-01"],
        ["2010-11", "2011-12", "2012-13"],
        ["上海2021", "北京2020", "北京2021"],
    ],
)
def test_other_keys_are_sorted_as_text_or_numbers(keys):
    assert order_read(keys) == list(range(len(keys)))
