"""`ANOVALayer`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.approximation.weights import sobolev_weights
from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import real_number, whole_number
from anova_gpu.series.bases import Basis, check_basis, per_variable
from anova_gpu.series.terms import Terms, check_terms
from anova_gpu.torch.functional import transform
from anova_gpu.transform.operator import DEFAULT_ACCURACY, check_accuracy

_FIRST_SPREAD = 0.1  # of a new layer's values: enough for a gradient to reach the layers before it


class ANOVALayer(torch.nn.Module):
    """A sum of ANOVA terms as a module: nodes in, values out. Its parameters are the coefficients.

    Args:
        terms: The terms and their bandwidths.
        basis: "cos", "cheb", "exp" or "normal", or one of these per variable.
        n_outputs: Without it, the values have no axis for the output.
        dimension: The number of variables, if the nodes have more than `terms` or `basis` name.
        accuracy: As for `transform`.
        device: Of the coefficients.
        dtype: Their real type; by default PyTorch's.

    Attributes:
        coefficients: (terms.size,) or (terms.size, n_outputs). With "exp", a last axis holds their
            real and imaginary parts, since `.to()` and `.double()` mishandle complex parameters.

    Examples:
        >>> layer = agt.ANOVALayer(ag.Terms.up_to(3, (6, 4)))
        >>> layer(torch.rand(100, 3)).shape
        torch.Size([100])
    """

    __module__ = "anova_gpu.torch"  # pickles name it by its public path
    _roughness: Tensor  # of each basis function: the product of 1 + |k|

    def __init__(
        self,
        terms: Terms,
        basis: Basis = "cos",
        n_outputs: int | None = None,
        *,
        dimension: int | None = None,
        accuracy: float = DEFAULT_ACCURACY,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.terms, self.accuracy = terms, check_accuracy(accuracy)
        self.basis = check_basis(basis)
        self.n_outputs = None if n_outputs is None else whole_number("n_outputs", n_outputs, 1)
        self.dimension = dimension
        if dimension is not None:
            check_terms(terms, whole_number("dimension", dimension, 1))
            per_variable(basis, dimension)
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype must be a real type, such as torch.float32; got {dtype}")
        self._is_complex = basis == "exp" if isinstance(basis, str) else "exp" in self.basis

        size = len(sobolev_weights(terms, 0, basis))  # which checks the terms
        shape = [size, *([self.n_outputs] if self.n_outputs else []), *[2] * self._is_complex]
        self.coefficients = torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.register_buffer("_roughness", self.coefficients.new_empty(size), persistent=False)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw small coefficients that fall with the frequency, as for a new layer.

        Examples:
            >>> layer.reset_parameters()
        """
        roughness = sobolev_weights(self.terms, 0.5, self.basis)
        spreads = _FIRST_SPREAD / (roughness * np.linalg.norm(1 / roughness))
        with torch.no_grad():
            self._roughness.copy_(torch.from_numpy(roughness))
            self.coefficients.normal_().movedim(0, -1).mul_(self._roughness.new_tensor(spreads))

    def forward(self, nodes: Tensor) -> Tensor:
        """Evaluate the layer.

        Args:
            nodes: (..., variables), as for `transform`. `torch.sigmoid` brings any numbers into
                the unit cube; the "normal" basis takes them as they are.

        Returns:
            (...,) or (..., n_outputs); complex if a basis is "exp".

        Examples:
            >>> layer(torch.sigmoid(torch.randn(5, 20, 3))).shape
            torch.Size([5, 20])
        """
        values = transform(nodes, self._whole(), self.terms, self.basis, accuracy=self.accuracy)
        if self.dimension is not None and nodes.shape[-1] != self.dimension:
            raise ValueError(
                f"nodes has {nodes.shape[-1]} columns, but the layer has {self.dimension} variables"
            )
        return values

    def sobolev_penalty(self, smoothness: float = 1.0) -> Tensor:
        """Sum the squared coefficients, each times its `sobolev_weights`; to add to a loss.

        Args:
            smoothness: From 0 to 10.

        Returns:
            One number, for all outputs together.

        Examples:
            >>> loss = layer(torch.rand(100, 3)).square().mean() + 1e-4 * layer.sobolev_penalty()
            >>> loss.backward()
        """
        weights = self._roughness ** real_number("smoothness", smoothness, 0, 10)
        return (self.coefficients.movedim(0, -1) * weights).square().sum()

    def to_expansion(self) -> Expansion:
        """Copy the layer into an `Expansion`, which has the sensitivity indices.

        Returns:
            The same function, with its coefficients on the host.

        Examples:
            >>> list(layer.to_expansion().gsi())
            [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)]
        """
        coefficients = self._whole().numpy(force=True)
        return Expansion(
            self.terms, coefficients, self.basis, dimension=self.dimension, accuracy=self.accuracy
        )

    @classmethod
    def from_expansion(cls, expansion: Expansion) -> "ANOVALayer":
        """Copy an `Expansion` into a layer, on the CPU and in the expansion's precision.

        Args:
            expansion: Such as `approximate` gives.

        Returns:
            The same function. With "exp" its values are always complex.

        Examples:
            >>> X, y = ag.datasets.friedman1(500, seed=0)
            >>> f = ag.approximate(X, y, ag.Terms.up_to(10, (6, 3)))
            >>> values = agt.ANOVALayer.from_expansion(f)(torch.from_numpy(X))
            >>> np.allclose(values.detach(), f(X))
            True
        """
        if not isinstance(expansion, Expansion):
            kind = type(expansion).__name__
            raise TypeError(f"expansion must be an Expansion, as approximate gives; got {kind}")
        given = move(expansion.coefficients, CPU)
        if "exp" in expansion.basis:
            given = np.stack([given.real, given.imag], axis=-1)
        elif given.dtype.kind == "c":
            raise ValueError(
                "a layer has complex coefficients only with the 'exp' basis; make the real and "
                "imaginary parts two outputs"
            )
        coefficients = torch.tensor(given)
        layer = cls(
            expansion.terms,
            expansion.basis,
            *expansion.coefficients.shape[1:],
            dimension=expansion.dimension,
            accuracy=expansion.accuracy,
            dtype=coefficients.dtype,
        )
        layer.load_state_dict({"coefficients": coefficients})
        return layer

    def extra_repr(self) -> str:
        bases = self.basis if isinstance(self.basis, str) else "/".join(dict.fromkeys(self.basis))
        outputs = f", n_outputs={self.n_outputs}" if self.n_outputs else ""
        return f"{len(self.terms):,} terms, {self.terms.size:,} coefficients, {bases}{outputs}"

    def _whole(self) -> Tensor:
        """Give the coefficients in a type that the products have."""
        coefficients = self.coefficients
        if coefficients.dtype != torch.float64:
            coefficients = coefficients.float()
        return torch.view_as_complex(coefficients) if self._is_complex else coefficients
