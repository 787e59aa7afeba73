"""What a user may say about a file, and how column names are matched."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from anova_gpu.boundary.arguments import require_columns


@dataclass(frozen=True)
class ReadOptions:
    """None means: find out from the file."""

    note: Callable[[str], None]  # hears of every decision that a user would want to check
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int | None = None
    date_order: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    named: Sequence[str] = ()  # columns that the user gave by name
    # What the training file had; it counts where this file leaves a doubt.
    known_styles: Mapping[str, str] = field(default_factory=dict)  # by folded column name
    known_years: Mapping[str, int] = field(default_factory=dict)  # the middle of its dates
    known_delimiter: str | None = None
    known_encoding: str | None = None


TEXT = "text"  # a kind of column: labels, even if they all spell numbers
LABELS = "labels"  # likewise; but if they do, words such as NA are missing, as among numbers

# From a file's column names and whether it has a header: the columns to read, each with the
# kind that it must have, or None; and those to copy as they are written.
Wanted = Callable[[list[str], bool], tuple[Mapping[str, str | None], Sequence[str]]]


def copy_of(name: str) -> str:
    """What such a copy is called among the typed columns."""
    return f"\0{name}"


def tidy(name: str) -> str:
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())


def without_mark(name: str) -> str:
    """A simulator's header begins like its comments."""
    return name.lstrip("#% ") or name


def find_column(given: str, columns: Sequence[str], by_position: bool = True) -> str:
    """By name; failing that regardless of case, spaces and a comment's mark; or by position."""
    if given in columns:
        return given
    alike = [name for name in columns if folded(name) == folded(given)]
    alike = alike or [n for n in columns if folded(without_mark(n)) == folded(without_mark(given))]
    if len(alike) > 1:
        raise ValueError(f"{given!r} could be any of the columns {alike}; give the exact name")
    if alike:
        return alike[0]
    if by_position and re.fullmatch(r"-?[0-9]+", given):
        if -len(columns) <= int(given) < len(columns):
            return columns[int(given)]
        raise ValueError(
            f"there is no column {given}: positions run from 0 to {len(columns) - 1}, and -1 "
            "is the last"
        )
    require_columns([given], columns)
    return given


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy(name)).casefold()
