"""`transform`."""

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from anova_gpu.series.bases import Basis, check_basis
from anova_gpu.series.terms import Terms, check_terms
from anova_gpu.torch import operators
from anova_gpu.torch.series import describe
from anova_gpu.transform.operator import DEFAULT_ACCURACY

_SINGLES, _DOUBLES = (torch.float32, torch.complex64), (torch.float64, torch.complex128)


def transform(
    nodes: Tensor,
    coefficients: Tensor,
    terms: Terms,
    basis: Basis = "cos",
    *,
    accuracy: float = DEFAULT_ACCURACY,
) -> Tensor:
    """Evaluate a series, as `GroupedTransform(nodes, terms) @ coefficients` does, for autograd.

    It has gradients in both tensors. That in the coefficients can be differentiated again; that in
    the nodes raises if it is, and so does forward mode. It runs under `torch.compile`.

    Args:
        nodes: (..., variables): in [0, 1] for "cos" and "cheb", period 1 for "exp", any number
            for "normal".
        coefficients: (terms.size,) or (terms.size, outputs), on the same CPU or CUDA device.
        terms: The terms and their bandwidths.
        basis: "cos", "cheb", "exp" or "normal", or one of these per variable.
        accuracy: The relative error allowed to large products, as for `GroupedTransform`.

    Returns:
        (...,) or (..., outputs). In float64 if either tensor is, and else in float32; complex if
        the coefficients are, or if a basis is "exp".

    Examples:
        >>> nodes = torch.tensor([[0.5]], requires_grad=True)
        >>> agt.transform(nodes, torch.tensor([0.0, 1.0]), ag.Terms({(0,): 2})).sum().backward()
        >>> round(nodes.grad.item(), 2)  # of sqrt(2) cos(pi x)
        -4.44
    """
    _check_tensors(nodes, coefficients, terms)
    operators.refuse_tangents(nodes, coefficients)
    basis = check_basis(basis)
    is_fourier = "exp" in (basis if isinstance(basis, tuple) else (basis,))
    if coefficients.is_complex() and not is_fourier:
        parts = coefficients.real, coefficients.imag
        real, imaginary = (transform(nodes, own, terms, basis, accuracy=accuracy) for own in parts)
        return torch.complex(real, imaginary)

    is_double = nodes.dtype == torch.float64 or coefficients.dtype in _DOUBLES
    precision, as_complex = _DOUBLES if is_double else _SINGLES
    rows = nodes if nodes.ndim == 2 else nodes.reshape(-1, nodes.shape[-1])
    values, _ = operators.forward(
        rows.to(precision),
        coefficients.to(as_complex if is_fourier else precision),
        _description(terms, basis, guard_scalar(float(accuracy))),  # a constant, also if dynamic
    )
    return values if nodes.ndim == 2 else values.reshape(nodes.shape[:-1] + values.shape[1:])


@torch.compiler.assume_constant_result
def _description(terms: Terms, basis: Basis, accuracy: float) -> str:
    return describe(terms, basis, accuracy)


def _check_tensors(nodes: Tensor, coefficients: Tensor, terms: Terms) -> None:
    for name, given in (("nodes", nodes), ("coefficients", coefficients)):
        if not isinstance(given, Tensor):
            kind = type(given).__name__
            raise TypeError(f"{name} must be a tensor, got {kind}; use torch.as_tensor({name})")
    if nodes.ndim == 0 or nodes.shape[-1] == 0 or nodes.is_complex():
        raise ValueError(
            "nodes must be real, of the shape (rows, variables); "
            f"got {nodes.dtype} of the shape {tuple(nodes.shape)}"
        )
    if not isinstance(terms, Terms):
        check_terms(terms, nodes.shape[-1])
    shape = coefficients.shape
    if len(shape) not in (1, 2) or shape[0] != terms.size or shape[-1] == 0:
        raise ValueError(
            f"coefficients must have shape ({terms.size},) or ({terms.size}, outputs), one row "
            f"per basis function; got {tuple(shape)}"
        )
    if nodes.device != coefficients.device:
        raise ValueError(
            f"nodes are on {nodes.device}, but coefficients on {coefficients.device}; "
            "move them to one device"
        )
