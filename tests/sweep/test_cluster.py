"""A real Dask cluster on the loopback address. Its workers cannot import the tests' modules."""

import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import metaweb_utils as mw
from metaweb_utils import open_store
from metaweb_utils.sweep import fingerprint, work
from metaweb_utils.sweep.measures import check_interrupt, sized
from sweep.toy import Params, draws, replicate_of, scaled, varied, wait_until

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    tests = Path(__file__).parent.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [path for path in sys.path if Path(path) != tests])
        options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
        with (
            distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            distributed.Client(cluster, set_as_default=False) as client,
        ):
            yield client


def test_results_equal_local_ones_and_share_their_store(client, tmp_path):
    options = {"over": {"size": [0, 2]}, "replicates": 60, "seed": 3}
    address = client.scheduler.address
    result = mw.sweep(varied, Params(), scheduler=address, store=tmp_path, **options)
    xr.testing.assert_identical(result, mw.sweep(varied, Params(), **options))
    written = set(tmp_path.rglob("*"))
    xr.testing.assert_identical(result, mw.sweep(varied, Params(), store=tmp_path, **options))
    assert set(tmp_path.rglob("*")) == written


@pytest.mark.parametrize("params", [Params(), {"rate": 0.0, "size": 0}], ids=["Params", "dict"])
def test_each_row_of_a_table_runs_with_its_own_values(client, tmp_path, params):
    def measure(p, rng):
        return {"value": p.rate * rng.random() + p.size}

    # The last row repeats another, so the two share a run in the store.
    table = pd.DataFrame({"rate": np.linspace(0, 2, 40), "size": np.arange(40) % 3})
    table.iloc[-1] = table.iloc[1]
    result = mw.sweep(measure, params, over=table, replicates=2, scheduler=client, store=tmp_path)
    expected = np.outer(table.rate, draws(0, 2)) + table[["size"]].to_numpy()
    np.testing.assert_array_equal(result.value, expected)
    np.testing.assert_array_equal(result.rate, table.rate)
    xr.testing.assert_equal(*open_store(tmp_path), result)


def test_the_spot_check_runs_on_the_workers(client, tmp_path):
    def measure(params, rng):
        return {"value": float(os.environ["FACTOR_ON_WORKERS"]) * rng.random()}

    def sweep(factor):
        client.run(lambda: os.environ.update(FACTOR_ON_WORKERS=str(factor)))
        result = mw.sweep(measure, Params(), replicates=9, scheduler=client, store=tmp_path)
        np.testing.assert_array_equal(result.value, factor * draws(0, 9))

    sweep(1), sweep(1)
    with pytest.warns(RuntimeWarning, match="out of date"):
        sweep(2)
    assert len(open_store(tmp_path)) == 2


def test_a_measure_from_a_notebook_cell_with_a_large_global(client):
    cell = {"__name__": "__main__", "TABLE": np.arange(50_000.0)}
    exec("import os\ndef f(p, rng): return {'x': TABLE[7] * rng.random(), 'by': os.getpid()}", cell)
    result = mw.sweep(cell["f"], Params(), replicates=20, scheduler=client)
    np.testing.assert_array_equal(result.x, 7 * draws(0, 20))
    assert set(result.by.values) <= set(client.run(os.getpid).values())


def test_an_error_names_its_run_and_shows_its_traceback(client):
    def measure(params, rng):
        return {"value": 1 / (replicate_of(rng) - 4)}

    with pytest.raises(ZeroDivisionError, match="failed at rate=1.0, replicate=4") as caught:
        mw.sweep(measure, Params(), over={"rate": [1]}, replicates=9, scheduler=client)
    assert ", in measure\n" in caught.value.__notes__[0]


def test_a_run_must_fit_a_worker(client):
    with pytest.raises(ValueError, match="about 3.0 GB of memory, and the limit here is 2.0 GB"):
        mw.sweep(sized(lambda p: 3e9)(lambda p, r: {}), Params(), scheduler=client)


def test_workers_with_other_code_are_refused(client, monkeypatch):
    path = fingerprint.path_of("metaweb_utils.params")
    monkeypatch.setitem(fingerprint._AT_IMPORT, path, b"# an older release")
    with pytest.raises(RuntimeError, match="another version of metaweb_utils.params"):
        mw.sweep(scaled, Params(), scheduler=client)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_the_workers_and_keeps_what_is_finished(client, tmp_path):
    caller, store = os.getpid(), tmp_path / "store"

    def measure(params, rng):
        if replicate_of(rng) == 1:
            wait_until(lambda: any(store.glob("*/*.npz")))
            os.kill(caller, signal.SIGINT)
            while True:
                check_interrupt()
                time.sleep(0.01)
        return scaled(params, rng)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mw.sweep(measure, Params(), replicates=2, scheduler=client, store=store)
    finally:
        signal.signal(signal.SIGINT, handler)
    wait_until(
        lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())
    )
    assert open_store(store)[0].status.values.tolist() == ["ok", "unfinished"]


def test_a_worker_killed_part_way_changes_nothing(client, tmp_path):
    killed = tmp_path / "killed"

    def measure(params, rng):
        if replicate_of(rng) == 100 and not killed.exists():
            killed.touch()
            psutil.Process().kill()
        return scaled(params, rng)

    result = mw.sweep(measure, Params(), replicates=200, scheduler=client)
    assert killed.exists()
    np.testing.assert_array_equal(result.value, draws(0, 200))
    client.wait_for_workers(2, timeout=120)


def test_an_address_where_nothing_listens(monkeypatch):
    monkeypatch.setattr(work, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"no Dask scheduler answers at {address}"):
            mw.sweep(scaled, Params(), scheduler=address)


def test_without_dask_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install 'metaweb\[cluster\]'"):
        mw.sweep(scaled, Params(), scheduler="tcp://127.0.0.1:0")


def test_a_changing_world_reaches_the_workers_and_the_store(client, tmp_path):
    model = mw.Model(
        lambda x, p: p.r * x * (1 - x / p.K),
        ["vole"],
        {"r": mw.noise(1, "sd", tau=2), "sd": 0, "K": mw.forcing([0, 5], [50, 90], period=10)},
        landscape=mw.Landscape.from_coordinates([[0, 0], [1, 0], [0, 3]], 5),
        movement=lambda here, there, p: 0.3 / p.total_weight,
        survival=lambda here, there, p: np.exp(-p.distance),
        variance=lambda x, p: x,
        outputs={"births": lambda x, p: p.r * x[0]},
    )
    options = {"over": {"sd": [0, 0.3]}, "start": 40, "duration": 20, "replicates": 3}
    remote = model.sweep(**options, scheduler=client, store=tmp_path)
    assert (remote.status == "ok").all() and len(np.unique(remote.births_average)) == 18
    xr.testing.assert_identical(remote, model.sweep(**options))
    xr.testing.assert_identical(remote, model.sweep(**options, store=tmp_path))
