"""Files behind fsspec's URLs, with as much of `pathlib.Path` as our readers and writers use."""

import copy
import io
import logging
import posixpath
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, TypeVar

from anova_gpu.boundary.credentials import without_credentials, without_secrets_of
from anova_gpu.boundary.extras import import_extra

Result = TypeVar("Result")

_PAUSES = (0.2, 1.0, 3.0)  # in seconds, before each further try
_LASTING = (FileNotFoundError, IsADirectoryError, NotImplementedError, PermissionError)
_BLOCK_BYTES = 2**22  # a request takes about as long to start as to bring so many
_KEPT_BLOCKS = 32  # the columns of a row group are read side by side
_log = logging.getLogger("anova_gpu")


class StoreError(OSError):
    """The store did not answer properly, which says nothing of the file."""


class RemotePath:
    """A place in a store. Its text never has the URL's credentials."""

    def __init__(self, url: str) -> None:
        self._url, self._details = url, dict[str, Any]()
        self._path: str = self._connect()[1]
        shown = without_credentials(url).rpartition("::")[2]
        self._store = re.split(r"(?<=://)", shown)[0]
        if "://" in self._path:  # on the web, a path is the whole URL
            self._store = ""
        elif self._path.startswith("/"):  # a server's name is not in the path
            self._store = shown.rstrip("/").removesuffix(self._path.rstrip("/")).rstrip("/")
            self._store += "/" * self._store.endswith(":")

    def __str__(self) -> str:
        return without_credentials(self._store + self._path)

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemotePath) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __truediv__(self, name: str | PurePosixPath) -> "RemotePath":
        return self._at(posixpath.join(self._path, name))

    @property
    def parent(self) -> "RemotePath":
        return self._at(posixpath.dirname(self._path))

    @property
    def parents(self) -> list["RemotePath"]:
        names = str(self).partition("://")[2].strip("/")
        return [self.parent, *self.parent.parents] if "/" in names else []

    @property
    def parts(self) -> tuple[str, ...]:
        return PurePosixPath(str(self)).parts

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def resolve(self) -> "RemotePath":
        return self

    def relative_to(self, folder: str) -> PurePosixPath:
        return PurePosixPath(str(self)).relative_to(folder)

    def is_relative_to(self, folder: str) -> bool:
        return PurePosixPath(str(self)).is_relative_to(folder)

    def exists(self) -> bool:
        return bool(self._info())

    def is_dir(self) -> bool:
        return self._info().get("type") == "directory"

    def is_file(self) -> bool:
        return self.exists() and not self.is_dir()

    def size(self) -> int:
        if not (details := self._info()):
            raise FileNotFoundError(f"there is no file {self}")
        if details["size"] is None:
            raise StoreError(f"the server does not tell the size of {self}; download the file")
        return int(details["size"])

    def glob(self, pattern: str) -> Iterator["RemotePath"]:
        def listing(store: Any) -> dict[str, Any]:
            store.invalidate_cache()  # a job that recurs must see the files that came meanwhile
            return store.glob(posixpath.join(self._path, pattern), detail=True)

        with suppress(FileNotFoundError):
            for path, details in self._ask("list", listing).items():
                yield self._at(path, details)

    def open(self, mode: str = "rb") -> BinaryIO:
        assert mode == "rb"
        return io.BufferedReader(_Reader(self, self.size()))

    def read_bytes(self) -> bytes:
        return self._ask("read", lambda store: store.cat_file(self._path))

    def read_range(self, start: int, stop: int) -> bytes:
        def fetch(store: Any) -> bytes:
            data = store.cat_file(self._path, start=start, end=stop)
            if len(data) != stop - start:
                raise ConnectionError(f"{len(data):,} bytes came instead of {stop - start:,}")
            return data

        return self._ask("read", fetch)

    def replace_by(self, file: Path) -> None:
        """Upload under a hidden name, and rename that once it is whole."""
        hidden = self._hidden()

        def upload(store: Any) -> None:
            store.put_file(str(file), hidden)
            if store.size(hidden) != file.stat().st_size:
                raise ConnectionError("only a part has arrived")
            store.mv(hidden, self._path)

        try:
            self._ask("write", upload)
        except BaseException:
            with suppress(Exception):
                self._connect()[0].rm_file(hidden)
            raise

    def try_writing(self) -> None:
        hidden = self._hidden()
        self._ask("write", lambda store: store.pipe_file(hidden, b""))
        self._ask("write", lambda store: store.rm_file(hidden))

    def _hidden(self) -> str:
        return posixpath.join(posixpath.dirname(self._path), f".{secrets.token_hex(8)}.partial")

    def _at(self, path: str, details: dict[str, Any] | None = None) -> "RemotePath":
        other = copy.copy(self)
        other._path, other._details = path, details or {}
        return other

    def _info(self) -> dict[str, Any]:
        def info(store: Any) -> dict[str, Any]:
            store.invalidate_cache(self._path)
            return store.info(self._path)

        try:
            return self._details or self._ask("read", info)
        except FileNotFoundError:
            return {}

    def _connect(self) -> tuple[Any, str]:
        """fsspec keeps its connections, so this is quick."""
        fsspec = import_extra("fsspec", "remote")
        try:
            return fsspec.url_to_fs(self._url)
        except Exception as error:
            kind = ImportError if isinstance(error, ImportError) else StoreError
            reason = without_secrets_of(self._url, str(error))
            raise kind(f"cannot open {without_credentials(self._url)}: {reason}") from None

    def _ask(self, verb: str, request: Callable[[Any], Result]) -> Result:
        """Try again after a fault that may pass. Each store has its own classes for those."""
        store, pauses = self._connect()[0], iter(_PAUSES)
        while True:
            try:
                return request(store)
            except Exception as error:
                reason = without_secrets_of(self._url, f"{type(error).__name__}: {error}")
                is_missing, may_pass = isinstance(error, FileNotFoundError), _may_pass(error)
            problem = f"cannot {verb} {self} ({reason})"
            if is_missing:
                raise FileNotFoundError(f"{problem}; check its name")
            if not may_pass or (pause := next(pauses, None)) is None:
                raise StoreError(f"{problem}; check the connection and your rights, and try again")
            _log.info("%s; trying again", problem)
            time.sleep(pause)


def _may_pass(error: Exception) -> bool:
    return not isinstance(error, _LASTING) and "Credential" not in type(error).__name__


class _Reader(io.RawIOBase):
    """Reads by ranges of bytes, so that a dropped connection costs only one of them."""

    def __init__(self, path: RemotePath, size: int) -> None:
        self._path, self._size, self._position = path, size, 0
        self._blocks: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError("the position lies before the file's start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        start = self._position - self._position % _BLOCK_BYTES
        block = self._blocks.pop(start, None)
        self._blocks[start] = block or self._path.read_range(
            start, min(start + _BLOCK_BYTES, self._size)
        )
        if len(self._blocks) > _KEPT_BLOCKS:
            del self._blocks[next(iter(self._blocks))]
        data = memoryview(self._blocks[start])[self._position - start :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
