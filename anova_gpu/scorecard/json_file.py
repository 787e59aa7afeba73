"""The scorecard as JSON; see docs/formats.md. A workbook holds the same header.

A change of layout, or of what a field means, needs a new version, and the old ones must still open.
"""

import itertools
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import listed, one_of, real_number, whole_number
from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.locations import FileOrPath, HeldFile, size_of
from anova_gpu.features.classes import label_from_json, label_to_json
from anova_gpu.features.columns import CATEGORY, DATE, NUMBER
from anova_gpu.features.cycles import Cycle
from anova_gpu.features.offsets import Offset
from anova_gpu.features.origin import Origin
from anova_gpu.scorecard.card_axes import Axis, Bands, Input, Labels
from anova_gpu.scorecard.card_tables import (
    IDENTITY,
    LOG,
    LOGIT,
    SOFTMAX,
    Link,
    Points,
    Table,
    shape_of,
)
from anova_gpu.scorecard.contents import Contents, Distance, Header

FORMAT, VERSION = "anova-gpu scorecard", 2
MAX_BYTES = 2**28  # of either kind of file, unpacked


def write(path: FileOrPath, contents: Contents) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(document(contents), indent=1) + "\n", encoding="ascii")


def read(path: Path | HeldFile) -> Contents:
    if size_of(path) > MAX_BYTES:
        raise ValueError(f"{path} has over {MAX_BYTES:,} bytes, the limit for a scorecard")
    try:
        parsed = json.loads(path.read_bytes())  # it tells UTF-8, -16 and -32 apart
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not in UTF-8 at byte {error.start}; save it so") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is no valid JSON ({error}); correct it") from None
    return contents_of(parsed, str(path))


def document(contents: Contents) -> dict[str, Any]:
    intercept = contents.intercept.reshape(contents.header.class_axis).tolist()
    tables = [
        {
            "axes": list(map(_axis_entry, table._axes)),
            "values": table.values.tolist(),
            "weights": table.weights.tolist(),
        }
        for table in contents.tables
    ]
    return header_entries(contents.header) | {"intercept": intercept, "tables": tables}


def contents_of(entries: Any, source: str) -> Contents:
    header, tables = header_of(entries, source), dict[tuple[str, ...], Table]()
    with _naming(source):
        intercept = _numbers("intercept", entries["intercept"], header.class_axis).reshape(-1)
        listing = list(entries["tables"])
    for number, entry in enumerate(listing):
        with _naming(f"{source}, tables[{number}]"):
            table = _table(entry, header)
            if tables.setdefault(tuple(table.bands), table) is not table:
                raise ValueError("an earlier table has the same inputs; keep one of them")
    return Contents(header, intercept, tuple(tables.values()))


def check_contents(contents: Contents) -> Contents:
    """Check the tables after a user's changes."""
    axis = contents.header.class_axis
    _numbers("intercept", contents.intercept, axis or (1,))
    for table in contents.tables:
        name = f"the values of {' & '.join(axis.input.name for axis in table._axes)!r}"
        table.values = _numbers(name, table.values, (*shape_of(table._axes), *axis))
    return contents


def header_entries(header: Header) -> dict[str, Any]:
    classes = header.classes
    return {
        "format": FORMAT,
        "version": VERSION,
        "link": header.link.name,
        "points": _entries(header.link.points),
        "classes": None if classes is None else list(map(label_to_json, classes.tolist())),
        "class_type": None if classes is None else classes.dtype.str,
        "offset": _entries(header.offset),
        "has_exposure": header.has_exposure,
        "exposure_column": header.exposure_column,
        "power": header.power,
        "distance": _entries(header.distance),
        "digest": header.digest,
        "is_named": header.is_named,
        "keys": list(header.keys),
        "inputs": list(map(_input_entry, header.inputs)),
        "origin": _entries(header.origin),
    }


def header_of(entries: Any, source: str) -> Header:
    if not isinstance(entries, dict) or entries.get("format") != FORMAT:
        raise ValueError(f"{source} is not an anova-gpu model file or scorecard")
    with _naming(source):
        if whole_number("version", entries["version"], 1) > VERSION:
            raise ValueError(
                f"it has format version {entries['version']}, newer than this release reads "
                f"({VERSION}); upgrade anova-gpu"
            )
        classes = None
        if entries["classes"] is not None:
            classes = _classes(entries["classes"], np.dtype(entries["class_type"]))
        header = Header(
            inputs=tuple(map(_input, entries["inputs"])),
            is_named=bool(entries["is_named"]),
            keys=tuple(entries["keys"]),
            link=_link(entries, classes),
            classes=classes,
            offset=entries["offset"] and Offset(**entries["offset"]),
            has_exposure=bool(entries["has_exposure"]),
            origin=entries["origin"] and Origin.of(entries["origin"]),
            distance=Distance(**entries["distance"]),
            digest=entries["digest"],
            power=entries.get("power") and real_number("power", entries["power"], 1, 2),
            exposure_column=entries.get("exposure_column"),
        )
        if not header.inputs:
            raise ValueError("inputs is empty; restore it")
        if lost := sorted(
            {card_input.column for card_input in header.inputs} - header.columns.keys()
        ):
            raise ValueError(f"inputs lacks one with the name of the column {listed(lost)}")
        return header


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{place}: the entry {error} is missing; restore it") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def _entries(record: Any) -> dict[str, Any] | None:
    return record and record._asdict()


