"""Each option has its effect with every family, wherever the rows lie and however many they are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from extras import dd
from scipy.special import softmax

import anova_gpu as ag
from anova_gpu.partitions import sources

N_ROWS, N_SAMPLED = 6000, 1500
FAMILIES = ["gaussian", "poisson", "gamma", "tweedie", "two classes", "three classes"]
REGIMES = ["whole sample", "searched in part", "beyond it", "streamed", "dask"]
WITHOUT_SEARCH = [regime for regime in REGIMES if regime != "searched in part"]  # as an update is
GRID = np.linspace(0.1, 0.9, 33)


@dataclass
class Cell:
    """A family in a regime. All its predictors are on the link's scale."""

    family: str
    regime: str
    rng: np.random.Generator
    folder: object

    @property
    def n_classes(self):
        return {"two classes": 2, "three classes": 3}.get(self.family, 0)

    @property
    def has_log_link(self):
        return self.family in ("poisson", "gamma", "tweedie")

    @property
    def tolerance(self):
        """About four standard errors of a contrast; classes tell far less than numbers."""
        return 0.4 if self.n_classes else 0.15

    def table(self, n_rows=N_ROWS):
        return pd.DataFrame(self.rng.random((n_rows, 3)), columns=list("abc"))

    def draw(self, predictor, exposure=1.0):
        predictor, rng = np.asarray(predictor), self.rng
        if self.n_classes:  # the predictor is that of the last class against any other
            scores = np.outer(predictor, np.arange(self.n_classes) == self.n_classes - 1)
            return (rng.random((len(scores), 1)) > softmax(scores, axis=1).cumsum(axis=1)).sum(1)
        if self.family == "gaussian":
            return predictor + 0.6 * rng.normal(size=len(predictor))
        means = 2 * np.exp(predictor)
        if self.family == "gamma":
            return means * rng.gamma(3, 1 / 3, len(means))
        if self.family == "poisson":
            return rng.poisson(means * exposure)
        return rng.gamma(rng.poisson(3 * exposure * np.sqrt(means)), np.sqrt(means) / 3)

    def source(self, rows):
        if self.regime == "streamed":
            rows.to_parquet(self.folder / "rows.parquet")
            return self.folder / "rows.parquet"
        return dd.from_pandas(rows, 3, sort=False) if self.regime == "dask" else rows

    def fit(self, X, y, given=None, **options):
        """Fit, with the arrays `given` to `fit` as named columns."""
        given = given or {}
        rows = self.source(X.assign(y=y, **given))
        options = {"max_order": 2, "max_coefficients": 200} | options
        model = ag.ANOVAClassifier() if self.n_classes else ag.ANOVARegressor(family=self.family)
        return model.set_params(**options).fit(rows, "y", **{name: name for name in given})

    def predictor(self, model, X, **given):
        if self.n_classes:
            chances = model.predict_proba(X, **given)
            return np.log(chances[:, -1] / chances[:, 0])
        means = model.predict(X, **given)
        return np.log(means) if self.has_log_link else means

    def curve(self, model, column, given=None, **others):
        X = pd.DataFrame({"a": 0.5, "b": 0.5, "c": 0.5, **others, column: GRID})
        return self.predictor(model, X, **(given or {}))

    def slope(self, model, column, given=None, **others):
        return np.polyfit(GRID, self.curve(model, column, given, **others), 1)[0]


