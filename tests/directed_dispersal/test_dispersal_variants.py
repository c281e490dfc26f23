"""The measures on a user's equations."""

import json
import runpy
from pathlib import Path

import distributed
import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import metaweb_utils as mw
from metaweb_utils import directed_dispersal as dispersal
from metaweb_utils.directed_dispersal import Params, simulation
from metaweb_utils.directed_dispersal import equations as paper
from metaweb_utils.directed_dispersal.logarithms import per_head
from metaweb_utils.kernels.tracing.graph import Input

NOTEBOOKS = Path(__file__).parents[2] / "notebooks/directed_dispersal"
BRIEF = Params(inferior_mobility=2, settling_time=50, duration=100, inoculum=0.01, tolerance=1e-9)
CONSUMERS = np.array([0, 1, 1])


def harvested(x, p):
    return paper.equations(x, p) - p.harvest * CONSUMERS * x


def crowded(x, p):
    return paper.equations(x, p) - 0.01 * CONSUMERS * x**2


def twice_as_fast(here, there, p, modes):
    return 2 * paper.movement(here, there, p, modes)


def assert_same_measures(changed, expected):
    one, other = (dispersal.competition(params) for params in (changed, expected))
    assert (one["outcome"], one["fluctuating"]) == (other["outcome"], other["fluctuating"])
    one, other = (pd.DataFrame([dispersal.invasion(params)]) for params in (changed, expected))
    pd.testing.assert_frame_equal(one, other, rtol=0, atol=2e-5)


@pytest.mark.parametrize("resident", ["superior", "inferior"])
def test_a_harvest_is_a_higher_mortality(resident):
    params = Params(mode="fitness", resident=resident)
    changed = params.replace(equations=harvested, parameters={"harvest": 0.02})
    expected = params.replace(mortality=0.12)
    assert_same_measures(changed, expected)
    runs = [
        dispersal.simulate(x.replace(settling_time=50, duration=200)) for x in (changed, expected)
    ]
    np.testing.assert_allclose(runs[0].abundance, runs[1].abundance, rtol=1e-3, atol=1e-6)
    mutants = [
        dispersal.mutant_fitness(x, runs[0].resource, "inferior", [0, 1])
        for x in (changed, expected)
    ]
    np.testing.assert_allclose(*mutants)


@pytest.mark.parametrize("mode", ["random", "fitness", "growth"])
def test_a_rule_that_is_twice_as_fast_is_twice_the_mobility(mode):
    params = Params(mode=mode, superior_mobility=0, inferior_mobility=3, moving_cost=1e-3)
    assert_same_measures(
        params.replace(movement=twice_as_fast), params.replace(inferior_mobility=6)
    )


def test_a_rule_moves_consumers_whatever_their_mobilities():
    ruled = Params(superior_mobility=0, inferior_mobility=0)
    ruled = ruled.replace(movement=lambda here, there, p: np.array([0, 3, 0.01]))
    assert_same_measures(ruled, Params(superior_mobility=3, inferior_mobility=0.01))


def test_a_function_may_call_those_of_the_papers_model():
    params = Params(mode="fitness")
    model = dispersal.model(params)
    again = params.replace(
        equations=lambda x, p: model.equations(x, p),
        movement=lambda here, there, p: model.movement(here, there, p),
    )
    assert_same_measures(again, params)


def test_an_edit_to_the_papers_equations_moves_the_measures(monkeypatch):
    expected = dispersal.invasion(Params(mortality=0.12))["invader_fitness"]
    assert abs(dispersal.invasion(Params())["invader_fitness"] - expected) > 1e-3
    page, edited = Path(paper.__file__).read_text(encoding="utf-8"), {"__name__": "edited"}
    exec(page.replace("intake - p.mortality", "intake - 1.2 * p.mortality"), edited)
    monkeypatch.setattr(simulation, "equations", edited["equations"])
    assert dispersal.invasion(Params())["invader_fitness"] == pytest.approx(expected)


def test_a_drifting_resource_in_a_seasonal_world_agrees_with_scipy():
    def seasonal(x, p):
        return crowded(x, p) + 0.2 * np.sin(p.t / 5) * (1 - CONSUMERS) * x

    example = runpy.run_path(str(NOTEBOOKS / "drift.py"))
    params = BRIEF.replace(equations=seasonal, movement=example["movement"])
    params = params.replace(parameters={"drift": 0.05})

    def rates(t, y):
        (r, c), k = np.split(y.reshape(3, 2), [1]), np.array([0.8, 0.4])
        e, h, d = np.array([[1, 0.8], [3, 2.7], [0.01, 2]])[..., None]
        f = e * r / (1 + e * h * r)
        dr = r * (1 - r / k + 0.2 * np.sin(t / 5)) - (f * c).sum(0) + 0.05 * (r[:, ::-1] - r)
        return np.vstack([dr, (f - 0.1 - 0.01 * c) * c + d * (c[:, ::-1] - c)]).ravel()

    options = {"rtol": 1e-10, "atol": 1e-14}
    settled = solve_ivp(rates, (-50, 0), [0.4, 0.2, 0.1, 0.1, 0, 0], **options).y[:, -1]
    end = solve_ivp(rates, (0, 100), settled + [0, 0, 0, 0, 0.01, 0.01], **options).y[:, -1]
    np.testing.assert_allclose(dispersal.simulate(params).abundance[-1].values.ravel(), end, 1e-5)


