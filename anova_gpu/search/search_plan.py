"""The part of a `FitPlan` that steers the search on the sample."""

from dataclasses import dataclass

from anova_gpu.backends import CPU, Backend

_WAVES_PER_VARIABLE = 8  # in the matrix of the candidates' scores


@dataclass(frozen=True, kw_only=True)
class SearchPlan:
    """The sizes at which a search takes another way, and switches for its optional steps."""

    core_size: int = 1_500  # coefficients whose Gram matrix is factored, at the cube of their cost
    few_rows_size: int = 300  # coefficients that a core may have, however few its rows
    cheap_core: int = 700  # below it, factorisations cost less than the steps around them
    single_precision_core: int = 200  # larger ones are worked in float32, if the noise allows
    single_precision_work: float = 2e6  # rows times coefficients; likewise for the mode's products
    settling_work: float = 1e10  # rows times squared coefficients, for IRLS in one round
    small_sample_share: float = 0.25  # of all rows; below it, wide margins must win clearly
    widest_margin: float = 0.0  # of one more style of maps, which suits smooth functions
    few_runs: int = 1_500  # effective rows, below which that style is tried again at the end
    # A refit of a core takes a card some dozens of launches and a few waits, whatever its size.
    # The host finishes a small one in that time. No card has timed these two limits.
    host_order: int = 320  # of a core's matrix, or of that of the candidates' scores
    host_work: float = 1.2e9  # multiplications: those of such a core's Gram matrix in the search

    column_odds: bool = True  # a column must pay the odds against it
    pool: bool = True  # many faint main effects may share one prior
    promotions: bool = True  # a pooled effect that stands out may get its own
    screening: bool = True  # all terms of an order get a quick look
    few_pairs: bool = True  # where there are few pairs, all are tried
    styles: bool = True  # the evidence picks the columns' maps
    jumps: bool = True  # a curve may have steps
    point_values: bool = True  # a number's repeated values may have effects of their own
    huber: bool = True  # outliers count for less
    overdispersion: bool = True  # counts may be negative binomial

    def home_of_search(self, device: Backend, n_coefficients: int, n_variables: int) -> Backend:
        """Choose where the sample's work is done. Rows beyond it are always on the `device`."""
        order = max(n_coefficients, _WAVES_PER_VARIABLE * n_variables)
        return device if order > self.host_order else CPU
