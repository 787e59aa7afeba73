"""Pictures of a fitted model, in the columns' own units. Needs the `plots` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from anova_gpu.plots.bars import breakdown, gsi, indices, ranking
from anova_gpu.plots.effects import main_effect
from anova_gpu.plots.pairs import pair

__all__ = ["breakdown", "gsi", "indices", "main_effect", "pair", "ranking"]
