"""Dates as seconds on the clock, time zones, and the standard spellings of dates and durations.

A zone is a name such as "Europe/Oslo", or the offsets that were met, as in "+01:00 +02:00".
"""

import datetime
import re
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

DAY = 86_400.0
YEAR = 365.2425 * DAY
# Arrow's regular expressions read this too.
DURATION = (
    r"(?:(?P<days>-?\d+) days?,? )?(?P<sign>[-+]?)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:\.\d+)?))? ?(?P<half>[aApP][mM])?"
)
_ISO_DATE = re.compile(
    r"^(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)?) ?(Z|[-+]\d\d:?\d\d)?$", re.M
)
_OFFSET = re.compile(r"(?:UTC)?([-+])(\d\d):?(\d\d)?")
_ZONE_STEP = 900.0  # clocks change on a quarter of an hour


def seconds_of(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def offset_of(text: str) -> float | None:
    """The seconds by which a fixed zone is ahead of UTC."""
    if found := _OFFSET.fullmatch(text):
        return float(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 0.0 if text.upper() in ("Z", "UTC", "GMT") else None


def offset_name(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


def zone_name(zone: Any) -> str:
    """Of a tzinfo or a library's name for one; empty if it is not a standard zone."""
    name = str(zone)
    if (offset := offset_of(name)) is not None:
        return offset_name(offset)
    name = name.removesuffix("')").rpartition("zoneinfo/")[2].removeprefix("dateutil/")
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, OSError, ValueError):
        return ""


def zone_of_offsets(offsets: np.ndarray) -> str:
    return " ".join(sorted(map(offset_name, np.unique(offsets[~np.isnan(offsets)]).tolist())))


def common_zone(zones: Iterable[str]) -> str:
    """The first named zone; failing that, all the offsets."""
    parts = [part for zone in zones for part in zone.split()]
    return next((p for p in parts if offset_of(p) is None), " ".join(sorted(set(parts))))


def offsets_in(zone: str, instants: np.ndarray) -> np.ndarray:
    """Of one zone. It is asked about each day once, and more closely where the clocks change."""
    if (fixed := offset_of(zone)) is not None:
        return np.full(len(instants), fixed)
    rules, epoch = zoneinfo.ZoneInfo(zone), datetime.datetime.fromtimestamp(0, datetime.UTC)

    def at(times: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(times, return_inverse=True)
        local = ((epoch + datetime.timedelta(0, t)).astimezone(rules) for t in distinct.tolist())
        return np.array([(t.utcoffset() or datetime.timedelta()).total_seconds() for t in local])[
            places
        ]

    instants = np.nan_to_num(instants).clip(-6e10, 2.5e11)  # the years that Python knows
    offsets = at(days := instants // DAY * DAY)
    changes = offsets != at(days + DAY)
    offsets[changes] = at(instants[changes] // _ZONE_STEP * _ZONE_STEP)
    return offsets


def parse_dates(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """The clock and the offset, NaN if there is none, of each; None unless all are ISO dates."""
    if (found := _all_matches(_ISO_DATE, texts)) is None:
        return None
    clocks, zones = found.T
    distinct, places = np.unique(zones, return_inverse=True)
    try:
        seconds = seconds_of(clocks)
    except ValueError:
        return None
    return seconds, np.array(list(map(offset_of, distinct.tolist())), float)[places]


def parse_durations(texts: Sequence[str]) -> np.ndarray | None:
    """Seconds, if all are durations or times of day."""
    if (found := _all_matches(re.compile(f"^{DURATION}$", re.M), texts)) is None:
        return None
    days, sign, hours, minutes, seconds, half = found.T
    numbers = (np.where(p == "", "0", p).astype(float) for p in (days, hours, minutes, seconds))
    half = np.strings.lower(half)
    return duration(*numbers, is_negative=sign == "-", is_am=half == "am", is_pm=half == "pm")


def duration(*parts: np.ndarray, is_negative: Any, is_am: Any, is_pm: Any) -> np.ndarray:
    """From days, hours, minutes and seconds."""
    days, hours, minutes, seconds = parts
    hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
    return DAY * days + np.where(is_negative, -1, 1) * (3600 * hours + 60 * minutes + seconds)


def _all_matches(pattern: re.Pattern[str], texts: Sequence[str]) -> np.ndarray | None:
    if not texts or not pattern.match(texts[0]):
        return None
    joined = "\n".join(texts)
    found = pattern.findall(joined)
    return np.array(found) if len(found) == len(texts) == joined.count("\n") + 1 else None
