"""Effects as numbers: against the contributions, the rows, the plots and planted curves."""

import io
import pickle
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import anova_gpu as ag
from anova_gpu.cli import main

FIXTURES = Path(__file__).parent.parent / "fixtures"


def claims(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n_rows).astype(float),
            "value": rng.lognormal(size=n_rows),
            "region": rng.choice(["north", "=south", "east", None], n_rows, p=[0.5, 0.3, 0.1, 0.1]),
            "idle": rng.random(n_rows),
        }
    )
    score = np.sin(X.age / 12) * (1 + (X.region == "north")) + 0.5 * np.log(X.value)
    X.loc[rng.random(n_rows) < 0.1, "age"] = -9
    X.loc[rng.random(n_rows) < 0.05, "age"] = np.nan
    return X, score.to_numpy() + rng.normal(0, 0.3, n_rows)


@cache
def fitted():
    X, y = claims(3000, 0)
    terms = ["age", "value", "region", ("age", "region")]
    return ag.ANOVARegressor(terms=terms).fit(X, y), X


@cache
def demand():
    rng, times = np.random.default_rng(0), pd.date_range("2021-01-01", periods=24 * 120, freq="h")
    X = pd.DataFrame({"time": times, "price": rng.random(len(times))})
    daily, is_weekend = np.sin(times.hour * np.pi / 12), times.day_of_week > 4
    y = 3 * daily * X.price - 2 * is_weekend + np.arange(len(X)) / len(X)
    return ag.ANOVARegressor(max_order=2).fit(X, y + rng.normal(0, 0.3, len(X))), X


@pytest.mark.parametrize("columns", [["age"], ["region"], ["region", "age"]])
def test_the_values_are_the_contributions_and_the_shares_those_of_the_rows(columns):
    model, X = fitted()
    frame = model.effect(columns).to_frame()
    rows = X[:1].loc[[0] * len(frame)].assign(**{name: frame[name].to_numpy() for name in columns})
    parts = model.contributions(rows.assign(value=1.0))[" & ".join(sorted(columns))]
    assert frame["value"].to_numpy() == pytest.approx(parts.to_numpy(), abs=1e-9)
    assert (frame["lower"] < frame["value"]).all()
    counted = X.groupby(columns, dropna=False).size().rename("rows").reset_index()
    both = frame.merge(counted, "left", on=columns).fillna({"rows": 0})
    assert both["share"].to_numpy() == pytest.approx(both["rows"].to_numpy() / len(X), abs=1e-9)
    assert frame["share"].sum() == pytest.approx(1)


def test_codes_and_gaps_have_rows_and_names_stay_apart():
    model, X = fitted()
    age, value = model.effect("age"), model.effect("value")
    assert (age.at[0], age.kind[0], age.kind[-1]) == (-9, "code", "missing")
    assert list(value.to_frame("pyarrow").column_names)[:2] == ["value'", "value"]
    assert model.effect("region").to_frame("polars")["region"].null_count() == 1
    below = np.searchsorted(np.sort(X.value), value.at + np.diff(value.at)[0] / 2) / len(X)
    assert np.cumsum(value.share) == pytest.approx(below, abs=0.01)
    others = X[X.region == "east"]
    assert model.effect("region", X=others).to_frame().set_index("region").share["east"] > 1 - 1e-9
    idle = model.effect("idle")
    assert not idle.value.any() and (idle.upper > 0).all()


def test_the_plots_draw_these_numbers():
    model, _ = fitted()
    effect, ax = model.effect("value"), ag.plots.main_effect(model, "value")
    (line,) = (line for line in ax.lines if len(line.get_xdata()) == len(effect.at))
    assert np.array_equal(line.get_data(), [effect.at, effect.value])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == effect.upper.max()
    plt.close("all")


def test_the_band_of_a_pair_is_that_of_linear_regression(rng):
    X = rng.random((400, 2))
    X[:2] = [[0, 0], [1, 1]]
    model = ag.ANOVARegressor(bandwidths=(3, 3), alpha=1e-6).fit(X, rng.normal(size=400))
    effect = model.effect(0, 1, level=0.6827)

    def waves(x):
        return np.cos(np.pi * np.outer(x, [1, 2]))

    a, b = waves(X[:, 0]), waves(X[:, 1])
    D = np.column_stack([np.ones(400), a, b, (a[:, :, None] * b[:, None]).reshape(400, 4)])
    covariance = np.linalg.inv(D.T @ D)[5:, 5:] * model.noise_std_**2
    centred = waves(effect.at[0]) - a.mean(0), waves(effect.at[1]) - b.mean(0)
    rows = np.einsum("ia,jb->ijab", *centred).reshape(*effect.value.shape, 4)
    expected = np.sqrt(np.sum(rows @ covariance * rows, axis=-1))
    assert effect.upper - effect.value == pytest.approx(expected, rel=0.01)


