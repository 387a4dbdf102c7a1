"""Put labels that are dates in order of time, in any of the usual spellings.

A label is split into parts, each of a kind that its spelling shows. "3 Feb 2021" has the kinds
"nMY": a small number, a month's name and a year. A form then says what each part means, here "dmy".
Some kinds, such as the "nnY" of 01/02/2024, have several readings. All labels of an axis must share
one, and the one that spaces them most evenly is taken, with a warning if that is in doubt.
"""

import datetime
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from tbfa_jax.data.messages import warn

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAYS = (
    "monday montag lundi lunes",
    "tuesday dienstag mardi martes",
    "wednesday mittwoch mercredi miercoles",
    "thursday donnerstag jeudi jueves",
    "friday freitag vendredi viernes",
    "saturday samstag samedi sabado",
    "sunday sonntag dimanche domingo",
)
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de"}
# The length in months of a period, by its letter: 2021M3, 2021Q1, 2021S2.
_MONTHS_IN = {"m": 1, "q": 3, "t": 3, "qtr": 3, "quarter": 3, "s": 6, "h": 6}
_WEEK = ("w", "wk", "kw", "week")
# Hours ahead of UTC.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_CLOCK = re.compile(
    r"(?:^|[t\s:_])([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))? ?(?:([ap])\.?m\.?)? ?"
    rf"({'|'.join(_ZONES)})? ?(?:([-+])([0-9]{{1,2}}):?([0-9]{{2}})?)?$"
)
_LONGEST = 60  # characters in a date
_DAY = 86_400  # seconds
# From the kinds of the parts (Y a year, M a month's name, n a small number, u a unit such as Q)
# to their meanings (y year, m month, d day, u months in a period or 0 for a week, p its number).
_FORMS = {"Y": "y", "Yn": "ym", "nY": "my", "Ynn": "ymd", "MY": "my", "YM": "ym", "M": "m"}
_FORMS |= {"nMY": "dmy", "MnY": "mdy", "YMn": "ymd", "nMn": "dmy", "Mnn": "mdy", "": ""}
_FORMS |= {"Yun": "yup", "unY": "upy", "nuY": "puy", "unn": "upy", "nun": "puy"}
# The forms that can be read in several ways, the most usual first.
READINGS = {
    "day first": {"nnY": "dmy", "nnn": "dmy", "Mn": "my", "nM": "ym"},
    "month first": {"nnY": "mdy", "nnn": "mdy", "Mn": "my", "nM": "ym"},
    "year first": {"nnn": "ymd", "nMn": "ymd"},
    "without a year": {"Mn": "md", "nM": "dm"},
}


class _DateParts(NamedTuple):
    """A label split into numbers, before it is known which is the day and which the month."""

    kinds: str  # a letter for each number, as in the keys of _FORMS
    numbers: list[int]
    seconds: float  # since midnight in UTC


def _without_accents(label: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label.casefold()))


@functools.lru_cache(1024)
def _position(word: str, calendar: tuple[str, ...]) -> int:
    """Return the number, from 1, of a month's or weekday's name or abbreviation; else 0."""
    matches = [k for k, names in enumerate(calendar, 1) if f" {word}" in f" {names}"]
    return matches[0] if len(matches) == 1 and len(word) > 2 else 0


def calendar_positions(labels: Sequence[str]) -> list[int] | None:
    """Return each label's number, from 1, if all are months or all are weekdays; else None."""
    for calendar in (_MONTHS, _WEEKDAYS):
        positions = (_position(_without_accents(label).rstrip("."), calendar) for label in labels)
        known = list(itertools.takewhile(bool, positions))
        if len(known) == len(labels):
            return known
    return None


def without_code(label: str) -> str:
    """Return a label without the code that the World Bank appends, as in "1990 [YR1990]"."""
    return re.sub(r" \[YR[0-9]{4}\w*\]$", "", label)


def _seconds_of_day(clock: re.Match[str]) -> float:
    """Return the seconds since midnight in UTC of a time of day that `_CLOCK` matched."""
    hour, minute, second, half, zone, sign, offset_hours, offset_minutes = clock.groups("")
    local_hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = (60 * int(offset_hours or 0) + int(offset_minutes or 0)) * (-1 if sign == "-" else 1)
    seconds = 3600 * (local_hour - _ZONES.get(zone, 0)) + 60 * (int(minute) - offset)
    return seconds + float(second.replace(",", ".") or 0)


def _split_date(label: str) -> _DateParts | None:
    """Return the parts of a label, or None if it is not spelled like a date or a time."""
    if len(label) > _LONGEST:
        return None
    text, seconds = without_code(label).casefold(), 0.0
    if clock := _CLOCK.search(text):
        seconds, text = _seconds_of_day(clock), text[: clock.start()]
    if short := re.fullmatch(r"(0[1-9]|1[0-2])/([0-9]{2})", text):
        return _DateParts("Mn", [int(short[1]), int(short[2])], seconds)
    kinds = ""
    numbers: list[int] = []
    for word in re.findall(r"[^\W0-9_]+|[0-9]+", _without_accents(text)):
        if word.isascii() and word.isdigit():
            if len(word) > 2 and not (len(word) == 4 and "1500" <= word < "2300"):
                return None
            kind, number = "Y" if len(word) == 4 else "n", int(word)
        elif word in _MONTHS_IN or word in _WEEK:
            kind, number = "u", _MONTHS_IN.get(word, 0)
        elif month := _position(word, _MONTHS):
            kind, number = "M", month
        elif word in _FILLERS or _position(word, _WEEKDAYS):
            continue
        else:
            return None
        kinds, numbers = kinds + kind, [*numbers, number]
    if kinds in ("nnn", "unn", "nun") and not re.search(r"[0-9]{2}$", text.rstrip(", ")):
        return None  # a version or a plot number, such as 1.2.3
    if kinds in ("unn", "nun") and "q" not in text:
        return None  # a subject and a visit, such as S1-02
    known = kinds in _FORMS or kinds in READINGS["day first"]
    return _DateParts(kinds, numbers, seconds) if known and (kinds or clock) else None


