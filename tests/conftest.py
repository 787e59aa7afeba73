import gc
import shutil
import sys
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest
from extras import is_installed, need

from anova_gpu.backends import choice
from anova_gpu.backends.cuda import backend as cuda_backend
from anova_gpu.backends.cuda.libraries import load_cufinufft
from anova_gpu.backends.cuda.tuning import Probe, Rates
from anova_gpu.fit.plan import with_plan

NVIDIA_WHEELS = "the large NVIDIA wheels, but no card: make .venv/.with-cuda"
# Made up, so that plans, and with them the last digits, do not depend on any timing.
RATES = Rates(
    *map(Probe, [2e-4, 2e-4, 2e-4, 5e-4, 3e-4, 5e-4], [4e-11, 7e-10, 1e-11, 1.6e-7, 2e-7, 7e-8])
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def plan():
    """A function that changes fields of the `FitPlan` for the rest of the test."""
    with ExitStack() as changes:
        yield lambda **fields: changes.enter_context(with_plan(**fields))


@pytest.fixture(scope="session")
def gxx():
    need(shutil.which("g++") and sys.platform == "linux", "Linux and g++ to emulate the kernels")


@pytest.fixture(scope="session")
def cupy_wheels():
    need(is_installed("cupy"), NVIDIA_WHEELS)


@pytest.fixture(scope="session")
def nvidia_wheels(cupy_wheels):
    need(is_installed("cufinufft"), NVIDIA_WHEELS)


@pytest.fixture
def fixed_rates(monkeypatch):
    monkeypatch.setattr(cuda_backend, "rates_of", lambda *_: RATES)


@pytest.fixture
def emulated(gxx, nvidia_wheels, fixed_rates, monkeypatch):
    """Two emulated GPUs. Gives their counters."""
    need(is_installed("finufft"), "finufft")
    from emulated import arrays, forwarding, modules

    def forget_devices():
        for cached in (choice._gpu_count, choice._cuda_backend, choice._self_check):
            cached.cache_clear()

    for name, function in forwarding.ENTRY_POINTS.items():
        monkeypatch.setattr(load_cufinufft()._plan, name, function)
    for name, module in modules.make_modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    forget_devices()
    arrays.machine.counts.clear()
    arrays.machine.launches.clear()
    yield arrays.machine
    forget_devices()


def cuda_device(request):
    """Even small searches run on it."""
    request.getfixturevalue("plan")(host_order=0)
    request.getfixturevalue("fixed_rates")
    if request.param == "emulated":
        request.getfixturevalue("emulated")
        return "cuda:1"  # not the current one, so that a call on the wrong device is caught
    if request.node.get_closest_marker("nufft") or "nufft" in parameters_of(request):
        library = "finufft" if request.param == "cpu" else "cufinufft"
        need(is_installed(library), library)
    return request.param


def parameters_of(request):
    return [own for own in request.node.callspec.params.values() if isinstance(own, str)]


CUDA_DEVICES = ["emulated", pytest.param("cuda", marks=pytest.mark.gpu)]


@pytest.fixture(params=["cpu", *CUDA_DEVICES])
def device(request):
    """Every test that takes this fixture is part of the backends' conformance suite."""
    return cuda_device(request)


@pytest.fixture(params=CUDA_DEVICES)
def gpu(request):
    return choice.choose_backend(cuda_device(request))


class Module(pytest.Module):
    def collect(self):
        """A file that needs a missing package is skipped. Our own modules are never missing."""
        try:
            return super().collect()
        except self.CollectError as error:
            cause = error.__cause__
            if isinstance(cause, ModuleNotFoundError) and cause.name:
                package = cause.name.partition(".")[0]
                need(is_installed(package), package)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


def pytest_collection_finish():
    """Full collections would walk through all of Numba, pandas and Dask again and again."""
    gc.collect()
    gc.freeze()


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, where `-rs` would give one for each test."""
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.items():
        terminalreporter.write_line(f"{count} skipped; each {reason.removeprefix('Skipped: ')}")
