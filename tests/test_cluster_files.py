"""The files in docker/ for Kubernetes, Slurm and dask-cuda, with stand-ins for those programs."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from mixed_table import mixed_table

import anova_gpu as ag
from anova_gpu.cli.parser import build_parser

DOCKER = Path(__file__).parents[1] / "docker"


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """A function that puts a script first on the path."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)

    def stand_in(name, script):
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)

    return stand_in


def test_the_manifest_meets_its_schema_and_keeps_the_checkpoint_on_its_volume():
    claim, job = yaml.safe_load_all((DOCKER / "kubernetes-job.yaml").read_text())
    for resource in (claim, job):
        kubernetes_validate.validate(resource, kubernetes_validate.latest_version(), strict=True)
    pod = job["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    words = [word.replace("s3://", "memory://") for word in container["args"]]
    folder = str(build_parser().parse_args(words).checkpoint.parent)
    (name,) = [own["name"] for own in container["volumeMounts"] if own["mountPath"] == folder]
    claimed = {"name": name, "persistentVolumeClaim": {"claimName": claim["metadata"]["name"]}}
    assert claimed in pod["volumes"]


@pytest.mark.parametrize(
    ("sent", "status", "requeued"),
    [(None, 3, ""), (signal.SIGUSR1, 143, "requeue 77\n"), (signal.SIGTERM, 143, "")],
)
def test_the_slurm_script_requeues_only_at_its_warning(stand_in, tmp_path, sent, status, requeued):
    work = "while sleep 0.05; do touch started; done" if sent else "exit 3"
    saving = "trap 'sleep 0.2; touch saved; exit 143' TERM"
    stand_in("apptainer", f'{saving}\nprintf "%s\\n" "$@" > words\n{work}')
    stand_in("scontrol", 'test -e saved && echo "$@"')
    Path("my rows").mkdir()
    command = [DOCKER / "slurm-fit.sh", "image.sif", "my rows", "results", "--target", "y"]
    environment = os.environ | {"SLURM_JOB_ID": "77"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as job:
        while sent and job.poll() is None and not Path("started").exists():
            time.sleep(0.02)
        if sent:
            job.send_signal(sent)
        assert (job.stdout.read(), job.wait()) == (requeued, status)
    words = Path("words").read_text().splitlines()
    fit = build_parser().parse_args(words[words.index("fit") :])
    bound = {words[i + 1].partition(":")[0] for i, word in enumerate(words) if word == "--bind"}
    assert bound == {str(fit.file[0]), str(fit.out.parent), str(fit.checkpoint.parent)}


def test_the_dask_cuda_script_fits_on_its_cluster(stand_in):
    stand_in("dask", f'[ "$1" != cuda ] || shift\nexec {sys.executable} -m dask "$@"')
    stand_in("anova-gpu", f'exec {sys.executable} -m anova_gpu "$@" --device cpu')
    X, y, _ = mixed_table(300)
    X.assign(y=y).to_parquet("rows.parquet")
    options = ["--target=y", "--max-order=1", "--out=model"]
    subprocess.run([DOCKER / "dask-cuda-fit.sh", "rows.parquet", *options], check=True, timeout=300)
    assert ag.load("model").score(X, y) > 0.8
