import errno
import hashlib
import json
import os
import platform
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest

from metaweb_utils import FoodWeb, __version__, sweep
from metaweb_utils import stochastic_migration as migration
from metaweb_utils.report import (
    Report,
    exact,
    output,
    panels,
    parameter_table,
    plain_text,
)
from metaweb_utils.sweep import replay
from metaweb_utils.sweep.run import listeners


def save(report, numbers, label="x"):
    figure, ax = panels(figsize=(1, 1))
    ax.set_title(label)
    report.figure(figure, "figure_1", pd.DataFrame(numbers), title="One", caption="A figure.")


def judge(out, notebook, *claims):
    report = Report(notebook, {"out": out})
    for claim in claims:
        report.claim(claim, exact(1), above=0)
    report.finish()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("pdf", "forms"), [("false", ["csv", "png"]), (True, ["csv", "pdf", "png"])]
)
def test_a_figure_is_saved_beside_its_numbers(tmp_path, pdf, forms):
    save(Report("paper/one", {"out": tmp_path, "pdf": pdf}), {"x": [1, 2], "y": [0.5, -1]})
    assert sorted(contents(tmp_path / "paper")) == [f"figure_1.{form}" for form in forms]
    assert (tmp_path / "paper/figure_1.csv").read_text() == "x,y\n1,0.5\n2,-1\n"


def test_species_names_stay_text(tmp_path):
    report = Report("paper/one", {"out": tmp_path})
    save(report, {"=a": ["=1+1", "cod"]}, label=plain_text(r"$\frac{$"))
    assert (tmp_path / "paper/figure_1.csv").read_text() == "'=a\n'=1+1\ncod\n"


def test_a_failed_save_leaves_the_earlier_figure_whole(tmp_path, monkeypatch):
    report = Report("paper/one", {"out": tmp_path})
    save(report, {"x": [1]})
    before, write = contents(tmp_path / "paper"), Path.write_bytes

    def fill_the_disk(path, data):
        write(path, data[:5])
        if ".csv" in path.name:
            raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(report, {"x": [2]}, label="other")
    assert contents(tmp_path / "paper") == before


def test_a_notebook_replaces_its_own_claims_and_no_others(tmp_path):
    judge(tmp_path, "paper/one", "dropped", "kept")
    judge(tmp_path, "paper/two", "another, with a comma")
    judge(tmp_path, "paper/one", "kept", "new")
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert claims.claim.tolist() == ["kept", "new", "another, with a comma"]
    first = claims.astype(object).fillna("").iloc[0].tolist()
    assert first == ["paper", "kept", "reproduced", 1, 1, 1, 1, "quick", "", "paper"]


# The last is what a Cray's file system answers.
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524])
def test_the_locks_work_without_flock(tmp_path, monkeypatch, code):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    judge(tmp_path, "paper/one", "first")
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    judge(tmp_path, "paper/two", "second")
    (tmp_path / ".claims.held").write_text("1\nanother machine, since switched off\n")
    monkeypatch.setattr(output, "_PATIENCE_SECONDS", 0.01)
    judge(tmp_path, "paper/three", "third")
    assert pd.read_csv(tmp_path / "claims.csv").claim.tolist() == ["first", "second", "third"]
    with output.locked(tmp_path / "a.lock"), pytest.raises(ValueError, match="Busy.*a.held"):
        output.locked(tmp_path / "a.lock", "Busy.").__enter__()


def test_the_run_that_finishes_last_leaves_its_own_figures_in_every_form(tmp_path):
    slow = Report("paper/one", {"out": tmp_path, "pdf": True})
    save(slow, {"x": [1]})
    own = contents(tmp_path / "paper")
    quick = Report("paper/one", {"out": tmp_path})
    save(quick, {"x": [2]}, label="other")
    quick.finish()
    assert not own.items() & contents(tmp_path / "paper").items()
    slow.finish()
    assert own.items() <= contents(tmp_path / "paper").items()


def test_a_manifest_says_how_it_was_made_in_the_same_bytes_anywhere(tmp_path):
    def manifest(name):
        (folder := tmp_path / name).mkdir()
        (folder / "web.csv").write_text("a,b")
        values = {"out": folder, "store": folder, "workers": len(name), "web": folder / "web.csv"}
        values |= {"rates": np.array([1, np.inf]), "variant": {"equations": save}, "unit": "/day"}
        cells = ["import time", "\n".join(f"{name} = None" for name in values), "now = time.time()"]
        Report("one", values | {"now": len(name), "In": cells}).finish()
        return (folder / "one/one.json").read_bytes()

    assert (first := manifest("here")) == manifest("elsewhere")
    made = json.loads(first)
    assert made["format"] == 1 and made["files"] == {"web.csv": hashlib.sha256(b"a,b").hexdigest()}
    assert made["parameters"] == dict(
        web="web.csv", rates=[1, "inf"], variant={"equations": "<save>"}, unit="/day"
    )
    assert made["versions"] == dict(
        metaweb=__version__,
        python=platform.python_version(),
        numpy=np.__version__,
        numba=numba.__version__,
    )


