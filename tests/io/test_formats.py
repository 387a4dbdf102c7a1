import bz2
import contextlib
import datetime
import gzip
import io
import lzma
import struct
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
import scipy.io

from tbfa_jax.cli.main import main
from tbfa_jax.io import LabelledArray, read, read_french

DAYS = [datetime.date(2020, 12, 30) + datetime.timedelta(k) for k in range(4)]
SITES = ["west", "Zürich", "east"]  # in no alphabet's order
VALUES = np.random.default_rng(0).normal(size=(4, 3, 2)).round(3)
VALUES[1, 2, 0] = np.nan
KEYS = {"obs": "day", "row": "site"}
PANEL = pd.DataFrame(
    [(day, SITES[j], *VALUES[i, j]) for i, day in enumerate(DAYS) for j in range(3)][::-1],
    columns=["day", "site", "a", "b"],
).astype({"site": pd.CategoricalDtype(SITES)})
CODED = PANEL.assign(site=PANEL.site.cat.codes + 1)
SITE_LABELS = {"site": dict(enumerate(SITES, 1))}
CSV = PANEL.to_csv(index=False).encode()
POLARS = pl.from_pandas(PANEL).with_columns(pl.col("site").cast(str).cast(pl.Enum(SITES)))


def assert_panel(data, sites=SITES):
    assert data.dims == ("day", "site", "variable")
    assert data.labels == (tuple(map(str, DAYS)), tuple(sites), ("a", "b"))
    np.testing.assert_array_equal(data.values, VALUES[:, [SITES.index(site) for site in sites]])


