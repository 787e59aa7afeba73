import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from extras import dd
from scipy.special import expit, softmax
from sklearn.metrics import roc_auc_score
from sklearn.utils.estimator_checks import check_estimator

import anova_gpu as ag
from anova_gpu.fit.fringe import growth
from anova_gpu.partitions import sources
from anova_gpu.solvers import monitor
from anova_gpu.solvers.monitor import Checkpoint


def logits(X):
    return np.c_[4 * X[:, 0], 8 * (X[:, 1] - 0.5) * (X[:, 2] - 0.5) + 2, 3 * np.sin(4 * X[:, 2])]


def rows(rng, count, n_classes):
    X = rng.random((count, 4))
    return X, (logits(X)[:, :n_classes] + rng.gumbel(size=(count, n_classes))).argmax(axis=1)


@pytest.fixture
def small_sample(plan):
    plan(sample_rows=(500, 500))


def test_scikit_learns_checks(plan):
    plan(most_folds=1)  # for speed
    check_estimator(ag.ANOVAClassifier(max_order=1, max_coefficients=30), on_skip=None)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_probabilities_are_the_true_ones_and_explanations_add_up(rng, n_classes):
    model, X = ag.ANOVAClassifier().fit(*rows(rng, 4000, n_classes)), rng.random((1000, 4))
    chances, decisions = model.predict_proba(X), model.decision_function(X)
    assert np.std(chances - softmax(logits(X)[:, :n_classes], axis=1)) < 0.04
    assert model.feature_importances_[3] < 0.01
    for parts in (model.contributions(X), model.shap_values(X)):
        assert parts.sum(axis=1) + model.intercept_ == pytest.approx(decisions)
    if n_classes == 2:
        assert chances[:, 1] == pytest.approx(expit(decisions))
    else:
        assert decisions == pytest.approx(np.log(chances) - np.log(chances).mean(1, keepdims=True))


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["no", "yes"]),
        np.array([False, True]),
        np.array([2**62, 2**62 + 1]),
        np.array([7, "seven"], object),
        np.array([b"a", b"b"], object),
        np.array(["2024-01-01", "2025-01-01"], "datetime64[ns]"),
        np.array([datetime.date(2024, 1, 1), datetime.date(2025, 1, 1)]),
    ],
)
def test_separable_classes_of_any_type_survive_saving(labels, tmp_path):
    X = np.linspace(0, 1, 60)[:, None]
    ag.ANOVAClassifier().fit(X, y := labels[(X[:, 0] > 0.5) * 1]).save(tmp_path / "model")
    model = pickle.loads(pickle.dumps(ag.load(tmp_path / "model")))
    assert model.classes_.dtype == labels.dtype
    assert (model.predict(X) == y).all()
    assert model.score(X, y) == 1
    assert 0.97 < model.predict_proba([[1.0]])[0, 1] <= 1
    assert np.isfinite(model.decision_function([[1e9]])).all()


def test_a_class_of_one_row(rng):
    X, y = rows(rng, 300, 2)
    chances = ag.ANOVAClassifier().fit(X, np.append(y[1:], 2)).predict_proba(rng.random((500, 4)))
    assert 0.001 < chances[:, 2].mean() < 0.01


def test_a_large_fit_uses_all_the_rare_rows(rng, small_sample):
    X = rng.random((200_000, 3))
    truth = expit(12 * X[:, 0] - 18.5)  # about one in 8,000
    model = ag.ANOVAClassifier().fit(X, y := rng.random(200_000) < truth)
    chances = model.predict_proba(X)[:, 1]
    assert chances.sum() == pytest.approx(y.sum(), rel=0.25)
    assert roc_auc_score(rng.random(200_000) < 30 * truth, chances) > 0.87
    assert model.feature_importances_[0] > 0.8


def test_class_weights_multiply_the_odds(rng):
    X, y = rows(rng, 400, 2)
    plain, heavy, balanced = (
        ag.ANOVAClassifier(class_weight=own, max_order=1).fit(X, y).decision_function(X)
        for own in (None, {1: 5}, "balanced")
    )
    assert heavy - plain == pytest.approx(np.log(5))
    assert balanced - plain == pytest.approx(np.log(np.sum(y == 0) / np.sum(y == 1)))


def test_files_clusters_and_resumed_runs_give_one_model(rng, tmp_path, small_sample, monkeypatch):
    X, y = rows(rng, 3000, 3)
    frame = pd.DataFrame(X).add_prefix("x").assign(k=rng.choice(list("abcdef"), 3000))
    frame = frame.assign(y=np.array(["u", "v", "w"])[y]).sort_values("y", ignore_index=True)
    frame.to_parquet(tmp_path / "rows.parquet")
    whole = ag.ANOVAClassifier(max_order=2).fit(frame, "y")
    monkeypatch.setattr(sources, "BLOCK_VALUES", 8000)
    monkeypatch.setattr(monitor, "_WORK_PER_SAVE", 0)
    write, writes = Checkpoint._write, []

    def write_then_stop(self):
        writes.append(write(self))
        if len(writes) in (2, 7):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "_write", write_then_stop)
    resumed = ag.ANOVAClassifier(max_order=2, checkpoint=tmp_path / "state")
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            resumed.fit(tmp_path / "rows.parquet", "y")
    lazy = dd.from_pandas(frame, npartitions=2)
    for model in (
        resumed.fit(tmp_path / "rows.parquet", "y"),
        ag.ANOVAClassifier(max_order=2).fit(lazy, "y"),
    ):
        assert model.predict_proba(frame) == pytest.approx(whole.predict_proba(frame), abs=1e-6)
    assert (whole.predict(lazy).compute() == whole.predict(frame)).all()
    assert whole.score(lazy, "y") == np.mean(whole.predict(frame) == frame["y"])


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_gpu_gives_the_same_classifier(gpu, rng, n_classes, monkeypatch, plan):
    plan(sample_rows=(120, 120))
    # A card's own rates may send a term to a coarse grid, which the CPU sums directly.
    monkeypatch.setattr(growth, "_GRID_ERROR", 1e-5)
    (X, y), settings = rows(rng, 200, n_classes), {"max_order": 1, "max_coefficients": 8}
    expected = ag.ANOVAClassifier(device="cpu", **settings).fit(X, y)
    with gpu.activate():
        X_there, y_there = gpu.asarray(X), gpu.asarray(y)
    model = ag.ANOVAClassifier(device=gpu.name, **settings).fit(X_there, y_there)
    with gpu.activate():
        assert gpu.to_host(model.predict_proba(X_there)) == pytest.approx(
            expected.predict_proba(X), abs=1e-4
        )
        assert (gpu.to_host(model.predict(X_there)) == expected.predict(X)).all()


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        ([0, 1, 2.5, 1], {}, "continuous, as row 2 has 2.5; use ANOVARegressor"),
        (["a"] * 4, {}, "only one class, 'a'"),
        (np.array(["a", "b", None, "a"]), {}, "missing label at row 2"),
        ([0, 1, 0, 1], {"class_weight": {2: 1}}, "class_weight names 2"),
        ([0, 1, 0, 1], {"class_weight": {1: -1}}, r"class_weight\[1\] must not be negative"),
        ([0, 1, 2, 1], {"monotone": {0: 1}}, "monotone needs two classes"),
        (list(range(101)), {}, "more than 100 classes"),
    ],
)
def test_bad_input(y, settings, message):
    with pytest.raises(ValueError, match=message):
        ag.ANOVAClassifier(**settings).fit(np.arange(len(y))[:, None], y)
