"""What the benchmarks share."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    """One piece of work, timed for us and for a peer. Times are seconds per run."""

    work: str
    peer: str
    ours_seconds: float
    peer_seconds: float
    agreement: str
    target: float | None = None


def best_time(work, repeats=15, budget=4.0):
    """The least processor time of a few calls, and the result. A first call warms up."""
    result, times = work(), []
    while len(times) < repeats and sum(times) < budget:
        started = time.process_time()
        result = work()
        times.append(time.process_time() - started)
    return min(times), result
