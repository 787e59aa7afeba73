"""`family="auto"`, and the default's advice."""

import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.fit import automatic


def prices(rng, count):
    X = rng.uniform(-1, 1, size=(count, 5))
    means = 1e5 * np.exp(X @ [0.9, 0.8, 0.7, 0.6, 0.5])
    return X, means * rng.gamma(100, 0.01, count), means


def test_prices_get_the_log_link_and_the_default_says_so(rng, tmp_path):
    (X, y, _), (new, new_y, means) = prices(rng, 1600), prices(rng, 3000)
    ag.ANOVARegressor(max_order=2).fit(X, y).save(tmp_path / "plain")
    ag.ANOVARegressor(family="auto").fit(X, y).save(tmp_path / "chosen")
    plain, chosen = ag.load(tmp_path / "plain"), ag.load(tmp_path / "chosen")
    assert (plain.family_, chosen.family, chosen.family_) == ("gaussian", "auto", "poisson")
    assert "family='auto'" in plain.summary() and "family='auto'" not in chosen.summary()
    assert np.std(chosen.predict(new) / means) < 0.025
    sums = chosen.intercept_ + chosen.contributions(new).sum(axis=1)
    assert sums == pytest.approx(np.log(chosen.predict(new)))
    low, high = chosen.predict_interval(new)
    assert np.mean((low <= new_y) & (new_y <= high)) == pytest.approx(0.9, abs=0.03)
    kept = {own["step"]: own["kept"] for own in chosen.history_}
    assert (kept["round 1"], kept["round 1, log link"]) == (False, True)


def test_a_tie_goes_to_the_far_simpler_model(rng):
    X = rng.uniform(-1, 1, size=(3000, 2))
    y = np.exp(X.sum(axis=1) + 0.1 * rng.normal(size=3000))
    model = ag.ANOVARegressor(family="auto").fit(X, y)
    assert model.family_ == "poisson" and model.term_importances_.get((0, 1), 0) < 1e-3


@pytest.mark.parametrize("shift", [0.5, -5])
def test_a_skewed_sum_keeps_the_default_model(rng, shift):
    X = rng.exponential(size=(400, 3))
    y = X.sum(axis=1) + shift + 0.1 * rng.normal(size=400)
    plain, chosen = (ag.ANOVARegressor(family=f, max_order=2) for f in ("gaussian", "auto"))
    assert np.array_equal(plain.fit(X, y).predict(X), chosen.fit(X, y).predict(X))
    assert chosen.family_ == "gaussian" and "log link" not in plain.summary()


def test_the_choice_holds_on_all_rows_and_resumes(device, rng, tmp_path, monkeypatch, plan):
    plan(sample_rows=(200, 200))
    X, y, means = prices(rng, 800)
    settings = {"max_order": 1, "max_coefficients": 16, "checkpoint": tmp_path / "run"}
    model = ag.ANOVARegressor(family="auto", device=device, **settings)
    first, history = model.fit(X, y).predict(X), model.history_
    assert first == pytest.approx(means, rel=0.15)
    monkeypatch.delattr(automatic, "advance")
    assert model.fit(X, y).predict(X) == pytest.approx(first, rel=1e-3)
    assert [own["step"] for own in model.history_] == [own["step"] for own in history]


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_amounts_in_any_unit_are_not_taken_for_counts(rng, unit):
    X, y, _ = prices(rng, 200)
    model = ag.ANOVARegressor(family="auto", max_order=1).fit(X, unit * y)
    assert (model.family_, model._model.noise_model.is_whole) == ("poisson", False)
    low, high = model.predict_interval(X)
    assert np.mean((low < unit * y) & (unit * y < high)) == pytest.approx(0.9, abs=0.08)


def test_an_exposure_needs_no_choice(rng):
    x, years = rng.random((300, 1)), rng.uniform(1, 9, 300)
    model = ag.ANOVARegressor(family="auto").fit(x, rng.poisson(2 * years), exposure=years)
    assert model.family_ == "poisson"
    assert model.predict(x) == pytest.approx(2, rel=0.1)


def test_the_links_are_compared_within_max_terms(rng):
    """With all its interactions a sum matches this product, and with three terms it cannot."""
    X = rng.random((2000, 3))
    mean = np.exp(X @ [1.2, 1.0, 0.8])
    y = mean * rng.lognormal(0, 0.15, 2000)
    model = ag.ANOVARegressor(family="auto", max_terms=3).fit(X, y)
    assert model.family_ == "poisson"
    assert np.std(model.predict(X) - mean) < 0.2
