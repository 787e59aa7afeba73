"""What the user allows the search to do."""

from dataclasses import dataclass

from anova_gpu.features.encoder import PRESENCE
from anova_gpu.selection.prior import Variables
from anova_gpu.series.terms import Term

MAX_ORDER = 6


@dataclass(frozen=True)
class Limits:
    """Terms here are tuples of columns; the search's own are tuples of variables."""

    max_order: int = MAX_ORDER
    max_coefficients: int | None = None
    fixed: tuple[Term, ...] | None = None
    excluded: tuple[Term, ...] = ()

    def allow_columns(self, columns: Term) -> bool:
        if self.fixed is not None:
            return columns in self.fixed
        is_excluded = any(set(columns) >= set(group) for group in self.excluded)
        return len(columns) <= self.max_order and not (is_excluded and len(columns) > 1)

    def allow(self, term: Term, variables: Variables) -> bool:
        columns = [variables[v].column for v in term]
        # Where a value is missing it is constant, so it cannot interact with its own absence.
        if any(
            variables[v].part == PRESENCE and columns.count(variables[v].column) > 1 for v in term
        ):
            return False
        return self.allow_columns(tuple(dict.fromkeys(columns)))

    def required(self, variables: Variables) -> list[Term]:
        """The fixed terms, in the first variable of each column; a constant column has none."""
        first: dict[int, int] = {}
        for index, variable in enumerate(variables):
            first.setdefault(variable.column, index)
        terms = (tuple(first[c] for c in columns if c in first) for columns in self.fixed or ())
        return list(dict.fromkeys(filter(None, terms)))
