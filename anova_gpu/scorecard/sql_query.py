"""The scorecard as one SELECT: the inputs, then their tables' sums, then the link.

Names and labels enter only as sqlglot's identifiers and literals, which it quotes for the dialect.
"""

import itertools
import sys
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import one_of
from anova_gpu.boundary.extras import import_extra
from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.labels import number_of
from anova_gpu.features.times import offset_of
from anova_gpu.scorecard.card_axes import Axis, Bands, Input, Labels
from anova_gpu.scorecard.card_tables import LOG, Table
from anova_gpu.scorecard.contents import Contents

# The seconds since 1970 of a date or time `x` without a zone.
_SECONDS = {
    "duckdb": "EPOCH(CAST(x AS TIMESTAMP))",
    "sqlite": "STRFTIME('%s', x)",
    "postgres": "EXTRACT(EPOCH FROM CAST(x AS TIMESTAMP))",
    "spark": "TIMESTAMPDIFF(SECOND, CAST('1970-01-01' AS TIMESTAMP_NTZ), CAST(x AS TIMESTAMP_NTZ))",
    "bigquery": "UNIX_SECONDS(TIMESTAMP(CAST(x AS DATETIME)))",
    "snowflake": "DATE_PART(EPOCH_SECOND, CAST(x AS TIMESTAMP_NTZ))",
}
DIALECTS = tuple(_SECONDS)
_KNOW_ZONES = ("duckdb", "postgres")
_KNOW_LETTER_CASE = ("postgres", "snowflake")  # of quoted names
_STRICT_BOOLEANS = ("postgres", "bigquery", "snowflake")  # they cast none to a double
_TEXTS_OF_NAN = ("nan", "NaN")


def select(contents: Contents, table: Any, dialect: Any, keep: Any, offset: Any) -> str:
    dialect = {"postgresql": "postgres"}.get(str(dialect).lower(), str(dialect).lower())
    query = _Query(contents, one_of("dialect", dialect, DIALECTS))
    parts = table.split(".") if isinstance(table, str) else table
    keep = [keep] if isinstance(keep, str) else list(keep)
    if not (isinstance(parts, list | tuple) and 0 < len(parts) <= 3 and _are_names(parts)):
        raise ValueError(
            f"table must be a name such as 'policies' or 'sales.policies'; got {table!r}"
        )
    if not _are_names(keep) or len({*keep, *query.results}) < len(keep) + len(query.results):
        raise ValueError(f"keep must name columns, each once and none as a result is; got {keep!r}")
    offset = _offset_column(contents, offset)
    if dialect not in _KNOW_LETTER_CASE:
        read = [*(own.column for own in contents.inputs_in_use), *keep, *filter(None, [offset])]
        _refuse_twins(read, contents.header.columns, dialect)
    rows = query.inputs(parts, keep, offset)
    return str(query.outputs(query.sums(rows), keep).sql(dialect, pretty=True, copy=False))


def _are_names(names: Sequence[Any]) -> bool:
    return all(isinstance(name, str) and name for name in names)


def _refuse_twins(read: Sequence[str], known: Iterable[str], dialect: str) -> None:
    for name, other in itertools.product(read, [*read, *known]):
        if name != other and name.lower() == other.lower():
            raise ValueError(
                f"{dialect} cannot tell the columns {name!r} and {other!r} apart, since it ignores "
                "letter case; rename one of them, and fit again"
            )


def _offset_column(contents: Contents, given: Any) -> str | None:
    needed = contents.header.offset
    if given is None and (needed is None or needed.column):
        return needed.column if needed else None
    if not _are_names([given]):
        raise ValueError(
            f"the offset must be a column of the table; name it in offset=, not {given!r}"
        )
    if contents.header.class_axis:
        raise ValueError("offset needs two classes; omit it")
    return str(given)


