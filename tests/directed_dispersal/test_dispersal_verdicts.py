"""Stopping early: against plain long runs, and whatever shares the batch."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from twins import directed_dispersal as twin

import metaweb_utils as mw
from metaweb_utils import directed_dispersal as dispersal
from metaweb_utils.directed_dispersal import Params, plots, simulation
from metaweb_utils.directed_dispersal.equations import equations

POOR, MIDDLING, RICH = (0.6, 0.3), (0.8, 0.4), (1.4, 0.7)


def case(mode, capacities, superior, inferior, **others):
    mobilities = {"superior_mobility": superior, "inferior_mobility": inferior}
    return Params(mode=mode, carrying_capacities=capacities, **mobilities, **others)


HARD = {
    "the superior returns after 30,000": case("random", RICH, 100, 0.1),
    "a depleted resource keeps falling": case("random", RICH, 100, 1),
    "bistable, inferior second": case("random", RICH, 100, 0.316),
    "bistable, inferior first": case("random", RICH, 100, 0.316, resident="inferior"),
    "thin band of coexistence": case("random", RICH, 100, 1.334),
    "island of slow dispersers": case("random", RICH, 0.003, 0.1),
    "irregular, coexisting": case("fitness", RICH, 1, 10),
    "irregular, excluded": case("fitness", RICH, 1, 1),
    "tiny cycle": case("fitness", MIDDLING, 100, 1),
    "steady on a kink": case("fitness", MIDDLING, 100, 1, fitness_exponent=1),
    "just inside the boundary": case("growth", POOR, 1e4, 0, inferior_encounter_rate=0.722),
    "just outside the boundary": case("growth", POOR, 1e4, 0, inferior_encounter_rate=0.716),
    "sedentary": case("random", RICH, 0, 0),
    "starving": case("growth", (0.1, 0.05), 1, 1),
}
NAMES = {(1, 0): "superior", (1, 1): "coexistence", (0, 1): "inferior", (0, 0): "neither"}


@pytest.mark.parametrize("name", HARD)
def test_the_early_verdict_is_that_of_a_plain_long_run(name):
    """Run to t = 200,000 with no judging and no nudge, and sampled near the end."""
    run = dispersal.simulate(HARD[name].replace(duration=200_000)).sel(time=slice(195_000, None))
    alive = tuple(run.log10_total.values.max(axis=0) > -6)
    fluctuating = np.ptp(run.resource.values, axis=0).max() > 1e-3
    result = dispersal.competition(HARD[name])
    assert (result["outcome"], result["fluctuating"]) == (NAMES[alive], fluctuating)
    assert result["decision_time"] < 200_000


@pytest.mark.parametrize("name", ["tiny cycle", "steady on a kink"])
def test_the_twin_agrees_on_whether_a_fast_fitness_rule_is_steady(name):
    params = HARD[name].replace(settling_time=1000)
    resource = twin.invade(params, np.arange(200.0))[:, :2]
    assert dispersal.competition(params)["fluctuating"] == (np.ptp(resource, axis=0).max() > 1e-3)


def test_resting_on_an_unstable_equilibrium_is_not_steady(monkeypatch):
    """This resident starts exactly on an equilibrium that loses its stability very slowly."""
    capacity, r_star = 0.6225, 1 / 7
    density = (1 - r_star / capacity) * (1 + 3 * r_star)

    def on_equilibrium(batch):
        batch.states[:, :4] = np.log([r_star, r_star, density, density])

    monkeypatch.setattr(simulation.Batch, "settle", on_equilibrium)
    params = case("random", (capacity, capacity), 0, 0, inoculum=1e-100)
    assert dispersal.competition(params)["fluctuating"] == 1


def test_rounding_does_not_decide_whether_a_scarce_resource_is_steady():
    """The resource in patch 2 rests at 3e-4, and its mean changes only in the last digit."""
    params = case("random", RICH, 27.384196342643612, 100, moving_cost=0.001)
    batch = [params.replace(tolerance=x) for x in (1.01e-6, 1e-6, 0.99e-6, 1e-8)]
    for result in dispersal.competition.batch(batch, None):
        assert (result["outcome"], result["fluctuating"]) == ("superior", 0)
        assert result["decision_time"] < 20_000


def test_a_run_that_is_still_on_its_way_is_undecided():
    """The inferior grows at 5e-4 from 1e-200, and cannot arrive within 250 windows."""
    params = HARD["just inside the boundary"].replace(inoculum=1e-200, window=500)
    result = dispersal.competition(params)
    assert (result["outcome"], result["status"]) == ("undecided", "ok")
    assert np.isnan(result["fluctuating"])


def test_a_failed_run_is_named_and_spares_its_batch():
    def undefined_at_high_mortality(x, p):
        return equations(x, p) * np.sqrt(0.15 - p.mortality * x[1] / (x[1] + 0.01) * (x[0] > 0.2))

    batch = [Params(mortality=m, equations=undefined_at_high_mortality) for m in (0.2, 0.1)]
    failed, spared = dispersal.competition.batch(batch, None)
    assert (failed["status"], failed["outcome"], spared["status"]) == ("not finite", "", "ok")
    failed, spared = dispersal.invasion.batch(batch, None)
    assert np.isnan(failed["invader_fitness"]) and np.isfinite(spared["invader_fitness"])
    assert dispersal.simulate(batch[0]).resource.isnull().all()


@pytest.mark.parametrize("measure", [dispersal.competition, dispersal.invasion])
def test_a_cell_is_the_same_to_the_bit_whatever_shares_its_batch(measure):
    batch = [params.replace(window=500) for params in list(HARD.values())[5:]]
    batch += [case("fitness", RICH, 1, 3, fitness_exponent=1.5, window=500, tolerance=1e-5)]
    batch += [case("fitness", RICH, 1, 3, fitness_exponent=1.5, window=500)]
    batch += [case("random", RICH, 100, 1, extinction_threshold=1e-9, window=500)]
    batch += [case("growth", RICH, d, 0, moving_cost=0.01, window=500) for d in (0, 1)]
    batch += [case("fitness", RICH, 1, 3, fitness_exponent=2.5, window=500)]
    alone = [measure(params) for params in batch]
    np.testing.assert_equal(measure.batch(batch, None), alone)
    np.testing.assert_equal(measure.batch(batch[::-1], None)[::-1], alone)


def test_a_sweep_gives_a_labelled_map():
    over = {"superior_mobility": [0.01, 100], "inferior_mobility": [0.01, 100]}
    result = mw.sweep(dispersal.competition, Params(carrying_capacities=POOR), over=over)
    expected = [["superior", "superior"], ["coexistence", "superior"]]
    assert result.outcome.isel(replicate=0).values.tolist() == expected


@pytest.mark.parametrize("threshold", [0, 1e-9])
def test_the_explicit_method_agrees_with_the_implicit_one(threshold, monkeypatch):
    slow = [
        case("random", RICH, 0.003, 0.1),
        case("random", RICH, 2, 0.1),  # a resource is eaten bare
        case("random", RICH, 1.5, 0.8),  # in the thin band
        case("random", POOR, 2, 2),  # steady, where steps are held by stability
        case("growth", MIDDLING, 0.12, 1),  # a cycle that barely dies down
        case("fitness", POOR, 2, 2),  # nobody moves
        case("growth", RICH, 1, 0, moving_cost=0.01),
    ]
    slow = [params.replace(extinction_threshold=threshold) for params in slow]
    assert {simulation._method(params) for params in slow} == {"explicit"}

    def results():
        verdicts = pd.DataFrame(dispersal.competition.batch(slow, None))
        return verdicts[["outcome", "fluctuating"]], dispersal.invasion.batch(slow, None)

    explicit = results()
    monkeypatch.setattr(simulation, "_STIFF_RATE", 0)
    for found, expected in zip(explicit, results(), strict=True):
        pd.testing.assert_frame_equal(*map(pd.DataFrame, (found, expected)), rtol=0, atol=2e-5)


def test_nobody_moves_at_a_steady_state_on_a_kink():
    result = dispersal.invasion(case("fitness", MIDDLING, 2, 1, fitness_exponent=1))
    assert np.isnan(result["fitness_differential"])


def test_a_refined_map_keeps_the_thin_band_of_figure_1c():
    """Every second column of a strip of that figure. No coarse row lies within the band."""
    axis = np.logspace(-3, 2, 161)
    over = {"superior_mobility": axis[104:121:2], "inferior_mobility": axis[88:105]}
    params = Params(carrying_capacities=RICH)
    full = mw.sweep(dispersal.competition, params, over=over).outcome
    refined = mw.refine(dispersal.competition, params, over=over, by="outcome", coarse=2)
    assert (full == "coexistence").any("inferior_mobility").all()
    assert not (full[:, ::16] == "coexistence").any()
    assert refined.outcome.equals(full) and not refined.computed.all()


@pytest.mark.parametrize("outcome", ["superior", "coexistence", "inferior", "neither"])
def test_a_map_tells_each_fluctuating_outcome_from_the_steady_one(outcome):
    dims, coords = ("inferior_mobility", "superior_mobility"), [1.0, 10.0]
    cells = {"outcome": (dims, [[outcome] * 2] * 2), "fluctuating": (dims, [[0, 1], [1, 0]])}
    regions = plots.region(xr.Dataset(cells, dict.fromkeys(dims, coords)))
    steady, fluctuating = plots.region_colours(regions.values)[0]
    assert fluctuating.sum() < steady.sum()
    figure = Figure(layout="constrained")
    plots.outcome_map(figure.subplots(), regions)
    plots.outcome_legend(figure, regions)
    assert len(figure.legends[0].get_texts()) == 2
