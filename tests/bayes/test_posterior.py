"""The Gaussian posterior of a core, against the dense formulas of a Gaussian process."""

import math
from dataclasses import replace
from typing import NamedTuple

import dense
import numpy as np
import pytest
from extras import given, st
from scipy import stats

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.posterior import posterior_at
from anova_gpu.bayes.prior import new_term
from anova_gpu.search.pruning import find_needless_terms
from anova_gpu.transform.nodes import place_nodes

TERMS = ag.Terms({(0,): 5, (1,): 4, (2,): 3, (0, 1): 3})
INDICES = {u: np.argwhere(np.ones(np.subtract(TERMS[u], 1))) for u in TERMS}
N_ROWS = 40


class Problem(NamedTuple):
    """y = F c + e, where c has the `variances`, and e the variance noise / weights."""

    X: np.ndarray
    F: np.ndarray
    y: np.ndarray
    weights: np.ndarray  # they sum to the number of rows
    variances: np.ndarray
    noise: float

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        X, weights = rng.random((N_ROWS, 3)), rng.lognormal(0, 0.5, N_ROWS)
        X[:, 2] = np.clip(X[:, 1] + 0.03 * rng.normal(size=N_ROWS), 0, 1)  # a stand-in
        y = np.cos(3 * X[:, 0]) + 0.5 * X[:, 1] + 0.3 * rng.normal(size=N_ROWS)
        variances, noise = rng.lognormal(-3, 1.5, TERMS.size), rng.lognormal(-2, 0.5)
        return cls(X, dense.matrix(X, TERMS), y, weights / weights.mean(), variances, noise)

    def core(self, device="cpu"):
        nodes = place_nodes(self.X, "cos", device)
        return Core(nodes, *map(nodes.backend.asarray, (self.y, self.weights)), INDICES)

    def posterior(self, core):
        return posterior_at(core, np.sqrt(self.variances / self.noise), math.log(self.noise))

    def covariance_of_y(self):
        return self.F * self.variances @ self.F.T + np.diag(self.noise / self.weights)

    def log_likelihood(self):
        """Without what depends on the weights alone."""
        constant = (np.log(self.weights).sum() - N_ROWS * math.log(2 * math.pi)) / 2
        return stats.multivariate_normal(cov=self.covariance_of_y()).logpdf(self.y) - constant

    def without(self, terms):
        variances = self.variances.copy()
        for term in terms:
            variances[TERMS.slice(term)] = 0
        return self._replace(variances=variances)


@pytest.mark.parametrize("seed", range(3))
def test_the_mode_the_evidence_and_the_covariance(device, seed):
    problem, backend = Problem.drawn(seed), choose_backend(device)
    with backend.activate():
        posterior = problem.posterior(problem.core(device))
    prior_times_F = problem.variances[:, None] * problem.F.T
    gain = prior_times_F @ np.linalg.inv(problem.covariance_of_y())
    assert posterior.scale * posterior.z == pytest.approx(gain @ problem.y)
    assert posterior.evidence == pytest.approx(problem.log_likelihood())
    root = np.linalg.inv(np.tril(backend.to_host(posterior.factor))) * posterior.scale
    expected = np.diag(problem.variances) - gain @ prior_times_F.T
    assert dense.relative_error(problem.noise * root.T @ root, expected) < 1e-10


@given(st.integers(0, 1000))
def test_leverages_give_the_errors_of_refits_without_each_row(seed):
    problem = Problem.drawn(seed)
    _, F, y, weights, variances, noise = problem
    posterior = problem.posterior(core := problem.core())
    residuals = y - F @ (posterior.scale * posterior.z)
    refits = (
        dense.ridge(F, y, noise, weights * kept, 1 / variances) for kept in 1 - np.eye(N_ROWS)
    )
    expected = [y[row] - F[row] @ c for row, c in enumerate(refits)]
    assert residuals / (
        1 - posterior.leverages(core, core.nodes, weights, N_ROWS)
    ) == pytest.approx(expected)


@given(st.integers(0, 1000), st.floats(-0.5, 3))
def test_pruning_drops_in_turn_what_costs_less_evidence_than_its_price(seed, price):
    problem = Problem.drawn(seed)
    priors = {term: replace(new_term(term, 0), indices=own) for term, own in INDICES.items()}
    order = [(0, 1), (2,), (1,), (0,)]
    degrees = {term: 1.0 + number for number, term in enumerate(order)}
    fit = Fit(core := problem.core(), priors, problem.posterior(core), 0.0, degrees)
    expected = []
    for term in order:
        before, after = (problem.without(own) for own in (expected, [*expected, term]))
        if before.log_likelihood() - after.log_likelihood() < price:
            expected.append(term)
    assert find_needless_terms(fit, dict.fromkeys(order, price)) == expected
