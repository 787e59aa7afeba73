"""Records of one sheet of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.tables.delimited import Record
from anova_gpu.tables.options import ReadOptions, folded

MAX_UNPACKED_BYTES = 2**30
_HEAD_ROWS = 30


class Sheet:
    """The one that is asked for; else the first that has a wanted column, or any data."""

    delimiter = ""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        sheets = _read_sheets(path, options.sheet)
        if options.sheet not in (None, *sheets):
            raise ValueError(
                f"{path} has no sheet {options.sheet!r}; it has {listed(list(sheets))}"
            )
        filled = [name for name, records in sheets.items() if records] or list(sheets) or [""]
        wanted = {folded(name) for name in options.named}

        def has_wanted(name: str) -> bool:
            head = sheets.get(name, [])[:_HEAD_ROWS]
            return any(folded(cell) in wanted for _, cells in head for cell in cells)

        self.path, self._name = path, options.sheet or max(filled, key=has_wanted)
        self._records = [r for r in sheets.get(self._name, []) if r[0] > (options.skip or 0)]
        if len(filled) > 1 and options.sheet is None:
            options.note(f"reading sheet {self._name!r} of {listed(filled)}; --sheet picks another")

    def records(self) -> Iterator[Record]:
        width = max((len(cells) for _, cells in self._records), default=0)
        return ((number, cells + [""] * (width - len(cells))) for number, cells in self._records)

    def where(self, line: int) -> str:
        return f"{self.path}, sheet {self._name!r}, row {line}"


def _read_sheets(path: Path, only: str | None) -> dict[str, list[Record]]:
    """By name. A sheet stays empty if it is not the `only` one or, with none given, hidden."""
    openpyxl = import_extra("openpyxl", "tables")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets: dict[str, list[Record]] = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                is_read = sheet.title == only if only else sheet.sheet_state == "visible"
                sheet.reset_dimensions()  # some writers state wrong ones
                sheets[sheet.title] = [
                    (number, ["" if cell is None else str(cell) for cell in row])
                    for number, row in enumerate(
                        sheet.iter_rows(values_only=True) if is_read else (), 1
                    )
                    if any(cell is not None for cell in row)
                ]
            return sheets
    except Exception as error:  # the XML parsers below openpyxl raise types of their own
        raise ValueError(
            f"{path} cannot be read as an xlsx workbook ({error}); save it again, or as CSV"
        ) from None
