"""`anova-gpu doctor`: versions and devices, and every engine checked and timed on each."""

import itertools
import json
import platform
import time
from argparse import Namespace
from importlib import metadata
from typing import Any

import numpy as np

import anova_gpu as ag
from anova_gpu.backends import Backend, choose_backend
from anova_gpu.backends.cuda.libraries import NoGpuError, load_cupy
from anova_gpu.backends.selfcheck import check_kernels
from anova_gpu.boundary.files import check_destination, replacing
from anova_gpu.cli.comparison import compare
from anova_gpu.series.bases import angle
from anova_gpu.series.reference import dense_matrix, relative_error

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "finufft",
    "scikit-learn",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "cufinufft",
)
_TOLERANCES = {"float64": 1e-9, "float32": 1e-4}
TIMED_ROWS = 100_000


def run(arguments: Namespace) -> int:
    """The exit status is 1 if an engine that is present fails; having no GPU is no failure."""
    if arguments.benchmark:
        check_destination(arguments.out)
    system = (
        f"anova-gpu {ag.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    packages = {name: _version(name) for name in _PACKAGES}
    print(system, ", ".join(map(" ".join, packages.items())), sep="\n")
    try:
        gpus, absence = [f"cuda:{index}" for index in range(load_cupy()[1])], None
    except NoGpuError as error:
        gpus, absence = [], str(error)
    print(f"times: forward plus adjoint, {TIMED_ROWS:,} rows, 5 variables, all pairs, N = 16")
    devices = {device: examine(choose_backend(device), TIMED_ROWS) for device in ("cpu", *gpus)}
    if absence:
        print(f"\nno GPU: {absence}")
    found: dict[str, Any] = {
        "system": system,
        "packages": packages,
        "no_gpu": absence,
        "devices": devices,
    }
    if arguments.benchmark:
        found["jobs"] = compare(
            [name for name in ("cpu", *gpus[:1]) if devices[name]["is_healthy"]]
        )
        with replacing(arguments.out) as temporary:
            temporary.write_text(json.dumps(found, indent=2), encoding="utf-8")
        print(f"\nwrote {arguments.out}; it holds these figures, and none of your data")
    return 0 if all(own["is_healthy"] for own in [*devices.values(), *found.get("jobs", [])]) else 1


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def examine(backend: Backend, timed_rows: int) -> dict[str, Any]:
    """Check and time each engine on one device, and print what is found."""
    print(f"\n{backend.name}: {backend.describe()}")
    found = {"name": backend.describe(), "problem": check_kernels(backend), "is_healthy": False}
    if found["problem"]:
        print(f"  FAILED: {found['problem']}")
        return found
    methods, engines = ["direct", "grid"] + ["nufft"] * (not backend.nufft_problem), []
    for method, dtype in itertools.product(methods, _TOLERANCES):
        error = max(_error(backend, method, dtype, basis) for basis in ("cos", "cheb", "exp"))
        milliseconds = 1e3 * _seconds(backend, method, dtype, timed_rows)
        verdict = "ok" if error <= _TOLERANCES[dtype] else "FAILED"
        print(f"  {method:<7}{dtype}  error {error:.1e}  {milliseconds:8.2f} ms  {verdict}")
        engines.append(
            {
                "method": method,
                "dtype": dtype,
                "error": error,
                "ms": milliseconds,
                "verdict": verdict,
            }
        )
    if backend.nufft_problem:
        print(f"  no NUFFT, so our own kernels serve every term: {backend.nufft_problem}")
    costs = {dtype: repr(backend.costs(np.dtype(dtype))) for dtype in _TOLERANCES}
    is_healthy = all(own["verdict"] == "ok" for own in engines)
    return found | {
        "is_healthy": is_healthy,
        "engines": engines,
        "costs": costs,
        "nufft_problem": backend.nufft_problem,
    }


def _error(backend: Backend, method: str, dtype: str, basis: str) -> float:
    rng = np.random.default_rng(0)
    # Several terms of each order, and several vectors: on a card they share NUFFT calls.
    widths = {**ag.Terms.up_to(4, (20, 10)), (0, 1, 2): 4, (1, 2, 3): (4, 6, 2)}
    X, terms = rng.random((300, 4)), ag.Terms(widths)
    c, y = rng.normal(size=(terms.size, 3)), rng.normal(size=(len(X), 3))
    F = ag.GroupedTransform(X, terms, basis, method, backend.name, dtype=dtype)
    dense = dense_matrix(angle(basis, X.T, np), terms, [basis] * 4)
    return max(relative_error(F @ c, dense @ c), relative_error(F.H @ y, dense.conj().T @ y))


def _seconds(backend: Backend, method: str, dtype: str, n_rows: int) -> float:
    X, terms = np.random.default_rng(0).random((n_rows, 5)), ag.Terms.up_to(5, (16, 16))
    F = ag.GroupedTransform(X, terms, "cos", method, backend.name, dtype=dtype)
    c, times = backend.asarray(np.ones(terms.size)), []
    for _ in range(3):
        start = time.perf_counter()
        backend.to_host(F.H @ (F @ c))
        times.append(time.perf_counter() - start)
    return min(times)
