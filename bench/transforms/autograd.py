"""The PyTorch layer beside plain PyTorch with autograd, on the same threads.

10 variables with all pairs. The targets are for the plain way, with one small product for each
pair. A tuned peer is shown too: it holds all pairs in one matrix, which only order 2 allows.
"""

import itertools
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import anova_gpu as ag
import anova_gpu.torch as agt
from bench.harness import Targets, options, race

DIMENSION, ROWS, BATCH = 10, 100_000, 256
PAIRS = list(itertools.combinations(range(DIMENSION), 2))

Model = Callable[[Tensor, Tensor], Tensor]


def waves_of(nodes: Tensor, bandwidth: int) -> Tensor:
    frequencies = torch.arange(1, bandwidth, dtype=nodes.dtype, device=nodes.device)
    return math.sqrt(2) * torch.cos(nodes[..., None] * (math.pi * frequencies))


def pair_by_pair(bandwidth: int) -> Model:
    n = bandwidth - 1

    def model(nodes: Tensor, coefficients: Tensor) -> Tensor:
        constant, mains, pairs = coefficients.split([1, DIMENSION * n, len(PAIRS) * n * n])
        waves = [waves_of(column, bandwidth) for column in nodes.unbind(1)]
        values = constant
        for own, main in zip(waves, mains.view(-1, n), strict=True):
            values = values + own @ main
        for (i, j), pair in zip(PAIRS, pairs.view(-1, n, n), strict=True):
            values = values + ((waves[i] @ pair) * waves[j]).sum(1)
        return values

    return model


def one_matrix(bandwidth: int) -> Model:
    n, (first, second) = bandwidth - 1, torch.tensor(PAIRS).T

    def model(nodes: Tensor, coefficients: Tensor) -> Tensor:
        constant, mains, pairs = coefficients.split([1, DIMENSION * n, len(PAIRS) * n * n])
        matrix = coefficients.new_zeros(DIMENSION, n, DIMENSION, n)
        matrix[first, :, second] = pairs.view(-1, n, n)
        waves = waves_of(nodes, bandwidth).flatten(1)
        return constant + (torch.addmm(mains, waves, matrix.view(len(mains), -1)) * waves).sum(1)

    return model


def ours(bandwidth: int) -> Model:
    return partial(agt.transform, terms=ag.Terms.up_to(DIMENSION, (bandwidth,) * 2))


MODELS = ours, pair_by_pair, one_matrix


def make_step(
    model: Model, bandwidth: int, n_rows: int, dtype: torch.dtype, device: str, *, in_nodes: bool
) -> Callable[[], list[Tensor]]:
    """Give a forward and backward pass, which returns the gradients."""
    torch.manual_seed(0)
    size = ag.Terms.up_to(DIMENSION, (bandwidth,) * 2).size
    nodes = torch.rand(n_rows, DIMENSION, dtype=dtype, device=device, requires_grad=in_nodes)
    coefficients = torch.randn(size, dtype=dtype, device=device, requires_grad=True)
    weights = torch.randn(n_rows, dtype=dtype, device=device)
    wanted = [coefficients, nodes][: 1 + in_nodes]
    return lambda: list(torch.autograd.grad(model(nodes, coefficients), wanted, weights))


def compare(n_rows: int, goals: tuple[float, float], device: str, targets: Targets) -> None:
    """The `goals` are for gradients in the coefficients, and in the nodes too."""
    for dtype, bandwidth, in_nodes in itertools.product(
        (torch.float64, torch.float32), (8, 32), (False, True)
    ):
        steps = [
            make_step(make(bandwidth), bandwidth, n_rows, dtype, device, in_nodes=in_nodes)
            for make in MODELS
        ]
        for own, theirs in zip(steps[0](), steps[2](), strict=True):
            assert (own - theirs).norm() < 1e4 * max(torch.finfo(dtype).eps, 1e-12) * theirs.norm()
        own_time, plain, tuned = race(steps, device)
        about = f"{n_rows:,} rows, {dtype}, N = {bandwidth}{', nodes too' * in_nodes}"
        label = f"{about}: {1e3 * own_time:.3g} ms; lead on the tuned peer {tuned / own_time:.2g}"
        targets.at_least(f"{label}, on the plain one", plain / own_time, goals[in_nodes])


def large(device: str, targets: Targets) -> None:
    compare(ROWS, (10, 5), device, targets)


def small(device: str, targets: Targets) -> None:
    compare(BATCH, (1, 1), device, targets)


def status_bytes(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))


def peak_bytes(make: Callable[[int], Model], bandwidth: int) -> int:
    """Measure what a step adds to the resident memory, once a shorter one has loaded the code."""
    model = make(bandwidth)
    make_step(model, bandwidth, ROWS // 10, torch.float64, "cpu", in_nodes=True)()
    step = make_step(model, bandwidth, ROWS, torch.float64, "cpu", in_nodes=True)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status_bytes("VmRSS")
    step()
    return status_bytes("VmHWM") - before


def memory(device: str, targets: Targets) -> None:
    """On the CPU, under Linux; each in a process of its own."""
    context = multiprocessing.get_context("spawn")
    for bandwidth in (8, 32):
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            own, *others = pool.map(peak_bytes, MODELS, [bandwidth] * len(MODELS))
        sizes = " and ".join(f"{size / 2**20:.0f}" for size in others)
        label = f"N = {bandwidth}, nodes too: our {own / 2**20:.0f} MiB over {sizes}"
        targets.at_most(label, own / min(others), 0.2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large, small, memory)}
    arguments, targets = options(__doc__, *parts), Targets()
    for name in arguments.only:
        parts[name](arguments.device, targets)
    targets.exit()
