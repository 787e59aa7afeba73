"""The part of a `FitPlan` that decides which rows are held out."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SplitPlan:
    tiny_table: int = 10  # effective rows; fewer cannot spare any
    small_table: int = 1_500  # effective rows or groups; fewer are searched whole, beside folds
    most_folds: int = 3  # of single rows; each costs a search, and few are enough
    held_out_share: float = 0.15  # of a larger table
    large_sample: int = 20_000  # rows; beyond them, the rounds see only the `search_rows`
    search_rows: int = 12_000  # the rounds' time grows with them, and their findings hardly do
    group_rows: int = 8  # of a group, that stay together; more tell little more of its intercept
    clear_score: float = 2.0  # standard errors by which held-out rows overrule the evidence
