"""Folders whose files are not simply their rows, and files of statistical packages."""

import gzip
import json
import struct

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import anova_gpu as ag
from anova_gpu.cli import main
from anova_gpu.partitions.parquet import ParquetFiles

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def rows_of(path):
    files = ParquetFiles(path)
    tables = [table for table, *_ in files.batches(files.columns, 7)]
    table = pa.concat_tables(tables, promote_options="permissive").sort_by("a")
    assert len(table) == files.n_rows
    return table.to_pydict()


def frame(start, stop, **more):
    a = np.arange(start, stop)
    return pd.DataFrame({"a": a, "town": np.array(["a b/c", "50%"])[a % 2], "y": 2.0 * a, **more})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_delta_table_has_the_rows_that_its_own_reader_gives(tmp_path):
    deltalake.write_deltalake(tmp_path, frame(500, 560), partition_by="town")
    deltalake.write_deltalake(tmp_path, frame(0, 40), mode="overwrite")
    deltalake.write_deltalake(tmp_path, frame(40, 60, b=1.0), mode="append", schema_mode="merge")
    deltalake.DeltaTable(tmp_path).delete("a < 5")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    expected = deltalake.DeltaTable(tmp_path).to_pyarrow_table().sort_by("a").to_pydict()
    assert expected["a"] == list(range(5, 60))
    assert rows_of(tmp_path) == expected
    assert len(ag.ANOVARegressor().fit(tmp_path, "y").predict(tmp_path)) == 55


def inline_deletions(rows):
    """One container of a 64-bit Roaring bitmap, in the Delta protocol's base 85."""
    layout = f"<IQIIIHHI{len(rows)}H"
    data = struct.pack(layout, 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    words = struct.unpack(f">{len(data) // 4}I", data)
    text = "".join(Z85[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    sizes = {"sizeInBytes": len(data), "cardinality": len(rows)}
    return {"storageType": "i", "pathOrInlineDv": text, **sizes}


def test_rows_that_a_deletion_vector_names_are_gone(tmp_path):
    deltalake.write_deltalake(tmp_path, frame(0, 30))
    (log,) = (tmp_path / "_delta_log").glob("*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    for action in actions:
        if "protocol" in action:
            features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
            action["protocol"] = {"minReaderVersion": 3, "minWriterVersion": 7, **features}
        if "add" in action:
            action["add"]["deletionVector"] = inline_deletions([3, 11])
    log.write_text("\n".join(map(json.dumps, actions)))
    assert rows_of(tmp_path)["a"] == [a for a in range(30) if a not in (3, 11)]


def test_a_part_or_a_parent_of_a_delta_table_is_refused(tmp_path):
    deltalake.write_deltalake(tmp_path / "table", frame(0, 30, k=1), partition_by="k")
    for path in (tmp_path, tmp_path / "table" / "k=1"):
        with pytest.raises(ValueError, match=r"Delta table.*give that table's own folder"):
            ParquetFiles(path)


@pytest.mark.parametrize(
    ("record", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x.commit", "Hudi")]
)
def test_other_managed_folders_are_refused(tmp_path, record, name):
    for file in (tmp_path / record, tmp_path / "data" / "0.parquet"):
        file.parent.mkdir()
        frame(0, 30).to_parquet(file)
    for path in (tmp_path, tmp_path / "data"):
        with pytest.raises(ValueError, match=f"{name} table.*export its current rows"):
            ag.ANOVARegressor().fit(path, "y")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("Stata", lambda path: frame(0, 9).to_stata(path, version=114)),
        ("Stata", lambda path: frame(0, 9).to_stata(path, version=118)),
        ("SPSS", lambda path: path.write_bytes(b"$FL2@(#) IBM SPSS" + bytes(200))),
        ("SAS", lambda path: path.write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(200))),
        ("SAS", lambda path: path.write_bytes(gzip.compress(b"HEADER RECORD*******LIBRARY"))),
    ],
)
def test_files_of_statistical_packages_are_refused_by_name(tmp_path, capsys, name, write):
    write(tmp_path / "data")
    assert main(["fit", str(tmp_path / "data"), "--target", "y", "--out", str(tmp_path / "m")]) == 1
    assert f"is a {name} file, which is not read; export it" in capsys.readouterr().err


def test_boolean_folder_keys_are_booleans(tmp_path):
    frame(0, 4, flag=[True, False] * 2).to_parquet(tmp_path, partition_cols=["flag"])
    assert rows_of(tmp_path)["flag"] == [True, False, True, False]
