"""Gradients, against differences of the model's own predictions and against true gradients."""

import numpy as np
import pandas as pd
import pytest
from dense import matrix
from extras import given, st
from mixed_table import mixed_table
from policies import KINDS, REGION, fitted, policies, with_known

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.model.evaluation import Evaluator
from anova_gpu.series.derivatives import cosine_slopes, wave_slopes
from anova_gpu.transform.nodes import place_nodes
from bench.problems.simulators import SIMULATORS
from bench.quality.sensitivity import gradient_error


def response(model, X):
    if isinstance(model, ag.ANOVARegressor):
        return model.predict(X)
    return model.predict_proba(X)[:, 1] if len(model.classes_) == 2 else model.predict_proba(X)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_slope_of_the_prediction_through_maps_links_and_averages(kind):
    model, X = fitted(kind), with_known(policies(200, seed=3)[0])
    X["age"] += 0.001  # off the knots
    X.loc[:3, REGION], X.loc[4:6, "history"], X.loc[7, "age"] = "new", np.nan, 500
    gradient = np.asarray(model.gradient(X))
    for name in ("age", "value"):
        above, below = (response(model, X.assign(**{name: X[name] + h})) for h in (1e-6, -1e-6))
        wanted = (above - below) / 2e-6
        wanted[X[name].isna()] = np.nan
        np.testing.assert_allclose(
            gradient[:, X.columns.get_loc(name)], wanted, atol=1e-6, rtol=1e-5
        )
    assert np.isnan(gradient[:, [1, 5]]).all() and not gradient[:, 6].any()


def test_cycles_and_dates_on_every_device(device):
    X, y, _ = mixed_table(400)
    model = ag.ANOVARegressor(periodic={"hour": 24}, max_order=2, device="cpu").fit(X, y)
    new = X[:40].assign(day=X.day[:40] + pd.Timedelta(hours=5))
    gradient = model.set_params(device=device).gradient(new)
    for name, step, size in (("hour", 1e-4, 1e-4), ("day", pd.Timedelta(seconds=60), 60)):
        above, below = (model.predict(new.assign(**{name: new[name] + h})) for h in (step, -step))
        wanted = (above - below) / (2 * size)
        np.testing.assert_allclose(gradient[name], wanted, atol=1e-5 * np.abs(wanted).max())


def test_it_is_the_simulators_gradient_up_to_the_ends_of_the_range():
    assert gradient_error(SIMULATORS["OTL circuit"], seed=100) < 0.01
    X = np.linspace(1, 2, 60)[:, None]
    model = ag.ANOVARegressor().fit(X, X[:, 0] ** 2)
    np.testing.assert_allclose(model.gradient(X), 2 * X, rtol=0.01)


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=9), st.floats(0, 3))
def test_the_derivatives_of_waves(coefficients, t):
    c, k = np.array(coefficients), np.arange(1, len(coefficients) + 1)
    constant, waves = cosine_slopes(c)
    found = np.sin(t) * (constant + np.sqrt(2) * waves @ np.cos(k[:-1] * t))
    assert found == pytest.approx(-np.sqrt(2) * (c * k) @ np.sin(k * t), abs=1e-10)

    def series(c, t):
        places = np.arange(len(c))
        return c @ np.cos((places // 2 + 1) * t - places % 2 * np.pi / 2)

    assert series(wave_slopes(c), t) == pytest.approx(series(c, t + 1e-20j).imag * 1e20, abs=1e-10)


def test_series_of_all_engines_are_summed_together(rng, device):
    """One is wide enough for a grid; the others share variables, at different bandwidths."""
    backend, bases = choose_backend(device), ("cos",) * 3
    X = rng.random((3000, 3))
    every = [ag.Terms({(0,): 9, (1, 2): (3, 5)}), ag.Terms({(0, 1): 100}), ag.Terms({(1,): 7})]
    series = [(terms, rng.normal(size=terms.size)) for terms in every]
    with backend.activate():
        nodes = place_nodes(X, "cos", device)
        found = Evaluator.several([Evaluator(u, c, bases, {}) for u, c in series], nodes)
        for values, (terms, coefficients) in zip(found, series, strict=True):
            expected = matrix(X[:50], terms, "cos") @ coefficients
            assert backend.to_host(values)[:50] == pytest.approx(expected, abs=1e-6)


def test_one_wave_for_each_column_has_the_slope_of_its_cosine(rng):
    """Its derivative over the sine is a constant, and needs no table of waves."""
    X = np.vstack([rng.random((200, 2)), [[0, 0], [1, 1]]])
    model = ag.ANOVARegressor(bandwidths=[2], alpha=1e-9).fit(X, np.cos(np.pi * X) @ [1, 3])
    inner = X[:200]
    assert model.gradient(inner) == pytest.approx(-np.pi * np.sin(np.pi * inner) * [1, 3], abs=1e-6)
