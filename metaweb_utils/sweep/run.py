"""`sweep` and `refine`: they choose runs, do those that no store holds, and label the result."""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import std

from metaweb_utils.params import finite_number, unknown_name, whole_number
from metaweb_utils.sweep.grid import Sweepable
from metaweb_utils.sweep.measures import Measure
from metaweb_utils.sweep.results import Part, Results, filled, finished
from metaweb_utils.sweep.store import Keeper
from metaweb_utils.sweep.work import Work, runner

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Each is told of every finished sweep. A notebook's report samples runs this way.
listeners: dict[str, Callable[[Work, "xr.Dataset"], None]] = {}
# Each cell of the maps and its neighbour: to the right, below, and along the two diagonals.
_NEIGHBOURS = (
    (np.s_[:, :, :-1], np.s_[:, :, 1:]),
    (np.s_[:, :-1, :], np.s_[:, 1:, :]),
    (np.s_[:, :-1, :-1], np.s_[:, 1:, 1:]),
    (np.s_[:, :-1, 1:], np.s_[:, 1:, :-1]),
)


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
    results = _carry_out(work, lambda _: [jobs], workers, store, scheduler, spot_check)
    result = results.dataset(work.attributes())
    _tell(result["status"].values, work, result)
    return result


def refine(
    measure: Measure,
    params: Sweepable,
    *,
    over: Mapping[str, Any],
    by: str | Iterable[str] | Mapping[str, float],
    coarse: int = 21,
    replicates: int = 1,
    seed: int = 0,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    spot_check: bool = True,
) -> "xr.Dataset":
    """Sweep the last two axes of `over` coarsely, and finely only where neighbouring cells differ.

    A region can be missed if it holds no coarse cell and touches no border that was found.

    Args:
        over: As in `sweep`. Each value of the earlier axes, and each replicate, has its own map.
        by: The name of the result to map, or several names. For numbers that vary smoothly, a
            mapping from each name to the largest difference that does not matter.
        coarse: The least number of values that are run at first, along each of the two axes.

    The other arguments are those of `sweep`.

    Returns:
        A Dataset like `sweep`'s, in which `computed` marks the cells that were run. Each of the
        others has the `status` and the results in `by` of a cell nearby, and no other result.
    """
    margins, coarse = _margins(by), whole_number("coarse", coarse, least=2)
    work = Work(measure, params, over, replicates, seed)
    maps = _Maps(work, margins, coarse)
    results = _carry_out(work, maps.rounds, workers, store, scheduler, spot_check)
    result = maps.dataset(results)
    _tell(result["status"].values[result["computed"].values], *maps.first_pass(result))
    return result


def _tell(statuses: np.ndarray, work: Work, result: "xr.Dataset") -> None:
    """Warn the user of failures, and show the listeners a result in which every cell was run."""
    if (statuses != "ok").any():
        failed = failures(work.name, Counter(statuses.ravel().tolist()))
        warnings.warn(f"{failed}; their results are NaN", RuntimeWarning, stacklevel=3)
    for listener in listeners.values():
        listener(work, result)


