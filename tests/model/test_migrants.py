"""Jumps against the theory of independent walkers, whether drawn singly or in windows."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm
from twins import model as twin

import metaweb_utils as mw

WEIGHTS = np.array([[0, 1, 3, 0, 0], [0, 0, 0, 0, 2], [1, 0, 0, 1, 0], [0] * 5, [0.5, 0, 0, 0, 0]])


@pytest.mark.parametrize("walkers", [8, 256, 2**20])
@pytest.mark.parametrize(
    "rule", [twin.wander, lambda here, there, p: p.there.d], ids=["at the source", "routed"]
)
def test_walkers_spread_as_a_multinomial(walkers, rule):
    space = {"landscape": mw.Landscape.weighted(WEIGHTS), "movement": rule, "migrant": 1 / walkers}
    model = mw.Model(twin.still, 1, {"d": 0.05}, **space)
    ends = model.sweep(start=np.eye(1, 5), duration=8, replicates=500).final.values[:, 0]
    chance = expm(0.4 * (WEIGHTS - np.diag(WEIGHTS.sum(1))))[0]
    spread = np.sqrt(chance * (1 - chance) / walkers)
    assert (abs(ends.mean(0) - chance) < 4 * spread / np.sqrt(500) + 1e-3 * chance).all()
    np.testing.assert_allclose(ends.std(0), spread, rtol=0.15)
    np.testing.assert_array_equal(ends * walkers % 1, 0)


@pytest.mark.parametrize("migrant", [2e-9, 1e-11])
def test_the_rate_of_jumps_follows_a_growing_source(migrant):
    space = {"landscape": mw.Landscape.weighted(np.eye(2, k=1)), "movement": twin.wander}
    model = mw.Model(twin.growth, 1, {"r": mw.per_patch([1, 0]), "d": 1e-10}, **space)
    ends = model.sweep(start=[[1, 0]], duration=4, replicates=500, migrant=migrant).final
    counts, mean = ends.values[:, 0, 1] / migrant, 1e-10 / migrant * np.expm1(4)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean / 500)
    assert counts.var() == pytest.approx(mean, 0.25)


def test_a_source_sends_no_more_than_it_holds():
    space = {"landscape": mw.Landscape.weighted(np.eye(2, k=1)), "movement": twin.wander}
    run = mw.Model(twin.still, 1, {"d": 1}, **space, migrant=0.4).simulate([[1, 0]], 100)
    np.testing.assert_allclose(run.abundance[-1, 0], [0, 1])
    assert run.jumps == 3 and 0 < run.extinction_time[0, 0] < 100
    assert np.isnan(run.extinction_time[0, 1])


def test_jumps_in_a_stiff_system():
    space = {"landscape": mw.Landscape.ring(3), "movement": twin.wander, "migrant": 0.1}
    model = mw.Model(lambda x, p: 1e7 * (1 - x), 1, {"d": 1e-3}, **space)
    assert abs(model.simulate(1, 5000).jumps - 300) < 4 * np.sqrt(300)


def test_a_segment_that_is_taken_again_leaves_no_jumps_in_the_shortfall(monkeypatch):
    retaken = []

    def growing_once(jacobian, span, step):
        if retaken or span < 1000:  # long enough for dozens of jumps
            return 0
        retaken.append(span)
        return 4 / step

    monkeypatch.setattr("metaweb_utils.model.runs.fastest_growing", growing_once)
    space = {"landscape": mw.Landscape.ring(3), "movement": twin.wander, "migrant": 0.1}
    values = {"d": 1e-2, "level": mw.per_patch([0.1, 0.09, 0.08])}
    model = mw.Model(lambda x, p: 1e7 * (p.level - x), 1, values, **space)
    run = model.simulate(0.1, 5000, max_step=100, log_jumps=True)
    sent = run.jump_abundance.sum().item() / (0.1 * run.jumps.item())
    assert retaken and sent < 0.95 and run.jump_count.sum() == run.jumps
    assert run.migrant_shortfall.item() == pytest.approx(1 - sent, 1e-9)


ONE_WAY = {"landscape": mw.Landscape.weighted(np.eye(2, k=1))}


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: 50 * ((t > 5.045) & (t < 5.055)), 0.5),
        (lambda t: 500 * np.exp(-(((t - 5.03) / 1e-3) ** 2)), 0.5 * np.sqrt(np.pi)),
        (lambda t: 20 * (np.sin(t) > 0.9999), 80 * np.arccos(0.9999)),
    ],
)
def test_frequent_migrants_feel_a_pulse_of_movement(pulse, area):
    model = mw.Model(twin.still, 1, **ONE_WAY, movement=lambda here, there, p: 0.01 + pulse(p.t))
    left = model.simulate([[1, 0]], 10, migrant=1e-9).abundance[-1, 0, 0]
    assert left == pytest.approx(np.exp(-0.1 - area), 2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_frequent_migrants_have_the_mean_flow(seed):
    rng = np.random.default_rng(seed)
    values = {"r": mw.per_patch(-(10 ** rng.uniform(-2, 2, 5))), "d": 10 ** rng.uniform(-1.5, 0.5)}
    space = {"landscape": mw.Landscape.weighted(WEIGHTS), "movement": twin.wander}
    model, start = mw.Model(twin.growth, 1, values, **space), np.eye(1, 5, seed % 3)
    generator = values["d"] * (WEIGHTS - np.diag(WEIGHTS.sum(1))) + np.diag(values["r"].values)
    expected = (start @ expm(2 * generator))[0]
    found = model.simulate(start, 2, migrant=1e-14).abundance[-1, 0]
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-4 * expected.max())


def test_a_source_that_empties_through_many_windows():
    model = mw.Model(twin.still, 1, {"d": 1}, **ONE_WAY, movement=twin.wander, migrant=1e-12)
    assert model.simulate([[1, 0]], 10).abundance[-1, 0, 0] == pytest.approx(np.exp(-10), 5e-3)


def test_a_source_smaller_than_a_migrant_is_reported():
    values = {"live": mw.per_patch([1, 0]), "d": 0.1}
    model = mw.Model(
        lambda x, p: p.live * ([0.1, 100] - x), 2, values, **ONE_WAY, movement=twin.wander
    )
    options = {"start": [[0.1, 0], [100, 0]], "duration": 2000}
    with pytest.warns(RuntimeWarning, match="less than one migrant"):
        run = model.simulate(**options, migrant=1)
    np.testing.assert_allclose(run.migrant_shortfall, [0.9, 0], atol=0.01)
    for measure in (None, lambda run: {"jumps": run.jumps}):
        with pytest.warns(RuntimeWarning, match="less than one migrant"):
            model.sweep(**options, migrant=1, measure=measure)
    with warnings.catch_warnings(action="error"):
        model.simulate(**options, migrant=0.01)