def ints(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def r_text(text):
    return ints(9 | 8 << 12, len(text.encode())) + text.encode()


def r_pairs(pairs):
    return b"".join(ints(2 | 1 << 10, 1) + r_text(k) + v for k, v in pairs.items()) + ints(254)


def r(values, **attributes):
    """A vector in R's serialisation format. One of bytes is a list."""
    kind, pack = {
        int: (13, ints),
        float: (14, lambda value: struct.pack(">d", value)),
        str: (16, r_text),
        bytes: (19, bytes),
    }[type(values[0])]
    r_attributes = {k.rstrip("_").replace("row_", "row."): v for k, v in attributes.items()}
    body = ints(kind | bool(r_attributes) << 9, len(values)) + b"".join(map(pack, values))
    return body + (r_pairs(r_attributes) if r_attributes else b"")


def r_sequence(count, start, step):
    kind = ints(2, 1) + r_text("compact_intseq") + ints(254)
    return ints(238) + kind + r([float(count), float(start), float(step)]) + ints(254)


def r_frame(rows=None, **columns):
    rows = rows or r([-(2**31), -12])
    return r([*columns.values()], names=r([*columns]), class_=r(["data.frame"]), row_names=rows)


def rds(body):
    return b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8" + body


R_PANEL = r_frame(
    day=r([float((day - datetime.date(1970, 1, 1)).days) for day in PANEL.day], class_=r(["Date"])),
    site=r(CODED.site.tolist(), levels=r(SITES), class_=r(["factor"])),
    a=r(PANEL.a.tolist()),
    b=r(PANEL.b.tolist()),
)
R_ARRAY = r(
    VALUES.ravel("F").tolist(),
    dim=r([4, 3, 2]),
    dimnames=r(
        [r(list(map(str, DAYS))), r(SITES), r(["a", "b"])], names=r(["day", "site", "variable"])
    ),
)


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


WRITERS = {
    "pandas.parquet": lambda p: PANEL.set_index(["day", "site"]).to_parquet(p),
    "polars.parquet": POLARS.write_parquet,
    "a.dta": lambda p: CODED.assign(day=pd.to_datetime(CODED.day)).to_stata(
        p, write_index=False, convert_dates={"day": "td"}, value_labels=SITE_LABELS, version=118
    ),
    "a.zsav": lambda p: pyreadstat.write_sav(
        CODED, p, variable_value_labels=SITE_LABELS, compress=True
    ),
    "a.rds": lambda p: p.write_bytes(rds(R_PANEL)),
    "a.RData": lambda p: p.write_bytes(lzma.compress(b"RDX3\n" + rds(r_pairs({"x": R_PANEL})))),
}


@pytest.mark.parametrize(
    "frame", [POLARS, POLARS.lazy(), pa.Table.from_pandas(PANEL)], ids=["polars", "lazy", "arrow"]
)
def test_frames_keep_dates_nulls_and_the_order_of_levels(frame):
    assert_panel(read(frame, **KEYS))


def test_text_and_polars_categoricals_do_not_follow_the_order_of_lines(tmp_path):
    for kind in (pl.String, pl.Categorical):
        frame = POLARS.with_columns(pl.col("site").cast(kind)).reverse()
        frame.write_parquet(tmp_path / "a.parquet")
        for source in (frame, frame.to_arrow(), tmp_path / "a.parquet"):
            assert_panel(read(source, **KEYS), ["east", "west", "Zürich"])


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_plain_wrapped_and_cut_short(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    content = path.read_bytes()
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content))
    (tmp_path / "a.zip").write_bytes(zipped({f"data/{name}": content, "__MACOSX/._a": "x"}))
    slow = name.endswith(("dta", "sav"))  # each reading starts a process
    for source in (path, f"{path}.gz", tmp_path / "a.zip")[2 * slow :]:
        assert_panel(read(source, **KEYS))
    for length in (0, 10, len(content) // 2, len(content) - 40)[3 * slow :]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="not a readable"):
            read(path, **KEYS)


@pytest.mark.parametrize(
    ("suffix", "pack"),
    [("gz", gzip.compress), ("bz2", bz2.compress), ("zip", lambda b: zipped({"a.csv": b}))],
)
def test_compressed_text(suffix, pack, tmp_path):
    (path := tmp_path / f"a.csv.{suffix}").write_bytes(pack(CSV))
    assert_panel(read(path, **KEYS), ["east", "west", "Zürich"])
    path.write_bytes(pack(CSV)[:-30])
    with pytest.raises(ValueError, match="not a readable"):
        read(path, **KEYS)
    with pytest.raises(FileNotFoundError):
        read(tmp_path / f"absent.{suffix}")


def test_a_member_of_a_zip_is_chosen_aloud_or_by_its_path(tmp_path):
    (path := tmp_path / "a.zip").write_bytes(zipped({"Metadata_Country.csv": "a", "API.csv": CSV}))
    with pytest.warns(RuntimeWarning, match="'API.csv' is read, and not .*Metadata_Country"):
        assert read(path, **KEYS).shape == (4, 3, 2)
    path.write_bytes(zipped({"one.csv": "text\n,Mkt-RF,RF\n196401,2.24,0.3", "in/two.csv": CSV}))
    for source in (path, path / "three.csv"):
        with pytest.raises(ValueError, match=r"holds \['one.csv', 'in/two.csv'\]"):
            read(source)
    assert read(path / "in/two.csv", **KEYS).shape == (4, 3, 2)
    assert read_french(path / "one.csv").values.tolist() == [[2.24, 0.3]]


def test_labelled_values_keep_their_numbers_and_declared_missing_values_are_missing(tmp_path):
    labels = {"q": {1: "agree", 5: "disagree"}, "r": {9: "refused"}}
    frame = pd.DataFrame({"q": [5.0, 1, 3], "r": [2.5, 9, 8]})
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.sav",
        variable_value_labels=labels,
        missing_ranges={"r": [{"lo": 8, "hi": 9}]},
    )
    pyreadstat.write_dta(
        frame.assign(r=[2.5, "a", "z"]),
        tmp_path / "a.dta",
        variable_value_labels={"q": labels["q"]},
        missing_user_values={"r": ["a", "z"]},
    )
    q = r([5.0, 1.0, 3.0], labels=r([1.0, 5.0], names=r(["agree", "disagree"])))
    haven = r_frame(q=q, r=r([2.5, 9.0, 8.0], na_range=r([8.0, 9.0])))
    (tmp_path / "a.rds").write_bytes(rds(haven))
    for path in tmp_path.iterdir():
        with pytest.warns(RuntimeWarning, match=r"'agree' for 1, .* kept in 'q'\. "):
            np.testing.assert_array_equal(read(path), [[5, 2.5], [1, np.nan], [3, np.nan]])
        assert read(path, obs="q").labels[0] == ("agree", "3", "disagree")


