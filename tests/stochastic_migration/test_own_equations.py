"""The paper's runs and measures on a user's equations, movement rule and parameters."""

import re
import runpy
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import metaweb_utils as mw
from metaweb_utils import stochastic_migration as sm
from metaweb_utils.cli import main
from metaweb_utils.model import programs
from metaweb_utils.report import output
from metaweb_utils.stochastic_migration import equations
from metaweb_utils.sweep import fingerprint

EXAMPLE = Path(__file__).parents[2] / "notebooks/stochastic_migration/interference.py"
SHORT = sm.Params(
    n_species=10, duration=30.0, settling_time=30.0, initial_occupancy=0.6, tolerance=1e-9
).replace(migration_rate=1e-5, max_migrants=6)
PLANT = sm.Params(web=mw.FoodWeb([[0]]), n_patches=3, topology="chain", duration=40.0)


def harvested(biomass, p):
    return equations.growth(biomass, p) - p.harvest * biomass


def hurried(here, there, p):
    return 2 * equations.migration(here, there, p)


def sweep(measure, params, **options):
    return mw.sweep(measure, params, replicates=3, seed=4, workers=1, **options)


@pytest.mark.parametrize("measure", [sm.effects, sm.adiabatic_limit])
@pytest.mark.parametrize(
    ("term", "field"),
    [
        ({"equations": harvested, "parameters": {"harvest": 0.2}}, {"respiration": 0.5}),
        ({"parameters": {"mobility": np.full(10, 2.0)}}, {"migration_rate": 2e-5}),
        ({"movement": hurried}, {"migration_rate": 2e-5}),
    ],
)
def test_a_changed_term_gives_the_results_of_the_changed_parameter(measure, term, field):
    ours, theirs = (sweep(measure, SHORT.replace(**x, jump_scheme="exact")) for x in (term, field))
    xr.testing.assert_allclose(ours, theirs, rtol=1e-4)
    if measure is sm.effects:
        assert (ours.jumps != sweep(measure, SHORT).jumps).all()


def test_the_example_is_the_papers_model_at_zero_and_compiles_once_for_a_web():
    names = runpy.run_path(str(EXAMPLE))
    params = SHORT.replace(equations=names["equations"], parameters=names["parameters"])
    over, before = {"migration_rate": [0, 1e-6, 1e-5]}, programs._compiled.cache_info().misses
    result = sweep(sm.effects, params, over={"c": [0, 3], **over})
    assert programs._compiled.cache_info().misses - before == 3
    papers = sweep(sm.effects, SHORT, over=over)
    xr.testing.assert_allclose(result.sel(c=0, drop=True), papers, rtol=1e-4)
    assert (result.biomass.sel(c=3) != papers.biomass).all()


def test_an_edit_to_the_page_of_equations_moves_the_measure(monkeypatch, tmp_path):
    expected = sm.robustness(SHORT.replace(respiration=0.6), 1)["biomass"]
    path, read = Path(equations.__file__), fingerprint._read
    edited = path.read_text().replace("upkeep = p.respiration", "upkeep = 2 * p.respiration")
    monkeypatch.setattr(fingerprint, "_read", lambda x: edited.encode() if x == path else read(x))
    (tmp_path / "equations.py").write_text(edited)
    monkeypatch.setattr(equations, "growth", runpy.run_path(tmp_path / "equations.py")["growth"])
    assert sm.robustness(SHORT, 1)["biomass"] == pytest.approx(expected, rel=1e-4)


def test_sweeps_that_differ_in_their_equations_share_no_stored_runs(tmp_path):
    def logistic(capacity):
        return PLANT.replace(equations=lambda biomass, p: biomass * (capacity - biomass))

    for capacity in (1.0, 2.0):
        result = sweep(sm.robustness, logistic(capacity), store=tmp_path, spot_check=False)
        np.testing.assert_allclose(result.biomass, capacity, rtol=0.15)


def test_a_variant_reaches_the_workers_of_a_cluster():
    distributed = pytest.importorskip("distributed")
    params = PLANT.replace(equations=lambda biomass, p: biomass * (p.k - biomass))
    params, over = params.replace(parameters={"k": 1.0}), {"k": [1.0, 2.0]}
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        remote = mw.sweep(sm.effects, params, over=over, replicates=3, seed=4, scheduler=client)
    xr.testing.assert_equal(remote, sweep(sm.effects, params, over=over))


@pytest.mark.parametrize("migration", ["stochastic", "deterministic"])
def test_a_rule_need_not_read_the_rate_and_isolation_switches_it_off(migration):
    params = PLANT.replace(movement=lambda here, there, p: 0.01, migration_rate=0)
    options = {"start": [[1, 0, 0]], "switch_off": True, "times": [40]}
    moving = sm.simulate(params.replace(migration=migration), **options)
    assert moving.rescued.values.tolist() == [[False, True, True]]
    assert moving.scheme == ("windowed" if migration == "stochastic" else migration)
    alone = sm.simulate(params.replace(migration="none"), **options)
    assert (alone.scheme, alone.local, alone.jumps) == ("none", 1 / 3, 0)
    assert sm.model(params.replace(migration="none")).movement is None


def test_migrants_stop_for_the_settling_time_whatever_the_rule():
    sink = PLANT.replace(patch_resources=(500, 0, 0), movement=lambda here, there, p: 0.01)
    assert sm.effects(sink.replace(settling_time=100.0), 1)["sustained"] == pytest.approx(2 / 3)


