"""Plain-text output."""

from collections.abc import Sequence

import numpy as np

_LINES = 12
_PLAIN_RANGE = (1e-7, 1e15)  # beyond it, zeros are harder to count than an exponent is to read


def printable(text: str) -> str:
    """A user's text on one line, with nothing that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def unique_names(names: Sequence[str]) -> list[str]:
    """Mark each name that an earlier one has taken."""
    unique: dict[str, None] = {}
    for name in names:
        while name in unique:
            name += "'"
        unique[name] = None
    return list(unique)


def plain_number(value: float, digits: int = 4) -> str:
    """As people write it: 106,900 and 0.00015, but a year has no separator."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    if not _PLAIN_RANGE[0] <= abs(rounded) < _PLAIN_RANGE[1]:
        return f"{rounded:.{digits}g}"
    text = np.format_float_positional(rounded, trim="-")
    whole, point, fraction = text.partition(".")
    return f"{int(whole):,}{point}{fraction}" if abs(rounded) >= 10_000 else text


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
