"""A family is one class and one name: nothing else needs to know of it."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.families.additive import AdditiveFamily
from anova_gpu.families.family import Derivatives
from anova_gpu.families.multiplicative import MultiplicativeFamily
from anova_gpu.families.names import FAMILIES


@dataclass(frozen=True)
class Wald(MultiplicativeFamily):
    """The inverse Gaussian family, whose variance is the cube of the mean."""

    power: float = 3.0

    def derivatives(self, y, f, xp):
        inverse = xp.exp(-f)
        return Derivatives.of_one(
            y * inverse**2 / 2 - inverse, (y * inverse - 1) * inverse, inverse
        )


@dataclass(frozen=True)
class Hyperbolic(AdditiveFamily):
    """A loss that grows only as the error's size, far out."""

    def derivatives(self, y, f, xp):
        root = xp.sqrt(1 + (y - f) ** 2)
        return Derivatives.of_one(root - 1, (y - f) / root, 1 / root)


def draw(name, rng, n_rows):
    X = rng.random((n_rows, 4))
    f = 0.5 * np.sin(5 * X[:, 0]) + X[:, 1] * X[:, 2]
    if name == "wald":
        return X, rng.wald(np.exp(f), 30), np.exp(f)
    return X, f + 0.15 * rng.laplace(size=n_rows), f


@pytest.fixture(params=[Wald(), Hyperbolic()], ids=repr)
def name(request, monkeypatch):
    monkeypatch.setitem(FAMILIES, request.param.name, lambda _: request.param)
    return request.param.name


@pytest.mark.parametrize("n_rows", [1000, 6000])
def test_it_fits_predicts_and_gives_intervals(name, rng, plan, n_rows):
    plan(sample_rows=(2000, 2000))
    model = ag.ANOVARegressor(family=name).fit(*draw(name, rng, n_rows)[:2])
    X, y, means = draw(name, rng, 4000)
    assert model.family_ == name
    assert np.std(model.predict(X) - means) < 0.12 * np.std(means)
    assert model.feature_importances_[3] < 0.01
    low, high = model.predict_interval(X, 0.9)
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.03)


def test_it_is_saved_resumed_offset_and_explained(name, rng, tmp_path):
    X, y, _ = draw(name, rng, 300)
    model = ag.ANOVARegressor(family=name, max_order=1, checkpoint=tmp_path / "run")
    expected = np.array(model.fit(X, y).predict_interval(X))
    model.save(tmp_path / "model")
    for same in ag.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), model.fit(X, y):
        assert np.array(same.predict_interval(X)) == pytest.approx(expected)
    shifted = model.predict(X) * np.e if name == "wald" else model.predict(X) + 1
    assert model.predict(X, offset=1) == pytest.approx(shifted)
    assert model.scorecard(X).predict(X) == pytest.approx(model.predict(X), abs=0.25)
