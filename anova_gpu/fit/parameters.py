"""Checks the estimator's parameters against the table, and names columns by position."""

from collections.abc import Iterable, Mapping, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np

from anova_gpu.bayes.projection import with_subsets
from anova_gpu.boundary.arguments import column_indices, real_number, whole_number
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY, DATE, Table
from anova_gpu.features.extrapolation import FLAT
from anova_gpu.features.times import seconds_of
from anova_gpu.search.constraints import MAX_ORDER, Constraints
from anova_gpu.series.terms import Term, Terms, frequency_lists

MAX_BUDGET = 4_000_000
MAX_CODES = 32  # of one column


def check_constraints(parameters: Mapping[str, Any], table: Table) -> Constraints:
    order, budget = parameters["max_order"], parameters["max_coefficients"]
    order = MAX_ORDER if order is None else whole_number("max_order", order, 1, MAX_ORDER)
    if frequency_lists(parameters["terms"]):
        raise ValueError(
            "terms lists single frequencies, which the estimators choose themselves; pass "
            "list(terms) for its sets of columns, or fit it with approximate"
        )
    fixed = (
        None if parameters["terms"] is None else _column_sets("terms", parameters["terms"], table)
    )
    excluded = _column_sets(
        "exclude", () if parameters["exclude"] is None else parameters["exclude"], table
    )
    for term in fixed or ():
        if not Constraints(order, None, None, excluded).allow_columns(term):
            raise ValueError(
                f"terms has {tuple(table.titles[c] for c in term)}, which max_order={order} or "
                "exclude forbids; change one of them"
            )
    if budget is not None:
        budget = whole_number("max_coefficients", budget, max(2, len(fixed or ()) + 1), MAX_BUDGET)
    return Constraints(order, budget, fixed, excluded)


def check_max_terms(most: Any, constraints: Constraints) -> int | None:
    if most is None:
        return None
    most = whole_number("max_terms", most, 1)
    monotone = [(column,) for column, _ in constraints.monotone]
    if (needed := len(with_subsets(constraints.fixed or monotone))) > most:
        cause = "terms and their subsets" if constraints.fixed else "the monotone columns"
        raise ValueError(f"max_terms is {most}, but {cause} need {needed}; raise it")
    return most


def check_periods(periodic: Any, table: Table) -> dict[int, float]:
    if periodic is None:
        return {}
    if not isinstance(periodic, Mapping):
        raise TypeError(
            f"periodic must map columns to periods, as in {{'hour': 24}}; got {periodic!r}"
        )
    periods = {}
    for index, period in zip(
        column_indices("periodic", periodic, table.titles), periodic.values(), strict=True
    ):
        if table.columns[index].kind == CATEGORY:
            raise ValueError(
                f"periodic names {table.titles[index]!r}, which holds categories, not numbers"
            )
        periods[index] = real_number(f"the period of {table.titles[index]!r}", period, 1e-300)
    return periods


def check_special_values(given: Any, table: Table) -> dict[int, tuple[float, ...]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            "special_values must map columns to lists of codes, as in {'age': [-9, 999]}; got "
            f"{given!r}"
        )
    found: dict[int, tuple[float, ...]] = {}
    indices = column_indices("special_values", given, table.titles)
    for index, listed in zip(indices, given.values(), strict=True):
        column = table.columns[index]
        codes = _codes(f"special_values[{table.titles[index]!r}]", listed, column.kind)
        with np.errstate(over="ignore"):  # 999.9 is another number in single precision
            twins = np.intersect1d(codes.astype(np.float32), column.values)
        found[index] = tuple(np.unique([*found.get(index, ()), *codes, *twins]).tolist())
    return found


def _codes(name: str, listed: Any, kind: str) -> np.ndarray:
    if kind == CATEGORY:
        raise ValueError(
            f"{name}: the column holds labels, which all have effects of their own; leave it out"
        )
    is_single = isinstance(listed, str) or not isinstance(listed, Iterable)
    entries = [listed] if is_single else list(listed)
    try:
        if any(isinstance(entry, Real) == (kind == DATE) for entry in entries):
            raise TypeError
        is_date = kind == DATE
        codes = seconds_of(np.array(entries, "M8[us]")) if is_date else np.array(entries, float)
    except (TypeError, ValueError):
        wanted = "dates" if kind == DATE else "numbers"
        raise ValueError(f"{name} must list {wanted}, as the column does; got {listed!r}") from None
    if not np.isfinite(codes).all():
        raise ValueError(f"{name} must be finite; gaps have an effect of their own anyway")
    if len(codes) > MAX_CODES:
        raise ValueError(
            f"{name} has {len(codes):,} codes, and the limit is {MAX_CODES}; list fewer, or name "
            "the column in categorical"
        )
    return codes + 0.0


