import datetime
import sqlite3

import numpy as np
import pandas as pd
import pytest
from extras import given, st

import anova_gpu as ag
from anova_gpu.backends import CPU
from anova_gpu.features.special_values import find_codes
from anova_gpu.series.column_maps import Piecewise


def coded_table(rng, effects, n_rows=2000, share=0.1):
    """y is months / 50 + other, but for the codes, which have the given effects."""
    X = pd.DataFrame({"months": rng.uniform(0, 100, n_rows), "other": rng.random(n_rows)})
    y = X.months / 50
    for code, effect in effects.items():
        is_code = rng.random(n_rows) < share
        X.loc[is_code, "months"], y[is_code] = code, effect
    return X, y + X.other + 0.2 * rng.normal(size=n_rows)


def effects_at(model, months):
    return model.predict(pd.DataFrame({"months": months, "other": 0.5})) - 0.5


@pytest.mark.parametrize("monotone", [None, {"months": 1}])
@pytest.mark.parametrize(
    ("effects", "declared"),
    [
        ({-9: 2, -8: 1.5, 999: -1}, None),
        ({50: -1, 101: 0}, {"months": [50, 101]}),
        ({-1: 3, 9999: 0}, {0: -1}),
    ],
)
def test_codes_have_own_effects_and_bend_no_curve(rng, effects, declared, monotone):
    model = ag.ANOVARegressor(special_values=declared, monotone=monotone)
    model.fit(*coded_table(rng, effects))
    plain = np.array([0.5, 3, 49.9, 50.1, 97, 99.5])
    assert effects_at(model, plain) == pytest.approx(plain / 50, abs=0.06)
    assert effects_at(model, list(effects)) == pytest.approx(list(effects.values()), abs=0.06)
    assert f"months: {', '.join(map(str, sorted(effects)))}" in model.summary()


def test_a_code_may_interact(rng):
    X, y = coded_table(rng, {999: 0}, share=0.3)
    model = ag.ANOVARegressor().fit(X, y - 3 * X.other * (X.months == 999))
    rows = pd.DataFrame({"months": [999, 99], "other": 0.5})
    assert model.gradient(rows).other.tolist() == pytest.approx([-2, 1], abs=0.25)


def test_codes_are_no_surprise_and_widen_no_interval(rng, recwarn):
    model = ag.ANOVARegressor().fit(*coded_table(rng, {999: 1}))
    _, std = model.predict(pd.DataFrame({"months": [999] * 9, "other": 0.5}), return_std=True)
    assert std == pytest.approx(0.2, rel=0.1)
    assert not recwarn


def test_a_declared_code_that_training_lacks_is_unknown(rng):
    X, y = coded_table(rng, {})
    model = ag.ANOVARegressor(special_values={"months": [999]}).fit(X, y)
    rows = pd.DataFrame({"months": [999, np.nan], "other": 0.5})
    assert np.diff(model.predict(rows, return_std=True)) == pytest.approx(0, abs=0.001)
    assert model.scorecard(X).predict(rows) == pytest.approx(model.predict(rows), abs=0.03)


def test_an_empty_list_keeps_a_pile_on_a_monotone_curve(rng):
    options = {"special_values": {"months": []}, "monotone": {"months": 1}}
    model = ag.ANOVARegressor(**options).fit(*coded_table(rng, {999: -1}))
    assert np.diff(effects_at(model, [0, 50, 99, 999])).min() >= 0
    assert "special values" not in model.summary()


@pytest.mark.parametrize(("code", "declared"), [(-9, None), (999, None), (50, {"months": [50]})])
def test_a_code_outside_the_sample_is_found(rng, plan, code, declared):
    plan(sample_rows=(600, 600))
    X, y = coded_table(rng, {}, n_rows=30_000)
    X.loc[:7, "months"], y[:8] = code, y[:8] - X.months[:8] / 50 + 6
    model = ag.ANOVARegressor(special_values=declared).fit(X, y)
    assert effects_at(model, [code, 1, 99]) == pytest.approx([6, 0, 2], abs=0.25)


def test_pictures_set_a_code_apart_even_amid_whole_values(rng):
    X, y = coded_table(rng, {50: -1})
    X = X.assign(months=X.months.round())
    options = {"special_values": {"months": [50]}, "terms": ["months", ("months", "other")]}
    model = ag.ANOVARegressor(**options).fit(X, y)
    for ax in (ag.plots.main_effect(model, "months", X), ag.plots.pair(model, 0, 1, X)):
        assert [text.get_text() for text in ax.get_xticklabels(minor=True)] == ["50"]


