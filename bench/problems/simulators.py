"""Test functions of sensitivity analysis, with the laws of their inputs.

The formulas and ranges are those collected in Surjanovic and Bingham's Virtual Library of
Simulation Experiments.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Simulator(NamedTuple):
    function: Callable[..., np.ndarray]  # of one array for each input
    laws: list[Any]

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.function(*X.T)

    def at(self, chances: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [law.ppf(own) for law, own in zip(self.laws, chances.T, strict=True)]
        )

    def runs(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        X = self.at(np.random.default_rng([seed, count]).random((count, len(self.laws))))
        return X, self(X)


def _between(*ranges: tuple[float, float]) -> list[Any]:
    return [stats.uniform(low, high - low) for low, high in ranges]


def _ishigami(*x: np.ndarray) -> np.ndarray:
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def _borehole(*x: np.ndarray) -> np.ndarray:
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x
    log = np.log(reach / well)
    drag = 1 + 2 * length * upper_flow / (log * well**2 * conductivity) + upper_flow / lower_flow
    return 2 * np.pi * upper_flow * (upper_head - lower_head) / (log * drag)


def _wing_weight(*x: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, weight, paint = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * weight) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def _piston(*x: np.ndarray) -> np.ndarray:
    mass, area, start, spring, pressure, ambient, filling = x
    force, gas = (
        pressure * area + 19.62 * mass - spring * start / area,
        pressure * start * ambient / filling,
    )
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / volume**2))


def _otl_circuit(*x: np.ndarray) -> np.ndarray:
    base, divider, feedback, collector, emitter, gain = x
    load = gain * (emitter + 9)
    driven = (12 * divider / (base + divider) + 0.74) * load + 11.35 * feedback
    return (driven + 0.74 * feedback * load / collector) / (load + feedback)


def _sobol_g(*x: np.ndarray) -> np.ndarray:
    calms = (0, 1, 4.5, 9, 99, 99, 99, 99)
    return np.prod(
        [(abs(4 * own - 2) + a) / (1 + a) for own, a in zip(x, calms, strict=True)], axis=0
    )


SIMULATORS = {
    "Ishigami": Simulator(_ishigami, _between(*[(-np.pi, np.pi)] * 3)),
    "borehole": Simulator(
        _borehole,
        [
            stats.norm(0.1, 0.0161812), stats.lognorm(1.0056, scale=np.exp(7.71)),
            *_between((63070, 115600), (990, 1110), (63.1, 116), (700, 820), (1120, 1680)),
            *_between((9855, 12045)),
        ],
    ),
    "wing weight": Simulator(
        _wing_weight,
        _between(
            (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
            (1700, 2500), (0.025, 0.08),
        ),
    ),
    "piston": Simulator(
        _piston,
        _between(
            (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296),
            (340, 360),
        ),
    ),
    "OTL circuit": Simulator(
        _otl_circuit, _between((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))
    ),
    "Sobol's g": Simulator(_sobol_g, _between(*[(0, 1)] * 8)),
}  # fmt: skip


@cache
def true_indices(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The first-order ones and then the total ones; and how far each may itself be off."""
    repeats = np.array([_estimated_indices(name, seed) for seed in range(4)])
    return repeats.mean(axis=0), 2 * repeats.std(axis=0)


def _estimated_indices(name: str, seed: int) -> np.ndarray:
    """By Saltelli's and Jansen's formulas, on 2^18 points of Sobol's sequence."""
    simulator, count = SIMULATORS[name], len(SIMULATORS[name].laws)
    chances = stats.qmc.Sobol(2 * count, seed=seed).random(2**18).clip(1e-9, 1 - 1e-9)
    A, B = simulator.at(chances[:, :count]), simulator.at(chances[:, count:])
    a, b = simulator(A), simulator(B)
    changes = np.array([simulator(np.where(np.arange(count) == i, B, A)) - a for i in range(count)])
    return np.array([changes @ (b - b.mean()), np.sum(changes**2, axis=1) / 2]) / len(a) / a.var()
