"""A Model's sweeps: their statistics, their batches, the store, a cluster, Ctrl-C and memory."""

import gc
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from twins import model as twin

import metaweb_utils as mw


def chain(patches, **options):
    space = {"landscape": mw.Landscape.ring(patches), "movement": twin.wander}
    return mw.Model(twin.food_chain, 3, {"a": 5, "b": 3, "d": 0.01}, **space, **options)


@pytest.mark.parametrize("patches", [1, 2, 5])
def test_statistics_of_a_wave(patches):
    landscape = mw.Landscape.chain(patches)
    model = mw.Model(
        lambda x, p: (p.a * np.cos(p.t), 0, -1), 2, {"a": 1}, traits="u", landscape=landscape
    )
    result = model.sweep({"a": [0.1, 1]}, start=[2, 0, 0], duration=1 + 6 * np.pi, burn_in=1)
    wave = result.isel(replicate=0, species=0, patch=-1)
    found = [wave["average"], wave.minimum, wave.maximum, wave.cv, wave.final, wave.u]
    a = wave.a.values
    expected = [2, 2 - a, 2 + a, a / np.sqrt(8), 2 + a * np.sin(1), -1 - 6 * np.pi]
    np.testing.assert_allclose(found, np.broadcast_arrays(*expected), atol=1e-4)
    assert result.cv[:, :, 1].isnull().all() and not result.alive[:, :, 1].any()


@pytest.mark.parametrize(("patches", "migrant"), [(1, None), (2, None), (2, 0.01), (5, None)])
@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_replicate_is_the_same_to_the_bit_in_any_batch(patches, migrant):
    """The runs are chaotic, stiff, extinct and failed, side by side."""
    model = chain(patches, threshold=1e-4, migrant=migrant)
    events = [mw.events.add(300, "species 3", 0.5), mw.events.change(500, d=0.02)]
    options = {"start": lambda rng: rng.uniform(0.2, 1, (3, patches)), "duration": 2000}
    options |= {"events": events, "seed": 3}
    over = {"b": [2, 3, 40], "a": [5, 3000, 1e308]}
    whole = model.sweep(over, **options, replicates=2, workers=2)
    assert len(np.unique(whole.status)) > 1
    for b, a in [(3, 5), (2, 3000), (40, 5)]:
        alone = model.sweep({"b": [b], "a": [a]}, **options, replicates=2, workers=1)
        xr.testing.assert_equal(
            alone.drop_vars("status"), whole.drop_vars("status").sel(b=[b], a=[a])
        )
        run = model.replace(parameters={"a": a, "b": b}).simulate(**options, replicate=1)
        np.testing.assert_array_equal(run.abundance[-1], alone.final[0, 0, 1])


def test_replicates_that_continue_different_runs_keep_their_own_patches():
    model = mw.Model(lambda x, p: p.supply, 1, {"supply": 1}, landscape=mw.Landscape.chain(2))
    whole = model.simulate(1, 1)
    damaged = model.simulate(1, 1, events=[mw.events.remove(0.5, patch="patch 1")])

    def either(rng):
        return damaged if rng.random() < 0.5 else whole

    for seed in range(8):
        options = {"start": either, "duration": 1, "seed": seed}
        swept = model.sweep({"supply": [1]}, **options, replicates=4).final.values[0]
        alone = [model.simulate(**options, replicate=k).abundance[-1] for k in range(4)]
        np.testing.assert_array_equal(swept, alone)
        assert set(swept[:, 0, 0].round(6)) <= {0, 3}


def test_a_measure_of_your_own_and_an_axis_of_arrays():
    def measure(run):
        return {"first": run.time[0], "end": run.abundance[-1].sum("species")}

    model = mw.Model(twin.growth, 1, {"r": 0}, landscape=mw.Landscape.chain(2))
    over = {"r": {"even": 1, "uneven": mw.per_patch([0, -1000])}}
    with pytest.warns(RuntimeWarning, match="1 population fell"):
        result = model.sweep(over, start=1, duration=1, burn_in=0.25, measure=measure)
    assert set(result) == {"first", "end", "status"} and (result["first"] == 0.25).all()
    np.testing.assert_allclose(result.end[:, 0], [[np.e, np.e], [1, 0]], rtol=1e-5)


def test_the_store_follows_what_was_recorded(tmp_path):
    scale = [1.0]
    model = mw.Model(lambda x, p: scale[0] * p.r * x, 1, {"r": 1, "d": 1}, movement=twin.wander)
    model = model.replace(landscape=mw.Landscape.chain(2))

    def final(model, **options):
        options = {"start": [[1, 0]], "duration": 1, "store": tmp_path} | options
        return model.sweep({"r": [1]}, **options).final.values.ravel()

    def files():
        return sorted(tmp_path.rglob("*.npz"))

    first, kept = final(model), files()
    scale[0] = 2.0
    np.testing.assert_array_equal(final(model), first)
    assert files() == kept
    assert final(model.replace()).sum() == pytest.approx(np.e**2, 1e-5)
    scale[0] = 1.0
    others = [
        final(model.replace(landscape=mw.Landscape.weighted([[0, 2], [1, 0]]))),
        final(model.replace(parameters={"d": 2})),
        final(model, events=[mw.events.change(0.5, d=0)]),
        final(model, start=[[1, 1]]),
    ]
    assert len({tuple(values) for values in [first, *others]}) == 5


def test_a_cluster_is_sent_what_was_recorded():
    distributed = pytest.importorskip("distributed")
    rate = [1.0]
    model = chain(3, migrant=0.01).replace(movement=lambda here, there, p: rate[0] * p.d)
    options = {"over": {"b": [2, 3]}, "start": lambda rng: rng.random(3), "duration": 50}
    local, rate[0] = model.sweep(**options, replicates=2), 9.0
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, **address) as cluster,
        cluster.get_client() as client,
    ):
        xr.testing.assert_identical(model.sweep(**options, replicates=2, scheduler=client), local)


def test_many_models_leak_no_memory():
    def use(first, count):
        for k in range(first, first + count):
            assert mw.Model(lambda x, p, k=k: k * x, 1).rates(1).item() == k
        gc.collect()
        return psutil.Process().memory_info().rss

    before = use(0, 100)
    assert use(100, 400) - before < 4e6  # 100 MB for ten thousand


LONG_RUN = """
import numpy as np, metaweb_utils as mw
model = mw.Model(lambda x, p: (x[1], -x[0]), [], traits=["u", "v"], landscape=mw.Landscape.ring(99))
model.simulate(1, 1)
try:
    print("running", flush=True)
    model.simulate(1, 1e8)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_that_would_take_an_hour():
    def listen():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    command = [sys.executable, "-c", LONG_RUN]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=listen) as child:
        try:
            assert child.stdout.readline() == "running\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()
