import json
import shutil

import nbformat
import pytest
from click.testing import CliRunner
from nbformat.v4 import new_code_cell, new_notebook

from metaweb_utils.cli import main
from metaweb_utils.runner.catalogue import all_notebooks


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


def test_a_failure_is_named_and_kept_and_the_others_still_run(tmp_path):
    result = metaweb(
        "run",
        write_notebook("raises.ipynb", "x = 1", "1", "raise KeyError('lynx')"),
        write_notebook("dies.ipynb", "x = 1", "import os; os._exit(1)"),
        write_notebook("lingers.ipynb", "", "1", "import os, time; time.sleep(0.5); os._exit(1)"),
        write_notebook("sound.ipynb", "", "import warnings; warnings.warn('3 runs failed')"),
    )
    assert result.exit_code == 1
    assert "raises failed in cell 3: KeyError: 'lynx'" in result.output
    assert "dies failed in cell 2: the kernel died" in result.output
    assert "lingers failed in cell 2: the kernel died" in result.output
    assert "lynx" in (tmp_path / "build/executed/raises.ipynb").read_text()
    assert "UserWarning: 3 runs failed" in result.output


def test_refresh_gives_the_same_file_each_time(tmp_path):
    path = tmp_path / write_notebook("mine.ipynb", "out = 'build'", "6 * 7")
    assert metaweb("refresh", path.name).exit_code == 0
    first = path.read_text()
    assert metaweb("refresh", path.name).exit_code == 0
    assert path.read_text() == first and '"42"' in first and "papermill" not in first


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