def _input_entry(card_input: Input) -> dict[str, Any]:
    """Encode an input, without the fields that have their defaults."""
    entry = {
        f.name: getattr(card_input, f.name)
        for f in fields(card_input)
        if getattr(card_input, f.name) != f.default
    }
    return entry | ({"cycle": _entries(card_input.cycle)} if card_input.cycle else {})


def _classes(entries: list[Any], dtype: np.dtype) -> np.ndarray:
    """Classes that were renamed may no longer fit their type, and must not be cut to it."""
    labels = np.fromiter(map(label_from_json, entries), object)
    if dtype.kind in "US":
        dtype = np.promote_types(dtype, labels.astype(dtype.kind).dtype)
    with suppress(OverflowError, TypeError, ValueError):
        if (classes := labels.astype(dtype)).tolist() == labels.tolist():
            return classes
    raise ValueError(
        f"the classes {labels.tolist()} are not all of the class_type {dtype.str!r}; "
        'for text, make that "U"'
    )


def _input(entry: dict[str, Any]) -> Input:
    card_input = replace(
        Input(**entry), cycle=Cycle(**entry["cycle"]) if entry.get("cycle") else None
    )
    one_of(f"the kind of {card_input.name!r}", card_input.kind, (NUMBER, DATE, CATEGORY))
    if card_input.cycle and min(_numbers("a cycle", card_input.cycle, (3,))[::2]) <= 0:
        raise ValueError(f"the period and unit of {card_input.name!r} must be positive")
    return card_input


def _link(entries: dict[str, Any], classes: np.ndarray | None) -> Link:
    if classes is None:
        return Link(one_of("link", entries["link"], (IDENTITY, LOG)))
    if len(classes) != 2:
        return Link(one_of("link", entries["link"], (SOFTMAX,)))
    points = Points(**entries["points"])
    if min(_numbers("points", points, (4,))[1:3]) <= 0 or points.sign not in (-1, 1):
        raise ValueError("in points, base_odds and to_double must be positive, and sign 1 or -1")
    return Link(one_of("link", entries["link"], (LOGIT,)), points)


def _axis_entry(axis: Axis) -> dict[str, Any]:
    if isinstance(axis, Labels):
        return {"input": axis.input.name, "groups": list(map(list, axis.groups))}
    return {"input": axis.input.name, "edges": list(axis.edges), "codes": list(axis.codes)}


def _table(entry: dict[str, Any], header: Header) -> Table:
    axes = tuple(_axis(axis_entry, header) for axis_entry in entry["axes"])
    if not 0 < len({axis.input for axis in axes}) == len(axes):
        raise ValueError("axes must list one or more inputs, each once")
    values = _numbers("values", entry["values"], (*shape_of(axes), *header.class_axis))
    weights = _numbers("weights", entry["weights"], shape_of(axes))
    if weights.min() < 0:
        raise ValueError("weights must not be negative")
    return Table(axes, values, weights, header.link)


def _axis(entry: dict[str, Any], header: Header) -> Axis:
    inputs = {card_input.name: card_input for card_input in header.inputs}
    card_input = inputs[one_of("input", entry["input"], list(inputs))]
    if card_input.kind == CATEGORY:
        are_lists = all(isinstance(group, list) and group for group in entry["groups"])
        labels = [label for group in entry["groups"] for label in group] if are_lists else [None]
        if not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
            raise ValueError(
                f"the groups of {card_input.name!r} must be lists of texts, and none twice"
            )
        return Labels(card_input, tuple(map(tuple, entry["groups"])))
    edges, codes = (
        _numbers(f"the {name} of {card_input.name!r}", entry[name], (len(entry[name]),)).tolist()
        for name in ("edges", "codes")
    )
    if falling := [b for a, b in itertools.pairwise(edges) if b <= a]:
        raise ValueError(
            f"the edges of {card_input.name!r} must rise, but {listed(falling)} does not"
        )
    if len(set(codes)) < len(codes):
        raise ValueError(f"the codes of {card_input.name!r} must differ")
    return Bands(card_input, tuple(edges), tuple(codes))


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:  # lists of unequal lengths
        array = np.array(math.nan)
    if array.shape != shape or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        wanted = f"{' x '.join(map(str, shape))} finite numbers" if shape else "a finite number"
        raise ValueError(f"{name} must be {wanted}")
    return array.astype(float, copy=False)
