"""The frequencies of terms that are no boxes: hyperbolic crosses, and any set that a user gives.

A term's list is (coefficients, order): whole numbers other than 0, in lexicographic order.
"""

import itertools
from typing import Any

import numpy as np

FREQUENCY = np.int32


def cross_size(order: int, bandwidth: int) -> int:
    """Count the tuples of positive whole numbers whose product is below the bandwidth."""
    # By the largest product that is left to the remaining axes, which takes few distinct values.
    room, ways = np.array([bandwidth - 1]), np.ones(1, np.int64)
    for _ in range(order - 1):
        owners, frequencies = _count_up_to(room)
        room, places = np.unique(room[owners] // frequencies, return_inverse=True)
        ways = np.bincount(places, ways[owners]).astype(np.int64)
    return int(room @ ways)


def cross(bandwidth: int, are_signed: tuple[bool, ...]) -> np.ndarray:
    """List the frequencies whose product is below the bandwidth in size, one axis after another."""
    listed, room = np.zeros((1, 0), FREQUENCY), np.array([bandwidth - 1])
    for _ in are_signed:
        owners, frequencies = _count_up_to(room)
        listed = np.column_stack([listed[owners], frequencies.astype(FREQUENCY)])
        room = room[owners] // frequencies
    signs = itertools.product(*((-1, 1) if is_signed else (1,) for is_signed in are_signed))
    quadrants = [listed * np.array(sign, FREQUENCY) for sign in signs]
    return distinct_rows(np.concatenate(quadrants))[0]


def whole_frequencies(frequencies: Any, limit: int) -> np.ndarray:
    """Check a user's (coefficients, variables) array."""
    try:
        given = np.asarray(frequencies)
    except ValueError as error:
        raise ValueError(f"frequencies must be a rectangular array: {error}") from None
    if given.ndim != 2 or given.shape[1] == 0:
        raise ValueError(
            f"frequencies must have shape (coefficients, variables), got {given.shape}; "
            "use frequencies.reshape(-1, 1) for one variable"
        )
    if given.dtype.kind not in "iuf":
        raise ValueError(f"frequencies must hold whole numbers, but its type is {given.dtype}")
    is_valid = (given == np.rint(given)) & (np.abs(given, dtype=float) < limit)
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        raise ValueError(
            f"frequencies must hold whole numbers of a size below {limit:,}, but row {row}, "
            f"column {column} is {given[row, column]}"
        )
    return given.astype(FREQUENCY)


def lists_by_term(frequencies: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    """Give each frequency to the term of its nonzero axes. The constant is left out."""
    frequencies = distinct_rows(frequencies[frequencies.any(axis=1)])[0]
    supports, owners = distinct_rows(frequencies != 0)
    members = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
    terms = (tuple(np.flatnonzero(support).tolist()) for support in supports)
    return {
        term: frequencies[own[:, None], term] for term, own in zip(terms, members, strict=False)
    }


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct rows in lexicographic order, and each row's number among them.

    `np.unique(axis=0)` does the same in five times as long.
    """
    order = np.lexsort(rows.T[::-1]) if rows.shape[1] else np.arange(len(rows))
    in_order = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (in_order[1:] != in_order[:-1]).any(axis=1)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return in_order[is_new], numbers


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, end to end: each place's run, and its step within that."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]


def _count_up_to(limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    owners, steps = runs(limits)
    return owners, steps + 1