def test_a_card_gives_a_code_its_own_line_of_sql(rng):
    X, y = coded_table(rng, {50: -1, 999: 0})
    options = {"special_values": {"months": [50]}, "monotone": {"months": 1}}
    card = ag.ANOVARegressor(**options).fit(X, y).scorecard(X)
    rows = pd.DataFrame({"months": [49.9, 50, 50.1, 998, 999], "other": 0.5})
    with sqlite3.connect(":memory:") as base:
        rows.to_sql("data", base)
        found = pd.read_sql(card.to_sql("data", dialect="sqlite"), base).iloc[:, -1] - 0.5
    assert found.tolist() == pytest.approx([1, -1, 1, 2, 0], abs=0.15)


@pytest.mark.parametrize("never", ["2200-01-01", datetime.date(2200, 1, 1), pd.Timestamp("2200")])
def test_a_date_may_be_a_code(rng, tmp_path, never):
    days, is_code = rng.integers(0, 300, 600), rng.random(600) < 0.2
    dates = np.where(is_code, np.datetime64("2200-01-01"), np.datetime64("2020-01-01") + days)
    X, truth = pd.DataFrame({"end": dates}), np.where(is_code, -1, days / 100)
    model = ag.ANOVARegressor(special_values={"end": [never]})
    model.fit(X, truth + 0.1 * rng.normal(size=600)).save(tmp_path / "model")
    again = ag.load(tmp_path / "model")
    assert again.predict(X) == pytest.approx(truth, abs=0.1)
    assert "end: 2200-01-01" in again.fit(X, truth).summary()


def test_a_periodic_column_keeps_its_code_in_a_card(rng):
    hours = np.where(rng.random(1500) < 0.2, 99, rng.integers(0, 24, 1500))
    X, truth = hours[:, None], np.where(hours == 99, -2, np.sin(hours * np.pi / 12))
    model = ag.ANOVARegressor(periodic={0: 24}, special_values={0: [99]})
    model.fit(X, truth + 0.1 * rng.normal(size=1500))
    assert model.scorecard(X).predict(X) == pytest.approx(truth, abs=0.1)


def test_a_code_is_matched_in_single_precision(rng):
    X, y = coded_table(rng, {50.1: -1})
    model = ag.ANOVARegressor(special_values={"months": [50.1]}, monotone={"months": 1})
    model.fit(X.astype(np.float32), y)
    assert effects_at(model, np.float32([50.1])) == pytest.approx(-1, abs=0.06)


@pytest.mark.parametrize(
    ("levels", "codes"),
    [
        ([1, 2, 3, 4, 5, 99], (99,)),
        ([-9, -8, *range(40), 997, 999], (-9, -8, 997, 999)),
        ([0, *range(1900, 2020)], (0,)),
        ([1, 10, 100, 1000], ()),
        ([0, 0.1, 1, 10], ()),
        ([-1000, -100, -10, -1], ()),
        ([-1, 0, 1, 2, 3, 4], ()),
        ([0, 1], ()),
    ],
)
def test_piles_apart_are_codes_but_doses_are_not(levels, codes):
    assert find_codes(np.array(levels, float), np.full(len(levels), 50)) == codes


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"special_values": [999]}, TypeError, "must map columns"),
        ({"special_values": {"month": [1]}}, ValueError, "special_values.*month"),
        ({"special_values": {"months": ["n/a"]}}, ValueError, "must list numbers"),
        ({"special_values": {"months": [np.nan]}}, ValueError, "must be finite"),
        ({"special_values": {"months": range(40)}}, ValueError, "the limit is 32"),
        ({"special_values": {0: [1]}, "categorical": [0]}, ValueError, "holds labels"),
        ({"special_values": {0: [1]}, "bandwidths": [4]}, ValueError, "or else special_values"),
    ],
)
def test_bad_codes_are_refused(rng, options, error, words):
    with pytest.raises(error, match=words):
        ag.ANOVARegressor(**options).fit(*coded_table(rng, {}, n_rows=50))


@given(st.lists(st.integers(-5, 15), max_size=4, unique=True))
def test_a_map_changes_at_its_exceptions_alone(points):
    x = np.arange(-6, 16, 0.25)
    changed = Piecewise.through([0, 4, 10], [1, 3, 2], np.nan).except_at(points, 7)
    expected = np.where(np.isin(x, points), 7, np.interp(x, [0, 4, 10], [1, 3, 2]))
    assert CPU.columns.mapped([x], [changed])[0] == pytest.approx(expected)
