"""The three products as custom operators of PyTorch, and their derivatives by one another.

Coefficients and values are a vector or a matrix of columns, in the nodes' precision, and complex
exactly if a basis is "exp". The forward product also gives the nodes' angles, so that the other two
need not check and place the nodes again.
"""

from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from anova_gpu.backends import Array, Backend
from anova_gpu.torch.crossing import backend_of, to_array, to_tensor
from anova_gpu.torch.series import Series, series_of
from anova_gpu.transform.nodes import Nodes, place_nodes

# They wait for the card to check the nodes, and allocate outside PyTorch's pool.
_OPTIONS: dict[str, Any] = {
    "mutates_args": (),
    "device_types": ("cpu", "cuda"),
    "tags": (torch.Tag.cudagraph_unsafe,),
}


def evaluate(nodes: Tensor, coefficients: Tensor, description: str) -> tuple[Tensor, Tensor]:
    """Give F c, and the angles."""
    series = series_of(description, nodes.shape[1])
    if not len(nodes):
        return _empty_forward(nodes, coefficients, description)
    with backend_of(nodes) as backend:
        placed = place_nodes(to_array(nodes, backend), series.bases, backend.name)
        batch = _to_batch(coefficients, backend)
        values = series.operator.at(placed).forward(batch)
        return _to_columns(values, coefficients, batch, backend), to_tensor(placed.angles, backend)


def pull_to_coefficients(nodes: Tensor, angles: Tensor, values: Tensor, description: str) -> Tensor:
    """Give F^H v."""
    series = series_of(description, nodes.shape[1])
    if not len(nodes):
        return _empty_adjoint(nodes, angles, values, description).zero_()
    with backend_of(nodes) as backend:
        batch = _to_batch(values, backend)
        sums = series.operator.at(_placed(angles, series, backend)).pull_back(None, batch, None)
        return _to_columns(sums, values, batch, backend)


def pull_to_nodes(
    nodes: Tensor, angles: Tensor, coefficients: Tensor, values: Tensor, description: str
) -> Tensor:
    """Give the gradient of Re(v^H F c) in the nodes."""
    series = series_of(description, nodes.shape[1])
    if not len(nodes):
        return nodes.new_empty(nodes.shape)
    with backend_of(nodes) as backend:
        X, placed = to_array(nodes, backend), _placed(angles, series, backend)
        batch, weights = _to_batch(coefficients, backend), _to_batch(values, backend).conj()
        total, step = None, max(1, backend.batch_values() // X.size)
        for start in range(0, len(batch), step):
            slopes = series.gradient(X, placed, batch[start : start + step])
            slopes *= weights[start : start + step, None]
            own = slopes.real[0] if len(slopes) == 1 else slopes.real.sum(axis=0)
            total = own if total is None else total + own
        assert total is not None
        return to_tensor(total.T, backend)


def refuse_tangents(*tensors: Tensor) -> None:
    """A custom operator would drop them silently."""
    if any(unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError(
            "anova_gpu.torch has no forward-mode derivatives; use backward or torch.autograd.grad"
        )


def _placed(angles: Tensor, series: Series, backend: Backend) -> Nodes:
    return Nodes(backend, backend.xp.ascontiguousarray(to_array(angles, backend)), series.bases)


def _to_batch(columns: Tensor, backend: Backend) -> Array:
    return to_array(columns, backend).reshape(len(columns), -1).T


def _to_columns(result: Array, given: Tensor, batch: Array, backend: Backend) -> Tensor:
    """Give the result the kind of shape, and the type, that the product was given."""
    return to_tensor(result[0] if given.ndim == 1 else result.T, backend, np.dtype(batch.dtype))


def _empty_forward(nodes: Tensor, coefficients: Tensor, description: str) -> tuple[Tensor, Tensor]:
    n_rows, dimension = nodes.shape
    values = coefficients.new_empty((n_rows, *coefficients.shape[1:]))
    return values, nodes.new_empty((dimension, n_rows))


def _empty_adjoint(nodes: Tensor, angles: Tensor, values: Tensor, description: str) -> Tensor:
    size = series_of(description, int(nodes.shape[1])).terms.size
    return values.new_empty((size, *values.shape[1:]))


def _keep_forward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    nodes, coefficients, ctx.description = inputs
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(nodes, output[1], coefficients if nodes.requires_grad else None)


def _pull_forward(ctx: Any, values: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    if values is None:
        return None, None, None
    refuse_tangents(values)
    nodes, angles, coefficients = ctx.saved_tensors
    in_nodes = in_coefficients = None
    if ctx.needs_input_grad[0]:
        in_nodes = node_gradient(nodes, angles, coefficients, values, ctx.description)
    if ctx.needs_input_grad[1]:
        in_coefficients = adjoint(nodes, angles, values, ctx.description)
    return in_nodes, in_coefficients, None


def _keep_adjoint(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, ctx.description = inputs
    ctx.save_for_backward(*tensors)


def _pull_adjoint(ctx: Any, coefficients: Tensor) -> tuple[Tensor | None, ...]:
    refuse_tangents(coefficients)
    nodes, angles, values = ctx.saved_tensors
    in_nodes = in_values = None
    if ctx.needs_input_grad[0]:
        in_nodes = node_gradient(nodes, angles, coefficients, values, ctx.description)
    if ctx.needs_input_grad[2]:
        in_values = forward(nodes, coefficients, ctx.description)[0]
    return in_nodes, None, in_values, None


def _refuse_second_derivative(ctx: Any, _: Tensor) -> NoReturn:
    raise NotImplementedError(
        "anova_gpu.torch cannot differentiate a gradient in the nodes again; detach that "
        "gradient, or take it by finite differences"
    )


forward = torch.library.custom_op("anova_gpu::forward", evaluate, **_OPTIONS)
adjoint = torch.library.custom_op("anova_gpu::adjoint", pull_to_coefficients, **_OPTIONS)
node_gradient = torch.library.custom_op("anova_gpu::node_gradient", pull_to_nodes, **_OPTIONS)
forward.register_fake(_empty_forward)
adjoint.register_fake(_empty_adjoint)
node_gradient.register_fake(lambda nodes, *_: nodes.new_empty(nodes.shape))
forward.register_autograd(_pull_forward, setup_context=_keep_forward)
adjoint.register_autograd(_pull_adjoint, setup_context=_keep_adjoint)
node_gradient.register_autograd(_refuse_second_derivative)