def _day_number(fields: dict[str, int], year: int) -> int:
    """Return the ordinal of the day on which a date or a period begins, or 0 if there is none."""
    try:
        if fields.get("u") == 0:  # a week
            first_monday = datetime.date.fromisocalendar(year, 1, 1).toordinal()
            return first_monday + 7 * (fields["p"] - 1) if fields["p"] <= 53 else 0
        month = (fields["p"] - 1) * fields["u"] + 1 if "u" in fields else fields.get("m", 1)
        return datetime.date(year, month, fields.get("d", 1)).toordinal()
    except ValueError:
        return 0


def _seconds(parts: Sequence[_DateParts], reading: str) -> list[float | None]:
    """Return each date's time in seconds under one reading, or None where it is no valid date."""
    forms = _FORMS | READINGS[reading]
    dates = [dict(zip(forms.get(p.kinds, "?"), p.numbers, strict=False)) for p in parts]
    # Years of two digits begin after their longest gap, so that 98, 99, 00 run on.
    years = sorted({fields["y"] for fields in dates if fields.get("y", 100) < 100}) or [0]
    first = years[max(range(len(years)), key=lambda k: (years[k] - years[k - 1]) % 100)]
    times: list[float | None] = []
    for fields, part in zip(dates, parts, strict=True):
        year = fields.get("y", 2000)  # a leap year, so that 29 February is a date
        if year < 100:
            year = (1900 if first > 40 else 2000) + first + (year - first) % 100
        day = _day_number(fields, year)
        times.append(day * _DAY + part.seconds if day and "?" not in fields else None)
    return times


def is_date(label: str) -> bool:
    """Return whether a label is a valid date or time under some reading."""
    parts = _split_date(label)
    return parts is not None and any(_seconds([parts], r)[0] for r in READINGS)


def _ranking(times: Sequence[float]) -> list[int]:
    return sorted(range(len(times)), key=times.__getitem__)


def _longest_gap(times: Sequence[float]) -> float:
    """Return the longest gap between neighbouring times, in days."""
    return max((b - a for a, b in itertools.pairwise(sorted(times))), default=0) / _DAY


def _choose(readings: dict[str, list[float]], labels: Sequence[str], name: str) -> list[float]:
    """Return the times under the most usual reading, unless another spaces them far more evenly.

    It warns if a reading that is still plausible would put the labels in another order.
    """
    gaps = {reading: _longest_gap(times) for reading, times in readings.items()}
    if "without a year" in gaps:  # Jan-21 is a month, unless only days make a series of them
        daily = gaps.pop("without a year") <= 7 and min(gaps.values(), default=0) > 92
        if daily or not gaps or any(re.search(r"(?<![0-9])[0-9](?![0-9])", t) for t in labels):
            return readings["without a year"]
    if gaps.get("year first", 0) > 2 * min(gaps.values()):
        del gaps["year first"]
    best = next(reading for reading, gap in gaps.items() if gap <= 2 * min(gaps.values()))
    ranking = _ranking(readings[best])
    rival = next((r for r in gaps if r != best and _ranking(readings[r]) != ranking), None)
    if rival is not None:
        pairs = zip(labels, readings[best], readings[rival], strict=True)
        warn(
            f"Dates in {name!r} such as {next(t for t, a, b in pairs if a != b)!r} can be read "
            f"{best} or {rival}, which changes their order. They are read {best}. Say which "
            f"with order={{{name!r}: {best!r}}} (--order '{name}={best}')."
        )
    return readings[best]


def times_of(labels: Sequence[str], name: str, reading: str | None = None) -> list[float] | None:
    """Return a number for each label that rises with time, or None unless all are dates.

    `name` is that of their key, for warnings. `reading` is one of READINGS, or None to choose.
    """
    if positions := calendar_positions(labels):
        return list(map(float, positions))
    dates = {label: parts for label in labels if (parts := _split_date(label))}
    kinds = {parts.kinds for parts in dates.values()}
    # Ids such as 2001 and names such as May look like dates by chance, so then all must.
    if len(dates) <= len(labels) / 2 or (kinds <= {"Y", "M"} and len(dates) < len(labels)):
        return None
    if reading:
        tried = [reading]
    elif kinds.isdisjoint(READINGS["day first"]):
        tried = ["day first"]  # the usual reading serves if no date has day and month in doubt
    else:
        tried = list(READINGS)
    readings = {how: _seconds(list(dates.values()), how) for how in tried}
    valid = {how: list(filter(None, times)) for how, times in readings.items()}
    complete = {how: times for how, times in valid.items() if len(times) == len(labels)}
    if complete:
        return _choose(complete, labels, name)
    fullest = min(readings.values(), key=lambda times: times.count(None))
    time_by_label = dict(zip(dates, fullest, strict=True))
    odd = [label for label in labels if not time_by_label.get(label)]
    if len(odd) < len(labels) / 2 and kinds != {"Yn"}:  # seasons such as 2012-13 sort well as text
        warn(
            f"The key {odd[0]!r} in {name!r} is no date like the others, so they are sorted as "
            "text and may not be in order of time."
        )
    return None
