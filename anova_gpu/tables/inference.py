"""Decides from all of a column's cells how to read it, and refuses where that is not clear."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.columns import CATEGORY, DATE, NUMBER
from anova_gpu.tables.dates import first_year_for, parse_dates, parse_offsets, short_years
from anova_gpu.tables.options import LABELS, TEXT, ReadOptions, folded
from anova_gpu.tables.spellings import (
    MISSING_MARKS,
    MISSING_WORDS,
    POINT,
    READINGS,
    SPACES,
    Reading,
    without_missing,
)

_SETTLED_BY = {NUMBER: "--decimal . or --decimal ,", DATE: "--date-order dmy or --date-order mdy"}
_CLEARLY_TEXT = 1000  # cells after which a reading that fits hardly any is given up


class Cell(NamedTuple):
    line: int
    text: str


class Figures(NamedTuple):
    total: float = 0.0
    low: float = np.inf
    high: float = -np.inf

    def including(self, values: Any) -> "Figures":
        numbers = values.drop_null().to_numpy()
        low, high = numbers.min(initial=self.low), numbers.max(initial=self.high)
        with np.errstate(all="ignore"):
            return Figures(self.total + numbers.sum(), low, high)


class Tally:
    """How well each reading fits one column."""

    def __init__(self, name: str, kind: str | None, options: ReadOptions) -> None:
        self.name, self.kind, self._marks = name, kind, [*MISSING_MARKS, *options.missing]
        barred = {".": ",", ",": ".", "dmy": "mdy", "mdy": "dmy", None: None}
        self._readings = [
            reading
            for reading in READINGS
            if reading.style not in (barred[options.decimal], barred[options.date_order])
            and reading.kind
            == {None: reading.kind, CATEGORY: NUMBER, LABELS: NUMBER}.get(kind, kind)
        ]
        self.n_rows = self.present = 0
        self.figures: dict[Reading, Figures] = defaultdict(Figures)
        self._offsets: set[str | None] = set()  # from UTC, of its dates
        self.short_years: set[int] = set()
        self._known_year = options.known_years.get(folded(name))
        self.fits: Counter[Reading] = Counter()
        self.first_misfit: dict[Reading, Cell] = {}
        self.first_dispute: Cell | None = None  # a cell that two readings read differently
        self.first_infinity: Cell | None = None

    def add(self, cells: Any, lines: np.ndarray) -> None:
        self.n_rows += len(cells)
        if cells.type != pa.string():  # Arrow has read them as plain numbers
            for reading in self.perfect:
                self.fits[reading] += len(cells) - cells.null_count
                self.figures[reading] = self.figures[reading].including(cells)
            self.present += len(cells) - cells.null_count
            return
        cells = without_missing(pc.utf8_trim(cells, SPACES), self._marks, MISSING_WORDS)
        n_present, whole = len(cells) - cells.null_count, None

        def first(mask: Any) -> Cell | None:
            index = pc.index(mask, True).as_py()
            return None if index < 0 else Cell(int(lines[index]), cells[index].as_py())

        for reading in self._readings if n_present else ():
            is_hopeless = self.present > _CLEARLY_TEXT and self.fits[reading] < 0.01 * self.present
            # Once a reading has failed, one that fits everything makes further tries idle.
            is_beaten = whole is not None and (
                reading in self.first_misfit or reading.kind != whole[0]
            )
            if is_beaten or (is_hopeless and self.kind in (None, CATEGORY, LABELS)):
                continue
            values = reading.parse(cells)
            self.fits[reading] += len(values) - values.null_count
            if misfit := first(pc.and_(cells.is_valid(), values.is_null())):
                self.first_misfit.setdefault(reading, misfit)
            elif whole is not None:
                self.first_dispute = self.first_dispute or first(pc.not_equal(values, whole[1]))
            else:
                whole = reading.kind, values, reading.style
            if reading.kind == NUMBER:
                self.first_infinity = self.first_infinity or first(pc.is_inf(values))
                self.figures[reading] = self.figures[reading].including(values)
        if whole and whole[0] == DATE:
            self._offsets.update(parse_offsets(cells.drop_null()).unique().to_pylist())
            self.short_years |= short_years(whole[2], cells.drop_null())
        self.present += n_present

    @property
    def first_year(self) -> int | None:
        """Of the hundred that its years of two digits lie in, if it has any."""
        if not self.short_years:
            return None
        return self._known_year - 49 if self._known_year else first_year_for(self.short_years)

    @property
    def perfect(self) -> list[Reading]:
        return [reading for reading in self._readings if self.fits[reading] == self.present]

    def convert(self, reading: Reading | None, cells: Any) -> Any:
        if cells.type != pa.string():
            return cells
        cells = pc.utf8_trim(cells, SPACES)
        if reading is None:
            return pc.replace_substring(without_missing(cells, self._marks), "\xa0", " ")
        cells = without_missing(cells, self._marks, MISSING_WORDS)
        if self.kind == LABELS:
            return cells
        if reading.kind == DATE and self.first_year:
            values = parse_dates(reading.style, cells, self.first_year)
        else:
            values = reading.parse(cells)
        if reading.kind != DATE or not any(self._offsets):
            return values
        if len(self._offsets) == 1:
            return pc.assume_timezone(values, next(iter(self._offsets)))
        # One Arrow type has one zone, so dates with several offsets travel as ISO text.
        return pc.binary_join_element_wise(
            values.cast(pa.string()), parse_offsets(cells).fill_null(""), ""
        )


def decide(
    tallies: Mapping[int, Tally], delimiter: str, locate: Callable[[int], str], options: ReadOptions
) -> tuple[dict[int, Reading | None], dict[str, str]]:
    """A reading for each column, None for text; and by name, the styles that the file shows."""
    proven, known = _evidence(tallies, options)
    decided, styles = {}, {}
    for place, tally in tallies.items():
        name, fitting = tally.name, tally.perfect
        if not fitting:
            _accept_as_text(tally, locate, options)
        elif tally.kind == LABELS:
            fitting = fitting[:1]  # they are never parsed
        elif tally.first_infinity:
            line, text = tally.first_infinity
            raise ValueError(
                f"{locate(line)}: column {name!r} has {text!r}, which is infinite; "
                f"correct it, or treat it as missing with --na {text!r}"
            )
        elif len(fitting) > 1 and tally.first_dispute:
            line, text = tally.first_dispute
            fitting = _settle(fitting, text, [known.get(place, set()), proven], delimiter)
            if len(fitting) != 1:
                raise ValueError(
                    f"{locate(line)}: {text!r} in column {name!r} can be read in two ways, and "
                    f"nothing in the file tells which; say {_SETTLED_BY[tally.perfect[0].kind]}"
                )
            if "," in text or fitting[0] != POINT or delimiter == ";":
                value = fitting[0].parse(pa.array([text]))[0]
                options.note(
                    f"{text!r} in column {name!r} is read as {value}"
                    f"; to be sure, say {_SETTLED_BY[fitting[0].kind]}"
                )
        if fitting and fitting[0].kind == DATE and (first := tally.first_year):
            years = sorted(first + (year - first) % 100 for year in tally.short_years)
            options.note(
                f"column {name!r} has years of two digits, which are read as {years[0]} to "
                f"{years[-1]}; if the century is wrong, write all four"
            )
        shown = fitting if len(fitting) == 1 else [r for r in fitting if r.style in proven]
        if len(shown) == 1 and tally.present and tally.kind != LABELS:
            styles[name] = shown[0].style
        # A column of categories may spell all its labels NA or None.
        is_read = fitting and (tally.present or tally.kind not in (CATEGORY, LABELS))
        decided[place] = fitting[0] if is_read else None
    return decided, styles


def plain_columns(tallies: Mapping[int, Tally], delimiter: str, options: ReadOptions) -> list[int]:
    """Those in which a later 1.234 would be read with a decimal point."""
    proven, known = _evidence(tallies, options)
    return [
        place
        for place, tally in tallies.items()
        if POINT in (fitting := tally.perfect)
        and (tally.present or tally.kind == NUMBER)
        and (
            fitting == [POINT]
            or _settle(fitting, "1.234", [known.get(place, set()), proven], delimiter) == [POINT]
        )
    ]


def _evidence(
    tallies: Mapping[int, Tally], options: ReadOptions
) -> tuple[set[str], dict[int, set[str]]]:
    """The styles that some column proves; and training's by place, unless a column belies them."""
    own = {i: tally.perfect[0].style for i, tally in tallies.items() if len(tally.perfect) == 1}
    stored = {i: options.known_styles.get(folded(tally.name)) for i, tally in tallies.items()}
    belied = {stored[place] for place, style in own.items() if stored[place] != style}
    known = {place: {style} for place, style in stored.items() if style and style not in belied}
    return set(own.values()), known


