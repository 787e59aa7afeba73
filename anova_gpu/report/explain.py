"""`explain`."""

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.locations import FilePath
from anova_gpu.boundary.user_types import RowValues, TableInput
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.features.classes import numbered
from anova_gpu.features.exposure import over_exposure
from anova_gpu.model.sampling import SampledRows, sample_rows
from anova_gpu.partitions.sources import Source
from anova_gpu.report.assessment import assess, data_warnings
from anova_gpu.report.card_page import CardPage
from anova_gpu.report.markup import document, fragment
from anova_gpu.report.page import Page
from anova_gpu.report.review import Review
from anova_gpu.report.subjects import CardSubject, Subject, subject_of
from anova_gpu.scorecard.card import Scorecard

_MOST_ROWS = 100_000
_UNKNOWN_CLASS = -1


class Report:
    """One HTML page with no scripts. It shows itself in a notebook."""

    def __init__(self, page: Review) -> None:
        self._title, self._body = f"{page.target}: anova-gpu report", fragment(page.parts())

    def save(self, path: FilePath) -> None:
        """Write the page as one file, atomically."""
        with replacing(path) as temporary:
            temporary.write_text(document(self._title, self._body), encoding="utf-8")

    def _repr_html_(self) -> str:
        return self._body

    def __repr__(self) -> str:
        return f"<{self._title}; save(path) writes it>"


def explain(
    model: ANOVAEstimator | Scorecard,
    X: TableInput,
    y: RowValues | None = None,
    *,
    sample_weight: RowValues | None = None,
    exposure: RowValues | None = None,
    offset: RowValues | None = None,
) -> Report:
    """The report on a fitted model: its ranking, every main effect, and the leading interactions.

    Args:
        model: A fitted regressor or classifier; or a scorecard, whose tables are then shown.
        X: Anything that `predict` takes; up to 100,000 of its rows are drawn at random.
        y: Values, or a column's name. With it, the report also tells how the model does on these
            rows, so pass ones that it has not seen.
        sample_weight: As in the model's `score`.
        exposure: Likewise.
        offset: Likewise.

    Returns:
        A page that shows itself in a notebook. Its `save(path)` writes one HTML file.

    Examples:
        >>> X, y = ag.datasets.friedman3(600, seed=0)
        >>> model = ag.ANOVARegressor(max_order=1).fit(X[:400], y[:400])
        >>> ag.explain(model, X[400:], y[400:]).save("report.html")
    """
    subject = subject_of(model)
    import_extra("matplotlib", "plots")
    source = subject.open(X, y, sample_weight, exposure, offset)
    rows, notes = _known_rows(subject, source, has_target=y is not None)

    quality = None if y is None else assess(subject, rows)
    count = len(rows.y)
    about = f"{count:,} rows" + f", drawn from {source.n_rows:,}" * (count < source.n_rows)
    provenance = "No target was given, so the model is not tested here."
    if quality:
        provenance = (
            f"On the {count:,} rows given. If the model has seen them, these figures flatter it."
        )
    shown = _target_name(subject, y), about, rows, quality, provenance, notes
    if isinstance(subject, CardSubject):
        return Report(CardPage(subject, *shown))
    assert isinstance(model, ANOVAEstimator)
    notes += data_warnings(subject.model, rows, quality)
    return Report(Page(subject, *shown, model.get_params()))


def report_rows(subject: Subject, source: Source, *, has_target: bool = True) -> SampledRows:
    """With any exposure, the target becomes a rate, and the weights count the exposure."""
    if has_target:
        source = source._replace(chunks=over_exposure(source.chunks))
    rows = subject.with_checked_offsets(sample_rows(subject.encoder, source, _MOST_ROWS))
    return rows if has_target else rows._replace(weights=rows.weights * rows.exposure)


def _known_rows(
    subject: Subject, source: Source, has_target: bool
) -> tuple[SampledRows, list[str]]:
    """And a note on any that are left out."""
    if has_target and subject.classes is not None:
        source = source._replace(chunks=numbered(source.chunks, subject.classes, _UNKNOWN_CLASS))
    rows = report_rows(subject, source, has_target=has_target)
    if not len(rows.y):
        raise ValueError("sample_weight is zero for all rows; give some a weight")
    if subject.classes is None or not (is_unknown := rows.y == _UNKNOWN_CLASS).any():
        return rows, []
    if is_unknown.all():
        raise ValueError(
            f"y holds none of the classes {listed(subject.classes.tolist())}; correct it"
        )
    note = f"{np.sum(is_unknown):,} row(s) are left out, as the model does not know their class"
    return rows.take(~is_unknown), [note]


def _target_name(subject: Subject, y: RowValues | None) -> str:
    name = y if isinstance(y, str) else getattr(y, "name", None)
    if isinstance(name, str) and name and not hasattr(y, "chunks"):  # Dask names arrays by a hash
        return name
    return subject.origin.target if subject.origin else "y"
