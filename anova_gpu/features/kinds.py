"""Decides what a column is, from what each block of rows found it to be."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY, NUMBER, Column, stack
from anova_gpu.features.labels import number_of
from anova_gpu.features.times import common_zone

_ROWS_PER_LABEL = 10  # whole numbers in text that repeat this often lose little as labels
_FEW_LABELS = 12  # and so few lose nothing, so there is nothing to warn of
_CODE = re.compile(r"^\s*[-+]?(?:0\d+|\d{16,})\s*$", re.M)  # as a number it would lose digits
_WHOLE_NUMBER = re.compile(r"\s*[-+]?\d+\s*")
_FORMATTED = re.compile(  # as in 31/01/2024, 3 Jan 2024, 1,234.5, $5 and 12 %
    r"[-+(\s$€£¥]*\d[\d\s.,/:'-]*[%)$€£\s]*(?:[ap]m)?"
    r"|[\d\s/-]*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s,./-]*\d[\d\s,:]*",
    re.I,
)


class Piece(NamedTuple):
    """A column in one block."""

    sample: Column
    ordered: Column | None  # the sample as numbers or dates, if all the block's rows are
    is_blank: bool
    origin: str


def join_pieces(pieces: Sequence[Piece], title: str, *, is_forced: bool) -> Column:
    """`is_forced` if the user calls it categorical."""
    filled = [piece for piece in pieces if not piece.is_blank] or pieces[:1]
    kinds = {(piece.ordered or piece.sample).kind: piece.origin for piece in filled}
    are_text = all(piece.sample.kind == CATEGORY for piece in filled)
    if len(kinds) > 1 and not (is_forced or are_text) and any(kinds.values()):
        (kind, origin), (other, place), *_ = kinds.items()
        raise ValueError(
            f"{place}: from row 0 column {title!r} holds {other} values, but in {origin} {kind} "
            "values; give it one type"
        )
    kind = CATEGORY if is_forced or len(kinds) > 1 else next(iter(kinds))
    if kind == CATEGORY or (kind == NUMBER and are_text):
        labels = stack([piece.sample.as_kind(CATEGORY, title) for piece in pieces])
        if kind == CATEGORY and not is_forced and any(piece.sample.is_text for piece in filled):
            _point_out_lookalikes(labels, title)
        if kind == CATEGORY or _are_codes(labels, title):
            orders = (label for piece in pieces for label in piece.sample.order)
            return labels._replace(order=tuple(dict.fromkeys(orders)))
    parts = [(piece.ordered or piece.sample).as_kind(kind, title) for piece in pieces]
    zone, unit = common_zone(part.zone for part in parts), max(part.unit for part in parts)
    return stack([part.in_zone(zone, title) for part in parts])._replace(zone=zone, unit=unit)


def _are_codes(column: Column, title: str) -> bool:
    """Whole numbers in text may be quantities or labels, so the choice is stated."""
    labels = column.labels
    if not all(map(_WHOLE_NUMBER.fullmatch, labels)):
        return False
    most = max(_FEW_LABELS, np.count_nonzero(~np.isnan(column.values)) / _ROWS_PER_LABEL)
    are_codes = len(labels) <= most or bool(_CODE.search("\n".join(labels)))
    if len(labels) > _FEW_LABELS:
        _warn(
            f"column {title!r} is text that spells whole numbers, and is read as "
            f"{'categories' if are_codes else 'numbers'}"
        )
    return are_codes


def _point_out_lookalikes(column: Column, title: str) -> None:
    words = [label for label in column.labels if number_of(label) is None]
    unlike = [word for word in words if not _FORMATTED.fullmatch(word)]
    if words and len(unlike) < len(column.labels) / 10 and len(column.labels) > _FEW_LABELS / 2:
        _warn(
            f"column {title!r} is mostly numbers or dates, but is read as categories because of "
            f"{listed(unlike or words, 3)}"
        )


def _warn(message: str) -> None:
    warn(f"{message}; convert it, or name it in `categorical`")
