"""Decides from all of a column's cells how to read it, and refuses where that is not clear."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.columns import CATEGORY, DATE, NUMBER
from anova_gpu.tables.options import TEXT, ReadOptions
from anova_gpu.tables.spellings import (
    MISSING_MARKS,
    MISSING_WORDS,
    READINGS,
    Reading,
    without_missing,
)

_SETTLED_BY = {NUMBER: "--decimal . or --decimal ,", DATE: "--date-order dmy or --date-order mdy"}
_CLEARLY_TEXT = 1000  # cells after which a reading that fits hardly any is given up


class Cell(NamedTuple):
    record: int
    text: str


class Tally:
    """How well each reading fits one column."""

    def __init__(self, name: str, kind: str | None, options: ReadOptions) -> None:
        self.name, self.kind, self._marks = name, kind, [*MISSING_MARKS, *options.missing]
        barred = {".": ",", ",": ".", "dmy": "mdy", "mdy": "dmy", None: None}
        self._readings = [
            reading
            for reading in READINGS
            if reading.style not in (barred[options.decimal], barred[options.date_order])
            and reading.kind == {None: reading.kind, CATEGORY: NUMBER}.get(kind, kind)
        ]
        self.present = 0
        self.fits: Counter[Reading] = Counter()
        self.first_misfit: dict[Reading, Cell] = {}
        self.first_dispute: Cell | None = None  # a cell that two readings read differently
        self.first_infinity: Cell | None = None

    def add(self, cells: Any, records: np.ndarray) -> None:
        cells = without_missing(cells, self._marks, MISSING_WORDS)
        n_present, whole = len(cells) - cells.null_count, None

        def first(mask: Any) -> Cell | None:
            index = pc.index(mask, True).as_py()
            return None if index < 0 else Cell(int(records[index]), cells[index].as_py())

        for reading in self._readings if n_present else ():
            is_hopeless = self.present > _CLEARLY_TEXT and self.fits[reading] < 0.01 * self.present
            # Once a reading has failed, one that fits everything makes further tries idle.
            is_beaten = whole is not None and (
                reading in self.first_misfit or reading.kind != whole[0]
            )
            if is_beaten or (is_hopeless and self.kind in (None, CATEGORY)):
                continue
            values = reading.parse(cells)
            self.fits[reading] += len(values) - values.null_count
            if misfit := first(pc.and_(cells.is_valid(), values.is_null())):
                self.first_misfit.setdefault(reading, misfit)
            elif whole is not None:
                self.first_dispute = self.first_dispute or first(pc.not_equal(values, whole[1]))
            else:
                whole = reading.kind, values
            if reading.kind == NUMBER:
                self.first_infinity = self.first_infinity or first(pc.is_inf(values))
        self.present += n_present

    @property
    def perfect(self) -> list[Reading]:
        return [reading for reading in self._readings if self.fits[reading] == self.present]

    def convert(self, reading: Reading | None, cells: Any) -> Any:
        if reading is None:
            labels = without_missing(cells, self._marks)
            return labels if self.kind == TEXT else pc.replace_substring(labels, "\xa0", " ")
        return reading.parse(without_missing(cells, self._marks, MISSING_WORDS))


def decide(
    tallies: Mapping[str, Tally], delimiter: str, locate: Callable[[int], str], options: ReadOptions
) -> dict[str, Reading | None]:
    """A reading for each column; None for text."""
    proven = {tally.perfect[0].style for tally in tallies.values() if len(tally.perfect) == 1}
    decided = {}
    for name, tally in tallies.items():
        fitting = tally.perfect
        if not fitting:
            _accept_as_text(tally, locate, options)
        elif tally.first_infinity:
            record, text = tally.first_infinity
            raise ValueError(
                f"{locate(record)}: column {name!r} has {text!r}, which is infinite; "
                f"correct it, or treat it as missing with --na {text!r}"
            )
        elif len(fitting) > 1 and tally.first_dispute:
            fitting = _settle(fitting, tally.first_dispute.text, proven, delimiter)
            if len(fitting) != 1:
                record, text = tally.first_dispute
                raise ValueError(
                    f"{locate(record)}: {text!r} in column {name!r} can be read in two ways, and "
                    f"nothing in the file tells which; say {_SETTLED_BY[tally.perfect[0].kind]}"
                )
            if "," in tally.first_dispute.text or fitting[0].style != ".":
                value = fitting[0].parse(pa.array([tally.first_dispute.text]))[0]
                options.note(
                    f"{tally.first_dispute.text!r} in column {name!r} is read as {value}; "
                    f"to be sure, say {_SETTLED_BY[fitting[0].kind]}"
                )
        # A column of categories may spell all its labels NA or None.
        decided[name] = (
            fitting[0] if fitting and (tally.present or tally.kind != CATEGORY) else None
        )
    return decided


def _settle(
    fitting: list[Reading], disputed: str, proven: set[str], delimiter: str
) -> list[Reading]:
    """By the other columns; failing that, by what the kind of file makes overwhelmingly likely."""
    is_number = fitting[0].kind == NUMBER
    if is_number and "," not in disputed and delimiter == "":  # a workbook's own numbers
        return fitting[:1]
    if agreed := [reading for reading in fitting if reading.style in proven]:
        return agreed
    is_point_usual = delimiter == "," or (delimiter != ";" and "," not in disputed)
    return fitting[:1] if is_number and is_point_usual else []


def _accept_as_text(tally: Tally, locate: Callable[[int], str], options: ReadOptions) -> None:
    if tally.kind in (CATEGORY, TEXT) or not tally.first_misfit:
        return
    best = max(tally.first_misfit, key=tally.fits.__getitem__)
    fits, (record, text) = tally.fits[best], tally.first_misfit[best]
    if tally.kind is not None or fits >= 0.5 * tally.present:
        labels = (
            ""
            if tally.kind
            else f", or read the column as labels with --categorical {tally.name!r}"
        )
        raise ValueError(
            f"{locate(record)}: column {tally.name!r} should hold {best.kind}s, but has {text!r}"
            f" ({tally.present - fits:,} of {tally.present:,} cells do not fit); correct that, "
            f"treat it as missing with --na {text!r}{labels}"
        )
    if fits >= 0.1 * tally.present:
        options.note(
            f"column {tally.name!r} mixes {best.kind}s with text such as {text!r}, and is read as "
            "categories; use --na if that text means missing"
        )
