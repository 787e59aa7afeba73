"""Files that appear whole or not at all, and archives of arrays under a JSON header."""

import io
import json
import os
import secrets
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.boundary.locations import (
    FileOrPath,
    FilePath,
    HeldFile,
    Location,
    is_named,
    locate,
    readable,
    require_binary,
)
from anova_gpu.boundary.remote import RemotePath
from anova_gpu.boundary.version import __version__

MAX_ARCHIVE_BYTES = 2**33
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def check_destination(path: FilePath) -> Location:
    """Lets a long job fail before its work, not after."""
    target = locate(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder; give a file name")
    if isinstance(target, RemotePath):
        target.try_writing()
        return target
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {target}: it is a pipe or device; give a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: create the folder {target.parent} first")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {target}: the folder is read-only; choose another")
    return target


@contextmanager
def replacing(path: FileOrPath) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` only if the block succeeds."""
    target: Any = locate(path) if is_named(path) else path
    if isinstance(target, Path):
        with _replacing_locally(target) as temporary:
            yield temporary
        return
    if not isinstance(target, RemotePath):
        require_binary(target, "write", "wb")
    with tempfile.TemporaryDirectory(prefix="anova-gpu-") as folder:
        yield (temporary := Path(folder, "file"))
        if isinstance(target, RemotePath):
            target.replace_by(temporary)
        else:
            with temporary.open("rb") as written:
                shutil.copyfileobj(written, target)


@contextmanager
def _replacing_locally(path: Path) -> Iterator[Path]:
    """A file that is replaced keeps its permissions, and its owner where that is allowed."""
    check_destination(path)
    target = path.resolve()
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-200:]}")
    try:
        before = target.stat() if target.exists() else None
        temporary.touch(0o600 if before else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if before:
            _copy_access(before, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.filename not in (None, str(temporary), temporary):
            raise
        reason = os.strerror(error.errno) if error.errno else error
        raise type(error)(f"cannot write {path}: {reason}; nothing was changed there") from None
    finally:
        temporary.unlink(missing_ok=True)


def _copy_access(before: os.stat_result, file: Path) -> None:
    for owner in (-1, before.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(file, owner, before.st_gid)
    has_group = file.stat().st_gid == before.st_gid  # another one must not gain its rights
    file.chmod(stat.S_IMODE(before.st_mode) & ~(0 if has_group else stat.S_IRWXG))


def write_archive(
    path: FileOrPath, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    stamp = {"format": f"anova-gpu {kind}", "version": version}
    text = json.dumps({**stamp, **header, "written_by": __version__})
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(
    source: FileOrPath, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    path = readable(source)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not an anova-gpu {kind} file")
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_ARCHIVE_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_ARCHIVE_BYTES:,} bytes")
                names = archive.namelist()
                header = (
                    json.loads(_member(archive, "header.npy").tobytes())
                    if "header.npy" in names
                    else None
                )
                is_ours = isinstance(header, dict) and header.get("format") == f"anova-gpu {kind}"
                if header and is_ours and header["version"] <= newest:
                    return header, {
                        name.removesuffix(".npy"): _member(archive, name) for name in names
                    }
        except _UNREADABLE as error:
            raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from None
    if not header or not is_ours:
        other = archive_kind(path)
        what = f", but one of the kind {other!r}; give the right file" if other else ""
        raise ValueError(f"{path} is not an anova-gpu {kind} file{what}")
    writer = f" to {header['written_by']}" if "written_by" in header else ""
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release reads "
        f"({newest}); upgrade anova-gpu{writer}"
    )


def archive_kind(path: Path | HeldFile) -> str | None:
    """Tell what `write_archive` called it; None if that cannot be read."""
    with suppress(*_UNREADABLE), zipfile.ZipFile(path) as archive:
        if archive.getinfo("header.npy").file_size <= MAX_ARCHIVE_BYTES:
            header = json.loads(_member(archive, "header.npy").tobytes())
            return str(header["format"]).removeprefix("anova-gpu ")
    return None


@contextmanager
def damage_reported(path: Path | HeldFile) -> Iterator[None]:
    """Blame the file for any fault in making sense of its contents."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); save or copy the model again") from None


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading it whole verifies the checksum before any byte is interpreted.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
