"""`anova-gpu fit`."""

import json
import math
import time
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from anova_gpu.backends import check_device, choose_backend
from anova_gpu.boundary.arguments import listed, real_number, whole_number
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.text import printable
from anova_gpu.cli.console import Notes, say, saying
from anova_gpu.cli.operands import (
    check_outputs,
    find_columns,
    one_column,
    read_options,
    scratch_folder,
)
from anova_gpu.cli.parser import CLASSES
from anova_gpu.estimator.classifier import ANOVAClassifier
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.features.columns import CATEGORY, NUMBER
from anova_gpu.features.labels import number_of
from anova_gpu.features.origin import Origin
from anova_gpu.partitions.listing import title_of
from anova_gpu.partitions.sources import open_rows
from anova_gpu.report.assessment import Quality, assess, data_warnings
from anova_gpu.report.explain import Report, report_rows
from anova_gpu.report.page import Page
from anova_gpu.report.subjects import ModelSubject
from anova_gpu.tables.class_spelling import as_classes
from anova_gpu.tables.holdout import (
    Holdout,
    Split,
    Target,
    find_labels,
    has_text,
    numbers_in,
    split,
    stage,
)
from anova_gpu.tables.opening import TableFile, open_table
from anova_gpu.tables.options import LABELS, TEXT
from anova_gpu.tables.writing import names_a_format
from anova_gpu.validation.history import CUT_SHORT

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
        categorical = find_columns("--categorical", arguments.categorical, columns)
        self.periodic = dict(_period(entry, columns) for entry in arguments.periodic)
        self.monotone = dict(_sign(entry, columns) for entry in arguments.monotone)
        self.special_values = dict(_codes(entry, columns) for entry in arguments.special_values)
        self.exposure = one_column("--exposure", arguments.exposure, columns)
        self.offset = one_column("--offset", arguments.offset, columns)
        self.weight = one_column("--weight", arguments.weight, columns)
        numbers = {"--exposure": self.exposure, "--offset": self.offset, "--weight": self.weight}
        self.group = one_column("--group-on", arguments.group_on, columns)
        self.time = one_column("--time-on", arguments.time_on, columns)
        ignored = [name for name in ignored if name != self.group]  # it is no input anyway
        self.categorical = [name for name in categorical if name not in (*ignored, self.group)]
        named = (*ignored, *self.periodic, *self.monotone, *self.special_values)
        if others or self.target in (*named, *numbers.values(), self.group, self.time):
            raise ValueError("--target must be one column, which no other option names")
        taken = [*named, *self.categorical, self.group, self.time]
        for flag, name in numbers.items():
            if name and name in taken:
                raise ValueError(f"{flag} must be one column, which no other option names")
            taken.append(name)
        if self.group in named or self.time in (*ignored, *self.categorical):
            raise ValueError(
                "--group-on names no input, and --time-on an input of dates or numbers; take the "
                "column off the other options"
            )
        self.is_classified = arguments.family == CLASSES or self.target in self.categorical
        self.is_kind_open = arguments.family in (None, "auto") and not self.exposure
        if self.is_classified and not (self.is_kind_open or arguments.family == CLASSES):
            raise ValueError(
                f"--family {arguments.family} needs numbers; take the target off --categorical"
            )
        kinds: dict[str, str | None] = {name: None for name in columns if name not in ignored}
        if len(kinds) < 2 + sum(map(bool, (*numbers.values(), self.group))):
            raise ValueError(
                f"{title_of(arguments.file)} has no column besides the target; check "
                "--ignore and --delimiter"
            )
        kinds |= dict.fromkeys(filter(None, [*self.categorical, self.group]), TEXT)
        kinds |= dict.fromkeys(filter(None, numbers.values()), NUMBER)
        self.categorical = [name for name in self.categorical if name != self.target]
        if not self.is_kind_open and kinds[self.target] is None:
            kinds[self.target] = LABELS if self.is_classified else NUMBER
        self.may_be_numbers = kinds[self.target] == LABELS
        return kinds, []

    def origin(self, file: TableFile) -> Origin:
        origin = Origin(
            self.target, self.columns, self.has_header, exposure=self.exposure, weight=self.weight
        )
        if (records := file.records) is None:
            return origin
        return origin._replace(
            styles=records.styles,
            missing=tuple(text.strip() for text in self._arguments.na),
            delimiter=records.file.delimiter or None,
            encoding=records.file.encoding,
        )


