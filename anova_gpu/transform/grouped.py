"""The public face of the transform: checked input, column vectors, SciPy's operator protocol."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from anova_gpu.backends import CPU, Array, choose_backend, device_for, home_of, move, portable
from anova_gpu.boundary.arguments import one_of
from anova_gpu.boundary.user_types import (
    ArrayInput,
)
from anova_gpu.boundary.warning import warn
from anova_gpu.series.bases import Basis
from anova_gpu.series.frequencies import check_frequencies, frequency_table
from anova_gpu.series.terms import Term, Terms, check_terms
from anova_gpu.transform.algebra import LazyMatrix
from anova_gpu.transform.arrays import vector_batch
from anova_gpu.transform.nodes import Nodes, place_nodes
from anova_gpu.transform.operator import DEFAULT_ACCURACY, Operator, check_accuracy
from anova_gpu.transform.planner import METHODS
from anova_gpu.transform.real_form import join_parts, split_parts

_SMALL_WORK = 2e7  # rows times coefficients: a product then takes the CPU about a millisecond


def device_for_terms(device: str, X: Any, terms: Any, repeats: int = 1) -> str:
    """`X` is in memory, and neither it nor the terms have been checked."""
    shape = getattr(X, "shape", (len(X),) if isinstance(X, list | tuple) else ())
    n_rows = shape[0] if shape else 0
    return device_for(device, X, n_rows * getattr(terms, "size", 0) * repeats < _SMALL_WORK)


def checked_operator(
    nodes: Nodes, terms: Terms, method: str, accuracy: float = DEFAULT_ACCURACY
) -> Operator:
    check_frequencies(check_terms(terms, len(nodes.bases)), nodes.bases)
    accuracy = check_accuracy(accuracy)
    if one_of("method", method, METHODS) == "nufft" and (problem := nodes.backend.nufft_problem):
        warn(f"using direct sums, because {problem}", RuntimeWarning)
    return Operator(nodes, terms, method, accuracy)


def apply_to_columns(operator: Operator, product: str, columns: Any) -> Array:
    """The "forward", "adjoint" or "normal" product with a user's vector or matrix."""
    backend, dtype = operator.backend, operator.dtype

    def apply(batch: Array) -> Array:
        batch = batch.astype(dtype, copy=False)
        if product == "forward":
            return operator.forward(batch)
        sums = operator.pull_back(batch) if product == "normal" else operator.pull_back(None, batch)
        return sums.astype(dtype, copy=False)

    with backend.activate():
        if product == "adjoint":
            batch, is_vector = vector_batch("y", columns, len(operator.nodes), "row of X", backend)
        else:
            batch, is_vector = vector_batch(
                "c", columns, operator.terms.size, "coefficient", backend
            )
        if batch.dtype.kind == "c" and not operator.is_complex:
            result = join_parts(apply(split_parts(batch, backend.xp)))
        else:
            result = apply(batch)
        return result[0] if is_vector else result.T


