"""One sheet of an Excel or OpenDocument workbook."""

import datetime
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from typing import Any, BinaryIO, NamedTuple

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.locations import Location
from anova_gpu.tables.options import ReadOptions, folded
from anova_gpu.tables.records import HEAD_RECORDS, Block, Record, Width, block_of

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 2**27  # in the rectangle around a sheet's values, which the reader holds whole
_NAMING_ROWS = 100
_DOUBTFUL = re.compile(r"-?[1-9]\d?\d?\.\d\d\d")
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


class _Contents(NamedTuple):
    records: list[Record]
    n_merged: int = 0  # ranges that were filled in
    has_doubt: bool = False  # some text could be read as two different numbers


class Sheet:
    """The one that is asked for; else the first that has a wanted column, or any data."""

    encoding = None

    def __init__(self, path: Location, options: ReadOptions) -> None:
        sheets = _read_sheets(path, options.sheet)
        if options.sheet not in (None, *sheets):
            raise ValueError(
                f"{path} has no sheet {options.sheet!r}; it has {listed(list(sheets))}"
            )
        filled = [name for name, own in sheets.items() if own.records] or list(sheets) or [""]
        wanted = {folded(name) for name in options.named}

        def has_wanted(name: str) -> bool:
            head = sheets[name][0][:_NAMING_ROWS] if name in sheets else []
            return any(folded(cell) in wanted for _, cells in head for cell in cells)

        self.path, self._name = path, options.sheet or max(filled, key=has_wanted)
        records, n_merged, has_doubt = sheets.get(self._name, _Contents([]))
        self.delimiter = "\t" if has_doubt else ""  # its numbers then need the care of text
        self._records = [record for record in records if record[0] > (options.skip or 0)]
        self.head = self._records[:HEAD_RECORDS]
        if len(filled) > 1 and options.sheet is None:
            options.note(f"reading sheet {self._name!r} of {listed(filled)}; --sheet picks another")
        if n_merged:
            options.note(f"{n_merged:,} range(s) of merged cells give their value to every row")

    def blocks(
        self, first_line: int, width: Width, _: Callable[[], Collection[int]]
    ) -> Iterator[Block]:
        yield block_of((own for own in self._records if own[0] >= first_line), width)

    def where(self, line: int) -> str:
        return f"{self.path}, sheet {self._name!r}, row {line}"


def _read_sheets(path: Location, only: str | None) -> dict[str, _Contents]:
    """By name. A sheet stays empty if it is not the `only` one or, with none given, hidden."""
    calamine = import_extra("python_calamine", "tables")
    try:
        with path.open("rb") as file:
            if zipfile.is_zipfile(file):
                _check_size(file)
            file.seek(0)
            book, sheets = calamine.CalamineWorkbook.from_filelike(file), {}
        for entry in book.sheets_metadata:
            if entry.typ == calamine.SheetTypeEnum.WorkSheet:
                is_visible = entry.visible == calamine.SheetVisibleEnum.Visible
                is_read = entry.name == only if only else is_visible
                sheet = book.get_sheet_by_name(entry.name) if is_read else None
                sheets[entry.name] = _records(sheet) if sheet else _Contents([])
        return sheets
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the reader is no Exception
        raise ValueError(
            f"{path} cannot be read as a workbook ({error}); save it again with no password, or as "
            "CSV"
        ) from None


def _check_size(file: BinaryIO) -> None:
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                n_rows = n_columns = 0
                for cell in _FILLED_CELL.finditer(archive.read(name)):
                    n_rows, n_columns = int(cell[2]), max(n_columns, 26 ** len(cell[1]))
                if n_rows * n_columns > 26 * MAX_CELLS:
                    raise ValueError(f"its values span more than {MAX_CELLS:,} cells")


def _records(sheet: Any) -> _Contents:
    """A title that spans a row stays one cell."""
    rows, (top, left), n_merged = sheet.to_python(), sheet.start or (0, 0), 0
    for (first, start), (last, end) in sheet.merged_cell_ranges or ():
        if 0 <= first - top < len(rows) and 0 <= start - left < len(rows[0]):
            anchor = rows[first - top]
            is_data = any(not isinstance(cell, str) for cell in anchor)
            columns = range(start - left, min((end if is_data else start) - left + 1, len(anchor)))
            for row in rows[first - top : last - top + 1]:
                row[columns.start : columns.stop] = [anchor[start - left]] * len(columns)
            n_merged += last > first or len(columns) > 1
    has_doubt = any(isinstance(c, str) and _DOUBTFUL.fullmatch(c) for row in rows for c in row)
    records = ((n, [_text(cell, has_doubt) for cell in row]) for n, row in enumerate(rows, top + 1))
    filled = [(line, [""] * left + cells) for line, cells in records if any(cells)]
    return _Contents(filled, n_merged, has_doubt)


def _text(cell: Any, has_doubt: bool) -> str:
    """Where text such as 1.234 may mean thousands, a true number gets a 0 that rules this out."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" * (has_doubt and bool(_DOUBTFUL.fullmatch(text)))
    is_day = type(cell) is datetime.date  # spelled like the times that may share its column
    return f"{cell} 00:00:00" if is_day else str(cell)
