"""A sample as the nodes of a model."""

from typing import NamedTuple

from anova_gpu.backends import Backend
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.sample import Sample
from anova_gpu.transform.nodes import Nodes


class Design(NamedTuple):
    """Rows, and where the column maps put them."""

    sample: Sample
    encoder: Encoder
    nodes: Nodes

    @classmethod
    def of(cls, sample: Sample, encoder: Encoder, backend: Backend) -> "Design":
        return cls(sample, encoder, encoder.nodes(encoder.codes(sample.table), backend))