@pytest.fixture(params=REGIMES)
def regime(request, plan, monkeypatch):
    plan(small_table=300, core_size=150, noise_rows=(100, 600), rare_rows=8)
    if request.param == "searched in part":
        plan(large_sample=N_SAMPLED, search_rows=N_SAMPLED)
    elif request.param != "whole sample":
        plan(sample_rows=(N_SAMPLED, N_SAMPLED))
        monkeypatch.setattr(sources, "BLOCK_VALUES", 8 * N_ROWS // 3)
    return request.param


@pytest.fixture(params=FAMILIES)
def cell(request, regime, rng, tmp_path):
    return Cell(request.param, regime, rng, tmp_path)


def plain(X):
    return np.sin(5 * X.a) + 1.5 * (X.b - 0.5)


@pytest.mark.parametrize("group_size", [60, 300])
def test_with_groups_curves_are_those_within_them(cell, group_size):
    """The intercepts follow the groups' mean of b, which turns its slope of -1 into about 1."""
    X, n_groups = cell.table(), N_ROWS // group_size
    group = cell.rng.permutation(N_ROWS) % n_groups
    centres = cell.rng.permutation(np.linspace(-1, 1, n_groups))[group]
    X = X.assign(b=X.b + 0.5 * centres, c=cell.rng.random(n_groups)[group], group=group)
    y = cell.draw(np.sin(5 * X.a) - (X.b - 0.5) + 2 * centres)
    model = cell.fit(X, y, group_on="group")
    if cell.n_classes:  # the mean over a new group's intercept flattens the log odds
        assert -1.1 < cell.slope(model, "b") < 0
    else:
        assert cell.slope(model, "b") == pytest.approx(-1, abs=2 * cell.tolerance)
    assert np.std(cell.curve(model, "c")) < 0.3  # it tells the groups apart, and nothing else
    if cell.has_log_link:
        assert model.predict(X).sum() == pytest.approx(y.sum(), rel=1e-6)


def test_with_time_a_late_label_is_learned_and_a_drift_is_not(cell):
    """The level drifts, and c with it, which gives c a slope of about 1.2 over all rows."""
    X = cell.table().assign(time=np.arange(N_ROWS) * 24 // N_ROWS)
    is_new = (X.time > 20) & (cell.rng.random(N_ROWS) < 0.5)
    level = 0.7 * (-1.0) ** X.time
    shops = np.where(is_new, "new", cell.rng.choice(["x", "y"], N_ROWS))
    X = X.assign(c=X.c + level / 3, shop=shops)
    level += 0.5 * cell.rng.normal(size=24)[X.time]
    model = cell.fit(X, cell.draw(plain(X) + level + 2 * is_new - 0.5), time_on="time")
    new, old = (cell.curve(model, "a", time=24, shop=shop) for shop in ("new", "x"))
    assert np.mean(new - old) == pytest.approx(2, abs=2 * cell.tolerance)
    assert abs(cell.slope(model, "c", time=24, shop="x")) < cell.tolerance


def test_a_monotone_curve_never_falls(cell):
    X = cell.table()
    y = cell.draw(2 * X.a - 1 + 0.7 * np.sin(12 * X.a) + X.b)
    if cell.n_classes > 2:
        with pytest.raises(ValueError, match="monotone needs two classes"):
            cell.fit(X, y, monotone={"a": 1})
        return
    curve = cell.curve(cell.fit(X, y, monotone={"a": 1}), "a")
    assert np.diff(curve).min() >= 0
    assert curve[-1] - curve[0] > 0.6


def test_codes_stand_apart_from_a_curve_that_goes_on(cell):
    """-1 is declared, 999 is found, and neither is taken for a value beyond the range."""
    X, kind = cell.table(), cell.rng.choice(3, N_ROWS, p=[0.7, 0.15, 0.15])
    y = cell.draw(np.choose(kind, [3 * X.a - 1.5, 1, -1]))
    X["a"] = np.choose(kind, [X.a, -1, 999])
    model = cell.fit(X, y, special_values={"a": [-1]}, extrapolate="linear")
    rows = pd.DataFrame({"a": [0.5, -1, 999, 1.5], "b": 0.5, "c": 0.5})
    middle, *others = cell.predictor(model, rows)
    assert others[:2] - middle == pytest.approx([1, -1], abs=cell.tolerance)
    assert others[2] - middle == pytest.approx(3, abs=3 * cell.tolerance)
    assert "a: -1, 999" in model.summary()


def test_declared_counts_are_believed(cell):
    """Weights this far above the rows' own evidence would otherwise be scaled down."""
    X = (cell.table() * 3).round() / 3
    y = cell.draw(plain(X)).round() + (cell.family == "gamma")
    weights = cell.rng.uniform(3, 5, N_ROWS)
    model = cell.fit(X, y, {"sample_weight": weights}, weight_type="counts", max_order=1)
    assert model._model.size.n_effective == pytest.approx(weights.sum(), rel=0.1)
    assert "read as counts" in model.summary()


def test_max_terms_keeps_the_strongest(cell):
    X = cell.table()
    model = cell.fit(X, cell.draw(1.5 * plain(X) + X.c * X.a), max_terms=2)
    assert set(model.term_importances_) == {("a",), ("b",)}


def test_given_terms_are_all_and_the_only_ones(cell):
    X = cell.table()
    y = cell.draw(plain(X) + 6 * (X.a - 0.5) * (X.c - 0.5))
    model = cell.fit(X, y, terms=[("a", "c"), "a"])
    assert set(model.term_importances_) <= {("a",), ("c",), ("a", "c")}
    twist = cell.slope(model, "c", a=0.8) - cell.slope(model, "c", a=0.2)
    assert twist == pytest.approx(3.6, abs=1.5)


def test_light_rows_count_for_little(cell):
    """Half of the rows have the opposite slope, and a hundredth of the weight."""
    X, is_heavy = cell.table(), cell.rng.random(N_ROWS) < 0.5
    weights = np.where(is_heavy, 1, 0.01) * cell.rng.lognormal(0, 0.5, N_ROWS)
    y = cell.draw(np.where(is_heavy, 2, -2) * (X.b - 0.5))
    model = cell.fit(X, y, {"sample_weight": weights})
    assert cell.slope(model, "b") == pytest.approx(2, abs=2 * cell.tolerance)
    if cell.has_log_link:
        assert weights @ model.predict(X) == pytest.approx(weights @ y, rel=1e-6)


@pytest.mark.parametrize("n_distinct", [500, 3000])
def test_copies_add_no_evidence(cell, n_distinct):
    X, new = cell.table(n_distinct), cell.table()
    y, rows = cell.draw(plain(X)), cell.rng.permutation(12_000) % n_distinct
    copied = cell.fit(X.iloc[rows].reset_index(drop=True), y[rows])
    once = cell.fit(X, y)
    errors = [np.std(cell.predictor(model, new) - plain(new)) for model in (copied, once)]
    assert copied._model.size.n_effective == pytest.approx(n_distinct, rel=0.02)
    assert errors[0] < 1.5 * errors[1]
    assert copied.validation_score_ == pytest.approx(once.validation_score_, abs=0.08)


def test_totals_grow_with_their_exposure(cell):
    X = cell.table()
    exposure = np.exp(2 * X.c + 0.5 * cell.rng.normal(size=N_ROWS) - 1).to_numpy()
    y = cell.draw(plain(X), exposure)
    if cell.family not in ("poisson", "tweedie"):
        with pytest.raises((TypeError, ValueError), match="exposure"):
            cell.fit(X, y, {"exposure": exposure})
        return
    model = cell.fit(X, y, {"exposure": exposure})
    assert cell.slope(model, "c") == pytest.approx(0, abs=cell.tolerance)
    assert cell.slope(model, "b") == pytest.approx(1.5, abs=cell.tolerance)
    assert exposure @ model.predict(X) == pytest.approx(y.sum(), rel=1e-6)


def test_an_offset_is_not_learned_again(cell):
    X = cell.table()
    offset = (2 * X.c + 0.5 * cell.rng.normal(size=N_ROWS) - 1).to_numpy()
    y = cell.draw(plain(X) + offset)
    if cell.n_classes > 2:
        with pytest.raises(ValueError, match="offset needs two classes"):
            cell.fit(X, y, {"offset": offset})
        return
    model = cell.fit(X, y, {"offset": offset})
    assert cell.slope(model, "c", {"offset": 0}) == pytest.approx(0, abs=cell.tolerance)
    assert cell.slope(model, "b", {"offset": 0}) == pytest.approx(1.5, abs=cell.tolerance)
    if cell.has_log_link:
        assert model.predict(X, offset=offset).sum() == pytest.approx(y.sum(), rel=1e-6)


@pytest.mark.parametrize("option", ["monotone", "group_on", "time_on"])
@pytest.mark.parametrize("regime", WITHOUT_SEARCH, indirect=True)
def test_added_rows_count_as_the_first_ones_did(cell, option):
    """The slope of b is 1 in the old rows and 3 in as many new ones, which bring a new shop."""

    def rows(slope, shops, first_group):
        X = cell.table().assign(shop=cell.rng.choice(shops, N_ROWS), id=np.inf)
        X["group"] = first_group + np.arange(N_ROWS) // 60
        levels = 0.3 * cell.rng.normal(size=200)[X.group] * (option == "group_on")
        effects = X.shop.map({"x": -0.5, "y": 0.5, "new": 1})
        return X, cell.draw(np.sin(5 * X.a) + slope * (X.b - 0.5) + effects + levels)

    value = {"monotone": {"b": 1} if cell.n_classes < 3 else None}.get(option, "group")
    model = cell.fit(*rows(1, ["x", "y"], 0), ignore=["id"], max_order=1, **{option: value})
    X, y = rows(3, ["x", "y", "new"], 100)
    model.partial_fit(cell.source(X.assign(y=y)), "y")
    old, new = (cell.curve(model, "b", shop=shop, group=0) for shop in ("x", "new"))
    assert np.polyfit(GRID, old, 1)[0] == pytest.approx(2, abs=0.15 + cell.tolerance)
    assert np.mean(new - old) == pytest.approx(1.5, abs=0.1 + cell.tolerance)
    assert np.diff(old).min() >= 0 or not model.monotone
    shops = model.effect("shop")
    assert shops.share[shops.at == "new"] == pytest.approx(1 / 6, abs=0.03)
    means = model.predict_proba(X[:200])[:, -1] if cell.n_classes else model.predict(X[:200])
    draws = model.predict_draws(X[:200], 50, random_state=0)
    totals = (draws[..., -1] if cell.n_classes == 3 else draws).sum(axis=0)
    assert abs(totals.mean() - means.sum()) < 0.6 * totals.std()


def test_a_search_that_is_ended_early_gives_a_whole_model(cell):
    def stop(_):
        raise StopIteration

    X = cell.table()
    model = cell.fit(X, cell.draw(plain(X)), progress=stop, max_seconds=1e6)
    assert cell.slope(model, "b") == pytest.approx(1.5, abs=2 * cell.tolerance)
    assert "cut short" in model.summary()
