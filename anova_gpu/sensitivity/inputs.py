"""The user's groups and laws, checked against the columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from anova_gpu.boundary.arguments import column_indices, listed
from anova_gpu.boundary.user_types import Distribution
from anova_gpu.series.terms import Term

_SCORES = np.linspace(-4.25, 4.25, 341)  # a normal law has next to no variance beyond them
INTEGRATION_ERROR = 1e-7  # of a share of variance, by the midpoint rule over a law with a density


class Inputs(NamedTuple):
    names: list[str]
    of_column: list[int]

    def of_term(self, columns: Term) -> Term:
        return tuple(sorted({self.of_column[column] for column in columns}))


def check_inputs(groups: Any, columns: Sequence[str]) -> Inputs:
    """Make the inputs from the columns and their groups; a group stands where its first does."""
    if not isinstance(groups, Mapping | None):
        raise TypeError(
            f"groups must map names to columns, as in {{'size': ['a', 'b']}}; got {groups!r}"
        )
    owners: dict[int, str] = {}
    for name, members in (groups or {}).items():
        if not (indices := column_indices(f"groups[{name!r}]", members, columns)):
            raise ValueError(f"groups[{name!r}] is empty; give it a column, or leave it out")
        for index in indices:
            if owners.setdefault(index, str(name)) != str(name):
                raise ValueError(
                    f"groups has the column {columns[index]!r} in both {owners[index]!r} and "
                    f"{name!r}; keep it in one"
                )
    if clash := [c for i, c in enumerate(columns) if i not in owners and c in owners.values()]:
        raise ValueError(
            f"groups has the name {clash[0]!r}, as has another column; rename the group"
        )
    titles = [owners.get(index, column) for index, column in enumerate(columns)]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(titles))}
    return Inputs(list(numbers), [numbers[title] for title in titles])


def check_laws(distributions: Any, columns: Sequence[str]) -> list[Distribution | None]:
    """List the laws by column; None stands for the column's own law in the rows."""
    if isinstance(distributions, Mapping):
        given = dict(
            zip(
                column_indices("distributions", distributions, columns),
                distributions.values(),
                strict=True,
            )
        )
        if missing := [name for index, name in enumerate(columns) if index not in given]:
            raise ValueError(
                f"distributions lacks {listed(missing)}; give each column a law, or None for its "
                "law in the rows"
            )
        laws = [given[index] for index in range(len(columns))]
    elif isinstance(distributions, Iterable) and not isinstance(distributions, str):
        if len(laws := list(distributions)) != len(columns):
            raise ValueError(
                f"distributions has {len(laws)} laws for {len(columns)} columns; give one for each"
            )
    else:
        raise TypeError(
            "distributions must be a list of scipy.stats laws, or a dict of them by column"
        )
    for name, law in zip(columns, laws, strict=True):
        try:
            is_sound = law is None or np.isfinite(law.cdf(quantiles(law, np.array([0.5])).item()))
        except (AttributeError, TypeError, ValueError):
            is_sound = False
        if not is_sound:
            raise ValueError(
                f"distributions has {law!r} for {name!r}; give a frozen law of one variable, such "
                "as scipy.stats.uniform(0, 2)"
            )
    return laws


def quantiles(law: Distribution, chances: np.ndarray) -> np.ndarray:
    inverse = getattr(law, "ppf" if hasattr(law, "ppf") else "icdf")
    return np.asarray(inverse(chances), float)


def has_density(law: Distribution | None) -> bool:
    return law is not None and (hasattr(law, "icdf") or not hasattr(law, "pmf"))


def even_knots(law: Distribution | None, low: float, high: float) -> tuple[float, ...] | None:
    """Find the values that a column's map should space evenly, if its law has a density.

    They span the law, and also the rows, which lie from `low` to `high`. An unbounded law is spaced
    by its normal scores: its quantile map would make a smooth function steep at both ends.
    """
    if law is None or not has_density(law):
        return None
    first, last = quantiles(law, np.array([0.0, 1.0])).tolist()
    if np.isfinite([first, last]).all():
        return min(first, low), max(last, high)
    knots = quantiles(law, special.ndtr(_SCORES))
    is_usable = np.isfinite(knots).all() and np.all(np.diff(knots) > 0)
    reach = (knots[-1] - knots[0]) / 8  # a rare row may lie a little beyond
    return (
        tuple(knots.tolist())
        if is_usable and knots[0] - reach <= low <= high <= knots[-1] + reach
        else None
    )
