import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag


def tables(rng):
    a, b, c = (rng.integers(n, size=3000) for n in (4, 3, 30))
    rows = pd.DataFrame({"a": np.array(list("pqrs"))[a], "b": np.array(list("uvw"))[b]})
    hits = rows.assign(y=1.0 * (rng.random(3000) < 0.2 + 0.1 * a + 0.1 * b))
    amounts = rows.assign(y=0.2 * a + 0.1 * b + rng.normal(size=3000))
    return {
        "counts": hits.value_counts().reset_index(name="w"),
        "small counts": hits.assign(c=c).value_counts().reset_index(name="w"),
        "means": amounts.groupby(["a", "b"]).y.agg(y="mean", w="size").reset_index(),
        "survey": hits.assign(w=np.round(1000 * rng.lognormal(0, 0.5, 3000))),
        "fine columns": amounts.assign(c=rng.random(3000), w=rng.integers(1, 5, 3000))[:400],
    }


def fit(table, weights, **options):
    model = ag.ANOVARegressor(**options).fit(table.assign(w=weights), "y", sample_weight="w")
    return model, model.predict(table)


@pytest.mark.parametrize(
    ("kind", "reading"),
    [
        ("counts", "counts"),
        ("small counts", "counts"),
        ("means", "counts"),
        ("survey", "relative"),
        ("fine columns", "relative"),
    ],
)
def test_the_model_changes_little_when_the_weights_do(rng, kind, reading):
    table = tables(rng)[kind]
    model, expected = fit(table, table.w)
    assert f"the weights were read as {reading}" in model.summary()
    assert np.ptp(expected) > 0.3
    is_first = np.arange(len(table)) == 0
    for weights in (table.w + 0.001 * is_first, table.w * 0.99, table.w + 0.01):
        assert fit(table, weights)[1] == pytest.approx(expected, abs=0.02)


def test_relative_weights_have_no_unit_and_are_worth_what_kish_says(rng):
    table = tables(rng)["small counts"]
    model, expected = fit(table, table.w, weight_type="relative")
    assert model._model.size.n_effective == pytest.approx(table.w.sum() ** 2 / (table.w**2).sum())
    assert fit(table, table.w * 77.7, weight_type="relative")[1] == pytest.approx(expected)


def test_counts_are_worth_their_sum_even_with_a_common_divisor(rng):
    table = tables(rng)["counts"]
    sizes = [fit(table, 4 * table.w, weight_type=way)[0]._model.size for way in ("counts", "auto")]
    assert [size.n_effective for size in sizes] == pytest.approx([12_000, 3000])


def test_equal_weights_are_none(rng):
    table = tables(rng)["survey"]
    model, expected = fit(table, 1)
    assert "weights" not in model.summary()
    for weight in (0.3, 1.5, 2.5, 1000):
        assert fit(table, weight)[1] == pytest.approx(expected)


def test_another_type_is_refused(rng):
    with pytest.raises(ValueError, match="weight_type must be one of 'auto', 'counts', 'relative'"):
        fit(tables(rng)["means"], 1, weight_type="frequency")
