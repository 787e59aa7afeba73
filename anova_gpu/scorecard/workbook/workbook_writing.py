"""Writes a scorecard as a workbook, with a sheet for each table and a row for each cell."""

import datetime
import itertools
import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.locations import FileOrPath
from anova_gpu.scorecard.card_axes import EPOCH, Axis, Bands, Input, Labels
from anova_gpu.scorecard.card_tables import Table
from anova_gpu.scorecard.contents import Contents, Header
from anova_gpu.scorecard.json_file import header_entries
from anova_gpu.scorecard.summary import description
from anova_gpu.scorecard.workbook import workbook_layout as layout
from anova_gpu.scorecard.workbook.workbook_style import Book, Row

_MAX_NAME = 31  # of a sheet
_SETTINGS_TEXT = 4_000  # to a cell, with room for escapes
_DIGITS = 15  # that a spreadsheet keeps
_FIRST_DATE = datetime.datetime(1900, 3, 1)  # earlier ones are wrong or unknown in spreadsheets
_NAME_LETTERS = 36  # of a group

Groups = dict[str, list[str]]  # labels, by a name that shows the first few


def write(path: FileOrPath, contents: Contents) -> None:
    book, header = Book(), contents.header
    names = _sheet_names(contents.tables)
    listing = [
        [name, " & ".join(t.bands), len(t)] for name, t in zip(names, contents.tables, strict=True)
    ]
    book.front([*description(contents), "", *_instructions(header), *_units(contents)], listing)
    weight = contents.tables[0].weights.sum() if contents.tables else 0.0
    book.sheet(
        layout.INTERCEPT,
        _titles(header),
        [_numbers(header, contents.intercept, weight, is_intercept=True)],
    )
    groups: Groups = {}
    for name, table in zip(names, contents.tables, strict=True):
        book.sheet(name, _axis_titles(table) + _titles(header), _rows(header, table, groups))
    if groups:
        members = [(name, label) for name, labels in groups.items() for label in labels]
        book.sheet(layout.GROUPS, ["group", layout.LABEL], members)
    entries = header_entries(header) | {layout.NUMBER_LABELS: _number_labels(contents)}
    settings = json.dumps(entries, separators=(",", ":"))
    pieces = [[settings[i : i + _SETTINGS_TEXT]] for i in range(0, len(settings), _SETTINGS_TEXT)]
    book.sheet(layout.SETTINGS, ["Do not edit this sheet."], pieces).sheet_state = "hidden"
    with replacing(path) as temporary:
        book.save(temporary)


def _number_labels(contents: Contents) -> dict[str, list[float]]:
    """List the numbers among labels of other kinds; no other number can be one that was retyped."""
    forms = {
        card_input.name: contents.forms_of(card_input) for card_input in contents.inputs_in_use
    }
    return {name: list(own.numbers) for name, own in forms.items() if not own.are_all_numbers}


def _units(contents: Contents) -> Iterator[str]:
    for card_input in contents.inputs_in_use:
        if card_input.has_durations:
            yield f"The edges of {card_input.name!r} are seconds; you may also type 1:30:00."
        elif card_input.has_dates and card_input.zone:
            yield f"The edges of {card_input.name!r} are times on the clock of {card_input.zone}."


def _instructions(header: Header) -> list[str]:
    form = header.link.form
    return [
        "A row of data falls into one row of each table. Add their values to the intercept.",
        "A band runs from its edge up to, but without, the next one.",
        f"You may change a value{f' or its {form}' if form else ''}, move an edge, and add or "
        "delete bands and labels. The weights are not counted again.",
        "In a table of several inputs, make such a change in every row that has the edge or label.",
        f'Leave the column "{layout.AS_SAVED}" alone: it tells which of the two was changed.'
        * bool(form),
    ]


def _sheet_names(tables: Iterable[Table]) -> list[str]:
    taken = {layout.FRONT, layout.INTERCEPT, layout.GROUPS, layout.SETTINGS, "history"}
    names = []
    for table in tables:
        plain = " ".join(re.sub(r"[^\w &().,%+-]", " ", " & ".join(table.bands)).split())
        endings = itertools.chain([""], (f" {number}" for number in itertools.count(2)))
        choices = (
            (plain or "table")[: _MAX_NAME - len(ending)].strip() + ending for ending in endings
        )
        names.append(next(name for name in choices if name.lower() not in taken))
        taken.add(names[-1].lower())
    return names


def _axis_titles(table: Table) -> list[str]:
    kinds = (layout.EDGE if isinstance(axis, Bands) else layout.LABEL for axis in table._axes)
    return [title for pair in zip(table.bands, kinds, strict=True) for title in pair]


def _titles(header: Header) -> list[str]:
    if form := header.link.form:
        return ["value", form, layout.WEIGHT, layout.AS_SAVED]
    return [*layout.value_titles(header), layout.WEIGHT]


def _numbers(
    header: Header, values: np.ndarray, weight: float, *, is_intercept: bool = False
) -> Row:
    exact = list(map(_exact, values.tolist()))
    if header.link.form:
        return [
            *exact,
            float(header.link.shown(values[0], with_intercept=is_intercept)),
            float(weight),
            *exact,
        ]
    return [*exact, float(weight)]


def _rows(header: Header, table: Table, groups: Groups) -> list[Row]:
    """Lay out a table's rows, and add its groups of labels to `groups`."""
    places = itertools.product(*(_rules(axis, groups) for axis in table._axes))
    cells = zip(places, table.values.reshape(len(table), -1), table.weights.ravel(), strict=True)
    return [
        [*itertools.chain(*place), *_numbers(header, values, weight)]
        for place, values, weight in cells
    ]


def _rules(axis: Axis, groups: Groups) -> list[tuple[str, Any]]:
    if isinstance(axis, Labels):
        named = [_label_rule(group, groups) for group in axis.groups]
        return [*named, (layout.OTHER, None), (layout.MISSING, None)]
    return [
        (layout.LOWEST, None),
        *((layout.FROM, _edge(axis.input, edge)) for edge in axis.edges),
        *((layout.EXACTLY, _edge(axis.input, code)) for code in axis.codes),
        (layout.MISSING, None),
    ]


def _label_rule(labels: tuple[str, ...], groups: Groups) -> tuple[str, str]:
    if len(labels) == 1:
        return layout.IS, labels[0] or layout.EMPTY_TEXT
    sample = textwrap.shorten(", ".join(labels[:_NAME_LETTERS]), _NAME_LETTERS, placeholder=" ...")
    name = f"{len(groups) + 1}: {sample}".strip()
    groups[name] = [label or layout.EMPTY_TEXT for label in labels]
    return layout.IN_GROUP, name


def _edge(card_input: Input, value: float) -> Any:
    if not card_input.has_dates:
        return _exact(value)
    time = EPOCH + datetime.timedelta(seconds=value)
    if time < _FIRST_DATE or time.microsecond:
        return time.isoformat(" ")
    return time if time.time() != datetime.time() else time.date()


def _exact(number: float) -> float | str:
    """Give the number as it is; or as text, if a spreadsheet would round it."""
    return number if float(f"{number:.{_DIGITS}g}") == number else repr(number)
