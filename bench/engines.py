"""The two engines beside DGEMM and a plain loop of FINUFFT plans.

One forward plus one adjoint product: 10 variables, all pairs, 100,000 rows, float64.
"""

import itertools
import time

import finufft
import numpy as np
from harness import Targets, on_device, options, seconds

import anova_gpu as ag
from anova_gpu.transform.operator import DEFAULT_ACCURACY

X = np.random.default_rng(0).random((100_000, 10))
Y = np.random.default_rng(1).normal(size=len(X))


def time_ours(bandwidth: int, method: str, device: str) -> float:
    F = ag.GroupedTransform(X, ag.Terms.up_to(10, (bandwidth,) * 2), method=method, device=device)
    y = on_device(Y, device)
    first = seconds(lambda: F @ (F.H @ y), device)
    return (
        first if first > 10 else seconds(lambda: F @ (F.H @ y), device, min(30, 2 + int(1 / first)))
    )


def time_plain_loop(bandwidth: int) -> float:
    """Only the transforms of the pair terms, with plans made beforehand."""
    plans, angles, values = [], np.ascontiguousarray(np.pi * X.T), Y.astype(complex)
    for i, j in itertools.combinations(range(10), 2):
        plans.append(finufft.Plan(2, (2 * bandwidth - 1,) * 2, eps=DEFAULT_ACCURACY))
        plans[-1].setpts(angles[i], angles[j])
    return seconds(
        lambda: sum(plan.execute(plan.execute_adjoint(values)) for plan in plans), repeats=3
    )


def share_of_dgemm(device: str, targets: Targets) -> None:
    square = on_device(np.ones((2500, 2500)), device)
    dgemm = 2 * len(square) ** 3 / seconds(lambda: square @ square, device, repeats=5)
    time.sleep(0.5)  # BLAS threads spin for a while after a call
    for bandwidth, target in ((8, 0.40), (32, 0.65)):
        flops = 4 * len(X) * ag.Terms.up_to(10, (bandwidth,) * 2).size
        rate = flops / time_ours(bandwidth, "direct", device)
        label = f"N = {bandwidth}: {rate / 1e9:.1f} over DGEMM's {dgemm / 1e9:.1f} GFLOP/s"
        targets.at_least(label, rate / dgemm, target)


def choice_of_engine(device: str, targets: Targets) -> None:
    for bandwidth in (2, 4, 8, 16, 32, 40, 48, 64, 128, 256):
        auto, direct, nufft = (time_ours(bandwidth, m, device) for m in ("auto", "direct", "nufft"))
        plain = time_plain_loop(bandwidth)
        label = f"N = {bandwidth}: auto {auto:.4f} s over"
        better = f"the better of direct {direct:.4f} s and nufft {nufft:.4f} s"
        targets.at_most(f"{label} {better}", auto / min(direct, nufft), 1.25)
        targets.at_most(f"{label} the plain loop's {plain:.4f} s", auto / plain, 1)


if __name__ == "__main__":
    arguments, targets = options(__doc__), Targets()
    share_of_dgemm(arguments.device, targets)
    choice_of_engine(arguments.device, targets)
    targets.exit()
