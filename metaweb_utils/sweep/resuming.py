"""Resumes a sweep from a store, and saves its new runs there.

No fingerprint can see all that a measure depends on, so a *spot check* first computes a few of a
folder's runs again. A sweep adds only to a folder that passed, and otherwise begins a new one. So a
folder never mixes runs from before and after a change that a check can see.
"""

import functools
import json
import math
import os
import platform
import re
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from metaweb_utils.params import value_of
from metaweb_utils.sweep.fingerprint import Fingerprint, checksum
from metaweb_utils.sweep.grid import Sweepable
from metaweb_utils.sweep.results import Part, Results, nbytes
from metaweb_utils.sweep.store import FORMAT, Contents, Folder, record_of
from metaweb_utils.sweep.work import CHUNK_BYTES, Runner, Work

_SAVE_SECONDS = 0.7
_MOST_RUNS = 4
_SPARE_RUNS = 4  # tried in turn while every run so far was chaotic
_SAME_PROCESSOR, _OTHER_PROCESSOR = 1e-12, 1e-5  # the relative differences allowed
_STEERS_ROUNDING = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "OPENBLAS_CORETYPE")

Run = dict[str, tuple[Any, np.ndarray]]  # each result of one run, after its dimensions and labels


class Keeper:
    """One sweep's view of a store. `run` does jobs where the sweep does them."""

    def __init__(self, path: Any, work: Work, run: Runner, on_cluster: bool) -> None:
        self._root, self._work, self._run = Path(path).expanduser().absolute(), work, run
        self._processor = "" if on_cluster else processor()  # a cluster's may differ between runs
        # Not model_dump_json, which writes inf, -inf and None alike.
        dumps = (json.dumps(params.model_dump(mode="json")).encode() for params in work.grid)
        self._points = np.fromiter(map(checksum, dumps), "S32", work.grid.size)
        self._unsaved: list[Part] = []
        self._saved_at = time.monotonic()

    def resume(self, results: Results, spot_check: bool) -> None:
        """Fill in the stored runs. Recording the sweep shows at once whether it can be saved."""
        work, points = self._work, self._points
        fingerprint = Fingerprint(work.measure, type(work.grid.params)).hex
        identity = checksum(f"{FORMAT} {fingerprint} {work.seed}".encode())
        prefix = re.sub(r"[^A-Za-z0-9_]", "", work.name)[:60] + "-" + identity[:12]
        record = record_of(work, fingerprint, points)
        name, home, difference = f"{checksum(record)}.json", None, ""
        folders = [Folder(path, repair=True) for path in self._root.glob(prefix + "[0-9a-f]" * 8)]
        folders.sort(key=lambda x: ((x.path / name).exists(), x.last_used()), reverse=True)
        borrowed = []
        for folder in folders:
            if results.done.all() or folder.is_stale():
                continue
            contents = Contents(folder)
            held = np.flatnonzero(contents.copies(points, np.arange(len(results.done))))
            if not len(new := held[~results.done[held]]):
                continue
            # Once one folder is stale, so are those that were used less lately.
            if spot_check and (difference := difference or self._check(contents, held)):
                folder.write(".stale", difference.encode())
                continue
            home = home or folder
            for parts, _ in contents.read(points, new):
                results.add(parts)
            if folder is not home:
                borrowed.append(contents.read(points, new))
        self._home = home or self._new_folder(prefix)
        self._home.tidy()
        try:
            # Copied before the record, so that any folder can be read or deleted by itself.
            for parts, stored_by in chain(*borrowed):
                self._home.write_piece(parts, points, stored_by)
            self._home.write(".json", record)
        except OSError:
            if not results.done.all():
                raise

    def add(self, parts: list[Part]) -> None:
        """Keep any finished runs, and save those so far if it is time to."""
        self._unsaved += parts
        due = time.monotonic() > self._saved_at + _SAVE_SECONDS
        if due or nbytes(self._unsaved) >= CHUNK_BYTES:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            self._home.write_piece(self._unsaved, self._points, self._processor)
            self._unsaved, self._saved_at = [], time.monotonic()

    def _new_folder(self, prefix: str) -> Folder:
        """Named after the grid, so that two processes that begin one sweep together share it."""
        grid = checksum(self._points.tobytes())
        names = (prefix + checksum(f"{grid} {attempt}".encode())[:8] for attempt in count())
        folders = (Folder(self._root / name, repair=True) for name in names)
        return next(folder for folder in folders if not folder.is_stale())

    def _check(self, contents: Contents, jobs: np.ndarray) -> str:
        """How one of the stored `jobs` is out of date, or "" if none is seen to be."""
        first = min(_MOST_RUNS, math.ceil(len(jobs) / 3))
        chosen = _spread(jobs, len(self._points), first + _SPARE_RUNS)
        for group in [chosen[:first], *([job] for job in chosen[first:])]:
            # Two processes may have written here at once, and not agreed, so every copy counts.
            verdicts = [
                self._judge(job, now, _run_in(parts, job), stored_by)
                for job, now in self._compute(self._work, group).items()
                for copy in range(contents.copies(self._points, np.array([job])).item())
                for parts, stored_by in contents.read(self._points, np.array([job]), copy)
            ]
            if difference := next(filter(None, verdicts), ""):
                self._warn(
                    f"are out of date: {difference}. They are computed afresh; "
                    f"mw.open_store still reads the old ones in {self._root}"
                )
            if difference or "" in verdicts:
                return difference
        self._warn(
            "are used unchecked: those that were computed again are chaotic and come from "
            "another processor, or differ at every call"
        )
        return ""

    def _warn(self, news: str) -> None:
        warnings.warn(f"the stored runs of {self._work.name} {news}", RuntimeWarning, stacklevel=6)

    def _judge(self, job: int, now: Run, before: Run, stored_by: str) -> str | None:
        """How a stored run is out of date: "" if it is not, and None if there is no telling.

        On the processor that stored it, a run must come out the same. Another processor rounds
        differently, and a chaotic run magnifies that without limit. Such a run is told from a stale
        one by whether it also moves when its parameters change in their last digits.
        """
        work, alike = self._work, bool(self._processor) and stored_by == self._processor
        if not (changed := _differing(now, before, _SAME_PROCESSOR if alike else _OTHER_PROCESSOR)):
            return ""
        replicate, point = divmod(job, work.grid.size)

        def moved(params: Sweepable, tolerance: float) -> set[str]:
            alone = Work(work.measure, params, None, replicate + 1, work.seed)
            return _differing(now, self._compute(alone, [replicate])[replicate], tolerance)

        def differs(nudged: Sweepable) -> set[str]:
            return moved(nudged, _OTHER_PROCESSOR) - fickle

        fickle = moved(work.grid[point], 0)  # such as the time that a run took
        if changed <= fickle:
            return "" if now.keys() - fickle - {"status"} else None
        # Both ways, because int(duration) or `rate >= 1` jumps on one side without any chaos.
        if not alike and all(is_sensitive(work.grid[point], differs, sign) for sign in (-1, 1)):
            return None
        name = min(changed - fickle)
        change = f"was {_shown(before, name)} and is now {_shown(now, name)}"
        return f"at {work.grid.describe(job)}, {name} {change}"

    def _compute(self, work: Work, jobs: list[int]) -> dict[int, Run]:
        parts: list[Part] = []
        self._run(work, np.sort(jobs), parts.extend)
        return {job: _run_in(parts, job) for job in sorted(jobs)}


