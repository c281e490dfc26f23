"""The page of equations, the Model made from it, and starts."""

import pickle

import numpy as np
import pytest
from twins import directed_dispersal as twin

import metaweb_utils as mw
from metaweb_utils import directed_dispersal as dispersal
from metaweb_utils.directed_dispersal import Params, logarithms
from metaweb_utils.directed_dispersal.simulation import batches
from metaweb_utils.kernels.tracing.graph import Input

MODES = ("random", "fitness", "growth")
BRIEF = Params(inferior_mobility=2, settling_time=50, duration=100, inoculum=0.01, tolerance=1e-9)
START = {"resource": [0.3, 0.2], "superior": [0.4, 0.1], "inferior": [0.05, 0.6]}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("inferior_mode", [None, *MODES])
def test_the_model_has_the_rates_of_the_twin(mode, inferior_mode):
    params = BRIEF.replace(mode=mode, inferior_mode=inferior_mode, fitness_exponent=1.5)
    expected = twin.derivative(np.ravel(list(START.values())), params)
    np.testing.assert_allclose(dispersal.model(params).rates(START).values.ravel(), expected)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("cost", [0, 0.3])
@pytest.mark.parametrize("exponent", [1, 2, 2.5])
def test_the_logarithmic_rates_are_those_of_the_twin(mode, cost, exponent):
    params = BRIEF.replace(mode=mode, moving_cost=cost, fitness_exponent=exponent)
    params = params.replace(superior_mobility=0)
    x = np.ravel(list(START.values()))
    dx, total = twin.derivative(x, params), x[4:].sum()
    growth, share = dx[4:].sum() / total, x[4] / total
    (batch,) = batches([params])
    inputs = {
        Input.STATE: [*np.log(x[:4]), np.log(total), share],
        Input.PARAMETER: batch.parameters[0],
    }
    record = logarithms.system(batch.structure).equations
    found = record.evaluate(lambda kind, i: inputs[kind][i])[list(record.outputs)]
    np.testing.assert_allclose(found, [*(dx / x)[:4], growth, dx[4] / total - share * growth])


@pytest.mark.parametrize("mode", MODES)
def test_the_model_from_the_papers_start_follows_simulate(mode):
    params = BRIEF.replace(mode=mode)
    ours = dispersal.simulate(params).abundance.sel(time=slice(0, None))
    model, start = dispersal.model(params), dispersal.start(params)
    run = model.simulate(start, params.duration, times=ours.time, tolerance=1e-9)
    assert run.abundance.dims == ours.dims and list(run.species) == list(ours.species)
    np.testing.assert_allclose(run.abundance, ours, rtol=1e-5)
    np.testing.assert_allclose(dispersal.simulate(params, start=start).abundance, ours, rtol=1e-7)


@pytest.mark.parametrize("mode", MODES)
def test_the_rates_of_leaving_are_those_of_the_twin(mode):
    params = BRIEF.replace(mode=mode, duration=2)
    abundance = dispersal.simulate(params, start=START).abundance[:, ::-1]
    leaving = dispersal.leaving_rates(params, abundance).sel(time=0)
    e, h, d, _ = twin.traits(params)[1]
    f = [e * r / (1 + e * h * r) for r in START["resource"]]
    expected = [d * twin.tendency(mode, h, f[j], f[1 - j], 2) for j in (0, 1)]
    np.testing.assert_allclose(leaving.sel(species="inferior"), expected)
    assert not leaving.sel(species="resource").any()


def test_the_model_runs_on_another_landscape():
    model = pickle.loads(pickle.dumps(dispersal.model(Params(mode="growth"))))
    ring = model.replace(landscape=mw.Landscape.ring(5), parameters={"carrying_capacity": 0.5})
    end = ring.simulate([0.3, mw.per_patch([0.1, 0, 0, 0, 0]), 0], 3000).abundance[-1]
    np.testing.assert_allclose(end.sel(species="resource"), 0.1 / 0.7, rtol=1e-4)
    with pytest.raises(ValueError, match="'carrying_capacity' has values for 2 patches"):
        model.replace(landscape=mw.Landscape.ring(5))


def test_the_model_keeps_the_threshold():
    assert dispersal.model(Params()).threshold == 0
    assert dispersal.model(Params(extinction_threshold=1e-9)).threshold == 1e-9


@pytest.mark.parametrize("name", ["mutant_encounter_rate", "mutant_handling_time"])
def test_what_a_model_cannot_express_is_refused(name):
    with pytest.raises(ValueError, match=f"cannot express {name}"):
        dispersal.model(Params(**{name: 0.5}))


@pytest.mark.parametrize("mobility", [0, 0.5])
def test_a_given_start_agrees_with_the_twin(mobility):
    params = BRIEF.replace(superior_mobility=mobility, moving_cost=0.01)
    run = dispersal.simulate(params, start=START)
    expected = twin.solve(params, np.ravel(list(START.values())), run.time.values)
    assert run.time[0] == 0
    np.testing.assert_allclose(run.abundance.values.reshape(-1, 6), expected, rtol=1e-5)
    np.testing.assert_array_equal(run.resource, run.abundance.sel(species="resource"))
    np.testing.assert_array_equal(run.density, run.abundance.sel(species=run.consumer))


def test_a_start_is_matched_by_its_labels():
    expected = dispersal.simulate(BRIEF, start=START).abundance
    of_a_model = dispersal.model(BRIEF).simulate(START, 1).abundance[0]
    for start in [
        expected[0, ::-1, ::-1].T,
        of_a_model[::-1, ::-1],
        {name: {2: values[1], 1: values[0]} for name, values in reversed(START.items())},
        lambda rng: START,
    ]:
        np.testing.assert_allclose(dispersal.simulate(BRIEF, start=start).abundance, expected)


def test_an_absent_species_stays_absent_and_an_empty_patch_is_colonised():
    run = dispersal.simulate(BRIEF, start=[[0.3, 0], [0.1, 0], [0, 0]])
    assert (run.abundance[-1] > 0).values.tolist() == [[True, False], [True, True], [False, False]]
    assert np.isneginf(run.log10_abundance.sel(species="inferior")).all()


def test_a_run_is_continued_from_beyond_underflow():
    params = Params(carrying_capacities=(1.4, 0.7), superior_mobility=100, inferior_mobility=0.1)
    first = dispersal.simulate(params.replace(duration=100))
    assert first.resource[-1, 1] == 0
    second = dispersal.simulate(params.replace(duration=100), start=first)
    whole = dispersal.simulate(params.replace(duration=200))
    np.testing.assert_allclose(second.log10_abundance[-1], whole.log10_abundance[-1], atol=1e-4)
    with pytest.warns(RuntimeWarning, match="resource on patch 2 .* underflows"):
        dispersal.start(params)


def test_a_bad_start_is_named():
    for start, words in [
        ([0.1, -1, 0.1], "-1 for 'superior'"),
        ([0.1, 0.1], "shape"),
        (START | {"inferoir": 1}, "did you mean 'inferior'"),
        (START | {"resource": {0: 1, 1: 1}}, "unknown patch '0'"),
        (dispersal.simulate(BRIEF.replace(sampling_interval=30)), "end was not sampled"),
    ]:
        with pytest.raises(ValueError, match=words):
            dispersal.simulate(BRIEF, start=start)
