"""Records of one sheet of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from anova_gpu.arguments import listed
from anova_gpu.extras import import_extra
from anova_gpu.tables.delimited import Record
from anova_gpu.tables.options import ReadOptions

MAX_UNPACKED_BYTES = 2**30


class Sheet:
    delimiter = ""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, openpyxl = path, import_extra("openpyxl", "tables")
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
            with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                names, self._records = [sheet.title for sheet in book.worksheets], []
                visible = [
                    sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"
                ]
                for self._name in [
                    name
                    for name in names
                    if name == options.sheet or (options.sheet is None and name in visible)
                ]:
                    sheet = book[self._name]
                    sheet.reset_dimensions()  # some writers state wrong ones
                    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                        if number > (options.skip or 0) and any(cell is not None for cell in row):
                            self._records.append(
                                (number, ["" if c is None else str(c) for c in row])
                            )
                    if self._records:
                        break
        except Exception as error:  # the XML parsers below openpyxl raise types of their own
            raise ValueError(
                f"{path} cannot be read as an xlsx workbook ({error}); save it again, or as CSV"
            ) from None
        if options.sheet not in (None, *names):
            raise ValueError(f"{path} has no sheet {options.sheet!r}; it has {listed(names)}")
        if options.sheet is None and len(visible) > 1:
            options.note(
                f"reading sheet {self._name!r} of {listed(visible)}; --sheet picks another"
            )

    def records(self) -> Iterator[Record]:
        width = max((len(cells) for _, cells in self._records), default=0)
        return ((number, cells + [""] * (width - len(cells))) for number, cells in self._records)

    def where(self, line: int) -> str:
        return f"{self.path}, sheet {self._name!r}, row {line}"
