"""Parquet files and folders, read in batches of bounded size."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import FilePath

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


class Piece:
    """Consecutive row groups of one file. `keys` are the columns that its folders' names give."""

    def __init__(
        self, file: Path, groups: range, first_row: int, n_rows: int, keys: dict[str, Any]
    ) -> None:
        self.file, self.first_row, self.n_rows = file, first_row, n_rows
        self._groups, self._keys = groups, keys

    def batches(self, columns: Sequence[str], block_rows: int) -> Iterator[tuple[Any, str, int]]:
        """Arrow tables, each with its file and its first row in that."""
        arrow, row = import_extra("pyarrow", "parquet"), self.first_row
        with _open(self.file) as reader:
            stored = [name for name in columns if name not in self._keys]
            batches = reader.iter_batches(block_rows, list(self._groups), stored)
            while True:
                with _reading(self.file, f"row {row} or later"):
                    if (batch := next(batches, None)) is None:
                        return
                cells = {key: arrow.repeat(value, len(batch)) for key, value in self._keys.items()}
                table = arrow.table(
                    [cells[c] if c in cells else batch[c] for c in columns], list(columns)
                )
                yield table, str(self.file), row
                row += len(table)


class ParquetFiles:
    """A file, or all files under a folder in the natural order of their names.

    As Spark and Arrow do, it skips names that begin with "_" or ".", and makes a column of each
    folder named "key=value".
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        files = _files_under(self.path)
        self.columns: list[str] = []
        self._files: list[tuple[Path, list[int], dict[str, Any]]] = []
        for file, keys in zip(files, _folder_keys(self.path, files), strict=True):
            with _open(file) as reader:
                metadata, stored = reader.metadata, reader.schema_arrow.names
            sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
            keys = {key: value for key, value in keys.items() if key not in stored}
            # pandas stores an unnamed index as a column; it is no feature.
            columns = [*(name for name in stored if not name.startswith("__index_level_")), *keys]
            if not self._files:
                self.columns = columns
            elif sum(sizes) and (odd := set(columns) ^ set(self.columns)):
                raise ValueError(
                    f"{file}: from row 0 the columns differ from those of {self._files[0][0]}, in "
                    f"{listed(sorted(odd))}; give all files the same columns"
                )
            if sum(sizes):
                self._files.append((file, sizes, keys))
        self.n_rows = sum(sum(sizes) for _, sizes, _ in self._files)

    def pieces(self, least_rows: int) -> Iterator[Piece]:
        for file, sizes, keys in self._files:
            first = row = count = 0
            for group, size in enumerate(sizes):
                count += size
                if count >= least_rows or (count and group == len(sizes) - 1):
                    yield Piece(file, range(first, group + 1), row, count, keys)
                    first, row, count = group + 1, row + count, 0

    def batches(self, columns: Sequence[str], block_rows: int) -> Iterator[tuple[Any, str, int]]:
        for piece in self.pieces(4 * block_rows):
            yield from piece.batches(columns, block_rows)


def _open(file: Path) -> Any:
    with _reading(file, "row 0"):
        # A buffer makes Arrow read pages as they are needed, not whole row groups.
        return import_extra("pyarrow.parquet", "parquet").ParquetFile(
            file, buffer_size=2**18, pre_buffer=False, page_checksum_verification=True
        )


@contextmanager
def _reading(file: Path, place: str) -> Iterator[None]:
    arrow = import_extra("pyarrow", "parquet")
    try:
        yield
    except (OSError, arrow.ArrowException) as error:
        raise ValueError(
            f"{file} cannot be read as Parquet at {place} ({str(error).strip()}); "
            "restore or remove the file"
        ) from None


def _files_under(path: Path) -> list[Path]:
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in path.rglob("*")
        if file.is_file()
        and file.suffix.lower() in (".parquet", ".parq", ".pq", "")
        and not any(part.startswith(("_", ".")) for part in file.relative_to(path).parts)
    ]
    if not files:
        raise ValueError(f"the folder {path} holds no Parquet files")
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> list[Any]:
    """part.2 comes before part.10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", str(path)))]


def _folder_keys(root: Path, files: list[Path]) -> list[dict[str, Any]]:
    """For each file, the Arrow scalar of each key: integers if all of the key's are, else text."""
    arrow = import_extra("pyarrow", "parquet")
    found = [
        dict(
            unquote(part).split("=", 1) for part in file.relative_to(root).parts[:-1] if "=" in part
        )
        for file in files
    ]
    columns = {}
    for key in dict.fromkeys(key for pairs in found for key in pairs):
        texts = [None if pairs.get(key) == _NULL_KEY else pairs.get(key) for pairs in found]
        try:
            columns[key] = arrow.array(texts, "string").cast("int64")
        except arrow.ArrowInvalid:
            columns[key] = arrow.array(texts, "string")
    return [{key: values[i] for key, values in columns.items()} for i in range(len(files))]