def test_claims_saved_by_a_spreadsheet_are_kept_or_refused_untouched(tmp_path):
    judge(tmp_path, "paper/one", "first")
    path = tmp_path / "claims.csv"
    path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    judge(tmp_path, "paper/two", "second")
    assert pd.read_csv(path).claim.tolist() == ["first", "second"]
    path.write_text("paper;claim\n")
    with pytest.raises(ValueError, match="claims.csv is not"):
        Report("paper/one", {"out": tmp_path})
    assert path.read_text() == "paper;claim\n"


def test_an_unusable_folder_is_refused_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="not a writable folder"):
        Report("paper/one", {"out": tmp_path / "file" / "out"})


def test_a_figure_that_a_notebook_no_longer_draws_is_removed(tmp_path):
    report = Report("paper/one", {"out": tmp_path})
    save(report, {"x": [1]})
    report.finish()
    (tmp_path / "paper/my_own.png").touch()
    judge(tmp_path, "paper/one")
    assert sorted(contents(tmp_path / "paper")) == ["my_own.png", "one.json"]


def test_a_source_is_credited_only_with_the_value_that_it_gave():
    params = migration.Params(attack_rate=99, duration=8000, web=FoodWeb([[0, 0], [1, 0]]))
    rows = [line.split(" | ") for line in parameter_table(params).data.splitlines()]
    sources = {row[0].strip("| `"): row[3] for row in rows}
    assert sources["attack_rate"] == "set here (author: `6.0`)"
    assert sources["duration"] == sources["efficiency"] == "author"
    assert sources["n_species"] == "follows from your input (author: `18`)"
    assert sources["web"] == "set here"


def hold_open(monkeypatch, name, attempts):
    """Act as Windows does while another program has the file open."""
    replace, left = os.replace, iter(range(attempts))

    def refusing(source, target):
        if Path(target).name == name and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_a_table_that_is_open_is_waited_for_and_no_work_is_lost(tmp_path, monkeypatch):
    report = Report("paper/one", {"out": tmp_path})
    hold_open(monkeypatch, "figure_1.csv", attempts=2)
    save(report, {"x": [1]})
    before = contents(tmp_path / "paper")
    assert before["figure_1.csv"] == b"x\n1\n"

    hold_open(monkeypatch, "figure_1.csv", attempts=10**6)
    monkeypatch.setattr(output, "_PATIENCE_SECONDS", 0)
    with pytest.raises(PermissionError, match="such as Excel.*figure_1.new.csv"):
        save(report, {"x": [2]}, label="other")
    after = contents(tmp_path / "paper")
    assert after.pop("figure_1.new.csv") == b"x\n2\n" and after.pop("figure_1.new.png")
    assert after == before


@pytest.mark.parametrize("name", ["claims.csv", "figure_1.csv"])
def test_a_table_that_is_open_is_named_before_the_work(tmp_path, monkeypatch, name):
    report = Report("paper/one", {"out": tmp_path})
    save(report, {"x": [1]})
    report.finish()
    opening = Path.open

    def refusing(path, mode="r", *args, **kwargs):
        if path.name == name and "+" in mode:
            raise PermissionError(13, "Access is denied")
        return opening(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", refusing)
    with pytest.raises(ValueError, match=f"{name}: another program, such as Excel"):
        Report("paper/one", {"out": tmp_path})


def test_redrawing_from_a_store_replays_no_sample_again(tmp_path, monkeypatch, request):
    def manifest(out):
        settings = {"out": tmp_path / out, "scale": "paper", "store": tmp_path / "store"}
        report = Report("paper/one", settings)
        params = migration.Params(duration=20.0)
        sweep(migration.robustness, params, replicates=5, **report.sweep_options)
        report.finish()
        return output.read_manifest(tmp_path / out, "paper/one")

    request.addfinalizer(listeners.clear)
    first = manifest("first")
    monkeypatch.setattr(replay, "rerun", None)
    assert len(first["samples"]) == 3 and manifest("second") == first
