"""What a Model costs besides its steps: compiling, size, stopping, and being made often."""

import os
import signal
import threading
import time
import tracemalloc
import warnings
from statistics import median

import psutil
from typed_work import chain, meta_web, wander

import metaweb_utils as mw
from metaweb_utils.report.tables import markdown_table

DURATION = 500


def drawn(model):
    return lambda rng: rng.uniform(0.1, 1, (len(model.species), model.landscape.n_patches))


def edit_to_result():
    """The median wall time to record, compile and run a web that this process has not seen."""
    seconds = []
    for seed in range(12):
        web, started = mw.FoodWeb.niche(25, 0.15, seed=100 + seed), time.perf_counter()
        model = meta_web(web, mw.Landscape.ring(8), threshold=1e-6)
        model.simulate(drawn(model), 1000)
        seconds.append(time.perf_counter() - started)
    return median(seconds[1:])


def chains(side):
    grid = mw.Landscape.grid(side, side)
    return mw.Model(lambda x, p: chain(*x, 3), 3, {"d": 1e-3}, landscape=grid, movement=wander)


def size_row(model):
    links, patches = (model.web.eats.sum() if model.web else 2), model.landscape.n_patches
    model.simulate(drawn(model), 1e-3, times=[0])
    started = time.process_time()
    assert model.simulate(drawn(model), DURATION, times=[DURATION]).status == "ok"
    seconds = time.process_time() - started
    tracemalloc.start()
    model.simulate(drawn(model), 1, times=[1])
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    work = f"{len(model.species)} species on {patches:,} patches"
    each = 1e6 * seconds / (links * patches)
    return [work, f"{links * patches:,}", f"{seconds:.2g}", f"{each:.0f}", f"{megabytes:.2g}"]


def sizes():
    webs = [(50, 12), (200, 12), (200, 50)]
    models = [
        meta_web(mw.FoodWeb.niche(count, 0.1, seed=1), mw.Landscape.ring(patches), threshold=1e-6)
        for count, patches in webs
    ]
    header = ["System", "Links × patches", "Seconds", "µs for each", "Working memory, MB"]
    return markdown_table(header, map(size_row, [*models, chains(10), chains(50)]))


def time_to_stop():
    """The longest wait after Ctrl-C, in runs that would take minutes."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    waits, large = [], meta_web(mw.FoodWeb.niche(200, 0.1, seed=2), mw.Landscape.ring(50))
    for model, duration in [(chains(1), 1e8), (chains(50), 1e6), (large, 1e5)]:
        for delay in (0.3, 2):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            started = time.perf_counter()
            try:
                model.simulate(drawn(model), duration, times=[0])
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - started - delay)
    return max(waits)


def memory_growth(count=10_000):
    """Megabytes that the process gains over the last nine tenths of many different Models."""
    sizes = []
    for k in range(count):
        mw.Model(lambda x, p, k=k: x * (1 - x) - k * 1e-5 * x, 1).simulate(0.5, 1, times=[1])
        if k in (count // 10, count - 1):
            sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes[1] - sizes[0]


def report():
    with warnings.catch_warnings(action="ignore"):  # species that die out underflow
        yield f"From an edit to its first result: {edit_to_result():.2f} s"
        yield sizes()
        yield f"From Ctrl-C to the prompt: at most {time_to_stop():.2f} s"
        yield f"Growth in memory over the last 9,000 of 10,000 Models: {memory_growth():.0f} MB"
