"""Chance and varying parameters, which run on the ordinary Model from the invasion on."""

import json
import re

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils import directed_dispersal as dispersal
from metaweb_utils.directed_dispersal import Params
from metaweb_utils.runner.catalogue import NOTEBOOKS, Notebook
from metaweb_utils.runner.execute import execute

BRIEF = Params(inferior_mobility=2, settling_time=50, duration=100, inoculum=0.01, tolerance=1e-9)
NOISY = {"parameters": {"mortality": mw.noise(0.1, 0.02, tau=5)}}
CHANCY = {"variance": lambda x, p: 1e-3 * x}


def level(params, mortality):
    series = mw.forcing([0, params.duration], [mortality, mortality])
    return params.replace(parameters={"mortality": series})


def test_a_level_series_is_the_field_of_that_value():
    params = BRIEF.replace(moving_cost=0.01)
    run = dispersal.simulate(level(params, 0.12))
    expected = dispersal.simulate(params.replace(mortality=0.12))
    for name in ("abundance", "log10_total"):
        np.testing.assert_allclose(run[name], expected[name], rtol=1e-5, atol=1e-8)
    assert (run.mortality.sel(time=slice(0, None)) == 0.12).all()


@pytest.mark.parametrize("changes", [NOISY, CHANCY], ids=["noise", "variance"])
def test_a_run_is_that_of_the_model_and_follows_its_seed(changes):
    params = BRIEF.replace(**changes, tolerance=1e-6)
    run = dispersal.simulate(params, 3, 1).abundance.sel(time=slice(0, None))
    options = {"times": run.time.values, "seed": 3, "replicate": 1}
    typed = dispersal.model(params).simulate(dispersal.start(params), 100, **options)
    np.testing.assert_allclose(run, typed.abundance, rtol=1e-3, atol=1e-6)
    assert abs(dispersal.simulate(params, 3, 2).abundance[-1] - run[-1]).max() > 0.01


@pytest.mark.parametrize(
    ("changes", "outcome", "fluctuating"),
    [
        ({"mode": "fitness"}, "coexistence", 1),
        ({"mode": "fitness", "inferior_mobility": 0.01}, "superior", 1),
        ({"superior_mobility": 10, "inferior_mobility": 0.01}, "coexistence", 0),
        ({"carrying_capacities": (0.1, 0.05)}, "neither", 0),
    ],
)
def test_a_level_series_gives_the_outcome_of_the_steady_world(changes, outcome, fluctuating):
    steady = Params(**changes)
    for result in dispersal.competition.batch([level(steady, 0.1), steady], None):
        assert (result["outcome"], result["fluctuating"]) == (outcome, fluctuating)


def test_an_invader_that_is_still_rare_but_rising_is_undecided():
    params = Params(mode="fitness", inoculum=1e-30, duration=1000)
    assert dispersal.competition(level(params, 0.1))["outcome"] == "undecided"


def test_chance_takes_a_small_inoculum_in_some_replicates():
    params = Params(superior_mobility=1, inferior_mobility=0.01, duration=600, inoculum=0.003)
    params = params.replace(variance=lambda x, p: p.v * x * [0, 0, 1], parameters={"v": 0})
    result = mw.sweep(dispersal.competition, params, over={"v": [0, 5e-4]}, replicates=16, seed=1)
    assert set(result.outcome[0].values) == {"coexistence"}
    assert set(result.outcome[1].values) == {"coexistence", "superior"}


def test_a_failed_run_has_no_outcome():
    with pytest.warns(RuntimeWarning, match="the run failed"):
        result = dispersal.competition(BRIEF.replace(variance=lambda x, p: -x))
    assert result["status"] != "ok" and result["outcome"] == ""


def test_mutants_follow_a_rule_of_survival():
    uneven = Params(mode="growth", inoculum=1e-200, sampling_interval=0.25, inferior_mobility=0.1)
    uneven = uneven.replace(survival=lambda here, there, p: p.there.carrying_capacity)
    resource = dispersal.simulate(uneven).resource.sel(time=slice(0, None))
    found = dispersal.mutant_fitness(uneven, resource, "inferior", [0.1]).item()
    assert found == pytest.approx(dispersal.invasion(uneven)["invader_fitness"], abs=3e-5)


def test_what_cannot_follow_is_refused():
    run, noisy = dispersal.simulate(BRIEF), BRIEF.replace(**NOISY)
    with pytest.raises(ValueError, match="invasion cannot follow variance"):
        dispersal.invasion(BRIEF.replace(**CHANCY))
    with pytest.raises(ValueError, match="leaving_rates cannot follow the varying"):
        dispersal.leaving_rates(noisy, run.abundance)
    with pytest.raises(ValueError, match="mutant_fitness cannot follow the varying"):
        dispersal.mutant_fitness(noisy, run.resource, "superior", [1])
    with pytest.raises(ValueError, match="series covers the times 0 to 100"):
        dispersal.competition(level(BRIEF, 0.1).replace(duration=200))


SLOW = "import metaweb_utils as mw\nmovement = lambda here, there, p: [0, 0.01, 0.1]\n"  # for speed
NOISE = SLOW + "parameters = {'mortality': mw.noise(0.1, 0.002, tau=500)}"
CHANCE = SLOW + "variance = lambda x, p: 1e-9 * x"


@pytest.mark.parametrize(
    ("name", "source", "refused", "figures"),
    [
        ("1_model", NOISE, {"invasion", "leaving_rates"}, 3),
        ("2_coexistence", NOISE, {"invasion", "leaving_rates"}, 1),
        ("3_mechanisms", NOISE, {"invasion", "leaving_rates"}, 7),
        ("4_our_choices", CHANCE, {"invasion"}, 1),
        ("5_extensions", NOISE, {"mutant_fitness"}, 2),
    ],
    ids=["1-noise", "2-noise", "3-noise", "4-variance", "5-noise"],
)
def test_a_notebook_says_why_it_leaves_a_figure_out(name, source, refused, figures, tmp_path):
    (variant := tmp_path / "changing.py").write_text(source)
    name = f"directed_dispersal/{name}"
    values = {"variant": str(variant), "resolution": 2, "workers": 1, "out": str(tmp_path)}
    execute(Notebook(name, NOTEBOOKS / f"{name}.ipynb"), values, tmp_path / "executed.ipynb")
    manifest = json.loads((tmp_path / f"{name}.json").read_bytes())
    assert len(manifest["figures"]) == figures
    assert set(re.findall(r"`(\w+)` cannot follow", " ".join(manifest["left_out"]))) == refused
    assert manifest["claims"] and not any("adaptive" in x["measured"] for x in manifest["claims"])
