"""Stopping `metaweb run` in the middle of a sweep."""

import os
import signal
from contextlib import suppress

import nbformat
import psutil
import pytest

import metaweb_utils as mw
from sweep.toy import logged_times, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

COMMAND = """
import signal
from metaweb_utils.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
main(["run", "long.ipynb", "long_too.ipynb", "--store", "store", "--jobs", "{jobs}"])
"""
CELL = """
import time, metaweb_utils as mw
from sweep.toy import Params, logged
try:
    mw.sweep(logged, Params(), replicates=100_000, workers=2, store=store)
except KeyboardInterrupt:
    {response}
"""


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(
    "sent, response, jobs",
    [("SIGINT", "raise", 1), ("SIGTERM", "time.sleep(3600)", 1), ("SIGINT", "raise", 2)],
)
def test_a_signal_keeps_the_work_and_leaves_no_kernel(python, tmp_path, log, sent, response, jobs):
    parameters = nbformat.v4.new_code_cell("store = None", metadata={"tags": ["parameters"]})
    work = nbformat.v4.new_code_cell(CELL.format(response=response))
    cells = [nbformat.v4.new_markdown_cell("# Long"), parameters, work]
    for name in ("long.ipynb", "long_too.ipynb"):
        nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / name)
    command = python(COMMAND.format(jobs=jobs), PAUSE="0.02")
    wait_until(lambda: len(logged_times(log)) > 20 or command.poll() is not None)
    assert command.poll() is None, command.stderr.read()
    kernels = psutil.Process(command.pid).children()
    assert len(kernels) == jobs

    command.send_signal(getattr(signal, sent))
    output, errors = command.communicate(timeout=60)

    assert not any(map(is_running, kernels))
    assert command.returncode != 0 and "long_too" not in output
    assert errors.split() == ["Aborted!"]
    (kept,) = mw.open_store(tmp_path / "store")
    # Two notebooks compute the same runs, and so log some twice.
    saved = (kept.status == "ok").sum()
    assert saved <= len(logged_times(log)) <= jobs * saved
