"""The settings of the automatic fit. `bench/ablation.py` measures what each one is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    """Sizes first; then switches for the steps that a fit could do without."""

    core_size: int = 1_500  # coefficients whose Gram matrix is factored, at the cube of their cost
    few_rows_size: int = 300  # coefficients that a core may have, however few its rows
    fringe_size: int = 12_000  # in all, where decays are only extended: fainter ones are guesses
    search_rows: int = 12_000  # the rounds' time grows with them, and their findings hardly do
    held_out_share: float = 0.15
    small_table: int = 1_500  # effective rows or groups; fewer cannot spare that share
    widest_margin: float = 0.0  # of one more style of maps, which suits smooth functions
    clear_score: float = 2.0  # standard errors by which held-out rows overrule the evidence

    column_odds: bool = True  # a column must pay the odds against it
    pool: bool = True  # many faint main effects may share one prior
    promotions: bool = True  # a pooled effect that stands out may get its own
    screening: bool = True  # all terms of an order get a quick look
    few_pairs: bool = True  # where there are few pairs, all are tried
    second_chance: bool = True  # a failed round is tried without its idle terms, then any new one
    styles: bool = True  # the evidence picks the columns' maps
    jumps: bool = True  # a curve may have steps
    point_values: bool = True  # a number's repeated values may have effects of their own
    huber: bool = True  # outliers count for less
    noise_trend: bool = True  # so do rows whose prediction is a noisy one
    overdispersion: bool = True  # counts may be negative binomial
    fringe: bool = True  # the decay is extended beyond the core
    faint_pairs: bool = True  # a classifier's fringe has all pairs of its leading variables
    score_scale: bool = True  # held-out rows may sharpen or flatten a classifier


# A simulator's runs have little or no noise, so far fainter coefficients still tell.
FOR_SIMULATORS = Rules(few_rows_size=700, widest_margin=0.33)
