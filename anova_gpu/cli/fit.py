"""`anova-gpu fit`."""

import tempfile
import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.backends import check_device, choose_backend
from anova_gpu.boundary.arguments import listed, real_number, whole_number
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.text import printable
from anova_gpu.cli.console import say
from anova_gpu.cli.operands import check_outputs, find_columns, read_options
from anova_gpu.estimator.model import Origin
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.features.columns import CATEGORY, NUMBER
from anova_gpu.report.assessment import assess, data_warnings
from anova_gpu.report.page import render
from anova_gpu.tables.holdout import Split, split, stage
from anova_gpu.tables.opening import TableFile, open_table
from anova_gpu.tables.options import TEXT
from anova_gpu.tables.writing import names_a_format

# The model file is a ZIP archive of arrays; by habit, people also call any model a pickle.
_MODEL_ENDINGS = (".npz", ".zip", ".bin", ".pkl", ".pickle", ".joblib")


class _Roles:
    """The part that the options give to each column, once the file's columns are known."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments

    def assign(
        self, columns: list[str], has_header: bool
    ) -> tuple[dict[str, str | None], list[str]]:
        arguments = self._arguments
        self.columns, self.has_header = tuple(columns), has_header
        self.target, *others = find_columns("--target", [arguments.target], columns)
        ignored = find_columns("--ignore", arguments.ignore, columns)
        self.categorical = [
            c
            for c in find_columns("--categorical", arguments.categorical, columns)
            if c not in ignored
        ]
        self.periodic = dict(_period(entry, columns) for entry in arguments.periodic)
        if others or self.target in (*ignored, *self.categorical, *self.periodic):
            raise ValueError("--target must be one column, which no other option names")
        kinds: dict[str, str | None] = {name: None for name in columns if name not in ignored}
        if len(kinds) < 2:
            raise ValueError(
                f"{arguments.file} has no column besides the target; check --ignore and --delimiter"
            )
        return kinds | dict.fromkeys(self.categorical, TEXT) | {self.target: NUMBER}, []

    def origin(self, file: TableFile) -> Origin:
        origin = Origin(self.target, self.columns, self.has_header)
        if (records := file.records) is None:
            return origin
        return origin._replace(
            styles=records.styles,
            missing=tuple(text.strip() for text in self._arguments.na),
            delimiter=records.file.delimiter or None,
            encoding=records.file.encoding,
        )


def run(arguments: Namespace) -> None:
    _check(arguments)
    notes: list[str] = []

    def note(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            say(f"note: {message}")

    warnings.showwarning = note  # `main` restores it
    with ExitStack() as stack:
        if arguments.scheduler:
            stack.enter_context(_connect(arguments.scheduler))
        roles, origin, data = _read(arguments, note, stack)
        if not arguments.quiet:
            say(f"fitting {data.n_training:,} rows")
        model = ANOVARegressor(
            max_order=arguments.max_order,
            max_coefficients=arguments.max_coefficients,
            categorical=roles.categorical or None,
            periodic=roles.periodic or None,
            device=arguments.device,
            random_state=arguments.seed,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
        ).fit(data.source, roles.target)
    model._model.origin = origin
    model.set_params(progress=None).save(arguments.out)
    if arguments.scheduler:  # the workers' GPUs need not be here
        model.set_params(device="cpu")

    if labelled := [f.name for f in model._model.encoder.features if f.kind == CATEGORY]:
        note(f"read as categories: {listed(labelled, 60)}")
    quality = None
    if len(data.held_out):
        quality = assess(
            model, data.held_out, np.asarray(data.held_out[roles.target].cast("double", safe=False))
        )
    for warning in data_warnings(model, data.shown, quality):
        note(warning)

    about = f"{data.n_training:,} training rows, {model.n_features_in_:,} columns"
    print(f"target {printable(roles.target)}: {about}")
    if quality:
        figures = ", ".join(f"{name} {value}" for name, value in quality.figures().items())
        print(f"held-out error on {len(quality.y):,} rows: {figures}")
    else:
        print("held-out error: not measured, as no rows were held out")
    print(model.summary())
    if arguments.report:
        page = render(
            model, roles.target, f"{arguments.file.name}: {about}", quality, data.shown, notes
        )
        with replacing(arguments.report) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
    if not arguments.quiet:
        say(f"wrote {arguments.out}" + (f" and {arguments.report}" if arguments.report else ""))


def _check(arguments: Namespace) -> None:
    """All that can fail without a look at the data."""
    check_outputs([arguments.file], [arguments.out, arguments.report, arguments.checkpoint])
    for flag, path, usual, others in (
        ("--out", arguments.out, ".anova", _MODEL_ENDINGS),
        ("--report", arguments.report, ".html", (".htm",)),
    ):
        if (
            path
            and names_a_format(ending := path.suffix.lower())
            and ending not in (usual, *others)
        ):
            raise ValueError(f"{flag} writes no {ending} file; end its name in {usual}")
    real_number("--holdout", arguments.holdout, 0, 0.9)
    whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    (check_device if arguments.scheduler else choose_backend)(arguments.device)
    if arguments.report:
        import_extra("matplotlib", "plots")


def _read(arguments: Namespace, note: Any, stack: ExitStack) -> tuple[_Roles, Origin, Split]:
    def scratch() -> Path:
        folder = (arguments.scratch or arguments.out.parent).resolve()
        return Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix=".anova-gpu-", dir=folder))
        )

    if not arguments.quiet:
        say(f"reading {arguments.file}")
    roles, on_cluster = _Roles(arguments), bool(arguments.scheduler)
    path = arguments.file.resolve() if on_cluster else arguments.file
    file = open_table(path, read_options(arguments, note, [arguments.target]), roles.assign)
    staged = stage(file, scratch, on_cluster)
    data = split(staged, roles.target, arguments.holdout, arguments.seed, on_cluster)
    if data.n_without_target:
        note(
            f"{data.n_without_target:,} row(s) are dropped because the target {roles.target!r} "
            "is missing"
        )
    return roles, roles.origin(file), data


def _period(entry: str, columns: list[str]) -> tuple[str, float]:
    name, _, period = entry.rpartition("=")
    try:
        length = float(period if name else "")
    except ValueError:
        raise ValueError(f"--periodic takes COLUMN=PERIOD, as in hour=24; got {entry!r}") from None
    return find_columns("--periodic", [name], columns)[0], length


def _connect(scheduler: str) -> Any:
    client = import_extra("distributed", "dask").Client
    is_file = scheduler.endswith(".json") or Path(scheduler).is_file()
    if is_file and not Path(scheduler).is_file():
        raise FileNotFoundError(
            f"--scheduler: there is no file {scheduler}; start the scheduler first"
        )
    try:
        connected = (
            client(scheduler_file=scheduler, timeout=10)
            if is_file
            else client(scheduler, timeout=10)
        )
    except (OSError, ValueError) as error:
        raise OSError(f"--scheduler: no Dask scheduler answers at {scheduler} ({error})") from None
    if not connected.nthreads():
        say("the scheduler has no workers yet; waiting for them")
    return connected
