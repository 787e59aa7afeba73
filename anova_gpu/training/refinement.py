"""From the cores that the searches have chosen to the model of all rows.

If the searches have seen them all, their decays are extended and the model is solved once.
Otherwise rounds follow, which learn from a pass over all rows and then solve the grown model.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.losses.families import dispersion_of
from anova_gpu.selection.team import Team
from anova_gpu.solvers.lbfgs import lbfgs
from anova_gpu.solvers.problem import ConvergenceWarning, SolverReport
from anova_gpu.training.all_rows import AllRows, Predictors, together
from anova_gpu.training.growth import Grower, Growth
from anova_gpu.training.job import Job
from anova_gpu.transform.operator import Operator

States = tuple[Growth, ...]  # by predictor

_ITERATIONS, _LAST_ITERATIONS, _REFINEMENTS = 5, 200, 3
# A solve ends when a pass would gain less than this share of the noise variance per row, or than
# this share of the model's own sampling error; but half a noise variance is always little.
_NOISE_SHARE, _SAMPLING_SHARE, _LEAST_GAIN = 5e-4, 0.1, 0.5


class Refinement:
    def __init__(self, job: Job, team: Team, rows: AllRows) -> None:
        self._job, self._team, self._rows = job, team, rows
        self._growers = [
            Grower(job, search, rows, worth)
            for search, worth in zip(team.searches, worths_of_rows(job, team), strict=True)
        ]

    def start(self, has_seen_all: bool) -> States:
        return tuple(grower.start(has_seen_all) for grower in self._growers)

    def advance(self, states: States) -> States:
        return self._learned(states) if all(s.is_solved for s in states) else self._solved(states)

    def _learned(self, states: States) -> States:
        self._job.progress.stage(f"learning from all rows, round {states[0].n_rounds + 1}")
        states = self._with_dispersion(states)
        model = self._predictors(states)
        return tuple(
            state if state.is_last else grower.learned(state, model, number)
            for number, (grower, state) in enumerate(zip(self._growers, states, strict=True))
        )

    def _solved(self, states: States) -> States:
        both = zip(self._growers, states, strict=True)
        is_final = all(
            state.is_last and not grower.is_dear(state.spectra) for grower, state in both
        )
        worth = sum(grower.worth for grower in self._growers)
        freedom = sum(state.freedom for state in states)
        enough = max(_LEAST_GAIN, min(_NOISE_SHARE * worth, _SAMPLING_SHARE * freedom))
        solve = self._by_least_squares if self._team.loss.is_quadratic else self._by_descent
        solutions, report = solve(states, enough, _LAST_ITERATIONS if is_final else _ITERATIONS)
        if is_final and not report.converged:
            message = f"the final solve ended early ({report}); lower max_coefficients"
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
        return tuple(s.solved(own) for s, own in zip(states, solutions, strict=True))

    def _by_least_squares(
        self, states: States, enough: float, max_iterations: int
    ) -> tuple[list[np.ndarray], SolverReport]:
        """Steps in float32 are repeated from the true residual, until that leaves nothing to do."""
        (state,), (grower,) = states, self._growers
        for repeat in range(_REFINEMENTS if self._rows.refines and state.is_last else 1):
            solver, rows = (
                grower.solver(state),
                self._rows.as_rows(grower.recipe(state, for_steps=True)),
            )
            monitor = self._job.monitor(solver.operator, state.n_rounds, repeat)
            pulls = partial(self._pulls, grower, state)
            coefficients, report = solver.solve(rows, enough, max_iterations, monitor, pulls)
            if not (report.iterations and report.converged):
                break
            state = state.solved(coefficients)
        return [coefficients], report

    def _pulls(self, grower: Grower, state: Growth) -> np.ndarray:
        if state.pulls is not None:
            return state.pulls
        rows = self._rows.as_rows(grower.recipe(state))
        start = rows.backend.asarray(-state.vectors.coefficients[None])
        return rows.backend.to_host(rows.pull_back(start, with_targets=True))[0]

    def _by_descent(
        self, states: States, enough: float, max_iterations: int
    ) -> tuple[list[np.ndarray], SolverReport]:
        """On the loss itself, in the solvers' own variables z, and for all predictors at once."""
        backend, progress, model = self._job.backend, self._job.progress, self._predictors(states)
        solvers = [grower.solver(s) for grower, s in zip(self._growers, states, strict=True)]
        sizes = [len(solver.scale) for solver in solvers]
        places = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        scale = np.concatenate([solver.scale for solver in solvers])
        noises = np.repeat([state.noise for state in states], sizes)
        dispersion = states[0].noise * model.usual_curvatures[0]

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            progress.advance()
            at = replace(model, coefficients=[(z * scale)[own] for own in places])
            value, pulls = self._rows.loss_sums(at)
            gradient = z / noises - scale * np.concatenate(pulls) / dispersion
            return value / dispersion + float(np.sum(z * z / noises)) / 2, gradient

        def precondition(gradient: np.ndarray) -> np.ndarray:
            both = zip(solvers, places, strict=True)
            parts = [solver.eliminate(backend.asarray(gradient[None, at])) for solver, at in both]
            return noises * np.concatenate([backend.to_host(part)[0] for part in parts])

        progress.stage("solving by l-bfgs", unit="iteration")
        start = np.concatenate(model.coefficients) / scale
        z, report = lbfgs(evaluate, start, precondition, enough, max_iterations)
        return [(z * scale)[own] for own in places], report

    def _predictors(self, states: States) -> Predictors:
        both = zip(self._growers, states, strict=True)
        return Predictors(
            self._team.loss,
            together([grower.recipe(state) for grower, state in both]),
            [state.vectors.coefficients for state in states],
            [search.usual_curvature for search in self._team.searches],
        )

    def _with_dispersion(self, states: States) -> States:
        """From the sample, which has rows enough for one number."""
        team, backend = self._team, self._job.backend
        if team.loss.is_quadratic or not team.loss.has_dispersion or not states[0].n_rounds:
            return states
        (state,), (grower,), sample = states, self._growers, team.ground.sample
        slopes = team.loss.slopes(sample.y, backend.to_host(values_at_sample(team, states)), np)
        freedom = state.freedom * sample.weights.sum() / grower.worth
        pulls, curvatures = (own[0] * sample.weights for own in slopes[1:])
        dispersion = dispersion_of(pulls, curvatures, sample.repeats, freedom)
        return (replace(state, noise=dispersion / team.searches[0].usual_curvature),)


