"""Pieces of a query. Names and labels enter only as identifiers and literals, which get quoted."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

from anova_gpu.boundary.extras import import_extra
from anova_gpu.scorecard.sql.dialects import Dialect

_LONGEST_SUM = 100  # longer ones are nested; SQLite takes no expression deeper than 1,000
_SPARK_VARIABLE = re.compile(r"(?<=\$)(?=\{)")  # Spark fills in ${name}, even within quotes


class Expressions:
    def __init__(self, dialect: Dialect) -> None:
        self._sqlglot = import_extra("sqlglot", "export")
        self.exp, self.dialect = self._sqlglot.exp, dialect

    def name(self, name: str) -> Any:
        """Quote a user's name."""
        self._require_no_nul(name)
        if self.dialect.name == "spark" and _SPARK_VARIABLE.search(name):
            raise ValueError(f"spark would take a part of {name!r} for a variable; rename it")
        return self.exp.to_identifier(name, quoted=True)

    def text(self, text: str) -> Any:
        self._require_no_nul(text)
        pieces = _SPARK_VARIABLE.split(text) if self.dialect.name == "spark" else [text]
        literals = list(map(self.exp.Literal.string, pieces))
        return self.exp.Concat(expressions=literals) if literals[1:] else literals[0]

    def number(self, value: float) -> Any:
        """Write a number with an exponent, or some databases would round it twice as a decimal."""
        if value < 0:
            return self.exp.Neg(this=self.number(-value))
        text = repr(float(value) + 0.0)
        if float(value).is_integer() and value < 2**20:  # so small that no sum of them overflows
            return self.exp.Literal.number(int(value))
        return self.exp.Literal.number(text if "e" in text else f"{text}e0")

    def column(self, name: str) -> Any:
        return self.exp.column(name)

    def double(self, value: Any) -> Any:
        return self.exp.cast(value, "DOUBLE")

    def formula(self, text: str, **values: Any) -> Any:
        formula = self._sqlglot.parse_one(f"({text})", read=self.dialect.name)
        for place in list(formula.find_all(self.exp.Column)):
            place.replace(values[place.name].copy())
        return formula.this

    def sum(self, terms: Sequence[Any]) -> Any:
        if len(terms) > _LONGEST_SUM:
            parts = (terms[i : i + _LONGEST_SUM] for i in range(0, len(terms), _LONGEST_SUM))
            return self.sum([self.exp.Paren(this=self.sum(part)) for part in parts])
        return reduce(lambda a, b: self.exp.Add(this=a, expression=b), terms)

    def case(self, branches: Iterable[tuple[Any, Any]], default: Any = None, of: Any = None) -> Any:
        ifs = [self.exp.If(this=test, true=value) for test, value in branches]
        return self.exp.Case(this=of, ifs=ifs, default=default) if ifs else default

    def is_in(self, value: Any, choices: Sequence[Any]) -> Any:
        return self.exp.In(this=value.copy(), expressions=list(choices))

    def select(self, columns: Mapping[Any, Any]) -> Any:
        named = [self.exp.alias_(value, name, copy=False) for name, value in columns.items()]
        return self.exp.select(*named, copy=False)

    def select_from(self, columns: Mapping[Any, Any], inner: Any, alias: str) -> Any:
        if self.dialect.merges_subqueries:  # an offset of nothing keeps them apart
            inner = inner.offset(0, copy=False)
            inner = inner.limit(-1, copy=False) if self.dialect.name == "sqlite" else inner
        return self.select(columns).from_(inner.subquery(alias, copy=False), copy=False)

    def _require_no_nul(self, text: str) -> None:
        if "\0" in text:
            raise ValueError(f"no query can hold {text!r}, for its NUL; remove that, and fit again")