def test_adiabatic_migrants_follow_the_rule():
    def uphill(here, there, p):
        return 1.0 * (p.there.resource > p.resource)

    params = PLANT.replace(patch_resources=(5, 50, 500), initial_occupancy=0.4, movement=uphill)
    starts = [sm.start(params, 1, replicate)[0] > 0 for replicate in range(8)]
    ends = [sm.simulate_adiabatic(params, 1, k).abundance[0] > 0 for k in range(8)]
    np.testing.assert_array_equal(ends, np.maximum.accumulate(starts, axis=1))
    assert not np.array_equal(ends, starts) and not np.all(ends)
    backwards = params.replace(movement=lambda here, there, p: -1.0, initial_occupancy=1.0)
    assert sm.adiabatic_limit(backwards, 1) == {"status": "negative movement rate"}


def test_satiation_is_the_share_of_time_spent_handling():
    p = sm.model(sm.Params(web=mw.FoodWeb([[0, 0], [1, 0]]), resource=2.0)).parameters
    handling = 0.35 * 6 * np.array([2.0, 0.5])
    np.testing.assert_allclose(sm.satiation(np.array([0.5, 9]), p), handling / (1 + handling))


def test_the_clock_runs_on_after_migration_is_switched_off():
    params = PLANT.replace(equations=lambda biomass, p: 0 * biomass + p.t, settling_time=20.0)
    run = sm.simulate(params.replace(migration="none"), 1, start=[[1] * 3], switch_off=True)
    np.testing.assert_allclose(run.abundance[:, 0, 0], 1 + run.time**2 / 2, rtol=1e-6)


def test_runs_that_fail_are_counted_with_their_cause():
    exploding = PLANT.replace(equations=lambda biomass, p: 100 * biomass**2, migration="none")
    with pytest.warns(RuntimeWarning, match="3 of 3 .*step too small"):
        sweep(sm.effects, exploding)


@pytest.mark.parametrize("end", [lambda run: run, lambda run: 1 * run.abundance[-1]])
@pytest.mark.parametrize("fields", [{}, {"movement": hurried}])
def test_a_continued_run_draws_new_jumps_from_the_same_seed(end, fields):
    """At rest, the same random numbers would give every stage the same jumps."""
    params = PLANT.replace(**fields)
    run, firsts = sm.simulate(params, 1, times=[40]), set()
    for _ in range(5):
        run = sm.simulate(params, 1, start=end(run), times=[40], log_jumps=True)
        firsts.add(tuple(run.jump_time.values.round(2)))
    assert len(firsts) == 5


def test_a_term_changed_in_the_first_notebook_changes_what_follows(tmp_path):
    notebook = nbformat.read(EXAMPLE.with_name("1_model.ipynb"), 4)
    (cell,) = (cell for cell in notebook.cells if "def growth" in cell.source)
    cell.source = cell.source.replace("upkeep = p.respiration", "upkeep = 9 + p.respiration")
    for cell in notebook.cells:  # fewer webs, and no explorer
        cell.source = re.sub(r'(range\(|replicates"?[=:] ?)\d+', r"\g<1>2", cell.source)
    notebook.cells = [cell for cell in notebook.cells if not cell.source.startswith("explore(")]
    nbformat.write(notebook, copy := tmp_path / "1_model.ipynb")
    result = CliRunner().invoke(
        main, ["run", str(copy), "-p", "n_species", "8", "--out", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    folder = tmp_path / "stochastic_migration"
    assert not pd.read_csv(folder / "model_one_patch.csv").alive.any()
    assert not pd.read_csv(folder / "model_four_patches.csv").with_jumps.any()
    figures = output.read_manifest(tmp_path, "stochastic_migration/1_model")["figures"]
    assert all("Drawn from the variant" in figure["caption"] for figure in figures)


def test_a_helper_that_is_reloaded_in_place_moves_the_measure(monkeypatch):
    def starving(biomass, p):
        return p.web.eats, biomass, 0 * biomass, 0 * biomass

    params = sm.Params(duration=100.0)
    assert sm.robustness(params, 1)["local"] > 0
    monkeypatch.setattr(equations.feeding, "__code__", starving.__code__)
    assert sm.robustness(params, 1)["local"] == 0


def test_a_web_may_be_larger_than_a_typed_model(monkeypatch):
    params = sm.Params(duration=50.0)
    expected = sm.robustness(params, 1)["biomass"]
    for limit in ("_most_variables", "_most_populations", "_most_operations"):
        monkeypatch.setattr(mw.Model, limit, 10)
    with pytest.raises(ValueError, match="limit is 10"):
        sm.model(params)
    assert sm.robustness(params, 1)["biomass"] == expected


def test_the_adiabatic_notebook_says_why_it_cannot_follow_a_variance(tmp_path):
    (variant := tmp_path / "chance.py").write_text("def variance(x, p):\n    return x")
    name = "stochastic_migration/4_adiabatic_limit"
    options = ["-p", "variant", str(variant), "--out", str(tmp_path)]
    result = CliRunner().invoke(main, ["run", name, *options])
    assert result.exit_code == 0 and "Skipped" in result.output, result.output
    (sentence,) = output.read_manifest(tmp_path, name)["left_out"]
    assert sentence.endswith("cannot follow the variant's variance.")
