"""Hyperbolic crosses beside boxes, and solves under a smoothness penalty beside the plain ridge."""

import itertools
from functools import partial
from typing import Any

import numpy as np

import anova_gpu as ag
from bench.harness import Targets, on_device, options, race

ROWS = 50_000
CROSSES = (  # dimension, bandwidth, order and basis
    (2, 64, 2, "cos"),
    (2, 512, 2, "cos"),
    (4, 64, 3, "cos"),
    (6, 32, 6, "cos"),
    (10, 16, 2, "cos"),
    (10, 256, 2, "cos"),
    (4, 32, 3, "exp"),
)


def box_beside(cross: ag.Terms, dimension: int, basis: str) -> ag.Terms:
    """Find the box of the same order whose size is nearest."""
    widths = itertools.count(2, 1 + (basis == "exp"))
    boxes = (ag.Terms.up_to(dimension, n, order=cross.order) for n in widths)
    around = next(pair for pair in itertools.pairwise(boxes) if pair[1].size >= cross.size)
    return min(around, key=lambda box: abs(np.log(box.size / cross.size)))


def crosses(device: str, targets: Targets) -> None:
    rng = np.random.default_rng(0)
    for dimension, bandwidth, order, basis in CROSSES:
        cross = ag.Terms.hyperbolic_cross(dimension, bandwidth, order=order, basis=basis)
        box, X = box_beside(cross, dimension, basis), rng.random((ROWS, dimension))
        F = ag.GroupedTransform(X, cross, basis, device=device)
        G = ag.GroupedTransform(X, box, basis, "direct", device)
        for name, pair in (("forward", (F, G)), ("adjoint", (F.H, G.H))):
            jobs = [partial(own.dot, on_device(np.ones(own.shape[1]), device)) for own in pair]
            own_time, box_time = race(jobs, device)
            label = f"{dimension} variables, N = {bandwidth}, order {order}, {basis}, {name}"
            ratio = own_time / cross.size / (box_time / box.size)
            targets.at_most(f"{label}: a cross over a box, per coefficient", ratio, 3)


def penalties(device: str, targets: Targets) -> None:
    X = np.random.default_rng(0).random((ROWS, 4))
    y = abs(X[:, 0] - 0.3) * abs(X[:, 1] - 0.6) + abs(X[:, 2] - 0.5) * X[:, 3]
    terms = ag.Terms.up_to(4, (128, 16))
    solvers: list[dict[str, Any]] = [
        {"solver": "cgls"},
        {"solver": "lsqr"},
        {"regularizer": "group-lasso"},
    ]
    for solver, alpha in itertools.product(solvers, (1, 1e-3, 0)):
        fit = partial(ag.approximate, X, y, terms, alpha=alpha, device=device, **solver)
        jobs = [partial(fit, penalty=ag.sobolev_weights(terms, 1.5)), fit]
        reports = filter(None, (job().report for job in jobs))
        counts = " and ".join(str(report.iterations) for report in reports)
        smooth, plain = race(jobs, device)
        label = f"{solver}, alpha {alpha:g}: {counts} iterations; time with over without a penalty"
        targets.at_most(label, smooth / plain, 1.5 if alpha else 2.5)  # the probe is a solve


if __name__ == "__main__":
    parts = {part.__name__: part for part in (crosses, penalties)}
    arguments, targets = options(__doc__, *parts), Targets()
    for name in arguments.only:
        parts[name](arguments.device, targets)
    targets.exit()
