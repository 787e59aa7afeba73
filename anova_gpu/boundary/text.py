"""Plain-text output."""

from collections.abc import Sequence

import numpy as np

_LINES = 12


def printable(text: str) -> str:
    """A user's text on one line, with nothing that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def ranked_table(
    header: Sequence[str], labels: Sequence[str], shares: Sequence[np.ndarray], top: int = _LINES
) -> list[str]:
    """Lines of percentages, in falling order of the first column."""
    columns = [values if values.ndim == 1 else values.mean(axis=1) for values in shares]
    shown = {i: printable(labels[i]) for i in np.argsort(-columns[0], kind="stable")[:top]}
    width = max(map(len, [header[0], *shown.values()]))
    lines = ["", f"{header[0]:<{width}}" + "".join(f"{title:>12}" for title in header[1:])]
    for index, label in shown.items():
        lines.append(f"{label:<{width}}" + "".join(f"{c[index]:>12.2%}" for c in columns))
    if len(labels) > len(shown):
        lines.append(f"... and {len(labels) - len(shown):,} more")
    return lines
