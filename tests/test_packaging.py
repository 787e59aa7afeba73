"""What a user gets from a wheel, and from the container's entry point."""

import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.build import build_wheel

ROOT = Path(__file__).parents[1]


def test_the_wheel_carries_the_cuda_source(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))).extractall(tmp_path)
    code = "from anova_gpu.backends.cuda import kernels as k;"
    code += "print(k.__file__, len(k.source('grid.cu')))"
    file, length = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, text=True
    ).split()
    assert Path(file).is_relative_to(tmp_path)
    assert int(length) == len((ROOT / "kernels" / "grid.cu").read_text())


def test_the_entry_point_names_a_processor_that_the_image_has_kernels_for(tmp_path):
    for folder in ("bin", "venv/bin", "compiled/kernels"):
        (tmp_path / folder).mkdir(parents=True)
    shutil.copy(ROOT / "docker" / "entrypoint.sh", tmp_path / "bin" / "python")
    python = tmp_path / "venv" / "bin" / "python"
    python.write_text('#!/bin/sh\necho "$NUMBA_CPU_NAME:$NUMBA_CPU_FEATURES" "$@"\n')
    python.chmod(0o755)
    environment = {"PATH": os.environ["PATH"], "ANOVA_GPU_CACHE": str(tmp_path / "cache")}
    command = ["sh", tmp_path / "bin" / "python", "job.py"]
    processor, *arguments = subprocess.check_output(command, env=environment, text=True).split()
    known = runpy.run_path(ROOT / "docker" / "warm_cache.py")["PROCESSORS"] | {"generic": ""}
    assert processor in [f"{name}:{features}" for name, features in known.items()]
    assert arguments == ["job.py"]
    assert [path.name for path in (tmp_path / "cache").rglob("*")] == ["numba", "kernels"]


def test_the_entry_point_keeps_caches_in_a_private_folder(tmp_path):
    for folder in ("bin", "venv/bin", "tmp"):
        (tmp_path / folder).mkdir(parents=True)
    shutil.copy(ROOT / "docker" / "entrypoint.sh", tmp_path / "bin" / "anova-gpu")
    python = tmp_path / "venv" / "bin" / "python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$NUMBA_CACHE_DIR" "$@"\n')
    python.chmod(0o755)
    environment = {"PATH": os.environ["PATH"], "TMPDIR": str(tmp_path / "tmp")}
    command = ["sh", tmp_path / "bin" / "anova-gpu", "rank", "my model"]
    cache, *arguments = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert arguments == ["-I", "-m", "anova_gpu", "rank", "my model"]
    assert Path(cache).parents[1] == tmp_path / "tmp"
    assert Path(cache).parent.stat().st_mode & 0o777 == 0o700
