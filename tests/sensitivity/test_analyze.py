import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import anova_gpu as ag
from bench.problems.simulators import SIMULATORS
from bench.quality.sensitivity import gaussian_shapley_effects

# Ishigami's function has the variances of x0, of x1, and of x0 with x2.
PARTS = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500])
A, B, AC = PARTS / PARTS.sum()


@pytest.fixture(scope="module")
def ishigami():
    return SIMULATORS["Ishigami"].runs(400, seed=0)


def holds(result, kind, truth):
    low, high = result.interval(kind)
    return ((low <= truth) & (truth <= high)).all()


def test_given_laws_give_the_closed_form(ishigami):
    result = pickle.loads(pickle.dumps(ag.analyze(*ishigami, SIMULATORS["Ishigami"].laws)))
    assert result.first == pytest.approx([A, B, 0], abs=3e-4)
    assert result.total == pytest.approx([A + AC, B, AC], abs=3e-4)
    assert result.shapley == pytest.approx([A + AC / 2, B, AC / 2], abs=3e-4)
    assert result.unexplained < 1e-4 > np.ptp(result.interval("total"), axis=0).max() / 20
    assert "x1     0.442 [0.442, 0.44" in result.summary()


def test_groups_and_the_law_of_independent_rows(ishigami):
    result = ag.analyze(*ishigami, groups={"both": [0, 2]}, level=0.99)
    assert result.names == ["both", "x1"]
    assert result.first == pytest.approx(result.total)
    assert result.total == pytest.approx([A + AC, B], abs=0.06)
    assert holds(result, "total", [A + AC, B])
    assert "taken as independent" in result.summary()


@pytest.mark.parametrize("n_idle", [0, 9])
def test_correlated_gaussian_inputs(rng, n_idle):
    """With idle columns, the inputs are too many for all their sets."""
    covariance, slopes = (
        np.array([[1, 0.8, 0], [0.8, 1, -0.4], [0, -0.4, 1]]),
        np.array([1, 0, 1.5]),
    )
    X = np.c_[rng.multivariate_normal([0] * 3, covariance, 3000), rng.normal(size=(3000, n_idle))]
    model = ag.ANOVARegressor(max_order=1).fit(X, X[:, :3] @ slopes + 0.1 * rng.normal(size=3000))
    result, variance = model.analyze(X, level=0.999), slopes @ covariance @ slopes
    truths = {
        "shapley": gaussian_shapley_effects(covariance, slopes),
        "first": (covariance @ slopes) ** 2 / variance,
        "total": slopes**2 / np.linalg.inv(covariance).diagonal() / variance,
    }
    for kind, truth in truths.items():
        truth = np.append(truth, np.zeros(n_idle))
        assert getattr(result, kind) == pytest.approx(truth, abs=0.035)
        assert holds(result, kind, truth)
    assert result.shapley.sum() == pytest.approx(1)


def test_several_outputs_by_name_and_unbounded_laws(rng):
    laws = {"a": stats.norm(3, 2), "b": stats.lognorm(0.5)}
    runs = pd.DataFrame({name: law.rvs(150, random_state=rng) for name, law in laws.items()})
    runs = runs.assign(u=runs.a + 4 * np.log(runs.b), v=runs.b)
    result = ag.analyze(runs, ["u", "v"], laws)
    assert (result.outputs, result.names) == (["u", "v"], ["a", "b"])
    assert result.total == pytest.approx(np.array([[0.5, 0.5], [0, 1]]), abs=0.005)
    assert result.interval("first")[0].shape == (2, 2) == np.shape([result.unexplained] * 2)


def test_intervals_hold_the_truth_about_as_often_as_they_say(rng):
    truth, held = np.array([4, 1, 0]) / 5, []
    for _ in range(20):
        X = rng.random((210, 3))
        y = 2 * X[:, 0] + X[:, 1] + 0.2 * rng.normal(size=210)
        low, high = (
            ag.ANOVARegressor(max_order=1)
            .fit(X, y)
            .analyze(None, [stats.uniform()] * 3, level=0.7)
            .interval()
        )
        held.append((low <= truth) & (truth <= high))
    assert 0.5 <= np.mean(held, axis=0)[0] <= 0.95
    assert np.mean(held, axis=0)[2] > 0.7


