"""Fill a folder with compiled CPU kernels, for each processor that entrypoint.sh may name.

    python docker/warm_cache.py FOLDER

Some jobs show which kernels are needed. Those are then only compiled, and never run, so the machine
that builds an image may lack the instructions of those that use it.
"""

import os
import pickle
import platform
import subprocess
import sys

import numpy as np

import anova_gpu as ag

# As entrypoint.sh has them: processors, with the features by which kernels choose their width.
PROCESSORS = {"x86-64-v3": "+avx2", "x86-64-v4": "+avx2,+avx512f"}
COMPILE = """
import importlib, pickle, sys
for module, name, signature in pickle.load(sys.stdin.buffer):
    getattr(importlib.import_module(module), name).compile(signature)
"""


def run_jobs() -> None:
    X, y = ag.datasets.friedman1(60_000, seed=0)
    model = ag.ANOVARegressor(device="cpu").fit(X, y + 9 * np.abs(X[:, 0] - X[:, 5]))
    model.predict_interval(X)
    model.set_params(max_order=1).fit(X[:500], y[:500]).predict_interval(X)
    for dtype in (np.float32, np.float64):
        for accuracy in np.logspace(-2, -14, 13):
            terms = ag.Terms({(0, 1): 400})
            F = ag.GroupedTransform(X, terms, "cos", "grid", "cpu", dtype=dtype, accuracy=accuracy)
            F.H @ y


def compiled_kernels() -> list[tuple[str, str, object]]:
    """List those that Python has called, by module, name and signature."""
    return [
        (module, name, signature)
        for module, contents in list(sys.modules.items())
        if module.startswith("anova_gpu.backends.cpu")
        for name, kernel in vars(contents).items()
        if getattr(kernel, "__module__", None) == module and hasattr(kernel, "targetoptions")
        if not kernel.targetoptions.get("no_cpython_wrapper")
        for signature in kernel.signatures
    ]


if __name__ == "__main__":
    run_jobs()
    is_x86 = platform.machine() == "x86_64"
    for name, features in (PROCESSORS if is_x86 else {"generic": ""}).items():
        settings = {"CACHE_DIR": sys.argv[1], "CPU_NAME": name, "CPU_FEATURES": features}
        subprocess.run(
            [sys.executable, "-c", COMPILE],
            input=pickle.dumps(compiled_kernels()),
            env=os.environ | {f"NUMBA_{key}": value for key, value in settings.items()},
            check=True,
        )
