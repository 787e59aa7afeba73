import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import anova_gpu as ag
from anova_gpu.boundary.text import plain_number
from anova_gpu.plots.style import literals


@pytest.fixture(autouse=True)
def closed_figures():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def texts(items):
    return [item.get_text() for item in items]


@given(st.lists(st.text("ab", max_size=60), unique=True, max_size=6), st.text("xy", max_size=40))
def test_different_names_stay_different(names, stem):
    labels = literals([stem + name + stem for name in names], 24)
    assert len(set(labels)) == len(names)
    assert all(len(label) <= 30 for label in labels)


def test_numbers_are_written_as_people_do():
    values = 106_912.3, 1990, -0.00015, 2.5e-12, -0.0, 12_345_678
    assert list(map(plain_number, values)) == [
        "106,900",
        "1990",
        "-0.00015",
        "2.5e-12",
        "0",
        "12,350,000",
    ]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_orders_units_and_codes(rng, library):
    sizes, k, hours = ["XS", "S", "M", "L", "XL"], rng.integers(0, 5, 400), 20 * rng.random(400)
    X = pd.DataFrame({
        "size": pd.Categorical.from_codes(k, sizes, ordered=True),
        "wait": pd.to_timedelta(hours, "h"),
        "score": np.where(rng.random(400) < 0.2, -999, rng.random(400)),
    })  # fmt: skip
    y = 1e5 * (np.array([0, 2, 3, 2.5, 1])[k] + hours / 9 + np.where(X.score < 0, 5, X.score))
    X = X if library == "pandas" else pl.from_pandas(X).cast({"size": pl.Enum(sizes)})
    model = ag.ANOVARegressor(max_order=1).fit(X, y + 1e4 * rng.normal(size=400))
    size, wait, score = (ag.plots.main_effect(model, name, X) for name in ("size", "wait", "score"))
    assert texts(size.get_xticklabels()) == sizes
    assert "100,000" in texts(size.get_yticklabels())
    assert wait.get_xlabel() == "wait (hours)"
    assert 19 < wait.get_xlim()[1] < 22
    assert texts(score.get_xticklabels(minor=True)) == ["-999"]
    assert score.get_ylim()[1] > 3e5 and score.get_xlim()[0] > -1


def test_codes_and_gaps_stand_apart_from_the_curve(rng):
    months = np.where(rng.random(900) < 0.3, rng.choice([-9, -7, np.nan], 900), rng.poisson(5, 900))
    X = pd.DataFrame(
        {"months": months * (1 + (months > 0) * 2), "zip": rng.integers(98e3, 99e3, 900)}
    )
    y = np.select([months == -9, months == -7, np.isnan(months)], [2, -1, 1], months / 10)
    model = ag.ANOVARegressor(max_order=1).fit(X, y + 0.05 * rng.normal(size=900))
    ax = ag.plots.main_effect(model, "months", X)
    assert texts(ax.get_xticklabels(minor=True)) == ["-9", "-7", "missing"]
    places, values = ax.containers[-1].lines[0].get_data()
    assert values == pytest.approx(np.array([2, -1, 1]) - y.mean(), abs=0.05)
    assert ax.containers[-1].lines[0].get_linestyle() == "None"
    assert 0 <= min(ax.lines[1].get_xdata()) < max(ax.lines[1].get_xdata()) < min(places)
    assert "98000" in texts(ag.plots.main_effect(model, "zip").get_xticklabels())


def test_what_the_data_show_is_drawn_beside_the_models_own_curve(rng):
    X = pd.DataFrame(rng.random((800, 3)), columns=["floor", "cellar", "view"])
    X["area"] = X.floor + X.cellar
    model = ag.ANOVARegressor(terms=list(X)).fit(X, 3 * X.floor + X.view + rng.normal(0, 0.1, 800))
    ax = ag.plots.main_effect(model, "area", X)
    (places, own), (_, in_the_data) = (line.get_data() for line in ax.lines[1:3])
    rows = pd.DataFrame({"floor": 0.5, "cellar": 0.5, "view": 0.5, "area": places})
    assert own == pytest.approx(model.contributions(rows).area, abs=1e-6)
    assert np.polyfit(places[:900], in_the_data[:900], 1)[0] == pytest.approx(1.5, abs=0.3)
    assert "shares its effect with floor, cellar" in ax.get_title("left")
    assert len(ag.plots.ranking(model).patches) == 2


def test_a_log_link_gives_factors_and_classes_get_a_curve_each(rng):
    X = rng.random((500, 2))
    counts = ag.ANOVARegressor(family="poisson", max_order=1).fit(X, rng.poisson(20 * 9 ** X[:, 0]))
    factors = ag.plots.main_effect(counts, 0).lines[1].get_ydata()
    assert factors[[0, -1]] == pytest.approx([1 / 3, 3], rel=0.1)
    assert texts(ag.plots.breakdown(counts, X).texts)[0].startswith("×")
    model = ag.ANOVAClassifier(max_order=1).fit(X, np.array(list("abc"))[(3 * X[:, 0]).astype(int)])
    assert texts(ag.plots.main_effect(model, 0).get_legend().get_texts()) == [" a", " b", " c"]
    assert model.predict(X)[0] in ag.plots.breakdown(model, X).get_xlabel().split()
    result = model.analyze(X)
    bars = ag.plots.indices(result, kinds=["total"], output="c").patches
    assert [bar.get_width() for bar in bars] == pytest.approx(result.total[2])
