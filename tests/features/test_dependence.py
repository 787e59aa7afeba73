import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer

import anova_gpu as ag
from anova_gpu.features.dependence import find_groups


@pytest.mark.parametrize(
    ("derive", "group"),
    [
        (lambda X: X[0], (0, 5)),
        (lambda X: (X[0] - 0.5) ** 2, (0, 5)),
        (lambda X: X[0] + X[1] + X[3], (0, 1, 3, 5)),
        (lambda X: np.exp(4 * X[0]) * X[1], (0, 1, 5)),
        (lambda X: (X[0] - 0.5) * (X[2] - 0.5), (0, 2, 5)),
        (lambda X: X[4] % 3, (4, 5)),
    ],
)
def test_any_dependence_is_found(rng, derive, group):
    X = [*rng.random((4, 1500)), rng.integers(0, 20, 1500) * 1.0]
    assert find_groups([*X, derive(X)], [False] * 4 + [True, False], range(6)) == (group,)


@given(st.integers(0, 1000), st.integers(8, 300), st.integers(2, 40))
@settings(max_examples=10)
def test_independent_columns_form_no_group(seed, n_rows, n_columns):
    X = np.random.default_rng(seed).lognormal(size=(n_columns, n_rows))
    assert find_groups(list(X), [False] * n_columns, range(n_columns)) == ()


def test_a_copy_in_a_wide_table(rng):
    X = list(rng.random((400, 200)))
    assert find_groups([*X, X[7]], [False] * 401, [7]) == ((7, 400),)


def test_a_copy_leaves_the_importance_of_its_group(rng, tmp_path):
    X = rng.random((1000, 2))
    y = 1.25 * X[:, 0] + X[:, 1] + 2 * np.prod(X - 0.5, axis=1) + 0.05 * rng.normal(size=1000)
    alone = ag.ANOVARegressor().fit(X, y)
    ag.ANOVARegressor().fit(np.c_[X, X[:, 0]], y).save(tmp_path / "model")
    twins = ag.load(tmp_path / "model")
    assert (alone.groups_, twins.groups_) == ([], [(0, 2)])
    assert twins.feature_importances_[1] == pytest.approx(alone.feature_importances_[1], abs=0.005)
    assert "'x0', 'x2'" in twins.summary()


def chain(rng, likeness, count):
    X = rng.normal(size=(count, 2000))
    for j in range(1, count):
        X[j] = likeness * X[j - 1] + np.sqrt(1 - likeness**2) * X[j]
    return X


def test_a_chain_of_neighbours_is_no_group(rng):
    assert find_groups(list(chain(rng, 0.85, 10)), [False] * 10, range(10)) == ()
    X = chain(rng, 0.99, 100)
    groups = find_groups(list(X), [False] * 100, range(100))
    assert groups and min(np.corrcoef(X[list(group)]).min() for group in groups) > 0.6


@pytest.mark.parametrize(("noise", "groups"), [(0.1, []), (3, [(0, 1)])])
def test_like_columns_are_a_group_only_where_the_noise_hides_their_shares(rng, noise, groups):
    X = chain(rng, 0.94, 2).T
    y = X.sum(axis=1) + noise * rng.normal(size=2000)
    assert ag.ANOVARegressor(max_order=1).fit(X, y).groups_ == groups


def test_a_special_code_that_columns_share_makes_no_group(rng):
    X = rng.integers(0, 30, (1000, 3)).astype(float)
    X[:700] = -9
    model = ag.ANOVARegressor(max_order=1).fit(X, X.sum(axis=1) + 9 * rng.normal(size=1000))
    assert model.groups_ == []


def test_the_measurements_of_a_tumour_fall_into_size_and_others():
    groups = find_groups(list(load_breast_cancer().data[:, :10].T), [False] * 10, range(10))
    assert (0, 2, 3) in groups  # radius, perimeter and area
