"""The whole law of new observations, row by row and jointly."""

import numpy as np
import pandas as pd
import pytest
from extras import dd
from scipy import stats

import anova_gpu as ag

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
FAMILIES = ["gaussian", "poisson", "gamma", "tweedie"]


def problem(rng, family, n_rows):
    X = rng.random((n_rows, 3))
    f = np.sin(4 * X[:, 0]) + X[:, 1] - 0.8
    if family == "gaussian":
        return X, f + (0.3 + X[:, 1]) * (rng.gamma(3, size=n_rows) - 3) / 2
    if family == "gamma":
        return X, np.exp(f) * rng.gamma(3, 1 / 3, n_rows)
    if family == "poisson":
        return X, rng.poisson(np.exp(f))
    if family == "tweedie":
        return X, rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2))
    chances = np.exp(np.outer(f, np.arange(int(family[0]))))
    return X, np.argmax(np.log(chances) + rng.gumbel(size=chances.shape), axis=1)


def estimator(family, **options):
    if family in FAMILIES:
        return ag.ANOVARegressor(family=family, **options)
    return ag.ANOVAClassifier(**options)


@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_rise_suit_the_family_and_hold_their_shares(rng, family):
    model = estimator(family).fit(*problem(rng, family, 3000))
    X, y = problem(rng, family, 10_000)
    quantiles = model.predict_quantiles(X, LEVELS)
    assert (np.diff(quantiles, axis=1) >= 0).all()
    assert pytest.approx(np.array(model.predict_interval(X, 0.9))) == quantiles[:, [1, 5]].T
    assert np.array_equal(model.predict_quantiles(X, [0.75, 0.05, 0.75]), quantiles[:, [4, 1, 4]])
    below, up_to = (test(y[:, None], quantiles).mean(axis=0) for test in (np.less, np.less_equal))
    assert (below < LEVELS + 0.025).all() and (up_to > LEVELS - 0.025).all()
    assert (family == "poisson") == (not np.any(quantiles % 1))
    assert (family in ("poisson", "tweedie")) == (np.mean(quantiles[:, 1] == 0) > 0.9)


@pytest.mark.parametrize("family", ["gaussian", "tweedie"])
def test_a_portfolios_total_lies_in_its_interval(rng, family):
    """The new rows outnumber the old, so independent draws would be far too narrow."""
    scores = []
    for trial in range(30):
        model = estimator(family, max_order=1).fit(*problem(rng, family, 500))
        X, y = problem(rng, family, 2000)
        totals = model.predict_draws(X, 60, random_state=trial, noise=True).sum(axis=0)
        scores.append((y.sum() - totals.mean()) / totals.std(ddof=1))
    assert np.mean(np.abs(scores) < 1.645) >= 0.77
    assert 0.7 < np.std(scores) < 1.35 and abs(np.mean(scores)) < 0.55


def test_draws_have_the_covariance_of_linear_regression(rng, device):
    x = np.r_[0, 1, rng.random(200)]
    model = ag.ANOVARegressor(bandwidths=(4,), alpha=1e-6, device=device)
    model.fit(x[:, None], x + rng.normal(size=len(x)))
    D = np.cos(np.pi * np.outer(x, range(4)))
    expected = model.noise_std_**2 * D[:5] @ np.linalg.inv(D.T @ D) @ D[:5].T
    draws = model.predict_draws(x[:5, None], 4000, random_state=0)
    assert np.cov(draws) == pytest.approx(expected, abs=0.07 * expected.max())
    assert draws.mean(axis=1) == pytest.approx(model.predict(x[:5, None]), abs=0.02)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "tweedie", "3 classes"])
def test_every_device_draws_the_same(rng, gpu, family):
    X, y = problem(rng, family, 300)
    model = estimator(family, terms=[0, 1], device="cpu").fit(X, y)
    X[:3, 0] = np.nan, 2, -1
    on_host = model.predict_draws(X[:20], 5, random_state=0, noise=True)
    on_card = model.set_params(device=gpu.name).predict_draws(X[:20], 5, random_state=0, noise=True)
    assert on_card == pytest.approx(on_host, rel=1e-6)


def test_batches_share_the_drawn_models_but_not_their_noise(rng, tmp_path):
    X, y = problem(rng, "gaussian", 600)
    X = pd.DataFrame(X, columns=list("abc"))
    model = ag.ANOVARegressor().fit(X, y)
    whole = model.predict_draws(X, 40, random_state=1)
    X.to_parquet(tmp_path / "rows.parquet")
    for source in (dd.from_pandas(X, 3), tmp_path / "rows.parquet"):
        assert model.predict_draws(source, 40, random_state=1) == pytest.approx(whole)
    assert model.predict_draws(X[7:9], 40, random_state=1) == pytest.approx(whole[7:9])
    twice = dd.concat([dd.from_pandas(X, 1)] * 2)
    noise = model.predict_draws(twice, 40, random_state=1, noise=True) - np.vstack([whole, whole])
    assert abs(np.corrcoef(noise.reshape(2, -1))[0, 1]) < 0.03
    assert stats.skew(noise.ravel()) > 0.5
    assert model.predict_draws(X[:0], 3).shape == (0, 3)


def test_beyond_the_range_all_rows_err_together(rng):
    x = rng.random((500, 1))
    model = ag.ANOVARegressor().fit(x, 3 * x[:, 0] + rng.normal(0, 0.1, 500))
    draws = model.predict_draws([[1.2], [1.4]], 400, random_state=0)
    assert draws.std(axis=1) == pytest.approx(model.predict([[1.2], [1.4]], True)[1], rel=0.15)
    assert np.corrcoef(draws)[0, 1] > 0.99


def test_an_exposure_and_an_offset_scale_the_draws(rng):
    X, counts = problem(rng, "poisson", 2000)
    model, years = ag.ANOVARegressor(family="poisson").fit(X, counts), rng.uniform(1, 9, 50)
    draws = model.predict_draws(X[:50], 2000, random_state=0, noise=True, exposure=years, offset=1)
    means = np.e * years * model.predict(X[:50])
    assert not np.any(draws % 1)
    assert draws.mean(axis=1) == pytest.approx(means, rel=0.06)
    quantiles = model.predict_quantiles(X[:50], [0.1, 0.9], exposure=years, offset=1)
    assert pytest.approx(quantiles, abs=2, rel=0.12) == np.quantile(draws, [0.1, 0.9], axis=1).T


def test_mistakes_are_named(rng):
    X, y = problem(rng, "gaussian", 100)
    model = ag.ANOVARegressor().fit(X, y)
    for levels in ([5, 95], [], [0.0]):
        with pytest.raises(ValueError, match="levels"):
            model.predict_quantiles(X, levels)
    for count in (0, 10**8):
        with pytest.raises(ValueError, match="n_draws"):
            model.predict_draws(X, count)
