"""Times the kernels beside their peers, and prints the tables of docs/performance.md.

python benchmarks/run.py [peers] [large] [start] [explorers] [sweeps]
"""

import importlib
import subprocess
import sys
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


def process_table(title, setup, work):
    """Seconds for `work` and the peak memory, in a new process for each paper."""
    code = "\n".join(
        [
            f"import resource, time; {setup}; started = time.perf_counter(); {work}",
            "print(time.perf_counter() - started, resource.getrusage(0).ru_maxrss)",
        ]
    )
    rows = []
    for paper in PAPERS:
        printed = subprocess.check_output([sys.executable, "-c", code.format(paper)], cwd=HERE)
        seconds, peak = map(float, printed.split()[-2:])
        megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
        rows.append([f"`{paper}`", f"{seconds:.1f}", f"{megabytes:.0f}"])
    return markdown_table([title, "Seconds", "Peak memory, MB"], rows)


def large():
    return process_table("Ten times the usual size", "import {0}", "{0}.large()")


def start():
    first = "from metaweb_utils import {0} as m; m.simulate(m.Params())"
    process_table("Fills the cache", "pass", first)
    return process_table("Import and a first result", "pass", first)


def explorers():
    return importlib.import_module("explorers").table()


def sweeps():
    return subprocess.check_output([sys.executable, HERE / "sweeps.py"], text=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, start, large, explorers, sweeps)}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
