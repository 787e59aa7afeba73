"""From a table's columns, of whatever type the engine holds them, to each axis's cell."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.times import offset_of
from anova_gpu.scorecard.card_axes import Axis, Bands, Input, Labels
from anova_gpu.scorecard.contents import Contents
from anova_gpu.scorecard.sql.expressions import Expressions


class Cells:
    """Inner columns get plain names, which no user's column can meet."""

    def __init__(self, contents: Contents, sql: Expressions) -> None:
        self._sql, self._dialect = sql, sql.dialect
        self._aliases = {
            card_input: f"x{number}_{''.join(filter(_is_plain, card_input.name.lower()))[:20]}"
            for number, card_input in enumerate(contents.inputs_in_use, 1)
        }
        self._forms = {card_input: contents.forms_of(card_input) for card_input in self._aliases}
        axes = dict.fromkeys(axis for table in contents.tables for axis in table._axes)
        self.names = {axis: f"cell_{number}" for number, axis in enumerate(axes, 1)}

    def source(self, name: str) -> Any:
        """Name a column with its table, or SQLite would take an unknown name for a text."""
        return self._sql.exp.column(self._sql.name(name), "source")

    def inputs(self) -> Iterator[tuple[str, Any]]:
        for card_input, alias in self._aliases.items():
            value = self.source(card_input.column)
            if card_input.kind != CATEGORY:
                yield alias, self._number(card_input, value)
                continue
            yield alias, self._label(card_input, value)
            if self._forms[card_input].numbers:
                yield f"number_{alias}", self._apply(self._dialect.parsed, value)

    def cells(self) -> Iterator[tuple[str, Any]]:
        for axis, name in self.names.items():
            yield name, self._cell(axis)

    def plain_number(self, value: Any) -> Any:
        return self._apply(self._dialect.number, value)

    def _apply(self, formula: str, value: Any) -> Any:
        return self._sql.formula(formula, x=value, t=self._trimmed(value))

    def _trimmed(self, value: Any) -> Any:
        return self._sql.exp.Trim(this=self._sql.exp.cast(value, "TEXT"))

    def _label(self, card_input: Input, value: Any) -> Any:
        sql, text = self._sql, self._sql.exp.cast(value, "TEXT")
        if not card_input.ignores_padding:
            return text
        labels = self._forms[card_input].feature.labels
        padded = [sql.text(label) for label in labels if label != label.strip(" ")]
        return sql.case([(sql.is_in(text, padded), text)] * bool(padded), self._trimmed(value))

    def _number(self, card_input: Input, value: Any) -> Any:
        sql, dialect = self._sql, self._dialect
        if card_input.kind == DATE:
            number = sql.double(self._seconds(card_input, value))
        elif card_input.unit and dialect.duration:
            seconds = sql.double(self._apply(dialect.duration, value))
            number = sql.exp.Coalesce(
                this=self._apply(dialect.parsed, value), expressions=[seconds]
            )
        elif card_input.is_flag:
            other = (
                "CAST(NULLIF(t, '') AS DOUBLE)" if dialect.has_strict_booleans else dialect.number
            )
            truths = "CASE LOWER(t) WHEN 'true' THEN 1 WHEN 'false' THEN 0"
            number = self._apply(f"{truths} ELSE {other} END", value)
        else:
            number = self.plain_number(value)
        if card_input.cycle is None:
            return number
        period, origin, unit = map(sql.number, card_input.cycle)
        shifted = sql.exp.paren(number - origin) if card_input.cycle.origin else number
        return (shifted - sql.exp.Floor(this=shifted / period) * period) / unit

    def _seconds(self, card_input: Input, value: Any) -> Any:
        """Turn a date into seconds, on the clock of the training rows' zone."""
        sql, dialect = self._sql, self._dialect
        seconds = self._apply(dialect.seconds, value)
        if card_input.zone:
            if dialect.has_zone is None or " " in card_input.zone:
                raise ValueError(
                    f"column {card_input.column!r} has the time zone {card_input.zone}, which only "
                    "the queries for duckdb and postgres follow, and only one; fit with the local "
                    "times and no zone"
                )
            ahead = offset_of(card_input.zone)
            zone = sql.text(card_input.zone if ahead is None else "UTC")
            clock = sql.exp.AtTimeZone(this=sql.exp.cast(value, "TIMESTAMPTZ"), zone=zone)
            moved = self._apply(dialect.seconds, clock) + sql.number(ahead or 0)
            seconds = sql.case([(self._apply(dialect.has_zone, value), moved)], seconds)
        return sql.case([(self._apply("t <> ''", value), seconds)])

    def _cell(self, axis: Axis) -> Any:
        sql, value = self._sql, self._sql.column(self._aliases[axis.input])
        if isinstance(axis, Bands):
            tests, rest = self._band_tests(axis, value), len(axis) - 1
        else:
            tests, rest = self._label_tests(axis, value), axis.n_ordered
        return sql.case(((test, sql.number(cell)) for test, cell in tests), sql.number(rest))

    def _band_tests(self, axis: Bands, value: Any) -> Iterator[tuple[Any, int]]:
        """Both NULL and NaN fail them all."""
        number = self._sql.number
        yield from self._members(value, axis.exact_cells(), number)
        yield from ((value < number(edge), cell) for cell, edge in enumerate(axis.edges))
        yield value <= number(sys.float_info.max), len(axis.edges)

    def _label_tests(self, axis: Labels, value: Any) -> Iterator[tuple[Any, int]]:
        """An exact text comes before a number, as in `Matcher`."""
        sql, forms = self._sql, self._forms[axis.input]
        yield value.is_(sql.exp.null()), len(axis) - 1
        yield from self._members(value, forms.cells(axis, forms.texts), sql.text)
        as_number = sql.column(f"number_{self._aliases[axis.input]}")
        yield from self._members(as_number, forms.cells(axis, forms.numbers), sql.number)

    def _members(
        self, value: Any, cells: Mapping[Any, int], literal: Callable[[Any], Any]
    ) -> Iterator[tuple[Any, int]]:
        by_cell = defaultdict(list)
        for form, cell in cells.items():
            by_cell[cell].append(literal(form))
        for cell in sorted(by_cell):
            yield self._sql.is_in(value, by_cell[cell]), cell


def _is_plain(character: str) -> bool:
    return character.isascii() and (character.isalnum() or character == "_")
