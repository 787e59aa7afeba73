"""What held-out rows decide, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import ttest_rel

from anova_gpu.bayes.random_intercepts import Scatter
from anova_gpu.families.additive import Gaussian
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.split_plan import SplitPlan
from anova_gpu.validation.splitting import Fold


def held_out(y, loss, clusters=None):
    ones = np.ones(len(y))
    rows = SimpleNamespace(y=y, even_weights=ones, repeats=ones, offsets=None)
    return Validation([Fold(rows, rows, clusters)], False, loss, SplitPlan(), bounds=None)


def test_a_gain_is_scored_by_the_paired_test(rng):
    y, other = rng.normal(size=(2, 2000))
    score = held_out(y, Gaussian()).excess_score(y**2, (y - 0.5 * other) ** 2)
    assert score == pytest.approx(ttest_rel(y**2, (y - 0.5 * other) ** 2).statistic, rel=0.01)


def test_one_huge_error_does_not_hide_that_all_rows_got_worse(rng):
    y, worse = rng.normal(size=(2, 500))
    worse[0] = 100
    assert held_out(y, Gaussian()).excess_score((y - worse) ** 2, y**2) > 2


def test_large_intercepts_hide_no_error_within_their_groups(rng):
    groups, x = np.arange(2000) % 20, rng.normal(size=(1, 2000))
    y = 30 * rng.normal(size=20)[groups] + x[0] + rng.normal(size=2000)
    validation, lucky = held_out(y, Gaussian(), groups), np.sign(y - x)  # of little worth in 20
    assert validation.mean_loss(lucky) < validation.mean_loss(x)
    assert validation.is_worse(lucky, x, Scatter(900, 1), clearly=True)
    assert not validation.is_worse(x, lucky, Scatter(900, 1), clearly=False)
