"""Sheets that are easy to read and to print, and in which text stays text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from anova_gpu.boundary.extras import import_extra
from anova_gpu.scorecard.workbook import workbook_layout as layout

_MAX_ROWS, _MAX_TEXT = 1_048_576, 32_767  # the limits of the format
_LEAST_WIDTH, _DATE_WIDTH, _MOST_WIDTH = 12, 20, 44
_FORMATS = {"factor": "0.0000", "points": "0.00", layout.WEIGHT: "#,##0.0"}
_FONT, _GREY, _PALE = "Calibri", "808080", "E8EEF4"

Row = Sequence[Any]


class Book:
    def __init__(self) -> None:
        openpyxl = import_extra("openpyxl", "export")
        self._book, self._styles = openpyxl.Workbook(), openpyxl.styles
        self._book.remove(self._book.active)

    def front(self, lines: Sequence[str], listing: Sequence[Row]) -> None:
        texts = [[line[:1].upper() + line[1:]] for line in ["Scorecard", *lines]]
        sheet = self._filled(
            layout.FRONT, [*texts, [], [layout.SHEET, "inputs", "cells"], *listing]
        )
        sheet["A1"].font = self._styles.Font(_FONT, 14, bold=True)
        self._mark_titles(sheet[len(texts) + 2])
        for letter in "AB":
            sheet.column_dimensions[letter].width = _MOST_WIDTH

    def sheet(self, name: str, titles: Sequence[str], rows: Sequence[Row]) -> Any:
        sheet = self._filled(name, [titles, *rows])
        self._mark_titles(sheet[1])
        sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
        n_places = 2 * sum(title in (layout.EDGE, layout.LABEL) for title in titles[1::2])
        for number, (title, cells) in enumerate(zip(titles, sheet.iter_cols(), strict=True)):
            sheet.column_dimensions[cells[0].column_letter].width = _width(cells)
            alignment = self._styles.Alignment("left" if number < n_places else "right")
            for cell in cells:
                cell.alignment = alignment
            if number >= n_places:
                self._format_numbers(title, cells[1:])
        return sheet

    def save(self, path: Path) -> None:
        self._book.save(path)

    def _filled(self, name: str, rows: Sequence[Row]) -> Any:
        if len(rows) > _MAX_ROWS:
            raise ValueError(f"the sheet {name!r} would have too many rows; save as .json")
        sheet = self._book.create_sheet(name)
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row, 1):
                _put(sheet.cell(number, column), value)
        return sheet

    def _mark_titles(self, cells: Sequence[Any]) -> None:
        for cell in cells:
            cell.font = self._styles.Font(_FONT, 11, bold=True)
            cell.fill = self._styles.PatternFill("solid", fgColor=_PALE)

    def _format_numbers(self, title: str, cells: Sequence[Any]) -> None:
        grey = self._styles.Font(_FONT, 11, color=_GREY)
        for cell in cells:
            cell.number_format = _FORMATS.get(title, "General")
            if title in (layout.WEIGHT, layout.AS_SAVED):
                cell.font = grey


def _put(cell: Any, value: Any) -> None:
    if not isinstance(value, str):
        cell.value = value
    elif len(text := layout.escape(value)) > _MAX_TEXT:
        raise ValueError(f"no cell holds a text as long as {value[:20]!r}...; save as .json")
    elif text:  # never a formula, not even once someone has edited the cell
        cell.value = text
        cell.data_type, cell.quotePrefix = "s", True


def _width(cells: Sequence[Any]) -> int:
    if any(cell.is_date for cell in cells):
        return _DATE_WIDTH
    longest = max(len(cell.value) for cell in cells if isinstance(cell.value, str))
    return min(max(longest + 2, _LEAST_WIDTH), _MOST_WIDTH)
