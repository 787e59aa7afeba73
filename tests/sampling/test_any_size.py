"""Copies, rare values, groups and totals count the same, whether a table is sampled or not."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from extras import dd, given, st

import anova_gpu as ag
from anova_gpu.features.groups import read_group_keys, with_group_keys
from anova_gpu.features.rows import Roles
from anova_gpu.features.scan import Scanner, scan_rows
from anova_gpu.partitions import sources
from anova_gpu.sampling.copies import count_copies
from anova_gpu.sampling.rare_values import add_rare_rows
from anova_gpu.sampling.whole_groups import draw_in_groups
from anova_gpu.tables.holdout import Holdout


@pytest.fixture(autouse=True)
def small_sample(plan):
    plan(sample_rows=(2000, 2000), rare_rows=16)


@pytest.fixture(params=["memory", "files", "dask"])
def place(request, tmp_path, monkeypatch):
    """Puts a frame where the fit reads it from, in several blocks."""
    monkeypatch.setattr(sources, "BLOCK_VALUES", 100_000)

    def place(frame):
        if request.param == "files":
            frame.to_parquet(tmp_path / "rows.parquet")
            return tmp_path / "rows.parquet"
        return dd.from_pandas(frame, 3, sort=False) if request.param == "dask" else frame

    return place


def smooth(rng, n_rows, noise=0.5):
    X = pd.DataFrame(rng.random((n_rows, 2)), columns=["a", "b"])
    truth = np.sin(5 * X.a) + X.b
    return X, truth + noise * rng.normal(size=n_rows), truth


def repeated(frame, counts):
    return frame.iloc[np.repeat(np.arange(len(frame)), counts)].reset_index(drop=True)


def test_copies_of_few_rows_give_the_model_of_their_counts_as_weights(rng, place):
    X, y, _ = smooth(rng, 600)
    X["k"], counts = rng.choice(list("uvw"), 600), rng.integers(1, 80, 600)
    weighed = ag.ANOVARegressor().fit(X, y, counts)
    copied = ag.ANOVARegressor().fit(place(repeated(X.assign(y=y), counts)), "y")
    assert copied.predict(X) == pytest.approx(weighed.predict(X), abs=1e-6)
    assert copied.validation_score_ == pytest.approx(weighed.validation_score_)


def test_copies_of_more_rows_than_the_sample_holds(rng, place):
    (X, y, _), (new, new_y, _) = smooth(rng, 5000), smooth(rng, 5000)
    counts = rng.integers(1, 12, 5000)
    model = ag.ANOVARegressor().fit(place(repeated(X.assign(y=y), counts)), "y")
    worth = counts.sum() ** 2 / np.sum(counts**2)
    assert model._model.size.n_effective == pytest.approx(worth, rel=0.05)
    assert model.validation_score_ == pytest.approx(model.score(new, new_y), abs=0.04)
    assert model.n_coefficients_ < 100
    low, high = model.predict_interval(new, 0.9)
    assert np.mean((low < new_y) & (new_y < high)) == pytest.approx(0.9, abs=0.03)


def test_rows_that_repeat_by_chance_all_count_and_a_common_one_keeps_its_share(rng):
    X = rng.geometric(0.45, (60_000, 7)) * (rng.random((60_000, 1)) < 0.7)
    y = rng.random(len(X)) < 1 / (1 + np.exp(2 - 0.6 * X[:, 0]))
    model = ag.ANOVAClassifier(max_order=1).fit(X, y)
    assert model._model.size.n_effective == pytest.approx(len(X), rel=0.05)
    assert model.feature_importances_[0] > 0.95


def test_an_oversampled_class_is_not_learned_by_heart(rng, place):
    X = pd.DataFrame(rng.normal(size=(40_000, 3)), columns=list("abc"))
    frame = X.assign(y=rng.random(len(X)) < 1 / (1 + np.exp(5 - X.a)))
    rows, new = repeated(frame[:20_000], np.where(frame.y[:20_000], 90, 1)), X[20_000:]
    model = ag.ANOVAClassifier().fit(place(rows), "y")
    assert np.std(model.decision_function(new) - new.a) < 0.3
    assert model.validation_score_ < 0.25


RARE = {
    "flag": lambda rng, n: (np.zeros(n), 1.0),
    "middle value": lambda rng, n: (2.0 * rng.integers(0, 2, n), 1.0),
    "gap": lambda rng, n: (rng.random(n), np.nan),
    "value among gaps": lambda rng, n: (np.full(n, np.nan), 3.0),
    "label": lambda rng, n: (rng.choice(["u", "v"], n).astype(object), "w"),
    "gap among labels": lambda rng, n: (rng.choice(["u", "v"], n).astype(object), None),
}


@pytest.mark.parametrize("kind", RARE)
def test_eight_rows_with_a_strong_effect_are_found(rng, place, kind):
    X, y, _ = smooth(rng, 40_000)
    (values, rare), is_rare = RARE[kind](rng, len(X)), np.arange(len(X)) % 5000 == 4999
    X["odd"] = np.where(is_rare, rare, values)
    model = ag.ANOVARegressor(max_order=1).fit(place(X.assign(y=y + 5 * is_rare)), "y")
    effects = model.predict(X[is_rare]) - model.predict(X[is_rare].assign(odd=values[is_rare]))
    assert effects.mean() == pytest.approx(5, abs=0.8)
    assert model.feature_importances_[2] == pytest.approx(25 / 5000 / 0.6, rel=0.4)
    assert model.validation_score_ == pytest.approx(0.7, abs=0.04)


def test_a_rare_code_far_from_a_columns_values_is_found(rng):
    X, y, _ = smooth(rng, 100_000)
    is_coded = np.arange(len(X)) % 4000 == 0
    coded = X.assign(b=np.where(is_coded, -999, X.b))
    model = ag.ANOVARegressor().fit(coded, y + 5 * is_coded)
    assert np.mean(model.predict(coded[is_coded]) - y[is_coded]) == pytest.approx(5, abs=0.5)


def test_a_card_finds_the_same_rare_rows(gpu, rng):
    X, y, _ = smooth(rng, 6000)
    X["odd"] = np.where(np.arange(6000) % 1500 == 7, np.nan, 0)
    found = [
        add_rare_rows(scanner, scan_rows(scanner, 200, with_digest=False), 3).rare_numbers
        for device in ("cpu", gpu.name)
        for scanner in [Scanner(sources.open_rows(X, y, None), Roles(()), device, 0)]
    ]
    assert found[0].tolist() == found[1].tolist() == [7, 1507, 3007]


@given(st.integers(0, 2**31), st.integers(97, 1500))
def test_no_pass_depends_on_the_blocks(seed, step):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "sparse": rng.normal(size=1500) * (rng.random(1500) < 0.04),
            "tail": rng.zipf(2.5, 1500).astype(str),
            "group": rng.zipf(1.3, 1500) % 200,
        }
    )
    y, weights, scans = rng.integers(0, 3, 1500), rng.integers(0, 3, 1500), []
    for source in (sources.open_rows(X, y, weights, step=rows) for rows in (1500, step)):
        scanner = Scanner(with_group_keys(source, "group"), Roles(["tail"], "group"), "cpu", seed)
        scan = draw_in_groups(scanner, scan_rows(scanner, 400, with_digest=False), 4, None)
        scans.append(count_copies(scanner, add_rare_rows(scanner, scan, 3), 400))
    whole, parted = scans
    assert np.array_equal(whole.numbers, parted.numbers)
    assert np.array_equal(whole.keys(), parted.keys())
    assert np.allclose(whole.copies, parted.copies)
    counts = pd.DataFrame(X).assign(y=y)[weights > 0].groupby([*X, "y"]).transform("size")
    assert np.array_equal(whole.copies.counts, counts[whole.numbers])


def test_groups_are_drawn_with_several_rows_each_and_all_rows_alike(rng):
    sizes = np.append(np.full(10_000, 3), np.full(10, 3000))
    X = np.c_[rng.random(60_000), np.repeat(np.arange(len(sizes)), sizes)]
    scanner = Scanner(
        with_group_keys(sources.open_rows(X, X[:, 0], None), 1), Roles((), 1), "cpu", 0
    )
    scan = draw_in_groups(scanner, scan_rows(scanner, 6000, with_digest=False), 8, None)
    counts = np.bincount(scan.groups.astype(int))
    assert set(counts[:10_000]) == {0, 3}
    assert [counts[:10_000].sum(), counts[10_000:].sum()] == pytest.approx([3000, 3000], rel=0.1)


@pytest.mark.parametrize(
    "ids",
    [
        2**58 + np.arange(5),
        np.array([1, 2**53, 2**53 + 1, 2**64 - 1, 2**64 - 2], np.uint64),
        pd.array([2**60, 2**60 + 1, None, 0, -(2**53)], "Int64"),
        np.array([10**30, 10**30 + 1, 7, "a", None], object),
        ["plumless", "buckeroo", "", "007", "7"],  # the first two share their CRC-32
        [np.pi, np.nan, 0.0, 1e300, -1e300],
    ],
)
def test_different_ids_are_different_groups_in_any_block(ids):
    frame = pd.DataFrame({"x": 0.0, "id": pd.Series(ids)})
    keys = read_group_keys(frame, "id")
    assert len(set(keys)) == 5
    assert keys.tolist() == [read_group_keys(frame[row : row + 1], 1)[0] for row in range(5)]


def test_the_groups_names_do_not_matter(rng):
    X, y, _ = smooth(rng, 600)
    group = rng.integers(0, 60, 600)
    y += rng.normal(size=60)[group]
    small, big, text = (
        ag.ANOVARegressor(group_on="id").fit(X.assign(id=ids), y).predict(X)
        for ids in (group, 2**58 - group, [f"p{number}" for number in group])
    )
    assert big == pytest.approx(small) == text


@pytest.mark.parametrize("n_rows", [2000, 30_000])
@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
def test_totals_balance_where_the_model_is_too_simple(rng, family, n_rows):
    X, weights = rng.random((n_rows, 2)), rng.lognormal(0, 1.5, n_rows)
    means = np.exp(2 + X[:, 0] + 8 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5))
    y = rng.poisson(means * rng.gamma(0.5, 2, n_rows)) + (family == "gamma")
    model = ag.ANOVARegressor(family=family, max_order=1).fit(X, y, weights)
    assert weights @ model.predict(X) == pytest.approx(weights @ y, rel=1e-6)
    assert model.n_coefficients_ < 300


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_uneven_weights_give_the_model_of_their_effective_rows(rng, plan, family):
    plan(sample_rows=(15_000, 15_000))
    (X, y, truth), weights = smooth(rng, 50_000, 1), rng.lognormal(0, 2, 50_000)
    y = rng.poisson(np.exp(truth)) if family == "poisson" else y
    worth, errors = int(weights.sum() ** 2 / np.sum(weights**2)), []
    for rows in ((X, y, weights), (X[:worth], y[:worth])):
        model = ag.ANOVARegressor(family=family).fit(*rows)
        errors.append(np.std(model.contributions(X).sum(axis=1) - truth))
        assert model.n_coefficients_ < 1000
    assert errors[0] < 2 * errors[1]


@pytest.mark.parametrize("n_sampled", [20_000, 3000])
def test_outliers_count_for_less_at_any_size(rng, plan, n_sampled):
    plan(sample_rows=(n_sampled, n_sampled))
    X, y, truth = smooth(rng, 20_000, 0.2)
    y += 10 * rng.normal(size=len(X)) * (rng.random(len(X)) < 0.01)
    tempered = ag.ANOVARegressor().fit(X, y).predict(X)
    plan(huber=False)
    assert np.std(tempered - truth) < 0.6 * np.std(ag.ANOVARegressor().fit(X, y).predict(X) - truth)
    assert tempered.mean() == pytest.approx(y.mean(), abs=1e-4)


@pytest.mark.parametrize("n_sampled", [12_000, 3000])
def test_copies_leave_the_detail_that_their_distinct_rows_buy(rng, plan, n_sampled):
    plan(sample_rows=(n_sampled, n_sampled), large_sample=2000, search_rows=2000, core_size=60)
    X, _, _ = smooth(rng, 10_000)
    truth = 4 * abs(X.a - X.b)
    frame = X.assign(y=truth + 0.1 * rng.normal(size=len(X)))
    once, copied = (
        np.std(ag.ANOVARegressor().fit(rows, "y").predict(X) - truth)
        for rows in (frame, repeated(frame, 8))
    )
    assert copied == pytest.approx(once, rel=0.15)


def test_the_command_line_holds_out_groups_with_large_ids():
    table = pa.table({"id": 2**58 + np.arange(100)})
    assert len(set(Holdout(group_on="id").keys(table))) == 100


@pytest.mark.parametrize("seed", range(3))
def test_the_heaviest_rows_buy_no_detail(plan, seed):
    plan(sample_rows=(20_000, 20_000))
    rng = np.random.default_rng(seed)
    X, y, truth = smooth(rng, 80_000, 1)
    model = ag.ANOVARegressor().fit(X, y, rng.lognormal(0, 2, len(X)))
    assert max(step["n_coefficients"] for step in model.history_) < 1000
    assert np.std(model.predict(X) - truth) < 0.2