class GroupedTransform(LazyMatrix):
    """The matrix F of all basis functions of `terms` at the rows of `X`. It is never stored.

    `F @ c` evaluates, `F.H @ y` applies the adjoint, and `F.normal(c)` does both in one pass.
    Each takes a vector or a matrix of columns, and returns the kind of array that it was given.

    It is a `LinearOperator` for the solvers of SciPy and CuPy. `F.T`, `F.conj()`, `2 * F`, `F + G`
    and `F.H @ F` are operators too, and cost nothing until they meet a vector. `G` may be another
    library's operator or sparse matrix.

    Args:
        X: Nodes, (rows, variables): in [0, 1] for "cos" and "cheb", period 1 for "exp", any
            number for "normal".
        terms: The terms and their bandwidths.
        basis: "cos", "cheb", "exp" or "normal", or one of these per variable.
        method: "direct"; "grid" or "nufft", for every term up to order 3; or "auto", the cheapest
            per term.
        device: "auto", "cpu", "cuda" or "cuda:N".
        dtype: float32 or float64. By default float32 only if `X` is.
        accuracy: The relative error allowed to gridding and the NUFFT;
            raised to what `dtype` can reach.

    Attributes:
        shape: (rows, coefficients).
        dtype: Of the products: complex if any basis is "exp".

    Examples:
        >>> F = ag.GroupedTransform(np.full((100, 3), 0.25), ag.Terms.up_to(3, (6, 4)))
        >>> F.shape, (F @ np.ones(43)).shape, (F.H @ np.ones(100)).shape
        ((100, 43), (100,), (43,))
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    def __init__(
        self,
        X: ArrayInput,
        terms: Terms,
        basis: Basis = "cos",
        method: str = "auto",
        device: str = "auto",
        *,
        dtype: DTypeLike | None = None,
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        nodes = place_nodes(X, basis, device_for_terms(device, X, terms), dtype)
        self._adopt(checked_operator(nodes, terms, method, accuracy))

    def _adopt(self, operator: Operator) -> None:
        super().__init__(operator.dtype, (len(operator.nodes), operator.size))
        self._operator = operator

    @property
    def terms(self) -> Terms:
        """As given."""
        return self._operator.terms

    @property
    def device(self) -> str:
        """Where the products run: "cpu" or "cuda:N"."""
        return self._operator.backend.name

    @property
    def methods(self) -> dict[Term, str]:
        """The engine that serves each term: "direct", "grid" or "nufft"."""
        plan = self._operator.plan
        engines = dict.fromkeys(plan.direct, "direct") | dict.fromkeys(plan.gridding.terms, "grid")
        return {term: engines.get(term, "nufft") for term in self.terms}

    @property
    def frequencies(self) -> np.ndarray:
        """Each column's frequency in each variable: whole numbers, (coefficients, variables)."""
        return frequency_table(self.terms, self._operator.nodes.bases)

    def normal(self, coefficients: ArrayInput) -> Array:
        """`F.H @ (F @ c)`, with the basis tabulated once for both products.

        Args:
            coefficients: (terms.size,), or a matrix of such columns.

        Returns:
            An array of the same shape.

        Examples:
            >>> np.allclose(F.normal(np.ones(43)), F.H @ (F @ np.ones(43)))
            True
        """
        return self._apply("normal", coefficients)

    def __repr__(self) -> str:
        return f"<GroupedTransform {self.shape[0]} x {self.shape[1]}, {self.dtype}, {self.device}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the engines, which are made again. A pickle must open with no GPU."""
        operator, nodes = self._operator, self._operator.nodes
        return {
            "angles": move(nodes.angles, CPU),
            "bases": nodes.bases,
            "device": portable(self.device),
            "settings": (operator.terms, operator.method, operator.accuracy),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_operator" in state:  # as earlier releases wrote it
            self._adopt(state["_operator"])
            return
        backend = choose_backend(state["device"])
        with backend.activate():
            nodes = Nodes(backend, backend.asarray(state["angles"]), state["bases"])
            self._adopt(Operator(nodes, *state["settings"]))

    def __copy__(self) -> "GroupedTransform":
        """Stay on the device, and share the nodes, which never change."""
        twin, operator = type(self).__new__(type(self)), self._operator
        twin.__dict__.update(self.__dict__, _operator=operator.recipe()(operator.nodes))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "GroupedTransform":
        return self.__copy__()

    def _times(self, columns: Any) -> Array:
        return self._apply("forward", columns)

    def _adjoint_times(self, columns: Any) -> Array:
        return self._apply("adjoint", columns)

    def _gram(self) -> LazyMatrix:
        return _Normal(self)

    def _apply(self, product: str, columns: Any) -> Array:
        return move(apply_to_columns(self._operator, product, columns), home_of(columns))


class _Normal(LazyMatrix):
    """F^H F, in one pass."""

    def __init__(self, transform: GroupedTransform) -> None:
        super().__init__(transform.dtype, (transform.shape[1],) * 2)
        self._transform = transform

    def _times(self, columns: Any) -> Array:
        return self._transform.normal(columns)

    _adjoint_times = _times
