"""Formats that are not read, and would be misread if they passed for another."""

import re

from anova_gpu.boundary.locations import Location
from anova_gpu.partitions.delta import DELTA_LOG

SIGNATURE_BYTES = 512
_PACKAGES = {  # the program, its files' first bytes, and the function of pandas that reads them
    "SAS": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "read_sas"),
    "SPSS": (rb"\$FL[23]@\(#\)|(?s:.*)SPSSPORT", "read_spss"),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0", "read_stata"),
}


def refuse_statistical_file(path: Location, start: bytes) -> None:
    for name, (signature, reader) in _PACKAGES.items():
        if re.match(signature, start):
            raise ValueError(
                f"{path} is a {name} file, which is not read; export it as CSV or Parquet, as "
                f"pandas.{reader}(FILE).to_parquet(NEW) does"
            )


def refuse_managed_folder(path: Location, files: list[Location]) -> None:
    """Such tables keep old and deleted rows in files that only their own records tell apart."""
    whole = path.resolve()
    folders = {whole, *whole.parents}
    folders |= {
        whole / own.as_posix() for file in files for own in file.relative_to(str(path)).parents[:-1]
    }
    for folder in sorted(folders, key=str):
        if (folder / DELTA_LOG).is_dir():
            raise ValueError(
                f"{path} holds files of the Delta table {folder}, some of which its log may have "
                "removed; give that table's own folder"
            )
        is_iceberg = any((folder / "metadata").glob("*.metadata.json*"))
        if is_iceberg or (folder / ".hoodie").is_dir():
            raise ValueError(
                f"{folder} is {'an Iceberg' if is_iceberg else 'a Hudi'} table, which is not read, "
                "as its files hold old and deleted rows too; export its current rows as Parquet"
            )
