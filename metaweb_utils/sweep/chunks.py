"""Cuts the jobs still to do into chunks that take a fraction of a second each."""

import math
import threading

import numpy as np

CHUNK_SECONDS = 0.4
CHUNK_BYTES = 2e6  # of results, so that those in transit take little memory
_GROWTH = 4
_MOST = 4096
_MOST_BATCHED = 512  # a batch cannot stop half-way, so a misjudged one must stay short
_BATCH_BYTES = 256e6


class Backlog:
    """Hands out jobs in order, as many at a time as the measured pace suggests. Thread-safe."""

    def __init__(self, done: np.ndarray, points: int, least: int | None, run_bytes: float) -> None:
        """`least` is the smallest useful batch, or None if the measure has no batched form."""
        self._waiting = ~done
        self._points = points
        self._least = least or 1
        self._most = _MOST
        if least:
            self._most = max(least, min(_MOST_BATCHED, int(_BATCH_BYTES / max(run_bytes, 1))))
        self._size = self._least
        self._start = 0
        self._lock = threading.Lock()
        self.remaining = int(np.count_nonzero(self._waiting))

    def take(self, workers: int) -> np.ndarray:
        """The next chunk, which is empty if nothing is waiting."""
        with self._lock:
            # Chunks shrink towards the end, so that the workers finish together.
            fair = math.ceil(self.remaining / workers)
            size = min(self._size, fair, fair if workers == 1 else max(self._least, fair // 2))
            jobs = self._next(size)
            if 0 < size < self.remaining:
                # End on a whole replicate, whose grid points may share work.
                whole = int(np.searchsorted(jobs, (jobs[-1] + 1) // self._points * self._points))
                if whole >= max(self._least, size // 2):
                    jobs = jobs[:whole]
            if len(jobs):
                self._waiting[jobs] = False
                self._start = int(jobs[-1]) + 1
                self.remaining -= len(jobs)
            return jobs

    def report(self, jobs: np.ndarray, finished: int, seconds: float, nbytes: int) -> None:
        """Learn the pace from a chunk, and take back the jobs that it did not reach."""
        with self._lock:
            fitting = int(finished / max(seconds / CHUNK_SECONDS, nbytes / CHUNK_BYTES, 1e-6))
            self._size = max(self._least, min(fitting, _GROWTH * len(jobs), self._most))
            if finished < len(jobs):
                self._waiting[jobs[finished:]] = True
                self._start = min(self._start, int(jobs[finished]))
                self.remaining += len(jobs) - finished

    def _next(self, size: int) -> np.ndarray:
        span = size
        while True:
            found = np.flatnonzero(self._waiting[self._start : self._start + span])
            if len(found) >= size or self._start + span >= len(self._waiting):
                return self._start + found[:size]
            span *= 4
