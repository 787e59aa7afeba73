"""Parquet files and folders, read in batches of bounded size."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from anova_gpu.extras import import_extra
from anova_gpu.files import FilePath

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


class ParquetFiles:
    """A file, or all files under a folder in the order of their names.

    As Spark and Arrow do, it skips names that begin with "_" or ".", and makes a column of each
    folder named "key=value".
    """

    def __init__(self, path: FilePath) -> None:
        self._arrow = import_extra("pyarrow", "parquet")
        self._parquet = import_extra("pyarrow.parquet", "parquet")
        self.path = Path(path)
        self.files = _files_under(self.path)
        self._keys = _folder_keys(self.path, self.files, self._arrow)
        self.n_rows, self.columns = 0, self._columns(self.files[0])[0]
        for file in self.files:
            columns, n_rows = self._columns(file)
            self.n_rows += n_rows
            if n_rows and self.n_rows == n_rows:
                self.columns, first = columns, file
            elif n_rows and set(columns) != set(self.columns):
                raise ValueError(
                    f"{file}: from row 0 the columns differ from those of {first}, in "
                    f"{sorted(set(columns) ^ set(self.columns))}; give all files the same columns"
                )

    def batches(self, columns: Sequence[str], block_rows: int) -> Iterator[tuple[Any, str, int]]:
        """Arrow tables, each with its file and its first row in that."""
        for index, file in enumerate(self.files):
            row, stored = 0, [name for name in columns if name not in self._keys]
            with self._open(file) as reader:
                if not reader.metadata.num_rows:
                    continue
                batches = reader.iter_batches(block_rows, columns=stored)
                while True:
                    with self._reading(file, f"row {row} or later"):
                        if (batch := next(batches, None)) is None:
                            break
                    table = self._arrow.Table.from_batches([batch])
                    for key, values in self._keys.items():
                        table = table.append_column(
                            key, self._arrow.repeat(values[index], len(table))
                        )
                    yield table.select(columns), str(file), row
                    row += len(table)

    def _columns(self, file: Path) -> tuple[list[str], int]:
        with self._open(file) as reader:
            schema = reader.schema_arrow
            if set(self._keys) & set(schema.names):
                self._keys = {k: v for k, v in self._keys.items() if k not in schema.names}
            # pandas stores an unnamed index as a column; it is no feature.
            names = [name for name in schema.names if not name.startswith("__index_level_")]
            return [*names, *self._keys], reader.metadata.num_rows

    def _open(self, file: Path) -> Any:
        with self._reading(file, "row 0"):
            # A buffer makes Arrow read pages as they are needed, not whole row groups.
            return self._parquet.ParquetFile(
                file, buffer_size=2**18, pre_buffer=False, page_checksum_verification=True
            )

    @contextmanager
    def _reading(self, file: Path, place: str) -> Iterator[None]:
        try:
            yield
        except (OSError, self._arrow.ArrowException) as error:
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
        and not any(p.startswith(("_", ".")) for p in file.relative_to(path).parts)
    ]
    files = [file for file in files if file.suffix.lower() in (".parquet", ".parq", ".pq", "")]
    if not files:
        raise ValueError(f"the folder {path} holds no Parquet files")
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> list[Any]:
    """part.2 comes before part.10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", str(path)))]


def _folder_keys(root: Path, files: list[Path], arrow: Any) -> dict[str, Any]:
    """For each key, its value for each file: integers if all are, else text."""
    pairs = [
        dict(unquote(p).split("=", 1) for p in file.relative_to(root).parts[:-1] if "=" in p)
        for file in files
    ]
    keys = {}
    for key in dict.fromkeys(key for found in pairs for key in found):
        texts = arrow.array(
            [None if p.get(key) == _NULL_KEY else p.get(key) for p in pairs], "string"
        )
        try:
            keys[key] = texts.cast("int64")
        except arrow.ArrowInvalid:
            keys[key] = texts
    return keys
