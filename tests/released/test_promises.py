"""What version 0.1.0 wrote still opens, and a program written for it still runs."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import metaweb_utils as mw
from metaweb_utils.report import Report, exact, output
from metaweb_utils.runner import check
from metaweb_utils.sweep import upkeep
from metaweb_utils.sweep.run import listeners
from released.interface import describe

HERE = Path(__file__).parent
OLD = HERE / "output"
NOTEBOOK = "levins/1_model"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    listeners.clear()


def test_every_name_argument_default_and_notebook_parameter_remains():
    now = describe()
    for name, items in json.loads((HERE / "interface.json").read_text()).items():
        # An argument that was required may gain a default.
        assert set(items) <= {*now[name], *(item.split("=")[0] for item in now[name])}, name


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_program_gives_the_same_numbers_and_leaves_the_old_runs_whole():
    shutil.copytree(OLD / "store", "output/store")
    program = runpy.run_path(str(HERE / "program.py"))
    new, old = (json.loads((out / "numbers.json").read_text()) for out in (Path("output"), OLD))
    for name in old:
        np.testing.assert_allclose(new[name], old[name], rtol=1e-3, err_msg=name)
    assert not list(check.compare(NOTEBOOK, Path("output"), OLD))
    for result in (program["own"], program["webs"]):
        (stored,) = mw.open_store(OLD / "store", result.measure)
        assert set(stored) <= set(result) and (stored.status == "ok").all()
        xr.testing.assert_allclose(stored, result[list(stored)], rtol=1e-3, atol=1e-6)
        assert any(stored.identical(other) for other in mw.open_store("output/store"))


def test_its_store_can_be_listed():
    held = {holding.measure: holding.runs for holding in upkeep.holdings(OLD / "store")}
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
