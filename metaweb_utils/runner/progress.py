"""Shows how far each running notebook has come, however many run at a time."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

_TERMINAL_SECONDS, _LOG_SECONDS = 0.5, 30.0
# tqdm's own lock also serves other processes, and from Python 3.14 it starts one to do so.
tqdm.set_lock(threading.RLock())


class Progress:
    """One notebook's cell, and the file in which its kernel tells of the sweep in hand."""

    def __init__(self, name: str, cells: int, sweep_file: Path) -> None:
        self.sweep_file = sweep_file
        self._name, self._cells, self._cell = name, cells, 0

    def on_cell(self, **details: Any) -> None:
        """nbclient calls this as each code cell starts."""
        self._cell += 1

    @property
    def has_started(self) -> bool:
        """Whether the kernel has been given a cell."""
        return self._cell > 0

    def __str__(self) -> str:
        sweep = ""
        with suppress(OSError):
            sweep = self.sweep_file.read_text(encoding="utf-8", errors="replace")
        cell = f"cell {self._cell}/{self._cells}" if self.has_started else "starting"
        return f"{self._name}, {cell}" + (sweep and f": {sweep}")


@contextmanager
def watched(name: str, cells: int) -> Iterator[Progress]:
    """A line that keeps itself up to date in a terminal, or a new line in a log now and then."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        progress, ended = Progress(name, cells, Path(folder) / "sweep"), threading.Event()
        show = _in_terminal if sys.stderr.isatty() else _in_log
        watcher = threading.Thread(target=show, args=(progress, ended), daemon=True)
        if os.environ.get("METAWEB_PROGRESS") == "0":
            ended.set()
        watcher.start()
        try:
            yield progress
        finally:
            ended.set()
            watcher.join()


def say(message: str, *, err: bool = False) -> None:
    """Print above the lines of progress."""
    stream = sys.stderr if err else sys.stdout
    tqdm.write(message, stream)
    stream.flush()


def _in_terminal(progress: Progress, ended: threading.Event) -> None:
    if ended.is_set():
        return
    with tqdm(desc=str(progress), bar_format="{desc}", leave=False, dynamic_ncols=True) as line:
        while not ended.wait(_TERMINAL_SECONDS):
            line.set_description_str(str(progress))


def _in_log(progress: Progress, ended: threading.Event) -> None:
    while not ended.wait(_LOG_SECONDS):
        say(f"  {progress}", err=True)