def test_codes_that_share_a_label_stay_apart(tmp_path):
    labels = {"site": {1: "other", 2: "town", 3: "other"}}
    pyreadstat.write_sav(CODED, tmp_path / "a.sav", variable_value_labels=labels)
    assert read(tmp_path / "a.sav", **KEYS).labels[1] == ("other (1)", "town", "other (3)")


def test_r_objects_are_chosen_by_name(tmp_path):
    objects = {"cube": R_ARRAY, "n": r([1]), "study": r([R_PANEL], names=r(["panel"]))}
    (path := tmp_path / "a.rda").write_bytes(gzip.compress(b"RDX3\n" + rds(r_pairs(objects))))
    assert_panel(read(path, variable="cube"))
    assert_panel(read(path, variable="study$panel", **KEYS))
    assert read(path, variable="cube", obs_axis="site").dims == ("site", "day", "variable")
    with pytest.raises(ValueError, match=r"\['cube', 'study\$panel'\]. Choose one"):
        read(path)


def test_r_row_names_missing_integers_sequences_and_times(tmp_path):
    frame = r_frame(r(["u", "v", "w"]), n=r([4, -(2**31), 6]), k=r_sequence(3, 3, -1))
    (path := tmp_path / "a.rds").write_bytes(rds(frame))
    assert read(path).labels == (("u", "v", "w"), ("n", "k"))
    np.testing.assert_array_equal(read(path), [[4, 3], [np.nan, 2], [6, 1]])
    times = r([3600.0, 0.0], class_=r(["POSIXct", "POSIXt"]), tzone=r(["Asia/Tokyo"]))
    path.write_bytes(rds(r_frame(t=times, a=r([1.0, 2.0]))))
    assert read(path, obs="t").labels[0] == ("1970-01-01 09:00:00", "1970-01-01 10:00:00")
    rdata.write_rds(path, CODED[["a", "b"]])
    np.testing.assert_array_equal(read(path), CODED[["a", "b"]])


def lying_zip(path):
    content = bytearray(zipped({"a.csv": bytes(BOMB)}))
    struct.pack_into("<I", content, content.rindex(b"PK\1\2") + 24, 100)
    path.write_bytes(content)


