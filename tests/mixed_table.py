"""A table with every kind of column, and a target whose noise-free part is known."""

import numpy as np
import pandas as pd


def mixed_table(rows, seed=0):
    rng = np.random.default_rng(seed)
    size, hour, days = (
        rng.lognormal(size=rows),
        rng.uniform(0, 24, rows),
        rng.integers(0, 1500, rows),
    )
    colour, flag = rng.choice(["red", "green", "blue"], rows), rng.random(rows) < 0.3
    table = pd.DataFrame(
        {
            "size": np.where(rng.random(rows) < 0.1, np.nan, size),
            "colour": colour,
            "flag": flag,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "hour": hour,
        }
    )
    truth = (
        np.log(table["size"]).fillna(2) * (1 + flag)
        + 2 * (colour == "red")
        + np.sin(hour / 12 * np.pi)
    )
    truth = (
        truth + days / 1000 + np.cos(2 * np.pi * days / 365.25) + (table.day.dt.day_of_week > 4)
    ).to_numpy()
    return table, truth + 0.2 * rng.normal(size=rows), truth
