"""Threads, chunks, memory and the progress bar."""

import os
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import metaweb_utils as mw
from metaweb_utils.sweep import limits
from metaweb_utils.sweep.measures import sized
from metaweb_utils.sweep.results import Packer
from metaweb_utils.sweep.work import CHUNK_SECONDS, Backlog, Outcome
from sweep.toy import Params, scaled


def test_one_worker_is_the_calling_thread():
    result = mw.sweep(lambda p, r: {"id": str(threading.get_ident())}, Params(), workers=1)
    assert result.id.item() == str(threading.get_ident())


def test_every_allowed_core_works_at_once_and_no_thread_stays():
    cores = limits.allowed_cores()
    barrier = threading.Barrier(cores, timeout=60)
    before = set(threading.enumerate())
    result = mw.sweep(lambda p, r: {"place": barrier.wait()}, Params(), replicates=cores)
    assert sorted(result.place.values) == list(range(cores))
    assert set(threading.enumerate()) <= before


def test_large_runs_take_turns():
    measure = sized(lambda params: 0.4 * limits.allowed_memory())(
        lambda params, rng: {"id": str(threading.get_ident())}
    )
    result = mw.sweep(measure, Params(), replicates=8, workers=4)
    assert set(result.id.values) == {str(threading.get_ident())}


@pytest.mark.parametrize("workers", [1, 2])
def test_blas_has_one_thread_during_the_sweep_only(workers):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        if not blas_threads():
            pytest.skip("this BLAS has no thread control")
        result = mw.sweep(lambda p, r: {"most": max(blas_threads())}, Params(), workers=workers)
        assert (result.most.item(), blas_threads()) == (1, {2})


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_affinity_limits_the_cores():
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(cores)])
        assert limits.allowed_cores() == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/job/step",
            "job/cpu.max": "250000 100000",
            "job/memory.max": "5000",
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
        },
        {
            "self": "2:cpu,cpuacct:/job\n1:memory:/job",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "memory/job/memory.limit_in_bytes": "5000",
        },
    ],
)
def test_a_container_limits_cores_and_memory(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert (limits.allowed_cores(), limits.allowed_memory()) == (3, 5000)


def outcome(jobs, reached, seconds):
    return Outcome(jobs, list(Packer([{}] * reached).parts(jobs)), seconds, None)


@pytest.mark.parametrize("seed", range(20))
def test_the_backlog_gives_each_waiting_job_once(seed):
    rng = np.random.default_rng(seed)
    points = int(rng.integers(1, 30))
    done = rng.random(points * 40) < rng.random()
    received = []
    backlog = Backlog(np.flatnonzero(~done), points, [1, 8][seed % 2], 512, received.extend)
    while len(jobs := backlog.take(int(rng.integers(1, 5)))):
        reached = int(rng.integers(1, len(jobs) + 1))
        backlog.deliver(outcome(jobs, reached, rng.random() / 10))
    assert sorted(job for part in received for job in part.jobs) == np.flatnonzero(~done).tolist()


@pytest.mark.parametrize("seconds, expected", [(CHUNK_SECONDS / 128, 128), (10, 8)])
def test_chunks_follow_the_measured_pace(seconds, expected):
    backlog = Backlog(np.arange(10_000), points=1, least=8, most=512, receive=len)
    for _ in range(6):
        jobs = backlog.take(2)
        backlog.deliver(outcome(jobs, len(jobs), len(jobs) * seconds))
    assert len(jobs) == expected


def test_memory_is_the_result_and_little_more(tmp_path):
    def measure(params, rng):
        return {"series": ("time", np.zeros(7500))}

    mw.sweep(measure, Params(), store=tmp_path)
    tracemalloc.start()
    try:
        result = mw.sweep(measure, Params(), replicates=2000, workers=2, store=tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.nbytes > 120e6
    assert peak < result.nbytes + 40e6


def test_the_bar_follows_the_environment(monkeypatch, capsys, tmp_path):
    mw.sweep(scaled, Params(), replicates=7)
    assert capsys.readouterr() == ("", "")
    monkeypatch.delenv("METAWEB_PROGRESS")
    mw.sweep(scaled, Params(), replicates=7)
    assert "0/7" in capsys.readouterr().err
    monkeypatch.setenv("METAWEB_PROGRESS", "plain")
    with (tmp_path / "terminal").open("w") as terminal:
        monkeypatch.setattr("sys.__stderr__", terminal)
        mw.sweep(scaled, Params(), replicates=7)
    assert capsys.readouterr() == ("", "")
    assert "scaled" in (tmp_path / "terminal").read_text()


def test_importing_loads_nothing_heavy(python):
    loaded = python("import sys, metaweb_utils; print(*sys.modules)").communicate()[0].split()
    assert "metaweb_utils.sweep" in loaded
    assert not {"matplotlib", "dask", "distributed", "xarray", "numba"} & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ulimit_is_a_limit_too(python):
    code = """
import psutil, resource, numpy as np, xarray, scipy.linalg, metaweb_utils as mw
from sweep.toy import Params
most = psutil.Process().memory_info().vms + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (most, most))
mw.sweep(lambda p, r: {"x": ("time", np.zeros(100_000))}, Params(), replicates=1000, workers=1)
"""
    error = python(code).communicate()[1].splitlines()[-1]
    assert error.startswith("ValueError: the result of 1,000 runs is too large")
