"""Batches that are unlike the training rows are named once, and ordinary ones not at all."""

import warnings

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag
from anova_gpu.backends import choose_backend, move
from anova_gpu.partitions import sources


def messages_of(job):
    with warnings.catch_warnings(record=True, action="always") as caught:
        job()
    return [str(own.message) for own in caught if own.category is UserWarning]


def people(rng, n_rows):
    X = pd.DataFrame({"weight": rng.uniform(50, 100, n_rows), "idle": rng.normal(size=n_rows)})
    X["kind"] = rng.choice(list("abc"), n_rows)
    return X, X.weight / 10 + (X.kind == "a") + 0.2 * rng.normal(size=n_rows)


@pytest.fixture(scope="module", params=["gaussian", "gamma", "classes"])
def model(request):
    X, y = people(np.random.default_rng(1), 500)
    if request.param == "classes":
        return ag.ANOVAClassifier(terms=["weight", "kind"]).fit(X, y > 8)
    return ag.ANOVARegressor(terms=["weight", "kind"], family=request.param).fit(X, y)


@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("weight", lambda own: own * 1000, "far outside"),
        ("weight", lambda own: own / 1000, "far outside"),
        ("weight", lambda own: own.where(own.index % 2 == 0), "empty"),
        ("kind", lambda own: None, "empty"),
    ],
)
def test_a_changed_column_is_named_once(model, rng, monkeypatch, column, change, words):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 300)
    X = people(rng, 400)[0]
    X[column] = change(X[column])
    for method in (model.predict, model.shap_values, model.reasons):
        (message,) = messages_of(lambda method=method: method(X))
        assert repr(column) in message and words in message


def test_ordinary_batches_pass_in_silence(model, rng):
    X = people(rng, 400)[0]
    few_gaps = X.assign(weight=X.weight.where(X.index > 40))
    for batch in (
        X,
        X.assign(idle=1e9),
        X.assign(weight=105.0),
        X[:2].assign(weight=1e5),
        few_gaps,
    ):
        assert not messages_of(lambda batch=batch: model.predict(batch))


def test_later_dates_are_no_surprise_but_those_of_1970_are(rng):
    X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=300)})
    model = ag.ANOVARegressor().fit(X, np.arange(300) + rng.normal(size=300))
    assert not messages_of(lambda: model.predict(X + pd.Timedelta(days=900)))
    assert "'day' lies far" in messages_of(lambda: model.predict(X - pd.Timedelta(days=19_000)))[0]


def test_rows_on_a_device_are_checked_there(device, rng):
    X = rng.random((200, 2))
    model = ag.ANOVARegressor(device="cpu").fit(X, X.sum(axis=1)).set_params(device=device)
    batch = move(X * [9, np.nan], choose_backend(device))
    far, empty = messages_of(lambda: model.predict(batch))
    assert "'x0' lies far" in far and "'x1' is empty" in empty
