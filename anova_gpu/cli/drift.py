"""`anova-gpu drift`."""

from argparse import Namespace
from contextlib import ExitStack
from functools import partial

from anova_gpu.backends import check_device
from anova_gpu.boundary.arguments import real_number
from anova_gpu.cli.console import Notes
from anova_gpu.cli.labelled_rows import LabelledRows
from anova_gpu.cli.operands import check_outputs, scratch_folder
from anova_gpu.estimator.saved_files import read_saved
from anova_gpu.monitoring.comparing import compare_rows
from anova_gpu.monitoring.result import ENDINGS, Drift
from anova_gpu.report.subjects import CardSubject, ModelSubject
from anova_gpu.scorecard.card import Scorecard

_DRIFTED = 3  # the exit status; 1 is for errors, and 2 for a wrong command
_USUAL_PSI = 0.1


def run(arguments: Namespace) -> int:
    files = arguments.reference, arguments.new
    check_outputs([arguments.model, *files], arguments.out)
    if wrong := [path for path in arguments.out if path.suffix.lower() not in ENDINGS]:
        raise ValueError(f"--out must end in .html or .json; got {wrong[0]}")
    is_gate = arguments.max_psi is not None
    max_psi = real_number("--max-psi", arguments.max_psi) if is_gate else _USUAL_PSI
    (loaded, _), note = read_saved(arguments.model), Notes()
    subject = (
        CardSubject.of(loaded._contents())
        if isinstance(loaded, Scorecard)
        else ModelSubject.of(loaded, check_device(arguments.device))
    )
    has_target = arguments.target is not None
    with ExitStack() as stack:
        sources = []
        for file in files:
            rows = LabelledRows(subject, arguments, note, has_target=has_target)
            sources.append(rows.source(file, partial(scratch_folder, arguments.scratch, stack)))
            if not sources[-1].n_rows:
                raise ValueError(f"{file} has no rows; give a file with at least one")
        findings = compare_rows(subject, sources[0], sources[1], (has_target, has_target))
    drift = Drift(findings, max_psi)
    for path in arguments.out:
        drift.save(path)
    print(drift.to_json() if arguments.json else drift.summary())
    return _DRIFTED if is_gate and drift.alarms else 0
