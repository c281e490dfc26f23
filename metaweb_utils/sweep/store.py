"""A store's files: how they are written, read, listed and deleted.

Each folder holds runs of one measure, fingerprint and seed, as *pieces*, and a *record* of each
sweep that was asked for. A file appears whole or not at all, is named after its own checksum, and
is never changed, so no lock is needed.
"""

import functools
import io
import json
import os
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metaweb_utils.sweep.fingerprint import checksum
from metaweb_utils.sweep.results import Part, Results
from metaweb_utils.sweep.work import Work

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
_ABANDONED_SECONDS = 3600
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
        for _ in self.sound_files(".json"):
            pass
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


def record_of(work: Work, fingerprint: str, points: np.ndarray) -> bytes:
    """All that is needed to make a sweep's Dataset from the pieces."""
    record = {
        "format": FORMAT,
        "fingerprint": fingerprint,
        "attrs": work.attributes(),
        "axes": work.grid.labels,
        "columns": {name: column.tolist() for name, column in work.grid.columns.items()},
        "replicates": work.grid.replicates,
        "points": points.astype(str).tolist(),
    }
    return json.dumps(record).encode()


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


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
