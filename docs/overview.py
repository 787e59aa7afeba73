"""Draws the README's picture: python docs/overview.py"""

from pathlib import Path

from matplotlib.figure import Figure

import anova_gpu as ag

X, y = ag.datasets.friedman1(2000, seed=0)
model = ag.ANOVARegressor().fit(X, y)
figure = Figure((11, 2.9), layout="constrained")
left, middle, right = figure.subplots(1, 3)
ag.plots.ranking(model, ax=left)
ag.plots.main_effect(model, 2, X, ax=middle)
ag.plots.pair(model, 0, 1, X, ax=right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