@pytest.mark.parametrize("value", [20.0, "steel"])
@pytest.mark.parametrize("laws", [None, {"load": stats.uniform(), "span": None, "held": None}])
def test_a_fixed_input_without_a_law_is_named(rng, laws, value):
    X = pd.DataFrame(rng.random((200, 2)), columns=["load", "span"]).assign(held=value)
    with pytest.warns(UserWarning, match="the runs do not vary 'held', so") as caught:
        result = ag.analyze(X, X.load + X.span, laws)
    assert len(caught) == 1
    assert result.total[2] == 0


def test_rare_labels_and_gaps_are_not_called_fixed(rng):
    X = pd.DataFrame({"load": rng.random(200), "run": [f"r{row}" for row in range(200)]})
    X["ticked"] = rng.choice([1, np.nan], 200)
    assert "do not vary" not in ag.analyze(X, X.load).summary()


def test_doubts_are_voiced(rng):
    X = rng.random((300, 2))
    with pytest.warns(UserWarning, match="unexplained, too much to trust"):
        result = ag.analyze(X, rng.normal(size=300))
    assert result.unexplained > 0.9 < result.interval()[1].min() + 0.5
    with pytest.warns(UserWarning, match="'x1' reach far beyond the training rows"):
        ag.analyze(X, X.sum(axis=1), [stats.uniform(), stats.uniform(0, 3)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distributions": [stats.norm()]}, "has 1 laws for 2 columns"),
        ({"distributions": {"x0": stats.norm()}}, "lacks 'x1'"),
        ({"distributions": [stats.norm(), "normal"]}, "'normal' for 'x1'; give a frozen law"),
        ({"groups": {"g": [0], "h": [0, 1]}}, "'x0' in both 'g' and 'h'"),
        ({"groups": {"x1": [0]}}, "rename the group"),
        ({"groups": {"g": ["z"]}}, "no column 'z'"),
        ({"level": 90}, "level must lie between 0 and 1"),
    ],
)
def test_bad_input(rng, arguments, message):
    with pytest.raises(ValueError, match=message):
        ag.analyze(rng.random((30, 2)), rng.random(30), **arguments)


def test_pairs_of_independent_inputs(ishigami):
    result = ag.analyze(*ishigami, SIMULATORS["Ishigami"].laws)
    truth = np.array([[0, 0, AC], [0, 0, 0], [AC, 0, 0]])
    assert result.second == pytest.approx(truth, abs=3e-4)
    assert holds(result, "second", truth)
    assert "x0 & x2  0.244" in result.summary()
    labels = [own.get_text() for own in ag.plots.indices(result).get_yticklabels()]
    assert labels == ["x1", "x0", "x2", "x0 & x2"]


def test_pairs_among_many_inputs_and_under_dependence(rng):
    X = rng.uniform(-1, 1, (600, 20))
    model = ag.ANOVARegressor(max_order=2).fit(
        X, X[:, 18] * (1 + X[:, 19]) + 0.1 * rng.normal(size=600)
    )
    result, truth = (
        model.analyze(None, [stats.uniform(-1, 2)] * 20, level=0.999),
        np.zeros((20, 20)),
    )
    truth[18, 19] = truth[19, 18] = 0.25
    assert holds(result, "second", truth)
    assert 0 < result.interval("second")[1][16, 17] < 0.01
    # Together the two explain all, and each alone (1 + 0.6) / 2.
    X = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
    result = ag.analyze(X, X.sum(axis=1), level=0.99)
    assert result.second[0, 1] == pytest.approx(-0.6, abs=0.04)
    assert holds(result, "second", -0.6 * (1 - np.eye(2)))


def test_weights_change_the_law_of_the_rows(rng):
    """They give x0 the density 2 x, and so the variance 1 / 18 beside 1 / 12."""
    runs = pd.DataFrame(rng.random((3000, 2)), columns=["a", "b"])
    runs = runs.assign(u=runs.a + runs.b, v=runs.b, weight=runs.a)
    result = ag.analyze(runs, ["u", "v"], sample_weight="weight", level=0.99)
    assert result.names == ["a", "b"]
    assert result.total == pytest.approx(np.array([[0.4, 0.6], [0, 1]]), abs=0.02)
    model = ag.ANOVARegressor(max_order=1).fit(runs[["a", "b"]], runs.u)
    weighted = model.analyze(runs, sample_weight=runs.a, level=0.99)
    assert holds(weighted, "first", [0.4, 0.6]) and not holds(weighted, "first", [0.5, 0.5])


def test_too_many_outputs_are_refused(rng):
    with pytest.raises(ValueError, match="501 outputs, and the limit is 500"):
        ag.analyze(rng.random((20, 2)), rng.random((20, 501)))
