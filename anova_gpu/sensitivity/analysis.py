"""The sensitivity indices of fitted models, under given laws or under that of some rows."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from anova_gpu.backends import CPU
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import printable
from anova_gpu.boundary.user_types import Distribution
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.predictor_at_rows import terms_at_rows
from anova_gpu.sensitivity.beyond import Beyond, continue_tails
from anova_gpu.sensitivity.dependent import project
from anova_gpu.sensitivity.draws import Draws, changes_at, draw_predictor, omitted_by
from anova_gpu.sensitivity.figures import KINDS, SHAPLEY, TOTAL, Figures
from anova_gpu.sensitivity.independent import variance_sums
from anova_gpu.sensitivity.input_law import InputLaw, Runs
from anova_gpu.sensitivity.inputs import Inputs
from anova_gpu.sensitivity.integrals import independent_variances
from anova_gpu.sensitivity.result import Indices, interval_of
from anova_gpu.sensitivity.run_checks import RunChecks, n_runs_of
from anova_gpu.series.shares import normalised
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

_MOST_UNEXPLAINED = 0.3
_MOST_BEYOND = 0.1  # of the variance
_BEYOND_REACH = 1.25  # a replicate has up to so much of what a straight line would add
_PROFILE_ROWS = 32  # of the other inputs, along which a tail is followed
# Of Student's law for the draws: what the held-out runs are worth, and one more for so many spare.
_LEAST_DF, _RUNS_PER_DF = 10, 25


class _Found(NamedTuple):
    """The indices of one output. Each has an estimate and two ends, along the first axis."""

    of_inputs: np.ndarray  # (3, kinds, inputs)
    of_pairs: dict[Any, np.ndarray]  # as `Indices` takes them
    far_columns: list[int]  # much of whose effect may lie beyond the runs


def analyse(
    models: Sequence[Model],
    runs: Sequence[Runs | None],
    laws: list[Distribution | None] | None,
    inputs: Inputs,
    level: float,
    outputs: Sequence[str] | None,
) -> Indices:
    """Compute the indices of all models. Each comes with its own codes of the same rows."""
    found, unexplained, notes, doubts = list[_Found](), [], list[str](), list[str]()
    checks = RunChecks(models[0], runs[0], laws)
    for model, model_runs in zip(models, runs, strict=True):
        law = InputLaw(model, model_runs, laws)
        of_model = [
            _Analysis(model, predictor, law, inputs).run(level, checks.blind)
            for predictor in model.predictors
        ]
        missed = np.nan if model.r_squared is None else float(np.clip(1 - model.r_squared, 0, 1))
        name = outputs[len(found)] if outputs and len(models) > 1 else None
        found += of_model
        unexplained += [missed] * len(of_model)
        notes += [law.note, *checks.notes]
        if not model.adds_up:
            notes.append(printable(f"the indices are those of {model.link()}"))
        doubts += checks.doubts + _doubts(model, of_model, missed, name)
    for doubt in (doubts := list(dict.fromkeys(doubts))):
        warn(doubt)
    return Indices(
        inputs.names,
        np.array([output.of_inputs for output in found]),
        np.array(unexplained),
        level,
        outputs,
        [*dict.fromkeys(notes), *(f"warning: {doubt}" for doubt in doubts)],
        [output.of_pairs for output in found],
    )


def _doubts(model: Model, found: Sequence[_Found], missed: float, output: str | None) -> list[str]:
    doubts, which = [], "" if output is None else f" of {output!r}"
    if far := sorted({column for output in found for column in output.far_columns}):
        doubts.append(
            f"much of the variance{which} may lie in the tails of "
            f"{listed([model.encoder.names[column] for column in far])}, beyond the runs; the "
            "intervals allow for a straight continuation. Add runs there, or cut the distributions"
        )
    if model.is_faint or (model.adds_up and missed > _MOST_UNEXPLAINED):
        doubts.append(
            f"the surrogate{which} leaves {missed:.0%} unexplained, too much to trust the "
            "indices: they describe only the rest. Unless that is noise, add more runs"
        )
    return doubts


class _Analysis:
    """The analysis of one predictor. Sums are (figures, 1 + draws), the predictor's own first."""

    def __init__(self, model: Model, predictor: Predictor, law: InputLaw, inputs: Inputs) -> None:
        self._model, self._predictor, self._law, self._inputs = model, predictor, law, inputs
        self._rng = np.random.default_rng(0)
        self._draws: Draws = draw_predictor(predictor, self._rng)
        columns = [*law.used, *range(len(inputs.of_column))]
        leading = list(dict.fromkeys(inputs.of_column[column] for column in columns))
        self._figures = Figures.of(
            len(inputs.names), leading, map(inputs.of_term, predictor.spreads)
        )

    def run(self, level: float, blind: Sequence[int]) -> _Found:
        """Compute the indices. `blind` are the columns that the runs do not show."""
        law, figures, has_terms = self._law, self._figures, any(self._predictor.spreads.values())
        by_rows = np.zeros(1)
        if law.rows and has_terms:
            sums, by_rows, nodes = self._over_rows(law.rows)
        if law.points:
            sums, nodes = self._over_points(law.points), law.points
        estimate = sums[:, 0].copy()
        of_inputs = slice(figures.of_pairs.start)
        estimate[of_inputs] = estimate[of_inputs].clip(0)
        estimate = figures.shares(estimate * has_terms).clip(-1, 1)

        totals, whole = estimate[figures.of_kind(TOTAL)], sums[figures.of_kind(SHAPLEY), 0].sum()
        fitted, replicates = sums[:, :1], sums[:, 1:]
        count, tails = replicates.shape[1], self._tails()
        omitted = omitted_by(self._draws, nodes, figures, totals, self._rng, self._spread_ratios())
        errors = (replicates + omitted - fitted) * self._error_scales(count)
        drawn = figures.shares(fitted + errors + self._tail_sums(tails, count)) + by_rows
        reference = figures.shares(fitted)
        ends = np.array(interval_of(estimate, reference[:, 0], drawn, level, law.integration_error))
        if not law.points:  # the pairs' figures are then no shares
            pairs = figures.of_pairs
            reach = np.quantile(np.abs(drawn - reference)[pairs], level, axis=1)
            ends[:, pairs] = estimate[pairs] - reach, estimate[pairs] + reach
        far = [column for column, tail in tails.items() if abs(tail.total) > _MOST_BEYOND * whole]
        return self._lay_out(np.array([estimate, *self._open_blind(ends, blind)]), far)

    def _open_blind(self, ends: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """Let an input that the runs do not show have any share, and take from all others."""
        figures = self._figures
        blind = set(self._inputs.of_term(tuple(columns)))
        has_found_nothing = self._model.is_faint and not self._model.spreads
        if has_found_nothing:
            blind = set(range(figures.n_inputs))
        if blind:
            ends[0] = 0
            ends[
                1, [figures.place(kind, member) for kind in range(len(KINDS)) for member in blind]
            ] = 1
            ends[1, [figures.pair_place(pair) for pair in figures.pairs if blind & set(pair)]] = 1
        return ends

    def _lay_out(self, values: np.ndarray, far: list[int]) -> _Found:
        """Sort the figures. A pair that has none has no term, and is as faint as the faintest."""
        figures = self._figures
        of_inputs, of_pairs = np.split(values, [figures.of_pairs.start], axis=1)
        highest = of_pairs[2, of_pairs[0] == 0].max(initial=0) or of_pairs[2].min(initial=1)
        others = np.array([0, 0, highest]) if self._law.points else np.full(3, np.nan)
        pairs: dict[Any, np.ndarray] = {
            None: others,
            **dict(zip(figures.pairs, of_pairs.T, strict=True)),
        }
        return _Found(of_inputs.reshape(3, len(KINDS), -1), pairs, far)

    def _over_points(self, points: Nodes) -> np.ndarray:
        batch, variables = self._draws.batch, self._predictor.encoder.variables
        variances = independent_variances(batch, variables, points)
        return self._sums_of(variances.items(), batch.coefficients.shape[1])

    def _sums_of(self, variances: Iterable[tuple[Term, np.ndarray]], width: int) -> np.ndarray:
        by_inputs: dict[Term, np.ndarray] = {}
        for columns, variance in variances:
            members = self._inputs.of_term(columns)
            by_inputs[members] = by_inputs.get(members, 0) + variance
        return variance_sums(by_inputs, self._figures, width)

    def _over_rows(self, rows: Runs) -> tuple[np.ndarray, np.ndarray, Nodes]:
        """Give the batch's sums to first order, and how other samples would move the indices."""
        predictor, law, draws, rng = self._predictor, self._law, self._draws, self._rng
        shapley, n_rows = self._figures.of_kind(SHAPLEY), len(rows.codes[0])
        nodes = predictor.encoder.nodes(rows.codes, CPU, predictor.function.terms.variables)
        terms = {
            u: values / draws.unit for u, values in terms_at_rows(predictor, rows.codes).items()
        }
        contributions, functions, order_errors = project(
            terms, law.waves, self._inputs, self._figures, rows.n_effective, rng
        )
        changes, sums = changes_at(draws, nodes), contributions.mean(axis=1, keepdims=True)
        whole = sums[shapley].sum() or 1.0
        influences = (contributions - sums / whole * contributions[shapley].sum(axis=0)) / whole
        if law.points:  # only each column's own law is then taken from the rows
            basis = np.concatenate([waves.basis for waves in law.waves.values()])
            influences = influences @ basis.T / np.sqrt(n_rows)
        by_rows = influences @ rng.standard_normal((influences.shape[1], len(changes)))
        by_rows /= np.sqrt(n_rows * rows.n_effective)
        if not law.points:
            scores = rng.standard_normal(by_rows[shapley].shape)
            by_rows[shapley] += order_errors[:, None] / whole * scores
        moved = sums + 2 * functions @ changes.T / n_rows
        return np.concatenate([sums, moved], axis=1), by_rows, nodes

    def _error_scales(self, count: int) -> np.ndarray:
        """Draw factors that give the errors Student's law, with few degrees of freedom.

        The size of the surrogate's error is itself estimated, and the few runs at the corners
        decide it.
        """
        spare_runs = n_runs_of(self._model, None) - self._draws.freedom
        df = _LEAST_DF + max(spare_runs, 0) / _RUNS_PER_DF
        chances = self._rng.permutation(np.arange(count) + 0.5) / count
        return np.sqrt(df / special.chdtri(df, chances))

    def _spread_ratios(self) -> np.ndarray:
        """Give each input's ratio. For a column in the model, the draws and the tails tell that."""
        ratios = np.ones(self._figures.n_inputs)
        for column, number in enumerate(self._inputs.of_column):
            if column not in self._law.used:
                ratios[number] = max(ratios[number], self._law.spread_ratio(column))
        return ratios

    def _tails(self) -> dict[int, Beyond]:
        features, laws = self._predictor.encoder.features, self._law.laws
        return {
            c: continue_tails(law, features[c].low, features[c].high, partial(self._profiles, c))
            for c in self._law.used
            if (law := laws[c]) is not None and features[c].kind != CATEGORY
        }

    def _profiles(self, column: int, values: np.ndarray) -> np.ndarray:
        predictor = self._predictor
        codes = [
            np.tile(column_codes[:_PROFILE_ROWS], len(values)) for column_codes in self._law.codes
        ]
        codes[column] = np.repeat(values, _PROFILE_ROWS)
        nodes = predictor.encoder.nodes(codes, CPU, predictor.function.terms.variables)
        return predictor.values(None, nodes).reshape(len(values), -1) / self._draws.unit

    def _tail_sums(self, tails: dict[int, Beyond], width: int) -> np.ndarray:
        """Draw what the tails add. Their interactions are shared out as the column's terms are."""
        parts: list[tuple[Term, np.ndarray]] = []
        for column, tail in tails.items():
            amounts = self._rng.uniform(0, _BEYOND_REACH, width)
            sizes = {
                u: spread
                for u, spread in self._predictor.spreads.items()
                if column in u and len(u) > 1
            }
            shares = normalised((np.array([*sizes.values()]) / self._draws.unit) ** 2)
            rest = (tail.total - tail.main) * amounts
            parts.append(((column,), tail.main * amounts))
            parts += [(columns, share * rest) for columns, share in zip(sizes, shares, strict=True)]
        return self._sums_of(parts, width)
