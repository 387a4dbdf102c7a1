"""Real data from the folder named by TBFA_DATA. docs/reproduction.md says where to get them."""

import os
from pathlib import Path

import numpy as np

from tbfa_jax.io import LabelledArray, read, read_french


def path(name):
    file = Path(os.environ.get("TBFA_DATA", "")) / name
    if not file.exists():
        raise FileNotFoundError(
            f"Put {name} in the folder named by TBFA_DATA; docs/reproduction.md gives its source."
        )
    return file


def returns(complete=False):
    """The 10 × 10 portfolios less the market, 1964 to 2015."""
    files = path("100_Portfolios_10x10.CSV"), path("F-F_Research_Data_Factors.CSV")
    data = read_french(*files, start=1964, end=2015)
    kept = ~np.isnan(data.values).any((1, 2)) | (not complete)
    dates = tuple(np.array(data.labels[0])[kept].tolist())
    return LabelledArray(data.values[kept], data.dims, (dates, *data.labels[1:]))


def track_records():
    return read(path("track_men_1984.csv"), obs="country")


def female_death_rates():
    options = {"obs": "name", "row": ["sex", "period"], "drop": "country_code"}
    rates = read(path("un_wpp2019_mx.csv"), **options)
    dims, (names, _, *labels) = ("country", "period", "age"), rates.labels
    return LabelledArray(np.log(rates.sel(sex="F")), dims, (names, *labels))


def air_quality():
    """The logarithms of Beijing's daily means."""
    return np.log(read(path("beijing_daily.csv"), obs="date", row="site").values)
