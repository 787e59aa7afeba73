"""The files and rows that a Delta table holds now, by its log."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.locations import Location, is_url, local_path, locate

DELTA_LOG = "_delta_log"


class DeltaFile(NamedTuple):
    path: Location
    keys: dict[str, Any]  # Arrow scalars for the columns that it may lack: partitions, and nulls
    is_kept: np.ndarray | None  # by row, if some were deleted


def delta_files(folder: Location) -> tuple[list[str], list[DeltaFile]]:
    """And first, the table's columns."""
    if isinstance(folder, Path):
        return _read_log(folder, folder)
    # From a copy of the log, since deltalake would reach the store by other means than fsspec's.
    with tempfile.TemporaryDirectory(prefix="anova-gpu-") as copy:
        for entry in folder.glob(f"{DELTA_LOG}/**"):
            if entry.is_file():
                (file := Path(copy, entry.relative_to(str(folder)))).parent.mkdir(exist_ok=True)
                file.write_bytes(entry.read_bytes())
        return _read_log(folder, Path(copy))


def _read_log(folder: Location, logged: Path) -> tuple[list[str], list[DeltaFile]]:
    delta, arrow = import_extra("deltalake", "delta"), import_extra("pyarrow", "delta")
    try:
        table = delta.DeltaTable(logged.resolve())
        schema, metadata = arrow.schema(table.schema().to_arrow()), table.metadata()
        actions = arrow.table(table.get_add_actions(flatten=True))
        has_deletions = "deletionVectors" in (table.protocol().reader_features or ())
        if has_deletions and logged != folder:
            raise ValueError(
                f"{folder} is a Delta table with deletion vectors, which are read only from a "
                "local folder; copy the table, or export its rows as Parquet"
            )
        deletions: Any = arrow.table(table.deletion_vectors()) if has_deletions else []
    except delta.exceptions.DeltaError as error:
        raise ValueError(
            f"{folder} cannot be read as a Delta table ({error}); repair its log, or export it as "
            "Parquet"
        ) from None
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        raise ValueError(
            f"{folder} is a Delta table with column mapping, which is not read; export its rows "
            "as Parquet"
        )

    masks = {}
    for row in range(len(deletions)):
        mask = deletions["selection_vector"][row].values.to_numpy(zero_copy_only=False)
        masks[_local(folder, deletions["filepath"][row].as_py()).resolve()] = mask
    nulls = {field.name: arrow.scalar(None, field.type) for field in schema}
    files = []
    for row, name in enumerate(actions["path"].to_pylist()):
        path = _local(folder, name)
        keys = {key: actions[f"partition.{key}"][row] for key in metadata.partition_columns}
        files.append(DeltaFile(path, nulls | keys, masks.get(path.resolve())))
    return schema.names, files


def _local(folder: Location, uri: str) -> Location:
    if uri.startswith("file:"):
        path: Location = Path(local_path(uri))
    else:
        path = locate(unquote(uri)) if is_url(uri) else folder / unquote(uri)
    if not path.is_file():
        raise FileNotFoundError(
            f"the log of the Delta table {folder} names {uri}, which is not here; copy the whole "
            "table, or export it as Parquet"
        )
    return path
