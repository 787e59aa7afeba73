import sys

import matplotlib
import numpy as np
import pytest
from mixed_table import mixed_table

import anova_gpu as ag

TABLE, Y, _ = mixed_table(500)
ODD = r"$\broken{ costs$"
TABLE = TABLE.rename(columns={"flag": ODD}).replace({"colour": {"red": "$r_{$"}})


@pytest.fixture(scope="module")
def model():
    return ag.ANOVARegressor(periodic={"hour": 24}).fit(TABLE, Y)


@pytest.fixture(autouse=True)
def drawn():
    """Every figure must render, which a stray formula would not."""
    matplotlib.use("Agg")
    from matplotlib import pyplot

    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def widths(ax):
    return [bar.get_width() for bar in ax.patches]


def test_bars_show_the_importances(model):
    assert widths(ag.plots.ranking(model)) == pytest.approx(
        100 * np.sort(model.feature_importances_)[::-1]
    )
    assert widths(ag.plots.gsi(model, 3)) == pytest.approx(
        [100 * s for s in model.term_importances_.values()][:3]
    )
    expansion = ag.Expansion(ag.Terms.up_to(2, (2,)), [0, 1, 2])
    assert widths(ag.plots.ranking(expansion)) == widths(ag.plots.gsi(expansion)) == [80, 20]


def test_a_main_effect_is_drawn_in_the_columns_units(model):
    hours, effect = ag.plots.main_effect(model, "hour", TABLE).lines[1].get_data()
    assert (hours[0], hours[-1]) == (TABLE.hour.min(), TABLE.hour.max())
    assert effect - effect.mean() == pytest.approx(np.sin(hours / 12 * np.pi), abs=0.1)


@pytest.mark.parametrize("column", TABLE)
def test_every_kind_of_column_can_be_drawn(model, column):
    assert ag.plots.main_effect(model, column, TABLE).get_xlabel().replace(r"\$", "$") == column
    other = "day" if column == "colour" else "colour"
    ax = ag.plots.pair(model, column, other, TABLE)
    names = {ax.get_xlabel(), ax.get_legend().get_title().get_text()}
    names = {name.replace(r"\$", "$").removesuffix(" (day of the year)") for name in names}
    assert names == {column, other}


def test_a_pair_with_a_few_labels_is_drawn_as_curves_either_way_round(model):
    for columns in ((ODD, "size"), ("size", ODD)):
        lines = ag.plots.pair(model, *columns, TABLE).lines
        sizes, values = [line for line in lines if line.get_alpha()][-1].get_data()
        rows = TABLE[: len(sizes)].assign(**{"size": sizes, ODD: True})
        assert values == pytest.approx(model.contributions(rows)[f"size & {ODD}"], abs=1e-6)


def test_a_pair_map_shows_the_term_and_fades_where_there_are_no_rows(rng):
    X = rng.random((1500, 2))
    X = X[X.sum(axis=1) < 1.2]
    model = ag.ANOVARegressor(max_coefficients=30).fit(X, X[:, 0] ** 2 * X[:, 1])
    mesh = ag.plots.pair(model, 0, 1, X).collections[0]
    corner = model.contributions([[X[:, 0].max(), X[:, 1].min()]])[0]
    assert mesh.get_array()[0, -1] == pytest.approx(
        corner[[*model.term_importances_].index((0, 1))]
    )
    assert mesh.get_alpha()[-1, -1] < 0.01 and mesh.get_alpha()[:50, :50].mean() > 0.9


def test_a_breakdown_ends_at_the_prediction(model):
    last = ag.plots.breakdown(model, TABLE, row=7, top=3).patches[-1]
    assert last.get_x() + last.get_width() == pytest.approx(model.predict(TABLE)[7])


def test_without_matplotlib_the_error_gives_the_install_command(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plots\]"'):
        ag.plots.ranking(model)
