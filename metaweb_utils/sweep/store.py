"""A store, which keeps a sweep's finished runs and gives them back.

Each folder holds runs of one measure, fingerprint and seed, as *pieces*, and a *record* of each
sweep that was asked for. A file appears whole or not at all, is named after its own checksum, and
is never changed, so no lock is needed.

A sweep adds only to a folder that passed its spot check, and otherwise begins a new one. So a
folder never mixes runs from before and after a change that a check can see.
"""

import functools
import io
import json
import os
import platform
import re
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metaweb_utils.sweep.fingerprint import Fingerprint, checksum
from metaweb_utils.sweep.replay import spot_check
from metaweb_utils.sweep.results import Part, Results, nbytes
from metaweb_utils.sweep.work import CHUNK_BYTES, Runner, Work

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
_SAVE_SECONDS, _ABANDONED_SECONDS = 0.7, 3600
_STEERS_ROUNDING = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "OPENBLAS_CORETYPE")
_CHECKSUM = "[0-9a-f]" * 32


class Folder:
    """One folder of a store, which need not exist yet."""

    def __init__(self, path: Path, *, repair: bool = False) -> None:
        self.path, self._repair = path, repair

    def is_stale(self) -> bool:
        """Whether it is marked, so that its runs are never resumed. They stay readable."""
        return any(self.path.glob("*.stale"))

    def last_used(self) -> float:
        """When a sweep last recorded itself here. Unlike the folder's time, a mark leaves it."""
        return max((status.st_mtime for _, status in self.listed("*.json")), default=0)

    def listed(self, pattern: str) -> Iterator[tuple[Path, os.stat_result]]:
        for path in self.path.glob(pattern):
            with suppress(OSError):  # another process may have just renamed it
                yield path, path.stat()

    def sound_files(self, suffix: str) -> Iterator[tuple[Path, bytes]]:
        """The undamaged files. The others are reported, and with `repair` also set aside."""
        for path in sorted(self.path.glob(_CHECKSUM + suffix)):
            try:
                content = path.read_bytes()
            except OSError as error:
                if not isinstance(error, FileNotFoundError):  # another process set it aside
                    _warn(f"{path} cannot be read: {error.strerror}")
                continue
            if checksum(content) == path.stem:
                yield path, content
                continue
            remedy = "what it held is computed again" if self._repair else "it is left out"
            _warn(f"{path} is truncated or corrupt; {remedy}")
            if self._repair:
                with suppress(OSError):
                    path.replace(path.with_suffix(".corrupt"))

    def records(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        """Each sweep that was asked for here, after the file that records it."""
        for file, content in self.sound_files(".json"):
            if (record := json.loads(content))["format"] > FORMAT:
                raise ValueError(f"{file} has store format {record['format']}; upgrade metaweb")
            yield file, record

    def write(self, suffix: str, content: bytes) -> None:
        draft = self.path / f"{uuid.uuid4().hex}.tmp"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path / (checksum(content) + suffix))
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write to the store {self.path.parent}: {error.strerror}; "
                "what it already holds is unharmed",
            ) from None
        finally:
            with suppress(OSError):
                draft.unlink()

    def write_piece(self, parts: list[Part], points: np.ndarray, processor: str) -> None:
        """Save some runs, named by grid point and replicate so that any grid can use them."""
        jobs, status = _joined([part for part in parts if part.name == "status"])
        replicate, point = np.divmod(jobs, len(points))
        arrays: dict[str, Any] = {"point": points[point], "replicate": replicate, "status": status}
        alike, order = defaultdict(list), jobs.argsort()
        for part in parts:
            if part.name != "status":
                alike[*part[:3], part.values.dtype, len(part.values) > 0].append(part)
        for i, (some, values) in enumerate(map(_joined, alike.values())):
            arrays |= {f"rows_{i}": order[jobs[order].searchsorted(some)], f"values_{i}": values}
        named = [{"name": name, "dims": dims, "labels": labels} for name, dims, labels, *_ in alike]
        about = json.dumps({"format": FORMAT, "processor": processor, "parts": named})
        np.savez_compressed(buffer := io.BytesIO(), about=about, **arrays)
        self.write(".npz", buffer.getvalue())

    def tidy(self) -> None:
        """Set damaged records aside, and delete what a killed process was writing."""
        list(self.sound_files(".json"))
        for path, status in self.listed(_CHECKSUM + ".tmp"):
            if time.time() - status.st_mtime > _ABANDONED_SECONDS:  # or it may be in use
                with suppress(OSError):
                    path.unlink()

    def delete(self) -> None:
        """A file that someone else put here is kept."""
        # The mark goes last, so that a deletion cut short leaves no stale run to be trusted.
        for suffix in (".json", ".npz", ".tmp", ".corrupt", ".stale"):
            for path in self.path.glob(_CHECKSUM + suffix):
                path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()


