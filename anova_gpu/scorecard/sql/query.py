"""The steps of the query: the inputs, their cells, the tables' sums, the link, and any reasons.

Each step reads the one before it by name, so the query grows as the scorecard does.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import one_of
from anova_gpu.boundary.text import unique_names
from anova_gpu.scorecard.card_axes import Axis
from anova_gpu.scorecard.card_tables import LOG
from anova_gpu.scorecard.contents import Contents
from anova_gpu.scorecard.reasons import Choice, check_choice
from anova_gpu.scorecard.sql.cells import Cells
from anova_gpu.scorecard.sql.dialects import DIALECTS
from anova_gpu.scorecard.sql.expressions import Expressions

# PostgreSQL and BigQuery fail where EXP, or a chance made of it, leaves the range of a double.
_TAME_EXP = "EXP(CASE WHEN x < -700 THEN -700 WHEN x > 700 THEN 700 ELSE x END)"


class Extras(NamedTuple):
    """What a query gives beside the prediction, as the user has asked for it."""

    keep: Any
    points: bool
    reasons: Any
    adverse: Any


def select(contents: Contents, table: Any, name: Any, offset: Any, extras: Extras) -> str:
    name = {"postgresql": "postgres"}.get(str(name).lower(), str(name).lower())
    dialect = DIALECTS[one_of("dialect", name, tuple(DIALECTS))]
    parts = table.split(".") if isinstance(table, str) else table
    if not (isinstance(parts, list | tuple) and 0 < len(parts) <= 3 and _are_names(parts)):
        raise ValueError(
            f"table must be a name such as 'policies' or 'sales.policies'; got {table!r}"
        )
    keep = [extras.keep] if isinstance(extras.keep, str) else list(extras.keep)
    if not _are_names(keep):
        raise ValueError(f"keep must name columns; got {keep!r}")
    offset = _offset_column(contents, offset)
    if not dialect.knows_letter_case:
        read = [*(own.column for own in contents.inputs_in_use), *keep, *filter(None, [offset])]
        _refuse_twins(read, contents.header.columns, name)
    query = _Query(contents, Expressions(dialect), parts, keep, offset)
    results = query.results(with_points=extras.points, choice=_choice(extras))
    if len({*keep, *results}) < len(keep) + len(results):
        raise ValueError(f"keep must name columns, each once and none as a result is; got {keep!r}")
    return query.finish(results)


def _choice(extras: Extras) -> Choice | None:
    if extras.reasons is not None:
        return check_choice(extras.reasons, extras.adverse, "reasons")
    if extras.adverse is not None:
        raise ValueError("adverse chooses among reasons; also give reasons, with their number")
    return None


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
    def __init__(
        self,
        contents: Contents,
        sql: Expressions,
        table: Sequence[str],
        keep: Sequence[str],
        offset: str | None,
    ) -> None:
        self._contents, self._sql, self._keep = contents, sql, keep
        self._cells = cells = Cells(contents, sql)
        kept = {f"kept_{number}": cells.source(name) for number, name in enumerate(keep)}
        known = cells.plain_number(cells.source(offset)) if offset else sql.double(sql.number(0))
        source = sql.exp.table_(*map(sql.name, reversed(table)), alias="source")
        inputs = sql.select({**kept, **dict(cells.inputs()), "known": known})
        self._select, self._step = inputs.from_(source, copy=False), "inputs"
        self._kept = list(kept)
        self._add_step("cells", dict(cells.cells()), ["known"])
        self._scores = [f"score_{number}" for number in range(len(contents.intercept))]

    def results(self, *, with_points: bool, choice: Choice | None) -> dict[str, Any]:
        """Add the steps that these need, and give the last step's columns."""
        contents, sql = self._contents, self._sql
        sums = {name: self._score(number) for number, name in enumerate(self._scores)}
        self._add_step("sums", sums | (self._amounts() if choice else {}), [])
        results = self._softmax() if contents.header.class_axis else self._responses()
        if with_points:
            if (points := contents.header.link.points) is None:
                raise ValueError("only a scorecard of two classes has points; omit them")
            slope, base = sql.number(points.slope), sql.number(points.at_even_odds)
            results["points"] = sql.column("score_0") * slope + base
        return results | (self._reasons(choice) if choice else {})

    def finish(self, results: dict[str, Any]) -> str:
        sql = self._sql
        names = map(sql.name, [*self._keep, *sql.dialect.legal_names(list(results), self._keep)])
        values = [*map(sql.column, self._kept), *results.values()]
        query = sql.select_from(dict(zip(names, values, strict=True)), self._select, self._step)
        return str(query.sql(sql.dialect.name, pretty=True, copy=False))

    def _add_step(
        self, name: str, columns: dict[str, Any], carried: Sequence[str] | None = None
    ) -> None:
        """By default, all columns of the step before are carried on."""
        carried = self._select.named_selects if carried is None else [*self._kept, *carried]
        columns = {old: self._sql.column(old) for old in carried} | columns
        self._select, self._step = self._sql.select_from(columns, self._select, self._step), name

    def _score(self, number: int) -> Any:
        sql, contents = self._sql, self._contents
        terms = [
            self._lookup(table._axes, table.values.reshape(*table.weights.shape, -1)[..., number])
            for table in contents.tables
        ]
        return sql.sum([sql.column("known"), sql.number(contents.intercept[number]), *terms])

    def _lookup(self, axes: Sequence[Axis], values: np.ndarray) -> Any:
        sql = self._sql
        if not axes:
            return sql.number(float(values))
        *parts, last = (self._lookup(axes[1:], part) for part in values)
        cell = sql.column(self._cells.names[axes[0]])
        return sql.case(zip(map(sql.number, range(len(parts))), parts, strict=True), last, cell)

    def _responses(self) -> dict[str, Any]:
        sql, header, score = self._sql, self._contents.header, self._sql.column("score_0")
        if header.classes is None:
            is_log = header.link.name == LOG
            return {"prediction": sql.formula(_TAME_EXP, x=score) if is_log else score}
        odds = (sql.formula(_TAME_EXP, x=against) for against in (score, -score))
        chances = [sql.formula("1 / (1 + x)", x=against) for against in odds]
        return self._of_classes([score <= 0, score > 0], chances)

    def _softmax(self) -> dict[str, Any]:
        sql, best = self._sql, self._sql.column("best")
        scores = list(map(sql.column, self._scores))
        self._add_step("leader", {"best": sql.exp.func("GREATEST", *scores)})
        odds = {
            f"odds_{k}": sql.formula(_TAME_EXP, x=score - best) for k, score in enumerate(scores)
        }
        self._add_step("odds", odds)
        self._add_step("totals", {"total": sql.sum(list(map(sql.column, odds)))})
        chances = [sql.column(name) / sql.column("total") for name in odds]
        return self._of_classes([score >= best for score in scores], chances)

    def _of_classes(self, tests: list[Any], chances: list[Any]) -> dict[str, Any]:
        sql, classes = self._sql, self._contents.header.classes
        assert classes is not None
        labels = classes.tolist()
        are_numbers = all(isinstance(label, int | float) for label in labels)
        shown = map(sql.exp.convert, labels) if are_numbers else map(sql.text, map(str, labels))
        names = unique_names([f"probability_{label}" for label in labels])
        prediction = sql.case(zip(tests, shown, strict=True))
        return {"prediction": prediction} | dict(zip(names, chances, strict=True))

    def _amounts(self) -> dict[str, Any]:
        """Give each used column's Shapley value, for each predictor."""
        contents, sql = self._contents, self._sql
        names = [contents.encoder.names[column] for column in contents.columns_in_use]
        terms: dict[str, list[Any]] = {}
        parts = contents.shapley_tables([table.weights for table in contents.tables])
        for table, of_axes in zip(contents.tables, parts, strict=True):
            for axis, part in zip(table._axes, of_axes, strict=True):
                for number in range(len(self._scores)):
                    name = f"amount_{names.index(axis.input.column)}_{number}"
                    start = terms.setdefault(name, [sql.double(sql.number(0))])
                    start.append(self._lookup(table._axes, part[..., number]))
        return {name: sql.sum(addends) for name, addends in terms.items()}

    def _reasons(self, choice: Choice) -> dict[str, Any]:
        """A column's rank is the number of those that move the row further."""
        contents, sql = self._contents, self._sql
        names = [contents.encoder.names[column] for column in contents.columns_in_use]
        moves = {f"move_{place}": self._move(place) for place in range(len(names))}
        self._add_step("moves", moves)
        size = {0: "ABS(x)", 1: "x", -1: "-x"}[choice.sign]
        sizes = [sql.formula(size, x=sql.column(name)) for name in moves]
        ranks = {}
        for place, mine in enumerate(sizes):
            beaten = [other >= mine for other in sizes[:place]]
            beaten += [other > mine for other in sizes[place + 1 :]]
            counts = [sql.case([(test, sql.number(1))], sql.number(0)) for test in beaten]
            rank = sql.sum([sql.number(1), *counts])
            ranks[f"rank_{place}"] = sql.case([(mine > 0, rank)]) if choice.sign else rank
        self._add_step("ranks", ranks)
        results = {}
        for rank in range(1, min(choice.top, len(names)) + 1):
            tests = [sql.column(name).eq(rank) for name in ranks]
            results[f"reason_{rank}"] = sql.case(zip(tests, map(sql.text, names), strict=True))
            amounts = zip((test.copy() for test in tests), map(sql.column, moves), strict=True)
            results[f"reason_{rank}_amount"] = sql.case(amounts, sql.number(0))
        return results

    def _move(self, place: int) -> Any:
        """Give a column's amount; among more than two classes, for the predicted one."""
        sql = self._sql
        *amounts, last = (sql.column(f"amount_{place}_{k}") for k in range(len(self._scores)))
        tests = (sql.column(score) >= sql.column("best") for score in self._scores)
        return sql.case(zip(tests, amounts, strict=False), last)
