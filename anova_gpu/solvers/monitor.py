"""Watches conjugate gradients: reports progress, writes checkpoints, and resumes from them."""

import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.boundary.files import check_destination, read_archive, write_archive
from anova_gpu.boundary.locations import FilePath
from anova_gpu.boundary.progress import SILENT, Progress

_VERSION = 1
_WORK_PER_SAVE = 10  # so that saving takes at most a tenth of the time
_log = logging.getLogger("anova_gpu.checkpoint")


class Iterate(NamedTuple):
    """All that the next iteration depends on."""

    z: Array
    gradient: Array
    direction: Array
    energy: Array
    start_energy: Array


Section = tuple[Any, dict[str, np.ndarray]]  # plain data for JSON, and the arrays that it names


class Checkpoint:
    """The solver's state, and named sections for the steps around it.

    `data` and `settings` are digests; an unfinished run's file with other ones is refused.
    As a context, it marks the file as finished; or if the run is interrupted, saves what it can.
    """

    def __init__(self, path: FilePath, data: int, settings: str) -> None:
        self.path = check_destination(path)
        self._header: dict[str, Any] = {"data": f"{data % 2**64:x}", "settings": settings}
        self._arrays: dict[str, np.ndarray] = {}
        self._waiting: dict[str, Callable[[], Section]] = {}
        self._next_save, self.is_resumed = 0.0, self.path.exists()
        if self.is_resumed:
            header, self._arrays = read_archive(path, "checkpoint", _VERSION)
            others = [what for what, digest in self._header.items() if header.get(what) != digest]
            if others and not header.get("is_finished"):
                raise ValueError(
                    f"the checkpoint {self.path} comes from a run with other {others[0]}; "
                    "delete it or choose another path"
                )
            if others:
                self.is_resumed, self._arrays = False, {}
                return
            _log.info("resuming from the checkpoint %s", self.path)
            self._header = header
            del self._arrays["header"]

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._header["is_finished"] = True
        has_state = self._waiting or self._arrays
        if kind is None or (has_state and not issubclass(kind, Exception)):
            self._write()

    def forget(self) -> None:
        """All that the file held; it stays until the next one is written."""
        self._header = {name: self._header[name] for name in ("data", "settings")}
        self._arrays = {}

    def load(self, stage: str) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """Give the energies so far, and the state. Older files have only the last energy."""
        if self._header.get("stage") != stage:
            return None
        last = self._arrays["energy"]
        energies = np.full((int(self._arrays["iteration"]) + 1, *last.shape), np.nan)
        energies[-1] = last
        state = [self._arrays[name] for name in Iterate._fields]
        return self._arrays.get("energies", energies), state

    def save(
        self,
        stage: str,
        iteration: int,
        state: Iterate,
        energies: list[Array],
        backend: Backend,
        now: bool,
    ) -> None:
        if now or self.is_due:
            self._arrays |= {name: backend.to_host(part) for name, part in state._asdict().items()}
            self._arrays["iteration"], self._header["stage"] = np.array(iteration), stage
            self._arrays["energies"] = backend.to_host(backend.xp.stack(energies))
            self._write()

    def section(self, name: str) -> Section | None:
        keys = (key for key in self._arrays if key.startswith(f"{name}."))
        arrays = {key.partition(".")[2]: self._arrays[key] for key in keys}
        return (self._header[name], arrays) if name in self._header else None

    def keep(self, name: str, section: Callable[[], Section], now: bool) -> None:
        """If it is not written `now` or soon, it goes into the next file that is."""
        self._waiting[name] = section
        if now or self.is_due:
            self._write()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def _write(self) -> None:
        start = time.monotonic()
        for name, section in self._waiting.items():
            entries, arrays = section()
            others = {k: own for k, own in self._arrays.items() if not k.startswith(f"{name}.")}
            self._arrays = others | {f"{name}.{key}": own for key, own in arrays.items()}
            self._header[name] = entries
        self._waiting.clear()
        write_archive(self.path, "checkpoint", _VERSION, self._header, self._arrays)
        self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - start)


class Monitor:
    """`model` tells apart the models that one run's data and settings might lead to."""

    def __init__(
        self, progress: Progress = SILENT, checkpoint: Checkpoint | None = None, model: str = ""
    ) -> None:
        self.progress, self.checkpoint, self._model = progress, checkpoint, model

    def apart(self, label: str) -> "Monitor":
        """Watch a run whose states no other one may resume from."""
        return Monitor(self.progress, self.checkpoint, f"{self._model} {label}")

    def begin(self, solver: str, backend: Backend) -> tuple[list[Array], Iterate] | None:
        """The energies and state to resume from, if there is one."""
        self.progress.stage(f"solving by {solver}", unit="iteration")
        if self.checkpoint is None or (saved := self.checkpoint.load(solver + self._model)) is None:
            return None
        self.progress.advance(len(saved[0]) - 1)
        return list(backend.asarray(saved[0])), Iterate(*map(backend.asarray, saved[1]))

    def record(
        self,
        solver: str,
        energies: list[Array],
        state: Iterate,
        backend: Backend,
        is_last: bool = False,
    ) -> None:
        self.progress.advance(0 if is_last else 1)
        if self.checkpoint is not None:
            stage, iteration = solver + self._model, len(energies) - 1
            self.checkpoint.save(stage, iteration, state, energies, backend, now=is_last)


UNWATCHED = Monitor()
