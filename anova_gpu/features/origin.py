"""Where a model came from."""

from typing import Any, NamedTuple


class Origin(NamedTuple):
    """The file that the command line trained on, so that it reads later ones alike."""

    target: str
    columns: tuple[str, ...]
    has_header: bool
    styles: dict[str, str] = {}  # noqa: RUF012 (by column, its decimal mark or order of dates)
    missing: tuple[str, ...] = ()  # the user's spellings of a missing value
    delimiter: str | None = None
    encoding: str | None = None
    exposure: str | None = None
    weight: str | None = None

    @classmethod
    def of(cls, entries: dict[str, Any]) -> "Origin":
        """From JSON, which has no tuples."""
        origin = cls(**entries)
        return origin._replace(columns=tuple(origin.columns), missing=tuple(origin.missing))
