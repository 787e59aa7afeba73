"""A workbook's cells, which name their place when they hold a mistake."""

import datetime
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.locations import HeldFile
from anova_gpu.features.labels import label_of
from anova_gpu.scorecard.card_axes import EPOCH
from anova_gpu.scorecard.json_file import MAX_BYTES
from anova_gpu.scorecard.workbook.workbook_layout import EMPTY_TEXT, unescape

_PLAIN_FORMAT = re.compile(r"General|@|[0.]+(E\+0+)?|.*TRUE.*|BOOLEAN", re.I)
_LONGEST_NUMBER = 1e15  # a spreadsheet rounds longer ones


class Cell(NamedTuple):
    value: Any
    sheet: str = ""  # with its file
    address: str = ""
    formula: str | None = None
    number_format: str = "General"

    @property
    def is_blank(self) -> bool:
        return self.formula is None and self.value is None

    @property
    def word(self) -> str:
        """Give the cell's text in lower case, with single spaces."""
        return " ".join(str("" if self.value is None else self.value).lower().split())

    def mistake(self, problem: str) -> ValueError:
        return ValueError(f"{self.sheet}, cell {self.address}: {problem}")

    def text(self) -> str:
        value = self._present("a label")
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            raise self.mistake(
                f"the label has become the date {value}; type it after an apostrophe"
            )
        return "" if value == EMPTY_TEXT else label_of(value)

    def label(self, known_numbers: Sequence[float] | None) -> str:
        """A spreadsheet makes a number of much that is typed, such as 10%, $5 or a long id.

        Among labels that are not all numbers, it must be one of the `known_numbers`.
        """
        text, value = self.text(), self.value
        if isinstance(value, str):
            return text
        is_plain = _PLAIN_FORMAT.fullmatch(self.number_format) and abs(value) < _LONGEST_NUMBER
        if not is_plain or (known_numbers is not None and value not in known_numbers):
            raise self.mistake(
                f"the label has become the number {text}; type it after an apostrophe"
            )
        return text

    def duration(self) -> float:
        """Read seconds, or a time such as 1:30:00."""
        value = self._present("seconds")
        if isinstance(value, datetime.time):
            value = datetime.datetime.combine(EPOCH, value) - EPOCH
        return value.total_seconds() if isinstance(value, datetime.timedelta) else self.number()

    def number(self) -> float:
        value = self._present("a number")
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise self.mistake(f"{value!r} is no number; type one, and not as text")
        return number

    def seconds(self) -> float:
        value = self._present("a date")
        try:
            time = (
                datetime.datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
            )
            return float((time - EPOCH).total_seconds())
        except (TypeError, ValueError):
            raise self.mistake(
                f"{value!r} is no date; write it as 2024-01-31, with no zone"
            ) from None

    def _present(self, wanted: str) -> Any:
        if self.value is None and self.formula:
            raise self.mistake(
                f"the formula {self.formula} has no stored result; save the file from a "
                "spreadsheet, or type the value"
            )
        if self.value is None:
            raise self.mistake(f"it is empty; give {wanted}")
        return self.value


class Sheets:
    def __init__(self, path: Path | HeldFile) -> None:
        openpyxl = import_extra("openpyxl", "export")
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
            with path.open("rb") as file:  # whatever the name's ending
                self._books = [
                    openpyxl.load_workbook(file, data_only=flag) for flag in (True, False)
                ]
        except Exception as error:  # its parsers raise many kinds
            raise ValueError(
                f"{path} is no workbook that can be read ({error}); copy it again"
            ) from None
        self.names = {name.lower(): name for name in self._books[0].sheetnames}

    def rows(self, name: str) -> Iterator[list[Cell]]:
        """Yield the rows of a sheet that hold anything."""
        if (title := self.names.get(name.lower())) is None:
            raise ValueError(f"{self.path} has no sheet {name!r}; restore it, under that name")
        results, formulas = (
            book[title].iter_rows(max_col=max(book[title].max_column, 2)) for book in self._books
        )
        sheet = f"{self.path}, sheet {title!r}"
        for row, sources in zip(results, formulas, strict=True):
            cells = [_cell(sheet, *pair) for pair in zip(row, sources, strict=True)]
            if not all(cell.is_blank for cell in cells):
                yield cells


def _cell(sheet: str, result: Any, source: Any) -> Cell:
    value = (unescape(result.value) or None) if isinstance(result.value, str) else result.value
    formula = str(source.value) if source.data_type == "f" else None
    return Cell(value, sheet, result.coordinate, formula, result.number_format)
