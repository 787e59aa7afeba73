"""F as the rest of the package uses it: unchecked, on the device, on batches of row vectors."""

from collections.abc import Callable, Collection
from functools import cached_property, partial

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.backends.protocol import Sums
from anova_gpu.boundary.arguments import real_number
from anova_gpu.series.terms import Term, Terms, positions, subset
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.gridded import GridEngine
from anova_gpu.transform.joined import JoinedSums
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.nufft import NufftEngine
from anova_gpu.transform.planner import Plan, plan_terms

DEFAULT_ACCURACY = 3e-10


def check_accuracy(accuracy: float) -> float:
    return real_number("accuracy", accuracy, 1e-16, 0.1)


class Operator:
    """Inputs are complex exactly if F is. Engines are built when first needed."""

    def __init__(
        self,
        nodes: Nodes,
        terms: Terms,
        method: str = "auto",
        accuracy: float = DEFAULT_ACCURACY,
        columns: np.ndarray | None = None,
        plan: Plan | None = None,
    ) -> None:
        """With `columns`, for a real F only, the matrix is F[:, columns]."""
        self.nodes, self.terms, self.backend = nodes, terms, nodes.backend
        self.method, self.accuracy = method, accuracy
        self.columns, self.size = columns, terms.size if columns is None else len(columns)
        self.is_complex = "exp" in nodes.bases
        self.dtype = np.result_type(
            nodes.precision, np.complex64 if self.is_complex else np.float32
        )
        self.plan = plan or plan_terms(nodes, terms, method, accuracy, columns)

    @property
    def is_direct(self) -> bool:
        return len(self.plan.direct) == len(self.terms)

    def forward(self, coefficients: Array) -> Array:
        """F c."""
        return self._sums.forward(coefficients)

    def pull_back(
        self, coefficients: Array | None, values: Array | None = None, weights: Array | None = None
    ) -> Array:
        """F^H (w (F c + v)) in double precision; one pass if one engine serves all terms."""
        return self._sums.pull_back(coefficients, values, weights)

    def recipe(self) -> Callable[[Nodes], "Operator"]:
        """Makes the same operator at other nodes; it can be pickled."""
        return partial(
            Operator,
            terms=self.terms,
            method=self.method,
            accuracy=self.accuracy,
            columns=self.columns,
        )

    def exact(self) -> "Operator":
        """The same F by direct sums in double precision, whose engine also gives dense blocks."""
        if self.is_direct and self.nodes.precision == np.float64:
            return self
        return Operator(self.nodes.astype(np.float64), self.terms, "direct", columns=self.columns)

    @cached_property
    def direct(self) -> DirectEngine:
        """For all terms, whatever the plan."""
        return DirectEngine(self.nodes, self.terms, self.columns)

    @cached_property
    def _sums(self) -> Sums:
        if self.is_direct:
            return self.direct
        nodes, plan, parts = self.nodes, self.plan, list[tuple[np.ndarray, Sums]]()
        # The first engine takes the constant. The others have a column for it too, and ignore it.
        if plan.direct or not plan.gridding.terms:
            terms, places, own = self._share(plan.direct)
            parts.append((places, DirectEngine(nodes, terms, own)))
        if plan.gridding.terms:
            terms, places, own = self._share(plan.gridding.terms)
            parts.append((places, GridEngine(nodes, terms, plan.gridding, own, not parts)))
        if plan.nufft:
            terms, places, _ = self._share([u for h, own in plan.nufft.items() for u in (h, *own)])
            parts.append((places, NufftEngine(nodes, terms, plan.nufft, self.accuracy)))
        return JoinedSums(parts, self.size, self.backend)

    def _share(self, served: Collection[Term]) -> tuple[Terms, np.ndarray, np.ndarray | None]:
        return share_of(self.terms, self.columns, served)


def share_of(
    whole: Terms, columns: np.ndarray | None, served: Collection[Term]
) -> tuple[Terms, np.ndarray, np.ndarray | None]:
    """An engine's terms, the places of its columns among the whole's, and its own `columns`."""
    terms = subset(whole, served)
    places = positions(terms, whole)
    if columns is None:
        return terms, places, None
    numbers = np.full(whole.size, -1)
    numbers[places] = np.arange(len(places))
    own = numbers[columns]
    return terms, np.flatnonzero(own >= 0), own[own >= 0]
