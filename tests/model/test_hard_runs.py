"""Rare populations, switches in time, stiffness and failures, against closed forms."""

import warnings

import networkx as nx
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from twins import model as twin

import metaweb_utils as mw

LAYOUTS = pytest.mark.parametrize("landscape", [mw.Landscape.chain(n) for n in (1, 2, 5)], ids=repr)


@LAYOUTS
def test_a_tiny_population_grows_at_the_right_rate(landscape):
    model = mw.Model(twin.growth, 2, {"r": [0, 0.7]}, landscape=landscape)
    run = model.simulate([1, 1e-200], 100)
    np.testing.assert_allclose(run.abundance[:, 1, -1], 1e-200 * np.exp(0.7 * run.time), rtol=1e-4)


@pytest.mark.parametrize("patches", [6, 40, 600])
@pytest.mark.parametrize("wait", [0, 5000])
def test_empty_patches_fill_from_one_end(patches, wait):
    landscape = mw.Landscape.weighted(np.eye(patches, k=1))
    model = mw.Model(twin.still, ["a"], {"d": 1}, landscape=landscape, movement=twin.wander)
    run = model.simulate(0, wait + 3, events=[mw.events.add(wait, "a", 1e-30, "patch 1")])
    reached = run.abundance[-1, 0, : min(patches - 1, 30)]
    np.testing.assert_allclose(
        reached, 1e-30 * stats.poisson(3).pmf(range(len(reached))), rtol=1e-4
    )


def test_a_root_of_a_population_that_starts_at_zero():
    space = {"landscape": mw.Landscape.chain(9), "movement": twin.wander}
    model = mw.Model(lambda x, p: -(x**p.q), 1, {"d": 1, "q": 1.5}, **space)
    start = np.eye(1, 9)
    expected = twin.follow(model.replace(equations=lambda x, p: -(abs(x) ** 1.5)), start, 0, 5)
    np.testing.assert_allclose(model.simulate(start, 5).abundance[-1], expected, rtol=1e-4)


@LAYOUTS
def test_a_supply_that_a_population_switches_on(landscape):
    model = mw.Model(lambda x, p: (1, np.where(x[0] > 2, 3, 0)), 2, landscape=landscape)
    np.testing.assert_allclose(model.simulate(0, 5).abundance[-1, :, 0], [5, 9], rtol=1e-4)


@LAYOUTS
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_extinction_comes_at_the_first_check_below_the_threshold(landscape, tolerance):
    options = {"landscape": landscape, "threshold": [1e-3, 1e-6, 0], "threshold_interval": 0.5}
    run = mw.Model(twin.growth, 3, {"r": -1}, **options).simulate(1, 20, tolerance=tolerance)
    np.testing.assert_array_equal(run.extinction_time[:, -1], [7, 14, np.nan])
    assert run.abundance.sel(time=6.99)[0].all() and not run.abundance.sel(time=7)[0].any()


@LAYOUTS
@pytest.mark.parametrize(("supply", "settles"), [(0.99e-2, False), (1.01e-2, True)])
def test_an_inflow_must_pass_the_threshold_within_one_interval(landscape, supply, settles):
    model = mw.Model(lambda x, p: [supply], ["a"], landscape=landscape, threshold=1e-3)
    run = model.simulate(1, 10, events=[mw.events.remove(2, "a")])
    np.testing.assert_allclose(run.abundance[-1], 8 * supply * settles)
    np.testing.assert_array_equal(run.extinction_time, np.nan if settles else 2)


def test_a_dip_between_two_checks_is_survived():
    model = mw.Model(lambda x, p: 40 * np.where(p.t < 0.5, -x, x), 1, threshold=1e-3)
    assert not model.simulate(1, 1).alive.item()
    assert model.replace(threshold_interval=1).simulate(1, 1).abundance[-1] == pytest.approx(
        1, 1e-4
    )


