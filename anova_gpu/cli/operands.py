"""What the commands share: options for reading, lists of columns, safe destinations."""

import tempfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from anova_gpu.boundary.files import check_destination
from anova_gpu.boundary.locations import Location
from anova_gpu.partitions.listing import ENDINGS, Paths, files_under, is_hidden, locations, matches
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


def one_column(flag: str, given: str | None, columns: list[str]) -> str | None:
    found = find_columns(flag, [given] if given else [], columns)
    if found[1:]:
        raise ValueError(f"{flag} must be one column, which no other option names")
    return found[0] if found else None


def scratch_folder(parent: Location | None, stack: ExitStack) -> Path:
    """Make one that the stack removes; in the system's usual place, unless the parent is local."""
    local = parent.resolve() if isinstance(parent, Path) else None
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".anova-gpu-", dir=local)))


def check_outputs(sources: Sequence[Paths], outputs: Sequence[Location | None]) -> None:
    """Before any work: each can be written, and none would replace or join an input."""
    inputs = [match for paths in sources for path in locations(paths) for match in matches(path)]
    folders = [path.resolve() for path in inputs if path.is_dir()]
    parts = [file for folder in folders for file in files_under(folder)[0]]
    taken = {path.resolve() for path in (*inputs, *parts)}
    for path in filter(None, outputs):
        if (resolved := check_destination(path).resolve()) in taken:
            raise ValueError(
                f"{path} is used twice in this command and would be overwritten; choose "
                "another name"
            )
        for folder in folders if resolved.suffix.lower() in ENDINGS else ():
            if resolved.is_relative_to(str(folder)) and not is_hidden(
                resolved.relative_to(str(folder))
            ):
                raise ValueError(f"{path} would become a part of the input; write it elsewhere")
        taken.add(resolved)
