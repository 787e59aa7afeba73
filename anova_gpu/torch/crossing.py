"""Tensors as arrays of a backend, and back. Neither way copies."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from anova_gpu.backends import CPU, Array, Backend, choose_backend


@contextmanager
def backend_of(tensor: torch.Tensor) -> Iterator[Backend]:
    """Work on the tensor's device, in order with what PyTorch has queued on its current stream."""
    device = tensor.device
    if device.type == "cpu":
        yield CPU
        return
    backend = choose_backend(f"cuda:{device.index}")
    with backend.activate(), backend.on_stream(torch.cuda.current_stream(device).cuda_stream):
        yield backend


def to_array(tensor: torch.Tensor, backend: Backend) -> Array:
    return tensor.numpy(force=True) if backend is CPU else backend.xp.from_dlpack(tensor.detach())


def to_tensor(array: Array, backend: Backend, dtype: object = None) -> torch.Tensor:
    """The compiler is promised contiguous results."""
    contiguous = backend.xp.ascontiguousarray(array, dtype)
    return torch.from_numpy(contiguous) if backend is CPU else torch.from_dlpack(contiguous)
