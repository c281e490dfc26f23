"""The paper on changed equations. The kernel, at a changed parameter, is the independent twin."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from click.testing import CliRunner

import metaweb_utils as mw
from metaweb_utils import adaptive_hybrid as hybrid
from metaweb_utils.adaptive_hybrid import Params, simulation
from metaweb_utils.adaptive_hybrid import equations as page
from metaweb_utils.cli import main
from metaweb_utils.model.variants import code_digest
from metaweb_utils.report import output
from metaweb_utils.runner.catalogue import NOTEBOOKS

SMALL = Params(n_species=6, connectance=0.8, duration=1000, tolerance=1e-8)
RULES = ["remove", "count_at_end"]
FOLDER = NOTEBOOKS / "adaptive_hybrid"


def harvested(x, p):
    rates, n = page.equations(x, p), len(p.growth_rate)
    return rates[:n] - p.harvest * x[:n], rates[n:]


def supplied(x, p):
    rates = page.equations(x, p)
    rates[0] += p.supply
    return rates


def test_the_kernel_runs_for_the_equations_that_it_was_tested_against():
    """If this fails, change the kernel to match `equations.py`, and only then the digest."""
    assert code_digest(page) == simulation.KERNEL_EQUATIONS
    assert simulation.is_accelerated(SMALL)


def test_a_harvest_is_a_lower_growth_rate():
    over = {"extinction": RULES, "mutualism": [0, 0.5, 1], "n_species": [4, 6]}
    mine = SMALL.replace(equations=harvested, parameters={"harvest": 9})
    found = mw.sweep(hybrid.persistence, mine, over=over | {"harvest": [0, 0.3]}, replicates=6)
    lower = {"growth_rate": {0: (0, 1), 0.3: (-0.3, 0.7)}}
    expected = mw.sweep(hybrid.persistence, SMALL, over=over | lower, replicates=6)
    np.testing.assert_array_equal(found.persistence, expected.persistence)
    np.testing.assert_allclose(found.cv, expected.cv, atol=1e-4)
    assert found.persistence.diff("harvest").mean() < -0.1
    alone = hybrid.persistence(mine.replace(harvest=0.3), 0)
    assert alone["cv"] == found.cv.sel(extinction="remove", mutualism=0.5)[1, 1, 0]


@pytest.mark.parametrize(
    "changes",
    [{}, {"extinction": "count_at_end", "adaptation_rate": 0}, {"plant_gain": "own_efforts"}],
    ids=str,
)
def test_the_papers_equations_again_give_the_same_run_and_continue_it(changes):
    params = SMALL.replace(duration=100, **changes)
    start = hybrid.simulate(params, 1)
    for options in ({}, {"start": start}):
        expected = hybrid.simulate(params, 1, **options)
        found = hybrid.simulate(params.replace(equations=page.equations), 1, **options)
        assert list(found) == list(expected) and found.status == "ok"
        for name in found.drop_vars("status"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=2e-5)


def test_a_species_returns_from_below_the_smallest_float():
    def bad_spell(x, p):
        return x[:4] * np.where(p.t < 400, -2, 2 * (1 - x[:4])), 0 * x[4:]

    params = Params(n_species=4, duration=1000, extinction="count_at_end", equations=bad_spell)
    run = hybrid.simulate(params, times=[0, 400, 700, 1000])
    np.testing.assert_allclose(np.log(run.abundance[2] / run.abundance[0]), -200, rtol=1e-4)
    assert run.persistence == 1


def test_an_absent_species_can_be_supplied():
    fields = {"interaction_rate": 0, "competition_strength": 0, "growth_rate": 0}
    params = SMALL.replace(extinction="count_at_end", equations=supplied, **fields)
    run = hybrid.simulate(params.replace(parameters={"supply": 0.04}), start=0)
    np.testing.assert_allclose(run.abundance[-1], [0.2, 0, 0, 0, 0, 0], atol=1e-6)


def test_parameters_replace_the_replicates_own():
    none = SMALL.replace(parameters={"mutualistic": np.zeros((3, 3))})
    found, expected = hybrid.simulate(none, 2), hybrid.simulate(SMALL.replace(mutualism=0), 2)
    np.testing.assert_allclose(found.abundance, expected.abundance, atol=2e-5)
    assert not found.mutualistic.any()


@pytest.mark.parametrize("rule", RULES)
def test_runs_that_fail_are_counted_and_harm_no_neighbour(rule):
    def runaway(x, p):
        return page.equations(x, p) + p.boost * x**2 * (np.arange(len(x)) == 0)

    params = SMALL.replace(equations=runaway, parameters={"boost": 0}, extinction=rule)
    with pytest.warns(RuntimeWarning, match="2 of 4 runs of persistence failed"):
        result = mw.sweep(hybrid.persistence, params, over={"boost": [0, 50]}, replicates=2)
    assert result.persistence.isnull().values.tolist() == [[False, False], [True, True]]


def test_what_cannot_be_honoured_is_refused_before_any_run(monkeypatch):
    with pytest.raises(ValueError, match="movement needs patches"):
        Params(movement=lambda here, there, p: 1)
    monkeypatch.setattr(simulation, "_on_engine", None)
    with pytest.raises(ValueError, match="n_species=88 .* too many .* for changed equations"):
        mw.sweep(hybrid.persistence, Params(equations=page.equations), over={"n_species": [4, 88]})


def test_an_edit_to_the_file_moves_the_measure(tmp_path):
    package = Path(mw.__file__).parent
    shutil.copytree(package, tmp_path / package.name)
    file = tmp_path / package.name / "adaptive_hybrid/equations.py"
    text = file.read_text(encoding="utf-8")
    file.write_text(text.replace("+ helped - eaten", "+ helped - eaten - 5"), encoding="utf-8")
    code = "from metaweb_utils import adaptive_hybrid as h\n"
    code += "print(h.persistence(h.Params(n_species=4, interaction_rate=0), 0)['persistence'])"
    assert float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)) == 0.5
    assert hybrid.persistence(Params(n_species=4, interaction_rate=0), 0)["persistence"] > 0.5


def metaweb(*arguments):
    return CliRunner().invoke(main, ["run", *arguments], catch_exceptions=False)


def test_the_first_notebook_follows_its_cell(tmp_path):
    """With no effort shifting, the three steps of the mechanism are exactly absent."""
    notebook = nbformat.read(FOLDER / "1_model.ipynb", 4)
    (cell,) = (cell for cell in notebook.cells if "def equations" in cell.source)
    cell.source = cell.source.replace("shift = p.", "shift = 0 * p.")
    nbformat.write(notebook, copy := tmp_path / "1_model.ipynb")
    small = ["-p", "replicates", "8", "-p", "n_species", "4"]
    assert metaweb(str(copy), *small, "--out", str(tmp_path)).exit_code == 0
    manifest = output.read_manifest(tmp_path, "adaptive_hybrid/1_model")
    steps = [claim for claim in manifest["claims"] if claim["finding"]]
    assert [(c["estimate"], c["verdict"]) for c in steps] == [(0, "does not hold")] * 3
    assert all("Drawn from the variant" in figure["caption"] for figure in manifest["figures"])
    assert "not the paper's equations" in (tmp_path / "executed/1_model.ipynb").read_text("utf-8")


def test_the_command_checks_a_variant_and_its_folder_before_any_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("short.py").write_text("def equations(x, p):\n    return x[:2]\n")
    shutil.copy(FOLDER / "harvest.py", ".")
    earlier = {"notebook": "levins/1", "figures": [{"name": "figure_1"}], "claims": []}
    Path("used/levins").mkdir(parents=True)
    Path("used/levins/1.json").write_text(json.dumps(earlier))
    for arguments, message in [
        (["-p", "variant", "short.py"], "line 2"),
        (["start_here", "-p", "variant", "harvest.py"], "start_here takes no variant"),
        (["-p", "variant", "harvest.py", "--out", "used"], "results of the unchanged model"),
    ]:
        result = metaweb("adaptive_hybrid", *arguments)
        assert result.exit_code == 1 and message in result.output
    assert not list(tmp_path.rglob("executed"))
