"""`sweep`: runs what a store does not hold, shows the progress and returns the labelled result."""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from metaweb_utils.sweep.grid import Sweepable
from metaweb_utils.sweep.measures import Measure
from metaweb_utils.sweep.results import Part, Results, finished
from metaweb_utils.sweep.resuming import Keeper
from metaweb_utils.sweep.work import Work, runner

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Each is told of every finished sweep. A notebook's report samples runs this way.
listeners: dict[str, Callable[[Work, "xr.Dataset"], None]] = {}


def sweep(
    measure: Measure,
    params: Sweepable | Mapping[str, Any],
    *,
    over: "Mapping[str, Any] | pd.DataFrame | None" = None,
    replicates: int = 1,
    seed: int = 0,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    spot_check: bool = True,
) -> "xr.Dataset":
    """Run a measure for every replicate at every point of a grid or table of parameters.

    Args:
        measure: `f(params, rng)`, returning a dict of scalars, DataArrays or `(dims, array)`.
        params: A model's `Params`, or a dict, whose values the measure reads as `params.name`.
        over: For each swept field, a list of values or a mapping from label to value.
            Or a DataFrame, with a column for each swept field and a row for each point.
        replicates: Runs at each grid point.
        seed: With a replicate's number, it alone decides that replicate's random stream.
        workers: Local threads. None uses every allowed core, and 1 the calling thread.
        store: A folder that keeps finished runs, so that a sweep can resume.
        scheduler: A Dask client, or a scheduler's address, to run on instead of this machine.
        spot_check: Compute up to four stored runs again, and start afresh if they differ.

    Returns:
        A Dataset with one dimension per key of `over`, or `sample` for a table's rows, and then
        `replicate`. Its `status` is "ok" or names a failure. A failed run's results are NaN, or
        empty where they are text.
    """
    work = Work(measure, params, over, replicates, seed)
    jobs = np.arange(work.grid.size * work.grid.replicates)
    results = carry_out(work, lambda _: [jobs], workers, store, scheduler, spot_check)
    result = results.dataset(work.attributes())
    warn_of_failures(work.name, result["status"].values)
    for listener in listeners.values():
        listener(work, result)
    return result


def carry_out(
    work: Work,
    rounds: Callable[[Results], Iterable[np.ndarray]],
    workers: int | None,
    store: str | os.PathLike[str] | None,
    scheduler: Any,
    spot_check: bool,
) -> Results:
    """Do the jobs in each of `rounds(results)`. A round may look at those before it."""
    if store is not None and (not isinstance(store, str | os.PathLike) or store == ""):
        raise ValueError(f"store must be the path of a folder, not {store!r:.80}")
    results, kept = Results(work.grid.labels, work.grid.columns, work.grid.replicates), None

    def receive(parts: list[Part]) -> None:
        if kept:
            kept.add(parts)
        results.add(parts)
        bar.update(finished(parts))

    with runner(work, workers, scheduler) as run:
        if store is not None:
            kept = Keeper(store, work, run, on_cluster=scheduler is not None)
            kept.resume(results, spot_check)
        for jobs in rounds(results):
            if not (done := results.done[jobs]).all():
                with _progress_bar(work.name, len(jobs), int(done.sum())) as bar:
                    try:
                        run(work, jobs[~done] if done.any() else jobs, receive)
                    finally:
                        if kept:
                            kept.save()
    return results


def failures(name: str, statuses: Counter[str]) -> str:
    """How many runs failed, and why. It is empty if none did."""
    counts = statuses - Counter(ok=statuses["ok"])
    causes = ", ".join(f"{status}: {count}" for status, count in sorted(counts.items()))
    return causes and f"{counts.total()} of {statuses.total()} runs of {name} failed ({causes})"


def warn_of_failures(name: str, statuses: np.ndarray) -> None:
    if (statuses != "ok").any():
        failed = failures(name, Counter(statuses.ravel().tolist()))
        warnings.warn(f"{failed}; their results are NaN", RuntimeWarning, stacklevel=3)


def _progress_bar(name: str, total: int, done: int) -> Any:
    """A tqdm bar that clears itself, in Jupyter or a terminal, or as METAWEB_PROGRESS says."""
    from tqdm import std

    mode = os.environ.get("METAWEB_PROGRESS")
    stream = sys.__stderr__ if mode == "plain" else sys.stderr
    options: dict[str, Any] = {"desc": name, "unit": "run", "miniters": 0, "smoothing": 0}
    # `metaweb run` shows this file's text, since a kernel's own output goes to its notebook.
    if told := os.environ.get("METAWEB_PROGRESS_FILE"):
        form = "{desc} {percentage:.0f}%, {remaining} left"
        options |= {"file": _LastLine(Path(told)), "mininterval": 0.5, "bar_format": form}
    elif type(stream).__module__.startswith("ipykernel."):
        options |= {"file": _CellOutput(), "delay": 0.5, "ncols": 90, "ascii": False}
    else:
        in_terminal = stream is not None and stream.isatty()
        options |= {"file": stream, "mininterval": 0.1 if in_terminal else 2, "dynamic_ncols": True}
    # Without a monitor, tqdm starts no thread that would outlive the sweep.
    bar: Any = type("Bar", (std.tqdm,), {"monitor_interval": 0})
    # Its usual lock serves other processes too, and from Python 3.14 starts one to do so.
    bar.set_lock(std.TqdmDefaultWriteLock.th_lock)
    hidden = (mode == "0" and not told) or stream is None
    return bar(total=total, initial=done, leave=False, disable=hidden, **options)


class _LastLine(NamedTuple):
    """A stream whose file holds only what a terminal would be showing."""

    path: Path

    def write(self, text: str) -> None:
        with suppress(OSError):
            self.path.write_text(text.strip(), encoding="utf-8")


class _CellOutput:
    """The same in a notebook. It is text, as a widget leaves an error in a reopened notebook."""

    _place: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        bundle = {"text/plain": text.strip()} if text.strip() else {}
        if self._place:
            self._place.update(bundle, raw=True)
        elif bundle:
            self._place = display(bundle, raw=True, display_id=True)
