"""The three engines beside DGEMM and a plain loop of FINUFFT plans.

One forward plus one adjoint product: 10 variables, all pairs or triples, 100,000 rows.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import finufft
import numpy as np

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.series.bases import LEVELS
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import DEFAULT_ACCURACY, Operator
from bench.harness import Targets, on_device, options, race

X = np.random.default_rng(0).random((100_000, 10))
Y = np.random.default_rng(1).normal(size=len(X))
LOOP_TARGETS = {48: 3.0} | dict.fromkeys((56, 64, 100, 128, 256), 4.5)
FINE_BANDWIDTHS = (*range(56, 136, 4), *range(130, 258, 8), 256)

Job = Callable[[], object]


def ours(bandwidth: int, method: str, device: str, order: int = 2, **settings: Any) -> Job:
    terms = ag.Terms.up_to(10, (bandwidth,) * order)
    F, y = (
        ag.GroupedTransform(X, terms, method=method, device=device, **settings),
        on_device(Y, device),
    )
    return lambda: F @ (F.H @ y)


def plain_loop(bandwidth: int) -> Job:
    """Only the transforms of the pair terms, with plans made beforehand."""
    plans, angles, values = [], np.ascontiguousarray(np.pi * X.T), Y.astype(complex)
    for i, j in itertools.combinations(range(10), 2):
        plans.append(finufft.Plan(2, (2 * bandwidth - 1,) * 2, eps=DEFAULT_ACCURACY))
        plans[-1].setpts(angles[i], angles[j])
    return lambda: sum(plan.execute(plan.execute_adjoint(values)) for plan in plans)


def share_of_dgemm(device: str, targets: Targets) -> None:
    square = on_device(np.ones((2000, 2000)), device)
    for bandwidth, target in ((8, 0.40), (32, 0.65)):
        product = ours(bandwidth, "direct", device)
        dgemm = 2 * len(square) ** 3 / race([lambda: square @ square], device)[0]
        rate = 4 * len(X) * ag.Terms.up_to(10, (bandwidth,) * 2).size / race([product], device)[0]
        label = f"N = {bandwidth}: {rate / 1e9:.1f} over DGEMM's {dgemm / 1e9:.1f} GFLOP/s"
        targets.at_least(label, rate / dgemm, target)


def compare_engines(bandwidth: int, order: int, device: str, targets: Targets) -> None:
    # An engine is left out where it would take several times as long as the others.
    methods = ["auto", "grid"] + ["direct"] * (bandwidth <= 64) + ["nufft"] * (order == 2)
    jobs = [ours(bandwidth, method, device, order) for method in methods]
    loop = [plain_loop(bandwidth)] if order == 2 and bandwidth in LOOP_TARGETS else []
    times = race(jobs + loop, device)
    about = ", ".join(f"{m} {t:.3f} s" for m, t in zip(methods, times, strict=False))
    label = f"order {order}, N = {bandwidth}: {about}; auto over the best"
    targets.at_most(label, times[0] / min(times[1 : len(jobs)]), 1.15)
    if loop:
        label = f"N = {bandwidth}: the plain loop's {times[-1]:.3f} s over auto"
        targets.at_least(label, times[-1] / times[0], LOOP_TARGETS[bandwidth])


def pairs(device: str, targets: Targets) -> None:
    for bandwidth in (2, 8, 16, 24, 32, 48, 56, 64, 100, 128, 256):
        compare_engines(bandwidth, 2, device, targets)


def steps(device: str, targets: Targets) -> None:
    """Where a choice changes with the bandwidth, the time must not jump."""
    bandwidths = sorted(FINE_BANDWIDTHS)
    ratios = {}
    for smaller, larger in itertools.pairwise(bandwidths):
        before, after = race([ours(own, "auto", device) for own in (smaller, larger)], device)
        ratios[larger] = max(after / before, before / after)
    worst = max(ratios, key=ratios.__getitem__)
    targets.at_most(f"the largest step in time, on the way to N = {worst}", ratios[worst], 4 / 3)


def triples(device: str, targets: Targets) -> None:
    for bandwidth in (8, 16, 24, 32):
        compare_engines(bandwidth, 3, device, targets)


def rough(device: str, targets: Targets) -> None:
    jobs = [
        ours(64, "auto", device, dtype="f4", accuracy=1e-3),
        ours(64, "nufft", device, dtype="f4"),
    ]
    fast, full = race(jobs, device)
    label = f"float32, N = 64: the NUFFT's {full:.3f} s over {fast:.4f} s at accuracy 1e-3"
    targets.at_least(label, full / fast, 10)


def labels(device: str, targets: Targets) -> None:
    """A label alone and times a series."""
    backend, jobs = choose_backend(device), []
    for count in (30, 3000):
        with backend.activate():
            angles = backend.asarray(np.array([np.floor(count * X[:, 0]), np.pi * X[:, 1]]))
            terms = ag.Terms({(0,): count + 1, (0, 1): (count + 1, 4)})
            operator = Operator(Nodes(backend, angles, (LEVELS, "cos")), terms)
            jobs.append(partial(operator.pull_back, backend.asarray(np.ones((1, terms.size)))))
    few, many = race(list(jobs), device)
    targets.at_most(f"3,000 labels, {many:.4f} s, over 30", many / few, 2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (share_of_dgemm, pairs, steps, triples, rough, labels)}
    arguments, targets = options(__doc__, *parts), Targets()
    for name in arguments.only:
        parts[name](arguments.device, targets)
    targets.exit()
