"""The bytes of a file that may be compressed or zipped."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import PurePath
from typing import Any

import pyarrow as pa

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.locations import Location
from anova_gpu.boundary.remote import StoreError

_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or one to skip
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "META-INF/manifest.xml"}
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def pieces(path: Location, size: int) -> Iterator[bytes]:
    """Each of at most `size` bytes."""
    with path.open("rb") as file:
        start = file.read(10)
        file.seek(0)
        try:
            if start.startswith(b"\xfd7zXZ"):
                yield from _xz_pieces(file, size)
            else:
                yield from iter(partial(_unpacked(file, start, path).read, size), b"")
        except StoreError:
            raise
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from None


def is_zipped_workbook(path: Location) -> bool:
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            return not _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())
    except zipfile.BadZipFile:
        return False


def _unpacked(file: Any, start: bytes, path: Location) -> Any:
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if _BZIP2.match(start):
        return bz2.BZ2File(file)
    if _ZSTD.match(start):
        return pa.CompressedInputStream(file, "zstd")
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return file
    archive = zipfile.ZipFile(file)
    members = [
        member
        for member in archive.infolist()
        if not (member.is_dir() or PurePath(member.filename).name.startswith("."))
    ]
    if len(members) != 1:
        names = listed([member.filename for member in members]) or "nothing"
        raise ValueError(f"{path} is a ZIP archive of {names}; unpack the one file to read")
    if members[0].flag_bits & 1:
        raise ValueError(f"{path} is a ZIP archive with a password; unpack it first")
    return archive.open(members[0])


def _xz_pieces(file: Any, size: int) -> Iterator[bytes]:
    """`lzma.open` takes the padding between two streams for the end of the file."""
    pending = b""
    while pending := pending or file.read(size):
        if not (pending := pending.lstrip(b"\0")):
            continue
        stream = lzma.LZMADecompressor()
        while not stream.eof:
            if stream.needs_input and not (pending := pending or file.read(size)):
                raise EOFError("it ends inside a stream")
            if piece := stream.decompress(pending, size):
                yield piece
            pending = b""
        pending = stream.unused_data
