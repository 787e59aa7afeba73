"""Rows reach a fit whole: each with its own target, and none left out unsaid."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag
from anova_gpu.partitions.parquet import ParquetFiles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = pd.DataFrame({"a": np.random.default_rng(0).random(800), "k": np.arange(800) % 50})
ROWS = ROWS.assign(y=3 * ROWS.a, w=1 + ROWS.k % 2)


def fit(*arguments):
    return ag.ANOVARegressor(max_order=1).fit(*arguments)


@pytest.mark.parametrize(
    "mix",
    [
        lambda rows: rows.merge(dd.from_pandas(pd.DataFrame({"k": range(50), "b": 1}), 4), on="k"),
        lambda rows: rows.shuffle("k"),
        lambda rows: rows.set_index("k"),
    ],
)
def test_columns_of_a_shuffled_frame_stay_paired(mix):
    mixed = mix(dd.from_pandas(ROWS, 8))
    assert fit(mixed[["a"]], mixed.y, mixed.w).noise_std_ < 0.01


def test_rows_that_cannot_be_paired_are_refused():
    mixed = dd.from_pandas(ROWS, 8).shuffle("k")
    for y in (mixed.y.compute(), mixed.y.to_dask_array(lengths=True)):
        with pytest.raises(ValueError, match="computed apart after a merge or shuffle"):
            fit(mixed[["a"]].to_dask_array(lengths=True), y)


def test_columns_of_one_parquet_frame_and_no_stored_index(tmp_path):
    dd.from_pandas(ROWS, 8).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    assert fit(frame[["a", "k", "w"]], frame.y).noise_std_ < 0.01
    assert list(fit(tmp_path, "y").feature_names_in_) == ["a", "k", "w"]


def test_a_folder_gives_every_parquet_file_and_names_the_others(tmp_path):
    folder, elsewhere = tmp_path / "rows", tmp_path / "elsewhere"
    for path in (
        folder / "day=2024-01-01" / "0.snappy",
        elsewhere / "0.c000",
        folder / "_old" / "0",
    ):
        path.parent.mkdir(parents=True)
        ROWS.to_parquet(path)
    (folder / "day=2024-01-02").symlink_to(elsewhere)
    (folder / "_SUCCESS").touch()
    (folder / "README.md").write_text("About")
    with pytest.warns(UserWarning, match="skipping 'README.md', '_old/0', as not"):
        assert ParquetFiles(folder).n_rows == 1600
        assert fit(folder, "y")._model.encoder.features[-1].kind == "date"
