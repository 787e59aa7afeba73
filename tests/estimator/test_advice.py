"""Each message's advice is followed, and must then leave nothing to complain of."""

import warnings

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag

RNG = np.random.default_rng(0)
N_ROWS = 600
X = pd.DataFrame(RNG.random((N_ROWS, 2)), columns=["a", "b"])
X["grade"] = RNG.choice(["low", "mid", "top"], N_ROWS)
Y = (2 + X.a + X.b + 0.1 * RNG.normal(size=N_ROWS)).to_numpy()
YEARS = RNG.uniform(1, 2, N_ROWS)
GRADES = pd.CategoricalDtype(["low", "mid", "top"], ordered=True)
SUBJECTS = np.arange(N_ROWS) // 10
PANEL = X.assign(subject=SUBJECTS, height=RNG.random(60)[SUBJECTS], mass=RNG.random(60)[SUBJECTS])
DAYS = X.assign(day=np.datetime64("2020-01-01") + np.arange(N_ROWS))
CODES = X.assign(shop=RNG.integers(20, size=N_ROWS).astype(str))
WILD = np.append(1e9, Y[1:])

# The advice; what brings it; and the changes that follow it, each of which must do.
CASES = [
    ("use family='poisson' or 'gamma'", {"family": "tweedie", "power": 1}, [{"family": "gamma"}]),
    (
        "use 'gaussian' if it is in the units of y, or 'poisson'",
        {"family": "auto", "offset": X.a},
        [{"family": "gaussian"}, {"family": "poisson"}],
    ),
    (
        "change the family, or divide y by the exposure",
        {"y": Y * YEARS, "exposure": YEARS},
        [{"family": "tweedie"}, {"y": Y, "exposure": None, "sample_weight": YEARS}],
    ),
    ("fit the logarithm of y", {"y": WILD}, [{"y": np.log(Y * 1e9**X.a)}]),
    ("need 3; raise it", {"terms": [("a", "b")], "max_terms": 2}, [{"max_terms": 3}]),
    (
        "give it as an ordered categorical or as plain numbers",
        {"monotone": {"grade": 1}},
        [{"X": X.astype({"grade": GRADES})}, {"X": X.assign(grade=X.grade == "top")}],
    ),
    (
        "leave them out, and give any terms as a list",
        {"family": "gamma", "terms": {("a",): (4,)}},
        [{"terms": ["a"]}],
    ),
    ("give bandwidths to use it", {"alpha": 3}, [{"bandwidths": [4]}]),
    (
        "pass list\\(terms\\)",
        {"terms": ag.Terms.hyperbolic_cross(2, 8, order=2)},
        [{"terms": list(ag.Terms.hyperbolic_cross(2, 8, order=2))}],
    ),
    (
        "convert it, or name it in `categorical`",
        {"X": CODES},
        [{"X": CODES.astype({"shop": int})}, {"categorical": ["shop"]}],
    ),
    (
        "list fewer, or name the column in categorical",
        {"X": X.round(2), "special_values": {"a": np.arange(40) / 100}},
        [{"special_values": {"a": [0]}}, {"special_values": None, "categorical": ["a"]}],
    ),
    (
        "name the column in group_on",
        {"X": PANEL, "y": Y + 0.2 * RNG.normal(size=60)[SUBJECTS]},
        [{"group_on": "subject"}],
    ),
    (
        "name the column in time_on",
        {"X": DAYS, "y": Y + 0.2 * RNG.normal(size=60)[SUBJECTS]},
        [{"time_on": "day"}],
    ),
]


def fit(X=X, y=Y, sample_weight=None, exposure=None, offset=None, **options):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return ag.ANOVARegressor(**options).fit(X, y, sample_weight, exposure, offset)


@pytest.mark.parametrize(("advice", "cause", "cures"), CASES, ids=[case[0] for case in CASES])
def test_advice_works_when_followed(advice, cause, cures):
    with pytest.raises((UserWarning, ValueError), match=advice):
        fit(**cause)
    for cure in cures:
        assert fit(**cause | cure).validation_score_ > 0.3