def _joined(parts: list[Part]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([x.jobs for x in parts]), np.concatenate([x.values for x in parts])


class Contents:
    """Where a folder keeps each run. Its pieces are searched once, however many sweeps ask."""

    def __init__(self, folder: Folder) -> None:
        self._numbers: dict[bytes, int] = {}  # of the grid points
        self._paths: list[Path] = []
        found: list[Any] = [np.empty((3, 0), np.int64)]
        for path, content in folder.sound_files(".npz"):
            with np.load(io.BytesIO(content), allow_pickle=False) as piece:
                points, replicates = piece["point"], piece["replicate"]
            numbers = [self._numbers.setdefault(x, len(self._numbers)) for x in points.tolist()]
            runs, rows = np.unique(np.array(numbers) << 32 | replicates, return_index=True)
            found.append([runs, np.full(len(rows), len(self._paths)), rows])
            self._paths.append(path)
        table = np.hstack(found)
        self._runs, self._pieces, self._rows = table[:, table[0].argsort(kind="stable")]

    def counts(self) -> dict[bytes, int]:
        """How many replicates there are of each grid point."""
        counts = np.bincount(np.unique(self._runs) >> 32).tolist()
        return dict(zip(self._numbers, counts, strict=True))

    def copies(self, points: np.ndarray, jobs: np.ndarray) -> np.ndarray:
        """How many pieces hold each of some jobs of a sweep over `points`."""
        first, end = self._span(points, jobs)
        return end - first

    def read(self, points: np.ndarray, jobs: np.ndarray, copy: int = 0) -> Iterator[Any]:
        """Those that are here, piece by piece, with its processor. Equal points share a run."""
        first, end = self._span(points, jobs)
        places, jobs = first[first < end] + copy, jobs[first < end]
        order = self._pieces[places].argsort(kind="stable")
        pieces, starts = np.unique(self._pieces[places[order]], return_index=True)
        for piece, group in zip(pieces, np.split(order, starts)[1:], strict=True):
            yield _read_piece(self._paths[piece], self._rows[places[group]], jobs[group])

    def _span(self, points: np.ndarray, jobs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.array([self._numbers.get(point, -1) for point in points.tolist()])
        runs = numbers[jobs % len(points)] << 32 | jobs // len(points)
        return self._runs.searchsorted(runs, "left"), self._runs.searchsorted(runs, "right")


def _read_piece(path: Path, rows: np.ndarray, jobs: np.ndarray) -> tuple[list[Part], str]:
    """Some of its rows as the given jobs, and the processor that computed them, if it is known."""
    with np.load(path, allow_pickle=False) as piece:
        about, status = json.loads(piece["about"].item()), piece["status"]
        parts = [Part("status", (), (), jobs, np.array(status[rows].tolist()))]
        for i, part in enumerate(about["parts"]):
            own_rows, values = piece[f"rows_{i}"], piece[f"values_{i}"]
            place = np.full(len(status), -1)
            place[own_rows] = np.arange(len(own_rows))
            if (here := place[rows] >= 0).any():
                values = values[place[rows[here]]] if len(values) else values
                labels = tuple(map(tuple, part["labels"]))
                parts.append(Part(part["name"], tuple(part["dims"]), labels, jobs[here], values))
    return parts, about.get("processor", "")


class Keeper:
    """One sweep's view of a store."""

    def __init__(self, path: Any, work: Work, on_cluster: bool) -> None:
        self._root, self._work = Path(path).expanduser().absolute(), work
        self._processor = "" if on_cluster else processor()  # a cluster's may differ between runs
        # Not model_dump_json, which writes inf, -inf and None alike.
        dumps = (json.dumps(params.model_dump(mode="json")).encode() for params in work.grid)
        self._points = np.fromiter(map(checksum, dumps), "S32", work.grid.size)
        fingerprint = Fingerprint(work.measure, type(work.grid.params)).hex
        identity = checksum(f"{FORMAT} {fingerprint} {work.seed}".encode())
        self._prefix = re.sub(r"[^A-Za-z0-9_]", "", work.name)[:60] + "-" + identity[:12]
        record = {
            "format": FORMAT,
            "fingerprint": fingerprint,
            "attrs": work.attributes(),
            "axes": work.grid.labels,
            "columns": {name: column.tolist() for name, column in work.grid.columns.items()},
            "replicates": work.grid.replicates,
            "points": self._points.astype(str).tolist(),
        }
        self._record = json.dumps(record).encode()
        self._unsaved: list[Part] = []
        self._saved_at = time.monotonic()

    def resume(self, results: Results, run: Runner | None) -> None:
        """Fill in the stored runs, after a spot check if there is something to `run` it."""
        name, home, difference, borrowed = f"{checksum(self._record)}.json", None, "", []
        folders = [Folder(x, repair=True) for x in self._root.glob(self._prefix + "[0-9a-f]" * 8)]
        folders.sort(key=lambda x: ((x.path / name).exists(), x.last_used()), reverse=True)
        for folder in folders:
            if results.done.all() or folder.is_stale():
                continue
            contents = Contents(folder)
            held = np.flatnonzero(contents.copies(self._points, np.arange(len(results.done))))
            if not len(new := held[~results.done[held]]):
                continue
            # Once one folder is stale, so are those that were used less lately.
            if run and (difference := difference or self._check(contents, held, run)):
                folder.write(".stale", difference.encode())
                continue
            for parts, _ in contents.read(self._points, new):
                results.add(parts)
            if (home := home or folder) is not folder:
                borrowed.append(contents.read(self._points, new))
        self._home = home or self._new_folder()
        self._home.tidy()
        try:
            # Copied before the record, so that any folder can be read or deleted by itself.
            for parts, stored_by in chain(*borrowed):
                self._home.write_piece(parts, self._points, stored_by)
            self._home.write(".json", self._record)  # which shows at once whether we can save
        except OSError:
            if not results.done.all():
                raise

    def _check(self, contents: Contents, held: np.ndarray, run: Runner) -> str:
        """How the runs that a folder holds are out of date, or "" if they are not seen to be."""

        def copies(job: int) -> Iterator[tuple[list[Part], bool]]:
            # Two processes may have written here at once, and not agreed, so every copy counts.
            for copy in range(contents.copies(self._points, np.array([job])).item()):
                for parts, stored_by in contents.read(self._points, np.array([job]), copy):
                    yield parts, bool(stored_by) and stored_by == self._processor

        whose = f"the stored runs of {self._work.name}"
        if difference := spot_check(self._work, run, held, copies):
            kept = f"mw.open_store still reads the old ones in {self._root}"
            _warn(f"{whose} are out of date: {difference}. They are computed afresh; {kept}", 5)
        elif difference is None:
            why = "are chaotic and come from another processor, or differ at every call"
            _warn(f"{whose} are used unchecked: those that were computed again {why}", 5)
        return difference or ""

    def _new_folder(self) -> Folder:
        """Named after the grid, so that two processes that begin one sweep together share it."""
        grid = checksum(self._points.tobytes())
        names = (checksum(f"{grid} {attempt}".encode())[:8] for attempt in count())
        folders = (Folder(self._root / (self._prefix + name), repair=True) for name in names)
        return next(folder for folder in folders if not folder.is_stale())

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


@functools.cache
def processor() -> str:
    """A digest of what decides the last bit of a result on this machine."""
    from llvmlite import binding

    system = platform.system(), platform.machine(), platform.libc_ver(), platform.python_version()
    parts = [*system, binding.get_host_cpu_name(), *map(os.environ.get, _STEERS_ROUNDING)]
    return checksum(repr(parts).encode())[:12]


def open_store(path: str | os.PathLike[str], measure: str | None = None) -> "list[xr.Dataset]":
    """Every sweep in a store, or those of the measure of that name, the latest run last.

    Each is the Dataset that `sweep` gave, even if the code has changed since, with the code's
    `fingerprint` among its attributes. A run that was never reached has the status "unfinished".
    """
    records = [(*pair, folder) for folder in _folders(path) for pair in folder.records()]
    sweeps, contents_of = [], functools.cache(Contents)
    for file, record, folder in sorted(records, key=lambda x: (x[0].stat().st_mtime_ns, x[0])):
        if measure in (None, record["attrs"]["measure"]):
            try:
                results = Results(record["axes"], record.get("columns", {}), record["replicates"])
                points, jobs = np.array(record["points"], "S32"), np.arange(len(results.done))
                for parts, _ in contents_of(folder).read(points, jobs):
                    results.add(parts)
                attrs = record["attrs"] | {"fingerprint": record["fingerprint"]}
                sweeps.append(results.dataset(attrs))
            except ValueError as error:  # the sweep itself ended with this error
                _warn(f"{file} is left out: {error}")
    return sweeps


class Holding:
    """What `metaweb store list` says of a folder.

    Its `state` is "stale" if it failed a spot check, "superseded" if all its sweeps were later
    finished with other code, and otherwise "current".
    """

    def __init__(self, folder: Folder, later: list["Holding"]) -> None:
        records = [record for _, record in folder.records()]
        about = records[0] | records[0]["attrs"] if records else {}
        self.measure = about.get("measure", folder.path.name.rpartition("-")[0])
        self.seed, self.code = str(about.get("seed", "?")), about.get("fingerprint")
        self.folder, self.sweeps, self.counts = folder, len(records), Contents(folder).counts()
        self.runs, self.last_used = sum(self.counts.values()), folder.last_used()
        self.size = sum(status.st_size for _, status in folder.listed("*"))
        rivals = [x for x in later if (x.measure, x.seed) == (self.measure, self.seed)]
        redone = [x.counts for x in rivals if x.code != self.code and x.state != "stale"]
        covered = (any(x.get(point, 0) >= n for x in redone) for point, n in self.counts.items())
        state = "superseded" if self.counts and all(covered) else "current"
        self.state: str = "stale" if folder.is_stale() else state


def holdings(store: Path) -> list[Holding]:
    """Every folder of a store, the one used last at the end."""
    found: list[Holding] = []
    for folder in sorted(_folders(store), key=Folder.last_used, reverse=True):
        found.append(Holding(folder, later=found))
    return found[::-1]


def _folders(store: str | os.PathLike[str]) -> list[Folder]:
    if not (store := Path(store).expanduser()).is_dir():
        raise ValueError(f"there is no store at {store}")
    return [Folder(path) for path in store.glob("*-" + "[0-9a-f]" * 20) if path.is_dir()]


def _warn(message: str, stacklevel: int = 2) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
