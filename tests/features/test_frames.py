"""Tables as they really come."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dense import relative_error
from mixed_table import mixed_table

import anova_gpu as ag

TABLE, Y, _ = mixed_table(700)
NEW, _, TRUTH = mixed_table(1000, seed=1)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def fit(X, y=Y, **options):
    return ag.ANOVARegressor(**options).fit(X, y)


@pytest.fixture(scope="module")
def model():
    return fit(TABLE, periodic={"hour": 24})


@pytest.fixture(scope="module")
def additive():
    return fit(TABLE, periodic={"hour": 24}, max_order=1)


def test_every_kind_of_column_is_learned(model):
    assert rmse(model.predict(NEW), TRUTH) < 0.15
    assert list(model.feature_names_in_) == list(TABLE)
    assert model.predict(NEW.assign(hour=NEW.hour - 48)) == pytest.approx(model.predict(NEW))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object),
        lambda t: t.astype({"colour": "category"}),
        lambda t: t.assign(day=t.day.dt.date),
        lambda t: t.assign(day=t.day.dt.tz_localize("Asia/Tokyo")),
        lambda t: pl.from_pandas(t).cast({"colour": pl.Categorical, "day": pl.Date}),
        lambda t: t.to_numpy(),
        lambda t: t.to_numpy().tolist(),
    ],
)
def test_every_library_and_type_gives_the_same_model(model, additive, convert):
    before = TABLE.copy()
    other = fit(convert(TABLE), periodic={4: 24}, max_order=1)
    assert relative_error(other.predict(NEW), additive.predict(NEW)) < 1e-8
    assert relative_error(model.predict(convert(NEW)), model.predict(NEW)) < 1e-12
    pd.testing.assert_frame_equal(TABLE, before)


def test_polars_comes_back_as_polars(model):
    assert model.shap_values(pl.from_pandas(NEW)).columns == list(TABLE)


def test_columns_are_matched_by_name(model):
    shuffled = NEW[NEW.columns[::-1]].assign(extra=np.inf)
    assert np.array_equal(model.predict(shuffled), model.predict(NEW))
    with pytest.raises(ValueError, match="no column 'colour'; the table has 'color' instead"):
        model.predict(NEW.rename(columns={"colour": "color"}))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            NEW.assign(hour=["1"] * 999 + ["noon"]),
            "'hour' should hold numbers, but row 999 has 'noon'",
        ),
        (NEW.assign(day=5), "'day' should hold dates"),
        (NEW.assign(size=np.r_[1, np.inf, np.ones(998)]), "'size' contains infinity at row 1"),
        (NEW.rename(columns={"flag": "hour"}), "'hour' 2 times"),
        (pa.table([[1], [2]], ["hour", "hour"]), "'hour' 2 times"),
        (NEW.assign(size=1j), "'size' holds neither"),
        (pl.from_pandas(NEW).lazy(), "collect"),
    ],
)
def test_bad_tables_are_named(model, table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.predict(table)


def test_a_stray_word_among_numbers_is_pointed_out():
    with pytest.warns(UserWarning, match="'hour' is mostly numbers.*'noon'"):
        fit(TABLE.assign(hour=["noon", *TABLE.hour[1:]]))


def test_bad_targets_are_named():
    with pytest.raises(ValueError, match="y contains NaN at row 3"):
        fit(TABLE, np.where(np.arange(700) == 3, np.nan, Y))
    with pytest.raises(ValueError, match="one entry per row of X"):
        fit(TABLE, Y[1:])
    with pytest.raises(ValueError, match="y must hold"):
        fit(TABLE, TABLE.colour)


def test_useless_columns_get_no_importance(model):
    rng = np.random.default_rng(7)  # not the table's own, whose numbers would be no noise
    junk = {
        "constant": 7,
        "empty": np.nan,
        "no text": None,
        "id": [f"row {i}" for i in range(700)],
        "noise": rng.normal(size=700),
        "labels": rng.choice(list("abcdefghijklmnop"), 700),
        "almost constant": np.r_[1, 1, np.zeros(698)],
    }
    wide = fit(TABLE.assign(**junk, twin=TABLE.hour), periodic={"hour": 24})
    assert wide.feature_importances_[5:-1].max() < 0.005
    new = NEW.assign(**dict.fromkeys(junk, 0), twin=NEW.hour).assign(
        id="new", empty="text", labels="a"
    )
    assert rmse(wide.predict(new), TRUTH) < 0.2


@pytest.mark.parametrize("level", [0, 0.1, -1e12])
def test_a_constant_target(level):
    constant = fit(TABLE, np.full(700, level))
    assert np.all(constant.predict(NEW) == level)
    assert not constant.feature_importances_.any()
    assert constant.contributions(NEW).shape == (1000, 0)
    assert not constant.predict(NEW, return_std=True)[1].any()


def test_only_constant_columns():
    flat = fit(np.ones((700, 2)))
    assert flat.predict([[1, 5]]) == pytest.approx(Y.mean(), abs=0.1)
    assert "0 terms" in flat.summary()


@pytest.mark.parametrize("rows", [1, 2, 3, 5, 12])
def test_a_handful_of_rows(rows):
    mean, std = fit(TABLE[:rows], Y[:rows]).predict(NEW, return_std=True)
    assert np.all(abs(mean - Y[:rows].mean()) <= 1.5 * np.ptp(Y[:rows]))
    assert np.isfinite(std).all()


@pytest.mark.parametrize(("rows", "columns"), [(60, 200), (600, 500)])
def test_very_wide_tables(rng, rows, columns):
    X = rng.random((rows + 500, columns))
    truth = 4 * X[:, 7] + np.sin(6 * X[:, 150])
    wide = fit(X[:rows], truth[:rows] + 0.1 * rng.normal(size=rows))
    assert wide.feature_importances_[[7, 150]].sum() > 0.97
    assert rmse(wide.predict(X[rows:]), truth[rows:]) < 0.25


def test_an_interaction_without_main_effects_is_found(rng):
    X = rng.normal(size=(1500, 20))
    pure = fit(X, np.tanh(X[:, 4]) * np.tanh(X[:, 17]) + 0.1 * rng.normal(size=1500))
    assert pure.term_importances_[4, 17] > 0.95


def test_large_offsets_and_tiny_scales(model):
    def shifted(table):
        return table.assign(size=1e9 + table["size"], hour=table.hour * 1e-30)

    other = fit(shifted(TABLE), 1e6 + 1e-3 * Y, periodic={"hour": 24e-30})
    assert rmse(1e3 * (other.predict(shifted(NEW)) - 1e6), model.predict(NEW)) < 0.02


def test_fitting_twice_leaves_nothing_behind(model, rng):
    X = rng.random((700, 2))
    again = fit(TABLE).fit(X, X[:, 0])
    assert not hasattr(again, "feature_names_in_")
    assert np.array_equal(again.predict(X), fit(X, X[:, 0]).predict(X))


def test_values_outside_the_range_are_clamped(model):
    wild, edge = NEW.assign(size=1e300), NEW.assign(size=TABLE["size"].max())
    assert np.array_equal(model.predict(wild), model.predict(edge))


def test_one_wild_training_value_does_no_harm():
    table = TABLE.copy()
    table.loc[5, "size"] = 1e12
    assert rmse(fit(table, periodic={"hour": 24}).predict(NEW), TRUTH) < 0.2
    with pytest.warns(UserWarning, match=r"y reaches 1e\+09"):
        assert rmse(fit(TABLE, np.r_[1e9, Y[1:]], periodic={"hour": 24}).predict(NEW), TRUTH) < 0.2


def test_a_wild_value_among_twin_columns_gives_no_wild_prediction(rng):
    size = rng.lognormal(size=3000)
    X = size[:, None] * (1 + 0.01 * rng.normal(size=(3000, 4)))
    y = size**2 * (1 + 0.2 * rng.normal(size=3000))
    twins = fit(X, y)
    for value in (-1e9, 1e9):
        wild = np.c_[X[:, :3], np.full(3000, value)]
        predicted = twins.predict(wild)
        assert abs(predicted - (y.min() + y.max()) / 2).max() <= 0.7501 * np.ptp(y)
        assert twins.shap_values(wild).sum(axis=1) + twins.intercept_ == pytest.approx(predicted)


def test_numbers_can_be_labels(rng):
    codes = rng.choice([101, 202, 303, 404], 700)
    labelled = fit(codes[:, None], codes % 3, categorical=[0])
    assert labelled.predict([[101.0], [303], [999]]) == pytest.approx(
        [2, 0, np.mean(codes % 3)], abs=0.01
    )
