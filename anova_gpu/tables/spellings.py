"""The ways in which text can spell a number or a date. Each gives null where it does not fit."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.columns import DATE, NUMBER

# Words such as NA may be a category's name, so in a column of text only the marks are missing.
MISSING_MARKS = ("", "?", "#N/A")
MISSING_WORDS = (
    *("na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "none", r"\n", "-", "--", "–", "—", "."),
    *("#na", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"),
)
SPACES = " \t\r\n\x1a\xa0\u202f\u200b\ufeff"

_CURRENCY = "[$€£¥₹]"
_GAP = "[ '’\xa0\u202f\u2009]"
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_ZONE = r"(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?"
_CLOCK = re.compile(rf"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?{_ZONE}$", re.I)
_PART = r"(\d+|[a-z]{3,9}?)(?:st|nd|rd|th)?"
_DAY_PARTS = re.compile(rf"{_PART}([-/., ]+){_PART}[-/., ]+(\d+)\.?")


class Reading(NamedTuple):
    kind: str
    style: str  # the value of the option that picks it
    parse: Callable[[Any], Any]


def without_missing(cells: Any, marks: Sequence[str], words: Sequence[str] = ()) -> Any:
    absent = pc.is_in(cells, pa.array(marks, pa.string()))
    if words:
        absent = pc.or_(absent, pc.is_in(pc.ascii_lower(cells), pa.array(words)))
    return pc.if_else(absent, None, cells)


def _numbers(decimal: str, cells: Any) -> Any:
    if decimal == ".":
        try:
            return cells.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    plain = pc.replace_substring_regex(cells, r"^\((.*)\)$|^[−–](.*)|^([^-]*[0-9])-$", r"-\1\2\3")
    plain = pc.replace_substring_regex(
        plain, rf"^([-+]?){_CURRENCY}{_GAP}?|{_GAP}?(?:{_CURRENCY}|%)$", r"\1"
    )
    thousands = rf"[1-9]\d?\d?(?:(?:{group}\d\d\d)+|(?:{_GAP}\d\d\d)+)"
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d\d\d" if decimal == "." else thousands
    whole = rf"\d+|{thousands}|{lakhs}"
    pattern = rf"^[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$"
    plain = pc.if_else(pc.match_substring_regex(plain, pattern), plain, None)
    plain = pc.replace_substring(
        pc.replace_substring_regex(plain, rf"{group}|{_GAP}", ""), ",", "."
    )
    # Moving the exponent, unlike dividing by 100, gives exactly the number that was meant.
    is_percent = pc.and_(
        pc.ends_with(cells, "%"), pc.invert(pc.match_substring(plain, "e", ignore_case=True))
    )
    return pc.if_else(is_percent, pc.binary_join_element_wise(plain, "e-2", ""), plain).cast(
        pa.float64()
    )


def _truth_values(cells: Any) -> Any:
    return pc.index_in(pc.ascii_lower(cells), pa.array(["false", "true"])).cast(pa.float64())


def _dates(order: str, cells: Any) -> Any:
    try:
        return cells.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        likely = pc.if_else(
            pc.match_substring_regex(cells, r"\w[-/., ]+\w+[-/., ]+\d"), cells, None
        )
        coded = likely.dictionary_encode()
        dates = [_date(text, order) for text in coded.dictionary.to_pylist()]
        return pa.array(dates, pa.timestamp("us")).take(coded.indices)


def _date(text: str, order: str) -> datetime.datetime | None:
    """The time on the clock as it is written; a time zone is dropped."""
    clock = _CLOCK.search(text)
    day_text = re.sub(
        r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ",
        "",
        text[: clock.start() if clock else None].lower(),
    )
    if not (parts := _DAY_PARTS.fullmatch(day_text)):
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
    try:
        number = (
            int(month) if month.isdigit() else 1 + [m[: len(month)] for m in _MONTHS].index(month)
        )
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        date = datetime.datetime(century + int(year), number, int(day))
        if clock:
            hour, minute, second, half = clock.groups()
            hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
            date = date.replace(hour=hours, minute=int(minute))
            date += datetime.timedelta(seconds=float((second or "0").replace(",", ".")))
    except (ValueError, OverflowError):
        return None
    return date


READINGS = (
    *(Reading(NUMBER, mark, partial(_numbers, mark)) for mark in ".,"),
    Reading(NUMBER, "true", _truth_values),
    *(Reading(DATE, order, partial(_dates, order)) for order in ("dmy", "mdy")),
)


def are_values(cells: Sequence[str]) -> list[bool]:
    """Which cells are a number or a date under some reading."""
    array = without_missing(
        pa.array([cell.strip(SPACES) for cell in cells], pa.string()), MISSING_MARKS, MISSING_WORDS
    )
    return pc.coalesce(
        *(pc.if_else(r.parse(array).is_valid(), True, None) for r in READINGS), False
    ).to_pylist()