class _Query:
    """A query being built. Its inner columns get plain names, which no user's column can meet."""

    def __init__(self, contents: Contents, dialect: str) -> None:
        self._sqlglot = import_extra("sqlglot", "export")
        self._exp, self._contents, self._dialect = self._sqlglot.exp, contents, dialect
        self._aliases = {
            card_input: f"x{number}_{''.join(filter(_is_plain, card_input.name.lower()))[:20]}"
            for number, card_input in enumerate(contents.inputs_in_use, 1)
        }
        classes = contents.header.classes
        self._classes = [] if classes is None else classes.tolist()
        self.results = ["prediction", *(f"probability_{label}" for label in self._classes)]

    def inputs(self, table: Sequence[str], keep: Sequence[str], offset: str | None) -> Any:
        exp = self._exp
        columns = {f"kept_{number}": self._source(name) for number, name in enumerate(keep)}
        columns |= {alias: self._input(card_input) for card_input, alias in self._aliases.items()}
        columns["known"] = self._double(self._source(offset) if offset else self._number(0))
        names = [exp.to_identifier(part, quoted=True) for part in reversed(table)]
        return self._select(columns).from_(exp.table_(*names, alias="source"), copy=False)

    def sums(self, inputs: Any) -> Any:
        exp = self._exp
        columns = {
            select: exp.column(select)
            for select in inputs.named_selects
            if select.startswith("kept_")
        }
        for number, intercept in enumerate(self._contents.intercept):
            terms = [self._lookup(table, number) for table in self._contents.tables]
            total = self._sum([self._number(intercept), *terms, exp.column("known")])
            columns[f"score_{number}"] = total
        return self._select(columns).from_(inputs.subquery("inputs", copy=False), copy=False)

    def outputs(self, sums: Any, keep: Sequence[str]) -> Any:
        exp = self._exp
        values = [exp.column(f"kept_{number}") for number in range(len(keep))] + self._responses()
        names = (exp.to_identifier(name, quoted=True) for name in (*keep, *self.results))
        columns = dict(zip(names, values, strict=True))
        return self._select(columns).from_(sums.subquery("sums", copy=False), copy=False)

    def _responses(self) -> list[Any]:
        exp, count = self._exp, len(self._contents.intercept)
        scores = [exp.column(f"score_{number}") for number in range(count)]
        if not self._classes:
            return [
                exp.Exp(this=scores[0]) if self._contents.header.link.name == LOG else scores[0]
            ]
        if count == 1:
            chances = [self._formula(f"1 / (1 + EXP({sign}x))", scores[0]) for sign in ("", "-")]
            tests = [scores[0] <= 0, scores[0] > 0]
        else:
            best = exp.func("GREATEST", *scores)
            odds = [exp.Exp(this=score - best) for score in scores]
            total = exp.paren(self._sum([term.copy() for term in odds]))
            chances, tests = [term / total for term in odds], [score >= best for score in scores]
        return [self._case(zip(tests, map(exp.convert, self._classes), strict=True)), *chances]

    def _input(self, card_input: Input) -> Any:
        exp, value = self._exp, self._source(card_input.column)
        if card_input.kind == CATEGORY:
            return exp.cast(value, "TEXT")
        if card_input.kind == DATE:
            value = self._seconds(card_input, value)
        elif card_input.is_flag and self._dialect in _STRICT_BOOLEANS:
            text = exp.cast(value, "TEXT")
            value = self._formula(
                "CASE x WHEN 'true' THEN '1' WHEN 'false' THEN '0' ELSE x END", text
            )
        value = self._double(value)
        if card_input.cycle is None:
            return value
        period, origin, unit = map(self._number, card_input.cycle)
        shifted = exp.paren(value - origin) if card_input.cycle.origin else value
        return (shifted - exp.Floor(this=shifted / period) * period) / unit

    def _seconds(self, card_input: Input, value: Any) -> Any:
        """Turn a date into seconds, on the clock of the training rows' zone."""
        if not card_input.zone:
            return self._formula(_SECONDS[self._dialect], value)
        if self._dialect not in _KNOW_ZONES or " " in card_input.zone:
            raise ValueError(
                f"column {card_input.column!r} has the time zone {card_input.zone}, which only the "
                "queries for duckdb and postgres follow, and only one; fit with the local times "
                "and no zone"
            )
        ahead = offset_of(card_input.zone)
        zone = self._exp.Literal.string(card_input.zone if ahead is None else "UTC")
        clock = self._exp.AtTimeZone(this=self._exp.cast(value, "TIMESTAMPTZ"), zone=zone)
        return self._formula(_SECONDS[self._dialect], clock) + self._number(ahead or 0)

    def _lookup(self, table: Table, number: int) -> Any:
        """Look up a table. The axis with the most labels is outermost, as inner ones repeat."""
        values = table.values.reshape(*table.weights.shape, -1)[..., number]
        order = np.argsort([-_n_labels(axis) for axis in table._axes], kind="stable")
        return self._nest([self._tests(table._axes[i]) for i in order], values.transpose(order))

    def _nest(self, tests: Sequence[dict[int, Any]], values: np.ndarray) -> Any:
        """Nest the `tests`, which are by axis and cell. The cell without a test takes the rest."""
        if not tests:
            return self._number(float(values))
        first, *others = tests
        (rest,) = set(range(len(values))) - first.keys()
        branches = ((test.copy(), self._nest(others, values[cell])) for cell, test in first.items())
        return self._case(branches, self._nest(others, values[rest]))

    def _tests(self, axis: Axis) -> dict[int, Any]:
        value = self._exp.column(self._aliases[axis.input])
        return (
            self._band_tests(axis, value)
            if isinstance(axis, Bands)
            else self._label_tests(axis, value)
        )

    def _band_tests(self, axis: Bands, value: Any) -> dict[int, Any]:
        """Give the test of each band. Both NULL and NaN fail them all."""
        codes = enumerate(axis.codes, axis.n_ordered)
        tests = {cell: value.eq(self._number(code)) for cell, code in codes}
        tests |= {cell: value < self._number(edge) for cell, edge in enumerate(axis.edges)}
        return tests | {len(axis.edges): value <= self._number(sys.float_info.max)}

    def _label_tests(self, axis: Labels, value: Any) -> dict[int, Any]:
        exp, groups = self._exp, axis.spelled_groups()

        def is_in(texts: Sequence[str]) -> Any:
            return exp.In(this=value.copy(), expressions=list(map(exp.Literal.string, texts)))

        is_gap = value.is_(exp.null())
        if all(number_of(label) is not None for group in groups for label in group):
            is_gap = is_gap.or_(is_in(_TEXTS_OF_NAN))
        return dict(enumerate(map(is_in, groups))) | {len(axis) - 1: is_gap}

    def _source(self, name: str) -> Any:
        """Name a column with its table, or SQLite would take an unknown name for a text."""
        return self._exp.column(self._exp.to_identifier(name, quoted=True), "source")

    def _number(self, value: float) -> Any:
        """Write a number with an exponent, or some databases would round it twice as a decimal."""
        if value < 0:
            return self._exp.Neg(this=self._number(-value))
        text = repr(float(value))
        if float(value).is_integer() and value < 2**31:
            return self._exp.Literal.number(int(value))
        return self._exp.Literal.number(text if "e" in text else f"{text}e0")

    def _double(self, value: Any) -> Any:
        return self._exp.cast(value, "DOUBLE")

    def _formula(self, text: str, x: Any) -> Any:
        formula = self._sqlglot.parse_one(text, read=self._dialect)
        for place in list(formula.find_all(self._exp.Column)):
            place.replace(x.copy())
        return formula

    def _sum(self, terms: Sequence[Any]) -> Any:
        return reduce(lambda a, b: self._exp.Add(this=a, expression=b), terms)

    def _case(self, branches: Any, default: Any = None) -> Any:
        ifs = [self._exp.If(this=test, true=value) for test, value in branches]
        return self._exp.Case(ifs=ifs, default=default)

    def _select(self, columns: dict[Any, Any]) -> Any:
        named = [self._exp.alias_(value, name, copy=False) for name, value in columns.items()]
        return self._exp.select(*named, copy=False)


def _is_plain(character: str) -> bool:
    return character.isascii() and (character.isalnum() or character == "_")


def _n_labels(axis: Axis) -> int:
    return sum(map(len, axis.groups)) if isinstance(axis, Labels) else 0
