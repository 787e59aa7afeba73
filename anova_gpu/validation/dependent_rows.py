"""Warns where rows are plainly not independent, so that the stated quality would mislead."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY, DATE, Table
from anova_gpu.features.encoder import STEP, VALUE, Encoder
from anova_gpu.series.terms import Term
from anova_gpu.weighting.distinct import ranks

_FINE_LEVELS = 10  # columns with fewer values agree by chance
_KEY_COLUMNS, _COMPARED_COLUMNS = 6, 64  # the finest ones
_LEAST_SUBJECTS = 20
_AGREEMENT = 0.8  # of a subject's neighbouring rows, in a column that describes the subject
_SMOOTH = 0.5  # the autocorrelation above which a column is a mere function of the key
_LEAST_DF = 10  # spent on the subjects' columns alone
_LEAST_TIMES = 50
_RUNNING, _CLEAR_SCORE = 0.3, 4  # the errors' autocorrelation, and its standard errors
_WANDERING_DF = 20  # of a trend, which has then taken up errors that run

TermDfs = Sequence[Mapping[Term, float]]  # by predictor: the effective degrees of freedom


def point_out_dependence(
    table: Table, encoder: Encoder, term_dfs: TermDfs, residuals: np.ndarray, *, is_surrogate: bool
) -> None:
    """Warn if rows repeat subjects, or errors run in time. `residuals` are one predictor's."""
    subject_columns = _find_subject_columns(table)
    if _df_within(encoder, term_dfs, subject_columns) > _LEAST_DF:
        names = listed([table.titles[column] for column in sorted(subject_columns)], 4)
        _warn(
            f"rows repeat the same values of {names}, as those of one subject do",
            "new subjects",
            "group_on",
            is_surrogate=is_surrogate,
        )
    for column in _time_columns(table):
        trend_df = _df_within(encoder, term_dfs, {column}, (VALUE, STEP))
        if trend_df > _WANDERING_DF or _run_in_time(table.columns[column].values, residuals):
            finding = f"the errors run on along {table.titles[column]!r}"
            _warn(finding, "later rows", "time_on", is_surrogate=is_surrogate)
            return


def _warn(finding: str, use: str, option: str, *, is_surrogate: bool) -> None:
    cure = f"name the column in {option} (--{option.replace('_', '-')})"
    if is_surrogate:  # `analyze` has no such option
        cure = f"fit an ANOVARegressor that names the column in {option}, and call its analyze"
    warn(
        f"{finding}, so the stated quality and the intervals are too hopeful for {use}; if the "
        f"model is meant for those, {cure}"
    )


def _df_within(
    encoder: Encoder, term_dfs: TermDfs, columns: set[int], parts: tuple[str, ...] = ()
) -> float:
    """Count the most degrees of freedom that a predictor spends on terms of these columns alone."""
    variables = {
        index
        for index, variable in enumerate(encoder.variables)
        if variable.column in columns and (variable.part in parts or not parts)
    }
    return max(
        sum(df for term, df in dfs.items() if variables.issuperset(term)) for dfs in term_dfs
    )


def _find_subject_columns(table: Table) -> set[int]:
    """Find the columns that name or describe a subject with several rows.

    One or two columns are a subject's key if most rows share them with another row, and they fix a
    further column that is no smooth function of them.
    """
    counts = [len(np.unique(column.values)) for column in table.columns]
    fine = [index for index, count in enumerate(counts) if _FINE_LEVELS <= count <= len(table) / 2]
    fine = sorted(fine, key=lambda index: -counts[index])[:_COMPARED_COLUMNS]
    levels = {index: ranks(table.columns[index].values) for index in fine}
    for index in fine[:_KEY_COLUMNS]:
        if index in fine:
            derived = [other for other, is_smooth in _fixed_by((index,), fine, levels) if is_smooth]
            fine = [other for other in fine if other not in derived]
    keys = (itertools.combinations(fine[:_KEY_COLUMNS], size) for size in (1, 2))
    for key in itertools.chain(*keys):
        traits = [other for other, is_smooth in _fixed_by(key, fine, levels) if not is_smooth]
        if any(table.columns[index].kind != CATEGORY for index in traits):
            return {*key, *traits}
    return set()


def _fixed_by(
    key: tuple[int, ...], columns: list[int], levels: dict[int, np.ndarray]
) -> Iterator[tuple[int, bool]]:
    """Yield the columns that agree in rows with the same key, and whether each is smooth in it."""
    order = np.lexsort([levels[index] for index in key])
    repeats = np.all([np.diff(levels[index][order]) == 0 for index in key], axis=0)
    if repeats.mean() < 0.5 or np.sum(~repeats) < _LEAST_SUBJECTS:
        return
    for index in (index for index in columns if index not in key):
        in_order = levels[index][order]
        agrees = np.diff(in_order) == 0
        if agrees[repeats].mean() >= _AGREEMENT:
            is_run = agrees[~repeats].mean() > 1 - _AGREEMENT
            yield index, bool(is_run or _autocorrelation(in_order[1:][~repeats]) > _SMOOTH)


def _time_columns(table: Table) -> Iterator[int]:
    """Yield the columns of dates, and those of whole numbers that count up."""
    for index, column in enumerate(table.columns):
        times = np.unique(column.values[~np.isnan(column.values)])
        if len(times) >= _LEAST_TIMES and column.kind != CATEGORY:
            counts_up = len(times) > len(table) / 2 and bool(np.all(np.diff(times) == 1))
            if column.kind == DATE or counts_up:
                yield index


def _run_in_time(times: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether the ranks of the mean errors at each time are autocorrelated."""
    codes = ranks(times[~np.isnan(times)])
    means = np.bincount(codes, residuals[~np.isnan(times)]) / np.bincount(codes)
    return _autocorrelation(ranks(means)) > max(_RUNNING, _CLEAR_SCORE / np.sqrt(len(means)))


def _autocorrelation(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))