@pytest.mark.parametrize("x", [0, 1e-300, 1e-20, 0.99e-8, 1.01e-8, 1e-3, 2])
@pytest.mark.parametrize(
    ("total", "expected"),
    [
        (lambda x: 1 - np.exp(-3 * x), lambda x: -np.expm1(-3 * x) / x if x else 3),
        (lambda x: np.minimum(2 * x, 1), lambda x: 2 if x < 0.5 else 1 / x),
        (lambda x: x - x**1.5 / (1 + x), lambda x: 1 - x**0.5 / (1 + x)),
        (lambda x: np.where(x < 1, -x, np.maximum(x, x * x)), lambda x: -1 if x < 1 else x),
    ],
)
def test_a_rate_per_head_is_right_at_any_abundance(total, expected, x):
    record = per_head(mw.Model(lambda x, p: total(x), 1)._system.equations)
    found = record.evaluate(lambda kind, i: {Input.STATE: x}[kind])[record.outputs[0]]
    assert found == pytest.approx(expected(x), rel=1e-7)


def test_a_population_returns_from_beyond_underflow_on_an_ivlev_response():
    def ivlev(x, p):
        intake = (1 - np.exp(-np.array([3, 2.16]) * x[0])) / np.array([3, 2.7])
        return x[0] * (1 - x[0] / p.carrying_capacity) - intake @ x[1:], (intake - 0.1) * x[1:]

    params = Params(carrying_capacities=(1.4, 0.7), superior_mobility=100, equations=ivlev)
    params = params.replace(duration=1500, sampling_interval=0.5)
    resource = [[0.7, 1e-280], [5, 5], [0, 0]]
    run = dispersal.simulate(params.replace(superior_mobility=0), start=resource)
    logs, eaters = run.log10_resource[:, 1] * np.log(10), run.density[:, 0, 1]
    assert logs.min() < np.log(1e-290) and logs[-200:].max() > -5
    # While it is rare, the resource grows at 1 less the consumer's density.
    expected = (1 - eaters[:1000]).integrate("time")
    assert logs[999] - logs[0] == pytest.approx(expected.item(), abs=0.05)


def test_a_supply_from_outside_is_refused_unless_it_is_zero():
    def supplied(x, p):
        return paper.equations(x, p) + p.supply * (1 - CONSUMERS)

    params = BRIEF.replace(equations=supplied, parameters={"supply": 0})
    ours, expected = dispersal.simulate(params), dispersal.simulate(BRIEF)
    np.testing.assert_allclose(ours.abundance, expected.abundance, rtol=1e-5)
    for measure in (dispersal.simulate, dispersal.competition, dispersal.invasion, dispersal.start):
        with pytest.raises(ValueError, match="the resource no finite growth rate per head"):
            measure(params.replace(supply=0.01))


def test_a_negative_rate_of_leaving_fails_the_run():
    params = BRIEF.replace(movement=lambda here, there, p: CONSUMERS * (here[0] - 0.2))
    for measure in (dispersal.simulate, dispersal.competition, dispersal.invasion):
        assert measure(params)["status"] == "negative movement rate"


def test_mutants_that_feel_crowding_need_the_whole_community():
    params = Params(equations=crowded, sampling_interval=0.25)
    late = dispersal.simulate(params).sel(time=slice(2000, None))
    parent = dispersal.mutant_fitness(params, late.abundance, "superior", [0.01])
    assert parent.item() == pytest.approx(0, abs=1e-5)
    with pytest.raises(ValueError, match="whole abundance"):
        dispersal.mutant_fitness(params, late.resource, "superior", [0.01])


def test_sweeps_on_different_equations_share_no_stored_runs(tmp_path):
    def fitness(equations, **over):
        params = Params(equations=equations, parameters={"harvest": 0.02})
        result = mw.sweep(dispersal.invasion, params, over=over, store=tmp_path, spot_check=False)
        return result.invader_fitness.values.ravel()

    plain, changed = fitness(paper.equations), fitness(harvested)
    assert abs(changed - plain) > 1e-3
    np.testing.assert_allclose(fitness(harvested, harvest=[0, 0.02]), [*plain, *changed], atol=1e-8)


def test_a_variant_gives_the_same_on_a_dask_cluster():
    params = Params(equations=harvested, movement=twice_as_fast, parameters={"harvest": 0})
    over = {"harvest": [0, 0.02]}
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **address) as cluster:
        there = mw.sweep(dispersal.invasion, params, over=over, scheduler=cluster)
    assert there.equals(mw.sweep(dispersal.invasion, params, over=over))


def test_the_first_notebook_follows_an_edit_to_its_cell(tmp_path):
    notebook, names = nbformat.read(NOTEBOOKS / "1_model.ipynb", 4), {"__name__": "__main__"}
    for cell in notebook.cells:
        if cell.cell_type == "code" and "explore(" not in cell.source:
            exec(cell.source.replace("intake - p.mortality", "intake - 1.2 * p.mortality"), names)
        if "parameters" in cell.metadata.get("tags", ()):
            names |= {"out": str(tmp_path), "resolution": 3, "workers": 1}
    r_star = 0.12 / (1 - 0.12 * 3)
    assert names["r_star"]["superior"] == pytest.approx(r_star)
    left = pd.read_csv(tmp_path / "directed_dispersal/steady_residents.csv")
    assert left.query("mode == 'fitness'").mean_resource_1.values == pytest.approx(r_star, abs=1e-4)
    manifest = json.loads((tmp_path / "directed_dispersal/1_model.json").read_bytes())
    claims = manifest["claims"] + manifest["other_readings"]
    assert {claim["verdict"] for claim in claims} == {"holds", "does not hold"}
