"""`anova-gpu export`."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import replacing
from anova_gpu.cli.console import Notes, say
from anova_gpu.cli.model_columns import ModelColumns
from anova_gpu.cli.operands import check_outputs
from anova_gpu.estimator.loading import load_for_tables
from anova_gpu.features.labels import label_of, number_of
from anova_gpu.model.fitted import Model
from anova_gpu.partitions.collection import Chunk, LocalPartitions
from anova_gpu.partitions.sources import Source
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.tables.opening import open_table

_LIBRARIES = {".xlsx": "openpyxl", ".json": "json", ".sql": "sqlglot", ".onnx": "onnx"}
_OF_QUERY = ("table", "dialect", "keep", "points", "reasons", "adverse")
_MAKING = ("tolerance", "max_cells", "base_score", "base_odds", "points_to_double", "points_for")


def run(arguments: Namespace) -> None:
    check_outputs([arguments.model, *filter(None, [arguments.file])], [arguments.out])
    if (ending := arguments.out.suffix.lower()) not in _LIBRARIES:
        raise ValueError(f"--out must end in {', '.join(_LIBRARIES)}; got {arguments.out}")
    if ending != ".sql" and (given := [name for name in _OF_QUERY if getattr(arguments, name)]):
        raise ValueError(f"--{given[0]} is for a query; end --out in .sql")
    import_extra(_LIBRARIES[ending], "export")
    card = _scorecard(load_for_tables(arguments.model), arguments)
    if ending == ".sql":
        _write_query(card, arguments)
    else:
        (card.to_onnx if ending == ".onnx" else card.save)(arguments.out)
    print(card.summary())
    if not arguments.quiet:
        say(f"wrote {arguments.out}")


def _scorecard(loaded: Any, arguments: Namespace) -> Scorecard:
    given = {name: own for name in _MAKING if (own := getattr(arguments, name)) is not None}
    if arguments.edges:
        given["edges"] = dict(map(_edges, arguments.edges))
    if isinstance(loaded, Scorecard):
        if given or arguments.exposure:
            flag = next(iter(given), "exposure").replace("_", "-")
            raise ValueError(
                f"--{flag} is for making a scorecard, and {arguments.model} is one already"
            )
        return loaded
    if arguments.file is None:
        raise ValueError(
            "a scorecard is made on rows; after the model, give FILE, such as its training file"
        )
    if "points_for" in given:
        classes = getattr(loaded, "classes_", ())
        spellings = {
            text: label for label in list(classes) for text in (str(label), label_of(label))
        }
        given["points_for"] = spellings.get(given["points_for"], given["points_for"])
    card: Scorecard = loaded.scorecard(_rows(loaded._model, arguments), **given)
    return card


def _edges(entry: str) -> tuple[str, list[Any]]:
    name, _, listing = entry.rpartition("=")
    if not name:
        raise ValueError(f"--edges takes COLUMN=EDGE,EDGE, as in age=25,40,65; got {entry!r}")
    texts = [text.strip() for text in listing.split(",")]
    return name, [text if (number := number_of(text)) is None else number for text in texts]


def _rows(model: Model, arguments: Namespace) -> Source:
    """The file is read again for each pass, so it may have any size."""
    columns, named = ModelColumns(model.encoder, model.origin), dict[str, str | None]()
    note = Notes()

    def wanted(names: list[str], has_header: bool) -> tuple[dict[str, str], list[str]]:
        columns.locate(names, has_header)
        for part, fitted in (("exposure", model.exposure), ("offset", model.offset)):
            given = getattr(arguments, part)
            named[part] = columns.other(f"--{part}", given, fitted.column if fitted else None)
        return columns.kinds(*named.values()), []

    file = open_table(arguments.file, columns.options(arguments, note), wanted)
    if model.exposure and not named["exposure"]:
        note("the file has no column of exposures, so the weights count rows; --exposure names one")

    def makers() -> Iterator[Callable[[], Chunk]]:
        start = 0
        for table, origin, row in file.batches():
            others = {part: table[name].to_numpy() for part, name in named.items() if name}
            yield partial(Chunk.of, columns.features(table), others, start, origin, row)
            start += len(table)

    n_rows = sum(len(table) for table, _, _ in file.batches())
    return Source(LocalPartitions(makers), n_rows, len(model.encoder.names), is_on_disk=True)


def _write_query(card: Scorecard, arguments: Namespace) -> None:
    if not (table := arguments.table or (arguments.file and arguments.file.name.partition(".")[0])):
        raise ValueError("a query needs the name of its table; give --table")
    dialect = arguments.dialect or "duckdb"
    names = "keep", "offset", "points", "reasons", "adverse"
    query = card.to_sql(table, dialect, **{name: getattr(arguments, name) for name in names})
    with replacing(arguments.out) as temporary:
        temporary.write_text(query + "\n", encoding="utf-8", newline="")
