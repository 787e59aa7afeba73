"""Each family's mode, of a core and of a model beyond it, against a general optimiser.

The losses are written out here, from SciPy's laws and the textbook deviances.
"""

from functools import partial

import numpy as np
import pytest
from scipy import optimize, special, stats

import anova_gpu as ag
from anova_gpu.backends import CPU
from anova_gpu.bayes.mode import Stop, posterior_mode
from anova_gpu.boundary.progress import SILENT
from anova_gpu.families.target import prepare_classification, prepare_regression
from anova_gpu.families.tweedie import NegativeBinomial
from anova_gpu.fit.automatic import prepare_fit, search_terms
from anova_gpu.fit.fringe.placing import place_on_rows
from anova_gpu.fit.job import FitRequest, start_job
from anova_gpu.fit.journal import Journal
from anova_gpu.partitions.sources import open_rows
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
    prepare = partial(
        prepare_regression, family=kind.replace("overdispersed", "poisson"), power=1.5
    )
    if "classes" in kind:
        prepare = partial(prepare_classification, class_weight=None)
    source = open_rows(X, y, rng.uniform(0.5, 2, N_ROWS))
    parameters = ag.ANOVARegressor(device="cpu").get_params()
    job = start_job(FitRequest(*prepare(source), parameters, CPU, SILENT))
    return job, search_terms(prepare_fit(job), Journal(None)).current.models[-1]


def dense_objective(kind, model, matrices, variances, dispersion):
    """As a function of u, the coefficients over their prior's spreads; and those spreads."""
    sample = model.design.sample
    roots, weights = list(map(np.sqrt, variances)), model.weights_of(sample)
    ends = np.cumsum(list(map(len, roots)))[:-1]

    def objective(u):
        pairs = zip(matrices, roots, np.split(u, ends), strict=True)
        f = np.array([(root * own) @ matrix for matrix, root, own in pairs])
        return weights @ LOSSES[kind](sample.y, f, model.family) / dispersion + u @ u / 2

    return objective, np.concatenate(roots)


def excess(objective, u):
    """Over the least value that a general optimiser finds."""
    return objective(u) - optimize.minimize(objective, u, method="L-BFGS-B").fun


def dispersion_of(model):
    return model.regressions[0].fit.posterior.noise * model.regressions[0].problem.mean_information


@pytest.fixture(scope="module", params=LOSSES)
def case(request):
    job, model = searched_model(request.param)
    assert isinstance(model.family, NegativeBinomial) == (request.param == "overdispersed")
    return request.param, job, model


def test_a_core_ends_at_the_mode(case):
    kind, _, model = case
    fits = [own.fit for own in model.regressions]
    matrices = [fit.core.engine.block(0, N_ROWS) for fit in fits]
    variances = [fit.posterior.noise * fit.posterior.scale**2 for fit in fits]
    objective, spreads = dense_objective(kind, model, matrices, variances, dispersion_of(model))
    u = np.concatenate([fit.coefficients for fit in fits]) / spreads
    assert excess(objective, u) < 1e-3 * model.effective_df
    assert objective(0 * u) > objective(u) + 30


def beyond_the_core(case):
    """States at 0, with any fringe; and the dense form of their objective."""
    kind, job, model = case
    _, refinement = place_on_rows(job, [model], [])
    grown = refinement.extend(refinement.start())
    states = tuple(own.with_solution(0 * own.vectors.coefficients) for own in grown)
    vectors, nodes = [own.vectors for own in states], model.design.nodes
    matrices = [DirectEngine(nodes, own.terms, own.columns).block(0, N_ROWS) for own in vectors]
    variances = [own.variances for own in vectors]
    return (
        refinement,
        states,
        *dense_objective(kind, model, matrices, variances, dispersion_of(model)),
    )


def test_a_solve_leaves_little_of_the_models_own_sampling_error(case):
    refinement, states, objective, spreads = beyond_the_core(case)
    u = np.concatenate([own.vectors.coefficients for own in refinement.solve(states)]) / spreads
    assert excess(objective, u) < 0.1 * refinement.model.effective_df


def test_the_objective_and_its_mode_without_a_preconditioner(case, rng):
    refinement, states, expected, spreads = beyond_the_core(case)
    objective = refinement.objective(states)
    to_u = objective.scale / spreads
    z, step = 0.1 * rng.normal(size=(2, len(spreads))) / to_u
    (value, gradient), (at_zero, _) = map(objective.value_and_gradient, (z, 0 * z))
    assert value - at_zero == pytest.approx(expected(z * to_u) - expected(0 * z), rel=1e-4)
    ahead, behind = (expected((z + own * step) * to_u) for own in (1e-5, -1e-5))
    assert gradient @ step == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)
    mode, report = posterior_mode(objective, 0 * z, [np.copy] * len(states), Stop(1e-7, 5000))
    assert report.converged and excess(expected, mode * to_u) < 1e-3
