"""Parquet files and folders, read in batches of bounded size."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import FilePath
from anova_gpu.boundary.warning import warn
from anova_gpu.partitions.delta import DELTA_LOG, delta_files
from anova_gpu.partitions.foreign import (
    SIGNATURE_BYTES,
    refuse_managed_folder,
    refuse_statistical_file,
)
from anova_gpu.partitions.schemas import common_schema

ENDINGS = (".parquet", ".parq", ".pq")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_STORED_INDEX = ("__index_level_", "__null_dask_index__")  # how pandas and Dask call an unnamed one


class _File(NamedTuple):
    path: Path
    sizes: list[int]  # of its row groups, with any deleted rows
    keys: dict[str, Any]  # Arrow scalars: the columns that it does not store
    is_kept: np.ndarray | None  # by row


class Piece:
    """Consecutive row groups of one file."""

    def __init__(self, file: _File, groups: range) -> None:
        self.file, self._keys, self._groups = file.path, file.keys, groups
        self.first_row = sum(file.sizes[: groups.start])
        self.n_rows, self._is_kept = sum(file.sizes[groups.start : groups.stop]), None
        if file.is_kept is not None:
            self._is_kept = file.is_kept[self.first_row : self.first_row + self.n_rows]
            self.n_rows = int(self._is_kept.sum())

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
                if self._is_kept is not None:
                    table = table.filter(self._is_kept[row - self.first_row :][: len(batch)])
                if len(table):
                    yield table, str(self.file), row
                row += len(batch)


class ParquetFiles:
    """A file, or all files under a folder in the natural order of their names.

    As Spark and Arrow do, it skips names that begin with "_" or ".", and makes a column of each
    folder named "key=value". Of a Delta table it has the rows that the log names.
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self._schemas: list[Any] = []
        self.columns: list[str] = []
        self._files: list[_File] = []
        if (self.path / DELTA_LOG).is_dir():
            columns, entries = delta_files(self.path)
            for entry in sorted(entries, key=lambda own: _natural_order(own.path)):
                self._add(*entry, columns)
            self.columns = columns
        else:
            files = _plain_files(self.path)
            for file, keys in zip(files, _folder_keys(self.path, files), strict=True):
                self._add(file, keys)
        self.n_rows = sum(piece.n_rows for piece in self.pieces(math.inf))

    def _add(
        self,
        file: Path,
        keys: dict[str, Any],
        is_kept: np.ndarray | None = None,
        columns: list[str] | None = None,
    ) -> None:
        with _open(file) as reader:
            metadata, schema = reader.metadata, reader.schema_arrow
        stored = schema.names
        sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        keys = {key: value for key, value in keys.items() if key not in stored}
        if columns is None:
            columns = [*(name for name in stored if not name.startswith(_STORED_INDEX)), *keys]
        if not self._files:
            self.columns = columns
        elif sum(sizes) and (odd := set(columns) ^ set(self.columns)):
            raise ValueError(
                f"{file}: from row 0 the columns differ from those of {self._files[0].path}, in "
                f"{listed(sorted(odd))}; give all files the same columns"
            )
        if not sum(sizes):
            return
        if is_kept is not None:  # a mask may end at its last deleted row
            is_kept = np.pad(is_kept, (0, sum(sizes) - len(is_kept)), constant_values=True)
        self._files.append(_File(file, sizes, keys, is_kept))
        for key, value in keys.items():
            schema = schema.append(import_extra("pyarrow", "parquet").field(key, value.type))
        if schema not in self._schemas:
            self._schemas.append(schema)

    def schema(self, columns: Sequence[str]) -> Any:
        arrow = import_extra("pyarrow", "parquet")
        return common_schema([arrow.schema(map(own.field, columns)) for own in self._schemas])

    def pieces(self, least_rows: float) -> Iterator[Piece]:
        for file in self._files:
            first = count = 0
            for group, size in enumerate(file.sizes):
                count += size
                if count >= least_rows or group == len(file.sizes) - 1:
                    if (piece := Piece(file, range(first, group + 1))).n_rows:
                        yield piece
                    first, count = group + 1, 0

    def batches(self, columns: Sequence[str], block_rows: int) -> Iterator[tuple[Any, str, int]]:
        for piece in self.pieces(4 * block_rows):
            yield from piece.batches(columns, block_rows)


def _plain_files(path: Path) -> list[Path]:
    files, skipped = files_under(path)
    if path.is_dir():
        refuse_managed_folder(path, files)
    else:
        with path.open("rb") as file:
            refuse_statistical_file(path, file.read(SIGNATURE_BYTES))
    names = listed([str(file.relative_to(path)) for file in skipped])
    if not files:
        only = f", only {names}" if skipped else ""
        raise ValueError(f"the folder {path} holds no Parquet files to read{only}")
    if skipped:
        message = f'{path}: skipping {names}, as not Parquet or hidden by a leading "_" or "."'
        warn(message)
    return files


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


def files_under(path: Path) -> tuple[list[Path], list[Path]]:
    """The Parquet files that Arrow would read; and the others, but for a writer's own records."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    if not path.is_dir():
        return [path], []
    arrow = import_extra("pyarrow.fs", "parquet")
    listing = arrow.LocalFileSystem().get_file_info(arrow.FileSelector(str(path), recursive=True))
    files, skipped = list[Path](), list[Path]()
    for file in (Path(entry.path) for entry in listing if entry.type != arrow.FileType.Directory):
        is_data = file.is_file() and (file.suffix.lower() in ENDINGS or _starts_as_parquet(file))
        if not is_hidden(file.relative_to(path)):
            (files if is_data else skipped).append(file)
        elif is_data and not file.name.endswith("_metadata"):
            skipped.append(file)
    return sorted(files, key=_natural_order), sorted(skipped, key=_natural_order)


def is_hidden(relative: Path) -> bool:
    return any(part.startswith(("_", ".")) for part in relative.parts)


def _starts_as_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _natural_order(path: Path) -> list[Any]:
    """part.2 comes before part.10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", str(path)))]


def _folder_keys(root: Path, files: list[Path]) -> list[dict[str, Any]]:
    """For each file, the Arrow scalar of each key: integers or booleans if all are, else text."""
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
        columns[key] = arrow.array(texts, "string")
        for kind in ("int64", "bool"):
            with suppress(arrow.ArrowInvalid):
                columns[key] = columns[key].cast(kind)
                break
    return [{key: values[i] for key, values in columns.items()} for i in range(len(files))]