def test_the_band_covers_planted_curves(rng):
    curves, covered = [lambda x: np.sin(5 * x), lambda x: np.abs(x - 0.4), np.exp], []
    for _ in range(12):
        X = rng.random((1500, 4))
        y = sum(curve(x) for curve, x in zip(curves, X.T, strict=False)) + rng.normal(0, 0.5, 1500)
        model = ag.ANOVARegressor().fit(X, y)
        for column, curve in enumerate(curves):
            effect = model.effect(column)
            truth = curve(effect.at) - curve(X[:, column]).mean()
            covered.append(np.mean((effect.lower <= truth) & (truth <= effect.upper)))
    assert 0.85 < np.mean(covered) < 0.97


def test_a_date_has_its_trend_and_cycles_apart():
    model, X = demand()
    day, week, trend = (model.effect("time", cycle=cycle) for cycle in ("day", "week", None))
    assert day.at == pytest.approx(np.arange(24))
    assert day.value == pytest.approx(3 * X.price.mean() * np.sin(day.at * np.pi / 12), abs=0.1)
    assert week.value - week.value[0] == pytest.approx([0, 0, 0, 0, 0, -2, -2], abs=0.1)
    assert week.share == pytest.approx(np.bincount(X.time.dt.day_of_week) / len(X))
    assert trend.at[0] == X.time[0]
    assert trend.value == pytest.approx(np.linspace(-0.5, 0.5, len(trend.at)), abs=0.1)
    pair = model.effect(("price", "time"))
    assert pair.names == ("price", "time (hour of the day)")
    truth = 3 * np.outer(pair.at[0] - X.price.mean(), np.sin(pair.at[1] * np.pi / 12))
    assert np.std(pair.value - truth) < 0.06
    assert model.effect("time", cycle=("day", "week")).value.shape == (24, 7)


def test_the_pictures_name_the_cycles_and_a_breakdown_still_adds_up():
    model, X = demand()
    figure = ag.plots.main_effect(model, "time").figure
    titles = ["time", "time (day of the week)", "time (hour of the day)"]
    assert [ax.get_xlabel() for ax in figure.axes] == titles
    ax = ag.plots.breakdown(model, X, row=30, top=50)
    texts = {text.get_text() for text in ax.figure.findobj(Text)}
    assert {"time (hour of the day) = 06:00", "time (day of the week) = Saturday"} <= texts
    total = model.intercept_ + sum(bar.get_width() for bar in ax.patches)
    assert total == pytest.approx(model.predict(X[30:31])[0])
    plt.close("all")


def test_shares_follow_an_update_and_survive_saving():
    (model, X), (later, y) = fitted(), claims(1000, 1)
    later = later.assign(region=np.where(later.idle < 0.4, "west", later.region))
    model = pickle.loads(pickle.dumps(model))
    model.partial_fit(later, y).save(file := io.BytesIO())
    file.seek(0)
    shares = ag.load(file).effect("region").to_frame().set_index("region").share
    counts = pd.concat([X, later]).region.value_counts()
    assert shares[counts.index].to_numpy() == pytest.approx(counts.to_numpy() / 4000, abs=0.002)


def test_a_model_of_format_5_keeps_its_effects():
    model = ag.load(FIXTURES / "model-format-5-effects.anova")
    stored = pd.read_csv(FIXTURES / "model-format-5-effects.csv")
    found = model.effect("time", "shop", cycle="week").to_frame()
    pd.testing.assert_frame_equal(found, stored, check_dtype=False, rtol=1e-6)
    assert list(model.feature_names_in_) == ["time", "till", "shop"]


@pytest.mark.parametrize("version", [1, 2, 4])
def test_an_older_model_has_effects_but_no_shares(version):
    model = ag.load(FIXTURES / f"model-format-{version}.anova")
    for term in (term for term in model.term_importances_ if len(term) < 3):
        effect = model.effect(term)
        assert (effect.lower <= effect.value).all() and np.isnan(effect.share).all()


def test_rank_writes_them(tmp_path):
    model, _ = fitted()
    model.save(tmp_path / "model")
    assert main(["rank", str(tmp_path / "model"), "--effects", str(tmp_path / "e.csv")]) == 0
    table = pd.read_csv(tmp_path / "e.csv")
    of_age = table[(table.column == "age") & table.second_column.isna()]
    assert of_age["upper"].to_numpy() == pytest.approx(model.effect("age").upper)
    assert "'=south" in set(table["at"]) and set(table.second_column.dropna()) == {"region"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"column": "tim"}, "no column 'tim'"),
        ({"column": "price", "cycle": "day"}, "cycle is for dates"),
        ({"column": "time", "cycle": "year"}, "no cycle 'year'.*two years"),
        ({"column": "time", "cycle": "month"}, "cycle must be one of"),
        ({"column": ("price", "price")}, "both are 'price'"),
        ({"column": (0, 1, 1)}, "one or a pair"),
        ({"column": "price", "level": 90}, "level must lie"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        demand()[0].effect(**given)
