"""What each release wrote still opens, and a program written for it still runs.

The files of the first release, 5d9a4cc, are in this folder, and those of the second in `f7247fb/`.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import metaweb_utils as mw
from metaweb_utils.cli import main
from metaweb_utils.report import Report, exact, output
from metaweb_utils.runner import check
from metaweb_utils.sweep.run import listeners
from metaweb_utils.sweep.store import holdings
from released.interface import describe

HERE = Path(__file__).parent
OLD = HERE / "output"
NOTEBOOK = "levins/1_model"
SECOND, PONDS = HERE / "f7247fb", "ponds/1_model"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    listeners.clear()


@pytest.mark.parametrize("release", [HERE, SECOND], ids=["5d9a4cc", "f7247fb"])
def test_every_name_argument_default_and_notebook_parameter_remains(release):
    now = describe()
    for name, items in json.loads((release / "interface.json").read_text()).items():
        # An argument that was required may gain a default.
        assert set(items) <= {*now[name], *(item.split("=")[0] for item in now[name])}, name


def run_beside_its_old_store(release, notebook, atol=0):
    """The variables of a release's program, which must give the numbers that it gave then."""
    before = release / "output"
    shutil.copytree(before / "store", "output/store")
    program = runpy.run_path(str(release / "program.py"))
    new, old = (json.loads((out / "numbers.json").read_text()) for out in (Path("output"), before))
    for name in old:
        np.testing.assert_allclose(new[name], old[name], rtol=1e-3, atol=atol, err_msg=name)
    assert not list(check.compare(notebook, Path("output"), before))
    return program


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_program_gives_the_same_numbers_and_leaves_the_old_runs_whole():
    program = run_beside_its_old_store(HERE, NOTEBOOK)
    for result in (program["own"], program["webs"]):
        (stored,) = mw.open_store(OLD / "store", result.measure)
        assert set(stored) <= set(result) and (stored.status == "ok").all()
        xr.testing.assert_allclose(stored, result[list(stored)], rtol=1e-3, atol=1e-6)
        assert any(stored.identical(other) for other in mw.open_store("output/store"))


def test_its_store_can_be_listed():
    held = {holding.measure: holding.runs for holding in holdings(OLD / "store")}
    assert held == {"occupancy": 12, "robustness": 3}


def test_its_manifest_replays_and_its_claims_survive_another_notebook():
    manifest = output.read_manifest(OLD, NOTEBOOK)
    assert manifest == json.loads((OLD / f"{NOTEBOOK}.json").read_text())
    assert len(manifest["samples"]) == 3
    assert not list(check.audit(NOTEBOOK, OLD, OLD))
    shutil.copytree(OLD, "output")
    report = Report("other/1_model", {"out": "output"})
    report.claim("Another claim", exact(1), above=0)
    report.finish()
    old, new = ((out / "claims.csv").read_text().splitlines() for out in (OLD, Path("output")))
    assert new[:-1] == [old[0] + ",finding,kind", *(row + ",,paper" for row in old[1:])]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_second_program_gives_the_same_numbers_and_leaves_the_old_runs_whole():
    program = run_beside_its_old_store(SECOND, PONDS, atol=1e-12)  # some numbers are 0

    def stored(name):
        (found,) = mw.open_store(SECOND / "output/store", program[name].measure)
        assert any(found.identical(other) for other in mw.open_store("output/store"))
        return found

    for name in ("grazed", "peaks", "webs"):
        old, new = stored(name), program[name]
        assert set(old) <= set(new) and (old.status == "ok").all()
        if name == "webs":  # windows of migrants are no longer drawn as they were
            old, new = old.sel(jump_scheme="exact"), new.sel(jump_scheme="exact")
        xr.testing.assert_allclose(old, new[list(old)], rtol=1e-3, atol=1e-6)
    sides = program["sides"]
    xr.testing.assert_equal(stored("sides").side, sides.side.where(sides.computed, ""))


def test_the_second_store_can_be_listed():
    held = {holding.measure: holding.runs for holding in holdings(SECOND / "output/store")}
    assert held == {"model": 6, "peak": 2, "verdict": 21, "robustness": 4}


def test_the_second_manifests_claims_and_findings_survive_another_notebook():
    shutil.copytree(SECOND / "output", "output")
    Report("other/1_model", {"out": "output"}).finish()
    for name in ("claims.csv", "findings.csv"):
        assert Path("output", name).read_text() == (SECOND / "output" / name).read_text()


def checked(change=lambda manifest: None):
    """What `metaweb check` says of the second release's manifest, after a change to it."""
    shutil.copytree(SECOND / "output", "old")
    manifest = output.read_manifest(Path("old"), PONDS)
    assert [run["results"]["scheme"] for run in manifest["samples"][:2]] == ["windowed", "exact"]
    change(manifest)
    output.Output(Path("old"), PONDS).manifest_path.write_bytes(output.manifest_bytes(manifest))
    notes = []
    return list(check.audit(PONDS, Path("old"), Path("old"), notes.append)), notes


def test_old_windows_of_migrants_are_said_to_differ_and_do_not_fail_the_check():
    shutil.copytree(SECOND / "output", "old")
    shutil.copytree("old/ponds", "old/1_model")  # a notebook of no paper has a folder of its own
    shutil.copytree("old", "fresh")
    Path("1_model.ipynb").write_text('{"cells": []}')
    folders = ["--out", "fresh", "--expected", "old", "--figures", "old"]
    done = CliRunner().invoke(main, ["check", "1_model.ipynb", "--no-run", *folders])
    assert done.exit_code == 0, done.output
    assert done.output.count("cannot be repeated draw for draw") == 2


def test_any_other_old_sample_can_still_drift():
    problems, notes = checked(lambda m: m["samples"][1]["results"].update(biomass=4.7))
    assert len(problems) == 1 and "biomass is 4.64" in problems[0] and len(notes) == 2


def test_old_windows_must_still_be_windows():
    problems, notes = checked(lambda m: m["samples"][0]["params"].update(jump_scheme="exact"))
    assert any("scheme is exact, and was windowed" in x for x in problems) and len(notes) == 1


def test_windows_in_a_manifest_of_today_can_drift():
    problems, notes = checked(lambda m: m.update(versions={"metaweb": mw.__version__}))
    assert problems and all("windowed" in x and "a drift of" in x for x in problems) and not notes


# From figures/stochastic_migration/2_migration_rate.json, as f7247fb wrote it.
CYCLING = {
    "measure": "metaweb_utils.stochastic_migration.measures:effects",
    "model": "metaweb_utils.stochastic_migration.params:Params",
    "params": {"migration_rate": 1e-07, "duration": 8000.0, "settling_time": 2000.0},
    "seed": 1,
    "replicate": 73,
    "results": {"local": 0.875, "synchrony": 0.7124764497363995, "scheme": "exact"},
}


def test_an_old_solvers_error_is_no_drift_but_more_than_that_is():
    def audited(change=None, **more):
        run = CYCLING | {"results": CYCLING["results"] | (change or {})}
        shutil.rmtree("old", ignore_errors=True)
        return checked(lambda manifest: manifest.update(samples=[run], **more))

    problems, (note,) = audited()
    assert not problems and "its error shows in synchrony" in note
    for problems, notes in (audited({"local": 0.1}), audited(versions={"metaweb": "0.3.0"})):
        assert any("a drift of" in problem for problem in problems) and not notes
