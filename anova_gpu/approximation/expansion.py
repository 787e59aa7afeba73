"""The fitted function and what its coefficients say about it."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.approximation import expansion_file
from anova_gpu.backends import CPU, Array, check_device, home_of, move, portable
from anova_gpu.boundary.arguments import real_number, whole_number
from anova_gpu.boundary.files import damage_reported
from anova_gpu.boundary.locations import FileOrPath, HeldFile
from anova_gpu.boundary.text import ranked_table
from anova_gpu.boundary.user_types import (
    ArrayInput,
    TableInput,
)
from anova_gpu.partitions.sources import is_out_of_core, map_blocks
from anova_gpu.series.bases import Basis, per_variable
from anova_gpu.series.frequencies import check_frequencies, frequency_table, mirror_places
from anova_gpu.series.shares import (
    attribute_ranking,
    normalised,
    shapley_effects,
    superposition_dimension,
    term_variances,
    total_indices,
)
from anova_gpu.series.terms import Term, Terms, check_terms, subset
from anova_gpu.solvers.problem import SolverReport
from anova_gpu.transform.arrays import node_matrix, vector_batch
from anova_gpu.transform.gradient import Gradient
from anova_gpu.transform.grouped import apply_to_columns, device_for_terms
from anova_gpu.transform.nodes import Nodes, place_nodes
from anova_gpu.transform.operator import DEFAULT_ACCURACY, Operator, check_accuracy


class Expansion:
    """A sum of ANOVA terms, each a series in an orthonormal basis. `approximate` fits one.

    Variances and indices are those of independent inputs under the basis's own measure: uniform,
    the arcsine law for "cheb", the standard normal law for "normal".

    With several outputs, each gains a last axis for the output.

    Args:
        terms: The terms and their bandwidths.
        coefficients: (terms.size,) or (terms.size, outputs), ordered as `Terms` describes.
        basis: "cos", "cheb", "exp" or "normal", or one of these per variable.
        dimension: The number of variables; by default as many as `basis` or `terms` name.
        device: Where to evaluate.
        accuracy: The relative error allowed in that, as for `GroupedTransform`.

    Attributes:
        terms: As given; so are `coefficients`, `dimension` and `accuracy`.
        basis: One name per variable.
        alpha: The regularisation that `approximate` used, else None.
        report: How its solver ended, else None.

    Examples:
        >>> f = ag.Expansion(ag.Terms([(0,), (1,), (0, 1)], 2), [5.0, 2.0, 0.0, 1.0])
        >>> X = np.array([[0.5, 0.5], [0.25, 0.25]])
    """

    __module__ = "anova_gpu"  # pickles name it by its public path
    accuracy = DEFAULT_ACCURACY  # older pickles have none

    def __init__(
        self,
        terms: Terms,
        coefficients: ArrayInput,
        basis: Basis = "cos",
        *,
        dimension: int | None = None,
        device: str = "auto",
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        if dimension is None:
            named = max(getattr(terms, "variables", ()), default=0) + 1
            dimension = named if isinstance(basis, str) else len(basis)
        self.dimension = whole_number("dimension", dimension, 1)
        self.terms = check_terms(terms, self.dimension)
        self.basis = per_variable(basis, self.dimension)
        check_frequencies(terms, self.basis)
        home = home_of(coefficients)
        with home.activate():
            batch, is_vector = vector_batch(
                "coefficients", coefficients, terms.size, "basis function", home
            )
            dtype = batch.dtype if batch.dtype.char in "fdFD" else np.float64
            self.coefficients = (batch[0] if is_vector else batch.T).astype(dtype, order="C")
        self.alpha: float | None = None
        self.report: SolverReport | None = None
        self.accuracy, self._device = check_accuracy(accuracy), device
        self._varies = np.ones(self.coefficients.shape[1:], bool)

    def __call__(self, X: TableInput) -> Array:
        """The function's values.

        Args:
            X: Nodes, (rows, variables), as `approximate` takes them.

        Returns:
            (rows,); lazy if `X` is a Dask collection. With "exp" they are complex, unless the
            terms list each frequency with its negative, and their coefficients are conjugates.

        Examples:
            >>> f(X).round(9).tolist()
            [5.0, 8.0]
        """
        return self._at_rows(X, self._values, ())

    def gradient(self, X: TableInput) -> Array:
        """The function's derivative in each variable.

        Args:
            X: Nodes, as for the values.

        Returns:
            (rows, variables), of the values' type.

        Examples:
            >>> f.gradient(X)[1].round(2).tolist()
            [-9.42, -3.14]
        """
        gradient = Gradient(self.terms, self.basis, self.accuracy)
        return self._at_rows(X, partial(self._slopes, gradient), (self.dimension,))

    def _at_rows(
        self, X: Any, function: Callable[[Any, Nodes], Array], shape: tuple[int, ...]
    ) -> Array:
        """Apply a function of rows and their nodes, block by block if they are out of core."""
        is_real = self._is_real
        on_block = partial(self._on_block, function, is_real)
        if not is_out_of_core(X):
            return on_block(X)
        kinds = [np.complex64] if "exp" in self.basis else []
        dtype = np.result_type(self.coefficients.dtype, *kinds)
        shape += self.coefficients.shape[1:]
        return map_blocks(X, on_block, shape, np.finfo(dtype).dtype if is_real else dtype)

    def _on_block(
        self, function: Callable[[Any, Nodes], Array], is_real: bool, X: Any, first_row: int = 0
    ) -> Array:
        nodes = self._nodes(X, first_row)
        with nodes.backend.activate():
            result = function(X, nodes)
            return move(result.real.copy() if is_real else result, home_of(X))

    def _values(self, X: Any, nodes: Nodes) -> Array:
        """The constant comes last, since a large one would round off each term added to it."""
        coefficients = move(self.coefficients, nodes.backend)
        varying = coefficients.copy()
        varying[0] = 0
        operator = Operator(nodes, self.terms, accuracy=self.accuracy)
        values = apply_to_columns(operator, "forward", varying)
        values += coefficients[0]
        return values

    def _slopes(self, gradient: Gradient, X: Any, nodes: Nodes) -> Array:
        batch = move(self.coefficients, nodes.backend).reshape(self.terms.size, -1).T
        slopes = gradient(node_matrix(X), nodes, batch).transpose(2, 1, 0)
        return nodes.backend.xp.ascontiguousarray(
            slopes if self.coefficients.ndim == 2 else slopes[:, :, 0]
        )

    def term_values(self, X: ArrayInput) -> dict[Term, Array]:
        """Each term's values. With `constant` they sum to the function.

        Args:
            X: Nodes in memory, (rows, variables).

        Returns:
            By term, (rows,).

        Examples:
            >>> f.term_values(X)[0, 1].round(9).tolist()[1]
            1.0
        """
        nodes, values, is_real = self._nodes(X), {}, self._is_real
        with nodes.backend.activate():
            coefficients, xp = move(self.coefficients, nodes.backend), nodes.backend.xp
            for term in self.terms:
                own = [xp.zeros_like(coefficients[:1]), coefficients[self.terms.slice(term)]]
                operator = Operator(nodes, subset(self.terms, [term]), accuracy=self.accuracy)
                result = apply_to_columns(operator, "forward", xp.concatenate(own))
                values[term] = move(result.real if is_real else result, home_of(X))
        return values

    @property
    def constant(self) -> Any:
        """The constant term, which is the function's mean."""
        return self._on_host[0].real if self._is_real else self._on_host[0]

    @property
    def frequencies(self) -> np.ndarray:
        """Each coefficient's frequency in each variable: whole numbers, (terms.size, variables)."""
        return frequency_table(self.terms, self.basis)

    def variances(self) -> dict[Term, Any]:
        """The variance of each term: the sum of its squared coefficients.

        Returns:
            By term. Their sum is the function's.

        Examples:
            >>> f.variances()
            {(0,): 4.0, (1,): 0.0, (0, 1): 1.0}
        """
        return self._by_term(self._variances)

    def gsi(self) -> dict[Term, Any]:
        """The global sensitivity indices.

        Returns:
            By term, its share of the variance.

        Examples:
            >>> f.gsi()
            {(0,): 0.8, (1,): 0.0, (0, 1): 0.2}
        """
        return self._by_term(self._shares)

    def ranking(self) -> np.ndarray:
        """The paper's attribute ranking r(i): over the orders, a variable's mean index.

        Returns:
            (variables,), scaled to sum to 1.

        Examples:
            >>> f.ranking().round(2).tolist()
            [0.83, 0.17]
        """
        return attribute_ranking(self._shares, self.terms, self.dimension)

    def total_indices(self) -> np.ndarray:
        """For each variable, the share of all terms that contain it.

        Returns:
            (variables,).

        Examples:
            >>> f.total_indices().tolist()
            [1.0, 0.2]
        """
        return total_indices(self._shares, self.terms, self.dimension)

    def shapley_effects(self) -> np.ndarray:
        """For each variable, an equal part of the share of each term that contains it.

        Returns:
            (variables,), which sum to 1.

        Examples:
            >>> f.shapley_effects().tolist()
            [0.9, 0.1]
        """
        return shapley_effects(self._shares, self.terms, self.dimension)

    def superposition_dimension(self, share: float = 0.99) -> int:
        """How high an order the function needs.

        Args:
            share: Of the variance.

        Returns:
            The lowest order up to which the terms hold that share.

        Examples:
            >>> f.superposition_dimension(0.75)
            1
        """
        share = real_number("share", share, 0, 1)
        return superposition_dimension(self._shares, self.terms, share)

    def active_terms(self, threshold: float | Sequence[float]) -> Terms:
        """The terms whose index exceeds a threshold, in any output.

        Args:
            threshold: One, or one per order.

        Returns:
            Terms for the next fit.

        Examples:
            >>> list(f.active_terms(0.1))
            [(0,), (0, 1)]
        """
        order = self.terms.order
        listed = list(threshold) if isinstance(threshold, Iterable) else [threshold] * order
        if len(listed) < order:
            raise ValueError(
                f"threshold needs one entry per order, {order} here; got {threshold!r}"
            )
        limits = [real_number("threshold", limit, 0, 1) for limit in listed]
        kept = (u for u, share in self.gsi().items() if np.any(share > limits[len(u) - 1]))
        return subset(self.terms, kept)

    def summary(self, names: Sequence[str] | None = None) -> str:
        """The leading variables and terms; of several outputs, the means.

        Args:
            names: One per variable; by default "x0", "x1", ...

        Returns:
            Text to print.

        Examples:
            >>> "load & span" in f.summary(["load", "span"])
            True
        """
        if names is not None and len(names) != self.dimension:
            raise ValueError(f"names needs {self.dimension} entries, one per variable")
        labels = (
            [f"x{i}" for i in range(self.dimension)] if names is None else list(map(str, names))
        )
        lines = [repr(self)[1:-1]]
        if self.report is not None:
            lines.append(f"alpha {self.alpha:g}; {self.report}")
        indices = self.ranking(), self.total_indices(), self.shapley_effects()
        lines += ranked_table(["variable", "ranking", "total", "Shapley"], labels, indices)
        term_labels = [" & ".join(labels[v] for v in term) for term in self.terms]
        return "\n".join(lines + ranked_table(["term", "GSI"], term_labels, [self._shares]))

    def save(self, path: FileOrPath) -> None:
        """Write the expansion to a file, which `load` opens in this and any later release.

        Args:
            path: The file is replaced whole or not at all.

        Examples:
            >>> f.save("f.anova")
            >>> ag.load("f.anova").gsi() == f.gsi()
            True
        """
        contents = expansion_file.Contents(
            self.terms,
            self._on_host,
            self.basis,
            self.accuracy,
            portable(self._device),
            self.alpha,
            self.report,
            self._varies,
        )
        expansion_file.write(path, contents)

    def __repr__(self) -> str:
        return (
            f"<Expansion in {self.dimension} variables: {len(self.terms):,} terms, "
            f"{self.terms.size:,} coefficients, basis {'/'.join(dict.fromkeys(self.basis))}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle must open on a machine with no GPU."""
        return self.__dict__ | {"coefficients": self._on_host, "_device": portable(self._device)}

    def _nodes(self, X: Any, first_row: int = 0) -> Nodes:
        matrix = node_matrix(X)
        if matrix.shape[1] != self.dimension:
            raise ValueError(
                f"X has {matrix.shape[1]} columns, but the expansion has {self.dimension} variables"
            )
        device = device_for_terms(self._device, matrix, self.terms)
        return place_nodes(matrix, self.basis, device, self.coefficients.dtype, first_row)

    def _by_term(self, values: np.ndarray) -> dict[Term, Any]:
        return dict(zip(self.terms, values.tolist() if values.ndim == 1 else values, strict=True))

    @property
    def _on_host(self) -> np.ndarray:
        return move(self.coefficients, CPU)

    @property
    def _is_real(self) -> bool:
        """Whether "exp" waves pair up to real values."""
        mirror = mirror_places(self.terms, self.basis)
        return mirror is not None and np.array_equal(self._on_host[mirror], self._on_host.conj())

    @property
    def _variances(self) -> np.ndarray:
        return term_variances(self._on_host, self.terms) * self._varies

    @property
    def _shares(self) -> np.ndarray:
        return normalised(self._variances)


def read_expansion(path: Path | HeldFile) -> Expansion:
    saved = expansion_file.read(path)
    with damage_reported(path):
        device = check_device(saved.device)
        expansion = Expansion(
            saved.terms, saved.coefficients, saved.basis, device=device, accuracy=saved.accuracy
        )
    expansion.alpha, expansion.report, expansion._varies = saved.alpha, saved.report, saved.varies
    return expansion
