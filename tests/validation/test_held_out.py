"""What held-out rows decide, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import ttest_rel

from anova_gpu.families.additive import Gaussian
from anova_gpu.families.softmax import Softmax
from anova_gpu.validation.held_out import FactorPrior, Validation
from anova_gpu.validation.split_plan import SplitPlan
from anova_gpu.validation.splitting import Fold

FACTORS = np.linspace(0.005, 3, 600)


def held_out(y, loss):
    rows = SimpleNamespace(y=y, weights=np.ones(len(y)), repeats=np.ones(len(y)), offsets=None)
    return Validation([Fold(rows, rows)], False, loss, SplitPlan(), bounds=None)


def test_a_factor_has_the_posterior_mean_of_the_normal_model(rng):
    x = 0.1 * rng.normal(size=4000)
    y = 1.2 * x + rng.normal(size=4000)
    prior = FactorPrior(0.0, FACTORS, np.exp(-((FACTORS - 1.5) ** 2) / (2 * 0.2**2)))
    expected = (x @ y + 1.5 / 0.2**2) / (x @ x + 1 / 0.2**2)
    found = held_out(y, Gaussian()).posterior_factor(lambda t: t * x[None], prior)
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("size", [0, 0.3])
def test_a_useless_change_gets_the_default(rng, size):
    x, y = rng.normal(size=(2, 500))
    prior = FactorPrior(0.0, FACTORS, np.ones(600))
    assert held_out(y, Gaussian()).posterior_factor(lambda t: t * size * x[None], prior) == 0


def test_a_few_rows_without_an_error_do_not_sharpen_a_classifier():
    y = np.arange(60) % 2.0
    scores = (2 * y[None] - 1) * 5 / Softmax.unit  # each is right, at odds of 150 to 1
    prior = FactorPrior(1.0, FACTORS[200:], np.ones(400))
    assert held_out(y, Softmax((0.5, 0.5))).posterior_factor(lambda t: t * scores, prior) == 1


def test_a_gain_is_scored_by_the_paired_test(rng):
    y, other = rng.normal(size=(2, 2000))
    score = held_out(y, Gaussian()).excess_score(np.zeros((1, 2000)), 0.5 * other[None])
    assert score == pytest.approx(ttest_rel(y**2, (y - 0.5 * other) ** 2).statistic, rel=0.01)


def test_one_huge_error_does_not_hide_that_all_rows_got_worse(rng):
    y, worse = rng.normal(size=(2, 500))
    worse[0] = 100
    assert held_out(y, Gaussian()).excess_score(worse[None], np.zeros((1, 500))) > 2
