"""What the operators keep between calls for one set of terms.

An operator's arguments can only be tensors, numbers and text. So the terms go in as their whole
description, with which a compiled or exported graph needs nothing else.
"""

import json
from functools import cached_property, lru_cache

from anova_gpu.series.bases import Basis, per_variable
from anova_gpu.series.frequencies import check_frequencies
from anova_gpu.series.term_text import terms_from_text, terms_to_text
from anova_gpu.series.terms import Terms, check_terms
from anova_gpu.transform.gradient import Gradient
from anova_gpu.transform.operator import check_accuracy
from anova_gpu.transform.reusable import ReusableOperator

_REMEMBERED = 64  # a network has fewer layers of this kind


class Series:
    def __init__(self, description: str, dimension: int) -> None:
        settings, _, terms = description.partition("\n")
        basis, self._accuracy = json.loads(settings)
        self.terms = check_terms(terms_from_text(terms), dimension)
        self.bases = per_variable(basis, dimension)
        check_frequencies(self.terms, self.bases)
        self.operator = ReusableOperator(self.terms, self._accuracy)

    @cached_property
    def gradient(self) -> Gradient:
        return Gradient(self.terms, self.bases, self._accuracy)


@lru_cache(_REMEMBERED)
def describe(terms: Terms, basis: Basis, accuracy: float) -> str:
    return f"{json.dumps([basis, check_accuracy(accuracy)])}\n{terms_to_text(terms)}"


@lru_cache(_REMEMBERED)
def series_of(description: str, dimension: int) -> Series:
    return Series(description, dimension)
