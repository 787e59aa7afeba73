"""The command line's options."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from anova_gpu import __version__
from anova_gpu.boundary.credentials import without_credentials
from anova_gpu.boundary.locations import Location, locate
from anova_gpu.families.names import FAMILIES
from anova_gpu.features.extrapolation import FLAT, LINEAR

CLASSES = "classes"
_FILE_HELP = (
    "CSV or other delimited text (also packed), Parquet (files, folders or a pattern), a "
    "workbook or npy; by a path or a URL"
)
_MODEL_HELP = "a file that fit wrote, or a scorecard (.xlsx or .json)"
_OFFSET_HELP = "of the offset, unless it is named as in the fit"
_COLUMN_HELP = "A COLUMN is a name, or a position counted from 0; -1 is the last."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_credentials(message))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="anova-gpu",
        description="Interpretable models: fit a table, and see which columns matter and how.",
        epilog="Example: anova-gpu fit houses.csv --target price --out houses.anova --report "
        "houses.html",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, computes: bool = True, epilog: str | None = None) -> Any:
        own = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            allow_abbrev=False,
        )
        if computes:
            own.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
        own.add_argument(
            "--traceback", action="store_true", help="on an error, show where it arose"
        )
        return own

    _fit_options(
        command(
            "fit",
            "fit a model; print its held-out error, ranking and main terms",
            epilog=_COLUMN_HELP,
        )
    )
    _predict_options(
        command("predict", "write one prediction per row, in order", epilog=_COLUMN_HELP)
    )
    evaluate = command("evaluate", "print a model's errors on rows", epilog=_COLUMN_HELP)
    _labelled_rows_options(evaluate)
    update = command("update", "add rows to a model, and keep its terms", epilog=_COLUMN_HELP)
    update.add_argument(
        "--out", required=True, type=_location, metavar="MODEL", help="it may be the old model"
    )
    _labelled_rows_options(update)
    _drift_options(
        command("drift", "tell how new rows differ, and which moves matter", epilog=_COLUMN_HELP)
    )
    _export_options(
        command(
            "export",
            "write a scorecard as a workbook, JSON, SQL or ONNX",
            computes=False,
            epilog=_COLUMN_HELP,
        )
    )
    rank = command("rank", "print a model's importances", computes=False)
    rank.add_argument("model", type=_location, metavar="MODEL", help="a file that fit wrote")
    rank.add_argument("--json", action="store_true", help="all columns and terms, as JSON")
    rank.add_argument(
        "--effects",
        type=_location,
        metavar="FILE",
        help="also write each curve and notable pair with its band; .csv, .tsv or .parquet",
    )
    _analyze_options(
        command("analyze", "print sensitivity indices, with intervals", epilog=_COLUMN_HELP)
    )
    command("demo", "fit three small data sets, to see it work")
    doctor = command("doctor", "check and time every engine on each device", computes=False)
    doctor.add_argument(
        "--benchmark",
        action="store_true",
        help="also time whole jobs on each, and write all to a file",
    )
    doctor.add_argument(
        "--out",
        type=_location,
        default=Path("anova-gpu-benchmark.json"),
        metavar="FILE",
        help="that file (default: %(default)s)",
    )
    return parser


def _fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _files(add)
    add("--target", required=True, metavar="COLUMN", help="the column to predict")
    add("--out", required=True, type=_location, metavar="MODEL", help="the model file to write")
    add("--report", type=_location, metavar="PAGE.html", help="also write a self-contained report")
    add("--json", action="store_true", help="print the errors and importances as JSON")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--family",
        choices=["auto", *FAMILIES, CLASSES],
        help="by default a target of text is classified, and one of numbers is gaussian; with "
        "auto, unseen rows decide whether its effects add up or multiply",
    )
    add("--weight", metavar="COLUMN", help="how much each row counts")
    add(
        "--weight-type",
        choices=["auto", "counts", "relative"],
        default="auto",
        help="whether a weight of 2 stands for two rows, or only the ratios matter (default auto)",
    )
    add("--exposure", metavar="COLUMN", help="the time or size over which the target is a total")
    add(
        "--offset",
        metavar="COLUMN",
        help="a known part of the prediction, of its logarithm, or of the log odds",
    )
    add(
        "--power",
        type=float,
        metavar="P",
        help="of the tweedie family, between 1 and 2 (default 1.5)",
    )
    _columns(
        add,
        "--monotone",
        "1 if the prediction must never fall with the column, -1 if never rise",
        "COLUMN=SIGN",
    )
    _columns(add, "--ignore", "columns to leave out")
    _columns(
        add, "--categorical", "columns whose values are labels, even if they look like numbers"
    )
    _columns(add, "--periodic", "columns that wrap around, as in hour=24", "COLUMN=PERIOD")
    _columns(
        add,
        "--special-values",
        "codes with effects of their own, as in age=-9,999; age= says that it has none",
        "COLUMN=CODES",
    )
    add(
        "--extrapolate",
        choices=[FLAT, LINEAR],
        default=FLAT,
        help="how main effects go on beyond the training range (default flat)",
    )
    add("--max-order", type=int, metavar="N", help="the most columns in one term (default 6)")
    add("--max-terms", type=int, metavar="N", help="the best model with at most so many terms")
    add(
        "--max-coefficients",
        type=int,
        metavar="N",
        help="the most coefficients (default: by the rows)",
    )
    add(
        "--holdout",
        type=float,
        default=0.2,
        metavar="SHARE",
        help="the share of rows kept for testing, at most 100,000 rows (default 0.2; 0 trains "
        "on all)",
    )
    add(
        "--group-on",
        metavar="COLUMN",
        help="hold out whole groups, such as patients; it is no input",
    )
    add("--time-on", metavar="COLUMN", help="hold out the latest rows")
    add("--seed", type=int, default=0, metavar="N", help="for the choice of rows (default 0)")
    add = parser.add_argument_group("long runs").add_argument
    add("--max-seconds", type=float, metavar="S", help="cut the search short to end within these")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler's address, or its scheduler file")
    add(
        "--checkpoint",
        type=_location,
        metavar="FILE",
        help="save the fit's state here; rerun the command to resume",
    )
    add(
        "--scratch",
        type=Path,
        metavar="FOLDER",
        help="for a Parquet copy of a large input, which workers must see too (default: "
        "beside --out)",
    )
    _reading_options(parser)


def _predict_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_location, metavar="MODEL", help=_MODEL_HELP)
    _files(add)
    add(
        "--out",
        required=True,
        type=_location,
        metavar="FILE",
        help="ending in .csv, .tsv or .parquet; text may add .gz, .bz2, .xz, .zst or .zip",
    )
    add("--std", action="store_true", help="add each prediction's standard deviation")
    add("--interval", type=float, metavar="LEVEL", help="add the ends of an interval, as in 0.9")
    _reason_options(add)
    add("--offset", metavar="COLUMN", help=_OFFSET_HELP)
    _columns(add, "--keep", "columns to copy to the output, such as an id")
    _reading_options(parser)


def _labelled_rows_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_location, metavar="MODEL", help="a file that fit wrote")
    _files(add)
    _columns_of_the_fit(add, "target", "weight", "exposure", "offset")
    add("--json", action="store_true", help="the errors as JSON")
    add("--scratch", type=Path, metavar="FOLDER", help="for a Parquet copy of a large input")
    _reading_options(parser)


def _drift_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_location, metavar="MODEL", help=_MODEL_HELP)
    add(
        "reference",
        type=_location,
        metavar="REFERENCE",
        help=f"such as the training rows: {_FILE_HELP}",
    )
    add("new", type=_location, metavar="NEW", help="the rows to compare with those")
    add(
        "--max-psi",
        type=float,
        metavar="PSI",
        help="exit with status 3 if the score's or a used column's is clearly above this",
    )
    add("--target", metavar="COLUMN", help="in both files; it adds actual over expected")
    _columns_of_the_fit(add, "weight", "exposure", "offset")
    add(
        "--out",
        action="append",
        default=[],
        type=_location,
        metavar="FILE",
        help="also write a page (.html) or the figures (.json)",
    )
    add("--json", action="store_true", help="print the figures as JSON")
    add("--scratch", type=Path, metavar="FOLDER", help="for a Parquet copy of a large input")
    _reading_options(parser)


def _columns_of_the_fit(add: Any, *parts: str) -> None:
    for part in parts:
        add(f"--{part}", metavar="COLUMN", help=f"of the {part}, unless it is named as in the fit")


def _reason_options(add: Any) -> None:
    add("--points", action="store_true", help="add a scorecard's points, for two classes")
    add("--reasons", type=int, metavar="N", help="add the N columns that move each row the most")
    add("--adverse", choices=["high", "low"], help="only reasons that raise the score, or lower it")


def _export_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=_location, metavar="MODEL", help=_MODEL_HELP)
    add(
        "file",
        nargs="?",
        type=_location,
        metavar="FILE",
        help="for a model, rows such as those of its fit; they place the edges and weigh the cells",
    )
    add(
        "--out",
        required=True,
        type=_location,
        metavar="FILE",
        help="ending in .xlsx, .json, .sql or .onnx",
    )
    add("--exposure", metavar="COLUMN", help="of the exposure, unless it is named as in the fit")
    add("--offset", metavar="COLUMN", help=_OFFSET_HELP)
    add = parser.add_argument_group("making a scorecard").add_argument
    _columns(add, "--edges", "where a column's bands start, as in age=25,40,65", "COLUMN=EDGE,EDGE")
    add(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="that the bands may add to the model's error (default 0.005; of a deviance 0.001)",
    )
    add("--max-cells", type=int, metavar="N", help="in all tables (default 5000)")
    add("--base-score", type=float, metavar="POINTS", help="at the base odds (default 600)")
    add("--base-odds", type=float, metavar="ODDS", help="to 1 (default 50)")
    add("--points-to-double", type=float, metavar="POINTS", help="the odds (default 20)")
    add("--points-for", metavar="CLASS", help="whose odds the points count (default: the second)")
    add = parser.add_argument_group("SQL").add_argument
    add("--table", metavar="NAME", help="that the query reads (default: FILE without its ending)")
    add("--dialect", help="duckdb (default), sqlite, postgres, spark, bigquery or snowflake")
    _columns(add, "--keep", "columns to copy to the result, such as an id", "NAME")
    _reason_options(add)
    _reading_options(parser)


def _analyze_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _files(add)
    add("--target", required=True, nargs="+", action="extend", metavar="COLUMN", help="the outputs")
    _columns(add, "--ignore", "columns to leave out")
    add(
        "--group",
        action="append",
        default=[],
        metavar="NAME=COLUMN,COLUMN",
        help="columns that act as one input",
    )
    _columns(
        add,
        "--law",
        "an input's law, as in 'load=normal(5,1)' or load=uniform:0,2; the inputs are then "
        "independent, and any others keep their laws in the rows",
        "COLUMN=LAW",
    )
    add("--level", type=float, default=0.9, help="of the intervals (default 0.9)")
    add("--json", action="store_true", help="all figures, as JSON")
    _reading_options(parser)


def _reading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group(
        "reading text and workbooks", "All are found out unless given."
    ).add_argument
    add("--delimiter", type=_delimiter, metavar="CHARACTER", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy"], help="whether 01/02/2024 is in February or January")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1250 or shift-jis")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add("--skip", type=_count, metavar="LINES", help="lines above the table")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with data)")
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="one more spelling of a missing value",
    )


def _files(add: Any) -> None:
    add("file", nargs="+", type=_location, metavar="FILE", help=_FILE_HELP)


def _location(text: str) -> Location:
    try:
        return locate(text)
    except (ImportError, OSError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _columns(add: Any, flag: str, summary: str, metavar: str = "COLUMN") -> None:
    add(flag, nargs="+", action="extend", default=[], metavar=metavar, help=summary)


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character, tab or space; got {text!r}")
    return delimiter


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0; got {text!r}")
    return int(text)