def run(arguments: Namespace) -> None:
    start = time.monotonic()
    _check(arguments)
    note = Notes()
    with ExitStack() as stack:
        stack.enter_context(saying("anova_gpu.checkpoint"))
        if arguments.scheduler:
            stack.enter_context(_connect(arguments.scheduler))
        roles, target, origin, data = _read(arguments, note, stack)
        if not arguments.quiet:
            say(f"fitting {data.n_training:,} rows")
        model = _estimator(arguments, target).set_params(
            monotone=roles.monotone or None,
            max_order=arguments.max_order,
            max_terms=arguments.max_terms,
            max_coefficients=arguments.max_coefficients,
            categorical=roles.categorical or None,
            periodic=roles.periodic or None,
            special_values=roles.special_values or None,
            extrapolate=arguments.extrapolate,
            group_on=roles.group,
            time_on=roles.time,
            device=arguments.device,
            random_state=arguments.seed,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
            weight_type=arguments.weight_type,
            max_seconds=_time_left(arguments.max_seconds, start),
        )
        named = {"exposure": roles.exposure, "offset": roles.offset}
        model.fit(data.source, roles.target, **{part: name for part, name in named.items() if name})
    model._model.origin = origin
    if target.labels:  # the fit knew them by their numbers
        model._adopt(replace(model._model, classes=as_classes(target.labels, roles.may_be_numbers)))
    model.set_params(progress=None, max_seconds=arguments.max_seconds).save(arguments.out)
    if arguments.scheduler:  # the workers' GPUs need not be here
        model.set_params(device="cpu")

    if labelled := [f.name for f in model._model.encoder.features if f.kind == CATEGORY]:
        note(f"read as categories: {listed(labelled, 60)}")
    if target.labels:
        note(f"the classes are {listed(model.classes_.tolist(), 30)}; --na drops one")
    if roles.is_kind_open and not target.labels and set(target.read(data.shown)[0]) == {0, 1}:
        note("the target is 0 or 1, and is fitted as a number; to classify, add --family classes")
    subject = ModelSubject.of(model._model)
    shown = report_rows(subject, open_rows(data.shown, None, None, offset=roles.offset))
    quality = _held_out_quality(model, target, data.held_out)
    for warning in data_warnings(model._model, shown, quality):
        note(warning)

    about = f"{data.n_training:,} training rows, {model.n_features_in_:,} columns"
    lines = [f"target {printable(roles.target)}: {about}"]
    provenance = "No rows were held out for a test."
    if quality:
        figures = ", ".join(f"{name} {value}" for name, value in quality.metrics.figures.items())
        which = " of other groups" * bool(roles.group) + ", the latest" * bool(roles.time)
        lines.append(f"held-out error on {len(quality.losses):,} rows{which}: {figures}")
        provenance = f"On {len(quality.losses):,} held-out rows, which the model has not seen."
    else:
        lines.append("held-out error: not measured, as no rows were held out")
    if arguments.json:
        found = {"target": roles.target, "rows": data.n_training, **_results(model, quality)}
        print(
            json.dumps(found | {"seconds": time.monotonic() - start, "notes": note.said}, indent=2)
        )
    else:
        print(*lines, model.summary(), sep="\n")
    if arguments.report:
        about = f"{arguments.file[0].name}: {about}"
        page = Page(
            subject,
            roles.target,
            about,
            shown,
            quality,
            provenance,
            note.said,
            model.get_params(),
        )
        Report(page).save(arguments.report)
    if not arguments.quiet:
        say(f"wrote {arguments.out}" + (f" and {arguments.report}" if arguments.report else ""))


def _time_left(limit: float | None, start: float) -> float | None:
    """The reading of the file counts too."""
    if limit is None:
        return None
    if (left := limit - (time.monotonic() - start)) <= 0:
        raise ValueError(f"reading the rows took over --max-seconds {limit:g}; raise it")
    return left


def _results(model: Any, quality: Quality | None) -> dict[str, Any]:
    names, stated = model._model.encoder.names, model.validation_score_
    return {
        "held_out_rows": len(quality.losses) if quality else 0,
        "metrics": quality and quality.metrics.as_json(),
        "validation_score": None if math.isnan(stated) else stated,
        "terms": len(model.term_importances_),
        "coefficients": model.n_coefficients_,
        "importances": dict(zip(names, model.feature_importances_.tolist(), strict=True)),
        "is_cut_short": any(step["step"].startswith(CUT_SHORT) for step in model.history_),
    }


