"""Any table that we write reads back the same, and a damaged one gives a ValueError."""

import csv
import datetime
import io
import itertools
import random

import numpy as np
import pytest

from tbfa_jax.io import read

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SEEDS = range(300)
SITES = ["Bonn; Beuel", "Genève", "Korea, Rep.", "Notes of Bay", 'The "Old" Town', "Łódź"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%G-W%V"]


def table(rng):
    """Its lines, the options that read it, and its values."""
    first = datetime.date(rng.randrange(1950, 2030), rng.randint(1, 12), rng.randint(13, 28))
    form, mark = rng.choice(DATES), rng.choice(".,")
    days = [(first + datetime.timedelta(9 * k)).strftime(form) for k in range(rng.randint(2, 6))]
    sites, kinds = (
        sorted(rng.sample(SITES, rng.randint(2, 4))),
        ["a", "b", "c"][: rng.randint(2, 3)],
    )
    values = np.empty((len(days), len(sites), len(kinds)))
    cells, group = np.empty(values.shape, object), rng.choice(["", " ", "'", ",."[mark == ","]])
    for index in np.ndindex(values.shape):
        values[index] = value = round(rng.gauss(0, 10 ** rng.randint(0, 5)), 2)
        text = f"{value:,.2f}".translate({ord(","): group, ord("."): mark})
        cells[index] = text.replace("-", rng.choice("-−")) + rng.choice(["", "", " ", " p", " be"])
        if all(index) and rng.random() < 0.2:
            values[index], cells[index] = np.nan, rng.choice(["", "NA", "..", ":", ": c", "#N/A"])
    d, s, k = (list(enumerate(labels)) for labels in (days, sites, kinds))
    layout, options = rng.choice(["long", "panel", "across"]), {"obs": "day", "row": "site"}
    if layout == "long":
        header, options = ["day", "site", "kind", "y"], {**options, "col": "kind"}
        body = [[a, b, c, cells[i, j, n]] for (i, a), (j, b), (n, c) in itertools.product(d, s, k)]
    elif layout == "panel":
        header = ["day", "site", *kinds]
        body = [[a, b, *cells[i, j]] for (i, a), (j, b) in itertools.product(d, s)]
    else:
        header, options = ["site", "kind", *days], {"across": "day", "row": "site", "col": "kind"}
        body = [[b, c, *cells[:, j, n]] for (j, b), (n, c) in itertools.product(s, k)]
    rng.shuffle(body)
    return [header, *body], options, values


def saved(rng, lines, extras=True):
    if extras and rng.random() < 0.3:
        lines = [[*lines[0], "remarks"]] + [[*line, rng.choice(["", "late"])] for line in lines[1:]]
        lines[1][-1] = "checked"
    padding = [""] * rng.choice([0, len(lines[0]) - 1])
    if extras and rng.random() < 0.3:
        lines = [["Air, by site", *padding], [], *lines]
    if extras and rng.random() < 0.3:
        lines = [*lines, *[[]] * rng.randint(0, 2), ["Source: survey, 2021", *padding]]
    file = io.StringIO()
    csv.writer(
        file,
        delimiter=rng.choice(",;\t|"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
    ).writerows(lines)
    return file.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))


def test_what_is_written_is_read(tmp_path):
    for seed in SEEDS:
        lines, options, values = table(rng := random.Random(seed))
        (tmp_path / "t.csv").write_bytes(saved(rng, lines))
        np.testing.assert_array_equal(read(tmp_path / "t.csv", **options), values, f"seed {seed}")


DAMAGE = {
    "a field lost": lambda line: [line[:-1]],
    "only the keys left": lambda line: [line[:2]],
    "a field added": lambda line: [[*line, "7"]],
    "a line repeated": lambda line: [line, line],
    "two lines joined": lambda line: [line + line],
    "a key lost": lambda line: [["", *line[1:]]],
    "a word for a number": lambda line: [[*line[:-1], "high"]],
    "a letter in a number": lambda line: [[*line[:-1], "1O.5"]],
    "binary data": lambda line: [[*line[:-1], "1\0"]],
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_to_any_line_is_refused(name, tmp_path):
    for seed in SEEDS[:60]:
        lines, options, _ = table(rng := random.Random(seed))
        at = rng.choice([1, len(lines) - 1, rng.randrange(1, len(lines))])
        lines[at : at + 1] = DAMAGE[name](lines[at])
        (tmp_path / "t.csv").write_bytes(saved(rng, lines, extras=False))
        with pytest.raises(ValueError):
            read(tmp_path / "t.csv", **options)


def test_changed_bytes_give_an_array_or_a_value_error(tmp_path):
    """A changed digit leaves a valid table, so no more can be asked."""
    refused = 0
    for seed in SEEDS:
        lines, options, _ = table(rng := random.Random(seed))
        raw = bytearray(saved(rng, lines))
        for _ in range(3):
            at = rng.randrange(len(raw) + 1)
            put = rng.choice([rng.randbytes(2), bytes([rng.choice(b'",;\t\n 09.:/-#')]), b""])
            raw[at : at + rng.choice([0, 1, 1, 5, 10**6])] = put
            (tmp_path / "t.csv").write_bytes(raw)
            try:
                assert not np.isinf(read(tmp_path / "t.csv", **rng.choice([options, {}]))).any()
            except ValueError:
                refused += 1
    assert refused > len(SEEDS)
