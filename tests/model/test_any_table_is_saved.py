"""For any table that `fit` takes, the file and the pickle open and give the same answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import anova_gpu as ag

COLUMNS = {
    "numbers": lambda rng, n: rng.normal(size=n),
    "huge": lambda rng, n: rng.normal(size=n) * 1e300,
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-300,
    "next floats": lambda rng, n: 1 + rng.integers(0, 3, n) * 2.0**-52,
    "constant": lambda rng, n: np.ones(n),
    "codes": lambda rng, n: rng.choice([-999, 1, 2, 3], n),
    "flags": lambda rng, n: rng.random(n) < 0.3,
    "remarks": lambda rng, n: [f'note "{i}"\n' for i in range(n)],
    "one label": lambda rng, n: ["x"] * n,
    "labels": lambda rng, n: [f"ü{k}" for k in rng.zipf(1.5, n)],
    "ordered": lambda rng, n: pd.Categorical(rng.integers(0, 3, n), [3, 2, 1, 0], ordered=True),
    "dates": lambda rng, n: pd.to_datetime(rng.integers(0, 10**9, n), unit="s"),
    "one day": lambda rng, n: pd.to_datetime([0] * n, utc=True).tz_convert("Asia/Tokyo"),
    "durations": lambda rng, n: pd.to_timedelta(rng.integers(0, 99, n), "m"),
}
MODELS = {
    "gaussian": ag.ANOVARegressor,
    "plain": lambda: ag.ANOVARegressor(bandwidths=(3,)),
    "poisson": lambda: ag.ANOVARegressor(family="poisson"),
    "classes": ag.ANOVAClassifier,
}


def answers(model, X):
    if isinstance(model, ag.ANOVAClassifier):
        return np.column_stack([model.predict_proba(X), model.predict(X)])
    return np.array([*model.predict(X, True), *model.predict_interval(X)])


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(COLUMNS)), st.sampled_from([0, 0.05, 0.9, 1])),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([3, 12, 70]),
    st.sampled_from(list(MODELS)),
    st.integers(0, 2**31),
)
def test_the_file_and_the_pickle_give_the_same_answers(tmp_path, columns, n_rows, kind, seed):
    rng, X = np.random.default_rng(seed), pd.DataFrame()
    for number, (name, missing_share) in enumerate(columns):
        X[f"c{number}"] = pd.Series(COLUMNS[name](rng, n_rows)).mask(
            rng.random(n_rows) < missing_share
        )
    y = np.where(X.c0.isna(), 2, X.c0.factorize()[0] % 2)
    y[:2] = 0, 1
    model = MODELS[kind]().fit(X, y)
    model.save(tmp_path / "model")
    rows = pd.concat([X, X.shift()])
    for copy in (ag.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert np.isfinite(answers(copy, rows)).all()
        assert np.array_equal(answers(copy, rows), answers(model, rows))
        assert copy.summary() == model.summary()


def test_a_pickle_from_a_gpu_predicts_without_one():
    X, y = ag.datasets.friedman2(50, seed=0)
    model = ag.ANOVARegressor(device="cpu").fit(X, y)
    expected = model.predict(X)
    copy = pickle.loads(pickle.dumps(model.set_params(device="cuda:7")))
    assert copy.predict(X) == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(ag.ANOVARegressor(device="cuda:7"))).device == "cuda:7"
