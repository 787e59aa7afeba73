"""The public data sets of the benchmarks: loading, splits and error measures."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class DataSet:
    """A CSV file with the target in its last column, and how results on it are scored."""

    name: str
    test_share: float = 0.2
    scale_target: bool = False
    relative_error: bool = False

    def load(self, folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
        # Only an empty cell is missing: in ames the text "NA" is a category.
        table = pd.read_csv(folder / f"{self.name}.csv", keep_default_na=False, na_values=[""])
        target = table.iloc[:, -1].to_numpy(float)
        return table.iloc[:, :-1], min_max(target) if self.scale_target else target

    def split(self, n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        order = np.random.default_rng(seed).permutation(n_rows)
        n_train = math.ceil((1 - self.test_share) * n_rows)
        return order[:n_train], order[n_train:]

    def error(self, truth: np.ndarray, predicted: np.ndarray) -> float:
        scale = np.linalg.norm(truth) if self.relative_error else math.sqrt(len(truth))
        return float(np.linalg.norm(truth - predicted) / scale)


def min_max(values: np.ndarray) -> np.ndarray:
    low, high = values.min(axis=0), values.max(axis=0)
    return (values - low) / np.where(high > low, high - low, 1)


DATA_SETS = {
    data_set.name: data_set
    for data_set in (
        DataSet("energy_cooling", 0.3),
        DataSet("energy_heating", 0.3),
        DataSet("airfoil", relative_error=True),
        DataSet("california", 0.5, scale_target=True),
        DataSet("ailerons", 0.5, scale_target=True),
        DataSet("concrete"),
        DataSet("power_plant"),
        DataSet("kin8nm"),
        DataSet("bike_hourly"),
        DataSet("diamonds"),
        DataSet("auto_mpg"),
        DataSet("ames"),
    )
}
MORE_NAMES = (
    *("bank32nh", "communities_crime", "cps88wages", "grid_stability", "house_16H", "insurance"),
    *("kings_county", "naval", "pol", "puma32H", "wine_white"),
)
ALL_TABLES = {name: DataSet(name) for name in sorted([*DATA_SETS, *MORE_NAMES])}
