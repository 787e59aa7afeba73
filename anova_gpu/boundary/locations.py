"""Where a file may be: at a path, behind a URL, or open already."""

import io
import os
import re
from pathlib import Path, PurePath
from typing import IO, Any, BinaryIO, TypeAlias, TypeGuard, cast
from urllib.parse import unquote, urlparse

from anova_gpu.boundary.remote import RemotePath

FilePath: TypeAlias = str | os.PathLike[str] | RemotePath  # a text may be a URL
FileOrPath: TypeAlias = FilePath | IO[bytes]
Location: TypeAlias = Path | RemotePath

MAX_HELD_BYTES = 2**33
_URL = re.compile(r"(?:[a-z]\w+::)*[a-z][\w+.-]+://", re.IGNORECASE)  # one letter is a drive


def is_url(text: Any) -> bool:
    return isinstance(text, str) and bool(_URL.match(text))


def is_named(file: Any) -> TypeGuard[FilePath]:
    """Whether it is a path or a URL, and no open file."""
    return isinstance(file, str | os.PathLike | RemotePath)


def locate(path: FilePath) -> Location:
    if isinstance(path, RemotePath):
        return path
    if not isinstance(path, str) or not is_url(path):
        return Path(path)
    return Path(local_path(path)) if path.lower().startswith("file://") else RemotePath(path)


def local_path(url: str) -> str:
    """Read a `file:` URL. The slash before a Windows drive is no part of its path."""
    parts = urlparse(url, allow_fragments=False)
    path = unquote(parts.path + f"?{parts.query}" * ("?" in url))
    if parts.netloc not in ("", "localhost"):
        return parts.netloc + path if parts.netloc.endswith(":") else f"//{parts.netloc}{path}"
    return re.sub(r"^/(?=[A-Za-z]:/)", "", path)


class HeldFile(io.BytesIO):
    """A whole file in memory, under the name that messages give it."""

    def __init__(self, data: bytes, name: str) -> None:
        super().__init__(data)
        self._name, self.suffix = name, PurePath(name).suffix

    def __str__(self) -> str:
        return self._name

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.getvalue())

    def read_bytes(self) -> bytes:
        return self.getvalue()


def readable(source: FileOrPath) -> Path | HeldFile:
    """Give a file that can be opened again and again. One from elsewhere is fetched once."""
    if isinstance(source, HeldFile):
        return source
    if is_named(source):
        if isinstance(path := locate(source), Path):
            return path
        _require_room(path.size(), path)
        return HeldFile(path.read_bytes(), str(path))
    require_binary(source, "read", "rb")
    held = HeldFile(cast(IO[bytes], source).read(), "the open file")
    _require_room(size_of(held), held)
    return held


def size_of(file: Path | HeldFile) -> int:
    return file.stat().st_size if isinstance(file, Path) else len(file.getvalue())


def require_binary(file: Any, method: str, mode: str) -> None:
    if not hasattr(file, method):
        raise TypeError(f"path must be a path, a URL or an open file; got {type(file).__name__}")
    if isinstance(file, io.TextIOBase):
        raise TypeError(f"the file is open for text; open it with the mode {mode!r}")


def _require_room(n_bytes: int, name: object) -> None:
    if n_bytes > MAX_HELD_BYTES:
        raise ValueError(f"{name} has more than {MAX_HELD_BYTES:,} bytes; give the right file")
