"""What a reviewer looks for: biases, later rows, the scorecard itself, and adverse reasons."""

import base64
import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from policies import REGION, card_of, policies

import anova_gpu as ag
from anova_gpu.cli import main


def biased(model, X, y, **given):
    page = ag.explain(model, X, y, **given)._repr_html_()
    section = page[page.index("Where the model is off") : page.index("Where the model does worst")]
    return re.findall(r"<tr><td>([^<]*)", section)


def test_a_quiet_slice_with_a_bias_is_named_and_a_noisy_one_is_not(rng):
    X = pd.DataFrame({"shop": rng.choice(list("abcde"), 12_000), "price": rng.random(12_000)})
    y = 5 * X.price + rng.normal(0, X.shop.map({"a": 3, "b": 1.5, "c": 1.5, "d": 1.5, "e": 0.3}))
    model = ag.ANOVARegressor().fit(X[:10_000], y[:10_000])
    X, y = X[10_000:], y[10_000:]
    assert biased(model, X, y) == []
    assert biased(model, X, y + (X.shop == "e")) == ["shop is e"]
    assert biased(model, X[X.shop != "e"], y[X.shop != "e"] - 1) == ["all rows"]


def test_rare_large_claims_show_no_bias_by_luck(rng):
    X = pd.DataFrame({"zone": rng.integers(0, 40, 60_000).astype(str), "x": rng.random(60_000)})
    X["zone"] += "z"
    y = (rng.random(60_000) < 0.02 + 0.06 * X.x) * rng.lognormal(0, 1.2, 60_000)
    model = ag.ANOVARegressor(family="tweedie", terms=["x"]).fit(X[:40_000], y[:40_000])
    parts = (slice(start, start + 5000) for start in range(40_000, 60_000, 5000))
    assert sum(len(biased(model, X[part], y[part])) for part in parts) <= 1


def test_later_rows_fill_their_charts(rng):
    X = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=600), "price": rng.random(600)})
    y = np.arange(600) / 100 * X.price + rng.normal(0, 0.2, 600)
    model = ag.ANOVARegressor(max_order=2).fit(X[:450], y[:450])
    page = ag.explain(model, X[450:], y[450:])._repr_html_()
    (svg,) = re.findall(r'alt="actual against predicted along day" src="[^,]*,([^"]*)', page)
    assert b"2021-06" in base64.b64decode(svg) and "2021-03-26 to" in page
    ax = ag.plots.pair(model, "day", "price", X[450:])
    assert np.mean(ax.collections[0].get_alpha() > 0.3) > 0.8
    assert "beyond the range of day" in ax.get_title()
    plt.close("all")


@pytest.mark.parametrize("kind", ["poisson", "binary", "classes"])
def test_a_scorecards_report_shows_its_tables_and_its_own_errors(kind):
    card, (X, _) = card_of(kind), policies(400, seed=5)
    X = X.assign(known=0.5)
    y = card.predict(X)
    page = ag.explain(card, X, y, **{"exposure": np.ones(400)} if kind == "poisson" else {})
    text = html.unescape(page._repr_html_())
    assert all(title in text for title in card.tables["age",].bands["age"])
    assert "<script" not in page._repr_html_() and "table of age" in text
    assert re.search(
        r"(R²|deviance explained|accuracy)</td><td class=number>1(\.0000|00\.0%)", text
    )


@pytest.mark.parametrize("kind", ["binary", "classes"])
def test_adverse_reasons_are_the_leading_ones_of_their_sign(kind):
    card, (X, _) = card_of(kind), policies(100, seed=5)
    every = card.reasons(X, top=99)
    for adverse, sign in (("high", 1), ("low", -1)):
        found = card.reasons(X, top=3, adverse=adverse)
        for row in range(len(X)):
            wanted = every.columns[row, sign * every.amounts[row] > 0][:3].tolist()
            assert found.columns[row].tolist() == wanted + [None] * (3 - len(wanted))
        assert (sign * found.amounts >= 0).all()
    with pytest.raises(ValueError, match="adverse must be one of"):
        card.reasons(X, adverse="bad")


def test_a_model_names_no_column_that_it_does_not_use(rng):
    X = pd.DataFrame(rng.random((300, 4)), columns=["sex", "debt", "income", "age"])
    model = ag.ANOVARegressor(terms=["debt", "income"]).fit(X, 4 * X.debt - 3 * X.income)
    assert set(model.reasons(X).columns.ravel()) == {"debt", "income", None}
    high = model.reasons(X, top=1, adverse="high").amounts[:, 0]
    assert high == pytest.approx(model.shap_values(X).max(axis=1).to_numpy())


def test_the_command_line_gives_points_and_adverse_reasons(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    card, (X, _) = card_of("binary"), policies(50, seed=5)
    card.save("card.json")
    X.to_parquet("rows.parquet")
    flags = ["--points", "--reasons", "2", "--adverse", "low"]
    assert main(["predict", "card.json", "rows.parquet", "--out", "out.parquet", *flags]) == 0
    found, wanted = pd.read_parquet("out.parquet"), card.reasons(X, top=2, adverse="low")
    assert found["points"].to_numpy() == pytest.approx(card.points(X))
    assert found["reason_2_amount"].to_numpy() == pytest.approx(wanted.amounts[:, 1])
    assert REGION in set(found["reason_1"])
    assert main(["export", "card.json", "--out", "q.sql", "--table", "t", *flags]) == 0
    query = card.to_sql("t", points=True, reasons=2, adverse="low")
    assert (tmp_path / "q.sql").read_bytes().decode() == query + "\n"
