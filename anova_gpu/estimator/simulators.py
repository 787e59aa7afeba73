"""`analyze`: from the runs of a simulator, or any table, to sensitivity indices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from anova_gpu.boundary.arguments import chance
from anova_gpu.boundary.user_types import ColumnKey, Distributions, RowValues, TableInput
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.families.target import prepare_regression
from anova_gpu.features.columns import NUMBER
from anova_gpu.features.frames import as_rows
from anova_gpu.features.scan import Scan
from anova_gpu.fit.assembly import assemble
from anova_gpu.fit.job import FitRequest, scan_targets, start_job
from anova_gpu.fit.shared_search import SharedSearch
from anova_gpu.model.fitted import Model
from anova_gpu.partitions.outputs import Outputs
from anova_gpu.sensitivity.analysis import analyse
from anova_gpu.sensitivity.input_law import sample_runs
from anova_gpu.sensitivity.inputs import check_inputs, check_laws, even_knots
from anova_gpu.sensitivity.result import Indices

MAX_OUTPUTS = 500  # each has a surrogate of its own in memory


def analyze(
    X: TableInput,
    y: RowValues,
    distributions: Distributions | None = None,
    groups: Mapping[str, Sequence[ColumnKey]] | None = None,
    level: float = 0.9,
    *,
    sample_weight: RowValues | None = None,
    device: str = "auto",
) -> Indices:
    """Fit a surrogate to any sample of runs, and give its sensitivity indices with intervals.

    Args:
        X: The inputs, as `ANOVARegressor` takes them.
        y: (rows,), or (rows, outputs); or the name of a column of `X`, or a list of such.
        distributions: Frozen `scipy.stats` laws, in a list or by column; the inputs are then
            independent, and None among them stands for that column's own law in the rows.
            Without them, the law is that of the rows, dependence included.
        groups: Columns that act as one input, as in `{"size": ["floor", "cellar"]}`.
        level: Of the intervals.
        sample_weight: Values, or a column's name. They weigh the fit, and the law of the rows.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        The first-order, total and Shapley indices of the inputs, and those of their pairs.

    Examples:
        >>> from scipy import stats
        >>> X = np.random.default_rng(0).random((100, 3))
        >>> result = ag.analyze(X, 2 * X[:, 0] + X[:, 1], [stats.uniform()] * 3)
        >>> result.total.round(2).tolist()
        [0.8, 0.2, 0.0]
    """
    level, outputs = chance("level", level), Outputs.of(as_rows(X), y, sample_weight)
    if not (count := len(outputs.targets)):
        raise ValueError("y has no columns; pass at least one output")
    if count > MAX_OUTPUTS:
        raise ValueError(
            f"y has {count:,} outputs, and the limit is {MAX_OUTPUTS}; analyse them in parts, or "
            "their principal components"
        )
    fitter = _Fitter(outputs, distributions, groups)
    surrogates = [fitter.surrogate(number, device) for number in range(count)]
    models, columns = (
        [surrogate._model for surrogate in surrogates],
        surrogates[0]._model.encoder.names,
    )
    laws = None if distributions is None else check_laws(distributions, columns)
    by_labels, runs = {}, []
    for surrogate, model in zip(surrogates, models, strict=True):
        labels = tuple(feature.labels for feature in model.encoder.features)
        if labels not in by_labels:  # as a rule, all outputs share one reading
            source = surrogate._open(outputs.X, None, sample_weight)
            by_labels[labels] = sample_runs(model.encoder, source)
        runs.append(by_labels[labels])
    return analyse(models, runs, laws, check_inputs(groups, columns), level, outputs.names)


class _Fitter:
    """The outputs' surrogates, from one scan of the rows and as few searches as will do."""

    def __init__(
        self,
        outputs: Outputs,
        distributions: Distributions | None,
        groups: Mapping[str, Sequence[ColumnKey]] | None,
    ) -> None:
        self._outputs, self._distributions, self._groups = outputs, distributions, groups
        self._scans: list[Scan] = []
        self._search = SharedSearch()

    def surrogate(self, number: int, device: str) -> ANOVARegressor:
        outputs, target = self._outputs, self._outputs.targets[number]
        prepare = partial(prepare_regression, family="gaussian", power=0)
        return ANOVARegressor(device=device)._fit(
            outputs.rows_for(target), target, outputs.weights, prepare, partial(self._model, number)
        )

    def _model(self, number: int, request: FitRequest) -> Model:
        job = start_job(request, partial(self._scan, number) if self._outputs.names else None)
        plan = job.plan.for_simulators()
        job = replace(job, knots=self._knots(job.scan), plan=plan, is_surrogate=True)
        return assemble(job, self._search(job))

    def _scan(self, number: int, request: FitRequest, seed: int) -> Scan:
        if not self._scans:
            source = self._outputs.together().watched(request.progress)
            self._scans = scan_targets(request._replace(source=source), seed)
        return self._scans[number]

    def _knots(self, scan: Scan) -> dict[int, tuple[float, ...]]:
        """Find the knots that the laws ask for, and check the arguments against the columns."""
        distributions, titles = self._distributions, scan.table.titles
        check_inputs(self._groups, titles)
        laws = [] if distributions is None else check_laws(distributions, titles)
        found = {
            index: even_knots(law, *scan.ranges[index].tolist())
            for index, law in enumerate(laws)
            if scan.table.columns[index].kind == NUMBER
        }
        return {index: knots for index, knots in found.items() if knots}
