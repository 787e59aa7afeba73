"""Finds the Parquet files that paths, folders and patterns stand for, and their folders' keys."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any, TypeAlias, cast
from urllib.parse import unquote

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.locations import FilePath, Location, is_named, locate
from anova_gpu.boundary.warning import warn
from anova_gpu.partitions.foreign import (
    SIGNATURE_BYTES,
    refuse_managed_folder,
    refuse_statistical_file,
)

Paths: TypeAlias = FilePath | Sequence[FilePath]

ENDINGS = (".parquet", ".parq", ".pq")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?\[]")


def locations(paths: Paths) -> list[Location]:
    return [locate(paths)] if is_named(paths) else list(map(locate, cast(Sequence, paths)))


def title_of(paths: Paths) -> str:
    """Name them in a message."""
    first, *others = locations(paths)
    return f"{first} and {len(others):,} more" if others else str(first)


def is_pattern(path: Location) -> bool:
    """A file may have a wildcard in its own name."""
    return bool(_WILDCARD.search(str(path))) and not path.exists()


def matches(path: Location) -> list[Location]:
    """Expand a pattern, but for hidden names; any other path stands for itself."""
    if not is_pattern(path):
        return [path]
    root = fixed_part(path)
    found = root.glob(path.relative_to(str(root)).as_posix())
    if not (shown := [own for own in found if not is_hidden(own.relative_to(str(root)))]):
        raise FileNotFoundError(f"no file or folder matches {path}")
    return sorted(shown, key=natural_order)


def fixed_part(path: Location) -> Location:
    """Give the folder above a pattern's first wildcard."""
    return next(own for own in (path, *path.parents) if not is_pattern(own))


def plain_files(paths: Sequence[Location]) -> list[Location]:
    """List the files in the order of the paths, each of them once."""
    files: list[Location] = []
    for path in paths:
        found = [file for match in matches(path) for file in _files_of(match)]
        if (root := fixed_part(path)).is_dir():
            refuse_managed_folder(root, found)
        files += found
    return list(dict.fromkeys(files))


def _files_of(path: Location) -> list[Location]:
    files, skipped = files_under(path)
    if not (path.is_dir() or path.suffix.lower() in ENDINGS):
        with path.open("rb") as file:
            refuse_statistical_file(path, file.read(SIGNATURE_BYTES))
    names = listed([str(file.relative_to(str(path))) for file in skipped])
    if not files:
        refuse_managed_folder(path, files)
        only = f", only {names}" if skipped else ""
        raise ValueError(f"the folder {path} holds no Parquet files to read{only}")
    if skipped:
        warn(f'{path}: skipping {names}, as not Parquet or hidden by a leading "_" or "."')
    return files


def files_under(path: Location) -> tuple[list[Location], list[Location]]:
    """The Parquet files that Arrow would read; and the others, but for a writer's own records."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    if not path.is_dir():
        return [path], []
    files, skipped = list[Location](), list[Location]()
    for file in _walk(path):
        is_data = file.is_file() and (file.suffix.lower() in ENDINGS or _starts_as_parquet(file))
        if not is_hidden(file.relative_to(str(path))):
            (files if is_data else skipped).append(file)
        elif is_data and not file.name.endswith("_metadata"):
            skipped.append(file)
    return sorted(files, key=natural_order), sorted(skipped, key=natural_order)


def _walk(folder: Location) -> list[Location]:
    if not isinstance(folder, Path):
        return [entry for entry in folder.glob("**") if entry != folder and not entry.is_dir()]
    arrow = import_extra("pyarrow.fs", "parquet")  # unlike pathlib, it follows links
    listing = arrow.LocalFileSystem().get_file_info(arrow.FileSelector(str(folder), recursive=True))
    return [Path(entry.path) for entry in listing if entry.type != arrow.FileType.Directory]


def is_hidden(relative: PurePath) -> bool:
    return any(part.startswith(("_", ".")) for part in relative.parts)


def _starts_as_parquet(file: Location) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def natural_order(path: Location) -> list[Any]:
    """part.2 comes before part.10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", str(path)))]


def inner_keys(paths: Sequence[Location], files: Sequence[Location]) -> set[str]:
    """Name the keys of the folders below all that the paths have in common."""
    roots = [fixed_part(path).parts for path in paths]
    shared = zip(*roots, strict=False)
    depth = next((i for i, parts in enumerate(shared) if len(set(parts)) > 1), min(map(len, roots)))
    return {key for file in files for key in _keys_in(file.parts[depth:-1])}


def folder_keys(files: Sequence[Location]) -> list[dict[str, Any]]:
    """For each file, the Arrow scalar of each key: text, unless integers or booleans lose none."""
    arrow = import_extra("pyarrow", "parquet")
    found = [_keys_in((f.absolute() if isinstance(f, Path) else f).parts[:-1]) for f in files]
    columns = {}
    for key in dict.fromkeys(key for pairs in found for key in pairs):
        texts = [None if pairs.get(key) == _NULL_KEY else pairs.get(key) for pairs in found]
        columns[key] = arrow.array(texts, "string")
        for kind in ("int64", "bool"):
            with suppress(arrow.ArrowInvalid):
                typed = columns[key].cast(kind)
                if typed.cast("string").to_pylist() == [text and text.lower() for text in texts]:
                    columns[key] = typed
                break
    return [{key: values[i] for key, values in columns.items()} for i in range(len(files))]


def _keys_in(folders: Sequence[str]) -> dict[str, str]:
    return dict(unquote(folder).split("=", 1) for folder in folders if "=" in folder)