def values_at_sample(team: Team, states: Sequence[Growth]) -> Array:
    nodes, values = team.ground.nodes, []
    for vectors in (state.vectors for state in states):
        operator = Operator(nodes, vectors.terms, columns=vectors.columns)
        values.append(operator.forward(nodes.backend.asarray(vectors.coefficients[None])))
    return nodes.backend.xp.concatenate(values)


def worths_of_rows(job: Job, team: Team) -> list[float]:
    """For each predictor, the number of the sample's usual rows that all rows are worth."""
    sample, loss = team.ground.sample, team.loss
    n_sampled = team.searches[0].fit.core.n_rows
    if job.scan.is_whole:
        return [n_sampled] * loss.n_predictors
    worth = job.scan.total_weight * sample.weight_unit
    if loss.is_quadratic:
        return [worth]
    nodes, (own_loss, standing) = team.ground.nodes, loss.within(sample.y, sample.weights)
    values = np.array([nodes.backend.to_host(search.values_at(nodes)) for search in team.searches])
    everywhere, here = (own.slopes(sample.y, values, np).curvatures for own in (loss, own_loss))
    gains = (everywhere @ standing + 1e-300) / (here @ sample.weights + 1e-300)
    return [max(n_sampled, worth * gain) for gain in gains.tolist()]
