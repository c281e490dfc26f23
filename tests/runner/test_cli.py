import asyncio
import base64
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import nbformat
import pytest
from click.testing import CliRunner
from jupyter_client import win_interrupt
from jupyter_client.provisioning import LocalProvisioner
from nbformat.v4 import new_code_cell, new_notebook
from PIL import Image

from metaweb_utils import cli
from metaweb_utils.cli import main
from metaweb_utils.report import output
from metaweb_utils.runner import execute
from metaweb_utils.runner.catalogue import all_notebooks, plan, select


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("METAWEB_PROGRESS", "0")


def metaweb(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def write_notebook(name, parameters, *cells):
    tagged = new_code_cell(parameters, metadata={"tags": ["parameters"]})
    nbformat.write(new_notebook(cells=[tagged, *map(new_code_cell, cells)]), name)
    return name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["adaptive_hybird"], "unknown notebook 'adaptive_hybird'; did you mean 'adaptive_hybrid'"),
        (["1_model"], "could be any of adaptive_hybrid/1_model, "),
        (["-p", "replicats", "3"], "unknown parameter 'replicats'; did you mean 'replicates'"),
        (["-p", "replicates", "0"], "replicates must be a whole number, at least 1"),
        (["-p", "seed", "nan"], "seed must be a whole number"),
        (["-p", "pdf", "perhaps"], "pdf must be true or false"),
        (["--scale", "huge"], "'huge' is not one of 'quick', 'paper'"),
        (["adaptive_hybrid", "-p", "n_species", "7"], "n_species"),
        (["adaptive_hybrid", "-p", "connectance_values", "[0.5, 2]"], "connectance must be"),
    ],
)
def test_bad_input_is_one_line_before_any_work(tmp_path, arguments, message):
    result = metaweb("run", *arguments)
    assert result.exit_code != 0
    assert message in result.output and len(result.output.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_values_arrive_typed_on_our_own_kernel(tmp_path, monkeypatch):
    impostor = tmp_path / "jupyter" / "kernels" / "python3"
    impostor.mkdir(parents=True)
    (impostor / "kernel.json").write_text('{"argv": ["false"], "display_name": "", "language": ""}')
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    notebook = write_notebook(
        "mine.ipynb",
        "flag = True  # a = b\nrate: float | None = 1.0\nshares = [1.0]\nstore = None",
        "import json; json.dump([flag, rate, shares, store], open('seen.json', 'w'))",
    )
    given = ["-p", "flag", "false", "-p", "rate", "1e-3", "-p", "shares", "[0, 0.5]"]
    assert metaweb("run", notebook, "--scale", "paper", *given).exit_code == 0
    *seen, store = json.loads((tmp_path / "seen.json").read_text())
    assert repr(seen) == "[False, 0.001, [0, 0.5]]"
    assert (tmp_path / store) == tmp_path / "build" / ".store"


@pytest.mark.parametrize(
    ("line", "typed", "meant"),
    [
        ("x = 3", "2.5", 2.5),
        ("x = 3", "4", 4),
        ("x = [1, 2]", "[0.5, 1e-3]", [0.5, 0.001]),
        ("x = [[1, 2]]", "[[0.5], [3, 4]]", [[0.5], [3, 4]]),
        ("x = []", "[1, a]", [1, "a"]),
        ("x = 'lake'", "007", "007"),
        ("x = 'lake'", "None", "None"),
        ("x = 'lake'", "[north]", "[north]"),
        ("x = ['lake']", "[007, 1e3, lake north]", ["007", "1e3", "lake north"]),
        ("x = ['lake']", "['007', 'a, b', 1.50]", ["007", "a, b", "1.50"]),
        ("x = ['lake']", "007", ["007"]),
        ("scale = 2", "0.5", 0.5),
    ],
)
def test_a_value_is_read_as_its_default_suggests(line, typed, meant):
    name = line.split()[0]
    notebooks = select([write_notebook("mine.ipynb", line)])
    (values,) = plan(notebooks, {"out": "build"}, {name: typed}).values()
    assert repr(values) == repr({name: meant})


def test_a_count_of_ours_stays_whole_and_a_share_need_not():
    notebooks = select(["across_papers/3_hybrid_patches"])
    (values,) = plan(notebooks, {"out": "build"}, {"mixes": "[0.5]"}).values()
    assert values["mixes"] == [0.5]
    assert (
        "n_patches must be a whole"
        in metaweb("run", "3_hybrid_patches", "-p", "n_patches", "2.5").output
    )


OWN = """
import beside
from metaweb_utils.report import Report
started = __import__("time").time()
Report("mine {K}", globals()).finish()
"""


def test_a_users_notebook_and_its_executed_copies_in_awkward_folders(tmp_path):
    (folder := tmp_path / "{K} $HOME").mkdir()
    (folder / "beside.py").touch()
    parameters = "K = 3\nsite = 'lake'\ndata = None\nscale = 'quick'\nout = 'build'"
    notebook = write_notebook(str(folder / "mine {K}.ipynb"), parameters, OWN)
    given = ["-p", "K", "2.5", "-p", "data", str(folder / "beside.py"), "--scale", "paper"]
    assert metaweb("run", notebook, "--out=-res{0}", *given).exit_code == 0
    first = output.read_manifest(Path("-res{0}"), "mine {K}")
    assert first["parameters"] == {"K": 2.5, "site": "lake", "data": "beside.py"}

    copy = "./-res{0}/executed/mine {K}.ipynb"
    result = metaweb("run", copy, "-p", "site", "007", "--out", "none")
    assert result.exit_code == 0 and "K = 2.5" in result.output
    second = output.read_manifest(Path("none"), "mine {K}")
    assert second == first | {"parameters": first["parameters"] | {"site": "007"}}
    assert select(["none/executed/mine {K}.ipynb"])[0].original == Path(notebook)


@pytest.mark.parametrize("second", ["b/mine.ipynb", "b/Mine.ipynb", "b/copy.ipynb"])
def test_notebooks_that_would_replace_each_others_results_are_refused(tmp_path, second):
    for name in "ab":
        os.mkdir(name)
    notebooks = [
        write_notebook(n, "", "r = Report('mine', globals())") for n in ("a/mine.ipynb", second)
    ]
    result = metaweb("run", *notebooks)
    assert result.exit_code == 1 and "would both save their results" in result.output
    assert not (tmp_path / "build").exists()


def test_a_notebook_that_is_running_into_a_folder_is_refused_there_and_no_other_is():
    mine, other = write_notebook("mine.ipynb", ""), write_notebook("other.ipynb", "")
    with cli._reserved(select([mine]), Path("build")):
        result = metaweb("run", mine)
        assert result.exit_code == 1 and "another run of mine is writing to build" in result.output
        cli._reserved(select([other]), Path("build")).close()
    cli._reserved(select([mine]), Path("build")).close()


def test_a_failure_is_named_and_kept_and_the_others_still_run(tmp_path):
    result = metaweb(
        "run",
        write_notebook("raises.ipynb", "x = 1", "1", "raise KeyError('lynx')"),
        write_notebook("dies.ipynb", "x = 1", "import os; os._exit(1)", "2"),
        write_notebook("lingers.ipynb", "", "1", "import os, time; time.sleep(0.5); os._exit(1)"),
        write_notebook("sound.ipynb", "", "import warnings; warnings.warn('3 runs failed')"),
    )
    assert result.exit_code == 1
    assert "raises failed in cell 3: KeyError: 'lynx'" in result.output
    assert "dies failed in cell 2: the kernel died" in result.output
    assert "lingers failed in cell 2: the kernel died" in result.output
    assert "lynx" in (tmp_path / "build/executed/raises.ipynb").read_text()
    assert "UserWarning: 3 runs failed" in result.output


def test_a_kernel_that_cannot_start_is_named_for_each_notebook(tmp_path, monkeypatch):
    (tmp_path / "ipykernel_launcher.py").write_text("raise SystemExit(1)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    result = metaweb("run", write_notebook("one.ipynb", "1"), write_notebook("two.ipynb", "2"))
    assert result.exit_code == 1
    assert "one could not start" in result.output and "two could not start" in result.output


LATE_CONTROL_THREAD = """
import pathlib, time
kernel = get_ipython().kernel
def end_late():
    time.sleep(0.3)
    pathlib.Path("could_send").write_text(str(kernel.iopub_thread.thread.is_alive()))
kernel.control_thread.io_loop.close = end_late
"""


def test_a_kernel_keeps_its_sockets_open_until_its_control_thread_has_ended(tmp_path):
    assert metaweb("run", write_notebook("late.ipynb", "", LATE_CONTROL_THREAD)).exit_code == 0
    assert (tmp_path / "could_send").read_text() == "True"


@pytest.mark.skipif(os.name != "posix", reason="needs sockets that are files")
@pytest.mark.parametrize(("name", "transport"), [("short é", "ipc"), ("long" * 30, "tcp")])
def test_a_kernel_needs_free_ports_only_if_no_socket_fits_its_folder(monkeypatch, name, transport):
    cell = "import ipykernel; print(ipykernel.get_connection_info(), file=open('address', 'w'))"
    with tempfile.TemporaryDirectory(prefix=name, dir="/tmp") as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        assert metaweb("run", write_notebook("mine.ipynb", "", cell)).exit_code == 0
        assert not os.listdir(folder)
    with open("address") as address:
        assert json.load(address)["transport"] == transport


def test_refresh_gives_the_same_file_each_time(tmp_path):
    path = tmp_path / write_notebook("mine.ipynb", "out = 'build'", "6 * 7")
    assert metaweb("refresh", path.name).exit_code == 0
    first = path.read_text()
    assert metaweb("refresh", path.name).exit_code == 0
    assert path.read_text() == first and '"42"' in first and "papermill" not in first


def test_refresh_keeps_a_solution_folded_and_lightens_its_picture(tmp_path):
    code = "import matplotlib.pyplot as plt, numpy as np\nplt.plot(np.sin(np.arange(300)));"
    folded = new_code_cell(code, metadata={"jupyter": {"source_hidden": True}})
    nbformat.write(new_notebook(cells=[folded]), "mine.ipynb")
    assert metaweb("refresh", "mine.ipynb").exit_code == 0
    (cell,) = nbformat.read("mine.ipynb", 4).cells
    assert cell.metadata == {"jupyter": {"source_hidden": True}}
    picture = Image.open(io.BytesIO(base64.b64decode(cell.outputs[0].data["image/png"])))
    assert picture.mode == "P" and picture.width > 400


def test_list_shows_every_notebook_and_parameter():
    listing = metaweb("list").output
    for notebook in all_notebooks():
        assert notebook.name in listing
        assert all(f"{name} = " in listing for name in notebook.parameters)


def test_init_copies_everything_and_never_overwrites_an_edit(tmp_path):
    assert metaweb("init", "mine").exit_code == 0
    assert len(list(tmp_path.rglob("*.ipynb"))) == len(all_notebooks())
    shutil.rmtree("mine/adaptive_hybrid")
    edited = tmp_path / "mine" / "start_here.ipynb"
    edited.write_text("my work")
    result = metaweb("init", "mine")
    assert result.exit_code != 0 and "start_here.ipynb exists" in result.output
    assert edited.read_text() == "my work"


def test_notebooks_side_by_side_show_their_cells_and_sweeps(tmp_path, monkeypatch):
    shown = tmp_path / "shown"
    shown.touch()
    sweep = """
import os, time, metaweb_utils as mw
from metaweb_utils.params import BaseParams
assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"
def waiting(params, rng):
    text = open("shown").read()
    time.sleep(0 if all(f"{n}, cell 2/2: waiting " in text for n in ("one", "two")) else 0.1)
    return {}
mw.sweep(waiting, BaseParams(), replicates=600, workers=1)
"""

    def say(line, err=False):
        with shown.open("a") as file:
            print(line, file=file)

    monkeypatch.delenv("METAWEB_PROGRESS")
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setattr(execute, "_LOG_SECONDS", 0.1)
    monkeypatch.setattr(execute, "_say", say)
    notebooks = [write_notebook(f"{name}.ipynb", "x = 1", sweep) for name in ("one", "two")]
    assert metaweb("run", *notebooks, "--jobs", "2").exit_code == 0
    assert all(f"{name}, cell 2/2: waiting " in shown.read_text() for name in ("one", "two"))


def test_a_compiler_that_is_switched_off_is_one_line():
    command = [sys.executable, "-c", "from metaweb_utils.cli import main; main(['run'])"]
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    (line,) = (done.stdout + done.stderr).splitlines()
    assert done.returncode == 1 and "NUMBA_DISABLE_JIT" in line


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_signal_that_reaches_another_thread_still_stops_the_kernels(monkeypatch):
    """That happens while a thread is starting a kernel."""
    stopped, in_time = threading.Event(), []

    def work(notebook):
        time.sleep(0.3)  # until the main thread is waiting
        signal.pthread_kill(threading.get_ident(), signal.SIGTERM)
        in_time.append(stopped.wait(10))

    monkeypatch.setattr(
        execute, "_stop_kernels", mock.AsyncMock(side_effect=lambda _: stopped.set())
    )
    with pytest.raises(KeyboardInterrupt):
        execute.run_all(work, all_notebooks()[:1])
    assert in_time == [True]


def test_on_windows_a_kernel_is_interrupted_and_not_killed(monkeypatch):
    sent, kernel = [], mock.AsyncMock(provisioner=LocalProvisioner())
    kernel.provisioner.process = SimpleNamespace(win32_interrupt_event=7)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(win_interrupt, "send_interrupt", sent.append)
        patch.setattr(execute, "_kernels", [kernel])
        asyncio.run(execute._stop_kernels([]))
    assert sent == [7]


def test_a_gallery_on_another_drive_links_to_its_notebooks(tmp_path, monkeypatch):
    def no_way(path, start):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    notebook, figure = all_notebooks()[0], {"name": "figure_1", "title": "One", "caption": ""}
    manifest = {"notebook": notebook.name, "scale": "quick", "figures": [figure], "claims": []}
    output.publish(tmp_path, manifest)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", no_way)
        assert metaweb("gallery", str(tmp_path)).exit_code == 0
    assert f"({notebook.path.as_uri()})" in (tmp_path / "README.md").read_text(encoding="utf-8")
