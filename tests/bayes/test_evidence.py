import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.bayes import evidence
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
