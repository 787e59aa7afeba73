"""Runs that cannot support the indices, and runs that can though they were not drawn at random."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import stats

import anova_gpu as ag
from anova_gpu.sensitivity import run_design
from anova_gpu.sensitivity.beyond import continue_tails

UNIFORM = [stats.uniform()] * 3


def analysed(X, y, laws, warning):
    model = ag.ANOVARegressor(max_order=2).fit(X, y)
    with pytest.warns(UserWarning) as caught:
        result = model.analyze(X, laws)
    assert any(warning in str(own.message) for own in caught)
    assert warning in result.summary()
    return result.interval("total")


@pytest.mark.parametrize("width", [0, 0.01])
def test_an_input_that_was_held_still_may_have_any_index(width, rng):
    X = np.c_[rng.random((100, 2)), 0.5 + width * rng.random(100)]
    low, high = analysed(
        X, X.sum(axis=1) + 0.1 * rng.normal(size=100), UNIFORM, "of 'x2' reach far"
    )
    assert np.all((low <= 1 / 3) & (high >= 1 / 3)) and high[2] == 1


def test_one_input_at_a_time_shows_no_interaction():
    X = np.full((31, 3), 0.5)
    for j in range(3):
        X[1 + 10 * j : 11 + 10 * j, j] = np.linspace(0, 1, 10)
    low, high = analysed(X, X.sum(axis=1), UNIFORM, "do not vary 'x0', 'x1', 'x2' independently")
    assert not low.any() and high.min() == 1


def test_a_heavy_tail_counts_by_its_variance(rng):
    laws = [stats.lognorm(2.0), stats.norm()]
    X = np.column_stack([law.rvs(300, random_state=rng) for law in laws])
    with pytest.warns(UserWarning, match="in the tails of 'x0'"):
        low, high = ag.analyze(X, X[:, 0] / laws[0].std() + X[:, 1], laws).interval("first")
    assert np.all((low < 0.5) & (high > 0.5))


def test_the_tail_of_a_straight_line_has_its_closed_form():
    """A standard normal value that is held within -1 and 1 has the variance 1 - 2 phi(1)."""
    tail = continue_tails(stats.norm(), -1, 1, lambda values: np.outer(values.clip(-1, 1), [1, 3]))
    assert tail == pytest.approx(2 * stats.norm.pdf(1) * np.array([4, 5]), rel=1e-3)


def test_a_tail_is_followed_only_if_its_variance_could_show():
    """Runs miss the last 1e-4 of a uniform law, and so 6e-8 of its variance; or else 6e-6."""

    def tail(high):
        return continue_tails(
            stats.uniform(), 0, high, lambda values: values.clip(0, high)[:, None]
        )

    assert tail(1 - 1e-4) == (0, 0)
    assert 12 * tail(1 - 1e-3).main == pytest.approx(6e-6, rel=0.02)


def test_weak_correlation_of_many_inputs_is_found(rng):
    covariance = np.full((8, 8), 0.1) + 0.9 * np.eye(8)
    X = rng.multivariate_normal(np.zeros(8), covariance, 200)
    model = ag.ANOVARegressor(max_order=1).fit(X, X.sum(axis=1) + 0.1 * rng.normal(size=200))
    result = model.analyze(X)
    assert "depend on one another" in result.summary()
    truth = 1 / np.linalg.inv(covariance)[0, 0] / covariance.sum()
    assert result.total.mean() == pytest.approx(truth, abs=0.015)


def grades(X, laws, rng):
    singly = [
        run_design.judge_singly(law, own, len(X), len(laws)).grade
        for law, own in zip(laws, X.T, strict=True)
    ]
    draws = {i: law.rvs(len(X), random_state=rng).astype(float) for i, law in enumerate(laws)}
    return singly, run_design.judge_jointly(dict(enumerate(X.T)), draws)


def test_sound_designs_pass_and_others_are_graded(rng):
    laws = [stats.norm(), stats.lognorm(1), stats.uniform(), stats.poisson(2), stats.bernoulli(0.3)]
    for count in (15, 30, 30, 100, 100, 1000):
        for chances in (
            rng.random((count, 5)),
            stats.qmc.LatinHypercube(5, seed=rng).random(count),
        ):
            X = np.column_stack([law.ppf(own) for law, own in zip(laws, chances.T, strict=True)])
            assert grades(X, laws, rng) == ([run_design.SOUND] * 5, {})

    def grid(levels):
        return np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=3)) * 4)

    assert grades(grid(6), UNIFORM, rng) == ([run_design.UNLIKE] * 3, {})
    assert grades(grid(3), UNIFORM, rng) == ([run_design.DOUBTFUL] * 3, {})
    assert grades(grid(2), UNIFORM, rng)[0] == [run_design.BLIND] * 3
    X = rng.random((300, 3))
    assert grades(3 * X - 1, UNIFORM, rng) == ([run_design.UNLIKE] * 3, {})
    assert grades(np.c_[X[:, :2], X[:, 0] + 0.05 * X[:, 2]], UNIFORM, rng)[1].keys() == {0, 2}
    mixture = rng.dirichlet([1] * 5, 300)
    assert grades(mixture, [stats.beta(1, 4)] * 5, rng)[1] == dict.fromkeys(
        range(5), run_design.BLIND
    )


def test_runs_over_a_wider_range_get_a_note_and_no_warning(rng):
    X = rng.uniform(-1, 2, (150, 3))
    with warnings.catch_warnings(action="error"):
        result = ag.ANOVARegressor(max_order=1).fit(X, X @ [1, 2, 0]).analyze(X, UNIFORM)
    assert "do not follow their distributions, but span them" in result.summary()
    assert result.total == pytest.approx([0.2, 0.8, 0], abs=1e-3)


@pytest.mark.parametrize("law", [stats.uniform(), stats.norm(), stats.randint(0, 8)])
@pytest.mark.parametrize(("n_runs", "reach"), [(400, 0.83), (3000, 0.87)])
def test_runs_that_stop_short_of_a_law_are_doubted_and_grids_are_not(rng, law, n_runs, reach):
    def grade(chances):
        return run_design.judge_singly(law, law.ppf(chances), n_runs, 3).grade

    chances = rng.random(n_runs)
    assert grade(chances * reach) == grade(1 - chances * reach) == run_design.DOUBTFUL
    for whole in (chances, (np.floor(chances * 8) + 0.5) / 8):
        assert grade(whole) < run_design.DOUBTFUL
