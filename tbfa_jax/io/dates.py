"""The order in time of labels that are dates, in the usual spellings."""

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
_MONTHS_IN = {"m": 1, "q": 3, "t": 3, "qtr": 3, "quarter": 3, "s": 6, "h": 6}
_WEEK = ("w", "wk", "kw", "week")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_CLOCK = re.compile(
    r"(?:^|[t\s:_])([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))? ?(?:([ap])\.?m\.?)? ?"
    rf"({'|'.join(_ZONES)})? ?(?:([-+])([0-9]{{1,2}}):?([0-9]{{2}})?)?$"
)
_LONGEST = 60  # characters in a date
_DAY = 86_400
# What the parts mean, by their kinds: Y a year, M a month's name, n a small number, u a unit.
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


class _Parts(NamedTuple):
    kinds: str
    numbers: list[int]
    seconds: float  # since midnight in UTC


def _plain(label: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label.casefold()))


@functools.lru_cache(1024)
def _position(word: str, calendar: tuple[str, ...]) -> int:
    """From 1, of a name or its abbreviation; 0 for any other word."""
    found = [k for k, names in enumerate(calendar, 1) if f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) > 2 else 0


def calendar_positions(labels: Sequence[str]) -> list[int] | None:
    """If all labels are the names of months, or all those of weekdays."""
    for calendar in (_MONTHS, _WEEKDAYS):
        positions = (_position(_plain(label).rstrip("."), calendar) for label in labels)
        if len(found := list(itertools.takewhile(bool, positions))) == len(labels):
            return found
    return None


def without_code(label: str) -> str:
    """The World Bank writes 1990 [YR1990]."""
    return re.sub(r" \[YR[0-9]{4}\w*\]$", "", label)


def _parts(label: str) -> _Parts | None:
    if len(label) > _LONGEST:
        return None
    text, seconds = without_code(label).casefold(), 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone, sign, hours, minutes = clock.groups("")
        local = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        offset = (60 * int(hours or 0) + int(minutes or 0)) * (-1 if sign == "-" else 1)
        seconds = 3600 * (local - _ZONES.get(zone, 0)) + 60 * (int(minute) - offset)
        seconds, text = seconds + float(second.replace(",", ".") or 0), text[: clock.start()]
    if short := re.fullmatch(r"(0[1-9]|1[0-2])/([0-9]{2})", text):
        return _Parts("Mn", [int(short[1]), int(short[2])], seconds)
    kinds = ""
    numbers: list[int] = []
    for word in re.findall(r"[^\W0-9_]+|[0-9]+", _plain(text)):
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
    return _Parts(kinds, numbers, seconds) if known and (kinds or clock) else None


def _seconds(parts: Sequence[_Parts], reading: str) -> list[float | None]:
    forms = _FORMS | READINGS[reading]
    fields = [dict(zip(forms.get(p.kinds, "?"), p.numbers, strict=False)) for p in parts]
    # Years of two digits begin after their longest gap, so that 98, 99, 00 run on.
    years = sorted({own["y"] for own in fields if own.get("y", 100) < 100}) or [0]
    first = years[max(range(len(years)), key=lambda k: (years[k] - years[k - 1]) % 100)]
    times: list[float | None] = []
    for own, part in zip(fields, parts, strict=True):
        year = own.get("y", 2000)
        if year < 100:
            year = (1900 if first > 40 else 2000) + first + (year - first) % 100
        try:
            if own.get("u") == 0:
                day = datetime.date.fromisocalendar(year, 1, 1).toordinal() + 7 * (own["p"] - 1)
                day = day if own["p"] <= 53 else 0
            else:
                month = (own["p"] - 1) * own["u"] + 1 if "u" in own else own.get("m", 1)
                day = datetime.date(year, month, own.get("d", 1)).toordinal()
        except ValueError:
            day = 0
        times.append(day * _DAY + part.seconds if day and "?" not in own else None)
    return times


def is_date(label: str) -> bool:
    parts = _parts(label)
    return parts is not None and any(_seconds([parts], r)[0] for r in READINGS)


def _ranking(times: Sequence[float]) -> list[int]:
    return sorted(range(len(times)), key=times.__getitem__)


def _longest_gap(times: Sequence[float]) -> float:
    return max((b - a for a, b in itertools.pairwise(sorted(times))), default=0) / _DAY


def _choose(readings: dict[str, list[float]], labels: Sequence[str], name: str) -> list[float]:
    """The most usual reading, unless another spaces the dates far more evenly."""
    gaps = {reading: _longest_gap(times) for reading, times in readings.items()}
    if "without a year" in gaps:  # Jan-21 is a month, unless only days make a series of them
        daily = gaps.pop("without a year") <= 7 and min(gaps.values(), default=0) > 92
        if daily or not gaps or any(re.search(r"(?<![0-9])[0-9](?![0-9])", t) for t in labels):
            return readings["without a year"]
    if gaps.get("year first", 0) > 2 * min(gaps.values()):
        del gaps["year first"]
    best = next(reading for reading, gap in gaps.items() if gap <= 2 * min(gaps.values()))
    ranking = _ranking(readings[best])
    for rival in (r for r in gaps if r != best and _ranking(readings[r]) != ranking):
        pairs = zip(labels, readings[best], readings[rival], strict=True)
        warn(
            f"Dates in {name!r} such as {next(t for t, a, b in pairs if a != b)!r} can be read "
            f"{best} or {rival}, which changes their order. They are read {best}. Say which "
            f"with order={{{name!r}: {best!r}}} (--order '{name}={best}')."
        )
        break
    return readings[best]


def times_of(labels: Sequence[str], name: str, reading: str | None = None) -> list[float] | None:
    """A number for each label that rises with time, or None unless all are dates."""
    if positions := calendar_positions(labels):
        return list(map(float, positions))
    found = {label: split for label in labels if (split := _parts(label))}
    parts, kinds = list(found.values()), {own.kinds for own in found.values()}
    if len(found) <= len(labels) / 2 or (kinds <= {"Y", "M"} and len(found) < len(labels)):
        return None
    doubtful = not kinds.isdisjoint(READINGS["day first"])
    tried = [reading] if reading else list(READINGS)[: None if doubtful else 1]
    readings = {r: _seconds(parts, r) for r in tried}
    whole = {r: kept for r, t in readings.items() if len(kept := [*filter(None, t)]) == len(labels)}
    if whole:
        return _choose(whole, labels, name)
    best = dict(zip(found, min(readings.values(), key=lambda t: t.count(None)), strict=True))
    odd = [label for label in labels if not best.get(label)]
    if len(odd) < len(labels) / 2 and kinds != {"Yn"}:  # seasons such as 2012-13 sort well as text
        warn(
            f"The key {odd[0]!r} in {name!r} is no date like the others, so they are sorted as "
            "text and may not be in order of time."
        )
    return None
