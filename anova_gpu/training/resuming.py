"""The states of the search and of the refinement, as the sections of a checkpoint."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from anova_gpu.features.warps import Style
from anova_gpu.selection.prior import TermPrior
from anova_gpu.selection.reweighting import NoiseTrend
from anova_gpu.selection.rounds import Stage
from anova_gpu.selection.search import Snapshot, Working
from anova_gpu.selection.spectrum import Spectrum
from anova_gpu.selection.team import Team, TeamSnapshot
from anova_gpu.solvers.monitor import Checkpoint, Section
from anova_gpu.training.growth import Growth
from anova_gpu.training.refinement import States

_SECTIONS = ("team", "growths")
# Only these classes are ever made from a file.
_RECORDS = {
    kind.__name__: kind
    for kind in (
        Growth,
        NoiseTrend,
        Snapshot,
        Spectrum,
        Stage,
        Style,
        TeamSnapshot,
        TermPrior,
        Working,
    )
}


class Journal:
    """Without a checkpoint, it does nothing."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint = checkpoint
        if checkpoint and checkpoint.is_resumed and not any(map(checkpoint.section, _SECTIONS)):
            warnings.warn(
                f"the checkpoint {checkpoint.path} is from an earlier release, whose search "
                "differs; the fit starts afresh and replaces it",
                stacklevel=4,
            )

    def search(self) -> tuple[Stage, TeamSnapshot] | None:
        return self._load("team")

    def growth(self) -> States | None:
        return self._load("growths")

    def record_search(self, stage: Stage, team: Team) -> None:
        if self._checkpoint and (stage.is_done or self._checkpoint.is_due):
            self._checkpoint.keep("team", _as_section((stage, team.snapshot())), now=True)

    def record_growth(self, states: States) -> None:
        if self._checkpoint:
            is_last = all(state.is_last for state in states)
            self._checkpoint.keep("growths", _as_section(states), now=is_last)

    def _load(self, name: str) -> Any:
        section = self._checkpoint.section(name) if self._checkpoint else None
        return section and _from_section(section)


def _as_section(state: Any) -> Section:
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := str(len(arrays))] = value
            return {"array": name}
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
