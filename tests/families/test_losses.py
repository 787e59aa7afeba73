from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from sklearn.metrics import log_loss, mean_tweedie_deviance

from anova_gpu.families.dispersion import estimate_dispersion
from anova_gpu.families.observation_laws import Amounts, Counts
from anova_gpu.families.softmax import Softmax
from anova_gpu.families.tweedie import NegativeBinomial, Tweedie
from anova_gpu.solvers.lbfgs import lbfgs

LOSSES = [Tweedie(1), Tweedie(1.4), Tweedie(2), Softmax((0.9, 0.1)), Softmax((0.2, 0.3, 0.5))]


@given(st.sampled_from([*LOSSES, NegativeBinomial(1, 0.7)]), st.integers(0, 1000))
def test_scores_are_the_negative_derivatives(loss, seed):
    rng = np.random.default_rng(seed)
    f, step = rng.normal(size=(2, loss.n_predictors, 20))
    y = rng.gamma(2, size=20) if isinstance(loss, Tweedie) else rng.integers(0, 2, 20) * 1.0
    low, high = (loss.derivatives(y, f + own * step, np).values for own in (-1e-6, 1e-6))
    expected = (loss.derivatives(y, f, np).scores * step).sum(axis=0)
    assert (low - high) / 2e-6 == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_values_equal_those_of_scikit_learn(loss, rng):
    f = 0.3 * rng.normal(size=(loss.n_predictors, 50))
    if isinstance(loss, Tweedie):
        y = rng.gamma(2, size=50) * (rng.random(50) < (0.5 if loss.power < 2 else 1))
        expected = mean_tweedie_deviance(y, np.exp(f[0]), power=loss.power) / 2
    else:
        y, logs = np.arange(50.0) % len(loss.shares), np.log(loss.shares)[:, None] + 0 * f[:1]
        logs[-len(f) :] += loss.unit * f
        expected = log_loss(y, special.softmax(logs, axis=0).T)
    assert np.mean(loss.derivatives(y, f, np).values - loss.least_loss(y)) == pytest.approx(
        expected
    )


def test_the_negative_binomial_loss_is_that_of_scipy_up_to_a_constant(rng):
    y, (first, second) = rng.poisson(2, 50) * 1.0, rng.normal(size=(2, 1, 50))

    def gap(f):
        log_chances = stats.nbinom.logpmf(y, 1 / 0.7, 1 / (1 + 0.7 * np.exp(f[0])))
        return NegativeBinomial(1, 0.7).derivatives(y, f, np).values + log_chances

    assert gap(first) == pytest.approx(gap(second))


def test_one_event_in_a_short_exposure_does_not_move_the_dispersion(rng):
    means = np.append(rng.uniform(0.01, 0.2, 20_000), 1e-5)
    counts = np.append(rng.poisson(means[:-1]), 1)
    assert np.mean((counts - means) ** 2 / means) > 5
    assert dispersion(counts, means, np.ones(len(means))) == pytest.approx(1, abs=0.06)


def test_uneven_weights_leave_the_dispersion_that_gives_the_variance_of_a_total(rng):
    means, weights = rng.uniform(0.5, 3, 200_000), rng.lognormal(0, 1, 200_000)
    weights *= weights.sum() / np.sum(weights**2)  # to their effective number
    assert dispersion(2 * rng.poisson(means / 2), means, weights) == pytest.approx(2, rel=0.1)


def dispersion(counts, means, weights):
    ones = np.ones(len(counts))
    sample = SimpleNamespace(y=counts, weights=weights, repeats=ones, exposures=ones)
    return estimate_dispersion(Tweedie(1).derivatives(counts, np.log(means)[None], np), sample, 1)


def test_laws_have_the_quantiles_of_their_families(rng):
    chances, four = np.array([0.05, 0.5, 0.95]), np.full(3, 4.0)
    scores = special.ndtri(chances)
    assert Counts().quantiles(scores, four, four**0.5) == pytest.approx(
        stats.poisson(4).ppf(chances)
    )
    assert Amounts(2).quantiles(scores, four, four / 2) == pytest.approx(
        stats.gamma(4).ppf(chances)
    )
    y = rng.gamma(rng.poisson(1, 20_000) + 1e-300)  # Tweedie's law with the power 1.5
    found = Amounts(1.5).scores(y, np.ones(20_000), np.full(20_000, 2**0.5), rng)
    assert stats.kstest(found, "norm").statistic < 0.02


@pytest.mark.filterwarnings("ignore:overflow")
def test_lbfgs_comes_down_from_far_up_an_exponential():
    def evaluate(z):
        return np.sum(np.exp(z) - z + z**2), np.exp(z) - 1 + 2 * z

    z, _ = lbfgs(evaluate, np.array([60.0]), lambda gradient: gradient, 1e-10, 200)
    assert z == pytest.approx(0, abs=1e-4)


def test_lbfgs_finds_the_minimum_from_afar(rng):
    A, counts = rng.normal(size=(60, 8)), rng.poisson(2, 60)

    def evaluate(z):
        return np.sum(np.exp(A @ z) - counts * (A @ z)), A.T @ (np.exp(A @ z) - counts)

    z, report = lbfgs(evaluate, np.ones(8), lambda gradient: gradient / 100, 1e-10, 200)
    assert report.converged
    assert z == pytest.approx(optimize.minimize(evaluate, np.zeros(8), jac=True).x, abs=1e-4)
