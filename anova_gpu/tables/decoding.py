"""Finds the encoding of a text file, and gives its text as UTF-8."""

import codecs
import re
from collections.abc import Iterator

from anova_gpu.boundary.locations import Location
from anova_gpu.tables.options import ReadOptions
from anova_gpu.tables.unpacking import pieces

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_PIECE_BYTES = 2**20


def utf8_pieces(path: Location, encoding: str, size: int) -> Iterator[bytes]:
    try:
        "".encode(encoding)
        decoder = codecs.getincrementaldecoder(encoding)()
        is_utf8 = codecs.lookup(encoding).name.startswith("utf-8")
        for piece in pieces(path, size):
            is_ready = is_utf8 and piece.isascii() and decoder.getstate() == (b"", 0)
            yield piece if is_ready else decoder.decode(piece).encode()
        yield decoder.decode(b"", final=True).encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path} cannot be read as {encoding} text ({error}); name its encoding with --encoding"
        ) from None


def find_encoding(path: Location, options: ReadOptions) -> str:
    start = next(pieces(path, _PIECE_BYTES), b"")
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd:
        raise ValueError(
            f"{path} is not text, Parquet, a workbook or npy, or has stray NUL bytes; unpack it "
            "if it is an archive, or save it again as one of these"
        )
    n_valid, n_invalid = _beyond_ascii(path)
    if n_invalid == 0:
        return "utf-8-sig"
    if (known := options.known_encoding) and not codecs.lookup(known).name.startswith("utf"):
        return known
    if n_valid >= n_invalid:
        raise ValueError(
            f"{path} is UTF-8 except for {n_invalid:,} stray byte(s); repair them, or name its "
            "encoding with --encoding"
        )
    options.note(
        f"{path} is not UTF-8 and is read as Windows-1252; if names or labels look wrong, give "
        "--encoding"
    )
    return "cp1252"


def _beyond_ascii(path: Location) -> tuple[int, int]:
    """How many such characters are valid UTF-8, and how many bytes are not."""
    decoder, n_valid, n_invalid = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0, 0
    for piece in pieces(path, _PIECE_BYTES):
        if not piece.isascii() or decoder.getstate()[0]:
            text = decoder.decode(piece)
            invalid = len(_ESCAPED_BYTE.findall(text))
            n_valid += len(text) - len(text.encode("ascii", "ignore")) - invalid
            n_invalid += invalid
    return n_valid, n_invalid + len(decoder.getstate()[0])
