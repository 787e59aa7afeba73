"""Dates and durations in Arrow arrays of text. Only distinct days are parsed one by one."""

import datetime
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.times import DURATION, duration, offset_name, offset_of
from anova_gpu.tables.months import month_number, without_accents

_ZONE = r"z|utc|gmt|[+-]\d\d:?(?:\d\d)?"
_STAMP = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>[\w°-\x{36f} /.,-]{4,40}?)"
    r"(?:[ T,:]+(?P<clock>(?:[01]?\d|2[0-3]):\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?) ?"
    rf"(?P<zone>{_ZONE})?)?$"
)
_LIKELY_DAY = (
    r"(?i)\d[-/., ]*[a-z]|[a-z][-/., ]*\d|\d[-/. ]+\d+[-/., ]+\d|^\d{4}[-/]\d|\d[-/]\d{4}$"
)
_PART = r"(\d+|[a-z]{3,12}?)(?:st|nd|rd|th|er|o|°)?"
_DAY_PARTS = re.compile(rf"{_PART}([-/., ]+){_PART}[-/., ]+(\d+)\.?")
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_OTHER_DAYS = [  # a period counts as its first day
    re.compile(pattern)
    for pattern in (
        r"(?P<day>\d\d?)(?P<month>[a-z]{3})(?P<year>\d\d(?:\d\d)?)",  # of SAS and Stata
        rf"{_YEAR}(?:[-/]|-?m)(?P<month>\d\d?)",
        rf"{_YEAR}[-/ ]?(?P<month>[a-z]{{3,12}})",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"(?P<month>[a-z]{{3,12}})[-/., ]*{_YEAR}",
        r"(?P<month>[a-z]{3,5})\.?-(?P<year>\d\d)",  # of Excel
        rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}-?w(?P<week>\d\d)",
    )
]
_FILLERS = re.compile(
    r"^[a-z-]+\.?, (?:den |de |le )?(?=\d\d?\D)| del?(?= )| r\.?$"
)  # and a weekday
USUAL_FIRST_YEAR = 1969  # of the hundred that two digits stand for, as in POSIX
_LATEST_MIDDLE_YEAR = 2040  # tables tell of the past more often than of the far future
_LEAP_CYCLE, _PROBED_CELLS = 400, 64


def parse_dates(order: str, cells: Any, first_year: int = USUAL_FIRST_YEAR) -> Any:
    """The time on the clock as it is written."""
    try:
        return cells.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        day, clock, _ = pc.extract_regex(cells, _STAMP).flatten()
    coded = pc.if_else(pc.match_substring_regex(day, _LIKELY_DAY), day, None).dictionary_encode()
    days = [_day(text, order, first_year) for text in coded.dictionary.to_pylist()]
    dates = pa.array(days, pa.timestamp("us")).take(coded.indices)
    clock = pc.if_else(pc.equal(clock, ""), "0:00", pc.replace_substring(clock, ",", "."))
    microseconds = pc.round(pc.multiply(parse_durations(clock), 1e6)).cast("int64")
    return pc.add(dates, microseconds.cast(pa.duration("us")))


def parse_offsets(cells: Any) -> Any:
    """Of dates from UTC, each as in "+01:00"; null where none is written."""
    found = pc.extract_regex(cells, rf"(?i):\d\d(?:[.,]\d+)? ?(?:[ap]m)? ?(?P<zone>{_ZONE})$")
    coded = found.flatten()[0].dictionary_encode()
    names = [offset_name(offset_of(text) or 0) for text in coded.dictionary.to_pylist()]
    return pa.array(names, pa.string()).take(coded.indices)


def parse_durations(cells: Any) -> Any:
    """And times of day, as seconds."""
    parts = pc.extract_regex(cells, f"^{DURATION}$")
    days, sign, hours, minutes, seconds, half = (own.fill_null("") for own in parts.flatten())

    def mask(column: Any, text: str) -> np.ndarray:
        return pc.equal(pc.ascii_lower(column), text).to_numpy(zero_copy_only=False)

    numbers = (
        pc.if_else(pc.equal(own, ""), "0", own).cast("f8").to_numpy()
        for own in (days, hours, minutes, seconds)
    )
    values = duration(
        *numbers, is_negative=mask(sign, "-"), is_am=mask(half, "am"), is_pm=mask(half, "pm")
    )
    return pa.array(values, mask=parts.is_null().to_numpy(zero_copy_only=False))


def short_years(order: str, cells: Any) -> set[int]:
    """Collect the years that are written with two digits, if the first cells have any."""
    years: set[int] = set()
    for some in (cells[:_PROBED_CELLS], cells):
        usual, later = (parse_dates(order, some, USUAL_FIRST_YEAR + n) for n in (0, _LEAP_CYCLE))
        years = set(pc.year(usual).filter(pc.not_equal(usual, later)).unique().to_pylist())
        if not years:
            break
    return {year % 100 for year in years}


def first_year_for(short: Collection[int]) -> int:
    """Place such years close together: the century turns in the widest gap between them."""
    years = sorted(short)
    gaps = np.diff(years, prepend=years[-1] - 100)
    first, span = years[int(gaps.argmax())], 100 - int(gaps.max())
    return first + 100 * int((_LATEST_MIDDLE_YEAR - first - span / 2) // 100)


def _day(text: str, order: str, first_year: int) -> datetime.datetime | None:
    text = without_accents(text.lower())
    if month_number(text.partition(",")[0].rstrip(".")) is None:
        text = _FILLERS.sub("", text)
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _OTHER_DAYS)), None)
    if (parts := found.groupdict() if found else _three_parts(text, order)) is None:
        return None
    year, month = int(parts["year"]), parts.get("month", "1")
    if len(parts["year"]) == 2:
        year = first_year + (year - first_year) % 100
    try:
        if "week" in parts:
            return datetime.datetime.fromisocalendar(year, int(parts["week"]), 1)
        number = int(month) if month.isdigit() else month_number(month) or 0
        number += 3 * (int(parts.get("quarter", 1)) - 1)
        return datetime.datetime(year, number, int(parts.get("day", 1)))
    except (ValueError, OverflowError):
        return None


def _three_parts(text: str, order: str) -> dict[str, str] | None:
    if not (parts := _DAY_PARTS.fullmatch(text)):
        return None
    first, separator, second, third = parts.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit() and separator != "."):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    # With dots and a short year, 1.2.10 is more likely a version than a day.
    if len(year) != 4 and (len(year) != 2 or (separator == "." and len(day + month) < 4)):
        return None
    return {"year": year, "month": month, "day": day}
