"""The two engines beside DGEMM and a plain loop of FINUFFT plans.

One forward plus one adjoint product: 10 variables, all pairs, 100,000 rows, float64.
"""

import itertools
import time
from collections.abc import Callable

import finufft
import numpy as np
from harness import Targets, on_device, options, seconds

import anova_gpu as ag
from anova_gpu.transform.operator import DEFAULT_ACCURACY

X = np.random.default_rng(0).random((100_000, 10))
Y = np.random.default_rng(1).normal(size=len(X))
ROUNDS = 5

Job = Callable[[], object]


def ours(bandwidth: int, method: str, device: str) -> Job:
    F = ag.GroupedTransform(X, ag.Terms.up_to(10, (bandwidth,) * 2), method=method, device=device)
    y = on_device(Y, device)
    return lambda: F @ (F.H @ y)


def plain_loop(bandwidth: int) -> Job:
    """Only the transforms of the pair terms, with plans made beforehand."""
    plans, angles, values = [], np.ascontiguousarray(np.pi * X.T), Y.astype(complex)
    for i, j in itertools.combinations(range(10), 2):
        plans.append(finufft.Plan(2, (2 * bandwidth - 1,) * 2, eps=DEFAULT_ACCURACY))
        plans[-1].setpts(angles[i], angles[j])
    return lambda: sum(plan.execute(plan.execute_adjoint(values)) for plan in plans)


def race(jobs: list[Job], device: str) -> list[float]:
    """Each job's best time. They take turns, so that a slow spell of the machine hits them all."""
    best = [seconds(job, device) for job in jobs]
    for _ in range(ROUNDS):
        for index, job in enumerate(jobs):
            if best[index] < 0.2 or best[index] < 2.5 * min(best):  # the others have clearly lost
                time.sleep(0.1)  # BLAS and OpenMP threads spin for a while after a call
                repeats = 1 + int(0.1 / best[index])
                best[index] = min(best[index], seconds(job, device, repeats))
    return best


def share_of_dgemm(device: str, targets: Targets) -> None:
    square = on_device(np.ones((2000, 2000)), device)
    for bandwidth, target in ((8, 0.40), (32, 0.65)):
        product = ours(bandwidth, "direct", device)
        dgemm = 2 * len(square) ** 3 / race([lambda: square @ square], device)[0]
        rate = 4 * len(X) * ag.Terms.up_to(10, (bandwidth,) * 2).size / race([product], device)[0]
        label = f"N = {bandwidth}: {rate / 1e9:.1f} over DGEMM's {dgemm / 1e9:.1f} GFLOP/s"
        targets.at_least(label, rate / dgemm, target)


def choice_of_engine(device: str, targets: Targets) -> None:
    for bandwidth in (2, 4, 8, 16, 32, 40, 48, 64, 128, 256):
        jobs = [ours(bandwidth, method, device) for method in ("auto", "direct", "nufft")]
        auto, direct, nufft, plain = race([*jobs, plain_loop(bandwidth)], device)
        label = f"N = {bandwidth}: auto {auto:.4f} s over"
        better = f"the better of direct {direct:.4f} s and nufft {nufft:.4f} s"
        targets.at_most(f"{label} {better}", auto / min(direct, nufft), 1.25)
        targets.at_most(f"{label} the plain loop's {plain:.4f} s", auto / plain, 1)


if __name__ == "__main__":
    arguments, targets = options(__doc__), Targets()
    share_of_dgemm(arguments.device, targets)
    choice_of_engine(arguments.device, targets)
    targets.exit()