def cell_array(path):
    cells = np.full((2, 2), 0, object)
    cells[0, 0] = np.zeros(BOMB // 8)
    scipy.io.savemat(path, {"x": cells}, do_compression=True)


BOMB = 2**24
BOMBS = {
    "a.csv.gz": lambda p: p.write_bytes(gzip.compress(bytes(BOMB), 1)),
    "a.zip": lambda p: p.write_bytes(zipped({"a.csv": bytes(BOMB)})),
    "lying.zip": lying_zip,
    "a.xlsx": lambda p: p.write_bytes(zipped({"xl/sharedStrings.xml": bytes(BOMB)})),
    "long.parquet": lambda p: pq.write_table(pa.table({"a": np.zeros(BOMB // 8)}), p),
    "text.parquet": lambda p: pq.write_table(pa.table({"a": ["x" * BOMB]}), p),
    "a.zsav": lambda p: pyreadstat.write_sav(
        pd.DataFrame({"a": ["x" * 200] * 20_000}), p, compress=True
    ),
    "a.rds": lambda p: p.write_bytes(gzip.compress(rds(ints(14, BOMB // 8) + bytes(BOMB)), 1)),
    "sequence.rds": lambda p: p.write_bytes(rds(r_frame(a=r_sequence(BOMB, 1, 1)))),
    "cells.npz": lambda p: np.savez_compressed(p, np.zeros((BOMB // 16, 2))),
    "text.npz": lambda p: np.savez_compressed(p, np.zeros((2, 2), f"S{BOMB // 4}")),
    "a.mat": cell_array,
}


@pytest.mark.parametrize("name", BOMBS)
def test_max_cells_stops_a_small_file_that_expands(name, tmp_path):
    BOMBS[name](tmp_path / name)
    with pytest.raises(ValueError, match="max_cells=1,000"):  # and imports the reader
        read(tmp_path / name, max_cells=1000)
    tracemalloc.start()
    with pytest.raises(ValueError):
        read(tmp_path / name, max_cells=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < BOMB / 2


def test_a_lazy_frame_is_not_collected_beyond_max_cells():
    with pytest.raises(ValueError, match="max_cells"):
        read(pl.LazyFrame({"a": np.zeros(10**6)}), max_cells=1000)


@pytest.mark.parametrize("shape", [(3, 2), (3, 1, 2), (3, 2, 1), (2, 3, 2, 2)])
def test_pandas_and_xarray_round_trip_in_order(shape):
    values = np.random.default_rng(1).normal(size=shape)
    values.flat[1] = np.nan
    dims = ("t", "value", "kind", "depth")[: len(shape)]
    labels = [("2021-03-01", "2020-01-01", "2020-06-01"), *[("z", "10", "a")] * 3]
    data = LabelledArray(
        values, dims, tuple(axis[:n] for axis, n in zip(labels, shape, strict=False))
    )
    with warnings.catch_warnings(action="ignore"):  # of dates that are out of order
        copies = read(data.to_xarray()), read(data.to_pandas(), obs="t", row=dims[1:])
    for back in copies:
        assert (back.dims, back.labels) == (data.dims, data.labels)
        np.testing.assert_array_equal(back.values, values)


@pytest.mark.parametrize(
    ("package", "name"), [("pyarrow", "a.parquet"), ("pyreadstat", "a.sav"), ("rdata", "a.rds")]
)
def test_a_missing_reader_names_its_extra(package, name, tmp_path, monkeypatch):
    (tmp_path / name).write_bytes(rds(R_PANEL))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"needs {package}, from the 'formats' extra"):
        read(tmp_path / name)


def test_the_command_matches_about_by_value_labels(tmp_path, monkeypatch):
    from tbfa_jax.cli import commands

    def stop(arguments):
        seen.extend(read_with_columns(arguments))
        raise ValueError("far enough")

    seen, read_with_columns = [], commands.read_with_columns
    monkeypatch.setattr(commands, "read_with_columns", stop)
    WRITERS["a.dta"](tmp_path / "a.dta")
    about = pd.DataFrame({"site": [3, 1, 2], "soil": [1, 2, 1]})
    labels = {**SITE_LABELS, "soil": {1: "clay", 2: "sand"}}
    pyreadstat.write_sav(about, tmp_path / "about.sav", variable_value_labels=labels)
    options = ["--obs=site", "--row=day", "--category=soil", "--about"]
    assert main(["fit", str(tmp_path / "a.dta"), *options, str(tmp_path / "about.sav")]) == 2
    soil = seen[1]["covariates"]["soil"]
    assert seen[0].labels[0] == tuple(SITES)
    assert [soil.loc[site] for site in SITES] == ["sand", "clay", "clay"]


def test_parquet_with_a_column_of_lists_or_a_damaged_footer(tmp_path):
    POLARS.with_columns(tags=pl.lit([1, 2])).write_parquet(path := tmp_path / "a.parquet")
    with pytest.warns(RuntimeWarning, match=r"\['tags'\] .* hold lists"):
        assert_panel(read(path, **KEYS))
    pq.write_table(pa.table({"a": [1.5, 2.5]}), path, store_schema=False)
    content = path.read_bytes()
    for place in range(len(content) // 3, len(content), 2):
        path.write_bytes(content[:place] + b"\0" + content[place + 1 :])
        with contextlib.suppress(ValueError):
            read(path)


def test_a_crash_of_the_spss_reader_is_an_error(tmp_path, monkeypatch):
    WRITERS["a.zsav"](tmp_path / "a.sav")
    (tmp_path / "pyreadstat.py").write_text("import os; os._exit(139)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="not a readable SPSS file: its reader stopped"):
        read(tmp_path / "a.sav")


def test_statas_periods_are_dates(tmp_path):
    times = pd.to_datetime(["2021-07-01", "1959-01-01"])
    formats = {unit: f"t{unit}" for unit in "cdmqh"}
    frame = pd.DataFrame({**dict.fromkeys(formats, times), "x": [1.5, 2.5]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates=formats)
    data = read(tmp_path / "a.dta", obs="c", row=list("dmqh"))
    assert data.labels == (("1959-01-01", "2021-07-01"),) * 5
