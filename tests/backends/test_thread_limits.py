"""The host's threads keep within a container's quota and within OMP_NUM_THREADS."""

from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_limits

from anova_gpu.backends import CPU
from anova_gpu.backends.cpu import threads


def test_blas_keeps_within_the_quota_while_a_job_runs(monkeypatch):
    def blas_threads():
        return {library.num_threads for library in threads._blas().lib_controllers}

    monkeypatch.setattr(threads, "_cores", lambda: 1)
    with threadpool_limits(2):
        before = blas_threads()
        with CPU.activate():
            assert blas_threads() == {1}
        assert blas_threads() == before


@pytest.mark.parametrize(("setting", "count"), [("3", 3), ("2,1", 2), ("0", 8), ("", 8), ("99", 8)])
def test_the_environment_holds_where_no_blas_is_seen(monkeypatch, setting, count):
    monkeypatch.setattr(threads, "_cores", lambda: 8)
    monkeypatch.setattr(threads, "_blas", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads.thread_count() == count
