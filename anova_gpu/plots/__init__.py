"""Pictures of a fitted model, in the columns' own units. Needs the `plots` extra.

Examples:
    >>> X, y = ag.datasets.friedman1(500, seed=0)
    >>> model = ag.ANOVARegressor().fit(X, y)
    >>> ag.plots.ranking(model).figure.savefig("ranking.png")
"""

from anova_gpu.plots.bars import breakdown, gsi, indices, ranking
from anova_gpu.plots.effects import main_effect
from anova_gpu.plots.pairs import pair

__all__ = ["breakdown", "gsi", "indices", "main_effect", "pair", "ranking"]
