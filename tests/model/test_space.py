"""Landscapes, events and starts, against SciPy on the flattened system."""

import numpy as np
import pytest
import xarray as xr
from twins import model as twin

import metaweb_utils as mw
from metaweb_utils.model.layout import Layout


def foraging(x, p):
    plant, grazer, wariness = x
    eaten = p.a * plant * grazer / (1 + plant + wariness**2)
    seasons = 1 + 0.3 * np.sin(p.t)
    return (
        plant * (seasons - plant / p.k) - eaten,
        0.6 * eaten - 0.3 * grazer,
        grazer - 1 - wariness,
    )


RULES = {
    "constant": twin.wander,
    "hungry": lambda here, there, p: (0, p.d / (1 + here[0]) * (1 + np.cos(p.t))),
    "directed": lambda here, there, p: p.d * np.array([p.there.k / p.k, there[0] * there[2] ** 2]),
}


def community(patches, rule, speed=0.2):
    rng = np.random.default_rng(patches)
    weights = rng.uniform(0.5, 2, (patches, patches)) * (rng.random((patches, patches)) < 0.6)
    model = mw.Model(
        foraging,
        ["plant", "grazer"],
        {"a": 2, "d": speed, "k": mw.per_patch(rng.uniform(1, 3, patches))},
        landscape=mw.Landscape.weighted(weights + np.eye(patches, k=1)),
        movement=RULES[rule],
        traits=["wariness"],
    )
    return model, rng.uniform([[0.2], [0.2], [-1]], 1, (3, patches))


def state_of(sample):
    return np.vstack([sample.abundance, sample.wariness])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("patches", [2, 3, 4, 9])
def test_rates_and_jacobian(patches, rule):
    model, state = community(patches, rule)
    np.testing.assert_allclose(model.rates(state, 2), twin.rates(model, state, 2), atol=1e-13)
    np.testing.assert_allclose(model.jacobian(state), twin.jacobian(model, state), atol=1e-7)


def test_scattered_routes_are_followed_one_by_one():
    model, state = community(150, "hungry")
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, (150, 150)) * (rng.random((150, 150)) < 0.04) * (1 - np.eye(150))
    model = model.replace(landscape=mw.Landscape.weighted(weights))
    layout = Layout(model._system.form(False, True), model.landscape)
    assert len(layout.inputs(np.ones(150, bool), (model._values,), 1, False)[0].sharing.sources)
    np.testing.assert_allclose(model.rates(state, 2), twin.rates(model, state, 2), atol=1e-13)
    push = rng.normal(size=state.shape)
    ahead, behind = (twin.rates(model, state + h * push, 0) for h in (1e-6, -1e-6))
    slope = (ahead - behind).ravel() / 2e-6
    np.testing.assert_allclose(np.asarray(model.jacobian(state)) @ push.ravel(), slope, atol=1e-6)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("patches", [2, 6])
def test_a_run_with_every_kind_of_event(patches, rule):
    model, state = community(patches, rule)
    changed = {"a": 3, "k": mw.per_patch(np.linspace(1, 2, patches))}
    events = [
        mw.events.remove(6, patch="patch 1"),
        mw.events.remove(2, "grazer", "patch 2"),
        mw.events.change(4, **changed),
        mw.events.add(8, "plant", 0.5),
    ]
    run = model.simulate(state, 10, times=[0, 2, 4, 6, 8, 10], events=events, tolerance=1e-9)
    options = {}
    for time in run.time.values:
        state = twin.follow(model, state, time - 2, time, **options) if time else state
        if time == 2:
            state[1, 1] = 0
        elif time == 4:
            options["parameters"] = {**model.parameters, **changed}
        elif time == 6:
            state[:2, 0], options["destroyed"] = 0, [0]
        elif time == 8:
            state[0, 1:] += 0.5
        np.testing.assert_allclose(state_of(run.sel(time=time)), state, atol=1e-7)
    np.testing.assert_array_equal(run.extinction_time[:, 0], 6)
    np.testing.assert_array_equal(run.alive, state[:2] > 0)
    assert not model.simulate(run, 5).abundance.sel(patch="patch 1").any()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("patches", [2, 5])
def test_fast_movement_gets_implicit_steps(patches, rule):
    """Explicit steps would number a billion."""
    model, state = community(patches, rule, speed=1e8)
    run = model.simulate(state, 3, times=[3])
    expected = twin.follow(model, state, 0, 3, "LSODA")
    np.testing.assert_allclose(state_of(run.isel(time=0)), expected, atol=1e-4)


@pytest.mark.parametrize("migrant", [None, 0.05, 1e-4, 1e-13])
@pytest.mark.parametrize("rule", RULES)
def test_movement_conserves_mass(rule, migrant):
    model, state = community(7, rule)
    run = model.replace(equations=twin.still, migrant=migrant).simulate(state, 30)
    totals = run.abundance.sum("patch")
    np.testing.assert_allclose(totals, np.broadcast_to(state[:2].sum(1), totals.shape), rtol=1e-9)
    assert abs(run.abundance[-1, 1] - state[1]).max() > 0.05


@pytest.mark.parametrize("patches", [2, 5])
@pytest.mark.parametrize("migrant", [None, 0.1])
def test_a_negative_movement_rate_fails_the_run(patches, migrant):
    model, state = community(patches, "constant")
    model = model.replace(movement=lambda here, there, p: 3 - p.t, migrant=migrant)
    assert model.simulate(state, 2.9).status == "ok"
    run = model.simulate(state, 4)
    assert run.status == "negative movement rate"
    assert run.abundance.isnull().all() and run.wariness.isnull().all() and not run.alive.any()


def test_every_form_of_start():
    model = mw.Model(twin.still, ["a", "b"], landscape=mw.Landscape.chain(2))
    state = np.array([[1.0, 2], [3, 4]])
    labelled = xr.DataArray(state, {"species": ["a", "b"], "patch": ["patch 1", "patch 2"]})
    forms = [
        (2, 2),
        ([1, 3], [[1, 1], [3, 3]]),
        (mw.per_patch([1, 3]), [[1, 3], [1, 3]]),
        (mw.per_patch(state.T), state),
        (mw.per_patch({"patch 2": [2, 4], "patch 1": [1, 3]}), state),
        ({"b": [3, 4], "a": mw.per_patch([1, 2])}, state),
        ([mw.per_patch([1, 2]), 3], [[1, 2], [3, 3]]),
        (labelled[::-1, ::-1].T, state),
        (labelled.isel(patch=0)[::-1], [[1, 1], [3, 3]]),
        (labelled.to_pandas().iloc[::-1, ::-1], state),
        (model.simulate(state, 1), state),
        (model.rates(1) + state, state),
        (lambda rng: state, state),
    ]
    for start, expected in forms:
        np.testing.assert_array_equal(model.simulate(start, 1).abundance[0], expected)


def test_a_continued_run_is_the_longer_run():
    model, state = community(3, "constant")
    whole = model.simulate(state, 4 * np.pi, tolerance=1e-9).isel(time=-1)
    first = model.simulate(state, 2 * np.pi, tolerance=1e-9)
    second = model.simulate(first, 2 * np.pi, tolerance=1e-9).isel(time=-1)
    np.testing.assert_allclose(state_of(second), state_of(whole), atol=1e-7)
    with pytest.raises(ValueError, match="end was not sampled"):
        model.simulate(model.simulate(state, 5, times=[1, 2]), 5)


def test_a_run_saves_as_netcdf(tmp_path):
    model, state = community(3, "constant")
    run = model.simulate(state, 5, events=[mw.events.remove(1, patch="patch 1")], migrant=0.01)
    run.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), run)
