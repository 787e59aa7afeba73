"""Where quoted cells begin and end in delimited bytes, so that those can be cut between rows."""

import re

_LOOK_BACK = 2**12
# A whole cell as ="0012", bare or in quotes of its own.
_WRAPPED = re.compile(
    rb'(?:^|(?<=[,;|\t\r]))(?:="([^"\r\n]*)"|"=""([^"\r\n]*)""")(?=[,;|\t\r\n]|\Z)', re.M
)


def unwrapped(text: bytes) -> bytes:
    """Exports write text as a formula, to keep spreadsheets from changing it."""
    return _WRAPPED.sub(rb'"\1\2"', text) if b'"' in text and b'="' in text else text


class Quoting:
    """A quote opens a cell only at its start, spaces aside; elsewhere it is a character."""

    def __init__(self, delimiter: str) -> None:
        mark = re.escape(delimiter.encode())
        start, inside = rb"(?:^|(?<=[\r\n])|(?<=%b))" % mark, rb'(?:[^"]++|"")*+'
        self._cell = re.compile(rb'%b *"(%b)("?)' % (start, inside))
        self._closer = re.compile(rb'(?s:.*)[^\r\n" ](?<!%b)"(?!")' % mark)
        self._cell_end = re.compile(rb"[ \t]*(?:[\r\n]|%b|\Z)" % mark)
        self._spaced = re.compile(rb'%b +"' % start)

    def open_quote(self, text: bytes) -> int | None:
        """The place of a quote that is still open at the end of the text."""
        if (last := text.rfind(b'"')) < 0:
            return None
        # After an ordinary character a lone quote leaves no cell open, whatever came before.
        closer = self._closer.match(text, max(0, last - _LOOK_BACK), last + 2)
        for cell in self._cell.finditer(text, closer.end() if closer else 0, last + 1):
            if not cell[2]:
                return cell.start()
        return None

    def runaway_quote(self, text: bytes) -> int | None:
        """The place of one that takes in further lines, up to a quote that ends no cell."""
        for cell in self._cell.finditer(text):
            if b"\n" in cell[1] and not self._cell_end.match(text, cell.end()):
                return cell.start()
        return None

    def has_space_before_quote(self, text: bytes) -> bool:
        return b'"' in text and b' "' in text and bool(self._spaced.search(text))