@LAYOUTS
def test_underflow_is_marked_with_one_warning(landscape):
    model = mw.Model(twin.growth, 3, {"r": [-10, -0.1, -10]}, landscape=landscape)
    with pytest.warns(RuntimeWarning, match="underflowed") as caught:
        run = model.simulate([1, 1, 0], 100)
    assert len(caught) == 1 and run.status == "ok"
    np.testing.assert_array_equal(run.underflowed[:, -1], [True, False, False])
    np.testing.assert_allclose(run.extinction_time[:, -1], [66.8, np.nan, 0], atol=0.1)


@LAYOUTS
@pytest.mark.parametrize(
    ("pulse", "count"),
    [
        (lambda p: (p.t > 500) & (p.t < 500 + p.width), 1),
        (lambda p: abs(p.t - 2 * p.delay) <= p.width / 2, 1),
        (lambda p: p.t % 10 < p.width, 100),
        (lambda p: (p.t - p.delay) % p.period >= p.period - p.width, 143),
        (lambda p: (p.t / 365 % 1 > 0.5) & (p.t / 365 % 1 < 0.5 + p.width / 365), 3),
        (lambda p: (-p.t % 10 < p.width) & (p.t // 100 == 3), 10),
        (lambda p: np.interp(p.t, [9, 9 + p.width, 9 + 2 * p.width], [0, 1, 0]), 1),
    ],
)
def test_no_pulse_is_stepped_over(landscape, pulse, count):
    widths = np.linspace(1e-6, 2e-6, landscape.n_patches)
    parameters = {"width": mw.per_patch(widths), "delay": 3.3, "period": 7}
    model = mw.Model(lambda x, p: [1e6 * pulse(p)], 1, parameters, landscape=landscape)
    np.testing.assert_allclose(
        model.simulate(1, 1000).abundance[-1, 0], 1 + 1e6 * widths * count, 1e-4
    )


@pytest.mark.parametrize("patches", [2, 5])
def test_a_pulse_of_movement(patches):
    model = mw.Model(
        twin.still,
        1,
        {"opens": mw.per_patch(50.0 + np.arange(patches))},
        landscape=mw.Landscape.weighted(np.eye(patches, k=1)),
        movement=lambda here, there, p: 1e4 * (abs(p.t - p.there.opens) < 5e-5),
    )
    assert model.simulate(1, 100).abundance[-1, 0, 0] == pytest.approx(np.exp(-1), 1e-5)


def test_a_sawtooth():
    run = mw.Model(lambda x, p: [p.t % 2], 1).simulate(0, 101)
    assert run.abundance[-1].item() == pytest.approx(100.5)


def robertson(x, p):
    slow, fast, back = 0.04 * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
    return back - slow, slow - back - fast, fast


@LAYOUTS
def test_robertsons_stiff_reactions(landscape):
    run = mw.Model(robertson, 3, landscape=landscape).simulate([1, 0, 0], 1e11)
    published = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]  # IVP test set
    np.testing.assert_allclose(run.abundance[-1, :, -1], published, rtol=1e-4)


def test_a_large_stiff_system_on_one_patch():
    rates = np.logspace(0, 9, 30)
    model = mw.Model(lambda x, p: rates * (np.append(2 + np.sin(p.t), x[:-1]) - x), 30)
    response = np.cumprod(rates / (rates + 1j)) * np.exp(50j)
    np.testing.assert_allclose(model.simulate(1, 50).abundance[-1, :, 0], 2 + response.imag, 1e-5)


def test_stiffness_that_comes_and_goes():
    def van_der_pol(x, p):
        return x[1], 1e4 * (1 - x[0] ** 2) * x[1] - x[0]

    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
    expected = solve_ivp(lambda t, x: van_der_pol(x, None), (0, 3e4), [2, 0], **options).y[0, -1]
    run = mw.Model(van_der_pol, [], traits=["u", "v"]).simulate([2, 0], 3e4, tolerance=1e-8)
    assert run.u[-1].item() == pytest.approx(expected, 1e-4)


@LAYOUTS
def test_implicit_steps_do_not_hide_a_growing_cycle(landscape):
    def enriched(x, p):
        prey, predator, gut = x
        eaten = prey * predator / (1 + prey)
        capacity = np.minimum(2 + p.t / 1000, 4)
        return prey * (1 - prey / capacity) - eaten, 2 * gut - predator, 1e5 * (eaten - gut)

    result = mw.Model(enriched, 3, landscape=landscape).sweep(start=1, duration=10_000)
    assert (result.cv > 0.5).all()


@LAYOUTS
@pytest.mark.parametrize(
    ("equations", "status"),
    [
        (lambda x, p: x * x, "step too small"),
        (lambda x, p: np.log(x - 2), "not finite"),
        (lambda x, p: [-0.5], "negative abundance"),
        (lambda x, p: x * np.sin(1e9 * p.t) * 1e8, "too many steps"),
    ],
)
def test_a_failure_says_why(landscape, equations, status):
    run = mw.Model(equations, 1, landscape=landscape).simulate(1, 1000)
    assert run.status == status
    assert run.abundance.isnull().all() and run.extinction_time.isnull().all()


@LAYOUTS
@pytest.mark.parametrize("large", [1e3, 1e9, 1e30])
def test_a_negative_abundance_beside_a_large_population(landscape, large):
    model = mw.Model(lambda x, p: (x[0] * (1 - x[0] / large), -1), 2, landscape=landscape)
    with pytest.warns(RuntimeWarning, match="Set a threshold"):
        assert model.simulate([large, 1], 20).status == "negative abundance"


def test_a_negative_abundance_beside_a_large_patch():
    values, ring = {"loss": mw.per_patch([0, 0, 1])}, mw.Landscape.ring(3)
    model = mw.Model(lambda x, p: [-p.loss], 1, values, landscape=ring)
    assert model.simulate(mw.per_patch([1e12, 1, 1]), 2).status == "negative abundance"


@LAYOUTS
@pytest.mark.parametrize("threshold", [0, 1e-9])
def test_a_loss_that_stops_at_zero_empties_the_stock(landscape, threshold):
    options = {"landscape": landscape, "threshold": threshold, "threshold_interval": 1e-3}
    run = mw.Model(lambda x, p: -0.5 * x - np.where(x > 0, 15, 0), 1, **options).simulate(90, 9)
    assert run.status == "ok" and not run.alive.any()
    np.testing.assert_allclose(run.extinction_time, 2 * np.log(4), atol=1e-3)


def test_a_very_fast_conversion_loses_nothing():
    model = mw.Model(lambda x, p: 1e13 * (p.t > 1) * x[0] * np.array([-1, 1]), 2)
    np.testing.assert_allclose(model.simulate([1, 1], 2).abundance[-1, :, 0], [0, 2], atol=1e-5)


@pytest.mark.parametrize("patches", [150, 201])
@pytest.mark.parametrize("speed", [1, 1e-3])
def test_implicit_steps_do_not_hide_the_cycle_of_a_large_landscape(patches, speed):
    def brusselator(x, p):
        made = x[0] ** 2 * x[1]
        return speed * (1 - 3.05 * x[0] + made), speed * (2.05 * x[0] - made)

    alone, times = mw.Model(brusselator, 2), np.linspace(1400, 1500, 201) / speed
    ring = alone.replace(landscape=mw.Landscape.ring(patches), movement=lambda a, b, p: 1e4)
    noise = 1e-6 * np.random.default_rng(0).standard_normal((2, patches))
    expected = alone.simulate([1, 2], times[-1], times=times).abundance[:, 0, 0]
    run = ring.simulate([[1], [2.05]] * (1 + noise), times[-1], times=times)
    assert np.ptp(run.abundance.values[:, 0, 0]) == pytest.approx(np.ptp(expected.values), 0.02)


def test_one_cycling_patch_is_found_among_many_that_rest():
    def enriched(x, p):
        prey, predator, gut = x
        eaten = prey * predator / (1 + prey)
        return prey * (1 - prey / p.k) - eaten, 2 * gut - predator, 1e5 * (eaten - gut)

    k = np.append(np.linspace(2, 2.9, 149), 3.3)  # the cycle begins at 3
    model = mw.Model(enriched, 3, {"k": mw.per_patch(k)}, landscape=mw.Landscape.chain(150))
    rest = np.array([np.ones(150), 2 - 2 / k, 1 - 1 / k])
    cv = model.sweep(start=rest * (1 + 1e-9), duration=4000).cv.values[0, 0]
    assert cv[-1] > 0.3 and cv[:-1].max() < 1e-6


@pytest.mark.parametrize("patches", [2, 5])
def test_inflow_to_an_extinct_population_is_not_shown(patches):
    space = {"landscape": mw.Landscape.chain(patches), "movement": lambda a, b, p: 1e-3}
    growth = {"r": mw.per_patch([1] + [-1] * (patches - 1))}
    model = mw.Model(lambda x, p: x * (p.r - x), 1, growth, **space, threshold=0.01)
    start = np.eye(1, patches)
    assert not model.simulate(start, 100).abundance[:, 0, 1:].any()
    sinks = model.sweep(start=start, duration=100).isel(patch=slice(1, None))
    assert not sinks.average.any() and not sinks.maximum.any() and sinks.cv.isnull().all()


def test_a_threshold_in_a_run_of_billions_of_checks():
    run = mw.Model(lambda x, p: -1e-8 * x, 1, threshold=1e-6).simulate(1, 6e9, tolerance=1e-10)
    assert run.extinction_time.item() == pytest.approx(np.log(1e6) * 1e8, abs=2)


def test_a_rare_prey_still_feels_an_ivlev_predator():
    run = mw.Model(lambda x, p: x - (1 - np.exp(-3 * x)), 1).simulate(1e-10, 50)
    assert run.abundance[-1].item() == pytest.approx(1e-10 * np.exp(-100), rel=1e-3, abs=0)


def test_a_large_network_gives_no_warning():
    graph = nx.barabasi_albert_graph(1000, 10, seed=1)
    space = {"landscape": mw.Landscape.from_graph(graph), "movement": lambda a, b, p: 2}
    with warnings.catch_warnings(action="error"):
        run = mw.Model(lambda x, p: x * (1 - x), 21, **space).simulate(
            lambda rng: rng.uniform(0.5, 1, (21, 1000)), 12, times=[12]
        )
    np.testing.assert_allclose(run.abundance, 1, atol=1e-4)


def test_an_event_that_rounding_puts_past_the_end():
    run = mw.Model(twin.still, ["a"]).simulate(1, 0.3, events=[mw.events.add(3 * 0.1, "a", 1)])
    assert run.abundance[-1].item() == 2


def test_a_run_at_a_fixed_point_can_last_for_ages():
    model = mw.Model(
        lambda x, p: [x[0] * (1 - x[0] - x[1]), x[1] * (x[0] - 0.25)],
        2,
        landscape=mw.Landscape.ring(5),
        movement=lambda here, there, p: 0.1,
    )
    run = model.simulate(mw.per_patch(np.linspace(0.1, 1, 5)), 1e12, times=[1e12])
    np.testing.assert_allclose(run.abundance[0], [[0.25] * 5, [0.75] * 5], rtol=1e-8)


def test_a_run_leaves_nothing_behind_for_the_next_call():
    space = {"landscape": mw.Landscape.chain(3), "movement": lambda here, there, p: 0.1}
    model = mw.Model(lambda x, p: p.r * np.where(p.t < 1, x, -x), 1, {"r": 2.0}, **space)
    for _ in range(2):
        np.testing.assert_allclose(model.rates(1.0, 0.5), 2)
        run = model.simulate(1.0, 3, events=[mw.events.change(2, r=1.0)], times=[3])
        np.testing.assert_allclose(run.abundance, np.exp(-1), rtol=1e-5)
