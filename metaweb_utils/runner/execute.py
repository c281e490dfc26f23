"""Runs notebooks through papermill, side by side, on kernels of this environment."""

import asyncio
import base64
import logging
import os
import re
import signal
import socket
import sys
import tempfile
import textwrap
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

from metaweb_utils.report import Skipped
from metaweb_utils.report.output import write_together
from metaweb_utils.runner.catalogue import Notebook
from metaweb_utils.sweep.limits import allowed_cores
from metaweb_utils.sweep.run import Bar

_TERMINAL_SECONDS, _LOG_SECONDS = 0.5, 30.0  # between reports of progress
_GRACE_SECONDS = 1.1  # an interrupted sweep has saved its finished runs by then
_KEPT = ("tags", "jupyter")  # of a cell's metadata; the second says whether its code is folded
# At exit, ipykernel closes a socket on which its control thread may still be sending, and ZeroMQ
# then aborts. The last function to be registered runs first, so this one waits for that thread.
_FIRST_CODE = (
    "import atexit, os, sys; atexit.register(get_ipython().kernel.control_thread.join, 2); "
    "sys.path.insert(0, os.environ['METAWEB_FOLDER']); del atexit, os, sys"
)
_kernels: list[Any] = []  # all that were started, so that Ctrl-C can stop them

# We have checked the parameters, and papermill's reader would warn about some sound ones.
logging.getLogger("papermill").setLevel(logging.CRITICAL)


class NotebookError(Exception):
    """A notebook did not run to its end."""


def run_all(
    work: Callable[[Notebook], str | None], notebooks: Sequence[Notebook], jobs: int | None = None
) -> None:
    """Run each notebook, whatever fails, print what `work` has to say, and exit with 1 if any did.

    Ctrl-C, or SIGTERM at a job's time limit, stops their kernels.
    """
    # A quick notebook spends most of its time compiling and drawing, on one core.
    at_once = min(len(notebooks), jobs or min(allowed_cores(), 4))

    def timed(notebook: Notebook) -> str:
        if at_once == 1:
            _say(f"Running {notebook.name}")
        started, said = time.monotonic(), work(notebook)
        heading = f"{notebook.name}: {time.monotonic() - started:.0f} s"
        return f"{heading}\n{textwrap.indent(said, '  ')}" if said else heading

    if at_once > 1:
        _say(f"Running {len(notebooks)} notebooks, {at_once} at a time")
        # Each paper's first notebook compiles its kernels, so begin with one from each.
        notebooks = sorted(notebooks, key=lambda notebook: notebook.path.name)
    failed, pool = [], ThreadPoolExecutor(at_once)
    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    left = {pool.submit(timed, notebook): notebook.name for notebook in notebooks}
    try:
        while left:
            # Never for long, because a signal that reaches another thread does not wake this one.
            for future in wait(left, 0.1, FIRST_COMPLETED).done:
                name = left.pop(future)
                try:
                    _say(f"[{len(notebooks) - len(left)}/{len(notebooks)}] {future.result()}")
                except NotebookError as error:
                    _say(f"Error: {error}", err=True)
                    failed.append(name)
    finally:
        if running := [future for future in left if not future.done() and not future.cancel()]:
            asyncio.run(_stop_kernels(running))
        pool.shutdown()
        if in_main:
            signal.signal(signal.SIGTERM, before)
    if failed and len(notebooks) > 1:
        _say(f"{len(failed)} of {len(notebooks)} failed: {', '.join(failed)}", err=True)
    if failed:
        raise SystemExit(1)


async def _stop_kernels(running: list[Future[str]]) -> None:
    """Interrupt the kernels, so that their sweeps save, and kill them if that does not end them."""
    try:
        for kernel in [kernel for kernel in _kernels if await kernel.is_alive()]:
            await kernel.provisioner.send_signal(signal.SIGINT)
        wait(running, _GRACE_SECONDS)
    finally:
        while wait(running, 0.02).not_done:  # a kernel that was only starting may appear late
            for kernel in [kernel for kernel in _kernels if await kernel.is_alive()]:
                await kernel.provisioner.kill()


