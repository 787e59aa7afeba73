"""Follows a table's run of like lines to its end, and says what is left out.

Unlike lines are held until it is clear what they are. If like lines go on, they were remarks,
sparse rows or faults. If a header or the end of the file comes first, the table had ended.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from anova_gpu.tables.heading import Heading
from anova_gpu.tables.likeness import Kinds
from anova_gpu.tables.options import ReadOptions
from anova_gpu.tables.records import COMMENT, REMARK, Block, Record, block_of, quoted
from anova_gpu.tables.spellings import SPACES

_SURELY_VALUE = r"^[-+(\s]*[.,]?\d[\d\s.,:/%)TZeE+-]*$"  # other cells get a closer look
_LONGEST_NOTES = 200  # lines; more of them are another table
_FEW_LINES = 20


class _Unlike(NamedTuple):
    line: int
    cells: list[str]  # as they are written
    fits: bool
    has_values: bool
    is_prose: bool  # it has words, and neither a value nor any of the table's labels
    has_names: bool  # it is prose in several cells, even where the table has values
    is_set_off: bool  # by a blank line

    @property
    def plain(self) -> tuple[str, ...]:
        return _plain(self.cells)


class Extent:
    """One pass over the blocks."""

    def __init__(self, heading: Heading, where: Callable[[int], str], options: ReadOptions) -> None:
        self._heading, self._shape, self._where = heading, heading.shape, where
        self._missing, self._repeats = options.missing, set(map(_plain, heading.above))
        self._held: list[_Unlike] = []
        self._foot: int | None = None  # the first of those that cannot be a row
        self._last_line = heading.first_line - 1  # that was not blank
        self._skipped: list[int] = []  # lines
        self._title: _Unlike | None = None  # the first within the table
        self._end: _Unlike | None = None  # the first line below it
        self._n_rows = self._n_below = 0

    def rows(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the table's rows. A few last ones join those before, which totals may end."""
        before = None
        for block in filter(lambda block: len(block.lines), self._parts(blocks)):
            self._n_rows += len(block.lines)
            if before and before.is_text and block.is_text and len(block.lines) < _FEW_LINES:
                block = before.join(block)
            elif before:
                yield before
            before = block
        if before:
            yield before

    def _parts(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            if self._end:
                self._n_below += len(block.lines) + len(block.misfits)
            else:
                yield from self._follow(block)
            if self._end and self._n_below > max(self._n_rows, _FEW_LINES):
                raise ValueError(
                    f"{self._where(self._end.line)}: the table ends, and more lines follow than it "
                    f"has, from {quoted(self._end.cells)}; remove one of the two, or give --skip"
                )
        if not self._end and self._foot is not None:
            self._end_at(self._foot)
        yield block_of(self._release(), self._shape.width)

    def notes(self) -> Iterator[str]:
        if self._skipped:
            yield (
                f"{self._where(min(self._skipped))}: {len(self._skipped):,} line(s) of remarks or "
                "repeated headers are skipped, and the rows below them are read as data"
            )
        if self._title:
            yield (
                f"{self._where(self._title.line)}: {quoted(self._title.cells)} looks like a title, "
                "but the rows below it are read as data; remove them if they are another table"
            )
        if self._end:
            yield (
                f"{self._where(self._end.line)}: the table has ended; {self._n_below:,} line(s) "
                f"are left out, from {quoted(self._end.cells)}"
            )

    def _follow(self, block: Block) -> list[Block]:
        block = _without_blanks(block)
        if not (unlike := self._unlike(block)) and not self._held:
            return [block]
        is_like = ~np.isin(block.lines, [entry.line for entry in unlike])
        like_lines, first_line = block.lines[is_like], min([*block.lines[:1], np.inf])
        rows: list[Record] = []  # unlike lines that are data
        n_passed = 0
        for entry, n_before in zip(
            unlike, np.searchsorted(like_lines, [e.line for e in unlike]), strict=True
        ):
            if n_before > n_passed:
                rows += self._release()
                n_passed = n_before
            if self._hold(entry):
                self._n_below += int(np.sum(block.lines > entry.line))
                self._n_below += sum(line > entry.line for line, _ in block.misfits)
                is_like &= block.lines < entry.line
                break
        else:
            rows += self._release() if len(like_lines) > n_passed else []
        is_kept = is_like | np.isin(block.lines, [line for line, _ in rows])
        earlier = block_of((row for row in rows if row[0] < first_line), self._shape.width)
        return [earlier, block if is_kept.all() else block.take(np.flatnonzero(is_kept))]

    def _unlike(self, block: Block) -> list[_Unlike]:
        """List the lines that have another width, hold none of the values, or begin a remark."""
        if not block.is_text:  # Arrow has found numbers in every row
            self._last_line = int(block.lines.max(initial=self._last_line))
            return []
        lines = np.sort(np.append(block.lines, [line for line, _ in block.misfits])).astype(int)
        steps = np.diff(lines, prepend=self._last_line)
        self._last_line = int(lines.max(initial=self._last_line))
        set_off = lines[steps > self._heading.spacing]
        suspects = block.take(self._suspects(block, set_off))
        rows = map(list, zip(*(column.to_pylist() for column in suspects.columns), strict=True))
        records = sorted([*zip(suspects.lines.tolist(), rows, strict=True), *block.misfits])
        stripped = [[cell.strip(SPACES) for cell in cells] for _, cells in records]
        kinds = Kinds.of(stripped, self._shape.width.usual, self._missing)
        found, after_blanks = [], set(set_off.tolist())
        n_values, n_words = self._shape.count(kinds)
        for number, (line, cells) in enumerate(records):
            fits, has_values = len(cells) == self._shape.width.usual, kinds.is_value[number].any()
            is_foreign = not has_values and self._shape.labels.isdisjoint(stripped[number])
            is_prose = is_foreign and kinds.is_word[number].any()
            has_names = is_prose and n_words[number] and len(_plain(cells)) > 1
            entry = _Unlike(
                line, cells, fits, has_values, is_prose, has_names, line in after_blanks
            )
            is_row = fits and (n_values[number] or not self._shape.is_numeric.any())
            if not is_row or self._is_remark(entry) or entry.plain == _plain(self._heading.header):
                found.append(entry)
        return found

    def _suspects(self, block: Block, set_off: np.ndarray) -> np.ndarray:
        """Narrow the rows down column by column, since nearly all are like the table."""
        rows, header = np.arange(len(block.lines)), self._heading.header
        for place in np.flatnonzero(self._shape.is_numeric):
            rows = rows[~_matches(block.columns[place].take(rows), _SURELY_VALUE)]
        is_suspect = np.isin(block.lines, set_off) | _matches(block.columns[0], r"^\s*[#%]")
        is_suspect[rows] |= self._shape.is_numeric.any()
        if header:
            firsts = pc.utf8_trim(block.columns[0], SPACES)
            is_suspect |= pc.equal(firsts, header[0]).to_numpy(zero_copy_only=False)
        return np.flatnonzero(is_suspect)

    def _is_remark(self, entry: _Unlike) -> bool:
        """A label may begin like one, so a line that fits needs a further sign."""
        if self._shape.is_numeric[0] and COMMENT.match(entry.cells[0]):
            return True
        is_odd = not entry.fits or (entry.is_set_off and not COMMENT.match(entry.cells[0]))
        return is_odd and bool(REMARK.match(entry.cells[0]))

    def _is_idle(self, entry: _Unlike) -> bool:
        return self._is_remark(entry) or entry.plain in self._repeats

    def _hold(self, entry: _Unlike) -> bool:
        """Tell whether the table has ended: at a header that is set off, or at very long notes."""
        start = self._foot
        self._held.append(entry)
        if start is None and self._cannot_be_row(entry):
            self._foot = len(self._held) - 1
        is_header = entry.has_names and not self._is_remark(entry)
        if entry.plain in self._repeats:  # only a new title makes it another table's
            is_end = entry.plain == _plain(self._heading.header) and start is not None
            is_end = is_end and not all(map(self._is_idle, self._held[start:]))
        else:
            is_end = is_header and (start is not None or entry.is_set_off)
        if is_end or (start is not None and len(self._held) - start > _LONGEST_NOTES):
            self._end_at(len(self._held) - 1 if start is None else start)
        return self._end is not None

    def _cannot_be_row(self, entry: _Unlike) -> bool:
        """Not even a sparse or a faulty one. Comments and repeats may stand anywhere."""
        if entry.plain in self._repeats or COMMENT.match(entry.cells[0]):
            return False
        if entry.fits:
            return self._is_remark(entry) or (entry.is_set_off and entry.is_prose)
        return self._is_remark(entry) or entry.is_set_off or not entry.has_values

    def _end_at(self, start: int) -> None:
        self._end, self._n_below = self._held[start], len(self._held) - start
        self._held = self._held[:start]

    def _release(self) -> list[Record]:
        """Settle the held lines as parts of the table, and give those that are rows."""
        held, rows = self._held, []
        self._held, self._foot = [], None
        for entry in held:
            if self._is_idle(entry):
                self._skipped.append(entry.line)
            elif entry.fits:
                rows.append((entry.line, entry.cells))
                if entry.is_set_off and len(entry.plain) == 1:
                    self._title = self._title or entry
            else:
                raise ValueError(
                    f"{self._where(entry.line)}: {len(entry.cells)} field(s) where other lines "
                    f"have {self._shape.width.usual}, starting {entry.cells[0][:40]!r}; correct or "
                    "remove the line, or give --delimiter or --skip"
                )
        return rows


def _plain(cells: Sequence[str]) -> tuple[str, ...]:
    return tuple(filter(None, (cell.strip(SPACES) for cell in cells)))


def _matches(column: object, pattern: str) -> np.ndarray:
    return np.array(pc.match_substring_regex(column, pattern).to_numpy(zero_copy_only=False))


def _without_blanks(block: Block) -> Block:
    if not block.is_text:
        return block
    rows = np.arange(len(block.lines))
    for column in block.columns:
        cells = pc.utf8_trim(column.take(rows), SPACES)
        rows = rows[pc.equal(cells, "").to_numpy(zero_copy_only=False)]
    if not len(rows):
        return block
    kept = block.take(np.delete(np.arange(len(block.lines)), rows))
    return kept._replace(misfits=block.misfits)
