"""`anova-gpu analyze`."""

import json
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.backends import choose_backend
from anova_gpu.boundary.arguments import chance, listed
from anova_gpu.cli.console import Notes
from anova_gpu.cli.laws import parsed_law
from anova_gpu.cli.operands import find_columns, read_options
from anova_gpu.estimator.simulators import analyze
from anova_gpu.features.columns import NUMBER
from anova_gpu.partitions.listing import title_of
from anova_gpu.partitions.outputs import without_columns
from anova_gpu.sensitivity.figures import KINDS
from anova_gpu.sensitivity.result import Indices
from anova_gpu.tables.holdout import Holdout, Target, all_rows, count_gaps, split, stage
from anova_gpu.tables.opening import TableFile, open_table

_MOST_PAIRS = 100


def run(arguments: Namespace) -> None:
    level, note = chance("--level", arguments.level), Notes()
    choose_backend(arguments.device)
    targets, groups = list[str](), dict[str, list[str]]()
    given, laws = dict(map(_law, arguments.law)), dict[str, Any]()

    def assign(columns: list[str], _: bool) -> tuple[dict[str, str | None], list[str]]:
        targets.extend(find_columns("--target", arguments.target, columns))
        left_out = {*targets, *find_columns("--ignore", arguments.ignore, columns)}
        for entry in arguments.group:
            name, _mark, members = entry.partition("=")
            if not (name and members):
                raise ValueError(f"--group takes NAME=COLUMN,COLUMN, as in size=a,b; got {entry!r}")
            groups[name] = find_columns("--group", [members], columns)
        if not (inputs := [name for name in columns if name not in left_out]):
            raise ValueError(
                f"{title_of(arguments.file)} has only the targets; check --ignore and --delimiter"
            )
        laws.update(dict.fromkeys(inputs if given else ()))
        for names, law in given.items():
            laws.update(dict.fromkeys(find_columns("--law", [names], columns), law))
        if strays := sorted(laws.keys() & left_out):
            raise ValueError(f"--law names {listed(strays)}, which is no input; leave it out")
        return dict.fromkeys(inputs) | dict.fromkeys(targets, NUMBER), []

    file = open_table(arguments.file, read_options(arguments, note, arguments.target), assign)
    with tempfile.TemporaryDirectory(prefix="anova-gpu-") as folder:
        staged = stage(file, lambda: Path(folder), for_cluster=False)
        analysed = partial(
            analyze, distributions=laws or None, groups=groups, level=level, device=arguments.device
        )
        results = _by_target(staged, list(dict.fromkeys(targets)), analysed, note)
    if arguments.json:
        print(
            json.dumps(
                {"level": level, "outputs": [_as_json(*item) for item in results.items()]}, indent=2
            )
        )
    else:
        print(
            "\n\n".join(
                f"target {name!r}\n{own.summary(len(own.names))}" for name, own in results.items()
            )
        )


def _by_target(
    file: TableFile, targets: list[str], analysed: Callable[[Any, Any], Indices], note: Notes
) -> dict[str, Indices]:
    """Those without gaps have the same rows, and are analysed together."""
    results, complete = {}, [name for name in targets if not count_gaps(file, name)]
    for name in (name for name in targets if name not in complete):
        data = split(file, Target(name), Holdout(), on_cluster=False)
        note(f"{data.n_without_target:,} row(s) are dropped because {name!r} is missing")
        others = [other for other in targets if other != name]
        results[name] = analysed(without_columns(data.source, others), name)
    if complete:
        joint = analysed(without_columns(all_rows(file), list(results)), complete)
        results |= {name: joint._of_output(number) for number, name in enumerate(complete)}
    return {name: results[name] for name in targets}


def _law(entry: str) -> tuple[str, Any]:
    names, _, law = entry.rpartition("=")
    if not names:
        raise ValueError(f"--law takes COLUMN=LAW, as in 'load=normal(5,1)'; got {entry!r}")
    return names, parsed_law(law)


def _as_json(target: str, result: Indices) -> dict[str, Any]:
    inputs = [
        {"name": result.names[i]}
        | {kind: getattr(result, kind)[i] for kind in KINDS}
        | {f"{kind}_interval": [end[i] for end in result.interval(kind)] for kind in KINDS}
        for i in np.argsort(-result.shapley, kind="stable")
    ]
    pairs = [
        {"names": list(names), "second": own[0], "second_interval": own[1:].tolist()}
        for names, own in result._leading_pairs(0, _MOST_PAIRS).items()
    ]
    unexplained = np.nan_to_num(result.unexplained)
    return {"name": target, "unexplained": unexplained, "inputs": inputs, "pairs": pairs}
