"""Tells the rows at the foot of a table that sum it up, or remark on it, from its data."""

import re
from collections.abc import Mapping, Sequence

import pyarrow as pa

from anova_gpu.tables.inference import Figures, Tally
from anova_gpu.tables.records import REMARK
from anova_gpu.tables.spellings import are_values

FOOT_ROWS = 10
TOTALS = (
    *("total", "totals", "grand total", "subtotal", "sum", "overall", "gesamt", "gesamtergebnis"),
    *("summe", "insgesamt", "totale", "totaal", "total général", "total general", "合计", "合計"),
)
_STATISTICS = (
    *("average", "averages", "avg", "mean", "median", "min", "minimum", "max", "maximum", "count"),
    *("std", "sd", "stdev", "std dev", "standard deviation", "mittelwert", "moyenne", "promedio"),
)
SUMMARY_WORDS = pa.array(TOTALS + _STATISTICS)
_LEAST_ROWS = 5  # above a row whose figures alone give it away
_SUM_DIGITS = 1e-3  # the rows may be rounded too


def label_of_row(cells: Sequence[str]) -> str:
    return next(filter(None, cells), "").casefold().strip(":. ")


def is_summary(
    cells: Sequence[str], tallies: Mapping[int, Tally], is_label_new: bool, follows_summary: bool
) -> bool:
    """By its first word, or by figures that are the sums or means of the rows above.

    `tallies` are by place, and `is_label_new` if no row above begins with the same word.
    """
    label, filled = label_of_row(cells), [cell for cell in cells if cell]
    if is_label_new and (label in TOTALS or (label in _STATISTICS and follows_summary)):
        return True
    if len(filled) == 1 < len(cells) and not are_values(filled)[0]:
        return follows_summary or bool(REMARK.match(filled[0]))

    is_named = is_label_new and bool({label, label.partition(" ")[0]} & {*TOTALS, *_STATISTICS})
    is_odd, verdicts = is_named, []
    for place, tally in tallies.items():
        if not (reading := next(iter(tally.perfect), None)) or tally.present < _LEAST_ROWS:
            is_odd |= not cells[place] and tally.present == tally.n_rows
            continue
        value = reading.parse(pa.array([cells[place] or None], pa.string()))[0].as_py()
        is_odd |= value is None and tally.present == tally.n_rows
        if isinstance(value, float) and (figures := tally.figures[reading]).low < figures.high:
            verdicts.append(_verdict(value, cells[place], figures, tally.present))
    if "sum" in verdicts and (is_odd or len(verdicts) > 1):
        return verdicts.count(None) <= (len(verdicts) - 1) / 2
    is_sure = is_named or (is_odd and len(verdicts) > 1 and set(verdicts) == {"mean"})
    return is_sure and bool(verdicts) and all(verdicts)


def _verdict(value: float, text: str, figures: Figures, count: int) -> str | None:
    """Which statistic of the column the value is, to the digits that it shows."""
    decimals = re.search(r"[.,](\d+)\D*$", text)
    half_unit = 0.5001 * 10.0 ** -(len(decimals[1]) if decimals else 0) / 100 ** ("%" in text)
    is_beyond = not figures.low <= value <= figures.high
    if is_beyond and abs(value - figures.total) <= max(half_unit, _SUM_DIGITS * abs(value)):
        return "sum"
    is_telling = half_unit < 0.01 * (figures.high - figures.low)
    if abs(value - figures.total / count) <= half_unit + 1e-9 * abs(value):
        return "mean" if is_telling else "rough mean"
    return "extreme" if value in (figures.low, figures.high, count) else None
