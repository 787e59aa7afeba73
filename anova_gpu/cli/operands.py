"""What `fit` and `predict` share: options for reading, lists of columns, safe destinations."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from anova_gpu.boundary.files import check_destination
from anova_gpu.tables.options import ReadOptions, find_column


def read_options(
    arguments: Namespace, note: Callable[[str], None], named: Sequence[str]
) -> ReadOptions:
    given = ("delimiter", "decimal", "encoding", "header", "skip", "date_order", "sheet")
    settings = {name: getattr(arguments, name) for name in given}
    return ReadOptions(
        note, missing=[text.strip() for text in arguments.na], named=named, **settings
    )


def find_columns(flag: str, given: Sequence[str], columns: Sequence[str]) -> list[str]:
    """An entry that is no column's name may be a list with commas."""
    found = []
    for entry in given:
        try:
            try:
                found.append(find_column(entry, columns))
            except ValueError:
                found += [find_column(part.strip(), columns) for part in entry.split(",")]
        except ValueError as error:
            raise ValueError(f"{flag}: {error}") from None
    return list(dict.fromkeys(found))


def check_outputs(inputs: Sequence[Path], outputs: Sequence[Path | None]) -> None:
    """Before any work: each can be written, and none would replace an input or another."""
    taken = [path.resolve() for path in inputs]
    for path in filter(None, outputs):
        if (resolved := check_destination(path).resolve()) in taken:
            raise ValueError(
                f"{path} is used twice in this command and would be overwritten; choose "
                "another name"
            )
        taken.append(resolved)