@functools.cache
def processor() -> str:
    """A digest of what decides the last bit of a result on this machine."""
    from llvmlite import binding

    system = platform.system(), platform.machine(), platform.libc_ver(), platform.python_version()
    parts = [*system, binding.get_host_cpu_name(), *map(os.environ.get, _STEERS_ROUNDING)]
    return checksum(repr(parts).encode())[:12]


def is_sensitive(params: Sweepable, differs: Callable[[Any], Any], sign: int = -1) -> bool:
    """Whether a run `differs` once its parameters fall, or rise, in their last digits."""
    return any(differs(_nudged(params, 1 + sign * size)) for size in (1e-13, 1e-12))


def _nudged(params: Sweepable, factor: float) -> Any:
    """A copy with every real number multiplied by `factor`, except where that is refused."""
    for name in params.field_names():
        value = value_of(params, name)
        if isinstance(value, tuple) and value and all(isinstance(x, float) for x in value):
            value = tuple(item * factor for item in value)
        elif isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype == float):
            value = value * factor
        else:
            continue
        with suppress(ValueError):  # it sat on a bound, or another field fixes it
            params = params.replace(**{name: value})
    return params


def _spread(jobs: np.ndarray, points: int, count: int) -> list[int]:
    """The last job, the first, and others in between, at different grid points if there are any."""
    # Golden-ratio steps, since even ones would fall on the same row of every grid.
    shares = np.arange(1, 8 * count) * 0.6180339887 % 1
    spread = jobs[[-1, 0, *(shares * len(jobs)).astype(int)]]
    first_at_point = np.sort(np.unique(spread % points, return_index=True)[1])
    return list(dict.fromkeys(spread[first_at_point].tolist() + spread.tolist()))[:count]


def _run_in(parts: list[Part], job: int) -> Run:
    given = (part for part in parts if len(part.values) and job in part.jobs)
    return {part.name: ((part.dims, part.labels), part.values[part.jobs == job]) for part in given}


def _differing(first: Run, second: Run, tolerance: float) -> set[str]:
    def alike(name: str) -> bool:
        (labels, values), (other_labels, others) = first[name], second[name]
        if labels == other_labels and values.dtype.kind in "fc" and others.dtype.kind in "fc":
            return bool(np.allclose(values, others, rtol=tolerance, atol=0, equal_nan=True))
        return labels == other_labels and np.array_equal(values, others)

    return {*first, *second} - {name for name in first.keys() & second.keys() if alike(name)}


def _shown(run: Run, name: str) -> str:
    text = repr(run[name][1].tolist()[0]) if name in run else "undefined"
    return text if len(text) <= 60 else text[:57] + "..."
