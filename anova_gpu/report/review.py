"""What the reports on a model and on a scorecard have in common."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from anova_gpu.model.sampling import SampledRows
from anova_gpu.report.along import Along
from anova_gpu.report.assessment import Quality
from anova_gpu.report.fit_quality import quality_sections
from anova_gpu.report.markup import bullets, heading, paragraph, sentences, signature
from anova_gpu.report.subjects import Subject


@dataclass(frozen=True)
class Review:
    subject: Subject
    target: str
    about: str
    rows: SampledRows  # they show where the data lie
    quality: Quality | None
    provenance: str  # of the rows that the quality is measured on
    notes: Sequence[str]

    def parts(self) -> Iterator[str]:
        raise NotImplementedError

    def _framed(self, title: str, findings: Iterable[str], *own: Iterable[str]) -> Iterator[str]:
        """Put the sections that all reports have around its `own`."""
        yield heading(title, 1)
        yield paragraph(self.about, is_quiet=True)
        yield sentences(findings)
        if self.notes:
            yield heading("Notes and warnings about the data")
            yield bullets(self.notes)
        yield from quality_sections(self.subject, self.quality, self.provenance, self._measure)
        for sections in own:
            yield from sections
        yield signature()

    @cached_property
    def _along(self) -> Along:
        return Along.of(self.subject, self.rows, self.quality, self._measure)

    @property
    def _measure(self) -> str:
        return f"{self.target} per exposure" if self.subject.exposure else self.target
