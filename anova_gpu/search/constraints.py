"""What the user allows the search to do."""

from dataclasses import dataclass

from anova_gpu.bayes.prior import Variables
from anova_gpu.features.encoder import STEP, VALUE, columns_of
from anova_gpu.series.terms import Term

MAX_ORDER = 6


@dataclass(frozen=True)
class Constraints:
    """The user's options that bound a model. Their terms are of columns, and not of variables."""

    max_order: int = MAX_ORDER
    max_coefficients: int | None = None
    fixed: tuple[Term, ...] | None = None
    excluded: tuple[Term, ...] = ()
    monotone: tuple[tuple[int, int], ...] = ()  # columns with their signs
    trendless: int | None = None  # a column of times, which is left only its cycles
    max_terms: int | None = None
    allowed: frozenset[Term] | None = None  # the best `max_terms`, once those are chosen

    def allow_columns(self, columns: Term) -> bool:
        if self.allowed is not None and columns not in self.allowed:
            return False
        if self.fixed is not None:
            return columns in self.fixed
        is_excluded = any(set(columns) >= set(group) for group in self.excluded)
        return len(columns) <= self.max_order and not (is_excluded and len(columns) > 1)

    def allow(self, term: Term, variables: Variables) -> bool:
        if has_trend(term, variables, self.trendless):
            return False
        columns = [variables[v].column for v in term]
        # Where a value is missing it is constant, so it cannot interact with its own absence.
        if any(variables[v].marks_absence and columns.count(variables[v].column) > 1 for v in term):
            return False
        # Point values in interactions would crowd out the smooth terms of their own column.
        if len(term) > 1 and any(variables[v].has_point_values for v in term):
            return False
        return self.allow_columns(columns_of(term, variables))

    def highest_order(self, variables: Variables) -> int:
        """Give the highest order in variables; the parts of one column count as one column."""
        has_parts = len({variable.column for variable in variables}) < len(variables)
        return min(MAX_ORDER, self.max_order + has_parts, len(variables))

    def signs(self, variables: Variables) -> dict[int, int]:
        """Give the signs of the variables along which the model must be monotone."""
        signs, used = dict(self.monotone), {c for term in self.fixed or () for c in term}
        return {
            index: signs[variable.column]
            for index, variable in enumerate(variables)
            if variable.column in signs
            and variable.part in (VALUE, STEP)
            and (self.fixed is None or variable.column in used)
        }

    def required(self, variables: Variables) -> list[Term]:
        """List the terms that must be in the model.

        Those are the fixed ones, in the first variable of each column that is not constant; and the
        main effects of monotone variables, which make up for any dip in the interactions.
        """
        first: dict[int, int] = {}
        for index, variable in enumerate(variables):
            first.setdefault(variable.column, index)
        terms = (tuple(first[c] for c in columns if c in first) for columns in self.fixed or ())
        return list(dict.fromkeys([*filter(None, terms), *((v,) for v in self.signs(variables))]))


def has_trend(term: Term, variables: Variables, time_column: int | None) -> bool:
    return any(variables[v].column == time_column and variables[v].part == VALUE for v in term)
