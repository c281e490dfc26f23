"""Times the kernels beside their peers, and prints the tables of docs/performance.md.

python benchmarks/run.py [peers] [large] [start] [explorers] [sweeps]
"""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from metaweb_utils.runner.catalogue import all_notebooks
from metaweb_utils.tables import markdown_table

HERE = Path(__file__).parent
PAPERS = sorted({n.paper for n in all_notebooks() if (HERE / f"{n.paper}.py").exists()})


def peers():
    rows = []
    with threadpool_limits(1):
        for paper in PAPERS:
            for row in importlib.import_module(paper).compare():
                ours, theirs = (f"{1e3 * s:.3g}" for s in (row.ours_seconds, row.peer_seconds))
                ratio = f"{row.peer_seconds / row.ours_seconds:.1f}×"
                target = f"{row.target:g}×" if row.target else ""
                rows.append([row.work, row.peer, theirs, ours, ratio, target, row.agreement])
    return markdown_table(
        ["Work", "Peer", "Peer, ms", "Ours, ms", "Ratio", "Aim", "Agreement"], rows
    )


def in_new_process(code):
    """The seconds and the peak memory, in MB, that some code takes."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-c", code], cwd=HERE)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"failed: {code}")
    return time.perf_counter() - started, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def process_table(title, code):
    """A row for each paper, from its second process, which finds the kernels compiled."""
    rows = []
    for paper in PAPERS:
        seconds, memory = [in_new_process(code.format(paper)) for _ in range(2)][1]
        rows.append([f"`{paper}`", f"{seconds:.1f}", f"{memory:.0f}"])
    return markdown_table([title, "Seconds", "Peak memory, MB"], rows)


def large():
    return process_table("Ten times the usual size", "import {0}; {0}.large()")


def start():
    code = "from metaweb_utils import {} as m; m.simulate(m.Params())"
    return process_table("Import and a first result", code)


def explorers():
    return importlib.import_module("explorers").table()


def sweeps():
    return subprocess.check_output([sys.executable, HERE / "sweeps.py"], text=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, large, start, explorers, sweeps)}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
