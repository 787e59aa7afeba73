import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.bayes import evidence
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.posterior import posterior_at
from anova_gpu.search import working_problem


@pytest.mark.parametrize("log_noise", [-20.0, 0.0])
def test_the_noise_is_found_from_a_start_that_is_far_off(monkeypatch, log_noise):
    rng = np.random.default_rng(0)
    X = rng.random((300, 2))
    y = np.sin(4 * X[:, 0]) + 0.3 * rng.normal(size=300)
    calls = []
    monkeypatch.setattr(
        working_problem,
        "learn_priors",
        lambda *arguments, **keywords: (
            calls.append(arguments) or evidence.learn_priors(*arguments, **keywords)
        ),
    )
    ag.ANOVARegressor(max_order=1, device="cpu").fit(X, y)
    core, _, _, variables, *_ = calls[0]

    fit = evidence.learn_priors(core, {}, log_noise, variables, 50)

    # With the constant alone, the noise is the variance of the standardised target.
    assert np.exp(fit.posterior.log_noise) == pytest.approx(
        float(core.target_sums[1]) / core.n_rows, rel=0.1
    )


def test_a_core_that_float32_cannot_hold_is_fitted_in_float64(monkeypatch, plan):
    """Wide priors on nearly dependent waves would let the evidence grow by fitting the rounding."""
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(6000, 1)) + 0.05 * rng.lognormal(size=(6000, 4))
    y = np.sin(12 * (X[:, 0] - X[:, 1])) + np.abs(X[:, 2] - X[:, 3]) + 0.05 * rng.normal(size=6000)
    fits = []

    def learn(core, *arguments, **keywords):
        fits.append(core.precision)
        fits[-1] = evidence.learn_priors(core, *arguments, **keywords)
        return fits[-1]

    monkeypatch.setattr(working_problem, "learn_priors", learn)
    plan(core_size=700, fringe=False)
    ag.ANOVARegressor(max_order=2, device="cpu").fit(X, y)
    assert any(fit is np.float32 for fit in fits)  # it was given up
    for fit in (fit for fit in fits if fit is not np.float32):
        core, posterior = fit.core, fit.posterior
        exact = Core(core.nodes, core.y, core.weights, core.indices)
        expected = posterior_at(exact, posterior.scale, posterior.log_noise).evidence
        assert posterior.evidence == pytest.approx(expected, abs=10)
