"""Offsets, against GLMs fitted by Newton's method, and against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from extras import da, dd
from scipy.special import expit

import anova_gpu as ag

POWERS = {"gaussian": 0, "poisson": 1, "tweedie": 1.5, "gamma": 2}


def rows(family, n_rows, seed=0):
    """The offset depends on the column, so a fit that drops it learns another curve."""
    rng = np.random.default_rng(seed)
    x, group = rng.random(n_rows), rng.integers(0, 3, n_rows)
    offset = rng.normal(size=n_rows) * 0.7 - 1.5 * x + 0.5 * group + 2
    truth = np.sin(3 * x) - 0.4 * group - 2
    mean = np.exp(truth + offset)
    y = {
        "gaussian": lambda: truth + offset + 0.3 * rng.normal(size=n_rows),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(4, mean / 4),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2),
        "classes": lambda: rng.random(n_rows) < expit(truth + offset),
    }[family]()
    return pd.DataFrame({"x": x, "group": group.astype(str), "known": offset}), y, truth


def estimator(family, **parameters):
    if family == "classes":
        return ag.ANOVAClassifier(**parameters)
    return ag.ANOVARegressor(family=family, **parameters)


def linked(model, X, **given):
    if isinstance(model, ag.ANOVAClassifier):
        return model.decision_function(X, **given)
    return (
        np.log(model.predict(X, **given))
        if model.family_ != "gaussian"
        else model.predict(X, **given)
    )


@pytest.mark.parametrize("family", [*POWERS, "classes"])
def test_the_terms_learn_what_the_offset_leaves(family):
    X, y, _ = rows(family, 4000)
    model = estimator(family, max_order=1).fit(X, y, offset="known")
    new, new_y, truth = rows(family, 4000, seed=1)
    assert list(model.feature_names_in_) == ["x", "group"]
    assert np.sqrt(np.mean((linked(model, new, offset=0) - truth) ** 2)) < 0.11
    sums = model.intercept_ + model.contributions(new).sum(axis=1) + new["known"]
    np.testing.assert_allclose(linked(model, new), sums, atol=1e-9)
    with_offset = model.shap_values(new, offset="known")
    assert list(with_offset) == ["x", "group", "offset"]
    np.testing.assert_allclose(model.intercept_ + with_offset.sum(axis=1), sums, atol=1e-9)
    if family == "classes":
        assert model.score(new, new_y) == np.mean(new_y == (sums > 0))
        return
    predicted, spreads = model.predict(new, return_std=True)
    assert model.score(new, new_y) == pytest.approx(
        1 - np.mean((new_y - predicted) ** 2) / new_y.var()
    )
    low, high = model.predict_interval(new, 0.8)
    for half in (new["known"] < 1.7, new["known"] >= 1.7):
        assert np.std(((new_y - predicted) / spreads)[half]) == pytest.approx(1, abs=0.1)
        covered = np.mean(((low <= new_y) & (new_y <= high))[half])
        assert 0.76 < covered < (0.85 if family in ("gaussian", "gamma") else 0.96)


@pytest.mark.parametrize("family", ["poisson", "tweedie", "gamma"])
def test_all_rows_beyond_the_sample_meet_the_score_equations(family, plan):
    check_score_equations(family, "cpu", plan)


def test_those_of_classes_do_on_every_device(device, plan):
    check_score_equations("classes", device, plan)


def test_a_card_gives_the_hosts_intervals(gpu):
    X, y, _ = rows("tweedie", 300)
    model = estimator("tweedie", max_order=1, device="cpu").fit(X, y, offset="known")
    wanted = [*model.predict_interval(X), *model.predict(X, return_std=True)]
    model.set_params(device=gpu.name)
    found = [*model.predict_interval(X), *model.predict(X, return_std=True)]
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


def check_score_equations(family, device, plan):
    plan(sample_rows=(1500, 1500))
    X, y, _ = rows(family, 12_000)
    offset = X.pop("known").to_numpy()
    model = estimator(family, terms=["group"], device=device).fit(X[["group"]], y, offset=offset)
    misses = []
    for _, own in X.groupby("group"):
        level, known, target = 0.0, offset[own.index], y[own.index]
        for _ in range(30):
            if family == "classes":
                mean = expit(level + known)
                level += np.sum(target - mean) / np.sum(mean * (1 - mean))
            else:
                mean, power = np.exp(level + known), POWERS[family]
                level += np.sum((target - mean) * mean ** (1 - power)) / np.sum(mean ** (2 - power))
        misses.append(linked(model, own[["group"]][:1], offset=0)[0] - level)
    if family in ("tweedie", "gamma"):  # their GLMs miss the total, which one shift restores
        assert model.predict(X[["group"]], offset=offset).sum() == pytest.approx(y.sum())
        misses -= np.mean(misses)
    assert np.abs(misses).max() < 0.02


def test_for_counts_an_offset_is_the_logarithm_of_an_exposure_and_works_beside_one():
    X, y, _ = rows("poisson", 1500)
    known = X.pop("known").to_numpy()
    by_exposure = estimator("poisson", max_order=1).fit(X, y, exposure=np.exp(known))
    halves = {"exposure": np.exp(known / 2), "offset": known / 2}
    both = estimator("auto", max_order=1).fit(X, y, **halves)
    np.testing.assert_allclose(both.predict(X, offset=0), by_exposure.predict(X), rtol=1e-6)
    wanted = by_exposure.predict_interval(X, exposure=np.exp(known))
    assert np.mean(np.array(both.predict_interval(X, **halves)) == wanted) > 0.999
    assert both.score(X, y, **halves) == pytest.approx(
        by_exposure.score(X, y, exposure=np.exp(known))
    )


def test_a_constant_in_the_offset_only_moves_a_classifiers_intercept():
    X, y, _ = rows("classes", 1500)
    known = X.pop("known").to_numpy()
    first, second = (
        estimator("classes", max_order=1).fit(X, y, offset=known + c) for c in (0, -20)
    )
    X.loc[:20, "x"] = np.nan  # unknown, so averaged
    np.testing.assert_allclose(
        first.predict_proba(X, known), second.predict_proba(X, known - 20), atol=1e-4
    )
    assert first.validation_score_ == pytest.approx(second.validation_score_, abs=1e-5)
    useless = estimator("classes", max_order=1).fit(X, y, offset=first.decision_function(X, known))
    assert useless.validation_score_ < 0.005 < first.validation_score_


def test_an_offset_is_found_in_any_rows_and_is_never_forgotten(tmp_path):
    X, y, _ = rows("poisson", 600)
    X.to_parquet(tmp_path / "rows.parquet")
    model = estimator("poisson", max_order=1).fit(tmp_path / "rows.parquet", y, offset="known")
    model.save(tmp_path / "model.anova")
    bare, known = X.drop(columns="known"), X["known"]
    wanted = model.predict(bare, offset=0) * np.exp(known)
    frame = dd.from_pandas(X, npartitions=3)
    for own in (ag.load(tmp_path / "model.anova"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(own.predict(tmp_path / "rows.parquet"), wanted)
        for call in (
            own.predict,
            own.predict_interval,
            lambda X, own=own: own.score(X, y),
            lambda X, own=own: ag.explain(own, X),
        ):
            with pytest.raises(ValueError, match=r"with an offset, but X has no column 'known'"):
                call(bare)
    for given in (None, frame["known"], da.from_array(known.to_numpy(), 250), known.to_numpy()):
        np.testing.assert_allclose(model.predict(frame, offset=given).compute(), wanted)
    assert "beyond the offset" in model.summary()


def test_bad_offsets_are_named():
    X, y, _ = rows("poisson", 100)
    known = X.pop("known").to_numpy()
    for model, target, offset, message in [
        (estimator("poisson"), y, known[1:], "offset must have one entry per row"),
        (estimator("gaussian"), y, np.where(np.arange(100) == 7, np.nan, known), "offset.*7"),
        (estimator("poisson"), y, known + 900, "pass its logarithm"),
        (estimator("classes"), y > 0, known + 900, "pass its logarithm or log odds"),
        (estimator("auto"), y, known, "family='auto' leaves open"),
        (estimator("classes"), np.arange(100) % 3, known, "offset needs two classes"),
        (estimator("gaussian"), y, "knwon", "no column 'knwon'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, target, offset=offset)
