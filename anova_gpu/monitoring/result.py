"""`Drift`."""

import json
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import whole_number
from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.locations import FilePath, locate
from anova_gpu.boundary.text import unique_names
from anova_gpu.monitoring.findings import Findings
from anova_gpu.monitoring.telling import as_json, page_parts, summary_lines
from anova_gpu.report.markup import document, fragment

ENDINGS = (".html", ".htm", ".json")


class Drift:
    """How new rows differ from reference rows; `anova_gpu.drift` makes it.

    It shows itself in a notebook. Keys are the columns' names, or their positions if they have
    none. Among three or more classes, shifts and ratios are arrays with an entry for each.

    Attributes:
        shift: By column, its part in `score_shift`, the largest first. Any offset's part has the
            key "offset".
        psi: By column, the population stability index.
        gaps: By column, their shares in the reference and in the new rows.
        out_of_range: By column, the share of new rows beyond the reference's range, or with a
            label that is new both to it and to the model.
        new_labels: By column, up to 20 of those labels, the commonest first.
        score_shift: The change of the mean score, on the scale on which the terms add up.
        score_psi: The score's index; among several classes the largest.
        actual_over_expected: The targets' total over the predictions', in the new rows; None
            without targets.
        alarms: A line for the score and for each column in use, dates aside, whose index is above
            `max_psi` and beyond chance.

    Examples:
        >>> X, y = ag.datasets.friedman1(2000, seed=0)
        >>> model = ag.ANOVARegressor(terms=[3, 4]).fit(X[:1000], y[:1000])
        >>> drift = ag.drift(model, X[:1000], X[1000:])
        >>> drift.alarms
        []
    """

    __module__ = "anova_gpu"

    def __init__(self, findings: Findings, max_psi: float) -> None:
        self._findings, self._max_psi = findings, max_psi
        subject = findings.subject
        keys: dict[str, Any] = {
            name: name if subject.encoder.is_named else place
            for place, name in enumerate(subject.names)
        }
        columns = {keys[column.name]: column for column in findings.columns}
        shifts = {key: column.shift for key, column in columns.items()}
        nothing = np.zeros(findings.mean_scores.shape[1])
        shifts |= {key: nothing for key in keys.values() if key not in shifts}
        if findings.offset_shift is not None:
            shifts[unique_names([*subject.names, "offset"])[-1]] = findings.offset_shift
        self.shift = {key: _plain(values) for key, values in shifts.items()}
        self.psi = {key: column.stability.psi for key, column in columns.items()}
        self.gaps = {key: column.gaps for key, column in columns.items()}
        self.out_of_range = {key: column.outside for key, column in columns.items()}
        self.new_labels = {key: column.new_labels for key, column in columns.items()}
        self.score_shift = _plain(findings.mean_scores[1] - findings.mean_scores[0])
        self.score_psi = findings.score.psi
        outcome = findings.outcomes[1]
        self.actual_over_expected = None if outcome is None else _plain(outcome.ratio)
        self.alarms = findings.alarms(self._max_psi)

    def summary(self, top: int = 12) -> str:
        """The alarms, the score, any targets, and the columns that have shifted the score most.

        Args:
            top: How many columns to list.

        Returns:
            Text to print.

        Examples:
            >>> "stable" in drift.summary()
            True
        """
        top = whole_number("top", top, 1)
        return "\n".join(summary_lines(self._findings, self._max_psi, top))

    def to_json(self) -> str:
        """All figures, for a tracker.

        Returns:
            The text of one JSON object.

        Examples:
            >>> import json
            >>> json.loads(drift.to_json())["rows"]
            {'reference': 1000, 'new': 1000}
        """
        return json.dumps(as_json(self._findings, self._max_psi), indent=2)

    def save(self, path: FilePath) -> None:
        """Write one file, atomically.

        Args:
            path: It ends in ".html" for a page with no scripts, or in ".json".

        Examples:
            >>> drift.save("drift.html")
        """
        if (ending := (place := locate(path)).suffix.lower()) not in ENDINGS:
            raise ValueError(f"cannot save drift as {place}; end its name in .html or .json")
        is_json = ending == ".json"
        text = self.to_json() + "\n" if is_json else document("Drift", self._repr_html_())
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _repr_html_(self) -> str:
        return fragment(page_parts(self._findings, self._max_psi))

    def __repr__(self) -> str:
        return f"<drift with {len(self.alarms)} alarm(s); summary() tells of it>"


def _plain(values: np.ndarray) -> Any:
    return values.copy() if len(values) > 1 else float(values[0])
