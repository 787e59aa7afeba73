"""A column means the same in any type, or a message says that it does not."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import r2_score

import anova_gpu as ag
from anova_gpu.features.frames import read_table
from anova_gpu.features.times import offsets_in
from anova_gpu.partitions import sources

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = np.random.default_rng(0).integers(0, 20_000, 300)
DAYS, CLOCKS = pd.to_datetime(COUNTS, unit="D"), pd.to_datetime(COUNTS, unit="s")
ORDERED = {
    "times": (CLOCKS.time, 1),
    "Arrow times": (pa.array(CLOCKS.time, pa.time32("s")), 1),
    "Polars times": (pl.Series(CLOCKS.time.tolist()), 1),
    "timedelta objects": (
        pd.Series(pd.to_timedelta(COUNTS, "s").to_pytimedelta(), dtype=object),
        1,
    ),
    "periods": (DAYS.to_period("D"), 86_400),
    "period objects": (DAYS.to_period("D").astype(object), 86_400),
    "Arrow dates": (pa.array(DAYS.date), 86_400),
    "Arrow dates in pandas": (pd.array(DAYS.date, pd.ArrowDtype(pa.date32())), 86_400),
    "date text": (DAYS.strftime("%Y-%m-%d"), 86_400),
    "clock text": (CLOCKS.strftime("%I:%M:%S %p"), 1),
    "number text": ((COUNTS / 8).astype(str), 1 / 8),
    "Polars text": (pl.Series((COUNTS / 8).astype(str)), 1 / 8),
    "large integers": (pa.array(COUNTS * (2**48 + 1)), 2**48 + 1),
}


def fit(X, y, **options):
    return ag.ANOVARegressor(max_order=1, **options).fit(X, y)


def frame(column):
    if isinstance(column, pl.Series):
        return pl.DataFrame({"c": column})
    return (pa.table if isinstance(column, pa.Array) else pd.DataFrame)({"c": column})


@pytest.mark.parametrize("kind", ORDERED)
def test_ordered_quantities_are_not_labels(kind):
    column, unit = ORDERED[kind]
    model = fit(frame(column[:200]), COUNTS[:200])
    assert model._model.encoder.read(frame(column))[0] == pytest.approx(COUNTS * float(unit))
    assert model.score(frame(column[200:]), COUNTS[200:]) > 0.999


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (DAYS.strftime("%d/%m/%Y"), "mostly numbers or dates, but is read as categories"),
        ([f"${count:,}" for count in COUNTS], "mostly numbers or dates, but is read as categories"),
        (COUNTS.astype(str), "whole numbers, and is read as numbers"),
        ([f"{count:06}" for count in COUNTS], "whole numbers, and is read as categories"),
        ((COUNTS % 20).astype(str), "whole numbers, and is read as categories"),
    ],
)
def test_text_that_could_be_either_gets_a_warning_unless_it_is_called_categorical(column, message):
    with pytest.warns(UserWarning, match=message):
        fit(frame(column), COUNTS)
    assert (
        fit(frame(column), COUNTS, categorical=["c"])._model.encoder.features[0].kind == "category"
    )


def test_a_word_in_a_late_block_keeps_text_as_labels(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 800)
    model = fit(frame(["1.5", "2.5"] * 100 + ["none"] * 100), [1, 2] * 100 + [7] * 100)
    assert model.predict(frame(["none", "2.5"])) == pytest.approx([7, 2], abs=1e-3)


@pytest.mark.parametrize(
    "convert", [frame, lambda c: frame(pa.array(c)), lambda c: frame(pl.Series(c)), np.vstack]
)
def test_large_integer_labels_stay_apart(convert):
    ids, effects = 10**18 + COUNTS % 6, np.array([3.0, -1, 4, 1, -5, 9])
    model = fit(convert(ids), effects[COUNTS % 6], categorical=[0])
    expected = [*effects, model.intercept_]
    assert model.predict(convert(10**18 + np.arange(7))) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("levels", [[0.1, 0.2, 0.7], [10**18 + 1, 2 * 10**18 + 1, 5]])
@pytest.mark.parametrize(
    ("before", "after"), [(None, "f4"), ("f4", "f8"), (None, "f8"), ("f8", None)]
)
def test_labels_survive_a_cast(levels, before, after):
    column, y = np.array(levels)[COUNTS % 3], COUNTS % 3
    model = fit(frame(column.astype(before or column.dtype)), y, categorical=[0])
    cast = column.astype(before or column.dtype).astype(after) if after else column
    assert model.predict(frame(cast)) == pytest.approx(y, abs=1e-3)


def test_many_new_labels_get_a_warning():
    letters = np.array(list("pqrs"))[COUNTS % 4]
    model = fit(frame(letters), COUNTS % 4)
    model.predict(frame([*letters, "t", "u"]))
    with pytest.warns(UserWarning, match="'c' has labels in many rows that training never met"):
        model.predict(frame(COUNTS % 4))


@pytest.mark.parametrize("names", [["a", "b", 2020], [0, 1, 2], [2019, 2020, 2021], [1, 0, 3]])
def test_names_that_are_not_text_still_match_columns(rng, names):
    X = pd.DataFrame(rng.random((100, 3)), columns=names)
    model = fit(X, X.iloc[:, 0])
    assert np.array_equal(model.predict(X[names[::-1]]), model.predict(X))
    assert np.array_equal(model.predict(X.to_numpy()), model.predict(X))
    with pytest.raises(ValueError, match="there is no column"):
        model.predict(X.rename(columns={names[1]: 7}))


HOURS = pd.date_range("2023-03-01", periods=600, freq="h", tz="America/New_York")


def test_the_same_instants_give_the_same_predictions():
    y = np.sin(2 * np.pi * HOURS.hour.to_numpy() / 24)
    model, elsewhere = fit(frame(HOURS), y), HOURS.tz_convert("Asia/Kolkata")
    for other in (
        elsewhere,
        pl.Series(HOURS.tz_convert("UTC")),
        elsewhere.astype(object),
        elsewhere.astype(str),
    ):
        assert np.array_equal(model.predict(frame(other)), model.predict(frame(HOURS)))
    with pytest.warns(UserWarning, match="no time zone, but in training it had America/New_York"):
        model.predict(frame(HOURS.tz_localize(None)))

    from_text = fit(frame(HOURS.astype(str)), y)
    assert from_text.predict(frame(HOURS)) == pytest.approx(model.predict(frame(HOURS)))
    with pytest.raises(ValueError, match="convert it to the zone of training"):
        from_text.predict(frame(elsewhere))


@given(
    st.sampled_from(["Europe/Oslo", "Australia/Lord_Howe", "Asia/Kathmandu"]), st.integers(0, 2**30)
)
def test_offsets_agree_with_pandas(zone, start):
    seconds = start + 1777 * np.arange(20_000)
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    expected = read_table(frame(local)).columns[0].values - seconds
    assert np.array_equal(offsets_in(zone, seconds.astype(float)), expected)


def test_score_takes_what_fit_takes(rng, tmp_path, monkeypatch):
    import dask.dataframe as dd

    monkeypatch.setattr(sources, "BLOCK_VALUES", 800)
    rows = pd.DataFrame(
        {"a": COUNTS, "y": 1e9 + COUNTS + 3000 * rng.normal(size=300), "w": COUNTS % 3}
    )
    rows.to_parquet(tmp_path / "rows")
    model, lazy = fit(rows[["a"]], rows.y), dd.from_pandas(rows, 3)
    expected = r2_score(rows.y, model.predict(rows), sample_weight=rows.w)
    for arguments in (
        (rows, "y", "w"),
        (tmp_path / "rows", "y", "w"),
        (lazy, "y", "w"),
        (lazy[["a"]], lazy.y, lazy.w),
        (rows[["a"]].to_numpy(), rows[["y"]], rows.w),
    ):
        assert model.score(*arguments) == pytest.approx(expected, rel=1e-9)