def check_signs(
    monotone: Any, table: Table, periods: Mapping[int, float], n_predictors: int
) -> tuple[tuple[int, int], ...]:
    if monotone is None:
        return ()
    if not isinstance(monotone, Mapping):
        raise TypeError(
            f"monotone must map columns to 1 or -1, as in {{'area': 1}}; got {monotone!r}"
        )
    signs: dict[int, int] = {}
    indices = column_indices("monotone", monotone, table.titles)
    for index, sign in zip(indices, monotone.values(), strict=True):
        title = table.titles[index]
        if isinstance(sign, bool) or not isinstance(sign, Real) or sign not in (-1, 0, 1):
            raise ValueError(
                f"monotone has {sign!r} for {title!r}; give 1 if the prediction must not fall, "
                "-1 if it must not rise, or 0"
            )
        if signs.setdefault(index, round(float(sign))) != sign:
            raise ValueError(f"monotone names {title!r} twice, with different signs; keep one")
        column = table.columns[index]
        if sign and index in periods:
            raise ValueError(
                f"monotone names {title!r}, which is periodic and so has no order; leave it out of "
                "one of them"
            )
        if sign and column.kind == CATEGORY and not set(column.order) >= set(column.labels):
            raise ValueError(
                f"monotone names {title!r}, which is a category and so has no order; leave it out, "
                "or give it as an ordered categorical or as plain numbers"
            )
    if any(signs.values()) and n_predictors > 1:
        raise ValueError(
            f"monotone needs two classes, and y has {n_predictors}; leave it out, or merge classes"
        )
    return tuple(sorted((index, sign) for index, sign in signs.items() if sign))


def check_group(parameters: Mapping[str, Any]) -> str | int | None:
    group = parameters["group_on"]
    if group is not None and parameters["time_on"] is not None:
        raise ValueError(
            "group_on and time_on hold out different rows; keep group_on if the model must hold "
            "for new groups, or time_on if for later rows"
        )
    return _one_column("group_on", group)


def check_time(time_on: Any, table: Table) -> int | None:
    if _one_column("time_on", time_on) is None:
        return None
    (index,) = column_indices("time_on", [time_on], table.titles)
    if table.columns[index].kind == CATEGORY:
        raise ValueError(
            f"time_on names {table.titles[index]!r}, which holds labels; convert it to dates or "
            "numbers"
        )
    return index


def _one_column(name: str, column: Any) -> Any:
    if column is None or isinstance(column, str | Integral):
        return column
    raise TypeError(
        f"{name} must be the name or position of one column of X; got {type(column).__name__}"
    )


def plain_model(
    parameters: Mapping[str, Any], constraints: Constraints, table: Table, *, is_least_squares: bool
) -> tuple[Terms, float] | None:
    """Give the terms and alpha of the paper's procedure, if the parameters ask for it."""
    bandwidths: Any
    bandwidths, given = parameters.get("bandwidths"), parameters["terms"]
    alpha = real_number("alpha", parameters.get("alpha", 1))
    if bandwidths is None and not isinstance(given, Mapping):
        if alpha != 1:
            message = "alpha is ignored, as the penalties are learned; give bandwidths to use it"
            warn(message)
        return None
    if constraints.monotone or not is_least_squares:
        raise ValueError(
            "bandwidths select the paper's plain least squares, which has no classes, family or "
            "monotone columns; leave them out, and give any terms as a list"
        )
    if parameters["group_on"] is not None or parameters["time_on"] is not None:
        raise ValueError(
            "bandwidths select the paper's plain least squares, which holds out no rows; leave "
            "them out, or else group_on and time_on"
        )
    if constraints.max_terms is not None:
        raise ValueError(
            "bandwidths select the paper's plain least squares, which chooses no terms; leave "
            "them out, or else max_terms"
        )
    is_extrapolated = parameters["extrapolate"] != FLAT
    asked = {"special_values": parameters["special_values"], "extrapolate": is_extrapolated}
    for name, is_asked in asked.items():
        if is_asked:
            raise ValueError(
                "bandwidths select the paper's plain least squares, which only scales the "
                f"columns; leave them out, or else {name}"
            )
    if isinstance(given, Mapping):
        named = {tuple(column_indices("terms", term, table.titles)): n for term, n in given.items()}
        terms = Terms(named, bandwidths)
    elif constraints.fixed is not None:
        terms = Terms(constraints.fixed, bandwidths)
    else:
        order = len(bandwidths) if isinstance(bandwidths, Sized) else parameters["max_order"] or 2
        every = Terms.up_to(len(table.columns), bandwidths, order=min(order, constraints.max_order))
        terms = Terms(
            {term: widths for term, widths in every.items() if constraints.allow_columns(term)}
        )
    if constraints.max_coefficients is not None and terms.size > constraints.max_coefficients:
        raise ValueError(
            f"these bandwidths give {terms.size:,} coefficients, above "
            f"max_coefficients={constraints.max_coefficients:,}; change one of them"
        )
    return terms, alpha


def _column_sets(name: str, sets: Any, table: Table) -> tuple[Term, ...]:
    if isinstance(sets, str) or not isinstance(sets, Iterable):
        raise TypeError(f"{name} must list columns or tuples of them, as in ['a', ('a', 'b')]")
    found = []
    for entry in sets:
        is_single = isinstance(entry, str) or not isinstance(entry, Iterable)
        columns = column_indices(name, [entry] if is_single else list(entry), table.titles)
        if len(set(columns)) < len(columns):
            raise ValueError(f"{name}: {entry!r} has a repeated column; name each once")
        found.append(tuple(sorted(columns)))
    return tuple(dict.fromkeys(filter(None, found)))