def _settle(
    fitting: list[Reading], disputed: str, evidence: list[set[str]], delimiter: str
) -> list[Reading]:
    """By the first evidence that tells; failing that, by what the kind of file makes likely."""
    is_number = fitting[0].kind == NUMBER
    if is_number and "," not in disputed and delimiter == "":  # a workbook's own numbers
        return fitting[:1]
    for styles in evidence:
        if agreed := [reading for reading in fitting if reading.style in styles]:
            return agreed
    is_point_usual = delimiter == "," or (delimiter != ";" and "," not in disputed)
    return fitting[:1] if is_number and is_point_usual else []


def _accept_as_text(tally: Tally, locate: Callable[[int], str], options: ReadOptions) -> None:
    if tally.kind in (CATEGORY, LABELS, TEXT) or not tally.first_misfit:
        return
    best = max(tally.first_misfit, key=tally.fits.__getitem__)
    fits, (line, text) = tally.fits[best], tally.first_misfit[best]
    if tally.kind is not None or fits >= 0.5 * tally.present:
        labels = (
            ""
            if tally.kind
            else f", or read the column as labels with --categorical {tally.name!r}"
        )
        raise ValueError(
            f"{locate(line)}: column {tally.name!r} should hold {best.kind}s, but has {text!r}"
            f" ({tally.present - fits:,} of {tally.present:,} cells do not fit); correct that, "
            f"treat it as missing with --na {text!r}{labels}"
        )
    if fits >= 0.1 * tally.present:
        options.note(
            f"column {tally.name!r} mixes {best.kind}s with text such as {text!r}, and is read as "
            "categories; use --na if that text means missing"
        )