def execute(notebook: Notebook, values: Mapping[str, Any], copy: Path) -> str:
    """Run a notebook in the present working directory. Its executed copy is kept if it fails.

    It can import the modules beside it, as it can in JupyterLab.

    Returns what a terminal's user must not miss: warnings, and the text of cells tagged `echo`.
    If the notebook raises `Skipped`, that is its reason instead.
    """
    copy.parent.mkdir(parents=True, exist_ok=True)
    original, scratch = notebook.original, tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    sweep_file = Path(scratch.name, "sweep")
    cells: list[Any] = []  # those that will run, with the one that papermill adds for the values
    started: list[int] = []

    def begin(notebook: Any) -> None:
        notebook.metadata.papermill.input_path = str(original)  # also in a copy of a copy
        cells.extend(c for c in notebook.cells if c.cell_type == "code" and c.source.strip())

    def progress() -> str:
        text = f"cell {len(started)}/{len(cells)}" if started else "starting"
        with suppress(OSError):
            text += ": " + sweep_file.read_text(encoding="utf-8", errors="replace")
        return f"{notebook.name}, {text.removesuffix(': ')}"

    def failure(what: str) -> NotebookError:
        return NotebookError(f"{notebook.name} {what} (see {copy})")

    # papermill fills in braces, and takes a path that starts with "-" for standard output.
    source, target = (re.sub("([{}])", r"\1\1", str(p.absolute())) for p in (notebook.path, copy))
    ended = threading.Event()
    watcher = threading.Thread(target=_show_progress, args=(progress, ended), daemon=True)
    watcher.start()
    try:
        done = papermill.execute_notebook(
            source,
            target,
            dict(values),
            kernel_name="python3",
            language="python",
            progress_bar=False,
            kernel_manager_class=_own_kernel(sweep_file, original.parent),
            on_notebook_start=begin,
            on_cell_execute=lambda cell, cell_index: started.append(cell_index),
        )
    except papermill.PapermillExecutionError as error:
        if error.ename == Skipped.__name__:
            return f"Skipped. {error.evalue}"
        reason = " ".join(re.sub(r"\x1b\[[\d;]*m", "", error.evalue).split())
        raise failure(f"failed in cell {error.exec_count}: {error.ename}: {reason}") from None
    except DeadKernelError:
        raise failure(f"failed in cell {len(started)}: the kernel died") from None
    except RuntimeError as error:
        if started:
            raise
        raise NotebookError(f"{notebook.name} could not start: {error}") from None
    finally:
        ended.set()
        watcher.join()
        scratch.cleanup()
    # papermill takes an interrupted cell, or sys.exit(0), for a normal end.
    if any(cell.metadata.papermill.status != "completed" for cell in done.cells):
        raise failure("stopped before its last cell")
    return "\n".join(
        shown.get("text", shown.get("data", {}).get("text/plain", "")).rstrip()
        for cell in done.cells
        for shown in cell.get("outputs", ())
        if shown.get("name") == "stderr" or "echo" in cell.metadata.tags
    )


def _own_kernel(progress_file: Path, folder: Path) -> type[AsyncKernelManager]:
    """This interpreter as a kernel, whichever one the user has registered as python3.

    It can import from `folder`, and its sweeps write their progress to a file. That file's folder
    must be this kernel's alone, because its sockets go there too.
    """
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    launch += ["--log-level=CRITICAL", f"--IPKernelApp.code_to_run={_FIRST_CODE}"]
    variables = {
        "METAWEB_PROGRESS": "0",
        "METAWEB_PROGRESS_FILE": str(progress_file),
        "METAWEB_FOLDER": str(folder),
        # Apple's BLAS can be held to one thread only before it is loaded.
        "VECLIB_MAXIMUM_THREADS": os.environ.get("VECLIB_MAXIMUM_THREADS", "1"),
    }
    # Jupyter takes each value for a template.
    variables = {name: value.replace("$", "$$") for name, value in variables.items()}
    # Jupyter picks free ports some time before the kernel opens them, and another kernel may take
    # one meanwhile. So use sockets that are files, except on Windows or if the path is too long.
    address, prefix = {}, str(progress_file.with_name("kernel"))
    if sys.platform != "win32":
        with suppress(OSError), socket.socket(socket.AF_UNIX) as trial:
            trial.bind(f"{prefix}-0")  # Jupyter numbers its five from 1
            address = {"transport": "ipc", "ip": prefix}

    class OwnKernel(AsyncKernelManager):
        kernel_spec = KernelSpec(argv=launch, language="python", env=variables)

        def __init__(self, **options: Any) -> None:
            super().__init__(**options, **address)
            _kernels.append(self)

    return OwnKernel


def _show_progress(progress: Callable[[], str], ended: threading.Event) -> None:
    """A line that keeps itself up to date in a terminal, or a new line in a log now and then."""
    if os.environ.get("METAWEB_PROGRESS") == "0":
        return
    if sys.stderr.isatty():
        with Bar(desc=progress(), bar_format="{desc}", leave=False, dynamic_ncols=True) as bar:
            while not ended.wait(_TERMINAL_SECONDS):
                bar.set_description_str(progress())
    else:
        while not ended.wait(_LOG_SECONDS):
            _say(f"  {progress()}", err=True)


def _say(message: str, *, err: bool = False) -> None:
    """Print above the lines of progress."""
    stream = sys.stderr if err else sys.stdout
    Bar.write(message, stream)
    stream.flush()


def refresh(notebook: Notebook) -> None:
    """Execute a notebook in place at its defaults, and leave out all that differs between runs."""
    from metaweb_utils.plot.style import preview  # Matplotlib is slow to import

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / notebook.path.name
        try:
            execute(notebook, {"out": folder} if "out" in notebook.parameters else {}, copy)
        except NotebookError as error:
            raise NotebookError(str(error).removesuffix(f" (see {copy})")) from None
        executed = nbformat.read(copy, 4)
    cells = [c for c in executed.cells if "injected-parameters" not in c.metadata.get("tags", ())]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
        cell.metadata = {key: kept for key in _KEPT if (kept := cell.metadata.get(key))}
    for count, cell in enumerate((cell for cell in cells if cell.cell_type == "code"), 1):
        cell.execution_count = count
        for shown in cell.outputs:
            data = shown.get("data", {})
            data.pop("application/vnd.jupyter.widget-view+json", None)
            if png := base64.b64decode(data.get("image/png", "")):
                data["image/png"] = base64.b64encode(min(png, preview(png), key=len)).decode()
            if "execution_count" in shown:
                shown.execution_count = count
    kernel = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
    metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    clean = nbformat.v4.new_notebook(cells=cells, metadata=nbformat.from_dict(metadata))
    write_together({notebook.path: (nbformat.writes(clean) + "\n").encode()})
