"""Reads a scorecard from a workbook that people may have edited."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.locations import HeldFile
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY
from anova_gpu.scorecard.card_axes import Axis, Bands, Input, Labels
from anova_gpu.scorecard.card_tables import Table, shape_of
from anova_gpu.scorecard.contents import Contents, Header
from anova_gpu.scorecard.json_file import header_of
from anova_gpu.scorecard.workbook import workbook_layout as layout
from anova_gpu.scorecard.workbook.workbook_cells import Cell, Sheets

_ROUNDING = 1e-9  # by which a spreadsheet may change a factor that nobody has touched

Row = Sequence[Cell]
Groups = dict[str, list[Cell]]  # by name, the cells of their labels
Numbers = dict[str, list[float]]  # by input, those among labels that are not all numbers


class _Rule(NamedTuple):
    """Where a row lies along one axis."""

    word: str
    operand: Any = None

    def __str__(self) -> str:
        return self.word if self.operand is None else f"{self.word} {self.operand!r}"


def read(path: Path | HeldFile) -> Contents:
    sheets = Sheets(path)
    (header, numbers), groups = _settings(sheets), _groups(sheets)
    tables: dict[tuple[str, ...], Table] = {}
    for entry in _listed_sheets(sheets):
        table = _Sheet(sheets, entry.text(), header).table(groups, numbers)
        if tables.setdefault(tuple(table.bands), table) is not table:
            raise entry.mistake("an earlier table has the same inputs; keep one of them")
    intercept = _Sheet(sheets, layout.INTERCEPT, header).intercept()
    return Contents(header, intercept, tuple(tables.values()))


def _settings(sheets: Sheets) -> tuple[Header, Numbers]:
    if layout.SETTINGS not in sheets.names:
        raise ValueError(
            f"{sheets.path} is not an anova-gpu scorecard, or has lost its hidden sheet "
            f"{layout.SETTINGS!r}; edit the file that save or export wrote"
        )
    source = f"{sheets.path}, sheet {layout.SETTINGS!r}"
    try:
        entries = json.loads(
            "".join(row[0].text() for row in list(sheets.rows(layout.SETTINGS))[1:])
        )
    except json.JSONDecodeError:
        raise ValueError(f"{source}: it has been changed; restore it") from None
    return header_of(entries, source), entries.get(layout.NUMBER_LABELS, {})


def _groups(sheets: Sheets) -> Groups:
    groups: Groups = {}
    rows = sheets.rows(layout.GROUPS) if layout.GROUPS in sheets.names else iter(())
    for name, label, *_ in itertools.dropwhile(lambda row: row[0].word != "group", rows):
        groups.setdefault(name.text(), []).append(label)
    return groups


def _listed_sheets(sheets: Sheets) -> list[Cell]:
    firsts = (row[0] for row in sheets.rows(layout.FRONT))
    if not (cells := list(itertools.dropwhile(lambda cell: cell.word != layout.SHEET, firsts))):
        raise ValueError(
            f"{sheets.path}, sheet {layout.FRONT!r}: column A has lost the heading "
            f"{layout.SHEET!r} above the list of tables; restore it"
        )
    entries = [cell for cell in cells[1:] if not cell.is_blank]
    unlisted = dict(sheets.names)
    for cell in entries:
        if cell.text().lower() not in sheets.names:
            raise cell.mistake(
                f"there is no sheet {cell.text()!r}; restore it, or delete this row to drop it"
            )
        unlisted.pop(cell.text().lower(), None)
    ours = layout.FRONT, layout.INTERCEPT, layout.GROUPS, layout.SETTINGS
    if others := [title for name, title in unlisted.items() if name not in ours]:
        warn(f"{sheets.path}: the first sheet does not list {listed(others)}, so that is left out")
    return entries


class _Sheet:
    """One table's sheet. Its titles share a row with the values' title; other columns are notes."""

    def __init__(self, sheets: Sheets, name: str, header: Header) -> None:
        self._header = header
        wanted = [Cell(title).word for title in layout.value_titles(header)]
        rows = sheets.rows(name)
        titles = next((row for row in rows if wanted[0] in (cell.word for cell in row)), None)
        if titles is None:
            raise ValueError(
                f"{sheets.path}, sheet {name!r}: no column has the title {wanted[0]!r}"
            )
        self._titles, self._rows = titles, list(rows)
        words = [cell.word for cell in titles]
        self._axis_places = _axis_places(words)
        taken = {*self._axis_places, *(place + 1 for place in self._axis_places)}
        self._places = {word: i for i, word in reversed(list(enumerate(words))) if i not in taken}
        if lost := [title for title in wanted if title not in self._places]:
            raise titles[0].mistake(f"this row has lost the title {lost[0]!r}; restore it")
        # Classes may differ in their letter case alone.
        exact = {cell.value: i for i, cell in reversed(list(enumerate(titles))) if i not in taken}
        pairs = zip(layout.value_titles(header), wanted, strict=True)
        self._value_places = [exact.get(title, self._places[word]) for title, word in pairs]
        if len(set(self._value_places)) < len(wanted):
            raise titles[0].mistake("this row no longer tells two classes apart; restore it")

    def intercept(self) -> np.ndarray:
        if len(self._rows) != 1:
            raise self._titles[0].mistake("below these titles there must be one row, the intercept")
        return np.array(self._values(self._rows[0], is_intercept=True))

    def table(self, groups: Groups, numbers: Numbers) -> Table:
        inputs = [self._input(self._titles[place]) for place in self._axis_places]
        if not 0 < len(set(inputs)) == len(inputs):
            raise self._titles[0].mistake(
                f"name each input once here, with {layout.EDGE!r} or {layout.LABEL!r} beside it"
            )
        rows = self._rows_by_rules(inputs)
        found = [
            _axis(
                card_input,
                self._firsts(rows, number),
                groups,
                numbers.get(card_input.name),
                self._titles[self._axis_places[number]],
            )
            for number, card_input in enumerate(inputs)
        ]
        axes, orders = tuple(axis for axis, _ in found), [order for _, order in found]
        ordered = [rows.get(place) or self._lacks(place) for place in itertools.product(*orders)]
        values = np.reshape(
            [self._values(row) for row in ordered], (*shape_of(axes), *self._header.class_axis)
        )
        weights = np.reshape([self._weight(row) for row in ordered], shape_of(axes))
        return Table(axes, values, weights, self._header.link)

    def _input(self, title: Cell) -> Input:
        inputs = {card_input.name: card_input for card_input in self._header.inputs}
        if (card_input := inputs.get(title.text())) is None:
            raise title.mistake(
                f"the model has no input {title.text()!r}, but {listed(list(inputs))}"
            )
        return card_input

    def _rows_by_rules(self, inputs: Sequence[Input]) -> dict[tuple[_Rule, ...], Row]:
        rows: dict[tuple[_Rule, ...], Row] = {}
        for row in self._rows:
            pairs = zip(inputs, self._axis_places, strict=True)
            rules = tuple(
                _rule(card_input, row[place], row[place + 1]) for card_input, place in pairs
            )
            if rows.setdefault(rules, row) is not row:
                raise row[self._axis_places[-1] + 1].mistake(
                    f"an earlier row is for {_spelled(rules)} too; change or delete one of them"
                )
        return rows

    def _firsts(self, rows: dict[tuple[_Rule, ...], Row], number: int) -> dict[_Rule, Cell]:
        """List the rules of one axis in their order, each with the first cell of its operand."""
        firsts: dict[_Rule, Cell] = {}
        for rules, row in rows.items():
            firsts.setdefault(rules[number], row[self._axis_places[number] + 1])
        counts = Counter(rules[number] for rules in rows)
        if counts and counts[rarest := min(counts, key=counts.__getitem__)] < max(counts.values()):
            raise firsts[rarest].mistake(
                f"{counts[rarest]} row(s) are for {rarest}, where others have "
                f"{max(counts.values())}; make a change in every row that has its edge or label"
            )
        return firsts

    def _lacks(self, place: tuple[_Rule, ...]) -> Row:
        raise self._titles[0].mistake(f"the table has no row for {_spelled(place)}; add one")

    def _values(self, row: Row, *, is_intercept: bool = False) -> list[float]:
        """Read a row's values. Of a value and its factor or points, the edited one counts."""
        link = self._header.link
        if (shown := self._cell(row, link.form)) is None:
            return [row[place].number() for place in self._value_places]
        if link.points is None and shown.number() <= 0:
            raise shown.mistake(f"a factor must be positive, not {shown.number():g}")
        implied, value_cell = (
            link.value_of(shown.number(), with_intercept=is_intercept),
            row[self._value_places[0]],
        )
        if value_cell.is_blank:
            return [implied]
        value, saved = value_cell.number(), self._cell(row, layout.AS_SAVED)
        if _agree(value, implied) or (saved and _agree(saved.number(), implied)):
            return [value]
        if saved and _agree(saved.number(), value):
            return [implied]
        raise shown.mistake(
            f"the {link.form} {shown.number():g} and the value {value:g} disagree; empty one"
        )

    def _weight(self, row: Row) -> float:
        if (cell := self._cell(row, layout.WEIGHT)) is None:
            return 0.0
        if cell.number() < 0:
            raise cell.mistake("a weight must not be negative")
        return cell.number()

    def _cell(self, row: Row, title: str | None) -> Cell | None:
        """Give the row's cell under this title, unless it is blank."""
        if title is None or title not in self._places:
            return None
        return None if (cell := row[self._places[title]]).is_blank else cell


