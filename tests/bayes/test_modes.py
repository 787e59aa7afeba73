"""Each family's mode, of a core and of a model beyond it, against a general optimiser.

The losses are written out here, from SciPy's laws and the textbook deviances.
"""

import numpy as np
import pytest
from scipy import optimize, special, stats

import anova_gpu as ag
from anova_gpu.families.tweedie import NegativeBinomial
from anova_gpu.training.automatic import searched, setting_of
from anova_gpu.training.completion import _on_all_rows
from anova_gpu.training.job import start_job
from anova_gpu.training.resuming import Journal
from anova_gpu.transform.direct import DirectEngine

N_ROWS = 500


def class_loss(y, f, family):
    scores = family.unit * f if len(f) > 1 else [0 * f[0], family.unit * f[0]]
    logs = special.log_softmax(scores + np.log(family.shares)[:, None], axis=0)
    return -logs[y.astype(int), np.arange(len(y))]


def count_loss(y, f, family):
    if isinstance(family, NegativeBinomial):
        size = 1 / family.overdispersion
        return (y + size) * np.log(size + np.exp(f[0])) - y * f[0]
    return np.exp(f[0]) - y * f[0]


LOSSES = {
    "gaussian": lambda y, f, _: -stats.norm.logpdf(y, f[0]),
    "poisson": count_loss,
    "overdispersed": count_loss,
    "gamma": lambda y, f, _: -stats.expon.logpdf(y, scale=np.exp(f[0])),
    "tweedie": lambda y, f, _: 2 * y * np.exp(-f[0] / 2) + 2 * np.exp(f[0] / 2),
    "two classes": class_loss,
    "three classes": class_loss,
}


def searched_model(kind):
    rng = np.random.default_rng(0)
    X = rng.random((N_ROWS, 2))
    f = 2 * np.abs(X[:, 0] - 0.4) + np.sin(4 * X[:, 1])
    y = {
        "gaussian": f + 0.2 * rng.normal(size=N_ROWS),
        "poisson": rng.poisson(np.exp(f)),
        "overdispersed": rng.poisson(np.exp(2 * f) * rng.exponential(size=N_ROWS)),
        "gamma": rng.gamma(4, np.exp(f)),
        "tweedie": rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2)),
        "two classes": 3 * f + rng.logistic(size=N_ROWS) > 3,
        "three classes": np.searchsorted([2, 4], 3 * f + rng.logistic(size=N_ROWS)),
    }[kind]
    family = kind.replace("overdispersed", "poisson")
    estimator = ag.ANOVAClassifier() if "classes" in kind else ag.ANOVARegressor(family=family)
    found = []

    def stop_after_the_search(request):
        job = start_job(request)
        found.extend([job, searched(setting_of(job), Journal(None)).current.models[-1]])
        raise StopIteration

    with pytest.MonkeyPatch.context() as patch, pytest.raises(StopIteration):
        fit = type(estimator)._fit
        patch.setattr(type(estimator), "_fit", lambda *a, **k: fit(*a, stop_after_the_search, **k))
        estimator.set_params(device="cpu").fit(X, y, sample_weight=rng.uniform(0.5, 2, N_ROWS))
    return found


def excess(kind, model, matrices, coefficients, variances, dispersion):
    """Of the objective at these coefficients over its least value, and of that at 0."""
    sample = model.design.sample
    roots, weights = list(map(np.sqrt, variances)), model.weights_of(sample)
    ends = np.cumsum(list(map(len, roots)))[:-1]

    def objective(u):
        pairs = zip(matrices, roots, np.split(u, ends), strict=True)
        f = np.array([(root * own) @ matrix for matrix, root, own in pairs])
        return weights @ LOSSES[kind](sample.y, f, model.family) / dispersion + u @ u / 2

    ours = np.concatenate(coefficients) / np.concatenate(roots)
    least = optimize.minimize(objective, ours, method="L-BFGS-B", options={"maxfun": 10**5}).fun
    return objective(ours) - least, objective(0 * ours) - least


@pytest.mark.parametrize("kind", LOSSES)
def test_the_solves_end_at_the_mode(kind):
    job, model = searched_model(kind)
    assert isinstance(model.family, NegativeBinomial) == (kind == "overdispersed")
    fits = [own.fit for own in model.regressions]
    noises = [np.exp(fit.posterior.log_noise) for fit in fits]
    dispersion = noises[0] * model.regressions[0].problem.mean_information
    left, at_zero = excess(
        kind,
        model,
        [fit.core.engine.block(0, N_ROWS) for fit in fits],
        [fit.coefficients for fit in fits],
        [noise * fit.posterior.scale**2 for noise, fit in zip(noises, fits, strict=True)],
        dispersion,
    )
    assert left < 1e-3 * model.effective_df and at_zero > 30

    # From 0, and with any fringe. It may leave a tenth of the model's own sampling error.
    refinement = _on_all_rows(job, model, stage=0)
    blank = [own.solved(0 * own.vectors.coefficients) for own in refinement.extended()]
    vectors = [own.vectors for own in refinement.solved(tuple(blank))]
    nodes = model.design.nodes
    left, _ = excess(
        kind,
        model,
        [DirectEngine(nodes, own.terms, own.columns).block(0, N_ROWS) for own in vectors],
        [own.coefficients for own in vectors],
        [own.variances for own in vectors],
        dispersion,
    )
    assert left < 0.1 * model.effective_df
