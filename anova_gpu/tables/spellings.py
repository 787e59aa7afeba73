"""The ways in which text can spell a number or a date. Each gives null where it does not fit."""

import itertools
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.columns import DATE, NUMBER
from anova_gpu.tables.dates import parse_dates, parse_durations

# Words such as NA may be a category's name, so in a column of text only the marks are missing.
MISSING_MARKS = ("", "?", "#N/A")
MISSING_WORDS = (
    *("na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "none", r"\n", "-", "--", "–", "—", "."),
    *("#na", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"),
)
SPACES = " \t\r\n\x1a\xa0\u202f\u200b\ufeff"

_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_GAP = "[ '’\xa0\u202f\u2009]"
_SIGN = "[-+−–]"
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)"
_MARK = rf"(?:{_SIGN}|{_CURRENCY}|[()%\s\xa0\x{{202f}}\x{{2009}}])"
_MARKED = rf"^(?P<before>{_MARK}*?)(?P<digits>[.,]?\d(?:.*\d)?[.,]?)(?P<after>{_MARK}*)$"
_ACCOUNTING_ZERO = rf"^(?:{_CURRENCY}\s*[-–—]|[-–—]\s*{_CURRENCY})$"
# 1.25D+02 and 1D-3; and 0.125-100, whose exponent has pushed the letter out. 3D2 is a label.
_FORTRAN = (
    r"^(?:([-+]?\d*[.,]\d*)[dDqQ]([-+]?\d+)|([-+]?\d+)[dDqQ]([-+]\d+)"
    r"|([-+]?\d?[.,]\d{3,})([-+][1-3]\d\d))$"
)


class Reading(NamedTuple):
    kind: str
    style: str  # the value of the option that picks it
    parse: Callable[[Any], Any]


def without_missing(cells: Any, marks: Sequence[str], words: Sequence[str] = ()) -> Any:
    absent = pc.is_in(cells, pa.array(marks, pa.string()))
    if words:
        absent = pc.or_(absent, pc.is_in(pc.ascii_lower(cells), pa.array(words)))
    return pc.if_else(absent, None, cells) if absent.true_count else cells


def _numbers(decimal: str, cells: Any) -> Any:
    if decimal == "." or not pc.match_substring(cells, ".").true_count:
        try:
            return (cells if decimal == "." else pc.replace_substring(cells, ",", ".")).cast("f8")
        except pa.ArrowInvalid:
            pass
    cells = pc.replace_substring_regex(cells, _FORTRAN, r"\1\3\5e\2\4\6")
    parts = pc.extract_regex(pc.replace_substring_regex(cells, _ACCOUNTING_ZERO, "0"), _MARKED)
    before, digits, after = parts.flatten()
    marks = pc.binary_join_element_wise(before, after, "|").dictionary_encode()
    factors = pa.array(map(_factor, marks.dictionary.to_pylist()), "f8").take(marks.indices)
    plain = _plain_digits(digits, decimal)
    # Moving the exponent, unlike dividing by 100, gives exactly the number that was meant.
    is_moved = pc.and_(
        pc.less(pc.abs(factors), 1), pc.invert(pc.match_substring(plain, "e", ignore_case=True))
    )
    plain = pc.if_else(is_moved, pc.binary_join_element_wise(plain, "e-2", ""), plain)
    return pc.multiply(plain.cast("f8"), pc.if_else(is_moved, pc.sign(factors), factors))


def _plain_digits(digits: Any, decimal: str) -> Any:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    thousands = rf"[1-9]\d?\d?(?:(?:{group}\d\d\d)+|(?:{_GAP}\d\d\d)+)"
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d\d\d" if decimal == "." else thousands
    pattern = rf"^(?:(?:\d+|{thousands}|{lakhs})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$"
    plain = pc.if_else(pc.match_substring_regex(digits, pattern), digits, None)
    return pc.replace_substring(pc.replace_substring_regex(plain, f"{group}|{_GAP}", ""), ",", ".")


def _factor(marks: str) -> float | None:
    """For the marks before a number, a bar, and those after it; None if they make no sense."""
    brackets = "".join(mark for mark in marks if mark in "(|)")
    n_minus = sum(map(marks.count, "-−–"))
    is_open_ended = "+" in marks.partition("|")[2]  # "65+" is a class, not a number
    if brackets not in ("|", "(|)") or n_minus + marks.count("+") > 1 or is_open_ended:
        return None
    sign = -1.0 if n_minus or (brackets != "|" and "+" not in marks) else 1.0
    return {0: sign, 1: sign / 100}.get(marks.count("%"))


def _truth_values(cells: Any) -> Any:
    return pc.index_in(pc.ascii_lower(cells), pa.array(["false", "true"])).cast(pa.float64())


READINGS = (
    *(Reading(NUMBER, mark, partial(_numbers, mark)) for mark in ".,"),
    Reading(NUMBER, "true", _truth_values),
    *(Reading(DATE, order, partial(parse_dates, order)) for order in ("dmy", "mdy")),
    Reading(NUMBER, "clock", parse_durations),
)
POINT = READINGS[0]


def are_values(cells: Sequence[str]) -> list[bool]:
    """Which cells are a number or a date under some reading."""
    texts = [cell.strip(SPACES) for cell in cells]
    # Most are plain numbers or repeat, and each reading costs far more than this look.
    others = list({text for text in texts if not _PLAIN_NUMBER.fullmatch(text)})
    array = without_missing(pa.array(others, pa.string()), MISSING_MARKS, MISSING_WORDS)
    for reading in READINGS if others else ():
        is_open = reading.parse(array).is_null()
        others, array = list(itertools.compress(others, is_open.to_pylist())), array.filter(is_open)
    words = set(others)
    return [text not in words for text in texts]
