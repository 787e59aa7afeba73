"""The states of the search and of the learning on all rows, as the sections of a checkpoint."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, home_of, move
from anova_gpu.bayes.design import Design
from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.posterior import Posterior
from anova_gpu.bayes.prior import TermPrior
from anova_gpu.bayes.random_intercepts import Intercepts
from anova_gpu.boundary.progress import SILENT, Progress
from anova_gpu.boundary.warning import warn
from anova_gpu.families.family import Family
from anova_gpu.features.warps import Style
from anova_gpu.fit.fringe.growth import Growth, States
from anova_gpu.fit.fringe.spectrum import Spectrum
from anova_gpu.fit.search_path import Path, Point
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.moves import Regression
from anova_gpu.search.rounds import Search
from anova_gpu.search.working_problem import LeastSquares
from anova_gpu.solvers.monitor import Checkpoint, Section
from anova_gpu.validation.history import History, Step

# Records are rebuilt by class name and position. Raise this when one of them changes, or the search
# does; an older checkpoint then has no path, and starts afresh.
_VERSION = 4
_PATH, _LEARNING = f"path-{_VERSION}", "learning"  # a rival's path has its name added


class Learning(NamedTuple):
    """With a model for each fold, and then any for the whole sample."""

    states: tuple[States, ...]
    last_kept: tuple[States, ...]  # solved, and not overruled by the held-out rows
    history: History

    @property
    def is_last(self) -> bool:
        return all(state.is_last for states in self.states for state in states)

    @property
    def is_solved(self) -> bool:
        return all(state.is_solved for states in self.states for state in states)


# Only these classes are ever made from a file.
_PLAIN = (
    Growth,
    Intercepts,
    Learning,
    Path,
    Point,
    Posterior,
    Search,
    Spectrum,
    Step,
    Style,
    TermPrior,
)
_RECORDS = ChainMap[str, Any]({kind.__name__: kind for kind in _PLAIN}, Family.kinds)
# These hold rows or settings, so only their other fields are saved, and they come back as dicts.
_LEFT_OUT = {
    CoreModel: ("context", "survey", "design"),
    Regression: ("constraints", "plan"),
    LeastSquares: ("design", "plan", "device"),
    Fit: ("core",),
}


class Journal:
    """Saves and restores the states of a fit. Without a checkpoint, it does nothing.

    Nor does it once the search is cut short, so that a run with more time can go on from there.
    """

    def __init__(self, checkpoint: Checkpoint | None, progress: Progress = SILENT) -> None:
        self._file, self._progress = checkpoint, progress
        if checkpoint and checkpoint.is_resumed and not checkpoint.section(_PATH):
            checkpoint.forget()
            warn(
                f"the checkpoint {checkpoint.path} is from an earlier release, whose search "
                "differs; the fit starts afresh and replaces it"
            )

    @property
    def _checkpoint(self) -> Checkpoint | None:
        return None if self._progress.cut_by else self._file

    def path(self, name: str, start: Path) -> Path:
        """Restore the saved path of this name on the rows of `start`; or else give that."""
        if (saved := self._load(_PATH + name)) is None:
            return start
        best = saved.best and _restore_point(saved.best, start.current)
        return saved._replace(current=_restore_point(saved.current, start.current), best=best)

    def learning(self) -> Learning | None:
        return self._load(_LEARNING)

    def record_path(self, name: str, path: Path) -> None:
        if self._checkpoint:
            self._checkpoint.keep(_PATH + name, partial(_as_section, path), now=path.is_done)

    def record_learning(self, learning: Learning) -> None:
        if self._checkpoint:
            self._checkpoint.keep(_LEARNING, partial(_as_section, learning), now=learning.is_last)

    def _load(self, name: str) -> Any:
        section = self._checkpoint.section(name) if self._checkpoint else None
        return section and _from_section(section)


def _restore_point(saved: Any, start: Point) -> Point:
    pairs = zip(saved.searches, start.models, strict=True)
    searches = (
        search._replace(model=_restore_model(search.model, blank)) for search, blank in pairs
    )
    return saved._replace(searches=tuple(searches))


def _restore_model(saved: dict[str, Any], blank: CoreModel) -> CoreModel:
    survey = replace(blank.survey, jumps=saved.pop("jumps"), point_values=saved.pop("point_values"))
    design = Design.of(blank.design.sample, survey.encoder(saved["style"]), CPU)
    regressions = tuple(
        _restore_regression(entry, blank, design) for entry in saved.pop("regressions")
    )
    return replace(blank, survey=survey, design=design, regressions=regressions, **saved).place()


def _restore_regression(saved: dict[str, Any], blank: CoreModel, design: Design) -> Regression:
    constraints, plan, device = blank.context
    problem, fit = LeastSquares(design, plan, device, **saved["problem"]), saved["fit"]
    core = problem.core(fit["priors"], fit["posterior"].factor.dtype.type, gram=fit.pop("gram"))
    return Regression(problem, Fit(core, **fit), constraints, plan)


def _plain_fields(record: Any) -> dict[str, Any]:
    names = (field.name for field in fields(record) if field.name not in _LEFT_OUT[type(record)])
    found = {name: getattr(record, name) for name in names}
    if isinstance(record, CoreModel):
        found |= {"jumps": record.survey.jumps, "point_values": record.survey.point_values}
    if isinstance(record, Fit):  # it was built up in steps, so a new one would round differently
        found["gram"] = record.core.gram
    return found


def _as_section(state: Any) -> Section:
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray) or home_of(value) is not CPU:
            arrays[name := str(len(arrays))] = move(value, CPU)
            return {"array": name}
        if type(value) in _LEFT_OUT:
            return encode(_plain_fields(value))
        if type(value).__name__ in _RECORDS:
            names = getattr(value, "_fields", None) or [field.name for field in fields(value)]
            return {type(value).__name__: [encode(getattr(value, name)) for name in names]}
        if isinstance(value, Mapping):
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": list(map(encode, value))}
        return value.item() if isinstance(value, np.generic) else value

    return encode(state), arrays


def _from_section(section: Section) -> Any:
    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((tag, items),) = value.items()
        if tag == "array":
            return section[1][items]
        if tag == "dict":
            return {decode(key): decode(item) for key, item in items}
        return tuple(map(decode, items)) if tag == "tuple" else _RECORDS[tag](*map(decode, items))

    return decode(section[0])
