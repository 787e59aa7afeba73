"""The models behind the paper's tables.

The real-data settings are those that the authors published with their experiments
(NFFT/AttributeRankingExamples).
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import anova_gpu as ag
from bench.problems.real_data import DATA_SETS, min_max


class Recipe(NamedTuple):
    terms: str  # terms apart by spaces, a term's variables by dashes
    bandwidths: tuple[int, int]
    alpha: float
    published: float
    split_0: float = np.nan  # the test error of a dense solve
    columns: tuple[int, ...] | None = None

    def model(self) -> ag.Terms:
        terms = [[int(v) for v in term.split("-")] for term in self.terms.split()]
        return ag.Terms(terms, self.bandwidths)


FRIEDMAN = {
    ag.datasets.friedman1: Recipe("0 1 2 3 4 0-1", (6, 4), 1, 1.43),
    ag.datasets.friedman2: Recipe("1 2 1-2", (4, 2), 2, 17.21e3),
    ag.datasets.friedman3: Recipe("0 1 2 0-1 0-2 1-2", (12, 2), 4, 20.69e-3),
}

REAL = {
    "energy_cooling": Recipe(
        "0 1 2 3 4 5 6 7 0-1 0-2 0-3 0-4 1-2 1-3 1-4 2-3 2-4 3-4 4-6 5-7",
        bandwidths=(30, 6),
        alpha=50,
        published=1.49,
        split_0=1.52063291,
    ),
    "energy_heating": Recipe(
        "0 1 2 3 4 5 6 7 0-1 0-2 0-3 0-4 0-6 1-2 1-3 1-4 1-6 2-3 2-4 2-6 3-4 3-6 3-7 4-6 4-7 "
        "5-7 6-7",
        bandwidths=(100, 6),
        alpha=20,
        published=0.44,
        split_0=0.46059919,
    ),
    "airfoil": Recipe(
        "0 1 2 3 4 0-1 0-2 0-3 0-4 1-2 1-4 2-3 2-4 3-4",
        bandwidths=(200, 30),
        alpha=100,
        published=0.0161,
        split_0=0.01491144,
    ),
    "california": Recipe(
        "0 1 5 0-1 0-2 0-5 0-7 1-5 1-7 2-4 2-5 2-7 3-4 3-5 3-7 4-5 4-6 4-7 5-6 5-7",
        bandwidths=(120, 10),
        alpha=100,
        published=0.10899,
        split_0=0.10843113,
    ),
    "ailerons": Recipe(
        "0 1 2 3 4 5 6 7 8 9 10 0-1 0-2 0-3 0-4 0-5 0-7 0-8 0-9 0-10 1-2 1-4 1-5 1-7 1-8 1-9 "
        "1-10 2-5 2-7 2-8 2-9 2-10 3-7 3-9 4-7 4-8 5-10 6-7 6-10 7-8 7-9 8-9",
        bandwidths=(14, 2),
        alpha=15,
        published=0.04569,
        split_0=0.04562564,
        columns=(6, 2, 5, 8, 34, 25, 31, 29, 10, 38, 27),
    ),
}


def load_scaled(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    table, target = DATA_SETS[name].load(folder)
    columns = REAL[name].columns or range(table.shape[1])
    return min_max(table.to_numpy(float)[:, list(columns)]), target
