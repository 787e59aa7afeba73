"""Generated policies with every kind of column, awkward names, and a few models of them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import anova_gpu as ag

REGION = 'the "region"; --'
REGIONS = ["north", "O'Hara", '=1+"x"', "back\\slash", " pad_x0041_\x01 ", "Zürich\r\n", "(other)"]


def policies(n_rows, seed=0):
    """The table, and a score that is known."""
    rng = np.random.default_rng(seed)
    age, region = rng.uniform(18, 90, n_rows).round(2), rng.integers(0, len(REGIONS), n_rows)
    value, history = rng.lognormal(size=n_rows), rng.integers(0, 30, n_rows).astype(float)
    history[rng.random(n_rows) < 0.1] = -999
    value[rng.random(n_rows) < 0.1] = np.nan
    table = pd.DataFrame(
        {
            "age": age,
            REGION: np.array(REGIONS)[region],
            "value": value,
            "history": history,
            "garage": rng.random(n_rows) < 0.4,
            "class": rng.integers(1, 7, n_rows),
            "idle": np.ones(n_rows),
        }
    )
    score = (
        (age - 50) / 25 * (0.3 + region % 2) + 0.7 * (age < 25) + 0.15 * region - 0.5 * table.garage
    )
    score += np.nan_to_num(0.4 * np.log(value), nan=0.8) + np.where(history < 0, 1, -history / 40)
    return table, (score + 0.4 * (table["class"] % 2) - 0.8).to_numpy()


@cache
def fitted(kind):
    X, score = policies(3000)
    rng = np.random.default_rng(1)
    shared = {"categorical": ["class"], "max_order": 2, "max_terms": 8}
    if kind == "gaussian":
        return ag.ANOVARegressor(**shared).fit(X, score + 0.4 * rng.normal(size=len(X)))
    if kind == "poisson":
        X = X.assign(years=rng.uniform(1, 3, len(X)), known=rng.normal(size=len(X)) / 3)
        y = rng.poisson(np.exp(score + X["known"]) * X["years"])
        model = ag.ANOVARegressor(family="poisson", **shared)
        return model.fit(X, y, exposure="years", offset="known")
    if kind == "binary":
        y = np.where(rng.random(len(X)) < expit(2 * score), "won't pay", "pays")
        return ag.ANOVAClassifier(**shared).fit(X, y)
    y = np.digitize(score + 0.5 * rng.normal(size=len(X)), [-0.3, 0.7]) * 10
    return ag.ANOVAClassifier(**shared).fit(X[:1500], y[:1500])


def with_known(X):
    return X.assign(known=np.cos(np.arange(len(X))), years=2.0)


@cache
def card_of(kind):
    """Tests must not change it."""
    return fitted(kind).scorecard(with_known(policies(3000)[0]))


def awkward_rows(card):
    """On and beside every edge, far outside, with gaps and with new labels."""
    X = with_known(policies(400, seed=5)[0]).astype({"garage": float, "class": float})
    parts = [X]
    for table in card.tables.values():
        for name, edges in table.edges.items():
            values = [*edges, *np.nextafter(edges, -np.inf), -999, -1e300, 1e300, np.nan]
            parts.append(X[: len(values)].assign(**{name: values}))
    parts += [X[:20].assign(**{REGION: own}) for own in ("new", "NORTH", "north ", None)]
    parts += [X[:20].assign(**{"class": own}) for own in (9.0, np.nan)]
    return pd.concat(parts, ignore_index=True)


KINDS = ["gaussian", "poisson", "binary", "classes"]