def _axis_places(titles: Sequence[str]) -> list[int]:
    """Find the axes' columns. An input may itself be called "edge" or "label"."""
    places: list[int] = []
    for place, following in enumerate(titles[1:]):
        if following in (layout.EDGE, layout.LABEL) and titles[place] and place - 1 not in places:
            places.append(place)
    return places


def _rule(card_input: Input, word: Cell, operand: Cell) -> _Rule:
    readers: dict[str, Any]
    if card_input.kind == CATEGORY:
        readers = {layout.IS: Cell.text, layout.IN_GROUP: Cell.text}
        readers |= {layout.OTHER: None, layout.MISSING: None}
    else:
        read = Cell.duration if card_input.has_durations else Cell.number
        read = Cell.seconds if card_input.has_dates else read
        readers = {
            layout.LOWEST: None,
            layout.FROM: read,
            layout.EXACTLY: read,
            layout.MISSING: None,
        }
    if word.word not in readers:
        raise word.mistake(f"write one of {listed(list(readers))}, not {word.value!r}")
    if reader := readers[word.word]:
        return _Rule(word.word, reader(operand))
    if not operand.is_blank:
        raise operand.mistake(f"it must stay empty beside {word.word!r}")
    return _Rule(word.word)


def _axis(
    card_input: Input,
    firsts: dict[_Rule, Cell],
    groups: Groups,
    numbers: list[float] | None,
    title: Cell,
) -> tuple[Axis, list[_Rule]]:
    """Build an axis, and list the rules of its cells in their order."""
    plain = (
        _Rule(layout.OTHER if card_input.kind == CATEGORY else layout.LOWEST),
        _Rule(layout.MISSING),
    )
    if lost := [rule for rule in plain if rule not in firsts]:
        raise title.mistake(f"this input needs a row for {lost[0].word!r}; add one")
    named = [rule for rule in firsts if rule not in plain]
    if card_input.kind == CATEGORY:
        return Labels(card_input, _label_groups(named, firsts, groups, numbers)), [*named, *plain]
    edges, codes = ([r for r in named if r.word == word] for word in (layout.FROM, layout.EXACTLY))
    for before, edge in itertools.pairwise(edges):
        if edge.operand < before.operand:
            raise firsts[edge].mistake(
                f"edges must rise, but {card_input.text(edge.operand)} follows "
                f"{card_input.text(before.operand)} of cell {firsts[before].address}"
            )
    bands = Bands(card_input, *(tuple(rule.operand for rule in rules) for rules in (edges, codes)))
    return bands, [plain[0], *edges, *codes, plain[1]]


def _label_groups(
    rules: Sequence[_Rule], firsts: dict[_Rule, Cell], groups: Groups, numbers: list[float] | None
) -> tuple[tuple[str, ...], ...]:
    found, taken = [], set[str]()
    for rule in rules:
        cells = [firsts[rule]] if rule.word == layout.IS else groups.get(rule.operand)
        if not cells:
            raise firsts[rule].mistake(f"the sheet {layout.GROUPS!r} has no group {rule.operand!r}")
        for cell in cells:
            if cell.text() in taken:
                raise cell.mistake(f"{cell.text()!r} has a place in that table already; keep one")
            taken.add(cell.text())
        found.append(tuple(cell.label(numbers) for cell in cells))
    return tuple(found)


def _agree(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_ROUNDING, abs_tol=_ROUNDING)


def _spelled(rules: Sequence[_Rule]) -> str:
    return " and ".join(map(str, rules))