def _carry_out(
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
            kept = Keeper(store, work, on_cluster=scheduler is not None)
            kept.resume(results, run if spot_check else None)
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


class Bar(std.tqdm):
    """A progress bar that starts no thread or process, since either would outlive it."""

    monitor_interval = 0
    _lock = std.TqdmDefaultWriteLock.th_lock


def _progress_bar(name: str, total: int, done: int) -> Bar:
    """It clears itself, and is shown in Jupyter or a terminal, or as METAWEB_PROGRESS says."""
    mode, told = os.environ.get("METAWEB_PROGRESS"), os.environ.get("METAWEB_PROGRESS_FILE")
    stream = sys.__stderr__ if mode == "plain" else sys.stderr
    options: dict[str, Any] = {"desc": name, "unit": "run", "miniters": 0, "smoothing": 0}
    if told:  # by `metaweb run`, since a kernel's own output goes to its notebook
        form = "{desc} {percentage:.0f}%, {remaining} left"
        options |= {"file": _LastLine(Path(told)), "mininterval": 0.5, "bar_format": form}
    elif type(stream).__module__.startswith("ipykernel."):
        options |= {"file": _LastLine(None), "delay": 0.5, "ncols": 90, "ascii": False}
    else:
        in_terminal = stream is not None and stream.isatty()
        options |= {"file": stream, "mininterval": 0.1 if in_terminal else 2, "dynamic_ncols": True}
    hidden = (mode == "0" and not told) or stream is None
    return Bar(total=total, initial=done, leave=False, disable=hidden, **options)


class _LastLine:
    """A stream that keeps only what a terminal would be showing, in a file or a cell's output."""

    def __init__(self, file: Path | None) -> None:
        self._file, self._output = file, None

    def write(self, text: str) -> None:
        # Not a widget, which leaves an error in a reopened notebook.
        bundle = {"text/plain": text.strip()} if text.strip() else {}
        if self._file:
            with suppress(OSError):
                self._file.write_text(text.strip(), encoding="utf-8")
        elif self._output:
            self._output.update(bundle, raw=True)
        elif bundle:
            from IPython.display import display

            self._output = display(bundle, raw=True, display_id=True)


class _Maps:
    """The cells that `refine` runs. Arrays are indexed by map, row and column, as jobs are.

    A coarse lattice of cells is run first. Its spacing is then halved until it is one cell. At each
    spacing the new cells borrow the result of a neighbour, and any two cells that touch and differ
    are run. That can show the border to lie elsewhere, so it is repeated until none are left. A
    thin band is thus followed to its end, wherever it was first met.
    """

    def __init__(self, work: Work, margins: dict[str, float], coarse: int) -> None:
        self._work, self._margins, grid = work, margins, work.grid
        if len(sizes := grid.shape[-2:]) < 2:
            raise ValueError("refine needs at least two axes in over; the last two make the map")
        for name, axis in list(grid.labels.items())[-2:]:
            if not isinstance(axis[0], str) and sorted(axis) not in (axis, axis[::-1]):
                raise ValueError(f"over[{name!r}] must rise or fall, as refine compares neighbours")
        self._jobs = np.arange(grid.size * grid.replicates).reshape(-1, *sizes)
        self._shown = np.full_like(self._jobs, -1)  # each cell's own job once run, else a lender's
        # Spacings are powers of two, so that each lattice holds the one before it.
        halvings = {size: max(1, (size - 1) // (coarse - 1)).bit_length() - 1 for size in sizes}
        self._lattices = [
            [np.union1d(range(0, n, 2 ** max(0, halvings[n] - done)), n - 1) for n in sizes]
            for done in range(1 + max(halvings.values()))
        ]

    def rounds(self, results: Results) -> Iterator[np.ndarray]:
        """The jobs of each round. What else a store has put in `results` is never looked at."""
        yield np.array([0])  # by itself, so that a wrong name is refused at once
        self._check_names(results)
        jobs = self._jobs[_cells(self._lattices[0])].ravel()
        self._shown.flat[jobs] = jobs
        yield jobs
        self._check_names(results)  # the first cell may have failed
        for before, lattice in pairwise(self._lattices):
            pairs, cells = zip(before, lattice, strict=True), _cells(lattice)
            lenders = [old[np.searchsorted(old, new, "right") - 1] for old, new in pairs]
            self._shown[cells] = self._shown[_cells(lenders)]
            while len(jobs := self._guesses_on_borders(results, cells)):
                self._shown.flat[jobs] = jobs
                yield jobs

    def _check_names(self, results: Results) -> None:
        if "computed" in (*results.names(), *results.declared):
            raise ValueError("refine uses the name 'computed'; rename it in the measure")
        known = results.declared | results.arrays
        for name, margin in self._margins.items():
            if name not in known and "ok" in results.arrays["status"]:  # a failure names none
                raise ValueError(unknown_name("result", name, known))
            if margin and name in results.arrays and results.arrays[name].dtype.kind == "U":
                raise ValueError(f"{name!r} is text, so its margin in by must be 0, not {margin:g}")

    def _guesses_on_borders(self, results: Results, cells: Any) -> np.ndarray:
        jobs, shown = self._jobs[cells], self._shown[cells]
        replicates, points = np.divmod(shown, self._work.grid.size)
        on_border = np.zeros(shown.shape, bool)
        for name in self._margins.keys() & results.arrays.keys():
            values = filled(results.arrays[name][points, replicates])
            close = partial(np.isclose, rtol=0, atol=self._margins[name], equal_nan=True)
            alike: Any = np.equal if values.dtype.kind == "U" else close
            for one, other in _NEIGHBOURS:
                differ = ~alike(values[one], values[other]).all(axis=tuple(range(3, values.ndim)))
                on_border[one] |= differ
                on_border[other] |= differ
        return jobs[on_border & (shown != jobs)]

    def dataset(self, results: Results) -> "xr.Dataset":
        """The whole maps."""
        grid = self._work.grid
        jobs, shown = (x.reshape(-1, grid.size).T.copy() for x in (self._jobs, self._shown))
        for name in self._margins.keys() & results.arrays.keys():
            results.arrays[name] = results.arrays[name][shown % grid.size, shown // grid.size]
        found = results.dataset(self._work.attributes())
        computed = found["status"].copy(data=(shown == jobs).reshape(found["status"].shape))
        for other in found.drop_vars(self._margins, errors="ignore").values():
            found[other.name] = other.where(computed, "" if other.dtype.kind == "U" else np.nan)
        return found.assign(computed=computed)

    def first_pass(self, result: "xr.Dataset") -> tuple[Work, "xr.Dataset"]:
        """The coarse cells, as the plain sweep that they are."""
        work, grid = self._work, self._work.grid
        kept = dict(zip(list(grid.labels)[-2:], self._lattices[0], strict=True))
        over = {
            name: {labels[i]: grid.values[name][i] for i in kept.get(name, range(len(labels)))}
            for name, labels in grid.labels.items()
        }
        coarse = Work(work.measure, grid.params, over, grid.replicates, work.seed)
        return coarse, result.drop_vars("computed").isel(kept)


def _cells(lattice: list[np.ndarray]) -> Any:
    return slice(None), *np.ix_(*lattice)


def _margins(by: Any) -> dict[str, float]:
    """A change of status is a border too."""
    names = [by] if isinstance(by, str) else list(by) if isinstance(by, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must name one or more of the measure's results, not {by!r:.80}")
    margins = dict(by) if isinstance(by, Mapping) else dict.fromkeys(names, 0.0)
    return {"status": 0.0} | {k: finite_number(f"by[{k!r}]", x) for k, x in margins.items()}
