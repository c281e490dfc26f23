"""How long each explorer takes to redraw, and whether its memory stays level."""

import contextlib
import io
import os
import tempfile
import time
from unittest import mock

import matplotlib
import numpy as np
import psutil

from metaweb_utils.report import explorer
from metaweb_utils.report.tables import markdown_table
from metaweb_utils.runner.catalogue import all_notebooks

CHANGES = 200


def build(notebook):
    """Run a notebook as far as its explorer, and return that."""
    made, namespace, original = [], {"display": print}, explorer.Explorer

    def keep(*arguments):
        made.append(original(*arguments))
        return made[-1]

    with mock.patch.object(explorer, "Explorer", keep), contextlib.redirect_stdout(io.StringIO()):
        for cell in notebook.cells:
            if cell["cell_type"] == "code" and not made:
                exec(cell["source"], namespace)
    return made[0]


def row(notebook):
    """Move the first slider to and fro over its whole range."""
    slider = next(iter(build(notebook).controls.values()))
    places = np.random.default_rng(0).uniform(slider.min, slider.max, CHANGES)
    seconds, megabytes = [], []
    for place in places:
        started = time.perf_counter()
        slider.value = 10**place if hasattr(slider, "base") else place
        seconds.append(time.perf_counter() - started)
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
    times = [f"{value:.2f}" for value in np.quantile(seconds, [0.5, 0.95])]
    growth = max(megabytes[CHANGES // 2 :]) - max(megabytes[: CHANGES // 2])
    return [f"`{notebook.paper}`", *times, f"{growth:+.0f}"]


def table():
    matplotlib.use("agg")
    os.environ["METAWEB_PROGRESS"] = "0"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rows = [row(notebook) for notebook in all_notebooks() if notebook.path.stem == "1_model"]
    growth = f"Growth over the last {CHANGES // 2} changes, MB"
    return markdown_table(["Explorer", "Median, s", "95th percentile, s", growth], rows)
