"""Keeps a sweep's finished runs in a folder, and finds them again.

A store has one folder for each measure, fingerprint and seed. In it are pieces, which hold runs,
and a record of each sweep that was asked for. No file is ever changed, so no lock is needed.
"""

import json
import os
import re
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metaweb_utils.sweep import files
from metaweb_utils.sweep.blocks import Block, join
from metaweb_utils.sweep.chunks import CHUNK_BYTES
from metaweb_utils.sweep.results import Results
from metaweb_utils.sweep.work import Work

if TYPE_CHECKING:
    import xarray as xr

_SAVE_SECONDS = 0.7


class Store:
    """One sweep's view of a store."""

    def __init__(
        self, path: str | os.PathLike[str], work: Work, fingerprint: str, attrs: Mapping[str, Any]
    ) -> None:
        name = re.sub(r"[^A-Za-z0-9_]", "", work.name)[:60]
        identity = files.checksum(f"{files.FORMAT} {fingerprint} {work.seed}".encode())
        self._folder = Path(path).expanduser().absolute() / f"{name}-{identity[:20]}"
        self._points = np.fromiter(map(_point_key, work.grid), "S32", work.grid.size)
        self._record = {
            "format": files.FORMAT,
            "fingerprint": fingerprint,
            "attrs": attrs,
            "axes": work.grid.labels,
        }
        self._unsaved: list[Block] = []
        self._saved_at = time.monotonic()

    def resume(self, results: Results) -> None:
        """Fill in the stored runs. Recording the sweep shows at once whether it can be saved."""
        replicates = len(results.done) // len(self._points)
        files.remove_abandoned_drafts(self._folder)
        _fill(results, self._folder, self._points, repair=True)
        for _ in files.sound_files(self._folder, ".json", repair=True):
            pass
        record = {**self._record, "replicates": replicates}
        record["points"] = self._points.astype(str).tolist()
        try:
            files.write_file(self._folder, ".json", json.dumps(record).encode())
        except OSError:
            if not results.done.all():
                raise

    def add(self, block: Block) -> None:
        if len(block.jobs):
            self._unsaved.append(block)

    def save_if_due(self) -> None:
        large = sum(block.nbytes for block in self._unsaved) >= CHUNK_BYTES
        if large or time.monotonic() - self._saved_at >= _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            block = join(self._unsaved)
            replicates, points = np.divmod(block.jobs, len(self._points))
            piece = files.Piece(self._points[points], replicates, block)
            files.write_file(self._folder, ".npz", files.encode_piece(piece))
            self._unsaved.clear()
            self._saved_at = time.monotonic()


def open_store(path: str | os.PathLike[str], measure: str | None = None) -> "list[xr.Dataset]":
    """Every sweep in a store, or those of the measure of that name, the latest run last.

    Each is the Dataset that `sweep` gave, even if the code has changed since, with the code's
    `fingerprint` among its attributes. A run that was never reached has the status "unfinished".
    """
    path = Path(path).expanduser()
    if not path.is_dir():
        raise ValueError(f"there is no store at {path}")
    records = [
        (file.stat().st_mtime_ns, file, json.loads(content))
        for folder in path.glob("*-" + "[0-9a-f]" * 20)
        for file, content in files.sound_files(folder, ".json", repair=False)
    ]
    sweeps = []
    for _, file, record in sorted(records):
        if record["format"] > files.FORMAT:
            raise ValueError(f"{file} has store format {record['format']}; upgrade metaweb")
        if measure in (None, record["attrs"]["measure"]):
            try:
                sweeps.append(_replay(record, file.parent))
            except ValueError as error:  # the sweep itself ended with this error
                warnings.warn(f"{file} is left out: {error}", RuntimeWarning, stacklevel=2)
    return sweeps


def _replay(record: Mapping[str, Any], folder: Path) -> "xr.Dataset":
    results = Results(record["axes"], record["replicates"])
    _fill(results, folder, np.array(record["points"], "S32"), repair=False)
    return results.dataset(record["attrs"] | {"fingerprint": record["fingerprint"]})


def _point_key(params: Any) -> str:
    # Not model_dump_json, which writes inf, -inf and None alike.
    return files.checksum(json.dumps(params.model_dump(mode="json")).encode())


def _fill(results: Results, folder: Path, points: np.ndarray, *, repair: bool) -> None:
    """Add the stored runs that belong to these points, one piece at a time."""
    order = np.argsort(points)
    ordered = points[order]
    replicates = len(results.done) // len(points)
    wanted = set(points.tolist())
    for _, content in files.sound_files(folder, ".npz", repair=repair):
        if wanted.isdisjoint(files.piece_points(content)):
            continue
        piece = files.decode_piece(content)
        # Two labels of an axis may stand for one value, so a run can belong to several points.
        first = np.searchsorted(ordered, piece.points, "left")
        count = np.searchsorted(ordered, piece.points, "right") - first
        count[piece.replicates >= replicates] = 0
        for copy in range(count.max(initial=0)):
            rows = np.flatnonzero(count > copy)
            jobs = piece.replicates[rows] * len(points) + order[first[rows] + copy]
            if (new := ~results.done[jobs]).any():
                results.add(piece.block.take(rows[new], jobs[new]))
