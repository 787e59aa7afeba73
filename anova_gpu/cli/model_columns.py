"""Finds a saved model's or scorecard's columns in a file, and reads them as its fit did."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from anova_gpu.cli.operands import one_column, read_options
from anova_gpu.features.columns import CATEGORY, DATE, NUMBER
from anova_gpu.features.encoder import Encoder, Feature
from anova_gpu.features.labels import label_of, number_of
from anova_gpu.features.offsets import Offset
from anova_gpu.features.origin import Origin
from anova_gpu.features.times import YEAR
from anova_gpu.tables.options import TEXT, ReadOptions, find_column, folded


class ModelColumns:
    def __init__(self, encoder: Encoder, origin: Origin | None, names: Sequence[str] = ()) -> None:
        """`names` are all the model's columns, if the `encoder` reads only some."""
        self._encoder, self._origin, self._names = encoder, origin, list(names or encoder.names)

    def options(self, arguments: Namespace, note: Callable[[str], None]) -> ReadOptions:
        options = read_options(arguments, note, self._encoder.names)
        years = {
            folded(feature.name): 1970 + int((feature.low + feature.high) / 2 // YEAR)
            for feature in self._encoder.features
            if feature.kind == DATE and feature.low < feature.high
        }
        options = replace(options, known_years=years)
        if (origin := self._origin) is None:
            return options
        return replace(
            options,
            missing=[*options.missing, *origin.missing],
            known_styles={folded(name): style for name, style in origin.styles.items()},
            known_delimiter=origin.delimiter,
            known_encoding=origin.encoding,
        )

    def locate(self, columns: list[str], has_header: bool) -> None:
        """Call it once the file's columns are known."""
        origin, self._columns = self._origin, columns
        self._layout: list[str] | None = None
        if not (has_header and self._encoder.is_named and (origin is None or origin.has_header)):
            self._layout = self._positions(len(columns))
        self._sources = list(map(self._source, self._encoder.names))

    def kinds(self, *numbers: str | None) -> dict[str, str]:
        """Of the file's columns that are to be read, with these other `numbers`."""
        kinds = dict(zip(self._sources, map(_kind, self._encoder.features), strict=True))
        return dict.fromkeys(filter(None, numbers), NUMBER) | kinds

    def features(self, table: Any) -> Any:
        return table.select(self._sources).rename_columns(self._encoder.names)

    def other(self, flag: str, given: str | None, fitted: str | None) -> str | None:
        """The file's column that the flag gives; or else the one of the fit, if it is here."""
        if given:
            return one_column(flag, given, self._columns)
        try:
            return fitted and self._source(fitted)
        except ValueError:
            return None

    def offset(self, given: str | None, needed: Offset | None) -> str | None:
        found = self.other("--offset", given, needed.column if needed else None)
        if needed and not found:
            lack = f"the file has no column {needed.column!r}" if needed.column else "none is given"
            raise ValueError(
                f"the model was fitted with an offset, but {lack}; name one in --offset"
            )
        return found

    def _source(self, name: str) -> str:
        if self._layout is None:
            return find_column(name, self._columns, by_position=False)
        return self._columns[self._layout.index(name)]

    def _positions(self, count: int) -> list[str]:
        layouts = [self._names]
        if (origin := self._origin) is not None:
            layouts += [
                [name for name in origin.columns if name != origin.target],
                [*origin.columns],
            ]
        for layout in layouts:
            if len(layout) == count:
                return layout
        counts = " or ".join(map(str, sorted({len(layout) for layout in layouts})))
        raise ValueError(
            f"without names, columns are matched by position, and the file has {count} where "
            f"the model expects {counts}; give it the columns of the training file"
        )


def _kind(feature: Feature) -> str:
    """Labels are read as numbers, however those are spelled, only if that merges none."""
    if np.isnan(feature.low):
        return TEXT
    if feature.kind != CATEGORY:
        return feature.kind
    numbers = ((label, number_of(label)) for label in feature.labels)
    are_plain = all(n is not None and abs(n) < 2**53 and label_of(n) == s for s, n in numbers)
    return CATEGORY if are_plain else TEXT
