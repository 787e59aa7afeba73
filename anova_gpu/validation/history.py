"""The record of a fit's steps, as `history_` shows it."""

from typing import NamedTuple

CUT_SHORT = "cut short"


class Step(NamedTuple):
    step: str  # what was tried
    n_terms: int
    n_coefficients: int
    gain: float | None  # in log evidence, where that was the proposer
    held_out_loss: float | None  # over that of the constant
    kept: bool = True


History = tuple[Step, ...]


def mark_undone(history: History, first: int) -> History:
    """Mark the steps from this one on as not kept."""
    return (*history[:first], *(step._replace(kept=False) for step in history[first:]))


def add_remark(history: History, remark: str) -> History:
    return tuple(step._replace(step=f"{step.step}, {remark}") for step in history)