def _estimator(arguments: Namespace, target: Target) -> Any:
    if target.labels:
        return ANOVAClassifier()
    power = {} if arguments.power is None else {"power": arguments.power}
    return ANOVARegressor(family=arguments.family or "gaussian").set_params(**power)


def _held_out_quality(model: Any, target: Target, rows: Any) -> Quality | None:
    for name in filter(None, (target.exposure, target.weight)):
        rows = rows.filter(numbers_in(rows, name) > 0)  # training has checked only their types
    if not len(rows):
        return None
    y, is_given = target.read(rows)[0], getattr(model, "family", None) != "auto" or target.exposure
    if is_given and not model._model.family.can_score(y):
        raise ValueError(
            f"the target has {y.min():g} in a held-out row, outside the range of --family "
            f"{model.family}; correct it"
        )
    source = open_rows(rows, y, target.weight, exposure=target.exposure, offset=target.offset)
    subject = ModelSubject.of(model._model)
    return assess(subject, report_rows(subject, source))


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
    if arguments.exposure and arguments.family not in ("auto", "poisson", "tweedie"):
        raise ValueError("--exposure needs --family poisson or tweedie; add one")
    if arguments.group_on and arguments.time_on:
        raise ValueError("--group-on and --time-on hold out different rows; keep one of them")
    if arguments.power is not None and arguments.family != "tweedie":
        raise ValueError("--power needs --family tweedie; add that")
    real_number("--holdout", arguments.holdout, 0, 0.9)
    if arguments.max_seconds is not None:
        real_number("--max-seconds", arguments.max_seconds)
    whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    (check_device if arguments.scheduler else choose_backend)(arguments.device)
    if arguments.report:
        import_extra("matplotlib", "plots")


def _read(
    arguments: Namespace, note: Any, stack: ExitStack
) -> tuple[_Roles, Target, Origin, Split]:
    scratch = partial(scratch_folder, arguments.scratch or arguments.out.parent, stack)
    if not arguments.quiet:
        say(f"reading {title_of(arguments.file)}")
    roles, on_cluster = _Roles(arguments), bool(arguments.scheduler)
    paths = [path.resolve() if on_cluster else path for path in arguments.file]
    file = open_table(paths, read_options(arguments, note, [arguments.target]), roles.assign)
    staged = stage(file, scratch, on_cluster)
    holds_labels = roles.is_classified or (roles.is_kind_open and has_text(staged, roles.target))
    labels: tuple[Any, ...] = ()
    if holds_labels:
        labels = find_labels(staged, roles.target, roles.may_be_numbers, on_cluster)
    target = Target(roles.target, labels, roles.exposure, roles.offset, roles.weight)
    holdout = Holdout(arguments.holdout, arguments.seed, roles.group, roles.time)
    data = split(staged, target, holdout, on_cluster)
    if data.n_without_target:
        note(
            f"{data.n_without_target:,} row(s) are dropped because the target {roles.target!r} "
            "is missing"
        )
    return roles, target, roles.origin(file), data


def _period(entry: str, columns: list[str]) -> tuple[str, float]:
    name, _, period = entry.rpartition("=")
    try:
        length = float(period if name else "")
    except ValueError:
        raise ValueError(f"--periodic takes COLUMN=PERIOD, as in hour=24; got {entry!r}") from None
    return find_columns("--periodic", [name], columns)[0], length


def _codes(entry: str, columns: list[str]) -> tuple[str, list[float | str]]:
    """Numbers become floats; any other text must be a date, which the fit checks."""
    name, _, listed_codes = entry.rpartition("=")
    if not name:
        raise ValueError(f"--special-values takes COLUMN=CODES, as in age=-9,999; got {entry!r}")
    texts = filter(None, map(str.strip, listed_codes.split(",")))
    codes = [text if (number := number_of(text)) is None else float(number) for text in texts]
    return find_columns("--special-values", [name], columns)[0], codes


def _sign(entry: str, columns: list[str]) -> tuple[str, int]:
    name, _, sign = entry.rpartition("=")
    if not name or sign not in ("1", "+1", "-1"):
        raise ValueError(f"--monotone takes COLUMN=1 or COLUMN=-1, as in area=1; got {entry!r}")
    return find_columns("--monotone", [name], columns)[0], int(sign)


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
