"""Runs one chunk of jobs, in whichever thread or process it was sent to."""

import functools
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.params import versions, whole_number
from metaweb_utils.sweep.grid import Grid, for_one_run
from metaweb_utils.sweep.measures import Measure, check_interrupt, stop_requested
from metaweb_utils.sweep.results import Columns, Packer, Part
from metaweb_utils.sweep.seeds import replicate_rng

CHUNK_SECONDS = 0.4


class Outcome(NamedTuple):
    """A chunk's jobs, the results of those that it reached, and what stopped it."""

    jobs: np.ndarray
    parts: list[Part]
    seconds: float
    error: BaseException | None


class Work:
    """All that a worker needs to know of a sweep, checked."""

    def __init__(
        self, measure: Measure, params: Any, over: Any, replicates: int, seed: int
    ) -> None:
        if not callable(measure):
            raise ValueError(f"measure must be a function of (params, rng), not {measure!r:.80}")
        self.measure, self.seed = measure, whole_number("seed", seed, least=0)
        self.grid = Grid(params, over, replicates)
        inner = getattr(measure, "func", measure)  # of a functools.partial
        self.name: str = getattr(inner, "__name__", type(inner).__name__)

    def offers(self, option: str) -> Any:
        """What `batched` recorded for this measure, or None if it has no batched form."""
        # functools.wraps copies attributes, and the inner batch would bypass the wrapper.
        inherited = getattr(getattr(self.measure, "__wrapped__", None), "batch", None)
        own = getattr(self.measure, "batch", None) not in (None, inherited)
        return getattr(self.measure, option, None) if own else None

    def attributes(self) -> dict[str, Any]:
        """What was run, in text and 64-bit integers, which NetCDF can hold."""
        seed = self.seed if self.seed < 2**63 else str(self.seed)
        own = self.offers("attributes")
        attrs = {"measure": self.name, **self.grid.attributes(), "seed": seed, **versions()}
        return attrs | own(self.grid.params) if own else attrs

    def run(self, jobs: np.ndarray, stopping: Callable[[], bool]) -> Outcome:
        """Never raises, so that the runs before an error or an interrupt are kept."""
        packer, batch, error = Packer(), None, None
        start, token = time.perf_counter(), stop_requested.set(stopping)
        try:
            if self.offers("batch"):
                batch = self._run_together(jobs, packer)
            else:
                self._run_singly(jobs, packer, until=start + 2 * CHUNK_SECONDS)
        except BaseException as raised:
            error = KeyboardInterrupt() if _is_interrupt(raised) else raised
        stop_requested.reset(token)
        return Outcome(
            jobs, list((batch or packer).parts(jobs)), time.perf_counter() - start, error
        )

    def _run_singly(self, jobs: np.ndarray, packer: Packer, until: float) -> None:
        for job in jobs.tolist():
            check_interrupt()
            replicate, point = divmod(job, self.grid.size)
            try:
                params = for_one_run(self.grid[point])
                packer.add(self.measure(params, replicate_rng(self.seed, replicate)))
            except Exception as error:
                raise self._located(error, self.grid.describe(job)) from error
            if time.perf_counter() > until:
                return

    def _run_together(self, jobs: np.ndarray, packer: Packer) -> Columns | Packer:
        # A generator is slow to make, beside a run that takes a tenth of a millisecond.
        make = functools.cache(replicate_rng) if self.offers("streams_only") else replicate_rng
        params = [for_one_run(self.grid[point]) for point in (jobs % self.grid.size).tolist()]
        rngs = [make(self.seed, replicate) for replicate in (jobs // self.grid.size).tolist()]
        try:
            results = self.offers("batch")(params, rngs)
            results = results if isinstance(results, Columns) else Packer(results)
            if len(results.status) != len(jobs):
                raise ValueError(f"a batch of {len(jobs)} runs gave {len(results.status)} results")
            return results
        except Exception as error:
            if _is_interrupt(error):
                raise
            self._run_singly(jobs, packer, np.inf)  # one at a time, the guilty run names itself
            place = (
                f"{self.grid.describe(jobs.item(0))} or later in its batch, though not when alone"
            )
            raise self._located(error, place) from error

    def _located(self, error: Exception, place: str) -> Exception:
        """An error that names the run, of the original type where that can carry a message."""
        message = f"{self.name} failed at {place}: "
        with suppress(Exception):
            if self.name in str(located := type(error)(message + str(error))):
                return located
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        return kind(f"{message}{type(error).__name__}: {error}")


def _is_interrupt(error: BaseException | None) -> bool:
    # Ctrl-C inside a numba call can surface as the cause of a SystemError.
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None
